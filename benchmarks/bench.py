"""Ecotone and its rivals in turn, one core each, with their answers checked to agree.

python benchmarks/bench.py [JOB ...]
"""

import importlib.util
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import ecotone
from ecotone.launcher import matching_launcher

HERE = Path(__file__).parent
ONE_CORE = os.environ | dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"
)
SPIRAL_MEANS = 0.319109, 0.392966  # at t = 150, as the step tends to 0


def timed(*command: Any) -> tuple[float, str]:
    started = time.perf_counter()
    done = subprocess.run(
        list(map(str, command)), env=ONE_CORE, stdout=subprocess.PIPE, text=True, check=True
    )
    return time.perf_counter() - started, done.stdout


def answer(*command: Any) -> dict[str, Any]:
    seconds, said = timed(*command)
    return dict(json.loads(said.strip().splitlines()[-1]), seconds=seconds)


def ours(job: str, scenario: str, changes: dict[str, Any], ranks: int = 1) -> dict[str, Any]:
    launcher = [matching_launcher(), "-n", ranks] if ranks > 1 else []
    return answer(
        *launcher, sys.executable, HERE / "with_ecotone.py", job, scenario, json.dumps(changes)
    )


def harvesting(cells: int, end: float, ranks: int = 1, **more: Any) -> dict[str, Any]:
    changes = {"domain.cells": cells, "time.end": end, "output.series_every": 2} | more
    return ours("steps", "harvesting", changes, ranks)


def spiral_steps(ranks: int = 1) -> dict[str, Any]:
    return ours("steps", "spiral", {"output": {"series_every": 5}}, ranks)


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


def on_two_ranks(one: dict[str, Any], two: dict[str, Any]) -> None:
    np.testing.assert_allclose(list(two["means"].values()), list(one["means"].values()), rtol=1e-8)
    print(
        f"  two ranks: {1e3 * two['step']:.4g} ms a step, {one['step'] / two['step']:.2f}"
        " times faster than one"
    )


def describe(label: str, found: dict[str, Any]) -> None:
    print(
        f"  {label}: {1e3 * found['step']:.4g} ms a step,"
        f" {1e9 * found['step'] / found['unknowns']:.0f} ns"
        f" per unknown ({found['unknowns']:,}), {found['iterations']:.1f} iterations a solve,"
        f" set-up {found['setup']:.1f} s, peak {found['peak'] / 1e9:.2f} GB"
    )


def small() -> None:
    """The harvesting run on 32 x 32 cells, all 800 steps"""
    describe("Ecotone", mine := harvesting(32, 80))
    theirs = answer(sys.executable, HERE / "with_dolfinx.py", 32, 800, "lu")
    compare("DOLFINx with LU", theirs, mine["step"], mine["means"]["80"], 1e-8)
    if installed("FreeFEM", freefem := shutil.which("FreeFem++-nw")):
        theirs = answer(freefem, "-v", 0, HERE / "with_freefem.edp", 32, 100)
        compare("FreeFEM, 100 steps", theirs, mine["step"], mine["means"]["10"], 1e-8)
    moving = {"model.capacity": "1.2 + 25*exp(-(x - 0.5 - 0.3*sin(t))^2 - (y - 0.5)^2)"}
    describe("with a capacity that moves", harvesting(32, 80, **moving))  # type: ignore[arg-type]


def large() -> None:
    """The harvesting run on 256 x 256 cells, 200 steps"""
    describe("Ecotone", mine := harvesting(256, 20))
    theirs = answer(sys.executable, HERE / "with_dolfinx.py", 256, 20, "gamg")
    compare("DOLFINx with GAMG, 20 steps", theirs, mine["step"], mine["means"]["2"], 1e-8)
    on_two_ranks(mine, harvesting(256, 20, ranks=2))


def spiral() -> None:
    """The spiral by the paper's scheme, all 57,600 steps"""
    describe("Ecotone", mine := spiral_steps())
    if installed("py-pde", importlib.util.find_spec("pde")):
        theirs = answer(sys.executable, HERE / "with_pypde.py", "euler")
        compare("py-pde's compiled Euler", theirs, mine["step"], mine["means"]["5"], 2e-3)
    on_two_ranks(mine, spiral_steps(ranks=2))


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


def adaptive() -> None:
    """The spiral to t = 150 with means within 1e-4, whole process"""
    changes = {"method.scheme": "adaptive", "time.tolerance": 1e-5}
    seconds, result = whole_process(
        "spiral", changes | {"output.series_every": 150, "output.fields_every": 150}, 3
    )
    gap = np.abs(
        [result.series[f"{name}_mean"][-1] for name in result.species] - np.array(SPIRAL_MEANS)
    ).max()
    assert gap < 1e-4
    print(f"  Ecotone: {seconds:.2f} s, {result.info['steps']} steps, means off by {gap:.1g}")
    if installed("py-pde", importlib.util.find_spec("pde")):
        theirs = answer(sys.executable, HERE / "with_pypde.py", "best")
        np.testing.assert_allclose(theirs["means"], SPIRAL_MEANS, atol=1e-4)
        print(
            f"  py-pde: {theirs['seconds']:.1f} s; Ecotone is"
            f" {theirs['seconds'] / seconds:.1f} times faster"
        )


