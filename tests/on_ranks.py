"""Run by test_ranks.py, alone and under mpiexec: saves, by name, what each job gives.

python on_ranks.py FOLDER PART PARTS
"""

import os
import pickle
import sys
import warnings
from pathlib import Path
from unittest.mock import patch

from helpers import LINE, custom
from longrun.test_long_run import model, river
from meshes import with_gmsh
from mpi4py import MPI
from space.test_kinetics import ROBERTSON, frequency_dependent
from space.test_movement import budget_case, critical
from steppers.test_soundness import river as fast_river
from zoo import ZOO

import ecotone
from ecotone.parallel import on_root


def _mesh_file(out):
    name = on_root(MPI.COMM_WORLD, lambda: with_gmsh("lake.msh", 4.1, mixed=True))
    keys = {"boundary": {"inlet": {"flux": 1}}, "effort": "east", "diffusion": "1 + west"}
    return ecotone.run(custom({"file": name}, "dbdf2", u=keys), out)


def _quietly(scenario, out):
    with warnings.catch_warnings(action="ignore", category=ecotone.EcotoneWarning):
        return ecotone.run(scenario, out)


def _stages():
    return model(LINE, J=("(1 + x)*A - 0.7*J", 0.5), A=("0.5*J - 0.3*A - 0.1*A^2", 0.5))


def _one_shape(out):
    """Each solution is a multiple of the last, so first guesses learn nothing but rounding."""
    keys = {"diffusion": 0.05, "boundary": {"all": {"value": 0}}}
    stages = {
        f"s{k}": keys | {"reaction": f"{k}*s{k - 1} - {k + 1}*s{k}", "initial": 0}
        for k in range(1, 6)
    }
    first = keys | {"reaction": "-s0", "initial": "sin(pi*x)*sin(pi*y)"}
    domain = {"shape": "rectangle", "cells": 14}
    return ecotone.run(custom(domain, "dbdf2", step=1 / 400, s0=first, **stages), out)


def _by_multigrid(job):
    """On two ranks; one factors meshes as small as these."""
    return patch("ecotone.solvers.sequence._REDUNDANT", 0)(job)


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
    "many steps in one shape": _one_shape,
    "pulses": lambda out: ecotone.run(
        custom(
            LINE, end=9, u={"initial": "1 + x", "effort": "50*(0 < t - 3 - x*(x > 0.9) < 0.01)"}
        ),
        out,
    ),
    "limits at zero": lambda out: ecotone.run(frequency_dependent(**{"time.end": 1}), out),
    "stiff kinetics": lambda out: ecotone.run(
        custom({**LINE, "cells": 4}, end=40, **ROBERTSON), out
    ),
    "extrapolated start": lambda out: ecotone.run(
        ZOO["seasons, degree 1"]().replace({"method.start": "extrapolated"}), out
    ),
    "changed scheme": lambda out: _quietly(fast_river(time__end=10), out),
    "one cell each": lambda out: ecotone.run(
        custom({**LINE, "cells": 2}, "positive", u={"initial": "x"}), out
    ),
}
RUNS |= {
    f"{name}, by multigrid": _by_multigrid(RUNS[name])
    for name in ("many steps in one shape", "movement, dbdf2", "patch", "seasons, degree 3")
}
RUNS["stretched cells"] = _by_multigrid(
    lambda out: ecotone.run(ZOO["seasons"]().replace({"domain.cells": [120, 2]}), out)
)
ANSWERS = {
    "converge": lambda: [
        r["h1_norm"] for r in ecotone.converge("manufactured", cells=[4, 8])["rows"]
    ],
    "converge to a finer run": lambda: [
        r["h1_norm"]
        for r in ecotone.converge(ecotone.load("starter", {"time.end": 1}), cells=[4, 8])["rows"]
    ],
    "analyse": lambda: ecotone.analyse("lake", out="analysis")["invasion"],
    "analyse a point": lambda: ecotone.analyse("well-mixed")["invasion"],
    "analyse a long river": lambda: ecotone.analyse(river(100, 800, 2.5))["persistence"],
    "analyse a river at degree 2": lambda: ecotone.analyse(river(60, 150, 2.5, method__degree=2))[
        "persistence"
    ],
    "analyse stages": lambda: ecotone.analyse(_stages())["from_start"]["densities"],
    "verify": lambda: ecotone.run(ZOO["line"](), verify=True).info["error"]["p"],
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
    os.chdir(sys.argv[1])
    part, found = slice(int(sys.argv[2]), None, int(sys.argv[3])), {}
    if MPI.COMM_WORLD.size == 1:  # as strict as pytest is
        warnings.simplefilter("error", ecotone.EcotoneWarning)
        warnings.filterwarnings("error", category=RuntimeWarning, module="ecotone")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*too coarse")
        for k, name in enumerate(list(RUNS)[part]):
            found[name] = RUNS[name](f"run{k}")
    found |= {name: ANSWERS[name]() for name in list(ANSWERS)[part]}
    if MPI.COMM_WORLD.rank == 0:
        Path("found.pickle").write_bytes(pickle.dumps(found))
