"""The largest long-run yield, or the largest of the smallest invasion rates."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypedDict

import numpy as np

from ecotone.errors import ComputationError, InputError
from ecotone.inputs.parameters import Parameters
from ecotone.inputs.scenario import Scenario
from ecotone.longrun.answers import BySpecies
from ecotone.longrun.community import Community, community
from ecotone.longrun.flows.flow import INFINITE_RATE
from ecotone.longrun.forward import PlainRun, plain_run
from ecotone.longrun.search import Cliff, Evaluation, Point, Search
from ecotone.longrun.state import State
from ecotone.parallel import Comm, reduced
from ecotone.progress import Task, doing
from ecotone.questions.analyse import UPWINDED, finite
from ecotone.questions.answering import checked_range
from ecotone.questions.threshold import required_invasion

_AGREE = 0.01  # relative, between an optimum and its forward run
_MARGINS = 0.003, 0.015, 0.06  # of a key's value, kept from a cliff; each if the last did not hold
_BUDGET = 0.25  # of the usual search, for a cycle's mean; the forward run checks the best of them
_NEAR = 0.5  # of a key's value: a cliff within this is worth a sentence


class Optimum(TypedDict):
    """The content of optimum.json."""

    maximise: str
    values: dict[str, float] | None
    objective: float | None
    floor: float | None
    forward: dict[str, float | BySpecies | None]
    cliffs: list[dict[str, str | float]]
    tried: list[dict[str, dict[str, float] | float]]
    sentence: str


class _Confirmation(NamedTuple):
    """What a plain run makes of an optimum."""

    objective: float | None
    end: float  # of the run
    by_species: dict[str, dict[str, float | None]]  # further results, by their key in the answer
    doubt: str | None
    note: str = ""


class LongRunOptimum:
    """Every rank takes the same decisions from the same numbers."""

    def __init__(
        self,
        scenario: Scenario,
        vary: Mapping[str, Sequence[float]],
        goal: str,
        floor: float | None,
        comm: Comm,
        tick: Task,
    ) -> None:
        self.goal, self.floor, self.comm = goal, floor, comm
        self.parameters = Parameters(scenario, list(vary))
        self.keys, self.tick = list(vary), tick
        box = np.array([checked_range(ends, f"--vary {key}") for key, ends in vary.items()])
        lowest, _ = (
            self.parameters.at(tuple(corner)) for corner in box.T.tolist()
        )  # both must be valid
        self.search = Search(self.evaluate, box, cheap=lowest.place.domain.shape == "point")

    def values(self, point: Point) -> dict[str, float]:
        return dict(zip(self.keys, point, strict=True))

    def at(self, point: Point) -> str:
        return ", ".join(f"{key} = {value:.5g}" for key, value in self.values(point).items())

    def evaluate(self, point: Point) -> Evaluation:
        objective = self.long_run_yield if self.goal == "yield" else self.invasion_rates
        with (
            doing(f"At {self.at(point)}"),
            community(self.parameters.at(point), self.comm) as found,
        ):
            evaluation = objective(found, point)
        self.tick()
        return Evaluation(*self.comm.bcast(evaluation))

    def invasion_rates(self, found: Community, point: Point) -> Evaluation:
        # If all species are supplied from outside, asking for the first gives the refusal.
        rates = {i: required_invasion(found, i) for i in found.roles.groups or [0]}
        for i, rate in rates.items():
            if math.isnan(rate.value):
                raise ComputationError(
                    f"at {self.at(point)}, {found.names[i]} has no invasion rate: {rate.reason};"
                    " narrow the range, or use `ecotone sweep`"
                )
        values = [rate.value for rate in rates.values()]
        scores = np.nan_to_num(values, posinf=INFINITE_RATE, neginf=-INFINITE_RATE)
        return Evaluation(scores, np.zeros(0), ())

    def long_run_yield(self, found: Community, point: Point) -> Evaluation:
        state = found.long_run(budget=_BUDGET if self.search.cheap else 1.0)
        if state.kind == "unbounded" and _is_harvested(found, state):
            raise ComputationError(
                f"at {self.at(point)}, {state.reason}, so the yield has no largest value;"
                " give the model a capacity, or narrow --vary"
            )
        averages = found.averages(state)
        harvest = averages.harvest.sum(keepdims=True) if averages else np.zeros(1)
        lowest = averages.lowest if averages else np.zeros(len(found.names))
        margins = lowest / self.floor - 1 if self.floor else np.zeros(0)
        doubt = "" if state.kind == "unbounded" else state.reason
        return Evaluation(harvest, margins, state.present, doubt)

    def answer(self) -> Optimum:
        self.search.explore(cliffs=self.goal == "yield")
        self.require_an_optimum()
        point, best, cliffs, run = self.confirmed_optimum()
        doubt = run.doubt or self.search.doubt
        tried = self.search.evaluations
        return {
            "maximise": self.goal,
            "values": None if doubt else self.values(point),
            "objective": None if doubt else best.objective,
            "floor": self.floor,
            "forward": {"objective": run.objective, "end": run.end, **run.by_species},
            "cliffs": [
                {"key": self.keys[cliff.axis], "value": cliff.edge, "objective": cliff.beyond}
                for cliff in cliffs
            ],
            "tried": [
                {"values": self.values(at), "objective": each.objective, "allowed": each.allowed}
                for at, each in tried.items()
            ],
            "sentence": f"Undecided: {doubt}."
            if doubt
            else self.sentence(point, best, cliffs, run),
        }

    def require_an_optimum(self) -> None:
        tried = self.search.evaluations
        if not any(each.scores.any() for each in tried.values()):
            raise InputError(
                f"--maximise {self.goal}: it is 0 everywhere that was tried; give a species"
                " `effort`, `quota` or `harvesting`, or narrow --vary to where the species persist"
            )
        if not tried[self.search.leader()].allowed:
            raise ComputationError(
                f"none of the {len(tried)} values tried keeps every species above"
                f" {self.floor:g}; lower --floor, or widen --vary"
            )

    def confirmed_optimum(self) -> tuple[Point, Evaluation, list[Cliff], _Confirmation]:
        """While a plain run does not bear it out, it moves further from any cliff."""
        search = self.search
        confirm = self.confirm_yield if self.goal == "yield" else self.confirm_invasions
        for margin in _MARGINS:
            point, cliffs = search.safe(margin)
            best = search(point)
            with doing(f"Confirming {self.at(point)} by a plain run"):
                run = confirm(point, best)
            if not run.doubt or run.objective is None:
                break
            if not cliffs:  # the run is the better witness, so the search goes on with its value
                search.evaluations[point] = best._replace(scores=np.array([run.objective]))
        return point, best, cliffs, run

    def confirm_yield(self, point: Point, best: Evaluation) -> _Confirmation:
        setup, note = self.parameters.at(point), ""

        def agrees(run: PlainRun) -> bool:
            gap = abs(run.averages.harvest.sum() - best.objective)
            return bool(gap <= _AGREE * abs(best.objective) + run.unsettled)

        with community(setup, self.comm) as found:
            state = found.long_run()
            run = plain_run(setup, found, state, self.comm, own=True)
            if not agrees(run) and not setup.method.scheme.adaptive:  # long steps may be to blame
                by_own_steps = run.averages.harvest.sum()
                note = (
                    f" That is with `adaptive`: the scenario's own steps give {by_own_steps:.5g}."
                )
                run = plain_run(setup, found, state, self.comm, own=False)
            doubt = UPWINDED if found.upwinded else state.reason or None
        if not agrees(run):
            doubt = (
                f"the best yield found, at {self.at(point)}, is not what a plain run gives there"
            )
        elif run.unsettled > _AGREE * abs(best.objective):
            note += " It has not settled by then, so it confirms this only roughly."
        by_species = {
            "mean": dict(zip(found.names, map(finite, run.averages.mean), strict=True)),
            "yield": dict(zip(found.names, map(finite, run.averages.harvest), strict=True)),
        }
        harvest = finite(float(run.averages.harvest.sum()))
        return _Confirmation(harvest, run.end, by_species, doubt, note)

    def confirm_invasions(self, point: Point, best: Evaluation) -> _Confirmation:
        with community(self.parameters.at(point), self.comm) as found:
            bounded = [i for i in found.roles.groups if math.isfinite(found.invasion(i).value)]
            objections = [found.contradiction(i, found.residents(i)) for i in bounded]
            runs = {found.names[i]: found.invasion(i).seen or (math.nan, 0.0) for i in bounded}
            doubt = UPWINDED if found.upwinded else next(filter(None, objections), None)
        smallest, end = min(runs.values(), default=(math.nan, 0.0))
        if not doubt and not abs(best.objective) < INFINITE_RATE:
            doubt = "the smallest invasion rate has no bound"
        rates = {name: finite(rate) for name, (rate, _) in runs.items()}
        return _Confirmation(finite(smallest), end, {"invasion": rates}, doubt)

    def sentence(
        self, point: Point, best: Evaluation, cliffs: list[Cliff], run: _Confirmation
    ) -> str:
        objective, at = best.objective, self.at(point)
        if self.goal == "yield":
            text = f"The largest long-run yield is {objective:.5g} per unit time, at {at}."
        else:
            who = "every species can invade" if objective > 0 else "no values tried let all invade"
            text = f"The smallest invasion rate is at best {objective:.4g}, at {at}: {who}."
        box = zip(self.keys, point, self.search.box, strict=True)
        if edges := [key for key, value, ends in box if value in ends]:
            text += f" That is at the edge of the range of {', '.join(edges)}."
        for axis, edge, beyond in cliffs:
            gap, size = abs(edge - point[axis]), abs(point[axis])
            if gap < _NEAR * size:
                text += (
                    f" A cliff is {gap / size:.1%} away: past {self.keys[axis]} = {edge:.5g},"
                    f" the yield falls to {beyond:.3g}."
                )
        end = self.parameters.at(point).place.calendar.spelt(run.end)
        text += f" A forward run to {end} gives {run.objective:.5g}.{run.note}"
        rivals = (
            each for each in self.search.evaluations.values() if each.objective > objective / 2
        )
        if doubts := [each.doubt for each in rivals if each.doubt]:
            text += f" At {len(doubts)} of the values tried, {doubts[0]}."
        return text


def _is_harvested(found: Community, state: State) -> bool:
    flow = found.flow
    taken = [flow.equations.harvest(t, state.fields) for t in flow.moments]
    return bool(reduced(flow.space.comm, taken).max() > 0)
