"""Two machines under a real Slurm, and file systems that are full or have no locks."""

import errno
import json
import os
import subprocess
import sys
from pathlib import Path

import cluster
import numpy as np
import pytest
from helpers import ROOT, assert_same_run, clean_environment, python, rows_of
from results.test_resuming import spiral

import ecotone
from ecotone.habitat.mesh import size
from ecotone.launcher import announced_ranks, launcher_settings

OBSTACLE = cluster.obstacle()
SRUN = "srun -N2 --mpi=pmi2 ecotone"
SMALL = {"domain.cells": [16, 8], "time.end": 1, "output.report": False}


def privileged(test):
    return pytest.mark.ranks(pytest.mark.skipif(bool(OBSTACLE), reason=str(OBSTACLE))(test))


def shell(arguments, **variables):
    path = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    done = subprocess.run(
        arguments, capture_output=True, text=True, stdin=subprocess.DEVNULL,
        env=clean_environment() | path | variables,
    )  # fmt: skip
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def on_slurm(script, **variables):
    return shell(cluster.command(script, 240), **variables)


def saved(scenario):
    Path("s.toml").write_text(scenario.to_toml())
    return scenario


@privileged
def test_two_nodes_share_a_cold_cache_and_give_one_rank_answers():
    scenario = saved(ecotone.load("starter", SMALL))
    Path("cc").write_text(f'#!/bin/sh\necho "$@" >> {Path.cwd()}/compiled\nexec cc "$@"\n')
    Path("cc").chmod(0o755)
    on_slurm(
        f"""{SRUN} run s.toml --out run
        {SRUN} sweep s.toml --vary fishing=0,0.1,0.2 --out sweep
        {SRUN} analyse s.toml --out analysis
        {SRUN} threshold s.toml --species trout --vary fishing --between 0 0.5 --out threshold""",
        ECOTONE_CACHE=str(Path("cache").absolute()),
        CC=str(Path("cc").absolute()),
    )
    assert ecotone.open_run("run").info["ranks"] == 2
    assert_same_run(ecotone.open_run("run"), ecotone.run(scenario), 1e-8)
    swept = ecotone.sweep(scenario, {"fishing": [0, 0.1, 0.2]})["rows"]
    np.testing.assert_allclose(
        [float(row["trout_mean"]) for row in rows_of("sweep/sweep.csv")],
        [row["trout_mean"] for row in swept],
        rtol=1e-9,
    )
    analysis, threshold = (
        json.loads(Path(n, f"{n}.json").read_text()) for n in ("analysis", "threshold")
    )
    assert analysis["invasion"] == pytest.approx(ecotone.analyse(scenario)["invasion"], rel=1e-6)
    assert threshold["value"] == pytest.approx(
        ecotone.threshold(scenario, "trout", "fishing", (0, 0.5))["value"], rel=1e-5
    )
    compilations = [line for line in Path("compiled").read_text().splitlines() if " -c " in line]
    assert len(compilations) == len(list(Path("cache/forms").glob("*.c"))) > 0


UNDER_WAY = (
    "until [ $(cat results/job-*/series.csv 2>/dev/null | wc -l) -gt 100 ]; do sleep 0.05; done"
)
SCRIPT = ROOT / "docs/requeue.sbatch"
SUBMIT = "job=$(sbatch --parsable -N2 -n2 {} s.toml)"
# Slurm dates credentials by the second, so a job must not start again in the one it ended in.
ENDED = """while [ -n "$(squeue -h)" ]; do
    [ -z "$(squeue -h -t pending)" ] || { sleep 1.5; scontrol update job=$job StartTime=now || :; }
    sleep 0.2
done"""


@privileged
def test_a_job_is_signalled_requeued_and_finished():
    scenario = saved(spiral("dbdf2", 20))
    said = on_slurm(
        f"""{SUBMIT.format(SCRIPT)}\n{UNDER_WAY}\nscancel -s USR1 $job\n{ENDED}
        scontrol show job $job"""
    )
    assert "JobState=COMPLETED" in said, said
    assert "Restarts=1" in said
    (folder,) = Path("results").iterdir()
    assert ecotone.open_run(folder).info["resumed_at_step"] > 0
    assert_same_run(ecotone.open_run(folder), ecotone.run(scenario), 1e-7)


@privileged
def test_a_killed_rank_ends_the_job_and_the_run_resumes():
    scenario = saved(spiral("dbdf2", 20))
    victim = "kill -KILL $(pgrep -n -f '^[^ ]*python[^ ]* [^ ]*ecotone run')"  # of this namespace
    Path("impatient.sbatch").write_text(SCRIPT.read_text().replace("--wait=10", "--wait=1"))
    said = on_slurm(
        f"""{SUBMIT.format("impatient.sbatch")}\n{UNDER_WAY}\n{victim}
        timeout 60 sh -c 'while [ -n "$(squeue -h)" ]; do sleep 0.2; done'
        scontrol show job $job
        {SRUN} run s.toml --out results/job-$job --resume"""
    )
    assert "JobState=FAILED" in said
    (folder,) = Path("results").iterdir()
    assert ecotone.open_run(folder).info["resumed_at_step"] > 0
    assert_same_run(ecotone.open_run(folder), ecotone.run(scenario), 1e-7)


