"""What every computing command does around its work: ranks, messages and progress."""

import gc
import os
import signal
import sys
import time
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import Any

import ecotone
from ecotone.cli import options
from ecotone.cli.display import WORKING, Bars, Log
from ecotone.errors import InputError, Interrupted
from ecotone.launcher import (
    announced_rank,
    announced_ranks,
    hand_over,
    launcher_settings,
    matching_launcher,
    prepare_for_mpi,
)
from ecotone.progress import doing, listening
from ecotone.signals import held_back, on_signals

FAILED, BAD_INPUT, STOPPED = 1, 2, 75
_LAUNCHED = "ECOTONE_LAUNCHED"
_STOPPED = "stopped by a signal, before there was an answer"
_GRACE_SECONDS = 3  # for the first rank to stop all, unless it is waiting for the others


def is_first_rank() -> bool:
    mpi = sys.modules.get("mpi4py.MPI")
    # Copies that cannot reach each other all speak: a queue may kill the rest when one exits.
    if mpi and mpi.Is_initialized() and not mpi.Is_finalized():
        return bool(mpi.COMM_WORLD.rank == 0)
    return announced_rank(os.environ) == 0


def say(text: str, stream: Any = None) -> None:
    """Once, whatever the number of ranks. A reader that has gone away must not stop the work."""
    stream = stream or sys.stdout
    if is_first_rank():
        try:
            print(
                "".join(c if c.isprintable() or c == "\n" else " " for c in text),
                file=stream,
                flush=True,
            )
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def launch(ranks: int) -> None:
    """Replace this process with the launcher that matches its MPI, if ranks are asked for."""
    present = announced_ranks(os.environ)
    if ranks == 1 or _LAUNCHED in os.environ or ranks == present:
        return
    if present > 1:
        raise InputError(f"-n: {present} ranks are running already; use either mpirun or -n")
    if (launcher := matching_launcher()) is None:
        raise InputError("-n: no mpiexec was found; install the one of this environment's MPI")
    prepare_for_mpi()
    environment = launcher_settings(os.environ) | dict(os.environ)
    environment[_LAUNCHED] = "terminal" if sys.stderr.isatty() else "plain"
    command = [sys.executable, "-P", "-m", "ecotone", *sys.argv[1:]]
    hand_over([launcher, "-n", str(ranks), *command], environment)


def start(command: str, ranks: int) -> Any:
    """The function of the Python API behind a command, with MPI running."""
    launch(ranks)
    gc.disable()  # imports make many objects and no garbage
    # PETSc takes the signals over as it loads, and would report one as a crash.
    with held_back(), doing("Loading the solvers") if _on_terminal() else nullcontext():
        function = getattr(ecotone, command)
        on_signals(_stop)
    gc.freeze()
    gc.enable()
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)  # PETSc would abort on it
    return doing(WORKING)(function)


def _stop() -> None:
    """For work that has nothing to save. No rank can leave alone: the others would wait for it."""
    if not _among_ranks():
        raise Interrupted(_STOPPED)
    if is_first_rank():
        _stop_all_ranks()
    signal.signal(signal.SIGALRM, lambda *_: _stop_all_ranks())
    signal.alarm(signal.alarm(0) or _GRACE_SECONDS)  # a second signal does not put it off


def _stop_all_ranks() -> None:
    with suppress(OSError):
        os.write(sys.stderr.fileno(), f"{_STOPPED}\n".encode())  # `print` may be half way
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())  # MPI would tell of a crash
    abort_other_ranks(STOPPED)


def load_plugins(paths: list[Path], ranks: int) -> None:
    """On every rank, with MPI running, since a plugin may import DOLFINx."""
    start("run", ranks)
    from ecotone.parallel import shared_errors, world

    for path in paths:
        with shared_errors(world()):
            ecotone.load_plugin(path)


def prepare(
    command: str, name: str, changes: list[str] | None, out: Path | None, ranks: int
) -> tuple[Any, Any, Path]:
    """The command's function, its scenario and its folder."""

    def read() -> Any:
        return ecotone.load(name, options.changes(changes))

    # Alone, bad input is refused before the cost of starting MPI. Among ranks, one reads for all.
    scenario = read() if announced_ranks(os.environ) == 1 and ranks == 1 else None
    function = start(command, ranks)
    if scenario is None:
        from ecotone.parallel import on_root, world

        scenario = on_root(world(), read)
    return function, scenario, out or default_folder(name, command)


def default_folder(name: str, command: str) -> Path:
    return Path("results") / (Path(name).stem + ("" if command == "run" else f"-{command}"))


def _on_terminal() -> bool:
    return sys.stderr.isatty() or os.environ.get(_LAUNCHED) == "terminal"


def showing_progress(quiet: bool) -> AbstractContextManager[None]:
    if quiet or not is_first_rank():
        return nullcontext()
    return listening(Bars(say) if _on_terminal() else Log(say))


def _among_ranks() -> bool:
    mpi = sys.modules.get("mpi4py.MPI")
    running = mpi and mpi.Is_initialized() and not mpi.Is_finalized()
    return bool(mpi and running and mpi.COMM_WORLD.size > 1)


def abort_other_ranks(status: int = FAILED) -> None:
    """After an error that the other ranks know nothing of, and would wait on for ever."""
    if _among_ranks():
        with suppress(OSError, RuntimeError):  # the second, if a signal came during a write
            sys.stderr.flush()
        time.sleep(0.2)  # for the launcher to pass the message on
        sys.modules["mpi4py.MPI"].COMM_WORLD.Abort(status)
