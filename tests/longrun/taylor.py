"""The adjoint's gradient against Taylor's theorem, on however many ranks it is started."""

import json

import numpy as np
from mpi4py import MPI

import ecotone
from ecotone.longrun.design.designed import DesignedScenario

SCENARIO = {
    "model": {"kind": "custom"},
    "domain": {"shape": "rectangle", "cells": 6},
    "time": {"end": 40},
    "species": {
        "prey": {
            "diffusion": "0.02*(1 + prey)",
            "velocity": [0.05, 0],
            "reaction": "prey*(2 + x - prey) - prey*shark/(1 + prey)",
            "effort": "0.4*mean(prey)",
            "initial": 1,
            "boundary": {"left": {"value": 0}},
        },
        "shark": {"diffusion": 0.1, "reaction": "shark*(prey/(1 + prey) - shark)", "initial": 1},
    },
}


def orders(closing):
    fishery = DesignedScenario(ecotone.load(SCENARIO), "prey", closing, MPI.COMM_WORLD).fishery()
    x, y = fishery.sites.T
    values, way, prices = 0.3 + 0.2 * x * y, np.cos(3 * x + y), np.array([0.3, 2.0])
    start = fishery.settle(values, fishery.settle(values))
    slope, misses = fishery.gradient(start, prices) @ way, []
    for step in 0.02 / 2 ** np.arange(4):
        at = fishery.settle(values + step * way, start)
        gain = at.harvest - start.harvest + prices @ (at.means - start.means)
        misses.append(abs(gain - step * slope))
    return {"slope": slope, "orders": (-np.diff(np.log2(misses))).tolist()}


if __name__ == "__main__":
    found = [orders(closing) for closing in (False, True)]
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
