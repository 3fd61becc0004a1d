"""Files that all ranks write together, with no field gathered on one of them."""

import errno
import io
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from mpi4py import MPI

from ecotone.inputs.scenario import Scenario, setup_of, source_of
from ecotone.parallel import Comm, even_edges, evened, shared_errors
from ecotone.results.folder import Folder, PathLike, partial_of
from ecotone.results.xdmf import HEADER_BYTES

if TYPE_CHECKING:
    from ecotone.space.space import Space

Parts = list[tuple[int, bytes | memoryview]]  # where in a file, and what


@contextmanager
def claimed(
    comm: Comm,
    out: PathLike | None,
    owner: str,
    names: list[str],
    reusing: bool,
    scenario: Scenario | None = None,
) -> Iterator[Folder | None]:
    """The folder on rank 0, and None on the others or if there is no `out`.

    The files that the `scenario` was read from are protected.
    """
    folder = None
    try:
        with shared_errors(comm):
            if out is not None and comm.rank == 0:
                folder = Folder(out, owner, names, reusing)
            if folder and scenario:
                folder.protect(setup_of(scenario).place.files().items(), source_of(scenario))
        yield folder
    finally:
        if folder:
            folder.close()


def write_together(
    comm: Comm, path: Path, shape: tuple[int, ...], runs: Sequence[tuple[int, np.ndarray]],
    trailer: bytes | None = None,
) -> None:  # fmt: skip
    """A NumPy file, from each rank's runs of (first entry, values). It appears whole or not at all.

    With a `trailer`, it is also synced to disk.
    """
    partial, dtype = partial_of(path), runs[0][1].dtype
    parts: Parts = [
        (HEADER_BYTES + dtype.itemsize * first, values.reshape(-1).view(np.uint8).data)
        for first, values in runs
    ]
    if comm.rank == 0:
        header = io.BytesIO()
        layout = {"descr": dtype.str, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(header, layout)
        assert header.tell() == HEADER_BYTES
        end = HEADER_BYTES + dtype.itemsize * math.prod(shape)
        parts += [(0, header.getvalue()), (end, trailer or b"")]
    try:
        with shared_errors(comm):
            if comm.rank == 0:
                _write_alone(partial, parts if comm.size == 1 else [], trailer is not None)
        if comm.size > 1:
            _write_shared(comm, partial, parts, trailer is not None)
        with shared_errors(comm):
            if comm.rank == 0:
                os.replace(partial, path)
    finally:
        if comm.rank == 0 and partial.exists():
            partial.unlink()


def _write_alone(path: Path, parts: Parts, sync: bool) -> None:
    with path.open("wb") as file:
        for offset, content in parts:
            file.seek(offset)
            file.write(content)
        if sync:
            file.flush()
            os.fsync(file.fileno())


def _write_shared(comm: Comm, path: Path, parts: Parts, sync: bool) -> None:
    """By MPI-IO: on NFS, plain writes of adjoining runs can overwrite each other's edges."""
    with ExitStack() as stack:
        with shared_errors(comm):
            # MPI-IO would take all before a colon for the name of a file system.
            folder = os.open(path.parent, os.O_RDONLY)
            stack.callback(os.close, folder)
        name = f"/proc/self/fd/{folder}/{path.name}" if ":" in str(path) else str(path)
        with shared_errors(comm), _as_os_error(path):
            file = MPI.File.Open(comm, name, MPI.MODE_WRONLY)
        try:
            # Each on its own: in a collective write, one rank's full disk leaves the rest waiting.
            with shared_errors(comm), _as_os_error(path):
                for offset, content in (part for part in parts if part[1]):
                    file.Write_at(offset, content, status := MPI.Status())
                    if status.Get_count() != len(content):
                        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(path))
            with shared_errors(comm), _as_os_error(path):
                if sync:
                    file.Sync()
        finally:
            with shared_errors(comm), _as_os_error(path):
                file.Close()


@contextmanager
def _as_os_error(path: Path) -> Iterator[None]:
    try:
        yield
    except MPI.Exception as error:
        raise OSError(errno.EIO, error.Get_error_string().splitlines()[-1], str(path)) from None


class FieldFiles:
    """Files over the nodes, in the habitat's numbering. Each rank writes and reads an even run."""

    def __init__(self, space: "Space") -> None:
        self.space, comm = space, space.comm
        edges, (ids, nodes) = even_edges(comm, space.node_count), space.shown
        self.first, self.last = edges[comm.rank : comm.rank + 2].tolist()
        order = np.argsort(ids)
        ids, self._order = ids[order], nodes[order].astype(np.intp)
        self._sent: list[int] = np.diff(np.searchsorted(ids, edges)).tolist()
        self._received = comm.alltoall(self._sent)
        places = np.empty(self.last - self.first, dtype=np.int64)
        comm.Alltoallv((ids, self._sent), (places, self._received))
        self._places = places - self.first

    def points(self) -> np.ndarray:
        """This rank's run of them."""
        space = self.space
        return evened(space.comm, space.node_ids, space.nodes.points, space.node_count)

    def run_of(self, fields: np.ndarray) -> np.ndarray:
        run, arrived = (
            np.empty((len(fields), len(self._places)), "<f8"),
            np.empty(len(self._places)),
        )
        for row, field in zip(run, fields, strict=True):
            self.space.comm.Alltoallv((field[self._order], self._sent), (arrived, self._received))
            row[self._places] = arrived
        return run

    def write(self, path: Path, fields: np.ndarray, trailer: bytes | None = None) -> None:
        count = self.space.node_count
        runs = [(k * count + self.first, row) for k, row in enumerate(self.run_of(fields))]
        write_together(self.space.comm, path, (len(fields), count), runs, trailer)

    def read(self, path: Path) -> np.ndarray:
        space = self.space
        with shared_errors(space.comm):
            run = np.array(np.load(path, mmap_mode="r")[:, self.first : self.last], float)
        fields, arrived = np.zeros((len(run), space.size)), np.empty(len(self._order))
        for row, field in zip(run, fields, strict=True):
            space.comm.Alltoallv((row[self._places], self._received), (arrived, self._sent))
            field[self._order] = arrived
        space.halo.forward(fields)
        return fields
