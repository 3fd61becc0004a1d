"""A slowly changing sequence of systems: guess from the past, and correct with old factors."""

import math
from collections.abc import Sequence

import numpy as np

from ecotone.kernels import sparse
from ecotone.kernels.intrinsics import LANES, aligned
from ecotone.parallel import reduced
from ecotone.solvers.factors import Factors
from ecotone.solvers.guess import Projection
from ecotone.solvers.multigrid import Multigrid
from ecotone.solvers.petsc import fitting_kind
from ecotone.space.space import Space

_REFRESH_COST = {"factor": 200, "multigrid": 20}  # in iterations
_MOST_ITERATIONS = 60
_GOOD_RATE = {"factor": 1.0, "multigrid": 0.5}  # in digits per iteration
_ZEROS, _ONES = np.zeros(LANES), np.ones(LANES)


class Refiner:
    """Multigrid is sped up by conjugate gradients in the lanes that are symmetric."""

    def __init__(self, space: Space, symmetric: Sequence[bool]) -> None:
        self.space, self.symmetric, self.kind = space, symmetric, fitting_kind(space)
        self.projection = Projection(space, len(symmetric))
        self.iterations = 0
        self._conjugate = np.array([*symmetric, *[False] * (LANES - len(symmetric))])
        self._preconditioner: Factors | Multigrid | None = None
        self._wasted, self._fresh_rate = math.inf, 0.0
        self._contraction = np.full(LANES, 0.5)
        self.x, self._r, self._z, self._p, self._q, self._e = aligned(6, space.size, LANES)

    def solve(self, values: np.ndarray, b: np.ndarray, allowed: np.ndarray) -> bool:
        """Into `x`, with errors (root sum of squares) of about `allowed`. False if it failed."""
        if self._wasted > _REFRESH_COST[self.kind]:
            self._preconditioner = None  # its memory is needed for the next
            build = Factors if self.kind == "factor" else Multigrid
            self._preconditioner = build(self.space, values, len(self.symmetric))
            self._wasted = self._fresh_rate = self._p[:] = 0.0
        self.projection.guess(values, b, self.x)
        if self._correct(values, b, allowed):
            return True
        self.restart()
        return False

    def restart(self) -> None:
        self.projection.forget()
        self._wasted = math.inf

    def _dots(self, a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
        return reduced(self.space.comm, sparse.dots(self.space.owned, a, b, c))

    def _correct(self, values: np.ndarray, b: np.ndarray, allowed: np.ndarray) -> bool:
        space, pattern, conjugate = self.space, self.space.pattern, self._conjugate
        r, z, p, q, e = self._r, self._z, self._p, self._q, self._e
        matrix = pattern.indptr[: space.owned + 1], pattern.indices, values
        sparse.subtract_product(*matrix, b, self.x, r)
        assert self._preconditioner
        first = last = last_rz = _ZEROS
        for count in range(_MOST_ITERATIONS):
            self._preconditioner.apply(r, z)
            self.iterations += len(self.symmetric)
            zz, rz = self._dots(z, z, r)
            size = np.sqrt(zz)  # the error before this correction, nearly
            if count == 0:
                first, e[:] = size, 0
                self._contraction *= 1.05  # an old measurement is trusted less and less
            elif not (size <= 2 * first).all():
                return False
            else:
                self._contraction = np.maximum(0.1, size / (last + 1e-300))
            if (self._contraction * (size + allowed) <= allowed).all() or not size.any():
                break
            if self.kind == "factor":
                sparse.subtract_product(*matrix, r, z, r)
                sparse.blend(_ONES, e, _ONES, z)
            else:
                sparse.blend(conjugate * _ratio(rz, last_rz), p, _ONES, z)
                sparse.subtract_product(*matrix, b[:0], p, q)
                alpha = np.where(conjugate, _ratio(rz, -self._dots(p, q, q)[0]), 1)
                sparse.blend(_ONES, e, alpha, p)
                sparse.blend(_ONES, r, alpha, q)
            last, last_rz = size, rz
        else:
            return False
        sparse.blend(_ONES, e, _ONES, z)
        sparse.blend(_ONES, self.x, _ONES, e)
        self.projection.learn(e, first)
        if count:
            # Iterations beyond what a fresh preconditioner would need count towards a new one.
            digits = math.log10(first.sum() / (size.sum() + 1e-300)) / count
            self._fresh_rate = max(self._fresh_rate, min(digits, _GOOD_RATE[self.kind]), 0.1)
            self._wasted += count * max(0.0, 1 - digits / self._fresh_rate)
        return True


def _ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.asarray(a / np.where(b == 0, np.inf, b))
