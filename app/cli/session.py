"""What every computing command does around its work: ranks, messages and progress."""

import gc
import os
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import ecotone
from ecotone.cli import options
from ecotone.errors import InputError
from ecotone.launcher import (
    announced_rank,
    announced_ranks,
    launcher_settings,
    matching_launcher,
    prepare_for_mpi,
)

_LAUNCHED = "ECOTONE_LAUNCHED"
_LINE_SECONDS = 5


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
    os.execve(launcher, [launcher, "-n", str(ranks), *command], environment)


def start(command: str, ranks: int) -> Any:
    """The function of the Python API behind a command, with MPI running."""
    launch(ranks)
    gc.disable()  # imports make many objects and no garbage
    function = getattr(ecotone, command)
    gc.freeze()
    gc.enable()
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)  # PETSc would abort on it
    return function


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


@contextmanager
def progress(
    label: str, quiet: bool, spelt: Callable[[float], str] | None = None
) -> Iterator[Callable[[float, float], None] | None]:
    """A bar with the time left on a terminal, and plain lines elsewhere."""

    def words(done: float, total: float) -> str:
        if spelt:
            return f"{spelt(done)} of {spelt(total).removeprefix('t = ')}"
        return f"{label} {done:.6g} of {total:.6g}"

    if quiet or not is_first_rank():
        yield None
    elif sys.stderr.isatty() or os.environ.get(_LAUNCHED) == "terminal":
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TimeRemainingColumn

        columns = "{task.description}", BarColumn(), TimeRemainingColumn(), "left"
        console = Console(stderr=True, force_terminal=True)
        with Progress(*columns, console=console, transient=True) as bar:
            task = bar.add_task("starting", total=None)
            yield lambda done, total: bar.update(
                task, completed=done, total=total, description=words(done, total)
            )
    else:
        yield _PlainProgress(words)


class _PlainProgress:
    def __init__(self, words: Callable[[float, float], str]) -> None:
        self.words, self.said = words, time.monotonic()
        self.first: tuple[float, float] | None = None

    def __call__(self, done: float, total: float) -> None:
        now = time.monotonic()
        if not (self.first and self.first[1]):  # the first step also compiles
            self.first, self.said = (now, done), now
        elapsed = now - self.first[0]
        if now - self.said > max(_LINE_SECONDS, elapsed / 10) and self.first[1] < done < total:
            left = elapsed * (total - done) / (done - self.first[1])
            say(f"{self.words(done, total)}, about {left:.0f} s left", sys.stderr)
            self.said = now


def abort_other_ranks() -> None:
    """After an error that the other ranks know nothing of, and would wait on for ever."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and mpi.Is_initialized() and mpi.COMM_WORLD.size > 1:
        with suppress(OSError):
            sys.stderr.flush()
        time.sleep(0.2)  # for the launcher to pass the message on
        mpi.COMM_WORLD.Abort(1)
