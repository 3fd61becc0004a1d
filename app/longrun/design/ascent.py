"""The best uniform effort, and from there the best map, by SciPy's L-BFGS-B.

Each value is weighted by the root of its site's share of the habitat. Lengths are then those of
L2, and the steps are alike on any mesh. Floors and shares are met by an augmented Lagrangian.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import Bounds, minimize

from ecotone.errors import warn
from ecotone.longrun.design.fishery import Fishery, Outcome
from ecotone.progress import doing
from ecotone.solvers.searches import maximum

_MOST_ITERATIONS = 2000
_GAIN, _WINDOW = 2e-5, 10  # an ascent ends when so many iterations add less to the relative yield
_MEMORY = 30  # steps that L-BFGS-B remembers
_PENALTY, _ROUNDS = 10.0, 12  # the first weight of a squared shortfall; and how often it may grow
_MET = 2e-4  # relative: how nearly a floor is met, which is therefore aimed so much higher
_SAME = 1e-2  # relative gap between the yields of one state, found in two ways
_BARE, _RESPITES = 0.02, 4  # of the unfished density: a place that is fished out; and its chances
_POOREST = 0.01  # of the mean unfished density: places with less are weighted as if they had this
_SLOWEST = 1e-3  # over time.end: no effort below this is tried
_RUNGS = 4.0  # between the uniform efforts that are tried first
_FINER_SCAN = 9  # efforts between the two rungs beside the best
_HALVINGS, MARGIN = 7, 0.02  # of the way to a cliff: to find it, and to keep from it


@dataclass
class Goal:
    """The yield over `scale`, with every mean density above `floor`, and a mean of the map."""

    floor: float | None
    scale: float = 1.0
    share: float | None = None
    multipliers: Any = 0.0
    penalty: float = _PENALTY

    def rank(self, at: Outcome) -> float:
        """The yield; or, below the floor, minus the shortfall."""
        shortfall = 1 - at.means.min() / self.floor if self.floor else 0.0
        return -float(shortfall) if shortfall > 0 else at.harvest

    def borne_out(self, reached: Outcome, found: Outcome) -> bool:
        """Whether the state that the start has `reached` is as good as the one that was `found`."""
        kept = (self.rank(reached) > 0) >= (self.rank(found) > 0)
        return kept and abs(reached.harvest - found.harvest) <= _SAME * abs(found.harvest)

    def prices(self, fishery: Fishery, at: Outcome) -> np.ndarray:
        """The multipliers as they would be next: of each species' floor, and then of the share."""
        gaps = np.append(
            1 + _MET - at.means / self.floor if self.floor else 0 * at.means,
            fishery.shares @ at.values - self.share if self.share else 0,
        )
        prices = self.multipliers + self.penalty * gaps
        return np.append(np.maximum(prices[:-1], 0), prices[-1])

    def merit(self, fishery: Fishery, at: Outcome) -> tuple[float, np.ndarray]:
        """And its gradient."""
        prices = self.prices(fishery, at)
        gradient = fishery.gradient(at, prices[:-1] * self.scale / (self.floor or 1))
        return (
            at.harvest / self.scale - prices @ prices / (2 * self.penalty),
            gradient / self.scale - prices[-1] * fishery.shares,
        )


def best_uniform(fishery: Fishery, goal: Goal, most: float) -> list[Outcome]:
    """All the uniform maps that were tried, with the best that the start reaches first."""
    rungs = max(3, int(np.log(most * fishery.clock.end / _SLOWEST) / np.log(_RUNGS)))
    levels = np.append(0, most / _RUNGS ** np.arange(rungs, -1, -1))
    stricter = replace(goal, floor=goal.floor and goal.floor * (1 + _MET))
    with doing("Trying uniform efforts") as tick:
        for trusting in (True, False):
            tried = _scan(fishery, stricter, levels, trusting, tick)
            if goal.borne_out(reached := fishery.settle(tried[0].values), tried[0]):
                break
        return [clear_of_cliffs(fishery, reached), *tried[1:]]


def clear_of_cliffs(fishery: Fishery, at: Outcome) -> Outcome:
    """With a little less effort, if a little more would halve the yield."""
    if fishery.settle((1 + MARGIN) * at.values).harvest < at.harvest / 2:
        return safer if (safer := fishery.settle((1 - MARGIN) * at.values)).harvest else at
    return at


