"""A slowly changing sequence of systems: guess from the past, and correct with old factors.

PETSc's conjugate gradients take all lanes as one vector, through shells around the compiled loops.
That vector includes the ghosts: solutions keep theirs up to date, and residuals hold 0 there.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from ecotone.kernels.native import LANES, aligned
from ecotone.parallel import reduced
from ecotone.solvers.factors import Factors, loops
from ecotone.solvers.guess import Projection
from ecotone.solvers.multigrid import Multigrid
from ecotone.solvers.petsc import Preconditioners, can_factor, fitting_kind
from ecotone.space.space import Space

_REFRESH_COST = {"factor": 200, "pivot": 60, "multigrid": 20}  # in iterations
_REDUNDANT = 2000  # nodes, up to which factors on every rank beat multigrid that they share
_MOST_ITERATIONS = 60
_CRAWLING = 30  # iterations of a new multigrid; on even cells it needs a dozen
_GOOD_RATE = {"factor": 1.0, "pivot": 1.0, "multigrid": 0.5}  # in digits per iteration
# Where a species is rarer than a thousandth of its peak, errors count against its density there,
# since they will grow with it; down to where they are rounding of the peak.
_SLOPE, _FLOOR = 1e3, 1e-4


def starts_with_factors(space: Space) -> bool:
    shared = space.comm.size > 1 and space.node_count > _REDUNDANT
    return fitting_kind(space) == "factor" and not shared


class SequenceSolver:
    """Multigrid is sped up by conjugate gradients if all lanes are symmetric."""

    def __init__(self, space: Space, symmetric: Sequence[bool]) -> None:
        self.space, self.species = space, len(symmetric)
        self.kind = "factor" if starts_with_factors(space) else "multigrid"
        self.projection, self.iterations = Projection(space, self.species), 0
        self._symmetric = symmetric
        self._preconditioner: Factors | Multigrid | Preconditioners | None = None
        self._wasted, self._fresh_rate = math.inf, 0.0
        self._contraction = np.full(LANES, 0.5)
        self.x, self._r, self._e, self._spare = aligned(4, space.size, LANES)
        self._ksp: Any = None

    def solve(self, values: np.ndarray, b: np.ndarray, allowed: np.ndarray) -> bool:
        """Into `x`, with errors (root sum of squares) of about `allowed`. False if it failed."""
        if new := self._wasted > _REFRESH_COST[self.kind]:
            self._build(values)
        pattern = self.space.pattern
        self._matrix = self.space.owned, pattern.indptr, pattern.indices, values
        self.projection.guess(values, b, self.x)
        loops.product(*self._matrix, b, self.x, self._r)
        self._allowed, self._sizes = allowed, list[np.ndarray]()
        self._contraction *= 1.05  # an old measurement is trusted less and less
        # Often the first correction is the last, and there is nothing to iterate.
        self._precondition(self._r, self._e)
        self._fresh = True
        conjugate = self.kind == "multigrid" and all(self._symmetric)
        solved = self._verdict() or (self._iterate if conjugate else self._refine)()
        crawls = new and self.kind == "multigrid" and (not solved or len(self._sizes) > _CRAWLING)
        if crawls and can_factor(self.space):
            self.kind = "factor" if fitting_kind(self.space) == "factor" else "pivot"
            self._wasted = math.inf
            return self.solve(values, b, allowed)
        if not solved:
            self.restart()
            return False
        self.projection.learn(self._e, self._sizes[0][0], self.x)
        if count := len(self._sizes) - 1:
            # Iterations beyond what a fresh preconditioner would need count towards a new one.
            digits = math.log10(self._sizes[0].sum() / (self._sizes[-1].sum() + 1e-300)) / count
            self._fresh_rate = max(self._fresh_rate, min(digits, _GOOD_RATE[self.kind]), 0.1)
            self._wasted += count * max(0.0, 1 - digits / self._fresh_rate)
        return True

    def _build(self, values: np.ndarray) -> None:
        self.close()  # its memory is needed for the next
        space, self._wasted, self._fresh_rate = self.space, 0.0, 0.0
        if self.kind == "multigrid":
            self._preconditioner = Multigrid(space, values, self.species)
        elif self.kind == "factor" and space.comm.size == 1:
            self._preconditioner = Factors(space, values, self.species)
        else:
            self._preconditioner = Preconditioners(space, values, self._symmetric, self.kind)

    def restart(self) -> None:
        self.projection.forget()
        self._wasted = math.inf

    def _precondition(self, r: np.ndarray, z: np.ndarray) -> None:
        """z is the error that r stands for, nearly."""
        assert self._preconditioner
        self._preconditioner.apply(r, z)
        self.iterations += self.species
        density = self.x if self.projection.count else self._e  # with no past, the guess is 0
        loops.sizes(self.space.owned, z, density, _FLOOR, _SLOPE, squares := np.empty((2, LANES)))
        self._sizes.append(np.sqrt(reduced(self.space.comm, squares)))
        if len(self._sizes) > 1:
            self._contraction = np.maximum(0.1, self._sizes[-1][1] / (self._sizes[-2][1] + 1e-300))
        self._z = z

    def _verdict(self) -> bool:
        """Whether the error is small enough, once the last z is added."""
        size, allowed = self._sizes[-1][1], self._allowed
        return all((self._contraction * (size + allowed) <= allowed) | (size == 0))

    def _diverging(self) -> bool:
        return not all(self._sizes[-1][0] <= 2 * self._sizes[0][0] + self._allowed)

    def _refine(self) -> bool:
        """Correct for what the last correction left."""
        for _ in range(_MOST_ITERATIONS):
            loops.product(*self._matrix, self._r, self._z, self._r)
            self._precondition(self._r, self._spare)
            self._e += self._spare
            if self._diverging() or self._verdict():
                return not self._diverging()
        return False

    def _iterate(self) -> bool:
        if self._ksp is None:
            self._make_ksp()
        self._ksp.solve(*self._vectors)
        np.add(self._vectors[1].array_r.reshape(-1, LANES), self._z, out=self._e)
        self.space.halo.forward(self._e.T)  # BLAS rounds a ghost and its original differently
        return bool(self._ksp.getConvergedReason() > 0)

    def _make_ksp(self) -> None:
        comm, sizes = self.space.comm, (self._r.size, PETSc.DECIDE)
        right = PETSc.Vec().createWithArray(self._r.ravel(), sizes, comm=comm)
        self._vectors = right, right.duplicate()
        matrix = PETSc.Mat().createPython((sizes, sizes), self, comm=comm)
        self._ksp = PETSc.KSP().create(comm)
        self._ksp.setOperators(matrix)
        self._ksp.setType("cg")
        self._ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        self._ksp.setTolerances(max_it=_MOST_ITERATIONS)
        self._ksp.setConvergenceTest(self._test)
        pc = self._ksp.getPC()
        pc.setType("python")
        pc.setPythonContext(self)
        for item in (matrix, pc):
            item.destroy()

    def mult(self, _: Any, x: Any, y: Any) -> None:
        loops.product(*self._matrix, None, x.array_r, out := y.array_w)
        out[LANES * self.space.owned :] = 0

    def apply(self, _: Any, r: Any, z: Any) -> None:
        out = z.array_w.reshape(-1, LANES)
        if self._fresh:
            out[:], self._fresh = self._e, False
        else:
            self._precondition(r.array_r.reshape(-1, LANES), out)

    def _test(self, *_: Any) -> int:
        reasons = PETSc.KSP.ConvergedReason
        if self._diverging():
            return int(reasons.DIVERGED_DTOL)
        return int(reasons.CONVERGED_ATOL if self._verdict() else reasons.ITERATING)

    def close(self) -> None:
        for item in (self._ksp, *self._vectors) if self._ksp else ():
            item.destroy()
        if isinstance(self._preconditioner, Preconditioners):
            self._preconditioner.close()
        self._ksp = self._preconditioner = None
