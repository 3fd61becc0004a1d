"""Where compiled code is kept between runs."""

import atexit
import fcntl
import hashlib
import os
import platform
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import platformdirs

from ecotone.kernels.compiler import compiler, heeded_from, settings_for_forms
from ecotone.progress import doing

_PATIENCE = 60  # seconds: longer than any one compilation, or than NFS hides a new file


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
def processor() -> str:
    """A key for the instructions and libraries that compiled code may use here."""
    features = platform.node()
    with suppress(OSError), open("/proc/cpuinfo") as file:
        features = next((line for line in file if line.startswith(("flags", "Features"))), features)
    command = [*compiler(), *heeded_from("CFLAGS")]
    return digest(platform.machine(), features, platform.libc_ver(), command)


def digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


@cache
def _can_flock() -> bool:
    with tempfile.TemporaryFile(dir=cache_folder()) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:  # ENOSYS or ENOLCK, on some Lustre and NFS mounts
            return False
    return True


@contextmanager
def in_turn(done: Path) -> Iterator[None]:
    """Around a compilation that leaves the file `done`: one process compiles, and the rest wait.

    Nothing inside may wait for another rank. The lock only saves work, so a stuck one is ignored.
    """
    if done.exists():
        yield
        return
    from filelock import FileLock, SoftFileLock, Timeout

    done.parent.mkdir(parents=True, exist_ok=True)
    lock = FileLock(f"{done}.lock") if _can_flock() else SoftFileLock(f"{done}.claim")
    with suppress(Timeout):
        lock.acquire(timeout=_PATIENCE)
    try:
        with doing("Compiling, once for this kind of model"):
            yield
        done.touch()
    finally:
        lock.release()


def compile_form(form: Any, comm: Any) -> Any:
    """A DOLFINx form. Collective: rank 0 compiles first, then one rank on each other machine."""
    from dolfinx import fem, jit
    from mpi4py import MPI

    from ecotone.errors import ComputationError
    from ecotone.parallel import shared_errors

    folder = cache_folder() / "forms"
    # FFCx names a module by its compiler's flags, which a site may have tuned to the processor.
    flags = [*jit.get_options()["cffi_extra_compile_args"], f"-DPROCESSOR_{processor()}"]
    options = {"cache_dir": folder, "cffi_extra_compile_args": flags, "timeout": _PATIENCE}
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)  # the cache need not be a shared one
    turn = 0 if comm.rank == 0 else 1 if machine.rank == 0 else None
    machine.Free()
    for step in range(3):
        with shared_errors(comm):
            try:
                if step == turn:
                    _provide(form, options)
                elif step == 2:
                    result = fem.form(form, jit_options=options, jit_comm=MPI.COMM_SELF)
            except Exception as error:
                raise ComputationError(
                    f"a form could not be compiled ({str(error)[:300]}). DOLFINx needs a C"
                    f" compiler, Python's headers and room in {folder}; see `ecotone doctor`"
                ) from error
    return result


def _provide(form: Any, options: dict[str, Any]) -> None:
    """FFCx waits on a source without its marker. So build aside, and move the source in last."""
    import dolfinx
    import ffcx
    from mpi4py import MPI

    folder, versions = options["cache_dir"], (sys.version, dolfinx.__version__, ffcx.__version__)
    note = folder / digest(form.signature(), options["cffi_extra_compile_args"], versions)

    def there() -> bool:
        module = note.read_text() if note.exists() else ""
        return (folder / f"{module}.c").exists() and (folder / f"{module}.c.cached").exists()

    if there():
        return
    with in_turn(note):
        if there():
            return
        with (
            tempfile.TemporaryDirectory(dir=folder, ignore_cleanup_errors=True) as aside,
            settings_for_forms(),
        ):
            module = dolfinx.jit.ffcx_jit(
                MPI.COMM_SELF,
                form,
                {"scalar_type": dolfinx.default_scalar_type},
                options | {"cache_dir": aside},
            )[1]
            name = module.__name__
            Path(aside, note.name).write_text(name)
            for part in (Path(module.__file__).name, f"{name}.c.cached", f"{name}.c", note.name):
                os.replace(Path(aside, part), folder / part)
