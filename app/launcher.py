"""Which `mpirun` belongs to the MPI that Ecotone uses. Does not start MPI."""

import os
import shutil
import sys
from collections.abc import Mapping
from pathlib import Path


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


def mpi_library() -> str:
    import mpi4py

    mpi4py.rc.initialize, wanted = False, mpi4py.rc.initialize
    try:
        from mpi4py import MPI
    finally:
        mpi4py.rc.initialize = wanted
    return " ".join(MPI.Get_library_version().splitlines()[0].split())


def foreign_launcher_message() -> str:
    return (
        "mpirun: this launcher belongs to another MPI than Ecotone's, so its ranks cannot reach"
        f" each other. Use `ecotone ... -n RANKS`, or {matching_launcher() or 'the matching mpirun'}"
        " (with Slurm, try `srun --mpi=pmi2`)"
    )
