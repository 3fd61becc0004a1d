"""The adjoint of a run against Taylor's theorem, on however many ranks it is started."""

import json
import sys

import numpy as np
import ufl
from mpi4py import MPI

import ecotone
from ecotone.inputs.parameters import Parameters
from ecotone.steppers.adjoint.gradient import Objective, gradient

EDGES = np.linspace(0, 2, 5)
VALUES = {"r": 1.5, "power": 2.0, "start": 0.6, "share": 0.2, "price": 3.0}
IN_SPACE = {"spread": 0.02, "drift": 0.05, "edge": 0.3, "enters": 0.04}


def _leaving(name, u, v, own):
    return -own["leaves"] * u[name] ** 2 * v * ufl.ds


LEAVING = ecotone.Term(_leaving, keys={"leaves": ecotone.Key()})
ON_POINT = {
    "model": {"kind": "custom"},
    "domain": {"shape": "point"},
    "time": {"end": 2, "tolerance": 1e-9},
    "parameters": VALUES | {"effort": 0.3, "worth": "price*exp(-0.1*t)", "cost": "effort^2*shark"},
    "species": {
        "prey": {
            "reaction": "r*prey*(1 - prey^power) - prey*shark/(1 + prey)",
            "effort": "effort*(1 + 0.5*sin(3*t))",
            "initial": "start",
        },
        "shark": {
            "reaction": "shark*(prey/(1 + prey) - 0.3*shark)",
            "quota": "0.1*share*total(prey)",
            "initial": 0.5,
        },
    },
    "events": {
        "cull": {"every": 0.7, "take": {"shark": "share*shark"}, "add": {"prey": "0.1*effort"}},
        "mix": {"at": [0, 1.4], "set": {"prey": "(prey + share*mean(prey))/(1 + shark/5)"}},
    },
}
SPREADING = {f"parameters.{name}": value for name, value in IN_SPACE.items()} | {
    "domain": {"shape": "rectangle", "cells": 4},
    "regions.east.where": "x > 0.5",
    "species.prey.diffusion": "spread*(1 + x)",
    "species.prey.velocity": ["drift", "drift*x"],
    "species.prey.effort": "effort*(1 + r*east)",
    "species.prey.initial": "start*(1 + x*y)",
    "species.prey.boundary": {"left": {"value": "edge*(1 + t)"}, "right": {"outflow": True}},
    "species.shark.diffusion": "spread",
    "species.shark.boundary": {"top": {"flux": "enters", "loss": "share"}},
}
CASES = {
    "point": {},
    "explicit": SPREADING,
    "split": SPREADING | {"method.degree": 2, "time.tolerance": 1e-7},
    "crowded": SPREADING
    | {"species.shark.diffusion": "spread*(1 + r*prey)", "species.shark.taxis.prey": "drift"},
    "coupled": SPREADING
    | {"species.shark.terms": [LEAVING], "species.shark.leaves": "r", "time.tolerance": 1e-7},
}


def squares(space, u):
    """Of the total of the prey."""
    total, derivatives = space.integrals(u[0]), np.zeros((len(u), space.owned))
    derivatives[0] = 2 * total * space.mass[: space.owned]
    return total**2, derivatives


def objective(setup):
    prices = dict.fromkeys(setup.system.species, setup.parameters["worth"])
    return Objective(-setup.parameters["cost"], prices, {0.7: squares, 2.0: squares})


def problem(case):
    values = VALUES | (IN_SPACE if CASES[case] else {})
    parameters = Parameters(
        ecotone.load(ON_POINT, CASES[case]), [*values, "effort"], {"effort": EDGES}
    )
    return parameters, np.array([*values.values(), 0.3, 0.5, 0.2, 0.4])


def taylor(case, halvings=2):
    parameters, p = problem(case)
    way = p * (1.5 + np.cos(np.arange(len(p)))) * (-1.0) ** np.arange(len(p))
    value, slopes = gradient(parameters, p, objective, MPI.COMM_WORLD)
    misses = [
        gradient(parameters, p + step * way, objective, MPI.COMM_WORLD).value
        - value
        - step * slopes @ way
        for step in 0.002 / 2 ** np.arange(halvings + 1)
    ]
    return {"gradient": slopes.tolist(), "orders": (-np.diff(np.log2(np.abs(misses)))).tolist()}


if __name__ == "__main__":
    found = {case: taylor(case, 1) for case in sys.argv[1:]}
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
