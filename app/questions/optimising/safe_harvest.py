"""`optimise --risk`: the largest mean harvest that seldom takes a stock below its floor.

Every value meets the same draws, so that yield and margin are smooth in it. Few of them matter: a
pilot shows the yield, and the worst ones whether a value is safe. So a search runs only those. Its
best value then meets all the draws, and if it fails, the worst of these join the next search.
"""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.stats import binom

from ecotone.errors import ComputationError, InputError, warn
from ecotone.inputs.parameters import Parameters
from ecotone.inputs.scenario import Scenario
from ecotone.inputs.uncertain import sample_size
from ecotone.longrun.search import Evaluation, Point, Search
from ecotone.parallel import Comm
from ecotone.progress import doing
from ecotone.questions.answering import checked_range
from ecotone.questions.risk import (
    MOST_DRAWS,
    chance,
    in_words,
    period,
    require_sound,
    summary,
    usual_draws,
)
from ecotone.results.folder import Json
from ecotone.solvers.searches import peak, root, sign_changes
from ecotone.steppers.draws.ensemble import Ensemble, Outcome

_DOUBT = 0.05  # the chance that a value which is too risky passes on the search's draws
_FALLS = 10  # draws that the risk stands for, at least, where their number is not given
_UNASKED = 100  # times the usual draws, beyond which the user has to name their number
_PILOT, _CHEAP_PILOT = 16, 1024  # draws
_SPARE = 10  # worst draws, beyond twice those that may fall: their order changes with the value
_PASSES = 4  # through all the draws: the usual cost, with the searches and the check
_CHECKS = 3  # on fresh draws, each after a step back
_SCAN, _CHEAP_SCAN = 4, 9  # values along one key
_PRECISION = 0.05  # of a value, times the root of the draws: far inside their own noise
_INSIDE = 0.02  # of the way back from a limit: is the yield still rising there?
_TEMPTING = 0.9  # of the best yield: an unsafe value that gives this may be what holds it down


class _Results:
    """Of one value, for each draw: NaN until it is run. A draw that failed has fallen to 0."""

    def __init__(self, draws: int) -> None:
        self.margins, self.yields = np.full((2, draws), np.nan)
        self.failures: dict[int, str] = {}

    def add(self, chosen: np.ndarray, outcome: Outcome) -> None:
        self.margins[chosen] = outcome.margins.min(axis=1).clip(-1)
        self.margins[list(outcome.failures)] = -1
        self.yields[chosen] = outcome.yields.sum(axis=1)
        self.failures |= outcome.failures


