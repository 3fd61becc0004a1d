"""`analyse` on the bundled `harvesting`. Prints one line of JSON.

python with_analyse.py steady|seasons
"""

import json
import sys
import time
from typing import Any

import numpy as np

import ecotone

WITHOUT_SEASONS = {
    "model.capacity": "1.2 + 2.5*pi^2*exp(-(x-0.5)^2 - (y-0.5)^2)",
    "parameters.r": "1.5 + sin(x)*sin(y)",
}
JOBS: dict[str, dict[str, Any]] = {
    "steady": WITHOUT_SEASONS | {"domain.cells": 96},
    "seasons": {"domain.cells": 16},
}
RARE = 1e-12  # a start that the residents do not notice
SEASONS = 10, 12  # between which growth is measured; by then the shapes have settled
AGREEMENT = 2e-3  # relative: the run has 12 x 12 cells, and its resident has only just settled


def invasion_in_a_run(scenario: ecotone.Scenario) -> float:
    """Of u3 where u2 is alone, which is where u1 and u2 end up; by the scenario's own scheme."""
    logs = []
    for count in SEASONS:
        end = count * 2 * np.pi
        changes = {"domain.cells": 12, "time.end": end, "time.step": end / (400 * count)}
        start = {"species.u1.initial": 0, "species.u3.initial": RARE}
        logs.append(np.log(ecotone.run(scenario.replace(changes | start)).series["u3_mean"][-1]))
    return float(np.diff(logs)[0] / (2 * np.pi * np.diff(SEASONS)[0]))


def main(job: str) -> None:
    scenario = ecotone.load("harvesting").replace(JOBS[job])
    ecotone.analyse(scenario.replace({"domain.cells": 2}))  # loads the compiled code
    began = time.perf_counter()
    answer = ecotone.analyse(scenario)
    seconds, seen = time.perf_counter() - began, invasion_in_a_run(scenario)
    np.testing.assert_allclose(answer["invasion"]["u3"], seen, rtol=AGREEMENT)
    assert answer["survivors"] == ["u1", "u3"], answer["sentence"]
    keys = "outcome", "survivors", "persistence", "invasion", "invasion_error"
    print(json.dumps({"seconds": seconds, "u3_in_a_run": seen} | {k: answer[k] for k in keys}))


if __name__ == "__main__":
    main(sys.argv[1])
