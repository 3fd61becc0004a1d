"""Lynx and hare, run again and again with other rates, as a fit does.

`solve_ivp` gets its fastest method, at the loosest tolerance that is as accurate over all rows.
"""

import json
import time
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.integrate import solve_ivp

import ecotone

LYNX_AND_HARE = {
    "model": {"kind": "custom"},
    "parameters": {"birth": 0.55, "eaten": 0.028, "death": 0.84, "fed": 0.026},
    "domain": {"shape": "point"},
    "time": {"end": 20},
    "species": {
        "hare": {"reaction": "birth*hare - eaten*hare*lynx", "initial": 30},
        "lynx": {"reaction": "fed*hare*lynx - death*lynx", "initial": 4},
    },
}
SCENARIO = ecotone.load(LYNX_AND_HARE)
TIMES = ecotone.run(SCENARIO).series["t"]
RUNS, TURNS = 20, 10

Solve = Callable[[float], np.ndarray]


def ours(birth: float) -> np.ndarray:
    series = ecotone.run(SCENARIO.replace({"birth": birth})).series
    return np.array([series["hare_mean"], series["lynx_mean"]])


def theirs(method: str, tolerance: float, birth: float) -> np.ndarray:
    def change(t: float, u: np.ndarray) -> tuple[float, float]:
        hare, lynx = u.tolist()
        return birth * hare - 0.028 * hare * lynx, 0.026 * hare * lynx - 0.84 * lynx

    return solve_ivp(change, (0, 20), [30, 4], method, TIMES, rtol=tolerance, atol=1e-12).y


def seconds(solve: Solve, births: np.ndarray) -> float:
    started = time.perf_counter()
    for birth in births.tolist():
        solve(birth)
    return (time.perf_counter() - started) / len(births)


def main() -> None:
    truths = {birth: theirs("DOP853", 1e-13, birth) for birth in (0.5, 0.55, 0.6)}

    def error(solve: Solve) -> float:
        return max(np.abs(solve(birth) / truth - 1).max() for birth, truth in truths.items())

    allowed = error(ours)
    assert allowed < 1e-5, allowed
    solvers: dict[str, Solve] = {"ours": ours}
    for method in ("RK45", "DOP853", "LSODA"):
        tried = (partial(theirs, method, tolerance) for tolerance in np.logspace(-5, -11, 25))
        solvers[method] = next(solve for solve in tried if error(solve) <= allowed)
    # No rate comes twice, so nothing can be remembered by its value.
    turns = np.linspace(0.5, 0.6, RUNS * TURNS).reshape(RUNS, TURNS).T
    timings = [[seconds(solve, births) for solve in solvers.values()] for births in turns]
    times = dict(zip(solvers, np.median(timings, axis=0), strict=True))
    mine, best = times.pop("ours"), min(times, key=times.__getitem__)
    found = {"ours": mine, "error": allowed, "theirs": times[best], "method": best}
    print(json.dumps(found | {"their error": error(solvers[best]), "methods": times}))


if __name__ == "__main__":
    main()
