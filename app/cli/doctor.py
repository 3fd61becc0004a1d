"""Tries each part of the installation, each in a process of its own."""

import signal
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import typer

from ecotone.cli.session import say
from ecotone.launcher import matching_launcher, mpi_library
from ecotone.version import VERSION

_RUN = """
import ecotone
result = ecotone.run(ecotone.load("starter", {"domain.cells": 4, "time.end": 0.2}))
from mpi4py import MPI
assert result.info["ranks"] == RANKS, "the ranks do not see each other"
if MPI.COMM_WORLD.rank == 0:
    versions = result.info["versions"]
    print(", ".join(f"{name} {versions[name]}" for name in ("dolfinx", "petsc", "numpy")))
"""
# In the process that ran the solver, as a user's script would: only there do libraries clash.
_READ_BACK = """
import sys, ecotone
changes = {"domain.cells": 4, "time.end": 0.2, "output.report": False}
result = ecotone.run(ecotone.load("starter", changes), sys.argv[1])
import numpy, pyvista, signal
for crash in (signal.SIGABRT, signal.SIGBUS, signal.SIGSEGV):
    signal.signal(crash, signal.SIG_DFL)  # the handlers of PETSc and MPI hang on a corrupt heap
reader = pyvista.get_reader(result.folder / "fields.xdmf")
reader.set_active_time_value(reader.time_values[-1])
grid = reader.read()
for name, written in result.fields().items():
    assert numpy.array_equal(grid[name], written), "PyVista read other values than were written"
print("PyVista reads fields.xdmf back")
"""
_RENDER = """
import pyvista
plotter = pyvista.Plotter(off_screen=True)
plotter.add_mesh(pyvista.Cube())
plotter.screenshot()
print("PyVista", pyvista.__version__)
"""
_CACHE = "from ecotone.kernels.cache import cache_folder; print(cache_folder())"
_GIS = """
import cf_units, netCDF4, pyogrio, pyproj, rasterio, shapely, xarray
pyproj.CRS("EPSG:4326"), rasterio.crs.CRS.from_epsg(4326)  # each must find PROJ's database
print("GDAL", rasterio.__gdal_version__)
"""


@dataclass(frozen=True)
class InstallationCheck:
    name: str
    command: list[str]
    remedy: str
    essential: bool = False


def _python(script: str) -> list[str]:
    return [sys.executable, "-P", "-c", script]


def _how_to_install(extra: str) -> str:
    if Path(sys.prefix, "conda-meta").is_dir():
        return "make the environment from Ecotone's environment.yml"
    return f"in Ecotone's folder: pip install '.[{extra}]'"


def _checks(launcher: str, scratch: str) -> list[InstallationCheck]:
    ranks_remedy = "put the mpiexec of the MPI named above first on PATH"
    if mpi_library().startswith("Open MPI"):
        ranks_remedy += "; Open MPI also refuses root, and more ranks than cores"
    return [
        InstallationCheck(
            "solver",
            _python(_RUN.replace("RANKS", "1")),
            f"{_how_to_install('binary')}; forms also need a C compiler and Python.h",
            essential=True,
        ),
        InstallationCheck(
            "two ranks", [launcher, "-n", "2", *_python(_RUN.replace("RANKS", "2"))], ranks_remedy
        ),
        InstallationCheck(
            "files",
            [*_python(_READ_BACK), scratch],
            "if the solver is ok, VTK clashes with its libraries. Take VTK from where DOLFINx came"
            " from: in conda, use Ecotone's environment.yml and then pip install --no-deps",
            essential=True,
        ),
        InstallationCheck(
            "cache", _python(_CACHE), "set ECOTONE_CACHE to a folder that you can write in"
        ),
        InstallationCheck(
            "Gmsh",
            _python("import gmsh; print(gmsh.__version__)"),
            "for mesh files and outlines. Debian: libglu1-mesa libxcursor1 libxft2 libxinerama1",
        ),
        InstallationCheck("3-D pictures", _python(_RENDER), "Debian: libosmesa6"),
        InstallationCheck("GIS", _python(_GIS), f"for outlines and maps; {_how_to_install('gis')}"),
    ]


def _attempt(command: list[str]) -> tuple[bool, str]:
    """Whether it succeeded, and the line of its output that tells the most."""
    try:
        done = subprocess.run(
            command, capture_output=True, text=True, errors="replace", timeout=300
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return False, str(error)
    if done.returncode < 0:
        return False, f"it crashed ({signal.strsignal(-done.returncode)})"
    said = done.stderr if done.returncode else done.stdout
    lines = [line.strip() for line in said.splitlines() if line.strip("- ")]
    return done.returncode == 0, lines[-1] if lines else ""


def doctor() -> None:
    """Check the installation, and say how to mend what is missing."""
    launcher = matching_launcher() or "mpiexec"
    say(f"Ecotone {VERSION}, Python {sys.version.split()[0]}, {mpi_library() or 'no MPI'}")
    say(f"launcher: {launcher}")
    status = 0
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        for check in _checks(launcher, scratch):
            good, said = _attempt(check.command)
            say(f"{'ok' if good else 'MISSING':8}{check.name}: {said[:200]}")
            if not good:
                say(f"{'':8}{check.remedy}")
            if check.essential and not good:
                status = 1
    raise typer.Exit(status)
