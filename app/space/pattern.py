"""The sparsity pattern that all of a space's matrices share. A matrix is then just its values."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ecotone.parallel import Comm
from ecotone.space.halo import Halo


class Pattern:
    """Compressed rows: first this rank's own, then those of its ghosts, which only assembly uses.

    `numbers` are the global numbers of the columns, and `owners` the ranks of the ghosts.
    """

    def __init__(
        self, comm: Comm, indptr: Any, indices: Any, numbers: np.ndarray, owners: np.ndarray
    ) -> None:
        self.comm, self.numbers, self.owners = comm, numbers, owners
        self.indptr, self.indices = indptr.astype(np.int32), indices.astype(np.int32)
        self.size = len(numbers)
        self.owned = self.size - len(owners)
        self.count = int(self.indptr[self.owned])  # entries in the rows that this rank owns

    @cached_property
    def rows(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.indptr) - 1, dtype=np.int32), np.diff(self.indptr))

    @cached_property
    def diagonal(self) -> np.ndarray:
        return np.flatnonzero(self.rows[: self.count] == self.indices[: self.count])

    def find(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        keys = self.rows.astype(np.int64) * self.size + self.indices
        return np.searchsorted(keys, rows.astype(np.int64) * self.size + columns).astype(np.int32)

    def matrix(self, values: np.ndarray) -> csr_array:
        parts = values[: self.count], self.indices[: self.count], self.indptr[: self.owned + 1]
        return csr_array(parts, shape=(self.owned, self.size))

    def _halo(self, rows: np.ndarray, columns: np.ndarray) -> Halo:
        """For copies of the entries in these ghost rows, which follow this rank's own."""
        order = np.argsort(self.numbers)

        def locate(pairs: np.ndarray) -> np.ndarray:
            return self.find(*order[np.searchsorted(self.numbers, pairs.T, sorter=order)])

        names = np.column_stack([self.numbers[rows], self.numbers[columns]])
        return Halo(self.comm, self.count, self.owners[rows - self.owned], names, locate)

    @cached_property
    def ghost_rows(self) -> Halo:
        return self._halo(self.rows[self.count :], self.indices[self.count :])

    @cached_property
    def _mirror(self) -> tuple[np.ndarray, Halo]:
        rows, columns = self.indices[: self.count], self.rows[: self.count]
        away = np.flatnonzero(rows >= self.owned)
        positions = self.find(rows, columns)
        positions[away] = self.count + np.arange(len(away))
        return positions, self._halo(rows[away], columns[away])

    def transposed(self, values: np.ndarray) -> np.ndarray:
        positions, extended = self.mirrored(values)
        return np.asarray(extended[positions])

    def mirrored(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where each entry's transpose stands in `values`, extended by those of other ranks."""
        positions, halo = self._mirror
        if self.comm.size > 1:
            halo.forward(values := np.resize(values, positions.max(initial=self.count) + 1))
        return positions, values
