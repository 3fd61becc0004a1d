"""The spiral to t = 150 in Devito, which compiles stencils to C: classical Runge-Kutta at 0.25.

Run it with the Python of .venv/rivals.
"""

import json
import time
from typing import Any

import devito
import numpy as np

CELLS, END, STEP = 400, 150, 0.25
GRID = devito.Grid(shape=(CELLS + 1,) * 2, extent=(CELLS,) * 2, dtype=np.float64)


def changes(prey: Any, predator: Any) -> tuple[Any, Any]:
    eaten = prey * predator / (prey + 0.4)
    return prey.laplace + prey * (1 - prey) - eaten, predator.laplace + 2 * eaten - 0.6 * predator


def assign(target: Any, value: Any) -> Any:
    return devito.Eq(target, value, implicit_dims=GRID.time_dim)


def closed_sides(field: Any) -> list[Any]:
    """Each node just outside mirrors the one just inside."""
    *when, x, y = field.dimensions
    ends = (-1, 1), (CELLS + 1, CELLS - 1)
    return [
        *(assign(field[*when, outer, y], field[*when, inner, y]) for outer, inner in ends),
        *(assign(field[*when, x, outer], field[*when, x, inner]) for outer, inner in ends),
    ]


def runge_kutta(state: list[Any]) -> list[Any]:
    """The slopes are never stored: the last stage recovers their sum from the stages' states."""
    equations, stages = [], [state]
    for number, length in enumerate((STEP / 2, STEP / 2, STEP, None)):
        equations += [equation for field in stages[-1] for equation in closed_sides(field)]
        for_each = zip(changes(*stages[-1]), *stages, strict=True)
        if length is None:
            for slope, u, a, b, c in for_each:
                equations.append(assign(u.forward, (a + 2 * b + c - u) / 3 + STEP / 6 * slope))
        else:
            stage = [
                devito.Function(name=f"{u.name}{number}", grid=GRID, space_order=2) for u in state
            ]
            for target, (slope, u, *_) in zip(stage, for_each, strict=True):
                equations.append(assign(target, u + length * slope))
            stages.append(stage)
    return equations


def main() -> None:
    devito.configuration["log-level"] = "ERROR"
    prey, predator = state = [
        devito.TimeFunction(name=name, grid=GRID, space_order=2) for name in ("prey", "predator")
    ]
    operator = devito.Operator(runge_kutta(state), subs=GRID.spacing_map)
    operator.apply(time_M=0)  # compiles
    x, y = np.indices(GRID.shape)
    prey.data[0] = 6 / 35 - 2e-7 * (x - y / 10 - 225) * (x - y / 10 - 675)
    predator.data[0] = 116 / 245 - 3e-5 * (x - 450) - 1.2e-4 * (y - 150)
    steps, started = round(END / STEP), time.perf_counter()
    operator.apply(time_M=steps - 1)
    seconds = time.perf_counter() - started
    weights = np.r_[0.5, np.ones(CELLS - 1), 0.5] / CELLS
    means = [weights @ np.array(field.data[steps % 2]) @ weights for field in state]
    print(json.dumps({"stepping": seconds, "means": means}))


if __name__ == "__main__":
    main()
