"""A slowly changing sequence of systems: guess from the past, and correct with old factors.

Each species has a SIMD lane, the last axis of an array.
PETSc's conjugate gradients take all lanes as one vector, through shells around the compiled loops.
That vector includes the ghosts: solutions keep theirs up to date, and residuals hold 0 there.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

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
_SLOW_MULTIGRID = 30  # iterations of a new multigrid; on even cells it needs a dozen
_GOOD_RATE = {"factor": 1.0, "pivot": 1.0, "multigrid": 0.5}  # in digits per iteration
_POOREST_RATE = 0.1  # a new preconditioner is expected to reach this, at least
_FIRST_CONTRACTION = 0.5  # of the error in an iteration, until it has been measured
_BEST_CONTRACTION = 0.1  # a smaller one that is measured may be luck
_CONTRACTION_AGEING = 1.05  # per solve: an old measurement is trusted less and less
_DIVERGENCE = 2  # times the first correction: a later one that is larger ends the iteration
# Where a species is rarer than a thousandth of its peak, errors count against its density there,
# since they will grow with it. They are divided by min(1, floor + slope * density / peak).
_WEIGHT_SLOPE = 1e3
_WEIGHT_FLOOR = 1e-4  # below this, an error would have to be less than rounding of the peak


def starts_with_factors(space: Space) -> bool:
    too_large_for_each_rank = space.comm.size > 1 and space.node_count > _REDUNDANT
    return fitting_kind(space) == "factor" and not too_large_for_each_rank


class _Norms(NamedTuple):
    """Of one preconditioned residual, in each lane."""

    plain: np.ndarray
    weighted: np.ndarray  # towards places where the species is rare

    def total(self) -> float:
        return float(np.sum(self))


class SequenceSolver:
    """Iterative refinement with a lagged preconditioner, from a guess by projection.

    Multigrid is sped up by conjugate gradients if all lanes are symmetric. The preconditioner is
    rebuilt once its age has wasted as many iterations as that costs.
    """

    def __init__(self, space: Space, symmetric: Sequence[bool]) -> None:
        self.space, self.species = space, len(symmetric)
        self.kind = "factor" if starts_with_factors(space) else "multigrid"
        self.projection = Projection(space, self.species)
        self.iterations = 0
        self._symmetric = symmetric
        self._preconditioner: Factors | Multigrid | Preconditioners | None = None
        self._wasted = math.inf  # iterations
        self._fresh_rate = 0.0  # the best that this preconditioner has reached
        self._contraction = np.full(LANES, _FIRST_CONTRACTION)
        self.x, self._residual, self._correction, self._spare = aligned(4, space.size, LANES)
        self._ksp: Any = None

    def solve(self, values: np.ndarray, b: np.ndarray, allowed: np.ndarray) -> bool:
        """Into `x`, with errors (root sum of squares) of about `allowed`. False if it failed."""
        rebuilt = self._wasted > _REFRESH_COST[self.kind]
        if rebuilt:
            self._build(values)
        pattern = self.space.pattern
        self._matrix = self.space.owned, pattern.indptr, pattern.indices, values
        self._allowed = allowed
        self.projection.guess(values, b, self.x)
        loops.product(*self._matrix, b, self.x, self._residual)
        solved = self._find_correction()
        too_slow = not solved or len(self._norms) > _SLOW_MULTIGRID
        if too_slow and rebuilt and self.kind == "multigrid" and can_factor(self.space):
            self.kind = "factor" if fitting_kind(self.space) == "factor" else "pivot"
            self._wasted = math.inf
            return self.solve(values, b, allowed)
        if not solved:
            self.restart()
            return False
        self.projection.learn(self._correction, self._norms[0].plain, self.x)
        if len(self._norms) > 1:
            self._count_wasted_iterations()
        return True

    def _find_correction(self) -> bool:
        """Solve A correction = residual. Returns whether that converged."""
        self._norms: list[_Norms] = []
        self._contraction *= _CONTRACTION_AGEING
        self._precondition(self._residual, self._correction)
        if self._converged():  # often the first correction is the last
            return True
        if self.kind == "multigrid" and all(self._symmetric):
            return self._conjugate_gradients()
        return self._refine()

    def _count_wasted_iterations(self) -> None:
        """Those of the last solve, beyond what a fresh preconditioner would have needed."""
        iterations = len(self._norms) - 1
        reduction = self._norms[0].total() / (self._norms[-1].total() + 1e-300)
        rate = math.log10(reduction) / iterations
        self._fresh_rate = max(self._fresh_rate, min(rate, _GOOD_RATE[self.kind]), _POOREST_RATE)
        self._wasted += iterations * max(0.0, 1 - rate / self._fresh_rate)

    def _build(self, values: np.ndarray) -> None:
        self.close()  # its memory is needed for the next
        self._wasted = self._fresh_rate = 0.0
        space = self.space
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
        """Into `z`, which then estimates the error. Its norms are recorded."""
        assert self._preconditioner
        self._preconditioner.apply(r, z)
        self.iterations += self.species
        density = self.x if self.projection.count else self._correction  # with no past, x is 0
        squares = np.empty((2, LANES))
        loops.sizes(self.space.owned, z, density, _WEIGHT_FLOOR, _WEIGHT_SLOPE, squares)
        norms = np.sqrt(reduced(self.space.comm, squares))
        latest = _Norms(plain=norms[0], weighted=norms[1])
        if self._norms:
            measured = latest.weighted / (self._norms[-1].weighted + 1e-300)
            self._contraction = np.maximum(_BEST_CONTRACTION, measured)
        self._norms.append(latest)
        self._z = z

    def _converged(self) -> bool:
        """With a contraction q, the error left once the last z is added is |z| q / (1 - q)."""
        norm, allowed = self._norms[-1].weighted, self._allowed
        small = self._contraction * (norm + allowed) <= allowed
        return all(small | (norm == 0))

    def _diverging(self) -> bool:
        first, latest = self._norms[0].plain, self._norms[-1].plain
        return not all(latest <= _DIVERGENCE * first + self._allowed)

    def _refine(self) -> bool:
        """Iterative refinement: preconditioned Richardson iteration."""
        for _ in range(_MOST_ITERATIONS):
            loops.product(*self._matrix, self._residual, self._z, self._residual)  # r -= A z
            self._precondition(self._residual, self._spare)
            self._correction += self._spare
            if self._diverging():
                return False
            if self._converged():
                return True
        return False

    def _conjugate_gradients(self) -> bool:
        if self._ksp is None:
            self._make_ksp()
        self._first_z_is_known = True
        self._ksp.solve(self._ksp_rhs, self._ksp_solution)
        # The last preconditioned residual is one more correction, for nothing.
        np.add(self._ksp_solution.array_r.reshape(-1, LANES), self._z, out=self._correction)
        self.space.halo.forward(self._correction.T)  # BLAS rounds a ghost unlike its original
        return bool(self._ksp.getConvergedReason() > 0)

    def _make_ksp(self) -> None:
        """PETSc calls `mult` for the matrix, and `apply` for the preconditioner."""
        comm, sizes = self.space.comm, (self._residual.size, PETSc.DECIDE)
        self._ksp_rhs = PETSc.Vec().createWithArray(self._residual.ravel(), sizes, comm=comm)
        self._ksp_solution = self._ksp_rhs.duplicate()
        matrix = PETSc.Mat().createPython((sizes, sizes), self, comm=comm)
        self._ksp = PETSc.KSP().create(comm)
        self._ksp.setOperators(matrix)
        self._ksp.setType("cg")
        self._ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        self._ksp.setTolerances(max_it=_MOST_ITERATIONS)
        self._ksp.setConvergenceTest(self._convergence_test)
        pc = self._ksp.getPC()
        pc.setType("python")
        pc.setPythonContext(self)
        for item in (matrix, pc):
            item.destroy()

    def mult(self, _: Any, x: Any, y: Any) -> None:
        """PETSc's MatMult: y = A x, with 0 at the ghosts."""
        out = y.array_w
        loops.product(*self._matrix, None, x.array_r, out)
        out[LANES * self.space.owned :] = 0

    def apply(self, _: Any, r: Any, z: Any) -> None:
        """PETSc's PCApply."""
        out = z.array_w.reshape(-1, LANES)
        if self._first_z_is_known:
            out[:] = self._correction
            self._first_z_is_known = False
        else:
            self._precondition(r.array_r.reshape(-1, LANES), out)

    def _convergence_test(self, *_: Any) -> int:
        reasons = PETSc.KSP.ConvergedReason
        if self._diverging():
            return int(reasons.DIVERGED_DTOL)
        return int(reasons.CONVERGED_ATOL if self._converged() else reasons.ITERATING)

    def close(self) -> None:
        if self._ksp:
            for item in (self._ksp, self._ksp_rhs, self._ksp_solution):
                item.destroy()
        if isinstance(self._preconditioner, Preconditioners):
            self._preconditioner.close()
        self._ksp = self._preconditioner = None
