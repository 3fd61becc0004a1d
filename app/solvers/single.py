"""One species' linear systems, solved to round-off by PETSc."""

import math
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from ecotone.errors import ComputationError
from ecotone.inputs.values import Method
from ecotone.kernels.native import constant
from ecotone.parallel import largest
from ecotone.solvers.petsc import Matrix, Solver, fitting_kind
from ecotone.space.space import Space

TOO_LARGE: float = constant("sweeps.c", "TOO_LARGE")


class BlowUp(ArithmeticError):
    """A density is no longer a finite number."""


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
        self, b: np.ndarray, x: np.ndarray, definite: bool = True, patchy: bool = False
    ) -> None:
        """`patchy`: the species is all but absent from some of the habitat."""
        kind = self.kind
        if self.method.petsc:
            kind = "user"
        elif self.method.solver == "lu" or not definite:
            kind = "pivot"
        elif patchy and kind == "multigrid":
            # Multigrid would spread its small errors into empty habitat, where they grow like a
            # population. A local preconditioner does not.
            kind = "local"
        # Every tolerance is relative to this species, however rare it is.
        b = b[: self.space.owned]
        scale = float(np.abs(b).max(initial=0))
        scale = float(largest(self.space.comm, scale)) if self.space.comm.size > 1 else scale
        if not scale < math.inf:
            raise BlowUp
        x[: self.space.owned] = scale * self._by(kind, b / scale) if scale else 0
        self.space.halo.forward(x)

    def cycle(self, b: np.ndarray) -> np.ndarray:
        """Roughly the solution on this rank's own nodes: the preconditioner, applied once."""
        right, x = PETSc.Vec().createWithArray(b, comm=self.space.comm), np.zeros_like(b)
        left = PETSc.Vec().createWithArray(x, comm=self.space.comm)
        self._ready(self.kind).pc.apply(right, left)
        left.destroy(), right.destroy()
        return x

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
        self.iterations += solver.ksp.getIterationNumber()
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
