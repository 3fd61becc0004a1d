"""Fits and draws on simulated data, timed when warm, with their answers checked.

python benchmarks/with_fits.py stock | assay | lake | draws
"""

import json
import os
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import optimize, stats
from scipy.integrate import solve_ivp

import ecotone

CUT = stats.chi2.ppf(0.95, 1)
NOISE = np.random.default_rng(1)


def warm(job: Callable[[], Any], turns: int = 3) -> tuple[float, Any]:
    """The least time, after a first turn that compiles."""
    times = []
    for _ in range(1 + turns):
        started = time.perf_counter()
        found = job()
        times.append(time.perf_counter() - started)
    return min(times[1:]), found


def write(name: str, **columns: Any) -> None:
    rows = (",".join(map(str, row)) for row in zip(*columns.values(), strict=True))
    Path(name).write_text("\n".join([",".join(columns), *rows]))


def stock() -> dict[str, float]:
    """Schaefer's model with 23 years of catches and an index, and the interval of rK/4."""
    catches = 19 + 13 * np.sin(np.arange(23) / 3.5) + 2 * NOISE.normal(size=23)

    def stocks(r: float, K: float) -> np.ndarray:
        def change(t: float, u: np.ndarray, catch: float) -> np.ndarray:
            return np.asarray(r * u * (1 - u / K) - catch * (u > 0))

        found = [K]
        for catch in catches[:-1]:
            found.append(solve_ivp(change, (0, 1), found[-1:], args=[catch], rtol=1e-6).y[0, -1])
        return np.maximum(found, 1e-6)

    index = 0.26 * stocks(0.33, 240) * np.exp(0.11 * NOISE.normal(size=23))
    write("stock.csv", t=range(23), catch=catches, index=index)

    def theirs() -> list[float]:
        """One start, and only the yield's interval. Ecotone also does the rest."""

        def misfit(logs: np.ndarray) -> np.ndarray:
            r, K, q = np.exp(logs)
            return np.asarray(np.log(q * stocks(r, K) / index))

        best = optimize.least_squares(misfit, np.log([1.0, 720, 0.09]))
        most = np.exp(best.x[:2].sum()) / 4

        def excess(most: float) -> float:
            held = optimize.least_squares(
                lambda p: misfit(np.append(np.log(4 * most) - p[0], p)),
                best.x[1:] + np.array([0.2, 0]),
            )
            return float(23 * np.log(held.cost / best.cost) - CUT)

        return [most, *(optimize.brentq(excess, most, k * most, rtol=1e-4) for k in (0.6, 1.3))]

    scenario = {
        "model": {"kind": "custom"},
        "parameters": {"r": 1, "K": 720, "q": 0.09, "most": "r*K/4"},
        "domain": {"shape": "point"},
        "time": {"end": 22},
        "tables": {"landings": {"file": "stock.csv", "column": "catch", "between": "constant"}},
        "species": {"u": {"reaction": "r*u*(1 - u/K)", "initial": "K", "quota": "landings"}},
        "observations": {"index": {"file": "stock.csv", "model": "q*u", "error": "lognormal"}},
    }
    box = {"r": (0.01, 3), "K": (50, 5000), "q": (0.001, 10)}
    (mine, answer), (rival, most) = warm(lambda: ecotone.fit(scenario, box)), warm(theirs)
    found = answer["derived"]["most"]
    np.testing.assert_allclose([found["value"], *found["interval"]], most, rtol=2e-3)
    return {"s": mine, "s by solve_ivp and least_squares": rival}


def recovered(answer: dict[str, Any], truth: dict[str, float]) -> None:
    for key, value in truth.items():
        assert abs(answer["values"][key] - value) < 4 * answer["errors"][key], answer["sentence"]


def sampled(scenario: ecotone.Scenario, times: list[int], every: int, name: str) -> dict[str, Any]:
    result = ecotone.run(scenario.replace({"output.fields_at": times}))
    places = np.tile(result.points[::every], (len(times), 1))
    found = np.concatenate([result.fields(t)[name][::every] for t in times])
    columns = {"t": np.repeat(times, len(places) // len(times))} | dict(
        zip("xy", places.T, strict=False)
    )
    write("seen.csv", **columns, n=found + 0.1 * found.mean() * NOISE.normal(size=len(found)))
    return {"observations": {"n": {"file": "seen.csv", "model": name}}}


def assay() -> dict[str, float]:
    """A scratch that closes: 152 densities along a line, with intervals and all checks."""
    truth = {"D": 1000, "r": 0.064}
    cells = {"diffusion": "D", "reaction": "r*u*(1 - u/1700)"}
    scenario = ecotone.load(
        {
            "model": {"kind": "custom"},
            "parameters": truth,
            "domain": {"shape": "interval", "x": [25, 1875], "cells": 185},
            "time": {"end": 48},
            "species": {"u": cells | {"initial": "300 + 300*tanh((abs(x - 950) - 300)/50)"}},
        }
    )
    off = scenario.replace(sampled(scenario, [12, 24, 36, 48], 5, "u") | {"D": 3000, "r": 0.021})
    seconds, answer = warm(lambda: ecotone.fit(off, {"D": (10, 1e5), "r": (1e-3, 1)}), 2)
    recovered(answer, truth)
    return {"s": seconds}


def lake() -> dict[str, float]:
    """Four parameters on 10,000 cells, from one start and with no profiles."""
    truth = {"growth": 1, "capacity": 4, "roaming": 0.3, "fishing": 0.5}
    changes = {"observations": None, "time.end": 2025, "domain.size": 0.078}
    scenario = ecotone.load(
        "surveyed", truth | changes | {"species.trout.effort": "fishing*(1 - reserve)"}
    )
    data = sampled(scenario, [2016, 2018, 2021, 2025], 100, "trout")
    off = scenario.replace(data | {"growth": 0.33, "capacity": 12, "roaming": 0.1, "fishing": 0.17})
    plain, result = warm(lambda: ecotone.run(scenario), 2)
    started = time.perf_counter()
    answer = ecotone.fit(off, dict.fromkeys(truth, (0.01, 100)), starts=1, profiles=False)
    seconds = time.perf_counter() - started
    recovered(answer, truth)
    return {"cells": len(result.cells), "s": seconds, "plain runs": seconds / plain}


def draws() -> dict[str, float]:
    """4,000 draws of 40 good and bad years. Sparre Andersen's theorem gives the chance."""
    scenario = {
        "model": {"kind": "custom"},
        "domain": {"shape": "point"},
        "time": {"end": 40},
        "uncertain": {"weather": {"normal": [0, 0.2], "every": 1}},
        "species": {"u": {"reaction": "weather*u", "initial": 1}},
    }
    seconds, answer = warm(lambda: ecotone.risk(scenario, 1 - 1e-9, 4000))
    miss = answer["probability"]["u"] - (1 - stats.binom.pmf(40, 80, 0.5))
    assert abs(miss) < 2 * answer["probability_error"]["u"]
    return {"s": seconds}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        print(json.dumps({j.__name__: j for j in (stock, assay, lake, draws)}[sys.argv[1]]()))
