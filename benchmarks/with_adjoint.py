"""What a gradient in 200 parameters costs, in runs of the same scenario. Prints JSON."""

import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from mpi4py import MPI

import ecotone
from ecotone.formulas.expression import ONE
from ecotone.inputs.parameters import Parameters
from ecotone.steppers.adjoint.gradient import Objective, gradient

YEARS = 200  # each with an effort of its own
SQUARE = {"shape": "rectangle", "x": [0, 50], "y": [0, 50]}
MOVING = {"species.prey.diffusion": 0.5, "species.pike.diffusion": 0.2}
JOBS: dict[str, dict[str, Any]] = {
    "point": {"parameters.capacity": 3},
    "line": MOVING | {"domain": {"shape": "interval", "x": [0, 50], "cells": 200}},
    "square": MOVING | {"domain": SQUARE | {"cells": 32}},
    "large": MOVING | {"domain": SQUARE | {"cells": 128}},
    "quadratic": MOVING | {"domain": SQUARE | {"cells": 16}, "method.degree": 2},
}
FISHERY = {
    "model": {"kind": "custom"},
    "domain": {"shape": "point"},
    "time": {"end": YEARS},
    "parameters": {"capacity": "3 + cos(x/8)", "fishing": 0.2},
    "species": {
        "prey": {
            "reaction": "prey*(1 - prey/capacity) - prey*pike/(1 + prey)",
            "effort": "fishing",
            "initial": 1,
        },
        "pike": {"reaction": "pike*(prey/(1 + prey) - 0.5)", "initial": 0.3},
    },
    "events": {"stocking": {"every": 10, "add": {"pike": 0.05}}},
}


def least_seconds(work: Callable[[], Any]) -> float:
    """The first of three turns also compiles."""
    seconds = []
    for _ in range(3):
        began = time.process_time()
        work()
        seconds.append(time.process_time() - began)
    return min(seconds)


def costs(job: str, folder: Path) -> dict[str, float]:
    scenario, edges = ecotone.load(FISHERY, JOBS[job]), np.arange(YEARS + 1.0)
    efforts = 0.2 + 0.1 * np.sin(np.arange(YEARS))
    table = folder / "efforts.csv"
    rows = np.column_stack([edges, np.append(efforts, 0)])
    np.savetxt(table, rows, delimiter=",", header="t,effort", comments="")
    stepped = {"file": str(table), "between": "constant"}
    planned = scenario.replace({"parameters.fishing": None, "tables.fishing": stepped})
    parameters = Parameters(scenario, ["fishing"], {"fishing": edges})

    def catch() -> float:
        objective = Objective(prices={"prey": ONE})
        return gradient(parameters, efforts, lambda _: objective, MPI.COMM_WORLD).value

    assert abs(catch() / ecotone.run(planned).series["prey_catch"][-1] - 1) < 1e-4
    run, whole = least_seconds(lambda: ecotone.run(planned)), least_seconds(catch)
    return {"s for a run": run, "s for the gradient": whole, "runs": whole / run}


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        print(json.dumps(costs(sys.argv[1], Path(scratch))))
