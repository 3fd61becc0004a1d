"""Which `mpirun` belongs to the MPI that Ecotone uses, and how to run it. Does not start MPI."""

import os
import shutil
import signal
import subprocess
import sys
from collections.abc import Mapping
from functools import cache
from importlib.metadata import distributions
from pathlib import Path
from types import FrameType
from typing import NoReturn

from ecotone.errors import InputError

_CONTAINERS = "APPTAINER_CONTAINER", "SINGULARITY_CONTAINER"
_STOPS = signal.SIGINT, signal.SIGTERM
_PR_SET_PDEATHSIG = 1  # of Linux's prctl


def in_slurm_shell(environment: Mapping[str, str]) -> bool:
    """Typed into the shell of `srun --pty`, whose variables describe that shell and not us."""
    launched = "MPI_LOCALNRANKS" in environment or "OMPI_COMM_WORLD_SIZE" in environment
    own_task = environment.get("SLURM_TASK_PID") == str(os.getpid())
    return "SLURM_PTY_PORT" in environment and not (launched or own_task)


def _announced(environment: Mapping[str, str], names: tuple[str, ...], default: int) -> int:
    given = () if in_slurm_shell(environment) else (environment.get(name, "") for name in names)
    return next((int(value) for value in given if value.isdecimal()), default)


def announced_ranks(environment: Mapping[str, str]) -> int:
    """How many copies of this process a launcher says it started."""
    return _announced(environment, ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"), 1)


def announced_rank(environment: Mapping[str, str]) -> int:
    names = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")
    return _announced(environment, names, 0)


def launcher_settings(environment: Mapping[str, str]) -> dict[str, str]:
    """Inside a job, MPICH's launcher would start `srun`. In a container or a step, it cannot."""
    enclosed = any(name in environment for name in (*_CONTAINERS, "SLURM_STEP_ID"))
    if "SLURM_JOB_ID" in environment and (enclosed or not shutil.which("srun")):
        return {"HYDRA_LAUNCHER": "fork", "HYDRA_RMK": "user"}
    return {}


def own_program(name: str) -> str | None:
    """A program of this Python's environment, whether or not that is activated."""
    folders = [str(Path(sys.executable).parent), str(Path(sys.prefix) / "bin")]
    return shutil.which(name, path=os.pathsep.join(folders))


def matching_launcher() -> str | None:
    """The environment's own launcher comes before any other on PATH."""
    return own_program("mpiexec") or shutil.which("mpiexec")


@cache
def mpi_library() -> str:
    """Asked of a process of its own: importing mpi4py's MPI here would start it."""
    script = (
        "import mpi4py; mpi4py.rc.initialize = False; from mpi4py import MPI;"
        "print(MPI.Get_library_version())"
    )
    said = subprocess.run([sys.executable, "-P", "-c", script], capture_output=True, text=True)
    first_line = said.stdout.partition("\n")[0]
    return " ".join(first_line.partition(",")[0].split())  # Open MPI goes on to say who built it


def hand_over(command: list[str], environment: Mapping[str, str]) -> NoReturn:
    """Run a launcher in place of this process: it gets our signals, and its status is ours."""
    if mpi_library().startswith("Open MPI"):
        sys.exit(_supervise_open_mpi(command, environment))
    os.execve(command[0], command, environment)


def _supervise_open_mpi(command: list[str], environment: Mapping[str, str]) -> int:
    """On SIGINT or SIGTERM this launcher would kill its ranks too soon for a checkpoint.

    So it is made deaf to both, and is sent SIGUSR1 instead, which it passes on.
    """
    launcher = subprocess.Popen(command, env=environment, preexec_fn=_shield_launcher)
    stopping = False

    def pass_on(number: int, frame: FrameType | None) -> None:
        nonlocal stopping
        second_ctrl_c = stopping and number == signal.SIGINT
        launcher.send_signal(signal.SIGHUP if second_ctrl_c else signal.SIGUSR1)
        stopping = True

    for number in (*_STOPS, signal.SIGUSR1):
        signal.signal(number, pass_on)
    status = launcher.wait()
    return status if status >= 0 else 128 - status  # as a shell reports a signal


def _shield_launcher() -> None:
    """Ctrl-C goes to every process of the terminal. And no rank may outlive a killed command."""
    signal.pthread_sigmask(signal.SIG_BLOCK, _STOPS)
    if sys.platform == "linux":
        import ctypes

        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGHUP)


def _spans_machines(environment: Mapping[str, str]) -> bool:
    ranks = announced_ranks(environment)
    if "MPI_LOCALNRANKS" in environment:
        return _announced(environment, ("MPI_LOCALNRANKS",), ranks) < ranks
    return ranks > 1 and _announced(environment, ("SLURM_STEP_NUM_NODES",), 1) > 1


def _has_packaged_mpich() -> bool:
    """From PyPI or conda-forge. The latter's "external" builds only stand for a site's own."""
    records = Path(sys.prefix, "conda-meta").glob("mpich-[0-9]*.json")
    return any(distributions(name="mpich")) or any("external" not in r.name for r in records)


def prepare_for_mpi() -> None:
    if in_slurm_shell(os.environ):  # MPI would wait for the shell's fellow tasks
        for name in [name for name in os.environ if name.startswith(("PMI_", "PMIX_"))]:
            del os.environ[name]
    if _spans_machines(os.environ) and _has_packaged_mpich():
        # Between machines, MUMPS hangs on this MPICH's UCX transport, and not on its other.
        os.environ.setdefault("MPIR_CVAR_CH4_NETMOD", "ofi")
    # Under Open MPI's launcher, another MPI aborts with no explanation.
    if "OMPI_COMM_WORLD_SIZE" in os.environ and not mpi_library().startswith("Open MPI"):
        raise InputError(foreign_launcher_message())


def foreign_launcher_message() -> str:
    if not any(name in os.environ for name in ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")):
        return (
            "srun: it started separate copies, which cannot reach each other. Add --mpi=pmi2, or"
            " the interface of your MPI from `srun --mpi=list`"
        )
    return (
        "mpirun: this launcher belongs to another MPI than Ecotone's, so its ranks cannot reach"
        " each other. Use `ecotone ... -n RANKS`, or"
        f" {matching_launcher() or 'the matching mpirun'}"
    )
