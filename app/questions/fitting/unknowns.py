"""The keys that are fitted, and the scale on which they are searched."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ecotone.errors import InputError
from ecotone.formulas.expression import evaluate
from ecotone.inputs.parameters import Parameters
from ecotone.inputs.scenario import Scenario, changed_tables, setup_of
from ecotone.inputs.values import Setup

_LOGARITHMIC = 1e-8  # a knee at this share of every value leaves a logarithm, to rounding
_BELOW_START, _OF_RANGE = 0.3, 0.01  # where the knee is put, if the range holds 0
_FAR_BELOW = 0.01  # of its knee: a search's steps in x are too coarse for a smaller value
_BESIDE = 1e-4  # of the way from the scenario's own value to an end of the range


class Unknowns:
    """Searches see x = asinh(value / knee) / unit, in which a step of 1 is a large one.

    That is a logarithm for a range on one side of 0, and turns linear near 0 for any other.
    The `names` are the keys, and then the parameters that are formulas of them.
    """

    def __init__(self, scenario: Scenario, vary: Mapping[str, Sequence[float]]) -> None:
        self.scenario, self.keys = scenario, list(vary)
        self.parameters = Parameters(scenario, self.keys)
        self.low, self.high = low, high = np.array(list(vary.values()), float).T
        self.paths = [self._path(key) for key in vary]
        if len(set(self.paths)) < len(self.paths):
            raise InputError(f"--vary: two of {', '.join(vary)} are the same key; keep one")
        stated = np.array([self._stated(path) for path in self.paths])
        for key, value in zip(vary, stated.tolist(), strict=True):
            self._require_fittable(key, value, *vary[key])
        usable = (low <= stated) & (stated <= high)
        near = np.where(
            usable & (stated != 0), _BELOW_START * abs(stated), _OF_RANGE * (high - low)
        )
        least = np.minimum(abs(low), abs(high))
        self._scale(np.where((low > 0) | (high < 0), _LOGARITHMIC * least, near))
        self.start = np.where(usable, self.x_of(stated), self.box.mean(axis=0))
        self.rescaled: list[float] = []  # the knees, once they are not the first ones
        self.derived = self._derived()
        self.names = [*self.keys, *self.derived]

    def _scale(self, knee: np.ndarray) -> None:
        ends = np.arcsinh(np.array([self.low, self.high]) / knee)
        self._knee, self._unit = knee, np.minimum(1, ends[1] - ends[0])
        self.box = ends / self._unit

    def rescale(self, x: np.ndarray, reach: np.ndarray) -> bool:
        """Lowers each knee that lies far above its value at x, and starts there. Whether any did.

        A value near 0 counts as large as its `reach`: a step in x that changes the fit a lot.
        """
        values = self.values(x)
        sizes = np.maximum(abs(values), reach * self.derivatives(x))
        if not (coarse := sizes < _FAR_BELOW * self._knee).any():
            return False
        self._scale(np.where(coarse, _BELOW_START * sizes, self._knee))
        self.start, self.rescaled = self.x_of(values), self._knee.tolist()
        return True

    def x_of(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(np.arcsinh(values / self._knee) / self._unit)

    def values(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(np.clip(self._knee * np.sinh(self._unit * x), self.low, self.high))

    def derivatives(self, x: np.ndarray) -> np.ndarray:
        """Of each value in its x."""
        return np.asarray(self._knee * self._unit * np.cosh(self._unit * x))

    def at(self, x: np.ndarray) -> Setup:
        return self.parameters.at(self.values(x).tolist())

    def scenario_at(self, x: np.ndarray) -> Scenario:
        return self.parameters.scenario_at(self.values(x).tolist())

    def derived_in(self, setup: Setup) -> np.ndarray:
        return np.array([evaluate(setup.parameters[name]) for name in self.derived])

    def spelt(self, x: np.ndarray) -> str:
        return ", ".join(f"{k} = {v:.5g}" for k, v in zip(self.keys, self.values(x), strict=True))

    def _path(self, key: str) -> str:
        """The key in full, as the scenario spells it."""
        tables = self.scenario.to_dict()
        one, other = (dict(_flat(changed_tables(tables, {key: value}))) for value in (1, 2))
        return next(path for path, value in one.items() if value != other[path])

    def _require_fittable(self, key: str, stated: float, low: float, high: float) -> None:
        """By two values that the scenario takes. Much of a range may hold none."""
        values = [low + share * (high - low) for share in (0.4, 0.6)]
        if low <= stated <= high:
            values += [stated + _BESIDE * (end - stated) for end in (low, high)] + [stated]
        setups, refusals = [], []
        for value in dict.fromkeys(values):
            try:
                setups.append(setup_of(self.scenario.replace({key: value})))
            except InputError as error:
                refusals.append(error)
            if len(setups) == 2:
                break
        else:
            raise refusals[0]
        first, second = setups
        if first.place != second.place or first.clock.end != second.clock.end:
            raise InputError(
                f"--vary {key}: changes the habitat, its data or the run's times, which a fit"
                " holds fixed; put it in a formula of the model, or use `ecotone sweep`"
            )
        for name, each in first.uncertain.items():
            if each != second.uncertain[name]:
                raise InputError(
                    f"--vary {key}: sets the distribution of uncertain.{name}, but a fit holds"
                    f" {name} at its median; leave this key out, or fit a parameter of the model"
                )

    def _stated(self, path: str) -> float:
        setup, (table, _, name) = setup_of(self.scenario), path.partition(".")
        value = dict(_flat(self.scenario.to_dict())).get(path)
        if table == "parameters" and name in setup.uncertain:
            return setup.uncertain[name].median
        tree = setup.parameters.get(name) if table == "parameters" else setup.formulas.get(path)
        if tree is not None and not tree.needs:
            return float(evaluate(tree))
        if tree is not None:
            raise InputError(
                f"--vary {path}: is the formula '{str(value)[:60]}', which one number would"
                " replace; vary a parameter in it"
            )
        return value if isinstance(value, int | float) else np.nan

    def _derived(self) -> list[str]:
        """Uneven shares, so that a ratio of two unknowns changes too."""
        shares = np.sin(1 + np.arange(2 * len(self.keys))).reshape(2, -1) / 4 + 0.5
        toward = self.box[0] + shares * (self.box[1] - self.box[0]) - self.start
        found = []
        for x in (self.start, *(self.start + toward), *(self.start + toward / 100)):
            try:
                found.append(self.at(x).parameters)
            except InputError:
                continue  # such values make a bad trial
        return [
            name
            for name, tree in (found[0] if found else {}).items()
            if not tree.needs
            and f"parameters.{name}" not in self.paths
            and any(each[name] != tree for each in found)
        ]


def _flat(node: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(node, dict | list):
        for key, item in node.items() if isinstance(node, dict) else enumerate(node):
            yield from _flat(item, f"{path}.{key}" if path else str(key))
    else:
        yield path, node