def _scan(fishery: Fishery, goal: Goal, levels: Any, trusting: bool, tick: Any) -> list[Outcome]:
    tried: list[Outcome] = []

    @cache
    def loss(level: float) -> float:
        below = [each for each in tried if trusting and each.values[0] < level]
        near = max(below, key=lambda each: each.values[0], default=None)
        tried.append(fishery.settle(np.full(len(fishery.sites), level), near))
        tick()
        return -goal.rank(tried[-1])

    losses: list[float] = []
    for level in levels:
        losses.append(loss(level))
        if min(losses) < 0 and not tried[-1].harvest and tried[-1].state.kind == "steady":
            break  # fished out
    k = int(np.argmin(losses))
    low, high = levels[max(k - 1, 0)], levels[min(k + 1, len(levels) - 1)]
    if low < levels[k] < high or losses[k]:
        finer = np.linspace(low, high, _FINER_SCAN)
        ranks = np.array([-loss(level) for level in finer])
        maximum(lambda level: -loss(level), finer, ranks, _MET * high / (2 * (finer[1] - low)))
    return sorted(tried, key=goal.rank, reverse=True)


def best_map(fishery: Fishery, goal: Goal, uniform: Outcome, most: float) -> tuple[Outcome, int]:
    """And the number of iterations. Its state may be one that the start does not reach."""
    unfished = fishery.at_sites(fishery.settle(0 * uniform.values))
    richness = _POOREST + np.abs(unfished) / (fishery.shares @ np.abs(unfished) + 1e-300)
    units, best, iterations = (uniform.values[0] or most) / np.sqrt(richness), uniform, 0
    for respite in range(_RESPITES):
        # Where no fish are left the yield has no slope, so an ascent would never bring them back.
        bare = (fishery.at_sites(best) < _BARE * unfished) & (richness > 2 * _POOREST)
        if respite and not bare.any():
            break
        start = fishery.settle(best.values * ~bare, best) if bare.any() else best
        found, count = ascend(fishery, goal, start, most, units)
        before, iterations = goal.rank(best), iterations + count
        best = max(best, found, key=goal.rank) if respite else found
        if respite and goal.rank(best) < (1 + _WINDOW * _GAIN) * before:
            break
    if iterations >= _MOST_ITERATIONS:
        warn(f"the map was still improving after {iterations:,} iterations, so a better one exists")
    return best, iterations


def ascend(
    fishery: Fishery, goal: Goal, start: Outcome, most: float, unit: Any, gain: float = _GAIN
) -> tuple[Outcome, int]:
    """The best map between 0 and `most`, and the number of iterations.

    `unit` is a typical change of the map, at each site or at all.
    """
    weights, best = np.sqrt(fishery.shares) / unit, start
    merits: list[float] = []
    top = -np.inf

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, top
        found = fishery.settle(np.where(x < most * weights, x / weights, most), best)
        merit, gradient = goal.merit(fishery, found)
        if merit > top:
            best, top = found, merit
        return -merit, -gradient / weights

    def after_iteration(_: np.ndarray) -> None:
        merits.append(top)
        tick()
        slow = len(merits) > _WINDOW and top - merits[-1 - _WINDOW] < gain
        if slow or tick.done >= _MOST_ITERATIONS:
            raise StopIteration

    options, last = {"maxcor": _MEMORY, "ftol": 1e-12, "gtol": 0}, np.inf
    with doing("Improving the map") as tick:
        for _ in range(_ROUNDS):
            merits, top = [], -np.inf
            minimize(
                loss, best.values * weights, method="L-BFGS-B", jac=True,
                bounds=Bounds(0, most * weights), callback=after_iteration, options=options,
            )  # fmt: skip
            prices = goal.prices(fishery, best)
            miss = np.abs(prices - goal.multipliers).max() / goal.penalty
            goal.multipliers = prices
            if miss < _MET * gain / _GAIN or tick.done >= _MOST_ITERATIONS:
                break
            goal.penalty, last = goal.penalty * (4 if miss > last / 4 else 1), miss
    return best, int(tick.done)


def retreat(fishery: Fishery, goal: Goal, best: Outcome, uniform: Outcome) -> Outcome:
    """From a map whose state is not reached, towards no effort and towards the `uniform` one."""
    found = [uniform]
    with doing("Looking for a map that the start reaches", 2 * _HALVINGS) as tick:
        for safe in (0 * best.values, uniform.values):
            low = 0.0
            for step in 0.5 ** np.arange(1, _HALVINGS + 1):
                values = safe + (low + step) * (best.values - safe)
                reached = fishery.settle(values)
                near = fishery.settle(values, best)
                holds = goal.rank(reached) > 0 and goal.borne_out(reached, near)
                low += step * holds
                tick()
            found.append(fishery.settle(safe + max(0, low - MARGIN) * (best.values - safe)))
    return max(found, key=goal.rank)
