"""What counts as a fall: a mean density below the floor, from some time on."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ecotone.errors import EcotoneWarning, InputError
from ecotone.formulas.expression import TIME, evaluate, leaf
from ecotone.inputs.reader import Reader
from ecotone.inputs.scenario import Scenario, setup_of
from ecotone.inputs.validation import validate
from ecotone.steppers.draws.sampling import Values


class Floor:
    """`level` and `since` are written as in the scenario. The level may differ between draws."""

    def __init__(self, scenario: Scenario, level: Any, since: Any = None) -> None:
        setup, (file, _) = setup_of(scenario), validate(scenario.to_dict())
        drawn = {name: leaf("table", name) for name in setup.uncertain}
        with warnings.catch_warnings(action="ignore", category=EcotoneWarning):  # said already
            read = Reader(file, Path(), {}, given=drawn)
        read.problems.clear()
        self.tree = read.tree("--floor", str(level or 0), TIME)
        self.since = 0.0 if since is None else read.elapsed("--from", str(since))
        if read.problems:
            raise InputError(*read.problems.values())
        once = {name: np.array([[u.median]]) for name, u in setup.uncertain.items() if not u.every}
        if self.tree.leaves("time") or self.tree.leaves("table") - {*once}:
            raise InputError("--floor: cannot change in time; take that out")
        self.median = float(np.ravel(self(once))[0])
        if not 0 < self.median < math.inf:
            raise InputError("--floor: give the density, above 0, that a stock should stay over")
        self.words = str(level) if self.tree.needs else f"{self.median:g}"
        spelt = setup.place.calendar.spelt
        if not 0 <= self.since < setup.clock.end:
            raise InputError(
                f"--from: give a time from {spelt(0)} on, and before {spelt(setup.clock.end)}"
            )

    def __call__(self, values: Values) -> Any:
        """A number, or a column with one for each draw."""
        return evaluate(self.tree, lambda node: values.get(node.value))
