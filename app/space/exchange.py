"""A halo exchange and a maximum over ranks that compiled loops do themselves.

A call back into Python would cost little by itself, but it finds the caches full of fields.
"""

import ctypes
from typing import Any

import numpy as np
from mpi4py import MPI

from ecotone.kernels.cache import tight
from ecotone.kernels.intrinsics import call
from ecotone.space.halo import TAG, Halo


class Exchange:
    def __init__(self, halo: Halo) -> None:
        comm, mpi = halo.comm, ctypes.CDLL(MPI.__file__)
        private: Any = MPI  # mpi4py documents these underscored helpers for use from C
        slots, buffers = [], []
        self._requests: list[MPI.Prequest] = []
        for parts, make in ((halo.copies, comm.Recv_init), (halo.originals, comm.Send_init)):
            slots.append(np.concatenate([np.zeros(0, np.int64), *(each for _, each in parts)]))
            buffers.append(np.zeros(len(slots[-1])))
            edges = np.cumsum([0, *(len(each) for _, each in parts)])
            for (rank, _), start, end in zip(parts, edges, edges[1:], strict=False):
                self._requests.append(make(buffers[-1][start:end], rank, TAG))
        functions = mpi.MPI_Start, mpi.MPI_Wait, mpi.MPI_Allreduce
        words = [
            comm.size,
            *(ctypes.cast(function, ctypes.c_void_p).value for function in functions),
            *map(private._handleof, (MPI.INT64_T, MPI.MAX, comm)),
            *map(private._addressof, self._requests),
        ]
        scratch = np.zeros(16, dtype=np.int64)  # a status, and the values to be reduced
        self.tables = np.array(words, dtype=np.uint64).view(np.int64), scratch, *slots, *buffers

    def close(self) -> None:
        while self._requests:
            self._requests.pop().Free()


@tight
def synchronise(tables: tuple[np.ndarray, ...], x: np.ndarray, extremes: np.ndarray) -> None:
    """Bring the ghosts of `x` up to date, and make two integers their maxima over ranks."""
    words, scratch, copies, originals, incoming, outgoing = tables
    if words[0] == 1:
        return
    for k in range(len(originals)):
        outgoing[k] = x[originals[k]]
    for request in words[7:]:
        call(words[1], (request,))
    scratch[0], scratch[1] = extremes[0], extremes[1]
    mine, result = np.int64(scratch.ctypes.data), np.int64(extremes.ctypes.data)
    call(words[3], (mine, result, 2, words[4], words[5], words[6]))
    for request in words[7:]:
        call(words[2], (request, mine))
    for k in range(len(copies)):
        x[copies[k]] = incoming[k]
