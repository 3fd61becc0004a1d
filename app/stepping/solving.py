"""Chooses how each of a species' linear systems is solved."""

import numpy as np

from ecotone.errors import ComputationError
from ecotone.parallel import largest, reduced
from ecotone.scenario.values import Method
from ecotone.stepping.guess import Projection
from ecotone.stepping.linear import Matrix, Solver, fitting_kind
from ecotone.stepping.space import Space

TOO_LARGE = 1e150  # its square still fits a double
_TOLERANCE = 1e-10
_PATCHY = 1e-7  # rarest density over the largest
_REFRESH_COST = 25  # in iterations


class BlowUp(ArithmeticError):
    """A density is no longer a finite number."""


class SpeciesSolver:
    """Fill `matrix.values`, call `changed`, then solve as often as needed."""

    def __init__(self, space: Space, method: Method, symmetric: bool) -> None:
        self.space, self.method, self.symmetric = space, method, symmetric
        self.matrix, self.kind = Matrix(space.pattern), fitting_kind(space)
        self.iterations = 0
        self._solvers: dict[str, Solver] = {}
        self._current: set[str] = set()  # those set up for the present matrix
        self._projection: Projection | None = None
        self._evenness = 0.0  # of the last solution: its smallest magnitude over its largest
        self._wasted, self._fresh_rate = np.inf, 0.0

    def changed(self) -> None:
        self.matrix.changed()
        self._current.clear()

    def _solver(self, kind: str, fresh: bool = True) -> Solver:
        if kind not in self._solvers:
            user = self.method.petsc if kind == "user" else ()
            self._solvers[kind] = Solver(self.space, self.matrix, kind, self.symmetric, user)
            fresh = True
        if fresh and kind not in self._current:
            if not largest(self.space.comm, abs(self.matrix.values.sum())) < np.inf:
                raise BlowUp
            self._solvers[kind].refresh()
            self._current.add(kind)
        return self._solvers[kind]

    def solve(self, b: np.ndarray, x: np.ndarray, free: np.ndarray | slice, definite: bool) -> None:
        """One of a sequence of slowly changing systems. `free` picks the nodes with no set value."""
        self._scaled(b, x, definite, True)
        sizes = np.abs(x[: self.space.owned][free])
        extremes = [sizes.max(initial=0), -sizes.min(initial=np.inf)]
        most, least = largest(self.space.comm, extremes)
        if not most < TOO_LARGE:
            raise BlowUp
        self._evenness = -least / most if most else 0.0

    def solve_alone(self, b: np.ndarray, x: np.ndarray) -> None:
        """A definite system that is unlike the last, though its matrix may be the same."""
        self._scaled(b, x, True, False)

    def _scaled(self, b: np.ndarray, x: np.ndarray, definite: bool, in_sequence: bool) -> None:
        """Every tolerance is relative to this species, however rare it is."""
        space = self.space
        b = b[: space.owned]
        scale, doubtful = largest(space.comm, [np.abs(b).max(initial=0), not definite])
        if not scale < np.inf:
            raise BlowUp
        if scale == 0:
            x[:] = 0
            return
        b = b / scale
        kind = self._route(not doubtful, in_sequence)
        if not (kind == "kept" and self._from_guess(b, x)):
            x[: space.owned] = self._exactly(self.kind if kind == "kept" else kind, b)
            space.halo.forward(x)
        x *= scale

    def _route(self, definite: bool, in_sequence: bool) -> str:
        if self.method.petsc:
            return "user"
        if self.method.solver == "lu" or not definite:
            return "pivot"
        if not in_sequence or self.space.dimension < 2 or self.space.node_count < 200:
            return self.kind
        if self._evenness >= _PATCHY:
            return "kept"
        # Multigrid and projection would spread their small errors into empty habitat, where they
        # grow like a population. Local preconditioners do not.
        return "factor" if self.kind == "factor" else "local"

    def _exactly(self, kind: str, b: np.ndarray) -> np.ndarray:
        solver = self._solver(kind)
        x = solver.solve(b)
        self.iterations += solver.ksp.getIterationNumber()
        if x is None and kind == "user":
            raise ComputationError(
                f"method.petsc: PETSc's solver stopped with reason {solver.ksp.getConvergedReason()};"
                " choose a stronger one, or remove these options"
            )
        if x is not None and self.method.scheme == "positive" and kind not in ("factor", "pivot"):
            # Rounding in a Krylov method can give negative values; elimination cannot.
            if largest(self.space.comm, -x.min(initial=0)) > 0:
                return self._exactly("factor", b)
        if x is None and kind == "pivot":
            raise BlowUp
        return self._exactly("pivot", b) if x is None else x

    def _from_guess(self, b: np.ndarray, x: np.ndarray) -> bool:
        space, owned = self.space, self.space.owned
        stale = self._wasted > _REFRESH_COST
        solver = self._solver(self.kind, fresh=stale)
        self._projection = self._projection or Projection(space)
        residual = self._projection.guess(self.matrix.values, b, x)
        tolerance = _TOLERANCE * min(1, 1e3 * self._evenness)
        size = float(np.sqrt(reduced(space.comm, x[:owned] @ x[:owned])))
        found = solver.iterate(residual, tolerance, tolerance * size)
        if found is None:
            self._projection, self._wasted = None, np.inf
            return False
        iterations = solver.ksp.getIterationNumber()
        self.iterations += iterations
        if iterations == 0:
            self._projection.learn(None, 0)
            return True
        correction = np.empty(space.size)
        correction[:owned] = found
        space.halo.forward(correction)
        x += correction
        change = float(np.sqrt(reduced(space.comm, found @ found)))
        self._projection.learn(correction, change)
        # Iterations beyond what a fresh preconditioner would have needed count towards a new one.
        digits = max(0.1, np.log10(change / max(solver.ksp.getResidualNorm(), 1e-16 * change)))
        if stale:
            self._wasted, self._fresh_rate = 0.0, digits / iterations
        self._wasted += max(0, iterations - np.ceil(digits / self._fresh_rate))
        return self.method.scheme != "positive" or largest(space.comm, -x.min(initial=0)) <= 0

    def close(self) -> None:
        for solver in self._solvers.values():
            solver.close()
        self.matrix.petsc.destroy()
