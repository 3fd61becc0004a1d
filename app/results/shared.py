"""Files that all ranks write together, with no field gathered on one of them."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ecotone.parallel import Comm, agreed
from ecotone.results.folder import Folder, PathLike, partial_of
from ecotone.results.xdmf import HEADER_BYTES

if TYPE_CHECKING:
    from ecotone.stepping.space import Space


@contextmanager
def claimed(
    comm: Comm, out: PathLike | None, owner: str, names: list[str], reusing: bool
) -> Iterator[Folder | None]:
    """The folder on rank 0, and None on the others or if there is no `out`."""
    folder = None
    with agreed(comm):
        if out is not None and comm.rank == 0:
            folder = Folder(out, owner, names, reusing)
    try:
        yield folder
    finally:
        if folder:
            folder.close()


class FieldFiles:
    """NumPy files of (rows, nodes), in the habitat's numbering. Each rank writes a stretch."""

    def __init__(self, space: "Space") -> None:
        self.space, comm = space, space.comm
        edges = np.arange(comm.size + 1) * space.node_count // comm.size
        self.first, self.length = int(edges[comm.rank]), int(np.diff(edges)[comm.rank])
        self._order = np.argsort(space.ids[: space.owned])
        ids = space.ids[self._order]
        self._sent: list[int] = np.diff(np.searchsorted(ids, edges)).tolist()
        self._received = comm.alltoall(self._sent)
        places = np.empty(self.length, dtype=np.int64)
        comm.Alltoallv((ids, self._sent), (places, self._received))
        self._places = places - self.first

    def _offset(self, row: int) -> int:
        return HEADER_BYTES + 8 * (row * self.space.node_count + self.first)

    def write(self, path: Path, fields: np.ndarray, trailer: bytes | None = None) -> None:
        """The file appears whole or not at all. With a `trailer`, it is also synced to disk."""
        comm, partial = self.space.comm, partial_of(path)
        stretch, arrived = np.empty((len(fields), self.length), "<f8"), np.empty(self.length)
        for row, field in zip(stretch, fields, strict=True):
            comm.Alltoallv((field[self._order], self._sent), (arrived, self._received))
            row[self._places] = arrived
        try:
            with agreed(comm):
                if comm.rank == 0:
                    self._frame(partial, len(fields), trailer or b"")
            with agreed(comm), partial.open("r+b") as file:
                for k, row in enumerate(stretch):
                    file.seek(self._offset(k))
                    file.write(row.data)
                if trailer is not None:
                    file.flush()
                    os.fsync(file.fileno())
            with agreed(comm):
                if comm.rank == 0:
                    os.replace(partial, path)
        finally:
            if comm.rank == 0 and partial.exists():
                partial.unlink()

    def _frame(self, path: Path, rows: int, trailer: bytes) -> None:
        header = io.BytesIO()
        layout = {"descr": "<f8", "fortran_order": False, "shape": (rows, self.space.node_count)}
        np.lib.format.write_array_header_1_0(header, layout)
        assert header.tell() == HEADER_BYTES
        with path.open("wb") as file:
            file.write(header.getvalue())
            file.seek(self._offset(rows))
            file.write(trailer)

    def read(self, path: Path) -> np.ndarray:
        space = self.space
        with agreed(space.comm):
            stretch = np.array(
                np.load(path, mmap_mode="r")[:, self.first :][:, : self.length], float
            )
        fields, arrived = np.zeros((len(stretch), space.size)), np.empty(space.owned)
        for row, field in zip(stretch, fields, strict=True):
            space.comm.Alltoallv((row[self._places], self._received), (arrived, self._sent))
            field[self._order] = arrived
        space.halo.forward(fields)
        return fields