class SafeHarvest:
    """Collective."""

    def __init__(
        self, scenario: Scenario, vary: Mapping[str, Sequence[float]], floor: Any, since: Any,
        risk: Any, draws: int | None, seed: int, comm: Comm,
    ) -> None:  # fmt: skip
        require_sound(draws, seed)
        if not (isinstance(risk, numbers.Real) and 0 < float(risk) < 1):
            raise InputError("--risk: give a chance between 0 and 1, like 0.05 for 1 in 20")
        self.keys, self.comm = list(vary), comm
        self.parameters = Parameters(scenario.replace({"output.series_every": None}), self.keys)
        self.floor, self.since, self.risk, self.seed = floor, since, float(risk), seed
        self.box = np.array([checked_range(ends, f"--vary {key}") for key, ends in vary.items()])
        corner, _ = (self.ensemble(tuple(corner)) for corner in self.box.T.tolist())
        self.cheap = bool(corner.batch)
        self.draws = self._enough(draws, usual_draws(corner))
        self.may_fall = int(binom.ppf(_DOUBT, self.draws, self.risk)) - 1
        self.sample = sample_size(corner.setup.uncertain)
        if self.sample * self.risk < 1:
            warn(
                f"--risk: the samples under [uncertain] are worth {self.sample:.0f} independent"
                f" values, so they may miss what has a chance of {self.risk:g}"
            )
        self.pilot = np.arange(min(self.draws, _CHEAP_PILOT if self.cheap else _PILOT))
        self.worst = self.pilot[:0]
        self.results: dict[Point, _Results] = {}

    def _enough(self, given: int | None, usual: int) -> int:
        """The number of draws. Very many are taken only if they are asked for."""
        needed = math.log(_DOUBT) / math.log1p(-self.risk)
        if needed > MOST_DRAWS:
            raise InputError(
                f"--risk: {self.risk:g} takes {needed:.2g} draws to show, and the most are"
                f" {MOST_DRAWS:,}; give a larger risk, with a lower --floor if need be"
            )
        if given and given < needed:
            raise InputError(
                f"--draws: too few to show a risk of {self.risk:g}; give {math.ceil(needed):,}"
                " or more"
            )
        draws = given or max(usual, math.ceil(_FALLS / self.risk))
        if not given and draws > _UNASKED * usual:
            raise InputError(
                f"--risk: {self.risk:g} takes about {_PASSES * draws:,} runs; give a larger risk,"
                f" or ask for them with --draws, {math.ceil(needed):,} or more"
            )
        return draws

    def values(self, point: Point) -> dict[str, float]:
        return dict(zip(self.keys, point, strict=True))

    def at(self, point: Point) -> str:
        return ", ".join(f"{key} = {value:.4g}" for key, value in self.values(point).items())

    def ensemble(self, point: Point) -> Ensemble:
        return Ensemble(self.parameters.scenario_at(point), self.floor, self.since, self.comm)

    def run(self, point: Point, chosen: np.ndarray) -> _Results:
        results = self.results.setdefault(point, _Results(self.draws))
        if len(chosen := chosen[np.isnan(results.margins[chosen])]):
            with doing(f"Trying {self.at(point)}"):
                results.add(chosen, self.ensemble(point)(chosen, [self.seed]))
            self.tick(
                done := self.tick.done + len(chosen), max(_PASSES * self.draws, done + self.draws)
            )
        return results

    def margin(self, point: Point) -> float:
        """Of the worst draw that must not fall. More draws can only lower it."""
        return float(np.sort(self.results[point].margins)[self.may_fall])

    def evaluation(self, point: Point) -> Evaluation:
        results = self.run(point, self.pilot)
        if not len(self.worst):
            margin = np.sort(results.margins[self.pilot])[
                self.may_fall * len(self.pilot) // self.draws
            ]
        else:
            if not self.margin(point) < 0:
                self.run(point, self.worst)
            margin = self.margin(point)
        return Evaluation(results.yields[self.pilot].mean(keepdims=True), np.array([margin]), ())

    def best(self, last: list[Point]) -> tuple[Search, Point]:
        """`last` gains the values that have met all the draws."""
        while True:
            search, sure = Search(self.evaluation, self.box, cheap=False), bool(len(self.worst))
            for point in last:
                search(point)
            if len(self.keys) == 1:
                precision = _PRECISION / math.sqrt(self.draws if sure else len(self.pilot))
                _along(search, _CHEAP_SCAN if self.cheap else _SCAN, precision)
            else:
                search.explore(cliffs=False)
            last.append(point := search.leader())
            results, found = self.run(point, np.arange(self.draws)), search(point)
            self.worst = np.union1d(
                self.worst, np.argsort(results.margins)[: 2 * self.may_fall + _SPARE]
            )
            unsafe = [
                evaluation.objective
                for evaluation in search.evaluations.values()
                if not evaluation.allowed
            ]
            # Along one key, the search has looked just past each limit.
            tempting = found.objective * (_TEMPTING if len(self.keys) > 1 else 1)
            free = max(unsafe, default=-1) < tempting
            if self.evaluation(point).allowed and (sure or free):
                return search, point
            if sure and not found.allowed:
                raise self.none_safe(point)

    def none_safe(self, point: Point) -> ComputationError:
        results = self.results[point]
        why = [f" ({len(results.failures):,} failed: {e})" for e in results.failures.values()][:1]
        return ComputationError(
            f"none of the {len(self.results)} values tried is safe enough: with {self.at(point)},"
            f" the chance of a fall is {in_words(*chance(results.margins < 0, []))}{''.join(why)}."
            " The draws must show that it is below --risk. Take more --draws, lower --floor,"
            " raise --risk, widen --vary, or count from a later time with --from"
        )

    def answer(self) -> Json:
        last: list[Point] = []
        with doing("Runs in all, roughly", _PASSES * self.draws) as self.tick:
            for check in range(1, _CHECKS + 1):
                search, point = self.best(last)
                if not any(evaluation.objective for evaluation in search.evaluations.values()):
                    raise InputError(
                        "--maximise yield: it is 0 everywhere that was tried; give a species"
                        " `effort`, `quota` or `harvesting`, or an event a `take`"
                    )
                ensemble = self.ensemble(point)
                self.tick(self.tick.done, self.tick.done + self.draws)
                with doing(f"Checking {self.at(point)} on fresh draws"):
                    fresh = ensemble(np.arange(self.draws), [self.seed, check])
                seen = chance(fresh.margins.min(axis=1) < 0, fresh.failures, self.sample)
                if (holds := seen.share <= self.risk) or not self.may_fall:
                    break
                self.may_fall = int(self.may_fall * self.risk / seen.share)
        found = summary(ensemble, fresh, [self.seed, check])
        objective, total = self.results[point].yields.mean(), sum(found["yield"].values())
        forward = {"objective": total, "yield": found["yield"]}
        checked = (
            f"On {self.draws:,} fresh draws, the chance of a fall below {ensemble.floor.words} is"
            f" {in_words(*seen)}, and the yield {total:.4g}."
        )
        sentence = (
            f"The largest mean yield {period(ensemble)} with a risk of at most {100 * self.risk:g}%"
            f" is {objective:.4g} per unit time, at {self.at(point)}. {checked}"
        )
        box = zip(self.keys, point, self.box, strict=True)
        if edges := [key for key, value, ends in box if value in ends]:
            sentence += f" That is at the edge of the range of {', '.join(edges)}."
        if not holds:
            sentence = f"Undecided: {self.at(point)} is not confirmed; take more --draws. {checked}"
        return {key: value for key, value in found.items() if key != "yield"} | {
            "maximise": "yield",
            "values": self.values(point) if holds else None,
            "objective": float(objective) if holds else None,
            "risk": self.risk,
            "forward": forward | {"end": float(ensemble.rows[-1]), "probability": seen.share},
            "cliffs": [],
            "tried": [
                {"values": self.values(p), "objective": t.objective, "allowed": t.allowed}
                | {"margin": float(t.margins[0])}
                for p, t in search.evaluations.items()
            ],
            "sentence": sentence,
        }


def _along(search: Search, scan: int, precision: float) -> None:
    """Few trials of one key: a scan, the limits of what is safe, and any peak short of them."""
    low, high = search.box[0]

    def margin(x: float) -> float:
        return float(search((x,)).margins[0])

    values = np.union1d(np.linspace(low, high, scan), [x for (x,) in search.evaluations])
    for a, b in sign_changes(margin, values.tolist()):
        root(margin, a, b, precision**3 * (high - low), precision)
    (best,), line = search.leader(), sorted(x for (x,) in search.evaluations)
    # The neighbours in the scan or, where those are not safe, the last values that are.
    near = [x for x in line if abs(x - best) <= 1.01 * (high - low) / (scan - 1) and margin(x) >= 0]
    if len(near) > 1:
        peak(lambda x: search.merit((x,)), near[0], best, near[-1], precision, _INSIDE)
