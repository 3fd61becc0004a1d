"""Initial guesses by projection onto past solutions, as in PETSc's KSPGuess.

Solutions that change smoothly in time stay very near a space of a dozen dimensions. Its member
that best fits a sample of the new equations is often within 1e-9 of their solution.
"""

import numpy as np

from ecotone.habitat.mesh.geometry import scattered
from ecotone.kernels.native import LANES, Loops, aligned, constant
from ecotone.parallel import reduced
from ecotone.space.space import Space

WIDTH = constant("guess.c", "SPAN")  # the most vectors in the basis
_KEPT = constant("guess.c", "KEPT")  # of those, when a full basis is compressed
_MEMORY = 18  # past solutions that a compression takes into account
_FADING = 0.45  # the weight of each, relative to the one after it
_SAMPLED_SHARE = 0.005  # of the equations, in the least-squares fit
_SAMPLED_EXTRA = 70  # further equations, so that a small mesh has several for each unknown
_RIDGE = 1e-12  # of a Gram matrix's trace: added to its diagonal, to keep it definite

loops = Loops("guess")


class Projection:
    """The last axis of each array is the species' SIMD lane, so all are fitted in one pass."""

    def __init__(self, space: Space, species: int) -> None:
        self.space, self.species = space, species
        self.basis = aligned(space.size, WIDTH, LANES)
        # A hash of the global numbers picks the same nodes on any number of ranks.
        share = _SAMPLED_SHARE + _SAMPLED_EXTRA / space.node_count
        self._sample = np.flatnonzero(scattered(space.ids[: space.owned]) < share)
        self.forget()

    def forget(self) -> None:
        self.count = 0
        self._past = np.zeros((_MEMORY, WIDTH, LANES))  # coordinates of solutions, newest first

    def guess(self, values: np.ndarray, b: np.ndarray, x: np.ndarray) -> None:
        """Into `x`: the combination of the basis with the least residual on the sampled rows."""
        pattern = self.space.pattern
        rows = pattern.indptr, pattern.indices, pattern.diagonal, values, self._sample
        system = np.zeros((WIDTH, WIDTH + 1, LANES))  # the Gram matrix, then the right side
        loops.normal_equations(*rows, len(self._sample), self.basis, self.count, b, system)
        system = reduced(pattern.comm, system)
        if self.count == WIDTH:
            self._compress(system)
        self._past[1:] = _FADING * self._past[:-1]
        loops.least_squares(system, self.count, self._past[0])
        loops.expand(len(x), self.basis, self.count, self._past[0], x)
        self.space.halo.forward(x.T)  # no residual would show a ghost that has strayed

    def learn(self, correction: np.ndarray, sizes: np.ndarray, x: np.ndarray) -> None:
        """Add to the guess `x` its `correction`, whose norm in each lane is `sizes`.

        The correction is nearly orthogonal to the basis, and becomes its next vector.
        """
        scales = 1 / np.where(sizes > 0, sizes, 1)
        loops.append(len(x), self.basis, self.count, correction, scales, x)
        self._past[0, self.count] = sizes
        self.count += 1

    def _compress(self, system: np.ndarray) -> None:
        """Proper orthogonal decomposition of the past solutions, in the norm of the fit.

        The basis, the past coordinates and the normal equations `system` all change in place.
        """
        # Views with the species first, as NumPy's stacked linear algebra wants them.
        normal = np.moveaxis(system, -1, 0)[: self.species]
        past = np.moveaxis(self._past, -1, 0)[: self.species]
        gram = normal[..., :WIDTH]

        ridge = _RIDGE * np.trace(gram, axis1=1, axis2=2)[:, None, None] + 1e-300
        cholesky = np.linalg.cholesky(gram + ridge * np.eye(WIDTH))
        whitened = past @ cholesky
        modes = np.linalg.svd(whitened, full_matrices=False).Vh[:, :_KEPT].mT
        new_basis = np.linalg.solve(cholesky.mT, modes)  # in coordinates of the old one

        past[..., :_KEPT] = whitened @ modes
        past[..., _KEPT:] = 0
        normal[:, :_KEPT] = new_basis.mT @ normal
        normal[:, :_KEPT, :_KEPT] = gram[:, :_KEPT] @ new_basis
        by_lane = np.zeros((WIDTH, _KEPT, LANES))
        by_lane[..., : self.species] = np.moveaxis(new_basis, 0, -1)
        loops.rotate(len(self.basis), self.basis, by_lane)
        self.count = _KEPT
