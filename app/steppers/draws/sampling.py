"""The values of the uncertain names in each draw. They depend on the seed alone."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy.fft import idct
from scipy.stats import norm, qmc

from ecotone.errors import EcotoneWarning
from ecotone.formulas.expression import TIME, evaluate, leaf
from ecotone.inputs.parameters import Parameters
from ecotone.inputs.reader import Reader
from ecotone.inputs.scenario import Scenario, setup_of
from ecotone.inputs.sections.events import just_after
from ecotone.inputs.uncertain import Uncertain, covariances, groups
from ecotone.inputs.validation import validate
from ecotone.inputs.values import Setup

Values = dict[str, np.ndarray]  # by name: (draws, intervals)

_BATCH, _BATCH_NUMBERS = 2048, 4_000_000  # draws held at once, and their values
_EVEN = 32  # variables of a group that Sobol's sequence spreads evenly; beyond, it gains nothing
_BITS = 30


class Draws:
    """The uncertain names as parameters. Those with `every` are tables; if `tabled`, all are.

    `change` is made to each draw's setup, as for a finer run.
    """

    def __init__(
        self,
        scenario: Scenario,
        tabled: bool = False,
        change: Callable[[Setup], Setup] | None = None,
    ) -> None:
        self.scenario, self.change, setup = scenario, change, setup_of(scenario)
        self.uncertain = setup.uncertain
        keys = {name: f"parameters.{name}" for name in self.uncertain}
        edges = {
            keys[name]: each.edges(setup.clock.end)
            for name, each in self.uncertain.items()
            if tabled or each.every
        }
        self._parameters = Parameters(scenario, list(keys.values()), edges)

    def setup(self, values: Mapping[str, np.ndarray]) -> Setup:
        """Of one draw, which has a value for each interval of each name."""
        p = np.concatenate([values[name] for name in self.uncertain])
        parameters = self._parameters
        if changes := self._without_late_events(values):
            scenario = self.scenario.replace(changes)
            parameters = Parameters(scenario, parameters.keys, parameters.edges)
        setup = parameters.at(p.tolist())
        return self.change(setup) if self.change else setup

    def _without_late_events(self, values: Mapping[str, np.ndarray]) -> dict[str, Any]:
        """A time past the end is a slip where it is typed, but where drawn it is just not seen."""
        setup, changes = setup_of(self.scenario), dict[str, Any]()
        if not setup.system.events:
            return changes
        read, last = self._reader, just_after(setup.clock.end)
        once = {name: values[name][0] for name, each in self.uncertain.items() if not each.every}

        def late(key: str, time: Any, start: float) -> bool:
            tree = read.tree(key, time, TIME)
            if tree.leaves("time") or not tree.leaves("table") <= {*once}:
                return False  # the scenario's own reader refuses it
            return bool(evaluate(tree, lambda node: once.get(node.value)) - start > last)

        for name, event in read.file.events.items():
            key, times, start = f"events.{name}", event.at or [event.first], read.calendar.start
            if times == [None]:
                times, start = [event.every], 0.0
            if not (kept := [time for time in times if not late(key, time, start)]):
                changes[key] = None
            elif kept != times:
                changes[f"{key}.at"] = kept
        return changes

    @cached_property
    def _reader(self) -> Reader:
        return drawn_reader(self.scenario)

    def at_medians(self) -> Setup:
        end = setup_of(self.scenario).clock.end
        each = self.uncertain.items()
        return self.setup({name: np.full(len(u.edges(end)) - 1, u.median) for name, u in each})


def drawn_reader(scenario: Scenario) -> Reader:
    """Of further formulas, in which each uncertain name is a table."""
    file, _ = validate(scenario.to_dict())
    drawn = {name: leaf("table", name) for name in setup_of(scenario).uncertain}
    with warnings.catch_warnings(action="ignore", category=EcotoneWarning):  # said already
        read = Reader(file, Path(), {}, given=drawn)
    read.problems.clear()
    return read


def batches(
    uncertain: Mapping[str, Uncertain], end: float, count: int, seed: Sequence[int]
) -> Iterator[Values]:
    shapes = [(g, len(g[next(iter(g))].edges(end)) - 1, len(g)) for g in groups(uncertain)]
    widths = [intervals * names for _, intervals, names in shapes]
    size = 2 ** int(np.log2(np.clip(_BATCH_NUMBERS // sum(widths), 1, _BATCH)))
    even, random = np.minimum(widths, _EVEN), np.random.default_rng(seed)
    sobol = qmc.Sobol(even.sum(), bits=_BITS, rng=random)
    for first in range(0, count, size):
        spread = norm.ppf(sobol.random(size) + 0.5 / 2**_BITS)  # a point may be exactly 0
        values: Values = {}
        for (group, *shape), part in zip(shapes, np.split(spread, even.cumsum(), 1), strict=False):
            rest = random.standard_normal((size, np.prod(shape) - part.shape[1]))
            # An orthogonal transform keeps the variables independent, and gives the evenly
            # spread ones the slow swings, which decide most about a stock.
            shocks = idct(np.hstack([part, rest]).reshape(size, *shape), axis=1, norm="ortho")
            normal = dict(zip(group, _linked(group, shocks)[:, : count - first], strict=True))
            sampled = [name for name, each in group.items() if each.sample]
            for name, each in group.items():
                values[name] = _shaped(each, normal[sampled[0] if each.sample else name])
        yield values


def _linked(group: Mapping[str, Uncertain], shocks: np.ndarray) -> np.ndarray:
    """Normal variables (names, draws, intervals), stationary from the start."""
    sizes, axes = np.linalg.eigh(covariances(group))
    first, later = (axes * np.sqrt(sizes.clip(0))[:, None]) @ axes.swapaxes(1, 2)
    z, memory = shocks @ later, np.array([each.correlation for each in group.values()])
    z[:, 0] = shocks[:, 0] @ first
    for k in range(1, z.shape[1] * memory.any()):
        z[:, k] += memory * z[:, k - 1]
    return np.asarray(z.transpose(2, 0, 1))


def _shaped(each: Uncertain, z: np.ndarray) -> np.ndarray:
    a, b = each.numbers
    if count := len(each.sample):
        return np.take(each.sample, (count * norm.cdf(z)).astype(int), mode="clip")
    if each.shape == "uniform":
        return np.asarray(a + (b - a) * norm.cdf(z))
    return a + b * z if each.shape == "normal" else a * np.exp(b * z)
