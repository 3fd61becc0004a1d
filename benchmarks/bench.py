"""Ecotone and its rivals in turn, one core each, with their answers checked to agree.

python benchmarks/bench.py [JOB ...]
"""

import importlib.util
import json
import os
import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np
from measuring import (
    HERE,
    RIVALS,
    agree,
    answer,
    compare,
    describe,
    harvesting,
    in_turn,
    installed,
    ours,
    python,
    side_by_side,
    spiral_steps,
    timed,
    whole_process,
)

SPIRAL_MEANS = 0.319109, 0.392966  # at t = 150, as the step tends to 0


def small() -> None:
    """The harvesting run on 32 x 32 cells, all 800 steps"""
    describe("Ecotone", mine := harvesting(32, 80))
    theirs = answer(sys.executable, HERE / "with_dolfinx.py", 32, 800, "lu")
    compare("DOLFINx with LU", theirs, mine["step"], mine["means"]["80"], 1e-8)
    if installed("FreeFEM", freefem := shutil.which("FreeFem++-nw")):
        theirs = answer(freefem, "-v", 0, HERE / "with_freefem.edp", 32, 100)
        compare("FreeFEM, 100 steps", theirs, mine["step"], mine["means"]["10"], 1e-8)
    if installed("NGSolve", os.path.exists(RIVALS)):
        jobs = partial(harvesting, 32, 80), partial(answer, RIVALS, HERE / "with_ngsolve.py")
        best, theirs = in_turn(*jobs, by="step")
        compare("NGSolve, 100 steps", theirs, best["step"], best["means"]["10"], 1e-8)
    moving = {"model.capacity": "1.2 + 25*exp(-(x - 0.5 - 0.3*sin(t))^2 - (y - 0.5)^2)"}
    describe("with a capacity that moves", harvesting(32, 80, **moving))  # type: ignore[arg-type]


def large() -> None:
    """The harvesting run on 256 x 256 cells, 200 steps"""
    describe("Ecotone", mine := harvesting(256, 20))
    theirs = answer(sys.executable, HERE / "with_dolfinx.py", 256, 20, "gamg")
    compare("DOLFINx with GAMG, 20 steps", theirs, mine["step"], mine["means"]["2"], 1e-8)


def spiral() -> None:
    """The spiral by the paper's scheme, all 57,600 steps"""
    describe("Ecotone", mine := spiral_steps(150))
    if installed("py-pde", importlib.util.find_spec("pde")):
        theirs = answer(sys.executable, HERE / "with_pypde.py", "euler")
        compare("py-pde's compiled Euler", theirs, mine["step"], mine["means"]["5"], 2e-3)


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


def devito() -> None:
    """The spiral to t = 150 with means within 1e-4, stepping time"""
    if not installed("Devito", os.path.exists(RIVALS)):
        return
    changes = {"method.scheme": "adaptive", "time.tolerance": 1e-4, "output": {"series_every": 150}}
    jobs = (
        partial(ours, "steps", "spiral", changes),
        partial(answer, RIVALS, HERE / "with_devito.py"),
    )
    mine, theirs = in_turn(*jobs)
    np.testing.assert_allclose(
        [mine["means"]["150"], theirs["means"]], [SPIRAL_MEANS] * 2, atol=1e-4, rtol=0
    )
    print(
        f"  Ecotone {mine['stepping']:.2f} s, Devito {theirs['stepping']:.2f} s:"
        f" {theirs['stepping'] / mine['stepping']:.2f} times its speed"
    )


def harder() -> None:
    """Harvesting on 128 x 128 cells with diffusion near 1e-3, 60 steps, against its plain step"""
    centres = {"u1": (0.2, 0.2), "u2": (0.8, 0.3), "u3": (0.5, 0.8)}
    slow = {f"species.{n}.diffusion": d for n, d in zip(centres, (1e-3, 1.2e-3, 8e-4), strict=True)}
    patches = {
        f"species.{name}.initial": f"1.6*exp(-((x - {x})^2 + (y - {y})^2)/0.002)"
        for name, (x, y) in centres.items()
    }
    gyre = ["0.01*sin(pi*x)*cos(pi*y)*cos(t)", "-0.01*cos(pi*x)*sin(pi*y)*cos(t)"]
    cases: dict[str, Any] = {
        "plain": {},
        "three invading patches": patches,
        "a current that turns": {f"species.{name}.velocity": gyre for name in centres},
    }
    runs = in_turn(
        *(partial(harvesting, 128, 6, 1, **slow | more) for more in cases.values()), turns=2
    )
    for label, run in zip(cases, runs, strict=True):
        print(f"  {label}: {1e3 * run['step']:.1f} ms, {run['step'] / runs[0]['step']:.2f} times")


