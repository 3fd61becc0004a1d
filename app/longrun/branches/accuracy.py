"""How far the special points move on a rougher mesh."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ecotone.errors import InputError
from ecotone.longrun.branches.continuation import Continuation, ContinuationFailed
from ecotone.longrun.branches.points import Point
from ecotone.longrun.branches.problem import SteadyProblem
from ecotone.longrun.flows.coarse import CoarseLevel
from ecotone.longrun.meshing import rougher
from ecotone.progress import doing


def mesh_errors(continuation: Continuation, points: list[Point]) -> list[float]:
    """In the key, to first order. NaN where the point is not found again."""
    fine = continuation.problem
    if not (points and fine.roles.flow.space.dimension):
        return [0.0] * len(points)
    with doing("Checking the points on a coarser mesh"), suppress(InputError):
        problem = SteadyProblem(
            lambda value: rougher(fine.setup(value), fine.comm)[0],
            fine.low,
            fine.high,
            fine.comm,
            fine.own,
            refine=False,
        )
        rough = Continuation(problem)
        rough.peaks = continuation.peaks
        level = CoarseLevel(fine.roles.flow, problem.roles.flow)

        def restrict(x: np.ndarray) -> np.ndarray:
            """A whole vector, the densities and then the key, on the rough mesh."""
            local = fine.fields(x)[:, level.fine.space.ids]
            return np.append(level.flow.space.gathered(level.restrict(local)), x[-1])

        return [_displacement(point, rough, restrict) for point in points]
    return [math.nan] * len(points)  # a region or a side may be too small for that mesh


def _displacement(
    point: Point, rough: Continuation, restrict: Callable[[np.ndarray], np.ndarray]
) -> float:
    """Correct the point's state on the rough mesh, and extrapolate its test function to 0."""
    state = point.state
    x, tangent = restrict(state.x), restrict(state.tangent)
    pins = tuple(rough.problem.fields(restrict(np.append(pin, 0))) for pin in state.kind.pins)
    kind = state.kind._replace(pins=pins)
    try:
        # Beside a fold there may be no state at this value of the key, so the key is left free.
        normal = rough.dual(x, tangent) if point.type == "fold" else None
        x, _ = rough.solve(x, kind, normal)
        test = rough.examined(x, kind, tangent, state).tests[point.tests[0]]
    except ContinuationFailed:
        return math.nan
    return float(abs(x[-1] - state.value - point.pace * test))
