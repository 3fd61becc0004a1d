"""The values of the uncertain names in each draw. They depend on the seed alone."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy.fft import idct
from scipy.stats import norm, qmc

from ecotone.inputs.parameters import Parameters
from ecotone.inputs.scenario import Scenario, setup_of
from ecotone.inputs.uncertain import Uncertain, covariances, groups
from ecotone.inputs.values import Setup

Values = dict[str, np.ndarray]  # by name: (draws, intervals)

_BATCH, _BATCH_NUMBERS = 2048, 4_000_000  # draws held at once, and their values
_EVEN = 32  # variables of a group that Sobol's sequence spreads evenly; beyond, it gains nothing
_BITS = 30


class Draws:
    """The uncertain names as parameters. Those with `every` are tables; if `tabled`, all are."""

    def __init__(self, scenario: Scenario, tabled: bool = False) -> None:
        self.scenario, setup = scenario, setup_of(scenario)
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
        return self._parameters.at(p.tolist())

    def at_medians(self) -> Setup:
        end = setup_of(self.scenario).clock.end
        each = self.uncertain.items()
        return self.setup({name: np.full(len(u.edges(end)) - 1, u.median) for name, u in each})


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
            for name, z in zip(group, _linked(group, shocks)[:, : count - first], strict=True):
                values[name] = _shaped(group[name], z)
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
    if each.shape == "uniform":
        return np.asarray(a + (b - a) * norm.cdf(z))
    return a + b * z if each.shape == "normal" else a * np.exp(b * z)
