"""The command line, the caches behind it, and the commands that the docs give."""

import re
import subprocess
from pathlib import Path

import pytest
from helpers import ROOT, clean_environment, cli, command, python, rows_of

import ecotone
from ecotone.launcher import mpi_library

TINY = (
    "run",
    "starter",
    "--set",
    "domain.cells=4",
    "--set",
    "time.end=0.3",
    "--set",
    "output.report=false",
)


@pytest.mark.parametrize(
    "arguments", [["--help"], ["check", "lake"], ["list"], ["run", "--help"]], ids=str
)
def test_mpi_is_not_started(arguments):
    script = (
        "import atexit, sys; from ecotone.cli.main import main;"
        "atexit.register(lambda: print('loaded:', {'mpi4py.MPI', 'dolfinx'} &"
        " set(sys.modules))); main()"
    )
    assert python("-c", script, *arguments).endswith("loaded: set()\n")


def test_a_plain_run_imports_nothing_that_it_does_not_need():
    script = (
        "import atexit, sys; from ecotone.cli.main import main;"
        "heavy ="
        " {'matplotlib', 'pyvista', 'h5py', 'slepc4py', 'jinja2', 'rasterio', 'scipy.optimize'};"
        "atexit.register(lambda: print('loaded:', heavy & set(sys.modules))); main()"
    )
    assert python("-c", script, *TINY).endswith("loaded: set()\n")


def test_new_writes_a_scenario_and_never_replaces_one():
    cli("new", "pond")
    assert "ready to run" in cli("check", "pond.toml").stdout
    assert "exists already" in cli("new", "pond", status=2).stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "harvestng"], "did you mean 'harvesting'"),
        (["run", "starter", "--set", "time.end"], "--set time.end=10"),
        (["run", "starter", "--set", 'model.capacity=__import__("os")'], "model.capacity"),
        (["converge", "manufactured"], "--cells"),
        (["converge", "manufactured", "--cells", "4;8"], "--cells 4,8,16"),
        (["optimise", "starter", "--vary", "fishing=1"], "fishing=0:1"),
        (["reproduce", "adam"], "did you mean 'adan'"),
        (["report", "."], "not a run's folder"),
    ],
)
def test_bad_input_exits_with_2(arguments, message):
    assert message in cli(*arguments, status=2).stderr


def test_converge_writes_its_table():
    said = cli("converge", "fisher-wave", "--cells", "40,80", "--out", "out").stdout
    assert re.search(r"order (1\.9|2\.0)", said)
    assert list(rows_of("out/errors.csv")[0])[:6] == [
        "cells",
        "steps",
        "species",
        "l2_final",
        "h1_norm",
        "h1_seminorm",
    ]


@pytest.mark.skipif(mpi_library().startswith("Open MPI"), reason="needs another MPI than Open MPI")
@pytest.mark.parametrize(
    ("variable", "cause"),
    [
        ("OMPI_COMM_WORLD_SIZE", "belongs to another MPI"),
        ("SLURM_STEP_NUM_TASKS", "Add --mpi=pmi2"),
    ],
)
def test_a_foreign_launcher_is_explained(variable, cause):
    assert cause in cli(*TINY, status=2, env={variable: "2"}).stderr


def test_cold_starts_at_once_after_a_killed_compilation_with_no_home():
    Path("tmp").mkdir()
    env = {"HOME": "/proc/read-only", "TMPDIR": str(Path("tmp").absolute())}
    env |= {"XDG_CACHE_HOME": "", "ECOTONE_CACHE": ""}
    both = [
        subprocess.Popen(command(*TINY, "--quiet", "--out", out), env=clean_environment() | env)
        for out in "ab"
    ]
    assert [process.wait(500) for process in both] == [0, 0]
    markers = list(Path("tmp").glob("ecotone-*/forms/*.c.cached"))
    assert markers
    for marker in markers:  # as a kill would leave things
        marker.unlink()
    cli(*TINY, "--out", "c", env=env)
    assert rows_of("a/series.csv") == rows_of("b/series.csv") == rows_of("c/series.csv")


def test_a_study_gives_verdicts_and_is_then_skipped():
    first = ecotone.reproduce("armstrong", "out", quick=True)
    assert {claim["verdict"] for claim in first["claims"]} == {"agrees"}
    assert "quick run" in Path("out/armstrong/index.html").read_text()
    assert ecotone.reproduce("armstrong", "out", quick=True)["seconds"] == first["seconds"]
    with pytest.raises(ecotone.InputError, match="another --quick"):
        ecotone.reproduce("armstrong", "out")


def test_verdicts_follow_the_numbers():
    claims = ecotone.reproduce("bauer", "out", changes={"species.u.growth": 0.3})["claims"]
    assert claims[0]["verdict"] == "differs"


def test_the_public_names():
    assert all(getattr(ecotone, name) for name in ecotone.__all__)
    documented = (ROOT / "docs/python.md").read_text("utf-8")
    assert [name for name in ecotone.__all__ if f"`{name}" not in documented] == []
