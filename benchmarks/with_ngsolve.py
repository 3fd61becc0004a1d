"""The harvesting run in NGSolve. Only crowding is assembled anew, and factors keep their ordering.

python with_ngsolve.py [CELLS STEPS]    with the Python of .venv/rivals; 32 and 100 by default
"""

import json
import math
import sys
import time
from typing import Any

import ngsolve
import numpy as np
from ngsolve.meshes import MakeStructured2DMesh

DIFFUSION, HARVESTING, STEP = (0.1, 0.02, 0.01), (0.0, 0.001, 0.002), 0.1


def assembled(integrand: Any) -> Any:
    rule = {ngsolve.TRIG: ngsolve.IntegrationRule(ngsolve.TRIG, 5)}
    return ngsolve.BilinearForm(integrand.Compile() * ngsolve.dx(intrules=rule)).Assemble()


def entries(vector: Any) -> np.ndarray:
    return np.asarray(vector.FV().NumPy())


def main(cells: int = 32, steps: int = 100) -> None:
    ngsolve.SetNumThreads(1)
    square = MakeStructured2DMesh(quads=False, nx=cells, ny=cells, flip_triangles=True)
    space, x, y = ngsolve.H1(square, order=2), ngsolve.x, ngsolve.y
    trial, test = space.TnT()
    everyone, field = ngsolve.GridFunction(space), ngsolve.GridFunction(space)
    # The seasons are factors in time alone, so they stay out of the forms.
    capacity = 1.2 + 2.5 * math.pi**2 * ngsolve.exp(-(x - 0.5) * (x - 0.5) - (y - 0.5) * (y - 0.5))
    growth = 1.5 + ngsolve.sin(x) * ngsolve.sin(y)
    forms = [
        assembled(trial * test),
        assembled(ngsolve.grad(trial) * ngsolve.grad(test)),
        assembled(growth * trial * test),
        assembled(growth * everyone / capacity * trial * test),
    ]
    mass, crowding = forms[0].mat, forms[-1]
    parts = np.array([entries(form.mat.AsVector()) for form in forms])
    matrix, load = mass.CreateMatrix(), field.vec.CreateVector()
    entries(matrix.AsVector())[:] = parts[0]
    factors = matrix.Inverse(inverse="sparsecholesky")
    field.Set(1.6)
    current = previous = np.array([entries(field.vec)] * len(DIFFUSION))
    started = time.perf_counter()
    for step in range(steps):
        t, lead = (step + 1) * STEP, 1.5 if step else 1.0
        season, room = 1.2 + math.sin(t), 1 + 0.3 * math.cos(t)
        entries(everyone.vec)[:] = (2 * current - previous).sum(axis=0)
        parts[-1] = entries(crowding.Assemble().mat.AsVector())
        solved = (2 * current - previous / 2 if step else current) / STEP
        for u, d, mu in zip(solved, DIFFUSION, HARVESTING, strict=True):
            weights = [lead / STEP, d, season * (mu - 1), season / room]
            np.dot(weights, parts, out=entries(matrix.AsVector()))
            factors.Update()
            entries(field.vec)[:] = u
            load.data = mass * field.vec
            field.vec.data = factors * load
            u[:] = entries(field.vec)
        current, previous = solved, current
    seconds, means = (time.perf_counter() - started) / steps, []
    for u in current:
        entries(field.vec)[:] = u
        means.append(ngsolve.Integrate(field, square))
    print(json.dumps({"step": seconds, "means": means}))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
