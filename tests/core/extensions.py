"""The manual's examples as values. As a script, prints what they give on however many ranks."""

import json
import runpy

from helpers import LINE, ROOT, last
from mpi4py import MPI

import ecotone

EXAMPLES = ROOT / "examples"


def _value(file, name):
    return runpy.run_path(str(EXAMPLES / f"{file}.py"))[name]


OWN = {
    name.replace("_", "-"): _value(name, name.upper())
    for name in ("crank_nicolson", "dbdf3", "shared_matrix")
}
ORDERS = {"crank-nicolson": 2, "dbdf3": 3, "shared-matrix": 2, "coupled-be": 1, "coupled-bdf2": 2}
_ALLEE = runpy.run_path(str(EXAMPLES / "allee.py"))
ALLEE, AVOIDANCE = _ALLEE["ALLEE"], _ALLEE["AVOIDANCE"]


def exact_in_space(scheme):
    """Quadratic elements hold the solution, so all of the error is the scheme's."""
    return ecotone.load(
        {
            "model": {"kind": "competition", "capacity": "3 + x*cos(t)"},
            "domain": {"shape": "rectangle", "cells": 3},
            "time": {"end": 1, "step": 0.1},
            "method": {"scheme": OWN.get(scheme, scheme), "degree": 2, "start": "extrapolated"},
            "species": {
                "u": {
                    "exact": "(2 + sin(2*t))*(1 + x*y)/2",
                    "growth": "1 + y*sin(t)",
                    "diffusion": "0.1*(2 + sin(t))",
                    "velocity": [0.1, "0.1*t"],
                },
                "w": {
                    "exact": "1 + x^2*cos(2*t)/2",
                    "growth": 1,
                    "harvesting": 0.3,
                    "diffusion": 0.2,
                },
            },
        }
    )


def orders(scheme):
    rows = ecotone.converge(exact_in_space(scheme), steps=[40, 80])["rows"]
    return [row["l2_max_rate"] for row in rows[-2:]]


def avoiding(scheme, **changes):
    """A model and a term of the user's."""
    keys = {
        "growth": 1,
        "threshold": 0.2,
        "diffusion": 0.01,
        "terms": [AVOIDANCE],
        "pressure": 0.05,
    }
    tables = {
        "model": {"kind": ALLEE, "capacity": "1 + x"},
        "domain": LINE,
        "time": {"end": 1, "step": 0.02},
        "method": {"scheme": OWN.get(scheme, scheme)},
        "species": {"u": keys | {"initial": "0.6 + 0.3*cos(pi*x)", "effort": 0.1}},
        "output": {"report": False},
    }
    return ecotone.load(tables, changes)


if __name__ == "__main__":
    found = {scheme: orders(scheme) for scheme in ORDERS}
    for scheme in ("dbdf3", "adaptive"):
        result = ecotone.run(avoiding(scheme))
        found[f"avoiding, {scheme}"] = [*last(result), *last(result, "catch")]
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
