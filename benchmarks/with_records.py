"""The cost of a step with maps that change in time, over that with steady ones. Prints JSON."""

import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import netcdf_file

import ecotone

MONTHS, DAYS, TURNS = 3, 45, 3
USES: dict[str, dict[str, Any]] = {
    "growth": {"reaction": "warmth*u*(1 - u)"},
    "capacity": {"reaction": "0.1*u*(1 - u/(10*warmth))"},
    "current": {"reaction": "0.1*u*(1 - u)", "velocity": ["east", "north"]},
}
SCHEMES = {"dbdf2": 1.0, "imex": 0.05, "positive": 0.05, "adaptive": None}  # and their steps


def write(path: Path, records: int) -> None:
    axis, season = np.linspace(-6, 6, 61), np.cos(np.arange(records) / 2)[:, None, None]
    x, y = np.meshgrid(axis, axis)
    fields = {
        "warmth": 0.1 + 0.03 * season * np.sin(x),
        "east": 0.004 * season * np.sin(y),
        "north": 0.004 * season * np.cos(x),
    }
    with netcdf_file(path, "w") as file:
        for name, values in (("time", 30.0 * np.arange(records)), ("y", axis), ("x", axis)):
            file.createDimension(name, len(values))
            file.createVariable(name, "d", (name,))[:] = values
        for name, values in fields.items():
            file.createVariable(name, "d", ("time", "y", "x"))[:] = values


def scenario(path: Path, scheme: str, keys: dict[str, Any]) -> ecotone.Scenario:
    return ecotone.load(
        {
            "model": {"kind": "custom"},
            "domain": {"shape": "disc", "radius": 5, "size": 0.1},
            "maps": {name: str(path) for name in ("warmth", "east", "north")},
            "time": {"end": DAYS, "step": SCHEMES[scheme]},
            "method": {"scheme": scheme},
            "species": {"u": {"diffusion": 0.005, "initial": "0.3 + 0.02*x"} | keys},
            "output": {"series_every": DAYS},
        }
    )


def step_time(job: ecotone.Scenario) -> float:
    info = ecotone.run(job).info
    return float(info["timings"]["stepping"] / info["steps"])


def main() -> None:
    ratios = {}
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, name) for name in ("steady.nc", "changing.nc")]
        for path, records in zip(paths, (1, MONTHS), strict=True):
            write(path, records)
        for use, keys in USES.items():
            for scheme in SCHEMES:
                jobs = [scenario(path, scheme, keys) for path in paths]
                steady, changing = np.min(
                    [list(map(step_time, jobs)) for _ in range(TURNS)], axis=0
                )
                ratios[f"{use}, {scheme}"] = changing / steady
    print(json.dumps(ratios))


if __name__ == "__main__":
    main()
