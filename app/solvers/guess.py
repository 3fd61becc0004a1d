"""First guesses from past solutions.

Solutions that change smoothly in time stay very near a space of a dozen dimensions. Its member
that best fits a sample of the new equations is often within 1e-9 of their solution.
"""

import numpy as np

from ecotone.habitat.mesh.geometry import scattered
from ecotone.kernels.native import LANES, Loops, aligned, constant
from ecotone.parallel import reduced
from ecotone.space.space import Space

WIDTH, _KEPT = (constant("guess.c", name) for name in ("SPAN", "KEPT"))
_MEMORY, _FADING = 18, 0.45  # past solutions, and the weight of each relative to the next

loops = Loops("guess")


class Projection:
    """For a bundle of species. Arrays end in the lanes, so that all are fitted in one pass."""

    def __init__(self, space: Space, species: int) -> None:
        self.space, self.species = space, species
        self.basis = aligned(space.size, WIDTH, LANES)
        share = 0.005 + 70 / space.node_count  # of the nodes, and the same ones on any ranks
        self._sample = np.flatnonzero(scattered(space.ids[: space.owned]) < share)
        self.forget()

    def forget(self) -> None:
        self.count = 0
        self._past = np.zeros((_MEMORY, WIDTH, LANES))  # coordinates of solutions, newest first

    def guess(self, values: np.ndarray, b: np.ndarray, x: np.ndarray) -> None:
        pattern = self.space.pattern
        rows = pattern.indptr, pattern.indices, pattern.diagonal, values, self._sample
        system = np.zeros((WIDTH, WIDTH + 1, LANES))
        loops.normal_equations(*rows, len(self._sample), self.basis, self.count, b, system)
        system = reduced(pattern.comm, system)
        if self.count == WIDTH:
            self._compress(system)
        self._past[1:] = _FADING * self._past[:-1]
        loops.least_squares(system, self.count, self._past[0])
        loops.expand(len(x), self.basis, self.count, self._past[0], x)
        self.space.halo.forward(x.T)  # no residual would show a ghost that has strayed

    def learn(self, correction: np.ndarray, sizes: np.ndarray, x: np.ndarray) -> None:
        """Add to the guess `x` its `correction`, which is near orthogonal to the basis."""
        scales = 1 / np.where(sizes > 0, sizes, 1)
        loops.append(len(x), self.basis, self.count, correction, scales, x)
        self._past[0, self.count] = sizes
        self.count += 1

    def _compress(self, system: np.ndarray) -> None:
        """Keep the principal directions of the past solutions, in the norm of the fit."""
        lanes = slice(self.species)
        fit, past = (np.moveaxis(array, -1, 0)[lanes] for array in (system, self._past))
        gram, turn = fit[..., :WIDTH], np.zeros((WIDTH, _KEPT, LANES))
        floor = 1e-12 * np.trace(gram, axis1=1, axis2=2)[:, None, None] + 1e-300
        root = np.linalg.cholesky(gram + floor * np.eye(WIDTH))
        whitened = past @ root
        directions = np.linalg.svd(whitened, full_matrices=False)[2][:, :_KEPT].mT
        np.moveaxis(turn, -1, 0)[lanes] = each = np.linalg.solve(root.mT, directions)
        past[..., :_KEPT], past[..., _KEPT:] = whitened @ directions, 0
        fit[:, :_KEPT] = each.mT @ fit
        fit[:, :_KEPT, :_KEPT] = gram[:, :_KEPT] @ each
        loops.rotate(len(self.basis), self.basis, turn)
        self.count = _KEPT