def scaling() -> None:
    """The harvesting run on finer meshes, 60 steps"""
    costs = []
    for cells in (128, 512):
        describe(f"{cells} x {cells}", found := harvesting(cells, 6))
        costs.append(found["step"] / found["unknowns"])
    print(f"  time per step and unknown grows {costs[1] / costs[0]:.2f} times")


def size() -> None:
    """Three dimensions, 40 steps; and 20 species on 32 x 32 cells, 800 steps"""
    for cells in (18, 35):
        changes = {
            "domain": {"shape": "box", "cells": cells},
            "time.end": 4,
            "output.series_every": 4,
        }
        describe(f"box of {cells} cells a side", ours("steps", "harvesting", changes))
    species = {
        f"u{k}": {"diffusion": 0.005 * k, "growth": "r", "harvesting": 1e-4 * k, "initial": 0.2}
        for k in range(1, 21)
    }
    describe("20 species", harvesting(32, 80, species=species))


def memory() -> None:
    """Resident memory after a tenth of the work and at its end"""
    for label, job, scenario, changes in (
        ("100,000 steps", "long_run", "harvesting", {"domain.cells": 8, "time.end": 10_000}),
        ("3,000 runs", "many_runs", "starter", {"time.end": 0.3}),
    ):
        found = ours(job, scenario, changes)
        print(f"  {label}: {found['early'] / 1e6:.0f} MB, then {found['late'] / 1e6:.0f} MB")


def startup() -> None:
    """A tiny run, whole process"""
    imports = "from mpi4py import MPI; import dolfinx.fem.petsc"
    floor = np.median([timed(sys.executable, "-c", imports)[0] for _ in range(7)])
    seconds = whole_process("harvesting", {"domain.cells": 4, "time.end": 0.5}, 7)[0]
    print(
        f"  {seconds:.2f} s, which is {seconds - floor:.2f} s more than importing DOLFINx and PETSc"
    )


def analysis() -> None:
    """The six cases of Adan et al.'s Figure 4, start-up aside"""
    found = ours("analysis", "two-harvests", {"output.series_every": 2000})
    print(
        f"  analyse {found['analyse']:.2f} s, runs to t = 2000 {found['run']:.1f} s:"
        f" {found['run'] / found['analyse']:.0f} times faster"
    )


def stiff() -> None:
    """Stiff kinetics on a point, stepping time, against SciPy's Radau at equal accuracy"""
    for name, found in answer(sys.executable, HERE / "with_radau.py").items():
        if name != "seconds":
            print(
                f"  {name}: Ecotone {found['ours']:.3f} s, error {found['error']:.1g}; Radau"
                f" {found['theirs']:.3f} s, error {found['their error']:.1g}:"
                f" {found['theirs'] / found['ours']:.1f} times faster"
            )


def spread() -> None:
    """Peak memory of each of 4 ranks on 4 million nodes, with output and a resumed run"""
    for label, scenario, changes in (
        ("built in", "spiral", {"domain.cells": 2000, "output": {}}),
        ("from a file", "lake", {"domain.size": 0.185, "domain.refine": 6}),
    ):
        found = ours("spread", scenario, changes, ranks=4)
        first, *others = found["peaks"]
        print(
            f"  {label}, {found['nodes']:,} nodes: {first / 1e9:.2f} GB on rank 0, which is"
            f" {first / np.mean(others):.2f} times the mean of the others"
        )


def solid() -> None:
    """`analyse` on a box of 500,000 unknowns"""
    changes = {"domain": {"shape": "box", "cells": 31}, "nu": 0.3, "model.capacity": "2 + x*y*z"}
    found = ours("analysed", "two-harvests", changes)
    np.testing.assert_allclose(found["invasion"], [1.2 * 0.2991, -1.2 * 0.2991], rtol=1e-5)
    print(f"  {found['seconds']:.0f} s, peak {found['peak'] / 1e9:.2f} GB")


def model() -> None:
    """Bandwidth reached, and messages per step on two ranks"""
    for scenario, changes in (
        ("harvesting", {"domain.cells": 256, "time.end": 4}),
        ("spiral", {"time.end": 4}),
    ):
        found, sent = ours("bandwidth", scenario, changes), ours("messages", scenario, changes, 2)
        print(
            f"  {scenario}: {found['kernel'] / 1e9:.1f} of {found['triad'] / 1e9:.1f} GB/s"
            f" ({found['kernel'] / found['triad']:.0%}); {sent['exchanges']:.0f} halo exchanges and"
            f" {sent['reductions']:.0f} reductions"
        )


JOBS = {
    job.__name__: job
    for job in (
        small,
        large,
        spiral,
        adaptive,
        scaling,
        size,
        memory,
        startup,
        analysis,
        stiff,
        spread,
        solid,
        model,
    )
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(JOBS):
        sys.exit(f"no job {min(unknown)}; choose from {', '.join(JOBS)}")
    for name in sys.argv[1:] or JOBS:
        print(f"{name}: {JOBS[name].__doc__}", flush=True)
        JOBS[name]()
