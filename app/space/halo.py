"""Copies of other ranks' values, kept up to date by DOLFINx's scatter."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx.cpp import common

from ecotone.parallel import Comm, exchanged

TAG = 7707  # and the next: for our messages, so that a script's own pass by


class Halo:
    """Keeps an array's copies, from slot `first` on, in step with their originals on `owners`.

    `names` identifies each original to its owner, where `locate` gives its position. Collective.
    """

    def __init__(
        self,
        comm: Comm,
        first: int,
        owners: np.ndarray,
        names: np.ndarray,
        locate: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self.comm, self._scatterers = comm, dict[int, Any]()
        self._slots = slice(first, first + len(owners))
        if comm.size == 1:
            return
        asked, answer = exchanged(comm, owners, names)
        places, askers = locate(asked), exchanged(comm, owners, np.full(len(owners), comm.rank))[0]
        self.originals = [(int(rank), places[askers == rank]) for rank in np.unique(askers)]
        self.copies = [(int(r), first + np.flatnonzero(owners == r)) for r in np.unique(owners)]
        # DOLFINx gets the originals alone, numbered over all ranks.
        self._sent, numbers = np.unique(places, return_inverse=True)
        ghosts = answer(numbers + (comm.exscan(len(self._sent)) or 0))
        self._layout = common.IndexMap(comm, len(self._sent), ghosts, owners.astype("i4"), TAG + 1)
        # Its binding tests each buffer against the other's length, so both get the longer.
        self._padded = np.resize(self._sent, max(len(places), len(owners)))

    def forward(self, array: np.ndarray) -> None:
        """Overwrite the copies, along the last axis."""
        if self.comm.size > 1:
            originals, copies, scatterer = self._parcels(array)
            scatterer.scatter_fwd(originals.ravel(), copies.ravel())
            array.T[self._slots] = copies[: self._layout.num_ghosts]

    def reverse(self, array: np.ndarray) -> None:
        """Add the copies to their originals."""
        if self.comm.size > 1:
            originals, copies, scatterer = self._parcels(array)
            copies[: self._layout.num_ghosts] = array.T[self._slots]
            scatterer.scatter_rev(originals.ravel(), copies.ravel())
            array.T[self._sent] = originals[: len(self._sent)]

    def _parcels(self, array: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
        if (block := math.prod(array.shape[:-1])) not in self._scatterers:
            self._scatterers[block] = common.Scatterer(self._layout, block)
        # `take` is ten times as fast, but would copy all of an array in any other order.
        rows = array.T.take(self._padded, 0) if array.flags.f_contiguous else array.T[self._padded]
        return np.ascontiguousarray(rows), np.empty(rows.shape, rows.dtype), self._scatterers[block]
