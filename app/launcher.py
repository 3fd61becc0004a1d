"""Which `mpirun` belongs to the MPI that Ecotone uses. Does not start MPI."""

import os
import shutil
import subprocess
import sys
from collections.abc import Mapping
from functools import cache
from pathlib import Path

from ecotone.errors import InputError


def announced_ranks(environment: Mapping[str, str]) -> int:
    """How many copies of this process a launcher says it started."""
    names = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
    return next((int(environment[n]) for n in names if environment.get(n, "").isdecimal()), 1)


def announced_rank(environment: Mapping[str, str]) -> int:
    names = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")
    return next((int(environment[n]) for n in names if environment.get(n, "").isdecimal()), 0)


def matching_launcher() -> str | None:
    """The environment's own launcher comes before any other on PATH."""
    folders = [str(Path(sys.executable).parent), str(Path(sys.prefix) / "bin")]
    return shutil.which("mpiexec", path=os.pathsep.join([*folders, os.environ.get("PATH", "")]))


@cache
def mpi_library() -> str:
    """Asked of a process of its own: importing mpi4py's MPI here would start it."""
    script = (
        "import mpi4py; mpi4py.rc.initialize = False; from mpi4py import MPI;"
        "print(MPI.Get_library_version())"
    )
    said = subprocess.run([sys.executable, "-P", "-c", script], capture_output=True, text=True)
    return " ".join(said.stdout.partition("\n")[0].split())


def refuse_foreign_launcher() -> None:
    """Before MPI starts: under Open MPI's launcher, another MPI aborts with no explanation."""
    if "OMPI_COMM_WORLD_SIZE" in os.environ and not mpi_library().startswith("Open MPI"):
        raise InputError(foreign_launcher_message())


def foreign_launcher_message() -> str:
    return (
        "mpirun: this launcher belongs to another MPI than Ecotone's, so its ranks cannot reach"
        " each other. Use `ecotone ... -n RANKS`, or"
        f" {matching_launcher() or 'the matching mpirun'}"
        " (with Slurm, try `srun --mpi=pmi2`)"
    )
