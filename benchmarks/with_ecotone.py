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
from collections.abc import Callable
from typing import Any

import numpy as np
import psutil
from mpi4py import MPI

import ecotone

Found = dict[str, Any]


def _warm(scenario: ecotone.Scenario) -> None:
    """Loads the compiled code, on a mesh that takes the same route or a cheaper one."""
    tables = scenario.to_dict()
    cells = np.minimum(tables["domain"]["cells"], 8 if tables["domain"]["shape"] == "box" else 72)
    step = ecotone.check(scenario.replace({"domain.cells": 2}))["steps"]
    ecotone.run(
        scenario.replace(
            {"domain.cells": cells, "time.end": tables["time"]["end"] * min(1, 25 / step)}
        )
    )


def steps(scenario: ecotone.Scenario) -> Found:
    """Every step counts, with the building of preconditioners. The mesh's set-up does not."""
    _warm(scenario)
    result = ecotone.run(scenario)
    info, peak = result.info, _peak()
    return {
        "step": info["timings"]["stepping"] / info["steps"],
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
    from ecotone.inputs.scenario import setup_of
    from ecotone.parallel import reduced
    from ecotone.space.halo import Halo
    from ecotone.steppers.simulation import discretise, reach, stepping

    counts: dict[str, float] = collections.defaultdict(float)

    def noting(frame: Any, event: str, _: Any) -> None:
        counts["reductions"] += event == "call" and frame.f_code is reduced.__code__
        counts["exchanges"] += event == "call" and frame.f_code is Halo._exchange.__code__

    setup = setup_of(scenario)
    with stepping(discretise(setup, MPI.COMM_WORLD), setup) as stepper:
        reach(stepper, setup.clock.end / 2)
        sys.setprofile(noting)
        first = stepper.steps
        reach(stepper, setup.clock.end)
        sys.setprofile(None)
        if sweeps := getattr(stepper, "sweeps", None):  # one of each per sweep, in compiled code
            return dict.fromkeys(("exchanges", "reductions"), int(sweeps.methods[:, 1].sum()))
        return {name: count / (stepper.steps - first) for name, count in counts.items()}


def _best_of(work: Callable[[], Any]) -> float:
    times = []
    for _ in range(12):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def bandwidth(scenario: ecotone.Scenario) -> Found:
    """Bytes that the main kernel must move per second, and a = b + s c on as many bytes."""
    import numba

    from ecotone.inputs.scenario import setup_of
    from ecotone.kernels import sparse
    from ecotone.steppers.simulation import discretise, reach, stepping

    @numba.njit
    def triad(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> None:
        for i in range(len(a)):
            a[i] = b[i] + 0.5 * c[i]

    setup = setup_of(scenario)
    equations = discretise(setup, MPI.COMM_WORLD)
    pattern, nodes = equations.space.pattern, equations.space.size
    if setup.method.lumped:
        stepper: Any
        with stepping(equations, setup) as stepper:
            reach(stepper, 0.1)
            seconds = _best_of(lambda: stepper.advance(setup.clock.end, 20)) / 20
            # The first sweep reads two densities and writes three arrays; the others touch four.
            moved, held = 8 * nodes * int((1 + 4 * stepper.sweeps.methods[:, 1]).sum()), 72 * nodes
    else:
        values, vectors = np.ones((pattern.count, 4)), np.ones((3, nodes, 4))
        seconds = _best_of(
            lambda: sparse.subtract_product(pattern.indptr, pattern.indices, values, *vectors)
        )
        moved = held = values.nbytes + pattern.indices.nbytes + vectors.nbytes
    arrays = np.ones((3, held // 24))
    return {"kernel": moved / seconds, "triad": arrays.nbytes / _best_of(lambda: triad(*arrays))}


if __name__ == "__main__":
    jobs = {
        job.__name__: job
        for job in (steps, long_run, many_runs, analysis, analysed, spread, messages, bandwidth)
    }
    found = jobs[sys.argv[1]](ecotone.load(sys.argv[2], json.loads(sys.argv[3])))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
