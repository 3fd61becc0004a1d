"""All species at once, by Newton's method in PETSc's SNES."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem, assign
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from ecotone.kernels.cache import compile_form
from ecotone.parallel import global_max
from ecotone.solvers.options import ASSEMBLY, SOLVE, SolverOptions
from ecotone.solvers.petsc import BlowUp

# Whole Newton steps, until the last is below PETSc's usual snes_stol for every species. A test of
# the residual would not see a rare species beside a common one.
_NEWTON = {"snes_linesearch_type": "basic", "snes_rtol": 0, "snes_atol": 0, "snes_max_it": 100}


class CoupledSolver:
    """F(u) = 0, where J is the derivative of F. Collective.

    `refresh` brings what F holds apart from u up to date with u. J leaves that out, so such an F
    converges only linearly.
    """

    def __init__(
        self,
        F: Sequence[ufl.Form],
        u: Sequence[fem.Function],
        J: Sequence[Sequence[ufl.Form]],
        bcs: Sequence[fem.DirichletBC],
        options: SolverOptions,
        refresh: Callable[[], None],
    ) -> None:
        self.u, self.options, self._refresh = u, options, refresh
        self.comm = comm = u[0].function_space.mesh.comm

        def compiled_block(form: ufl.Form) -> Any:
            form = expand_derivatives(form)
            return None if form.empty() else compile_form(form, comm)

        self.problem = NonlinearProblem(
            [compile_form(form, comm) for form in F],
            u,
            J=[[compiled_block(form) for form in row] for row in J],
            bcs=bcs,
            kind="mpi",
            petsc_options_prefix=options.prefix,
        )
        self.snes = snes = self.problem.solver
        # DOLFINx's callbacks, each as (function, args, kwargs), are wrapped in those below.
        _, self._assemble_residual = snes.getFunction()
        *_, self._assemble_jacobian = snes.getJacobian()
        snes.setFunction(self._residual, self.problem.b)
        snes.setJacobian(self._jacobian, self.problem.A)
        if "snes_type" not in options.values:  # another method keeps PETSc's own test
            snes.setConvergenceTest(self._convergence_test)
            options.values = _NEWTON | options.values
        options.configure(snes)

    def _residual(self, snes: Any, x: Any, b: Any) -> None:
        function, _, arguments = self._assemble_residual
        with ASSEMBLY:
            x.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
            assign(x, self.u)
            self._refresh()
            function(snes, x, b, **arguments)

    def _jacobian(self, snes: Any, x: Any, J: Any, P: Any) -> None:
        function, _, arguments = self._assemble_jacobian
        with ASSEMBLY:
            function(snes, x, J, P, **arguments)

    def _convergence_test(
        self, snes: Any, iteration: int, norms: tuple[float, float, float]
    ) -> int:
        """PETSc's default test, but with the step measured against each species' own size."""
        reasons = PETSc.SNES.ConvergedReason
        rtol, atol, stol, _ = snes.getTolerances()
        _, _, residual = norms
        if iteration == 0:
            self._first_residual = residual
        if residual <= max(atol, rtol * self._first_residual):
            return int(reasons.CONVERGED_FNORM_ABS)
        if iteration == 0:
            return int(reasons.ITERATING)
        steps = self._largest_by_species(snes.getSolutionUpdate())
        sizes = self._largest_by_species(snes.getSolution())
        steps, sizes = global_max(self.comm, [steps, sizes])
        small = steps <= stol * np.maximum(sizes, self._old_sizes)
        return int(reasons.CONVERGED_SNORM_RELATIVE if small.all() else reasons.ITERATING)

    def _largest_by_species(self, vector: Any) -> Any:
        """On this rank. A vector of blocks has its own part of each species in turn."""
        return np.abs(vector.array_r).reshape(len(self.u), -1).max(axis=1, initial=0)

    def solve(self) -> int:
        """From the guess in u. Returns the number of linear iterations."""
        self._old_sizes = global_max(self.comm, [np.abs(u.x.array).max(initial=0) for u in self.u])
        with SOLVE, self.options.applied():
            self.problem.solve()
        self.options.warn_of_unused()
        if self.snes.getConvergedReason() < 0:
            raise NewtonFailed
        self._refresh()
        return int(self.snes.getLinearSolveIterations())

    def close(self) -> None:
        problem = self.problem
        for item in (self.snes, problem.A, problem.b, problem.x):
            item.destroy()


class NewtonFailed(BlowUp):
    """Newton's method did not converge."""
