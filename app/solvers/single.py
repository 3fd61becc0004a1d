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
_CRAWLING = 60  # iterations of multigrid; on even cells it needs about 15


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
        if not global_max(self.space.comm, abs(self.matrix.values.sum())) < math.inf:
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
            x[: len(b)] = self._as_asked(b, self.options)
            return
        kind = self.kind
        if self.method.solver == "lu" or not definite:
            kind = "pivot"
        elif patchy and kind == "multigrid":
            # Multigrid would spread its small errors into empty habitat, where they grow like a
            # population. A local preconditioner does not.
            kind = "local"
        x[: len(b)] = size * self._by(kind, b / size) if size else 0

    def cycle(self, b: np.ndarray) -> np.ndarray:
        return self._ready(self.kind).cycle(b)

    def _as_asked(self, b: np.ndarray, options: SolverOptions) -> np.ndarray:
        if self._ksp is None:
            self._ksp = PETSc.KSP().create(self.space.comm)
            self._ksp.setOperators(self.matrix.petsc)
            options.configure(self._ksp)
        arrays = b.copy(), np.zeros(len(b))
        vectors = [PETSc.Vec().createWithArray(each, comm=self.space.comm) for each in arrays]
        try:
            solve(self._ksp, vectors[0], vectors[1], options)
        finally:
            for vector in vectors:
                vector.destroy()
        self.iterations += self._ksp.getIterationNumber()
        return arrays[1]

    def _ready(self, kind: str) -> Solver:
        if kind not in self._solvers:
            self._solvers[kind] = Solver(self.space, self.matrix.petsc, kind, self.symmetric)
        if kind not in self._current:
            self._solvers[kind].refresh()
            self._current.add(kind)
        return self._solvers[kind]

    def _by(self, kind: str, b: np.ndarray) -> np.ndarray:
        solver = self._ready(kind)
        x = solver.solve(b)
        self.iterations += (count := solver.ksp.getIterationNumber())
        if kind == "multigrid" and count > _CRAWLING and can_factor(self.space):
            self.kind = "pivot"
        if x is None and kind == "pivot":
            raise BlowUp
        if x is None:
            return self._by("pivot", b)
        # Rounding in a Krylov method can give negative values; elimination cannot.
        doubtful = self.method.scheme.positive and kind not in ("factor", "pivot")
        if doubtful and global_max(self.space.comm, -x.min(initial=0)) > 0:
            return self._by("factor", b)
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
