"""Long runs are never lost."""

import json
import os
import random
import shutil
import signal
import subprocess
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest
from helpers import (
    LINE,
    POINT,
    SCHEMES,
    TESTS,
    assert_same_run,
    clean_environment,
    cli,
    command,
    custom,
    in_full,
    python,
)
from zoo import SMALL_SPIRAL

import ecotone
from ecotone.results.folder import Folder
from results.test_results import through_pyvista

ALL_SCHEMES = (*SCHEMES, "semi-implicit")


def spiral(scheme, end):
    changes = {key.replace("__", "."): value for key, value in SMALL_SPIRAL.items()}
    changes |= {
        "domain.cells": [15, 10],
        "method.scheme": scheme,
        "time.step": 0.02,
        "time.end": end,
    }
    changes |= {"species.prey.effort": "0.05*(1 + sin(t))", "time.tolerance": 1e-8}
    output = {
        "series_every": 0.05,
        "fields_every": 0.25,
        "checkpoint_seconds": 0.05,
        "report": False,
    }
    return ecotone.load("spiral", changes | {"output": output})


@pytest.mark.parametrize("scheme", ALL_SCHEMES)
def test_a_finished_run_is_extended(scheme):
    ecotone.run(spiral(scheme, 1.25), "out")
    extended, unbroken = (
        ecotone.run(spiral(scheme, 3), "out", resume=True),
        ecotone.run(spiral(scheme, 3)),
    )
    assert extended.info["resumed_at_step"] > 0
    assert extended.times.tolist() == unbroken.times.tolist()
    assert_same_run(extended, unbroken, 1e-8)
    assert_same_run(ecotone.run(spiral(scheme, 3), "out", resume=True), extended, 0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model.alpha": 0.5}, r"model\.alpha: was 0\.4 and is now 0\.5"),
        ({"time.step": 0.01}, r"time\.step: was"),
        ({"species.predator.effort": 1}, r"species\.predator\.effort: was not given"),
        ({"time.end": 0.5}, r"time\.end: the run has reached 1"),
    ],
)
def test_changed_physics_is_refused_by_key(changes, message):
    ecotone.run(spiral("imex", 1), "out")
    with pytest.raises(ecotone.InputError, match=message):
        ecotone.run(spiral("imex", 1).replace(changes), "out", resume=True)
    assert ecotone.open_run("out").info["status"] == "finished"


def test_data_files_count_by_content():
    def run(name, last_value, end):
        Path(name).write_text(f"t,heat\n0,1\n9,{last_value}\n")
        return ecotone.run(
            custom(POINT, end=end, changes={"tables.heat": name}, u={"source": "heat"}),
            "out",
            resume=True,
        )

    run("a.csv", 1, 1)
    assert run("moved.csv", 1, 2).series["u_mean"][-1] == pytest.approx(3)
    with pytest.raises(ecotone.InputError, match=r"tables\.heat\.file: was content"):
        run("moved.csv", 5, 3)


@pytest.mark.parametrize("name", ["dbdf2", "adaptive"])
@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_format_1_opens_and_resumes(name):
    shutil.copytree(TESTS / "data/format-1" / name, "out")
    assert ecotone.open_run("out").times.tolist() == [0, 0.5]
    assert [t for t, _ in through_pyvista("out")] == [0, 0.5]
    longer = ecotone.load("out/scenario.toml", {"time.end": 1})
    resumed = ecotone.run(longer, "out", resume=True)
    assert resumed.info["resumed_at_step"] > 0
    assert_same_run(resumed, ecotone.run(longer), 1e-7 if name == "dbdf2" else 1e-5)


def test_a_copy_without_its_hidden_ledger_resumes():
    ecotone.run(spiral("imex", 1), "out")
    shutil.copytree("out", "copy", ignore=shutil.ignore_patterns(".*"))
    assert_same_run(
        ecotone.run(spiral("imex", 2), "copy", resume=True), ecotone.run(spiral("imex", 2)), 1e-9
    )


def test_rows_are_not_added_under_other_columns():
    ecotone.run(spiral("imex", 1), "out")
    series = Path("out/series.csv")
    series.write_text(edited := series.read_text().replace("_min", "_low"))
    with pytest.raises(ecotone.InputError, match="has other columns"):
        ecotone.run(spiral("imex", 2), "out", resume=True)
    assert series.read_text() == edited


def test_a_damaged_folder_is_named():
    ecotone.run(spiral("imex", 1), "out")
    Path("out/fields/000001.npy").unlink()
    with pytest.raises(ecotone.InputError, match=r"000001\.npy is missing"):
        ecotone.run(spiral("imex", 2), "out", resume=True)
    os.truncate("out/checkpoint.npy", 300)
    with pytest.raises(ecotone.InputError, match="damaged"):
        ecotone.run(spiral("imex", 2), "out", resume=True)


def test_two_runs_cannot_share_a_folder():
    with (
        Folder("out", "run", [], False),
        pytest.raises(ecotone.InputError, match="another run is writing"),
    ):
        ecotone.run(custom(LINE, u={}), "out", overwrite=True)


