"""What counts as a fall: a mean density below the floor, from some time on."""

import math
from typing import Any

import numpy as np

from ecotone.errors import InputError
from ecotone.formulas.expression import TIME, evaluate
from ecotone.inputs.scenario import Scenario, setup_of
from ecotone.inputs.sections.events import just_after
from ecotone.steppers.draws.sampling import Values, drawn_reader


class Floor:
    """`level` and `since` are written as in the scenario. The level may differ between draws."""

    def __init__(self, scenario: Scenario, level: Any, since: Any = None) -> None:
        setup, read = setup_of(scenario), drawn_reader(scenario)
        self.tree = read.tree("--floor", str(level or 0), TIME)
        self.since = 0.0 if since is None else read.elapsed("--from", str(since))
        if read.problems:
            raise InputError(*read.problems.values())
        once = {name: np.array([[u.median]]) for name, u in setup.uncertain.items() if not u.every}
        if self.tree.leaves("time") or self.tree.leaves("table") - {*once}:
            raise InputError("--floor: cannot change in time; take that out")
        self.median = float(np.ravel(self._level(once))[0])
        if not 0 < self.median < math.inf:
            raise InputError("--floor: give the density, above 0, that a stock should stay over")
        self.words = str(level) if self.tree.needs else f"{self.median:g}"
        spelt = setup.place.calendar.spelt
        if not 0 <= just_after(self.since) < setup.clock.end:
            raise InputError(
                f"--from: give a time from {spelt(0)} on, and before {spelt(setup.clock.end)}"
            )

    def __call__(self, values: Values) -> np.ndarray:
        """One for each draw, or one for all."""
        levels = np.ravel(self._level(values))
        if len(faulty := np.flatnonzero(~np.isfinite(levels))):
            names = sorted(self.tree.leaves("table"))
            drawn = ", ".join(f"{name} = {values[name][faulty[0], 0]:.4g}" for name in names)
            raise InputError(
                f"--floor: is not a finite number in a draw with {drawn}; guard it with max(),"
                " or draw from a range in which it has a value"
            )
        return levels

    def _level(self, values: Values) -> Any:
        return evaluate(self.tree, lambda node: values.get(node.value))
