"""How far the special points move on a rougher mesh."""

import math
from contextlib import suppress

import numpy as np

from ecotone.errors import InputError
from ecotone.longrun.branches.continuation import Lost, Walker
from ecotone.longrun.branches.diagram import Point
from ecotone.longrun.branches.family import Family
from ecotone.longrun.flows.sketch import Sketch
from ecotone.longrun.meshing import rougher
from ecotone.progress import doing


def mesh_errors(walker: Walker, points: list[Point]) -> list[float]:
    """In the key, to first order. NaN where the point is not found again."""
    fine = walker.family
    if not (points and fine.roles.flow.space.dimension):
        return [0.0] * len(points)
    with doing("Checking the points on a coarser mesh"), suppress(InputError):
        family = Family(
            lambda value: rougher(fine.setup(value), fine.comm)[0],
            fine.low, fine.high, fine.comm, fine.own, refine=False,
        )  # fmt: skip
        rough, sketch = Walker(family), Sketch(fine.roles.flow, family.roles.flow)
        rough.peaks = walker.peaks

        def down(x: np.ndarray) -> np.ndarray:
            fields = sketch.down(fine.fields(x)[:, sketch.fine.space.ids])
            return np.append(sketch.flow.space.gathered(fields), x[-1])

        def moved(point: Point) -> float:
            spot, x, tangent = point.spot, down(point.spot.x), down(point.spot.tangent)
            pins = tuple(family.fields(down(np.append(pin, 0))) for pin in spot.kind.pins)
            kind = spot.kind._replace(pins=pins)
            with suppress(Lost):
                normal = rough.dual(x, tangent) if point.type == "fold" else None
                x, _ = rough.solve(x, kind, normal)
                test = rough.examined(x, kind, tangent, spot).tests[point.tests[0]]
                return float(abs(x[-1] - spot.value - point.pace * test))
            return math.nan

        return list(map(moved, points))
    return [math.nan] * len(points)  # a region or a side may be too small for that mesh