def test_an_unwritable_folder_is_refused():
    Path("file").touch()
    with pytest.raises(ecotone.InputError, match="--out: cannot write"):
        ecotone.run(custom(LINE, u={}), "file/out")


@contextmanager
def running_until(rows, scenario, ranks):
    """The command, once series.csv has grown to this many rows."""
    Path("s.toml").write_text(scenario.to_toml())
    arguments = command("run", "s.toml", "--out", "out", "-n", ranks, "--quiet")
    process = subprocess.Popen(
        arguments,
        env=clean_environment(),
        stdin=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        process_group=0,
    )
    series, family = Path("out/series.csv"), []
    try:
        while not series.exists() or series.read_bytes().count(b"\n") <= rows:
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.005)
        family = psutil.Process(process.pid).children(recursive=True)
        yield process, family
    finally:
        process.kill()
        process.wait()
        psutil.wait_procs(family, timeout=1)


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def assert_resumes(scenario, ranks):
    stored = ecotone.open_run("out")
    assert [
        t for t, grid in through_pyvista("out") if grid["prey"].min() > 0
    ] == stored.times.tolist()
    assert stored.info["status"] != "finished"
    cli("run", "out", "--resume", "-n", ranks, "--quiet")
    resumed, unbroken = ecotone.open_run("out"), ecotone.run(scenario)
    assert resumed.info["resumed_at_step"] > 0
    assert resumed.times.tolist() == unbroken.times.tolist()
    assert_same_run(resumed, unbroken, 1e-7)


@pytest.mark.ranks
@pytest.mark.parametrize("seed", [k if k < 2 else in_full(k) for k in range(20)])
def test_a_killed_run_resumes_on_the_other_number_of_ranks(seed):
    scenario, ranks, chance = (
        spiral(ALL_SCHEMES[(seed + 1) % 6], 60),
        1 + (seed + seed // 6) % 2,
        random.Random(seed),
    )
    with running_until(chance.randrange(300, 700), scenario, ranks) as (process, family):
        time.sleep(0.01 * chance.random())
        for each in [*reversed(family), process]:
            with suppress(psutil.NoSuchProcess):  # a launcher ends the rest when one rank dies
                each.kill()
    assert_resumes(scenario, 3 - ranks)


@pytest.mark.parametrize(
    ("number", "ranks"),
    [
        (signal.SIGINT, 1),
        (signal.SIGTERM, 1),
        pytest.param(signal.SIGUSR1, 2, marks=pytest.mark.ranks),
        pytest.param(signal.SIGTERM, 2, marks=pytest.mark.ranks),
    ],
)
def test_a_signal_leaves_a_checkpoint(number, ranks):
    scenario = spiral("dbdf2", 30).replace({"output.checkpoint_seconds": 1e6})
    with running_until(20, scenario, ranks) as (process, _):
        process.send_signal(number)
        assert process.wait(60) == 75
        assert process.stderr.read().count("go on with --resume") == 1
    assert json.loads(Path("out/run.json").read_text())["status"] == "interrupted"
    assert_resumes(scenario, 1)


@pytest.mark.ranks
def test_ctrl_c_reaches_the_launcher_too_and_still_leaves_a_checkpoint():
    scenario = spiral("dbdf2", 30).replace({"output.checkpoint_seconds": 1e6})
    with running_until(20, scenario, 2) as (process, _):
        os.killpg(process.pid, signal.SIGINT)
        assert process.wait(60) == 75
    assert ecotone.open_run("out").info["status"] == "interrupted"


@pytest.mark.ranks
def test_no_rank_outlives_a_killed_command():
    with running_until(20, spiral("dbdf2", 3000), 2) as (process, family):
        process.kill()
        deadline = time.monotonic() + 30
        while any(map(is_alive, family)) and time.monotonic() < deadline:
            time.sleep(0.05)
        survivors = list(filter(is_alive, family))
        for each in survivors:
            each.kill()
    assert len(family) >= 2
    assert survivors == []


@pytest.mark.ranks
def test_a_launcher_that_does_not_wait_for_the_checkpoint():
    """Open MPI's own mpirun kills its ranks soon after SIGTERM, perhaps while they write."""
    scenario = spiral("dbdf2", 20)
    with running_until(100, scenario, 2) as (process, family):
        process.terminate()
        time.sleep(0.02)
        for each in family:
            with suppress(psutil.NoSuchProcess):
                each.kill()
    assert_resumes(scenario, 1)


def test_a_run_that_runs_out_of_room_resumes():
    """A cap on the size of files fails a write half way, as a full disk does."""

    scenario = spiral("imex", 20).replace(
        {"output.checkpoint_seconds": 0, "output.fields_every": 2}
    )
    ecotone.run(scenario.replace({"time.end": 0.1}))  # so that nothing is left to compile
    Path("s.toml").write_text(scenario.to_toml())
    script = (
        "import resource, ecotone; ecotone.run;"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000))\n"
        "try: ecotone.run('s.toml', 'out')\n"
        "except ecotone.ComputationError as error: print(error)"
    )
    assert "Make room" in python("-B", "-c", script)  # the cap would cut byte-code short too
    assert_resumes(scenario, 1)
