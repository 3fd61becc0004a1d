"""One species' linear systems, solved to round-off by PETSc."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from ecotone.inputs.values import Method
from ecotone.kernels.native import constant
from ecotone.parallel import global_max
from ecotone.solvers.options import SolverOptions, solve
from ecotone.solvers.petsc import BlowUp, Matrix, Solver, can_factor, fitting_kind
from ecotone.space.space import Space

TOO_LARGE: float = constant("sweeps.c", "TOO_LARGE")
_SLOW_MULTIGRID = 60  # iterations of multigrid; on even cells it needs about 15


def load_sizes(space: Space, loads: np.ndarray) -> list[float]:
    """Collective. The largest magnitude in each row."""
    sizes = global_max(space.comm, np.abs(loads).max(axis=1, initial=0)).tolist()
    if math.inf in sizes:
        raise BlowUp
    return list(sizes)


class SpeciesSolver:
    """Fill `matrix.values`, call `changed`, then solve as often as needed.

    With the user's `options`, the solver is the one that those ask for.
    """

    def __init__(
        self, space: Space, method: Method, symmetric: bool, options: SolverOptions | None = None
    ) -> None:
        self.options = options
        self._ksp: Any = None
        self.space, self.method, self.symmetric = space, method, symmetric
        self.kind, self.iterations = fitting_kind(space), 0
        self._solvers: dict[str, Solver] = {}
        self._current: set[str] = set()  # those set up for the present matrix

    @cached_property
    def matrix(self) -> Matrix:
        return Matrix(self.space.pattern)

    def changed(self) -> None:
        if not math.isfinite(global_max(self.space.comm, abs(self.matrix.values.sum()))):
            raise BlowUp
        self.matrix.changed()
        self._current.clear()

    def solve(
        self, b: np.ndarray, size: float, x: np.ndarray, definite: bool = True, patchy: bool = False
    ) -> None:
        """Into this rank's own nodes of `x`.

        Every tolerance is relative to the `size` of `b`, however rare the species is.
        `patchy`: it is all but absent from some of the habitat.
        """
        if self.options:
            x[: len(b)] = self._solve_with_options(b, self.options)
            return
        kind = self.kind
        if self.method.solver == "lu" or not definite:
            kind = "pivot"
        elif patchy and kind == "multigrid":
            # Multigrid would spread its small errors into empty habitat, where they grow like a
            # population. A local preconditioner does not.
            kind = "local"
        if size:
            x[: len(b)] = size * self._solve_by(kind, b / size)
        else:
            x[: len(b)] = 0

    def cycle(self, b: np.ndarray) -> np.ndarray:
        """An approximate solution: the preconditioner, applied once."""
        return self._set_up(self.kind).cycle(b)

    def _solve_with_options(self, b: np.ndarray, options: SolverOptions) -> np.ndarray:
        if self._ksp is None:
            self._ksp = PETSc.KSP().create(self.space.comm)
            self._ksp.setOperators(self.matrix.petsc)
            options.configure(self._ksp)
        x = np.zeros(len(b))
        rhs = PETSc.Vec().createWithArray(b.copy(), comm=self.space.comm)
        solution = PETSc.Vec().createWithArray(x, comm=self.space.comm)
        try:
            solve(self._ksp, rhs, solution, options)
        finally:
            rhs.destroy()
            solution.destroy()
        self.iterations += self._ksp.getIterationNumber()
        return x

    def _set_up(self, kind: str) -> Solver:
        if kind not in self._solvers:
            self._solvers[kind] = Solver(self.space, self.matrix.petsc, kind, self.symmetric)
        if kind not in self._current:
            self._solvers[kind].refresh()
            self._current.add(kind)
        return self._solvers[kind]

    def _solve_by(self, kind: str, b: np.ndarray) -> np.ndarray:
        """By this kind of `Solver`, or by a direct one where that falls short."""
        solver = self._set_up(kind)
        x = solver.solve(b)
        count = solver.ksp.getIterationNumber()
        self.iterations += count
        if kind == "multigrid" and count > _SLOW_MULTIGRID and can_factor(self.space):
            self.kind = "pivot"
        if x is None and kind == "pivot":
            raise BlowUp
        if x is None:
            return self._solve_by("pivot", b)
        # Rounding in a Krylov method can give negative values; elimination cannot.
        may_lose_sign = self.method.scheme.positive and kind not in ("factor", "pivot")
        if may_lose_sign and global_max(self.space.comm, -x.min(initial=0)) > 0:
            return self._solve_by("factor", b)
        return x

    def close(self) -> None:
        for solver in self._solvers.values():
            solver.close()
        if self._ksp is not None:
            self._ksp.destroy()
        if "matrix" in vars(self):
            self.matrix.petsc.destroy()
            del self.matrix
        self._solvers, self._ksp = {}, None
