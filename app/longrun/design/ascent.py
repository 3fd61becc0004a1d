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
_WINDOW = 10  # iterations, over which progress is judged
_GAIN = 2e-5  # an ascent ends when those add less to the relative yield
_MEMORY = 30  # steps that L-BFGS-B remembers
_PENALTY = 10.0  # the first weight of a squared violation of the constraints
_PENALTY_GROWTH = 4  # after a round that did not cut the violation by as much
_ROUNDS = 12  # updates of the multipliers, at most
_MET = 2e-4  # relative: how nearly a floor is met, which is therefore aimed so much higher
_SAME = 1e-2  # relative gap between the yields of one state, found in two ways
_BARE = 0.02  # of the unfished density: a place that is fished out
_ASCENTS = 4  # at most: each further one starts with such places closed
_POOREST = 0.01  # of the mean unfished density: places with less are weighted as if they had this
_SLOWEST = 1e-3  # over time.end: no effort below this is tried
_SCAN_RATIO = 4.0  # between the uniform efforts that are tried first
_FINER_SCAN = 9  # efforts between the two neighbours of the best of those
# A cliff is a place where a little more effort makes the yield collapse.
_BISECTIONS = 7  # to find one
MARGIN = 0.02  # of the way to one: how far to keep from it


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
        if self.rank(found) > 0 and not self.rank(reached) > 0:
            return False  # only the one that was found is feasible
        return abs(reached.harvest - found.harvest) <= _SAME * abs(found.harvest)

    def prices(self, fishery: Fishery, at: Outcome) -> np.ndarray:
        """The multipliers as they would be next: of each species' floor, and then of the share."""
        shortfalls = 1 + _MET - at.means / self.floor if self.floor else 0 * at.means
        excess_share = fishery.shares @ at.values - self.share if self.share else 0
        prices = self.multipliers + self.penalty * np.append(shortfalls, excess_share)
        prices[:-1] = np.maximum(prices[:-1], 0)  # the floors are inequalities
        return np.asarray(prices)

    def merit(self, fishery: Fishery, at: Outcome) -> tuple[float, np.ndarray]:
        """The augmented Lagrangian, up to a constant, and its gradient in the map."""
        prices = self.prices(fishery, at)
        floor_prices, share_price = prices[:-1], prices[-1]
        value = at.harvest / self.scale - prices @ prices / (2 * self.penalty)
        gradient = fishery.gradient(at, floor_prices * self.scale / (self.floor or 1))
        return value, gradient / self.scale - share_price * fishery.shares


def best_uniform(fishery: Fishery, goal: Goal, most: float) -> list[Outcome]:
    """All the uniform maps that were tried, with the best that the start reaches first."""
    powers = max(3, int(np.log(most * fishery.clock.end / _SLOWEST) / np.log(_SCAN_RATIO)))
    efforts = np.append(0, most / _SCAN_RATIO ** np.arange(powers, -1, -1))
    stricter = replace(goal, floor=goal.floor * (1 + _MET)) if goal.floor else goal
    with doing("Trying uniform efforts") as tick:
        # Warm starts are quicker, but may follow a state that the scenario's start does not reach.
        for warm in (True, False):
            tried = _scan(fishery, stricter, efforts, warm, tick)
            reached = fishery.settle(tried[0].values)
            if goal.borne_out(reached, tried[0]):
                break
        return [clear_of_cliffs(fishery, reached), *tried[1:]]


def clear_of_cliffs(fishery: Fishery, at: Outcome) -> Outcome:
    """With a little less effort, if a little more would halve the yield."""
    if fishery.settle((1 + MARGIN) * at.values).harvest < at.harvest / 2:
        safer = fishery.settle((1 - MARGIN) * at.values)
        if safer.harvest:
            return safer
    return at


def _scan(fishery: Fishery, goal: Goal, efforts: Any, warm: bool, tick: Any) -> list[Outcome]:
    """Try these rising uniform efforts, and refine the best. Returns all outcomes, the best first.

    If `warm`, the search for each state starts from that of the nearest lower effort.
    """
    tried: list[Outcome] = []

    @cache
    def rank(effort: float) -> float:
        start = None
        if warm:
            lower = [each for each in tried if each.values[0] < effort]
            start = max(lower, key=lambda each: each.values[0], default=None)
        tried.append(fishery.settle(np.full(len(fishery.sites), effort), start))
        tick()
        return goal.rank(tried[-1])

    ranks: list[float] = []
    for effort in efforts:
        ranks.append(rank(effort))
        fished_out = not tried[-1].harvest and tried[-1].state.kind == "steady"
        if fished_out and max(ranks) > 0:
            break
    k = int(np.argmax(ranks))
    low, high = efforts[max(k - 1, 0)], efforts[min(k + 1, len(efforts) - 1)]
    if low < efforts[k] < high or ranks[k] != 0:
        finer = np.linspace(low, high, _FINER_SCAN)
        bracket = 2 * (finer[1] - low)
        maximum(rank, finer, np.array([rank(effort) for effort in finer]), _MET * high / bracket)
    return sorted(tried, key=goal.rank, reverse=True)


