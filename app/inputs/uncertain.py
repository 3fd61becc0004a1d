"""[uncertain]: names that are drawn from distributions, and the links between them.

Each name is a rising function of a standard normal variable, and the links are the correlations of
those variables: a Gaussian copula. Names with a `sample` share one variable, which picks the entry.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ecotone.errors import InputError, suggest

SHAPES = {
    "normal": "[mean, sd], with sd 0 or more",
    "lognormal": "[median, sd of the log], with the median above 0 and sd 0 or more",
    "uniform": "[low, high], with low first",
    "sample": "a list of equally likely values",
}
_ROUNDING = 1e-5  # of an eigenvalue: correlations near 1 that were printed to six digits
_EARLY = 1e-14  # relative: an event on an edge sees the new value, however its time was rounded


@dataclass(frozen=True)
class Uncertain:
    shape: str
    numbers: tuple[float, float]
    every: float | None  # None: one value for the whole run
    correlation: float  # with its own value in the interval before
    links: Mapping[str, float]
    sample: tuple[float, ...] = ()  # its first number is then the value outside draws

    @property
    def median(self) -> float:
        return sum(self.numbers) / 2 if self.shape == "uniform" else self.numbers[0]

    def edges(self, end: float) -> np.ndarray:
        """Of the intervals with one value each. The last holds `end`, for an event there."""
        every = self.every or 2 * end
        return every * (1 - _EARLY) * np.arange(end / every * (1 + 1e-10) // 1 + 2)


def distribution(key: str, table: Any, number: Callable[[str, Any], float]) -> Uncertain:
    shapes = [shape for shape in SHAPES if getattr(table, shape) is not None]
    if len(shapes) != 1:
        raise InputError(f"{key}: give one of {', '.join(SHAPES)}, like {{ normal = [0.3, 0.05] }}")
    shape = shapes[0]
    sample = tuple(table.sample or ())
    if shape == "sample":
        given = [float(np.median(sample)), 0.0] if sample else []
    else:
        given = [number(f"{key}.{shape}", value) for value in getattr(table, shape)]
    a, b = given if len(given) == 2 else (0.0, -1.0)
    if b < (a if shape == "uniform" else 0) or (shape == "lognormal" and a <= 0):
        raise InputError(f"{key}.{shape}: give {SHAPES[shape]}")
    if sample and table.correlation is not None:
        raise InputError(f"{key}.correlation: a sample's entries are drawn afresh; remove it")
    every = None if table.every is None else number(f"{key}.every", table.every)
    if every is not None and every <= 0:
        raise InputError(f"{key}.every: is {every:g}; give a time above 0")
    if every is None and table.correlation is not None:
        raise InputError(
            f"{key}.correlation: links one interval's draw to the next, so add `every`;"
            " to link two names, write with = { OTHER = 0.5 }"
        )

    def correlation(where: str, value: Any) -> float:
        if abs(found := number(f"{key}.{where}", value)) > 1:
            raise InputError(f"{key}.{where}: is {found:g}; give a correlation from -1 to 1")
        return found

    links = {name: correlation(f"with.{name}", rho) for name, rho in (table.links or {}).items()}
    memory = correlation("correlation", table.correlation or 0)
    return Uncertain(shape, (a, b), every, memory, links, sample)


def linked(found: Mapping[str, Uncertain]) -> dict[str, Uncertain]:
    """With each link at both of its ends."""
    links: dict[str, dict[str, float]] = {name: {} for name in found}
    for name, each in found.items():
        for other, rho in each.links.items():
            key = f"uncertain.{name}.with.{other}"
            if other == name or other not in found:
                hint = suggest(other, set(found) - {name})
                raise InputError(f"{key}: is not another name under [uncertain]; {hint}")
            if each.sample or found[other].sample:
                raise InputError(f"{key}: samples are linked by their entries alone; remove it")
            if found[other].every != each.every:
                raise InputError(f"{key}: linked names are drawn together; give both one `every`")
            if links[name].get(other, rho) != rho:
                raise InputError(f"{key}: differs from uncertain.{other}.with.{name}; keep one")
            links[name][other] = links[other][name] = rho
    result = {name: replace(each, links=links[name]) for name, each in found.items()}
    for group in groups(result):
        sizes = {name: len(each.sample) for name, each in group.items() if each.sample}
        if len(set(sizes.values())) > 1:
            short, long = min(sizes, key=sizes.__getitem__), max(sizes, key=sizes.__getitem__)
            raise InputError(
                f"uncertain.{short}.sample: has {sizes[short]:,} values, and that of {long} has"
                f" {sizes[long]:,}; a draw takes the same entry of each, so give them one length"
            )
        if min(np.linalg.eigvalsh(covariances(group)).min(axis=1)) < -_ROUNDING:
            names = [name for name, each in group.items() if each.links]
            raise InputError(
                f"uncertain.{names[0]}.with: the correlations of {', '.join(names)} cannot all hold"
                " (their matrix is not positive semi-definite); weaken one, or add a missing pair"
            )
    return result


def groups(found: Mapping[str, Uncertain]) -> Iterator[dict[str, Uncertain]]:
    """The names that are drawn at the same times. Those that are drawn once come first."""
    for every in sorted({each.every or 0.0 for each in found.values()}):
        yield {name: each for name, each in found.items() if (each.every or 0.0) == every}


def sample_size(found: Mapping[str, Uncertain]) -> float:
    """How many independent values the samples that are drawn once are worth; infinite if none.

    A repeated entry is one entry of greater weight, which makes this Kish's effective size.
    """
    if not (samples := [each.sample for each in found.values() if each.sample and not each.every]):
        return np.inf
    repeats = np.unique(samples, axis=1, return_counts=True)[1]
    return float(repeats.sum() ** 2 / (repeats @ repeats))


def covariances(group: Mapping[str, Uncertain]) -> np.ndarray:
    """Of the normal variables z, and of the shocks e in z' = correlation z + e that keep it so."""
    matrix = np.array([[each.links.get(other, 0.0) for other in group] for each in group.values()])
    matrix += np.eye(len(group))
    memory = [each.correlation for each in group.values()]
    return np.array([matrix, matrix * (1 - np.outer(memory, memory))])
