"""Robertson's kinetics and the Oregonator. Radau gets the loosest tolerance that is as accurate."""

import json
import time
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import ecotone

PROBLEMS = {
    "Robertson": (
        ["-0.04*a + 1e4*b*c", "0.04*a - 1e4*b*c - 3e7*b**2", "3e7*b**2"], [1, 0, 0], 4e8
    ),
    "Oregonator": (
        ["77.27*(b + a*(1 - 8.375e-6*a - b))", "(c - (1 + a)*b)/77.27", "0.161*(a - c)"],
        [1, 2, 3], 360,
    ),
}  # fmt: skip


def compare(reactions: list[str], start: list[int], end: float) -> dict[str, float]:
    species = {
        n: {"reaction": f, "initial": u} for n, f, u in zip("abc", reactions, start, strict=True)
    }
    tables = {"model": {"kind": "custom"}, "domain": {"shape": "point"}, "time": {"end": end}}
    runs = [ecotone.run(tables | {"species": species}) for _ in range(5)]
    kinetics = eval(f"lambda a, b, c: ({', '.join(reactions)})")

    def radau(tolerance: float) -> tuple[float, Any]:
        started = time.perf_counter()
        found = solve_ivp(
            lambda t, y: kinetics(*y), (0, end), start, "Radau", runs[0].series["t"],
            rtol=tolerance, atol=1e-14 * tolerance,
        )  # fmt: skip
        return time.perf_counter() - started, found.y[:, -1]

    truth = radau(1e-12)[1]
    error = np.abs([runs[0].series[f"{n}_mean"][-1] for n in "abc"] / truth - 1).max()
    tolerance = next(
        r for r in np.logspace(-2, -11, 19) if np.abs(radau(r)[1] / truth - 1).max() <= error
    )
    return {
        "ours": min(run.info["timings"]["stepping"] for run in runs),
        "error": error,
        "theirs": min(radau(tolerance)[0] for _ in range(5)),
        "their error": np.abs(radau(tolerance)[1] / truth - 1).max(),
    }


if __name__ == "__main__":
    print(json.dumps({name: compare(*problem) for name, problem in PROBLEMS.items()}))