def seasons() -> None:
    """A disc with maps that change from month to month, against steady ones"""
    for label, ratio in answer(sys.executable, HERE / "with_records.py").items():
        if label != "seconds":
            print(f"  {label}: {ratio:.2f} times")


def ranks() -> None:
    """Two ranks against one, and against two separate runs side by side"""
    for label, job in (
        ("harvesting, 256 x 256, 200 steps", partial(harvesting, 256, 20)),
        ("spiral, 7,680 steps", partial(spiral_steps, 20)),
    ):
        one, two, both = in_turn(
            partial(job, 1),
            partial(job, 2),
            partial(side_by_side, partial(job, 1)),
            turns=3,
            by="step",
        )
        agree(one, two)
        gain, apart = one["step"] / two["step"], one["step"] / both["step"]
        print(
            f"  {label}: {gain:.2f} times faster, {gain / apart:.0%} of the {apart:.2f} of two runs"
        )


def parts() -> None:
    """Each hand-written part against its counterpart in a library"""
    for part in timed(sys.executable, HERE / "with_counterparts.py")[1].splitlines():
        count, name = part.split(" ", 1)
        found = answer(*python(int(count)), HERE / "with_counterparts.py", name)
        print(
            f"  {name}: {found['ours']:.2f} s against {found['theirs']:.2f} s,"
            f" {found['theirs'] / found['ours']:.2f} times faster"
        )


def tiny() -> None:
    """Two well-mixed species with `replace`, in a loop"""
    found = answer(sys.executable, HERE / "with_solve_ivp.py")
    print(
        f"  Ecotone {1e3 * found['ours']:.1f} ms,"
        f" solve_ivp's {found['method']} {1e3 * found['theirs']:.1f} ms"
    )


def cold() -> None:
    """A tiny run, whole process, with an empty cache and then a warm one"""
    small = "--set=domain.cells=8", "--set=time.end=0.5", "--set=output.report=false"
    with tempfile.TemporaryDirectory() as scratch:
        cache, out = f"ECOTONE_CACHE={scratch}/cache", ("--out", f"{scratch}/out", "--overwrite")
        command = "env", cache, sys.executable, "-m", "ecotone", "run", "harvesting", *small, *out
        first, *later = (timed(*command)[0] for _ in range(4))
    print(f"  {first:.1f} s, which is {first / np.median(later):.1f} times a warm run")


def analyse() -> None:
    """`analyse` on harvesting: without seasons on 96 x 96 cells, and with them on 16 x 16"""
    for job in ("steady", "seasons"):
        found = json.loads(timed(sys.executable, HERE / "with_analyse.py", job)[1])
        print(f"  {job}: {found['seconds']:.1f} s")


def fits() -> None:
    """`fit` on a stock, a scratch assay and a lake, and `risk` on 4,000 draws"""
    for job in ("stock", "assay", "lake", "draws"):
        found = json.loads(timed(sys.executable, HERE / "with_fits.py", job)[1])
        print(f"  {job}: " + "; ".join(f"{value:.5g} {what}" for what, value in found.items()))


def adjoint() -> None:
    """The gradient of a catch by 200 yearly efforts, against a plain run"""
    for job in ("point", "line", "square", "large", "quadratic"):
        found = json.loads(timed(sys.executable, HERE / "with_adjoint.py", job)[1])
        print(f"  {job}: " + "; ".join(f"{value:.3g} {what}" for what, value in found.items()))


def design() -> None:
    """The best map of effort on the bundled lake, whole process"""
    with tempfile.TemporaryDirectory() as out:
        options = "--species=trout", "--most=2", "--out", out, "--overwrite"
        command = sys.executable, "-m", "ecotone", "design", "lake", *options
        seconds = min(timed(*command)[0] for _ in range(2))
        found = json.loads(Path(out, "design.json").read_text())
    assert found["yield"] > found["uniform_yield"]
    print(f"  {seconds:.0f} s, {found['iterations']} iterations")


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
    """Messages per step on two ranks"""
    for scenario, changes in (
        ("harvesting", {"domain.cells": 256, "time.end": 4}),
        ("spiral", {"time.end": 4}),
    ):
        sent = ours("messages", scenario, changes, 2)
        print(
            f"  {scenario}: {sent['exchanges']:.0f} exchanges, {sent['reductions']:.0f} reductions"
        )


# Each function above is a job, in the order in which they stand.
JOBS = {
    name: job
    for name, job in dict(globals()).items()
    if isinstance(job, FunctionType) and job.__module__ == __name__
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(JOBS):
        sys.exit(f"no job {min(unknown)}; choose from {', '.join(JOBS)}")
    for name in sys.argv[1:] or JOBS:
        print(f"{name}: {JOBS[name].__doc__}", flush=True)
        JOBS[name]()
