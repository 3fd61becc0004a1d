"""`optimise --risk`: the largest mean harvest that seldom takes a stock below its floor."""

import math
import numbers
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.stats import binom

from ecotone.errors import ComputationError, InputError
from ecotone.inputs.scenario import Scenario
from ecotone.longrun.search import Point, Search, Trial
from ecotone.parallel import Comm
from ecotone.progress import doing
from ecotone.questions.risk import chance, in_words, require_sound, summary, usual_draws
from ecotone.questions.threshold import checked_range
from ecotone.steppers.draws.ensemble import Ensemble, Outcome

_DOUBT = 0.05  # the chance that a value which is too risky passes on the search's draws
_FALLS = 10  # draws that the risk stands for, at least, where their number is not given
_PILOT = 20  # each value is first tried on one in so many of the draws, and on so many at least
_HOPELESS = 1e-6  # it is left if a safe value would do as badly only with this chance
_CHECKS = 3  # on fresh draws, each after a step back
_SCAN, _CHEAP_SCAN = 4, 9  # values along one key
_PRECISION = 0.02  # of a value, times the root of the draws: far inside their own noise
_INSIDE = 0.02  # of the way back from a limit: is the yield still rising there?


def safe_harvest(
    scenario: Scenario,
    vary: Mapping[str, Sequence[float]],
    floor: Any,
    risk: Any,
    draws: int | None,
    seed: int,
    comm: Comm,
) -> dict[str, Any]:
    require_sound(floor, draws, seed)
    if not (isinstance(risk, numbers.Real) and 0 < float(risk) < 1):
        raise InputError("--risk: give a chance between 0 and 1, like 0.05 for 1 in 20")
    box = np.array([checked_range(ends, f"--vary {key}") for key, ends in vary.items()])
    return _Problem(
        scenario, list(vary), box, float(floor), float(risk), draws, seed, comm
    ).answer()