@privileged
def test_each_way_of_starting_under_slurm():
    saved(ecotone.load("starter", SMALL))
    Path("typed.sh").write_text("[ $SLURM_PROCID != 0 ] || ecotone run s.toml --out typed\ntrue")
    said = on_slurm(
        """srun -N2 ecotone run s.toml --out plain || true
        script -qec "srun -N2 --mpi=pmi2 --pty bash typed.sh" /dev/null
        srun -n1 env APPTAINER_CONTAINER=ecotone.sif ecotone run s.toml -n 2 --out enclosed"""
    )
    assert "Add --mpi=pmi2" in said
    assert [ecotone.open_run(name).info["ranks"] for name in ("typed", "enclosed")] == [1, 2]


@privileged
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_full_file_system_stops_the_run_cleanly(ranks):
    scenario = saved(
        spiral("imex", 20).replace({"output.checkpoint_seconds": 0, "output.series_every": 1})
    )
    run = f"ecotone run s.toml --out small/out -n {ranks} --resume"
    script = f"""mkdir small && mount -t tmpfs -o size=200k tmpfs small
        {run} || echo "status $?"
        mount -o remount,size=20m small
        {run} && cp -r small/out out"""
    said = shell(["timeout", "-s", "KILL", "200", "unshare", "--mount", "bash", "-ec", script])
    assert ("status 1" in said, said.count("Make room"), "Traceback" in said) == (True, 1, False)
    assert ecotone.open_run("out").info["resumed_at_step"] > 0
    assert_same_run(ecotone.open_run("out"), ecotone.run(scenario), 1e-7)


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_locks(code, monkeypatch):
    from ecotone.kernels import cache

    def refuse(*arguments):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", refuse)
    monkeypatch.setattr(cache, "_can_flock", cache._can_flock.__wrapped__)
    with cache.in_turn(done := Path("cache/work").absolute()):
        assert [path.name for path in done.parent.iterdir()] == ["work.claim"]
    assert [path.name for path in done.parent.iterdir()] == ["work"]
    with pytest.warns(ecotone.EcotoneWarning, match="cannot be locked"):
        assert ecotone.run(spiral("imex", 0.1), "out").info["status"] == "finished"


def test_each_processor_has_its_own_compiled_code():
    script = "from ecotone.kernels import cache, native; print(native.build(''), cache.processor())"
    ours = python("-c", script).split()
    elsewhere = "import platform; platform.machine = lambda: 'another'; "
    assert not set(ours) & set(python("-c", elsewhere + script).split())


def test_a_shell_of_srun_is_not_a_launcher():
    step = {"SLURM_JOB_ID": "7", "SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "4"}
    typed = step | {"SLURM_PTY_PORT": "1", "SLURM_TASK_PID": "1"}
    assert (announced_ranks(step), announced_ranks(typed)) == (4, 1)
    assert announced_ranks(typed | {"MPI_LOCALNRANKS": "2", "PMI_SIZE": "2"}) == 2
    assert (launcher_settings(typed)["HYDRA_LAUNCHER"], launcher_settings({})) == ("fork", {})


@pytest.mark.parametrize(
    ("line", "limit"),
    [
        ("0::/slurm/job_7/step_0/task_1", "slurm/job_7/memory.max"),
        ("4:memory:/job_7/step_0", "memory/job_7/memory.limit_in_bytes"),
    ],
)
def test_the_limit_on_memory_is_the_jobs(line, limit):
    Path(limit).parent.mkdir(parents=True)
    Path(limit).write_text("2000000000\n")
    Path("memory.max").write_text("max\n")
    Path("cgroup").write_text(f"3:cpu,cpuacct:/\n{line}\n")
    assert size.machine_bytes(Path(), Path()) == 2e9


def test_a_limit_per_process_counts_once_per_rank(monkeypatch):
    from ecotone.inputs.scenario import setup_of

    setup = setup_of(ecotone.load("starter"))
    monkeypatch.setattr("resource.getrlimit", lambda kind: (1e9, 1e9))
    with pytest.raises(ecotone.InputError, match="ulimit -v"):
        size.require_room(setup, 2e5, 2, size.Machines(1, 1))
    size.require_room(setup, 2e5, 2, size.Machines(1, 4))


@pytest.mark.parametrize("kind", ["complex128", "float32"])
def test_another_kind_of_number_is_refused(kind, monkeypatch):
    monkeypatch.setattr("petsc4py.PETSc.ScalarType", getattr(np, kind))
    with pytest.raises(ecotone.ComputationError, match=f"computes in {kind}"):
        ecotone.run("starter")
