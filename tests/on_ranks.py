"""Run under mpiexec by test_ranks.py: saves, by name, what each job gives."""

import pickle
import sys
from pathlib import Path

from helpers import LINE, custom
from meshes import with_gmsh
from mpi4py import MPI
from test_movement import budget_case, critical
from zoo import ZOO

import ecotone
from ecotone.parallel import on_root


def _mesh_file(out):
    name = on_root(MPI.COMM_WORLD, lambda: with_gmsh("lake.msh", 4.1, mixed=True))
    keys = {"boundary": {"inlet": {"flux": 1}}, "effort": "east", "diffusion": "1 + west"}
    return ecotone.run(custom({"file": name}, "dbdf2", u=keys), out)


def _seasons():
    changes = {"domain.cells": 4, "method.degree": 1, "time.tolerance": 1e-5, "nu": 0.1}
    return ecotone.load("gaussian-capacity", changes)


RUNS = {name: lambda out, make=make: ecotone.run(make(), out) for name, make in ZOO.items()}
RUNS |= {
    f"budget, {s}": lambda out, s=s: ecotone.run(budget_case(s), out)
    for s in ("dbdf2", "positive", "adaptive")
}
RUNS |= {
    "lu": lambda out: ecotone.run(ZOO["movement, dbdf2"]().replace({"method.solver": "lu"}), out),
    "in memory": lambda out: ecotone.run(ZOO["seasons, degree 3"]()),
    "point, in memory": lambda out: ecotone.run(ZOO["point"]()),
    "lake": lambda out: ecotone.run(
        ecotone.load("lake", {"time.end": 2, "output.report": False}), out
    ),
    "mesh file": _mesh_file,
    "one cell each": lambda out: ecotone.run(
        custom({**LINE, "cells": 2}, "positive", u={"initial": "x"}), out
    ),
}
ANSWERS = {
    "converge": lambda: [
        r["h1_norm"] for r in ecotone.converge("manufactured", cells=[4, 8])["rows"]
    ],
    "converge to a finer run": lambda: [
        r["h1_norm"]
        for r in ecotone.converge(ecotone.load("starter", {"time.end": 1}), cells=[4, 8])["rows"]
    ],
    "analyse": lambda: ecotone.analyse("lake", out="analysis")["invasion"],
    "analyse seasons": lambda: ecotone.analyse(_seasons())["invasion"],
    "analyse a point": lambda: ecotone.analyse("well-mixed")["invasion"],
    "threshold": lambda: ecotone.threshold(critical("stream", 1), "u", "domain.x.1", (2, 3))[
        "value"
    ],
    "optimise": lambda: ecotone.optimise(
        ecotone.load("reserve", {"domain.cells": 100}), {"width": (12, 18)}
    )["objective"],
    "sweep": lambda: [
        row["u_mean"]
        for row in ecotone.sweep(ZOO["point"](), {"b12": [0.1, 0.5, 2]}, out="sweep")["rows"]
    ],
    "reproduce": lambda: sum(
        c["verdict"] == "agrees" for c in ecotone.reproduce("bauer", "studies")["claims"]
    ),
}

if __name__ == "__main__":
    found = {name: job(f"run{k}") for k, (name, job) in enumerate(RUNS.items())}
    found |= {name: job() for name, job in ANSWERS.items()}
    if MPI.COMM_WORLD.rank == 0:
        Path(sys.argv[1]).write_bytes(pickle.dumps(found))
