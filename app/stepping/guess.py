"""First guesses from past solutions.

Solutions that change smoothly in time stay very near a space of a dozen dimensions. The Galerkin
solution in that space is often as accurate as the solver's tolerance asks.
"""

import numpy as np

from ecotone.parallel import reduced
from ecotone.stepping.cache import compiled
from ecotone.stepping.machine import WIDTH, row_product
from ecotone.stepping.space import Space

_KEPT = WIDTH - 4  # directions that survive a compression
_MEMORY, _FADING = 64, 0.8  # past solutions, and the weight of each relative to the next
_ROWS = 128


class Projection:
    def __init__(self, space: Space) -> None:
        self.space = space
        self.basis = np.zeros((space.size, WIDTH))
        self.count = 0
        self._past = np.zeros((WIDTH, 0))  # coordinates of past solutions, newest first
        self._coordinates = np.zeros(WIDTH)

    def guess(self, values: np.ndarray, b: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Fill `x`, and return its residual."""
        pattern = self.space.pattern
        rows = pattern.indptr[: pattern.owned + 1], pattern.indices, values
        system = reduced(pattern.comm, _project(*rows, self.basis, b))
        gram, load = system[:WIDTH], system[WIDTH]
        self._coordinates = np.zeros(WIDTH)
        try:
            if self.count == WIDTH:
                turn = self._compress(gram)
                gram, load = turn.T @ gram @ turn, load @ turn
            k = self.count
            self._coordinates[:k] = np.linalg.solve(gram[:k, :k], load[:k])
        except np.linalg.LinAlgError:
            self.count, self._past = 0, self._past[:, :0]
        np.dot(self.basis, self._coordinates, out=x)
        return np.asarray(_residual(*rows, x, b))

    def learn(self, correction: np.ndarray | None, size: float) -> None:
        """The solution was the guess plus `correction`, which is near orthogonal to the basis."""
        if correction is not None:
            np.multiply(correction, 1 / size, out=self.basis[:, self.count])
            self._coordinates[self.count] = size
            self.count += 1
        self._past = np.column_stack([self._coordinates, _FADING * self._past[:, : _MEMORY - 1]])

    def _compress(self, gram: np.ndarray) -> np.ndarray:
        """Keep the principal directions of the past solutions, in the matrix's own norm."""
        root = np.linalg.cholesky((gram + gram.T) / 2).T
        whitened = root @ self._past
        directions = np.linalg.svd(whitened, full_matrices=False)[0]
        directions[:, _KEPT:] = 0
        turn = np.linalg.solve(root, directions)
        _rotate(self.basis, turn)
        self._past, self.count = directions.T @ whitened, _KEPT
        return turn


@compiled
def _project(
    indptr: np.ndarray, indices: np.ndarray, values: np.ndarray, basis: np.ndarray, b: np.ndarray
) -> np.ndarray:
    """Q^T A Q, with b^T Q as a last row."""
    system, part = np.zeros((WIDTH + 1, WIDTH)), np.empty((WIDTH, WIDTH))
    applied = np.empty((_ROWS, WIDTH))
    for start in range(0, len(indptr) - 1, _ROWS):
        count = min(_ROWS, len(indptr) - 1 - start)
        for i in range(count):
            first = indptr[start + i]
            row_product(
                values.ctypes.data + 8 * first, indices.ctypes.data + 4 * first,
                indptr[start + i + 1] - first, basis.ctypes.data, applied.ctypes.data + 8 * WIDTH * i,
            )  # fmt: skip
        rows = basis[start : start + count]
        np.dot(rows.T, applied[:count], part)
        load = np.dot(b[start : start + count], rows)
        for j in range(WIDTH):
            system[WIDTH, j] += load[j]
            for k in range(WIDTH):
                system[j, k] += part[j, k]
    return system


@compiled
def _residual(
    indptr: np.ndarray, indices: np.ndarray, values: np.ndarray, x: np.ndarray, b: np.ndarray
) -> np.ndarray:
    residual = np.empty(len(indptr) - 1)
    for i in range(len(residual)):
        left = b[i]
        for k in range(np.uint32(indptr[i]), np.uint32(indptr[i + 1])):
            left -= values[k] * x[np.uint32(indices[k])]
        residual[i] = left
    return residual


@compiled
def _rotate(basis: np.ndarray, turn: np.ndarray) -> None:
    for start in range(0, len(basis), _ROWS):
        turned = np.dot(basis[start : start + _ROWS], turn)
        for i in range(len(turned)):
            for j in range(WIDTH):
                basis[start + i, j] = turned[i, j]
