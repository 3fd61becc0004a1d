"""Messages between neighbouring ranks."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from ecotone.parallel import Comm

TAG = 7707  # so that a script's own messages on the communicator pass by


class Halo:
    """Keeps the copies at `slots` of an array in step with their originals on `owners`.

    `names` identifies each original to its owner, where `locate` gives its position.
    """

    def __init__(
        self,
        comm: Comm,
        slots: np.ndarray,
        owners: np.ndarray,
        names: np.ndarray,
        locate: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self.comm = comm
        asked = comm.alltoall([names[owners == rank] for rank in range(comm.size)])
        self.originals = [(rank, locate(each)) for rank, each in enumerate(asked) if len(each)]
        self.copies = [(int(rank), slots[owners == rank]) for rank in np.unique(owners)]

    def forward(self, array: np.ndarray) -> None:
        """Overwrite the copies, along the last axis."""
        for slots, values in self._exchange(array, self.originals, self.copies):
            array[..., slots] = values

    def reverse(self, array: np.ndarray) -> None:
        """Add the copies to their originals."""
        for slots, values in self._exchange(array, self.copies, self.originals):
            array[..., slots] += values

    def _exchange(
        self,
        array: np.ndarray,
        outgoing: list[tuple[int, np.ndarray]],
        incoming: list[tuple[int, np.ndarray]],
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        if not (outgoing or incoming):
            return []
        received, requests = [], []
        for rank, slots in incoming:
            received.append((slots, np.empty((*array.shape[:-1], len(slots)), array.dtype)))
            requests.append(self.comm.Irecv(received[-1][1], rank, TAG))
        for rank, slots in outgoing:
            requests.append(self.comm.Isend(np.ascontiguousarray(array[..., slots]), rank, TAG))
        MPI.Request.Waitall(requests)
        return received
