"""Where compiled code is kept between runs."""

import atexit
import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import platformdirs

OPTIONS = {"cache": True, "error_model": "numpy", "fastmath": {"contract"}}


@cache
def cache_folder() -> Path:
    """The first private, writable place: a cluster's home folder is often read-only."""
    usual = os.environ.get("ECOTONE_CACHE") or platformdirs.user_cache_dir("ecotone")
    spare = Path(tempfile.gettempdir()) / f"ecotone-{os.getuid()}"
    for folder in (Path(usual).absolute(), spare):
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        if folder != spare or folder.lstat().st_uid == os.getuid():
            return folder
    passing = tempfile.mkdtemp(prefix="ecotone-")
    atexit.register(shutil.rmtree, passing, ignore_errors=True)
    return Path(passing)


@cache
def _numba_folder() -> Path:
    """Numba notices a change in a function's own file, but not in those that it draws on."""
    sources = sorted(Path(__file__).parents[1].glob("stepp*/*.py"))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources))
    return cache_folder() / "numba" / digest.hexdigest()[:12]


@contextmanager
def numba_cache() -> Iterator[None]:
    """Numba reads this setting as it wraps a function; the user's own functions keep theirs."""
    import numba

    theirs, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(_numba_folder())
    try:
        yield
    finally:
        numba.config.CACHE_DIR = theirs


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    import numba

    with numba_cache():
        return numba.njit(**OPTIONS, **options)(function)


def tight(function: Callable[..., Any]) -> Any:
    """For loops that allocate nothing. Counting references would cost as much as their work."""
    return compiled(function, _nrt=False, forceinline=True)


def compile_form(form: Any, comm: Any) -> Any:
    """A DOLFINx form. Collective."""
    from dolfinx import fem
    from filelock import FileLock
    from mpi4py import MPI

    from ecotone.errors import ComputationError
    from ecotone.parallel import agreed

    folder = cache_folder() / "forms"
    lock = FileLock(folder / "lock")
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)  # the cache need not be a shared one
    try:
        with agreed(comm):
            if machine.rank == 0:
                lock.acquire()
                # FFCx waits for ever on a source without its marker. Under the lock, which dies
                # with its process, such a file can only be left by a killed compilation.
                names = set(os.listdir(folder))
                for name in names:
                    if name.endswith(".c") and f"{name}.cached" not in names:
                        (folder / name).unlink()
        with agreed(comm):
            try:
                return fem.form(form, jit_options={"cache_dir": folder}, jit_comm=machine)
            except Exception as error:
                raise ComputationError(
                    f"a form could not be compiled ({str(error)[:300]}). DOLFINx needs a C"
                    f" compiler, Python's headers and room in {folder}; see `ecotone doctor`"
                ) from error
    finally:
        lock.release()
        machine.Free()
