"""Which build tools/environment.sh chooses. The installers are stand-ins that note their calls."""

import platform
import shutil
import subprocess
from pathlib import Path

import pytest
from helpers import ROOT, cli

pytestmark = pytest.mark.skipif(
    (platform.system(), platform.machine()) != ("Linux", "x86_64"), reason="the wheel's platform"
)
UTILITIES = "cat cksum cp dirname find mkdir mv rm sed sort tail uname xargs"
PYTHON = """echo "python $*" >> calls
if [ "$2" = venv ]; then rm -rf .venv; mkdir -p .venv/bin; cp ../bin/python3.12 .venv/bin/python; fi
"""
CONDA = """echo "conda $*" >> calls
mkdir -p .venv/bin .venv/conda-meta; cp ../bin/python3.12 .venv/bin/python
"""
FAILING_CONDA = CONDA + "echo 'nothing provides fenics-dolfinx'; exit 1"


def put_on_path(name, script):
    Path("bin", name).write_text(f"#!/bin/sh\n{script}\n")
    Path("bin", name).chmod(0o755)


@pytest.fixture(autouse=True)
def clone(in_scratch_folder):
    for folder in ("bin", "clone/tools", "clone/app", "clone/forms", "clone/scenarios"):
        Path(folder).mkdir(parents=True)
    for name in ("tools/environment.sh", "environment.yml", "requirements.txt", "pyproject.toml"):
        shutil.copy(ROOT / name, Path("clone", name))
    for name in UTILITIES.split():
        Path("bin", name).symlink_to(shutil.which(name))
    put_on_path("python3.12", PYTHON)


def make(status=0, folder="clone", **variables):
    """What the script said, and the calls by which it installed something."""
    calls = Path(folder, "calls")
    calls.write_text("")
    done = subprocess.run(
        [f"{folder}/tools/environment.sh"], env={"PATH": str(Path("bin").absolute()), **variables},
        stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=60,
    )  # fmt: skip
    assert done.returncode == status, done.stdout + done.stderr
    lines = calls.read_text().splitlines()
    installs = [line for line in lines if line.startswith(("conda", "python -m pip"))]
    return done.stdout + done.stderr, "\n".join(installs)


@pytest.mark.parametrize("tool", ["micromamba", "mamba", "conda"])
def test_a_conda_tool_is_used_once(tool):
    put_on_path(tool, CONDA)
    said, calls = make()
    assert "Using conda-forge's DOLFINx with MPICH" in said
    assert "--override-channels --channel conda-forge" in calls
    assert " fenics-dolfinx=0.11.0 " in calls
    assert "requirements.txt" not in calls
    Path("bin", tool).unlink()
    assert make() == ("Using conda-forge's DOLFINx with MPICH, in .venv.\n", "")


def test_without_one_the_wheel_is_used_until_one_comes():
    said, calls = make()
    assert "wheel, in .venv: no micromamba, mamba or conda is on PATH" in said
    assert "-r requirements.txt" in calls
    assert make() == (said, "")
    put_on_path("conda", CONDA)
    said, calls = make()
    assert "Using conda-forge's" in said
    assert " -e . " in calls


def test_a_failure_is_shown_and_the_wheel_is_used_without_trying_again():
    put_on_path("conda", FAILING_CONDA)
    said, calls = make()
    assert "nothing provides fenics-dolfinx" in said
    assert "wheel, in .venv: conda-forge's could not be made" in said
    assert "-r requirements.txt" in calls
    assert not Path("clone/.venv/conda-meta").exists()
    assert make()[1] == ""
    put_on_path("conda", CONDA)
    assert "Using conda-forge's" in make(ECOTONE_BUILD="conda")[0]
    assert make() == ("Using conda-forge's DOLFINx with MPICH, in .venv.\n", "")


def test_a_build_that_is_asked_for_has_no_substitute_and_its_failure_costs_nothing():
    before = make(ECOTONE_BUILD="wheel")[0]
    assert "needs micromamba, mamba or conda" in make(1, ECOTONE_BUILD="conda")[0]
    assert "must be conda, conda-openmpi or wheel" in make(1, ECOTONE_BUILD="spack")[0]
    put_on_path("conda", FAILING_CONDA)
    assert "could not be made" in make(1, ECOTONE_BUILD="conda")[0]
    assert make(ECOTONE_BUILD="wheel") == (before, "")


def test_open_mpi_takes_the_place_of_mpich():
    put_on_path("conda", CONDA)
    calls = make(ECOTONE_BUILD="conda-openmpi")[1]
    assert (" openmpi=" in calls, " mpich=" in calls) == (True, False)


def test_a_new_version_or_a_move_makes_the_environment_again():
    put_on_path("conda", CONDA)
    make()
    with open("clone/environment.yml", "a") as file:
        file.write("  - six=1.16.0  # a remark\n")
    assert make()[1].splitlines()[0].endswith(" six=1.16.0")
    Path("clone").rename("moved")
    assert make(folder="moved")[1].startswith("conda create")


def test_a_path_with_a_space_gets_the_wheel():
    put_on_path("conda", CONDA)
    Path("clone").rename("my clone")
    said, calls = make(folder="my clone")
    assert "path with a space" in said
    assert "-r requirements.txt" in calls


def test_maps_are_read_and_written_without_activation(monkeypatch):
    for variable in ("PROJ_DATA", "GDAL_DATA"):
        monkeypatch.delenv(variable, raising=False)
    changes = "--set=time.end=0.2", "--set=output.report=false"
    assert cli("run", "lake", *changes, "--quiet").stderr == ""
