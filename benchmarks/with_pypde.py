"""The spiral in py-pde, on its cell-centred grid.

python with_pypde.py euler    compiled explicit Euler at the paper's step, to t = 5
python with_pypde.py best     its fastest setting found that is accurate enough, to t = 150
"""

import json
import sys
import time

import pde


def main(job: str) -> None:
    grid = pde.UnitGrid([400, 400])
    x, y = grid.cell_coords[..., 0], grid.cell_coords[..., 1]
    starts = [
        6 / 35 - 2e-7 * (x - y / 10 - 225) * (x - y / 10 - 675),
        116 / 245 - 3e-5 * (x - 450) - 1.2e-4 * (y - 150),
    ]
    state = pde.FieldCollection([pde.ScalarField(grid, start) for start in starts])
    eaten = "prey * predator / (prey + 0.4)"
    equations = pde.PDE(
        {
            "prey": f"laplace(prey) + prey * (1 - prey) - {eaten}",
            "predator": f"laplace(predator) + 2 * {eaten} - 0.6 * predator",
        }
    )
    seconds = None
    if job == "euler":
        solver = pde.EulerSolver(equations, backend="numba", adaptive=False)
        advance = solver.make_stepper(state, dt=1 / 384)
        advance(state, 0.0, 1.0)  # compiles
        started = time.perf_counter()
        advance(state, 1.0, 5.0)
        seconds = (time.perf_counter() - started) / (4 * 384)
    else:
        settings = {"solver": "runge-kutta", "backend": "numpy", "adaptive": False, "tracker": None}
        state = equations.solve(state, 150, dt=0.25, **settings)
    print(json.dumps({"step": seconds, "means": [float(field.average) for field in state]}))


if __name__ == "__main__":
    main(sys.argv[1])
