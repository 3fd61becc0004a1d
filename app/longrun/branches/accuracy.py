"""How far the special points move on a rougher mesh."""

import math
from contextlib import suppress

import numpy as np

from ecotone.errors import InputError
from ecotone.longrun.branches.continuation import Continuation, ContinuationFailed
from ecotone.longrun.branches.diagram import Point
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
            fine.low, fine.high, fine.comm, fine.own, refine=False,
        )  # fmt: skip
        rough, coarse_level = (
            Continuation(problem),
            CoarseLevel(fine.roles.flow, problem.roles.flow),
        )
        rough.peaks = continuation.peaks

        def down(x: np.ndarray) -> np.ndarray:
            fields = coarse_level.restrict(fine.fields(x)[:, coarse_level.fine.space.ids])
            return np.append(coarse_level.flow.space.gathered(fields), x[-1])

        def moved(point: Point) -> float:
            state, x, tangent = point.state, down(point.state.x), down(point.state.tangent)
            pins = tuple(problem.fields(down(np.append(pin, 0))) for pin in state.kind.pins)
            kind = state.kind._replace(pins=pins)
            with suppress(ContinuationFailed):
                normal = rough.dual(x, tangent) if point.type == "fold" else None
                x, _ = rough.solve(x, kind, normal)
                test = rough.examined(x, kind, tangent, state).tests[point.tests[0]]
                return float(abs(x[-1] - state.value - point.pace * test))
            return math.nan

        return list(map(moved, points))
    return [math.nan] * len(points)  # a region or a side may be too small for that mesh
