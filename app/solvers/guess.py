"""First guesses from past solutions.

Solutions that change smoothly in time stay very near a space of a dozen dimensions. Its member
that best fits a sample of the new equations is often within 1e-9 of their solution.
"""

import numpy as np

from ecotone.kernels.cache import compiled
from ecotone.kernels.intrinsics import LANES, aligned, get, put, spread
from ecotone.parallel import reduced
from ecotone.space.space import Space

WIDTH = 18
_KEPT = 12  # directions that survive a compression
_MEMORY, _FADING = 18, 0.45  # past solutions, and the weight of each relative to the next


class Projection:
    """For a bundle of species. Arrays end in the lanes, so that all are fitted in one pass."""

    def __init__(self, space: Space, species: int) -> None:
        self.space, self.species = space, species
        self.basis = aligned(space.size, WIDTH, LANES)
        # Multiples of the golden ratio spread the sample evenly, and alike on any number of ranks.
        share = 0.005 + 70 / space.node_count
        self._sample = np.flatnonzero(space.ids[: space.owned] * 0.6180339887498949 % 1 < share)
        self.forget()

    def forget(self) -> None:
        self.count = 0
        self._past = np.zeros((_MEMORY, WIDTH, LANES))  # coordinates of solutions, newest first

    def guess(self, values: np.ndarray, b: np.ndarray, x: np.ndarray) -> None:
        pattern = self.space.pattern
        rows = pattern.indptr, pattern.indices, pattern.diagonal, values, self._sample
        system = reduced(pattern.comm, _normal_equations(*rows, self.basis, self.count, b))
        if self.count == WIDTH:
            self._compress(system)
        self._past[1:] = _FADING * self._past[:-1]
        _least_squares(system, self.count, self._past[0])
        _expand(self.basis, self.count, self._past[0], x)

    def learn(self, correction: np.ndarray, sizes: np.ndarray) -> None:
        """The solution was the guess plus `correction`, which is near orthogonal to the basis."""
        _append(self.basis, self.count, correction, 1 / np.where(sizes > 0, sizes, 1))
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
        _rotate(self.basis, turn)
        self.count = _KEPT


@compiled
def _normal_equations(
    indptr: np.ndarray, indices: np.ndarray, diagonal: np.ndarray, values: np.ndarray,
    sample: np.ndarray, basis: np.ndarray, count: int, b: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """With B the sampled rows of A Q over their diagonal: B^T B, and B^T b as a last column."""
    system, row = np.zeros((WIDTH, WIDTH + 1, LANES)), np.zeros((WIDTH, LANES))
    for i in sample:
        weight = spread(1.0) / get(values, diagonal[i])
        for m in range(count):
            total = spread(0.0)
            for k in range(np.uint32(indptr[i]), np.uint32(indptr[i + 1])):
                total += get(values, k) * get(basis, WIDTH * np.int64(indices[k]) + m)
            put(row, m, total * weight)
        for m in range(count):
            first, entry = (WIDTH + 1) * m, get(row, m)
            put(system, first + WIDTH, get(system, first + WIDTH) + entry * weight * get(b, i))
            for n in range(m + 1):
                put(system, first + n, get(system, first + n) + entry * get(row, n))
    for m in range(count):
        for n in range(m):
            put(system, (WIDTH + 1) * n + m, get(system, (WIDTH + 1) * m + n))
    return system


@compiled
def _least_squares(system: np.ndarray, count: int, result: np.ndarray) -> None:
    """By elimination. A direction that the others already span is left out."""
    for lane in range(LANES):
        matrix, used = system[:, :, lane].copy(), np.zeros(WIDTH, np.bool_)
        for k in range(count):
            used[k] = matrix[k, k] > 1e-10 * system[k, k, lane] > 0
            for i in range(k + 1, count if used[k] else 0):
                ratio = matrix[k, i] / matrix[k, k]
                for j in range(i, WIDTH + 1):
                    matrix[i, j] -= ratio * matrix[k, j]
        result[:, lane] = 0
        for k in range(count - 1, -1, -1):
            for j in range(k + 1, count):
                matrix[k, WIDTH] -= matrix[k, j] * result[j, lane]
            result[k, lane] = matrix[k, WIDTH] / matrix[k, k] if used[k] else 0


@compiled
def _expand(basis: np.ndarray, count: int, coordinates: np.ndarray, x: np.ndarray) -> None:
    for i in range(len(basis)):
        total = spread(0.0)
        for m in range(count):
            total += get(basis, WIDTH * i + m) * get(coordinates, m)
        put(x, i, total)


@compiled
def _append(basis: np.ndarray, place: int, column: np.ndarray, scales: np.ndarray) -> None:
    for i in range(len(basis)):
        put(basis, WIDTH * i + place, get(column, i) * get(scales, 0))


@compiled
def _rotate(basis: np.ndarray, turn: np.ndarray) -> None:
    row = np.empty((_KEPT, LANES))
    for i in range(len(basis)):
        for n in range(0, _KEPT, 4):  # four sums at once, so that none waits on its last term
            a = b = c = d = spread(0.0)
            for m in range(WIDTH):
                entry, k = get(basis, WIDTH * i + m), _KEPT * m + n
                a, b = a + entry * get(turn, k), b + entry * get(turn, k + 1)
                c, d = c + entry * get(turn, k + 2), d + entry * get(turn, k + 3)
            put(row, n, a)
            put(row, n + 1, b)
            put(row, n + 2, c)
            put(row, n + 3, d)
        for n in range(_KEPT):
            put(basis, WIDTH * i + n, get(row, n))
