"""One species' linear systems, solved to round-off by PETSc."""

import math
from functools import cached_property

import numpy as np

from ecotone.errors import ComputationError
from ecotone.inputs.values import Method
from ecotone.kernels.native import constant
from ecotone.parallel import largest
from ecotone.solvers.petsc import Matrix, Solver, can_factor, fitting_kind
from ecotone.space.space import Space

TOO_LARGE: float = constant("sweeps.c", "TOO_LARGE")
_CRAWLING = 60  # iterations of multigrid; on even cells it needs about 15


class BlowUp(ArithmeticError):
    """A density is no longer a finite number."""


def load_sizes(space: Space, loads: np.ndarray) -> list[float]:
    """Collective. The largest magnitude in each row."""
    sizes = largest(space.comm, np.abs(loads).max(axis=1, initial=0)).tolist()
    if math.inf in sizes:
        raise BlowUp
    return list(sizes)


class SpeciesSolver:
    """Fill `matrix.values`, call `changed`, then solve as often as needed."""

    def __init__(self, space: Space, method: Method, symmetric: bool) -> None:
        self.space, self.method, self.symmetric = space, method, symmetric
        self.kind, self.iterations = fitting_kind(space), 0
        self._solvers: dict[str, Solver] = {}
        self._current: set[str] = set()  # those set up for the present matrix

    @cached_property
    def matrix(self) -> Matrix:
        return Matrix(self.space.pattern)

    def changed(self) -> None:
        if not largest(self.space.comm, abs(self.matrix.values.sum())) < math.inf:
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
        kind = self.kind
        if self.method.petsc:
            kind = "user"
        elif self.method.solver == "lu" or not definite:
            kind = "pivot"
        elif patchy and kind == "multigrid":
            # Multigrid would spread its small errors into empty habitat, where they grow like a
            # population. A local preconditioner does not.
            kind = "local"
        x[: len(b)] = size * self._by(kind, b / size) if size else 0

    def cycle(self, b: np.ndarray) -> np.ndarray:
        return self._ready(self.kind).cycle(b)

    def _ready(self, kind: str) -> Solver:
        if kind not in self._solvers:
            user = self.method.petsc if kind == "user" else ()
            self._solvers[kind] = Solver(self.space, self.matrix.petsc, kind, self.symmetric, user)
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
        if x is None and kind == "user":
            raise ComputationError(
                "method.petsc: PETSc's solver stopped with reason"
                f" {solver.ksp.getConvergedReason()};"
                " choose a stronger one, or remove these options"
            )
        if x is None and kind == "pivot":
            raise BlowUp
        if x is None:
            return self._by("pivot", b)
        # Rounding in a Krylov method can give negative values; elimination cannot.
        doubtful = self.method.scheme == "positive" and kind not in ("factor", "pivot")
        if doubtful and largest(self.space.comm, -x.min(initial=0)) > 0:
            return self._by("factor", b)
        return x

    def close(self) -> None:
        for solver in self._solvers.values():
            solver.close()
        if "matrix" in vars(self):
            self.matrix.petsc.destroy()
            del self.matrix
        self._solvers = {}
