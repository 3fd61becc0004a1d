"""The harvesting run as the DOLFINx tutorials would have it: a LinearProblem per species.

python with_dolfinx.py CELLS STEPS lu|gamg
"""

import json
import sys
import time

from mpi4py import MPI  # isort: skip

import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

SOLVERS = {
    "lu": {"ksp_type": "preonly", "pc_type": "lu"},
    "gamg": {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-10},
}
DIFFUSION, HARVESTING, STEP = (0.1, 0.02, 0.01), (0.0, 0.001, 0.002), 0.1


def main(cells: int, steps: int, solver: str) -> None:
    square = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    space = fem.functionspace(square, ("Lagrange", 2))
    x, dx = ufl.SpatialCoordinate(square), ufl.dx(degree=5)
    clock, lead = fem.Constant(square, 0.0), fem.Constant(square, 1.0)
    bump = ufl.exp(-((x[0] - 0.5) ** 2) - (x[1] - 0.5) ** 2)
    capacity = (1.2 + 2.5 * ufl.pi**2 * bump) * (1 + 0.3 * ufl.cos(clock))
    growth = (1.5 + ufl.sin(x[0]) * ufl.sin(x[1])) * (1.2 + ufl.sin(clock))
    trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
    everyone, past = fem.Function(space), fem.Function(space)
    problems = []
    for k, (d, mu) in enumerate(zip(DIFFUSION, HARVESTING, strict=True)):
        keep = lead / STEP - growth * (1 - mu - everyone / capacity)
        a = (keep * trial * test + d * ufl.dot(ufl.grad(trial), ufl.grad(test))) * dx
        options = {"petsc_options": SOLVERS[solver], "petsc_options_prefix": f"u{k}_"}
        problems.append(LinearProblem(a, past / STEP * test * ufl.dx, **options))
    current = previous = [1.6 + 0 * past.x.array] * 3
    for step in range(steps):
        if step == 1:  # the first step sets PETSc up
            started = time.perf_counter()
        clock.value, lead.value = (step + 1) * STEP, 1.5 if step else 1.0
        everyone.x.array[:] = 2 * sum(current) - sum(previous)
        solved = []
        for problem, u, before in zip(problems, current, previous, strict=True):
            past.x.array[:] = 2 * u - before / 2 if step else u
            solved.append(problem.solve().x.array.copy())
        current, previous = solved, current
    seconds = (time.perf_counter() - started) / (steps - 1)
    means = [fem.assemble_scalar(fem.form(problem.u * dx)) for problem in problems]
    print(json.dumps({"step": seconds, "means": means}))


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3])