def best_map(fishery: Fishery, goal: Goal, uniform: Outcome, most: float) -> tuple[Outcome, int]:
    """The best map, and the number of iterations. The start may not reach its state."""
    unfished = fishery.at_sites(fishery.settle(0 * uniform.values))
    richness = _POOREST + np.abs(unfished) / (fishery.shares @ np.abs(unfished) + 1e-300)
    units = (uniform.values[0] or most) / np.sqrt(richness)  # a diagonal preconditioner
    habitable = richness > 2 * _POOREST
    best, iterations = uniform, 0
    for attempt in range(_ASCENTS):
        # Where no fish are left the yield has no slope, so an ascent would never bring them back.
        bare = habitable & (fishery.at_sites(best) < _BARE * unfished)
        if bare.any():
            start = fishery.settle(np.where(bare, 0.0, best.values), best)
        elif attempt == 0:
            start = best
        else:
            break
        found, count = ascend(fishery, goal, start, most, units)
        iterations += count
        if attempt == 0:
            best = found
            continue
        worthwhile = (1 + _WINDOW * _GAIN) * goal.rank(best)
        best = max(best, found, key=goal.rank)
        if goal.rank(best) < worthwhile:
            break
    if iterations >= _MOST_ITERATIONS:
        warn(f"the map was still improving after {iterations:,} iterations, so a better one exists")
    return best, iterations


def ascend(
    fishery: Fishery, goal: Goal, start: Outcome, most: float, unit: Any, gain: float = _GAIN
) -> tuple[Outcome, int]:
    """The best map between 0 and `most`, and the number of iterations.

    By the method of multipliers, with L-BFGS-B for each subproblem. It updates those of `goal`.
    `unit` is a typical change of the map, at each site or at all.
    """
    weights, best = np.sqrt(fishery.shares) / unit, start
    top = -np.inf  # the best merit in this round
    merits: list[float] = []  # what that was after each iteration

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, top
        values = np.where(x < most * weights, x / weights, most)  # exactly `most` at the bound
        found = fishery.settle(values, best)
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

    options = {"maxcor": _MEMORY, "ftol": 1e-12, "gtol": 0}  # `after_iteration` ends it instead
    last_violation = np.inf
    with doing("Improving the map") as tick:
        for _ in range(_ROUNDS):
            merits, top = [], -np.inf
            minimize(
                loss,
                best.values * weights,
                method="L-BFGS-B",
                jac=True,
                bounds=Bounds(0, most * weights),
                callback=after_iteration,
                options=options,
            )
            prices = goal.prices(fishery, best)
            violation = np.abs(prices - goal.multipliers).max() / goal.penalty
            goal.multipliers = prices
            if violation < _MET * gain / _GAIN or tick.done >= _MOST_ITERATIONS:
                break
            if violation > last_violation / _PENALTY_GROWTH:
                goal.penalty *= _PENALTY_GROWTH
            last_violation = violation
    return best, int(tick.done)


def retreat(fishery: Fishery, goal: Goal, best: Outcome, uniform: Outcome) -> Outcome:
    """The best map near `best` whose state the start does reach.

    It is sought by bisection on two lines: towards no effort, and towards the `uniform` map.
    """
    found = [uniform]
    with doing("Looking for a map that the start reaches", 2 * _BISECTIONS) as tick:
        for safe in (0 * best.values, uniform.values):
            direction = best.values - safe
            share = 0.0  # of the way to `best` that is known to be reached
            for step in 0.5 ** np.arange(1, _BISECTIONS + 1):
                values = safe + (share + step) * direction
                from_start = fishery.settle(values)
                from_best = fishery.settle(values, best)
                if goal.rank(from_start) > 0 and goal.borne_out(from_start, from_best):
                    share += step
                tick()
            found.append(fishery.settle(safe + max(0, share - MARGIN) * direction))
    return max(found, key=goal.rank)
