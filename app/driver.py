"""The driver: one step of any scheme, by plain DOLFINx and PETSc, on any number of ranks.

`solver = "lu"`, PETSc's options and the user's own schemes all run this. Every tuned path is an
optimisation of it, and is tested against it. The forms themselves are in `forms/schemes.py`.
"""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import apply_lifting, assemble_matrix, assemble_vector, create_matrix, set_bc
from mpi4py import MPI
from petsc4py import PETSc

from ecotone.kernels.cache import compile_form
from ecotone.solvers.options import ASSEMBLY, COUPLED, SolverOptions, solve
from ecotone.solvers.snes import CoupledSolver
from ecotone.space.weak.variational import VariationalProblem


class WeakForms:
    """The function space, the densities in it, and each species' a, L and boundary condition.

    `problem` is the scenario: it has the mesh, the scheme, and a DOLFINx function for each formula.
    """

    def __init__(self, problem: VariationalProblem) -> None:
        scheme = problem.scheme
        V = fem.functionspace(problem.mesh, problem.element)
        # In a system of blocks, DOLFINx tells the species apart by their spaces.
        spaces = {name: V.clone() if scheme.coupled else V for name in problem.species}

        def densities() -> dict[str, fem.Function]:
            return {name: fem.Function(space, name=name) for name, space in spaces.items()}

        self.past = [densities() for _ in range(scheme.levels)]  # u^n, u^(n-1), ...
        self.new = densities()  # u^(n+1)
        self.a, self.L, self.bcs = {}, {}, {}
        for name, space in spaces.items():
            u = self.new[name] if scheme.coupled else ufl.TrialFunction(space)
            v = ufl.TestFunction(space)
            step = problem.step(name, u, v, self.past, self.new)
            self.a[name], self.L[name] = scheme.forms(step)
            g = problem.boundary_values(name, space)
            self.bcs[name] = [fem.dirichletbc(g, problem.fixed_dofs(name))]


class LinearSolver:
    """The matrix of a bilinear form, and a KSP for it: LU, or what the `options` ask for."""

    def __init__(self, a: ufl.Form, comm: MPI.Comm, options: SolverOptions) -> None:
        self.comm, self.options = comm, options
        self.a = compile_form(a, comm)
        self.A = create_matrix(self.a)
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setOperators(self.A)
        options.configure(self.ksp)
        self._inputs = [f.x.array for f in a.coefficients()] + [c.value for c in a.constants()]
        self._assembled_with: list[np.ndarray] = []

    def _is_current(self) -> bool:
        """While nothing in a has changed, the matrix and its factors serve again."""
        same = map(np.array_equal, self._inputs, self._assembled_with)
        return self.comm.allreduce(self.A.assembled and all(same), MPI.LAND)

    def solve(self, L: fem.Form, bcs: list[fem.DirichletBC], u: fem.Function) -> int:
        """Solves a(u, v) = L(v). Returns the number of iterations."""
        with ASSEMBLY:
            if not self._is_current():
                self.A.zeroEntries()
                assemble_matrix(self.A, self.a, bcs=bcs)
                self.A.assemble()
                self._assembled_with = [values.copy() for values in self._inputs]
            b = assemble_vector(L)
            apply_lifting(b, [self.a], bcs=[bcs])
            b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
            set_bc(b, bcs)
        try:
            solve(self.ksp, b, u.x.petsc_vec, self.options)
        finally:
            b.destroy()
        u.x.scatter_forward()
        return int(self.ksp.getIterationNumber())

    def close(self) -> None:
        self.ksp.destroy()
        self.A.destroy()


class Driver:
    """Put the past densities in `forms.past`, call `step`, and read `forms.new`."""

    def __init__(self, problem: VariationalProblem, options: dict[str, SolverOptions]) -> None:
        self.problem, self.comm = problem, problem.mesh.comm
        self.forms = forms = WeakForms(problem)
        self.iterations = 0
        self.newton: CoupledSolver | None = None
        self.solvers: dict[str, LinearSolver] = {}
        if problem.scheme.coupled:
            F = [forms.a[name] - forms.L[name] for name in problem.species]
            u = [forms.new[name] for name in problem.species]
            J = [[ufl.derivative(F_i, u_j) for u_j in u] for F_i in F]
            bcs = [bc for name in problem.species for bc in forms.bcs[name]]
            self.newton = CoupledSolver(F, u, J, bcs, options[COUPLED], problem.update_new_totals)
            return
        self.L = {name: compile_form(L, self.comm) for name, L in forms.L.items()}
        for name in problem.species:
            shared = self._solver_with_same_matrix(name, options[name])
            self.solvers[name] = shared or LinearSolver(forms.a[name], self.comm, options[name])

    def _solver_with_same_matrix(self, name: str, options: SolverOptions) -> LinearSolver | None:
        for other, solver in self.solvers.items():
            same_form = self.forms.a[name].equals(self.forms.a[other])
            same_dofs = np.array_equal(
                self.problem.fixed_dofs(name), self.problem.fixed_dofs(other)
            )
            same = same_form and same_dofs and options.values == solver.options.values
            if self.comm.allreduce(same, MPI.LAND):
                return solver
        return None

    def step(self, t: float, dt: float, ratio: float) -> None:
        """From t - dt to t. `ratio` is dt over the step before."""
        problem, forms = self.problem, self.forms
        with ASSEMBLY:
            problem.update(t, dt, ratio)
        for name in problem.species:
            u = forms.new[name]
            u.x.array[:] = forms.past[0][name].x.array  # the first guess
            with ASSEMBLY:
                problem.update_movement(name)
            if not self.newton:
                self.iterations += self.solvers[name].solve(self.L[name], forms.bcs[name], u)
        if self.newton:
            self.iterations += self.newton.solve()

    def close(self) -> None:
        """PETSc's objects are freed now, since its garbage collection needs all ranks at once."""
        for solver in self.solvers.values():
            solver.close()
        if self.newton:
            self.newton.close()
