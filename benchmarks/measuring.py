"""Runs Ecotone or a rival as a process, times it, and compares the answers."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import ecotone
from ecotone.launcher import matching_launcher

HERE = Path(__file__).parent
ONE_CORE = os.environ | dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"
)
RIVALS = os.environ.get("RIVALS_PYTHON") or HERE.parent / ".venv/rivals/bin/python"
TURNS = 5  # of a short job and its rival, whose least times are compared


def timed(*command: Any) -> tuple[float, str]:
    started = time.perf_counter()
    done = subprocess.run(
        list(map(str, command)), env=ONE_CORE, stdout=subprocess.PIPE, text=True, check=True
    )
    return time.perf_counter() - started, done.stdout


def answer(*command: Any) -> dict[str, Any]:
    seconds, said = timed(*command)
    return dict(json.loads(said.strip().splitlines()[-1]), seconds=seconds)


def python(ranks: int) -> list[Any]:
    """Under mpi4py's runner, so that one rank's failure ends the others."""
    many = [matching_launcher(), "-n", ranks, sys.executable, "-m", "mpi4py"]
    return many if ranks > 1 else [sys.executable]


def ours(job: str, scenario: str, changes: dict[str, Any], ranks: int = 1) -> dict[str, Any]:
    return answer(*python(ranks), HERE / "with_ecotone.py", job, scenario, json.dumps(changes))


def harvesting(cells: int, end: float, ranks: int = 1, **more: Any) -> dict[str, Any]:
    changes = {"domain.cells": cells, "time.end": end, "output.series_every": 2} | more
    return ours("steps", "harvesting", changes, ranks)


def spiral_steps(end: float, ranks: int = 1) -> dict[str, Any]:
    return ours("steps", "spiral", {"time.end": end, "output": {"series_every": 5}}, ranks)


def installed(name: str, present: Any) -> bool:
    if not present:
        print(f"  {name} is not installed: skipped")
    return bool(present)


def compare(rival: str, theirs: dict[str, Any], step: float, means: Any, tolerance: float) -> None:
    np.testing.assert_allclose(means, theirs["means"], rtol=tolerance)
    print(
        f"  {rival}: {1e3 * theirs['step']:.4g} ms a step; Ecotone is"
        f" {theirs['step'] / step:.1f} times faster"
    )


def agree(one: dict[str, Any], other: dict[str, Any], tolerance: float = 1e-8) -> None:
    first, second = ([*each["means"].values()][-1] for each in (one, other))
    np.testing.assert_allclose(first, second, rtol=tolerance)


def in_turn(
    *jobs: Callable[[], dict[str, Any]], turns: int = TURNS, by: str = "stepping"
) -> list[dict[str, Any]]:
    """The fastest run of each: what else the machine does can only add time."""
    rounds = [[job() for job in jobs] for _ in range(turns)]
    return [min(runs, key=lambda run: run[by]) for runs in zip(*rounds, strict=True)]


def side_by_side(job: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """Two copies at once, with the time in which they take one step between them."""
    with ThreadPoolExecutor(2) as pool:
        runs = [pool.submit(job) for _ in range(2)]
    return {"step": 1 / sum(1 / run.result()["step"] for run in runs)}


def describe(label: str, found: dict[str, Any]) -> None:
    print(
        f"  {label}: {1e3 * found['step']:.4g} ms a step,"
        f" {1e9 * found['step'] / found['unknowns']:.0f} ns"
        f" per unknown ({found['unknowns']:,}), {found['iterations']:.1f} iterations a solve,"
        f" set-up {found['setup']:.1f} s, peak {found['peak'] / 1e9:.2f} GB"
    )


def whole_process(
    scenario: str, changes: dict[str, Any], repeats: int
) -> tuple[float, ecotone.Result]:
    """The median time of the command with warm caches and no pictures."""
    settings = [
        f"--set={key}={value}" for key, value in (changes | {"output.report": "false"}).items()
    ]
    with tempfile.TemporaryDirectory() as out:
        command = (
            sys.executable,
            "-m",
            "ecotone",
            "run",
            scenario,
            *settings,
            "--out",
            out,
            "--overwrite",
        )
        times = [timed(*command)[0] for _ in range(1 + repeats)]
        return float(np.median(times[1:])), ecotone.open_run(out)
