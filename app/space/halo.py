"""Copies of other ranks' values, kept up to date by DOLFINx's scatter."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx.cpp import common

from ecotone.parallel import Comm

TAG = 7707  # and the next: for our messages, so that a script's own pass by


class Halo:
    """Keeps the copies at `slots` of an array in step with their originals on `owners`.

    `names` identifies each original to its owner, where `locate` gives its position. Collective.
    """

    def __init__(
        self,
        comm: Comm,
        slots: np.ndarray,
        owners: np.ndarray,
        names: np.ndarray,
        locate: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self.comm, self._slots, self._scatterers = comm, slots, dict[int, Any]()
        asked = comm.alltoall([names[owners == rank] for rank in range(comm.size)])
        places = [locate(each) if len(each) else slots[:0] for each in asked]
        self.originals = [(rank, each) for rank, each in enumerate(places) if len(each)]
        self.copies = [(int(rank), slots[owners == rank]) for rank in np.unique(owners)]
        if comm.size == 1:
            return
        # DOLFINx gets the originals alone, numbered over all ranks.
        self._sent, ghosts = np.unique(np.concatenate(places)), np.zeros(len(slots), np.int64)
        first = comm.exscan(len(self._sent)) or 0
        answers = comm.alltoall([first + self._sent.searchsorted(each) for each in places])
        for rank, numbers in enumerate(answers):
            ghosts[owners == rank] = numbers
        self._layout = common.IndexMap(comm, len(self._sent), ghosts, owners.astype("i4"), TAG + 1)
        # Its binding tests each buffer against the other's length, so both get the longer.
        room = max(sum(map(len, places)), len(slots))
        self._padded = [np.resize(each, room) for each in (self._sent, slots)]

    def forward(self, array: np.ndarray) -> None:
        """Overwrite the copies, along the last axis."""
        if self.comm.size > 1:
            originals, copies, scatterer = self._parcels(array)
            scatterer.scatter_fwd(originals.ravel(), copies.ravel())
            array.T[self._slots] = copies[: len(self._slots)]

    def reverse(self, array: np.ndarray) -> None:
        """Add the copies to their originals."""
        if self.comm.size > 1:
            originals, copies, scatterer = self._parcels(array)
            scatterer.scatter_rev(originals.ravel(), copies.ravel())
            array.T[self._sent] = originals[: len(self._sent)]

    def _parcels(self, array: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
        if (block := math.prod(array.shape[:-1])) not in self._scatterers:
            self._scatterers[block] = common.Scatterer(self._layout, block)
        originals, copies = (np.ascontiguousarray(array.T[k]) for k in self._padded)
        return originals, copies, self._scatterers[block]
