"""Every feature gives the same answer on two ranks as on one."""

import json
import pickle
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from helpers import TESTS, assert_same_run, clean_environment, cli, command, last, python
from on_ranks import ANSWERS, RUNS
from steppers.test_competition import MEANS_AT_10

import ecotone
from ecotone.launcher import matching_launcher
from space.test_movement import assert_budget

pytestmark = pytest.mark.ranks
SHORT = "--set", "time.end=1", "--set", "output.report=false"


def found_in(folder, part, parts, ranks=1):
    python(TESTS / "on_ranks.py", folder, part, parts, ranks=ranks)
    return pickle.loads((folder / "found.pickle").read_bytes())


@pytest.fixture(scope="module")
def on_one(tmp_path_factory):
    """Half on each of the two cores that these tests have to themselves."""
    folders = [tmp_path_factory.mktemp("one") for _ in range(2)]
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(found_in, folders, (0, 1), (2, 2))
    return first | second


@pytest.fixture(scope="module")
def on_two(tmp_path_factory):
    return found_in(tmp_path_factory.mktemp("two"), 0, 1, ranks=2)


@pytest.mark.parametrize("name", RUNS)
def test_runs(name, on_one, on_two):
    alone = on_one[name]
    if name == "in memory":
        series, fields = on_two[name].series, on_two[name].fields()
        np.testing.assert_allclose(
            [series["u1_mean"][-1], *fields["u3"]],
            [last(alone)[0], *alone.fields()["u3"]],
            rtol=1e-8,
        )
    assert on_two[name].info["ranks"] == (2 if alone.info["dimension"] else 1)
    assert_same_run(on_two[name], alone, 1e-8)
    if name.startswith("budget"):
        assert_budget(on_two[name].series)


@pytest.mark.parametrize("name", ANSWERS)
def test_answers(name, on_one, on_two):
    assert on_two[name] == pytest.approx(on_one[name], rel=1e-6)


@pytest.mark.full
def test_an_analysis_with_seasons():
    changes = {"domain.cells": 4, "method.degree": 1, "time.tolerance": 1e-5, "nu": 0.1}
    Path("s.toml").write_text(ecotone.load("gaussian-capacity", changes).to_toml())
    cli("analyse", "s.toml", "-n", 2, "--out", "out")
    two = json.loads(Path("out/analysis.json").read_text())
    assert two["invasion"] == pytest.approx(ecotone.analyse("s.toml")["invasion"], rel=1e-6)


@pytest.mark.parametrize("ranks", [2, 3])
def test_the_harvesting_run(ranks):
    said = cli(
        "run", "harvesting", "-n", ranks, "--out", "out", *SHORT, "--set", "time.end=10"
    ).stdout
    assert said.count("Results are in") == 1
    result = ecotone.open_run("out")
    assert result.info["ranks"] == ranks
    np.testing.assert_allclose(last(result), MEANS_AT_10, rtol=0, atol=1e-8)


def test_the_border_between_ranks_costs_multigrid_no_iterations():
    changes = {"domain.cells": 72, "time.end": 4, "output.report": "false"}
    settings = [f"--set={key}={value}" for key, value in changes.items()]
    cli("run", "harvesting", "-n", 2, "--out", "out", *settings)
    alone = ecotone.run(ecotone.load("harvesting", changes | {"output.report": False}))
    assert ecotone.open_run("out").info["iterations"] < 1.05 * alone.info["iterations"]


@pytest.mark.parametrize(
    ("changes", "status", "message"),
    [
        (["species.trout.difusion=1"], 2, "unknown key"),
        (["species.trout.diffusion=3.9 - x"], 2, "cannot be negative"),
        (
            ['domain={shape="interval", cells=1}', "model.capacity=1"],
            2,
            "cannot be shared by 2 ranks",
        ),
        (["species.trout.source=where(x > 3.9 and t > 0.5, 1e300, 0)"], 1, "blew up"),
        (["method.petsc.pc_type=nonsense"], 2, "method.petsc"),
    ],
)
def test_an_error_ends_all_ranks_with_one_message(changes, status, message):
    arguments = command(
        "run", "starter", *SHORT, *(word for change in changes for word in ("--set", change))
    )
    done = subprocess.run(
        [matching_launcher(), "-n", "2", *arguments],
        capture_output=True,
        text=True,
        timeout=200,
        env=clean_environment(),
        stdin=subprocess.DEVNULL,
    )
    assert (done.returncode, done.stderr.count("error:"), done.stderr.count(message)) == (
        status,
        1,
        1,
    )


def test_doctor():
    said = cli("doctor").stdout
    for part in ("solver", "two ranks", "files", "cache", "GIS"):
        assert f"ok      {part}" in said
    assert "None" not in said


def test_doctor_survives_a_reader_that_crashes_and_fails():
    Path("broken").mkdir()
    Path("broken/pyvista.py").write_text("import os\ndef get_reader(path): os.abort()")
    said = cli("doctor", status=1, env={"PYTHONPATH": str(Path("broken").absolute())}).stdout
    assert "ok      solver" in said
    assert "MISSING files: it crashed" in said
    assert "environment.yml" in said
