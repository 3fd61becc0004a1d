"""Tries each part of the installation, each in a process of its own."""

import subprocess
import sys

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
    print(", ".join(f"{k} {v}" for k, v in result.info["versions"].items() if k != "ecotone"))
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
import netCDF4, pyogrio, pyproj, rasterio, shapely, xarray
print("GDAL", rasterio.__gdal_version__)
"""


def doctor() -> None:
    """Check the installation, and say how to mend what is missing."""
    python, launcher = [sys.executable, "-P", "-c"], matching_launcher() or "mpiexec"
    trials = [
        (
            "solver",
            [*python, _RUN.replace("RANKS", "1")],
            "in Ecotone's folder: pip install '.[binary]'; forms also need a C compiler"
            " and Python.h",
        ),
        (
            "two ranks",
            [launcher, "-n", "2", *python, _RUN.replace("RANKS", "2")],
            "put the mpiexec of the MPI named above first on PATH",
        ),
        ("cache", [*python, _CACHE], "set ECOTONE_CACHE to a folder that you can write in"),
        (
            "Gmsh",
            [*python, "import gmsh; print(gmsh.__version__)"],
            "for mesh files and outlines. Debian: libglu1-mesa libxcursor1 libxft2 libxinerama1",
        ),
        ("3-D pictures", [*python, _RENDER], "Debian: libosmesa6"),
        (
            "GIS",
            [*python, _GIS],
            "for outlines and maps. In Ecotone's folder: pip install '.[gis]'",
        ),
    ]
    say(f"Ecotone {VERSION}, Python {sys.version.split()[0]}, {mpi_library() or 'no MPI'}")
    say(f"launcher: {launcher}")
    failed = []
    for name, command, remedy in trials:
        try:
            done = subprocess.run(command, capture_output=True, text=True, timeout=300)
            good, said = done.returncode == 0, done.stderr if done.returncode else done.stdout
        except (OSError, subprocess.TimeoutExpired) as error:
            good, said = False, str(error)
        last = (said.strip().splitlines() or [""])[-1][:200]
        say(
            f"{'ok' if good else 'MISSING':8}{name}: {last}" + ("" if good else f"\n{'':8}{remedy}")
        )
        failed += [] if good else [name]
    raise typer.Exit(1 if "solver" in failed else 0)
