"""Ecotone's side of each benchmark. Prints one line of JSON.

python with_ecotone.py JOB SCENARIO CHANGES_AS_JSON
"""

import collections
import gc
import json
import resource
import sys
import tempfile
import time
from typing import Any

import numpy as np
import psutil
from mpi4py import MPI

import ecotone
from ecotone.inputs.scenario import setup_of

Found = dict[str, Any]


def _warm(scenario: ecotone.Scenario) -> None:
    """Loads the compiled code, on a mesh that takes the same route or a cheaper one."""
    domain, clock = scenario.to_dict()["domain"], setup_of(scenario).clock
    changes: dict[str, Any] = {"time.end": min(clock.end, 5 * (clock.step or clock.end / 1000))}
    if "cells" in domain:
        changes["domain.cells"] = np.minimum(domain["cells"], 8 if domain["shape"] == "box" else 72)
    ecotone.run(scenario.replace(changes))


def steps(scenario: ecotone.Scenario) -> Found:
    """Every step counts, with the building of preconditioners. The mesh's set-up does not."""
    _warm(scenario)
    MPI.COMM_WORLD.Barrier()
    result = ecotone.run(scenario)
    info, peak = result.info, _peak()
    return {
        "step": info["timings"]["stepping"] / info["steps"],
        "stepping": info["timings"]["stepping"],
        "setup": info["timings"]["setup"],
        "unknowns": info["nodes"] * len(result.species),
        "iterations": info["iterations"] / info["steps"] / len(result.species),
        "peak": MPI.COMM_WORLD.allreduce(peak),
        "means": {
            f"{t:g}": [result.series[f"{name}_mean"][k] for name in result.species]
            for k, t in enumerate(result.series["t"])
        },
    }


def _peak() -> int:
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _resident() -> int:
    gc.collect()
    return int(psutil.Process().memory_info().rss)


def long_run(scenario: ecotone.Scenario) -> Found:
    sizes: dict[int, int] = {}

    def note(t: float, end: float) -> None:
        if (tenth := int(10 * t / end)) not in sizes:
            sizes[tenth] = _resident()

    ecotone.run(scenario, progress=note)
    return {"early": sizes[1], "late": sizes[10]}


def many_runs(scenario: ecotone.Scenario) -> Found:
    sizes = []
    for k in range(3000):
        ecotone.run(scenario.replace({"domain.cells": 6 + k // 10 % 7, "fishing": k / 6000}))
        if k in (299, 2999):
            sizes.append(_resident())
    return {"early": sizes[0], "late": sizes[1]}


def analysis(scenario: ecotone.Scenario) -> Found:
    ecotone.analyse(scenario)
    _warm(scenario)
    seconds: dict[str, float] = collections.defaultdict(float)
    for nu in (0.0005, 0.001, 0.0012, 0.0015, 0.002, 0.0025):
        case, started = scenario.replace({"nu": nu}), time.perf_counter()
        (winner,) = ecotone.analyse(case)["survivors"]
        seconds["analyse"] += time.perf_counter() - started
        result = ecotone.run(case)
        seconds["run"] += result.info["timings"]["stepping"]
        assert result.series[f"{winner}_mean"][-1] == max(
            result.series[f"{n}_mean"][-1] for n in "uv"
        )
    return dict(seconds)


def analysed(scenario: ecotone.Scenario) -> Found:
    return {"invasion": list(ecotone.analyse(scenario)["invasion"].values()), "peak": _peak()}


def spread(scenario: ecotone.Scenario) -> Found:
    """Two steps with a checkpoint and snapshots, and two more after resuming."""
    comm, changes = MPI.COMM_WORLD, {"time.step": 1e-8, "time.end": 2e-8, "output.report": False}
    with tempfile.TemporaryDirectory() as folder:
        out = comm.bcast(folder)
        ecotone.run(scenario.replace(changes), out)
        info = ecotone.run(scenario.replace(changes | {"time.end": 4e-8}), out, resume=True).info
    return {"nodes": info["nodes"], "peaks": comm.gather(_peak())}


def messages(scenario: ecotone.Scenario) -> Found:
    """Halo exchanges and global reductions per step, over the second half of a run."""
    from ecotone.parallel import reduced
    from ecotone.space.halo import Halo
    from ecotone.steppers.simulation import discretise, integrating

    counts: dict[str, float] = collections.defaultdict(float)

    def noting(frame: Any, event: str, _: Any) -> None:
        counts["reductions"] += event == "call" and frame.f_code is reduced.__code__
        counts["exchanges"] += event == "call" and frame.f_code is Halo._parcels.__code__

    setup = setup_of(scenario)
    with integrating(discretise(setup, MPI.COMM_WORLD), setup) as integration:
        stepper = integration.stepper
        integration.reach(setup.clock.end / 2)
        sys.setprofile(noting)
        first = stepper.steps
        integration.reach(setup.clock.end)
        sys.setprofile(None)
        if sweeps := getattr(stepper, "sweeps", None):  # one of each per sweep, in compiled code
            return dict.fromkeys(("exchanges", "reductions"), int(sweeps.counts.sum()))
        return {name: count / (stepper.steps - first) for name, count in counts.items()}


if __name__ == "__main__":
    jobs = {
        job.__name__: job
        for job in (steps, long_run, many_runs, analysis, analysed, spread, messages)
    }
    found = jobs[sys.argv[1]](ecotone.load(sys.argv[2], json.loads(sys.argv[3])))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