class _Problem:
    """Every value meets the same draws, so that yield and margin are smooth in it."""

    def __init__(
        self, scenario: Scenario, keys: list[str], box: np.ndarray,
        floor: float, risk: float, draws: int | None, seed: int, comm: Comm,
    ) -> None:  # fmt: skip
        self.scenario, self.keys, self.box, self.comm = scenario, keys, box, comm
        self.floor, self.risk, self.seed = floor, risk, seed
        corner, _ = (self.ensemble(tuple(corner)) for corner in box.T.tolist())
        self.cheap = bool(corner.together)
        self.draws = draws or max(usual_draws(corner), math.ceil(_FALLS / risk))
        self.may_fall = int(binom.ppf(_DOUBT, self.draws, risk)) - 1
        if self.may_fall < 0:
            needed = math.ceil(math.log(_DOUBT) / math.log1p(-risk))
            raise InputError(
                f"--draws: too few to show a risk of {risk:g}; give {needed:,} or more"
            )
        self.outcomes: dict[Point, Outcome] = {}

    def values(self, point: Point) -> dict[str, float]:
        return dict(zip(self.keys, point, strict=True))

    def at(self, point: Point) -> str:
        return ", ".join(f"{key} = {value:.4g}" for key, value in self.values(point).items())

    def ensemble(self, point: Point) -> Ensemble:
        return Ensemble(self.scenario.replace(self.values(point)), self.comm)

    def trial(self, point: Point) -> Trial:
        if point not in self.outcomes:
            with doing(f"Trying {self.at(point)}"):
                ensemble = self.ensemble(point)
                for count in sorted(
                    {min(self.draws, max(_PILOT, self.draws // _PILOT)), self.draws}
                ):
                    outcome = self.outcomes[point] = ensemble(count, [self.seed], self.floor)
                    falls = round(count * self.chance(outcome)[0])
                    if binom.sf(falls - 1, count, self.risk) < _HOPELESS:
                        break
        outcome = self.outcomes[point]
        lowest = outcome.lowest.min(axis=1).clip(0)
        lowest[list(outcome.failures)] = 0
        margin = np.sort(lowest)[[self.may_fall * len(lowest) // self.draws]] / self.floor - 1
        return Trial(outcome.yields.mean(axis=0).sum(keepdims=True), margin, ())

    def chance(self, outcome: Outcome) -> tuple[float, float, list[float]]:
        return chance(outcome.lowest.min(axis=1) < self.floor, outcome.failures)

    def best(self) -> tuple[Search, Point]:
        search = Search(self.trial, self.box, cheap=False)
        if len(self.keys) == 1:
            _along(search, _CHEAP_SCAN if self.cheap else _SCAN, _PRECISION / self.draws**0.5)
        else:
            search.explore(cliffs=False)
        if not search(point := search.leader()).allowed:
            point = min(self.outcomes, key=lambda each: self.chance(self.outcomes[each]))
            least = self.outcomes[point]
            why = [f" ({len(least.failures):,} failed: {e})" for e in least.failures.values()][:1]
            raise ComputationError(
                f"none of the {len(search.trials)} values tried is safe enough: at best, with"
                f" {self.at(point)}, the chance of a fall below {self.floor:g} is"
                f" {in_words(*self.chance(least))}{''.join(why)}; lower --floor, raise --risk, or"
                " widen --vary"
            )
        if not any(trial.objective for trial in search.trials.values()):
            raise InputError(
                "--maximise yield: it is 0 everywhere that was tried; give a species `effort`,"
                " `quota` or `harvesting`, or an event a `take`"
            )
        return search, point

    def answer(self) -> dict[str, Any]:
        for check in range(1, _CHECKS + 1):
            search, point = self.best()
            ensemble = self.ensemble(point)
            with doing(f"Checking {self.at(point)} on fresh draws"):
                fresh = ensemble(self.draws, [self.seed, check], self.floor)
            seen = self.chance(fresh)
            if holds := seen[0] <= self.risk:
                break
            self.may_fall = int(self.may_fall * self.risk / seen[0])
        found, objective = summary(ensemble, fresh, self.floor, self.seed), search(point).objective
        forward = {"objective": sum(found["yield"].values()), "yield": found.pop("yield")}
        spelt, end = ensemble.setup.place.calendar.spelt, float(ensemble.rows[-1])
        checked = (
            f"On {self.draws:,} fresh draws, the chance of a fall below {self.floor:g} is"
            f" {in_words(*seen)}, and the yield {forward['objective']:.4g}."
        )
        sentence = (
            f"The largest mean yield from {spelt(0)} to {spelt(end).removeprefix('t = ')} with a"
            f" risk of at most {100 * self.risk:g}% is {objective:.4g} per unit time, at"
            f" {self.at(point)}. {checked}"
        )
        box = zip(self.keys, point, self.box, strict=True)
        if edges := [key for key, value, ends in box if value in ends]:
            sentence += f" That is at the edge of the range of {', '.join(edges)}."
        return found | {
            "maximise": "yield",
            "values": self.values(point) if holds else None,
            "objective": objective if holds else None,
            "risk": self.risk,
            "forward": forward | {"end": end, "probability": seen[0]},
            "cliffs": [],
            "tried": [
                {"values": self.values(p), "objective": t.objective, "allowed": t.allowed}
                | {"probability": self.chance(self.outcomes[p])[0]}
                for p, t in search.trials.items()
            ],
            "sentence": sentence
            if holds
            else f"Undecided: {self.at(point)} is not confirmed; take more --draws. {checked}",
        }


def _along(search: Search, scan: int, precision: float) -> None:
    """Few trials of one key: a scan, the limits of what is safe, and any peak short of them."""
    low, high = search.box[0]

    def margin(x: float) -> float:
        return float(search((x,)).margins[0])

    for a, b in pairwise(np.linspace(low, high, scan)):
        if (margin(a) < 0) != (margin(b) < 0):
            brentq(margin, a, b, xtol=precision**3 * (high - low), rtol=precision)
    (best,), line = search.leader(), sorted(x for (x,) in search.trials)
    # The neighbours in the scan or, where those are not safe, the last values that are.
    near = [x for x in line if abs(x - best) <= 1.01 * (high - low) / (scan - 1) and margin(x) >= 0]
    if len(near) < 2:
        return
    a, b = near[0], near[-1]
    inside = best + _INSIDE * (a + b - 2 * best)
    if a < best < b or search.merit((inside,)) > search.merit((best,)):
        options = {"xatol": 10 * precision * (b - a)}  # the yield is flat there
        minimize_scalar(lambda x: -search.merit((x,)), bounds=(a, b), options=options)
