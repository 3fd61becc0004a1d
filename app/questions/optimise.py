"""`optimise`: the best harvest, or the safest coexistence."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ecotone.errors import ComputationError, InputError, suggest
from ecotone.inputs.scenario import Scenario, ScenarioLike, load, setup_of
from ecotone.inputs.values import Setup
from ecotone.longrun.community import Community, community
from ecotone.longrun.forward import plain_run
from ecotone.longrun.search import Point, Search, Trial
from ecotone.parallel import Comm, on_root, reduced, world
from ecotone.progress import Task, doing
from ecotone.questions.analyse import SMEARED, finite
from ecotone.questions.answering import answering, checked_range, ranges
from ecotone.questions.threshold import required_invasion
from ecotone.results.folder import PathLike

_GOALS = ("yield", "coexistence")
_AGREE = 0.01  # relative, between an optimum and its forward run
_MARGINS = 0.003, 0.015, 0.06  # of a key's value, kept from a cliff; each if the last did not hold
_BUDGET = 0.25  # of the usual search, for a cycle's mean; the forward run checks the best of them
_NEAR = 0.5  # of a key's value: a cliff within this is worth a sentence


def optimise(
    scenario: ScenarioLike,
    vary: Mapping[str, Sequence[float]],
    maximise: str = "yield",
    *,
    floor: float | str | None = None,
    risk: float | None = None,
    draws: int | None = None,
    seed: int = 0,
    since: Any = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    comm: Comm | None = None,
) -> dict[str, Any]:
    """The best values of the keys in `vary`, each between (low, high): optimum.json's content.

    `floor` keeps every species' mean density above it, all through the season. With `risk`, the
    yield is the mean over `draws` of [uncertain], from the time `since` to the end, and that share
    of the draws may fall below. The floor may then be a formula.
    """
    comm, goal = world(comm), maximise.lower()
    scenario = on_root(comm, lambda: load(scenario))
    if goal not in _GOALS:
        raise InputError(f"--maximise: '{maximise}' is not a goal; {suggest(maximise, _GOALS)}")
    if not vary:
        raise InputError("--vary: give at least one key, like --vary species.trout.effort=0:1")
    with suppress(TypeError, ValueError):
        floor = float(floor)  # type: ignore[arg-type]
    if floor is not None and (
        goal != "yield" or not (isinstance(floor, str) or 0 < floor < np.inf)
    ):
        raise InputError("--floor: give a density above 0, with --maximise yield")
    options = {"--vary": ranges(vary), "--maximise": goal, "--floor": floor}
    options |= {"--risk": risk, "--draws": draws, "--seed": seed or None, "--from": since}
    names = ["optimum.json", "optimum.png"]
    with answering(comm, out, "optimise", scenario, options, names, overwrite) as record:
        if risk is not None:
            from ecotone.questions.safe_harvest import SafeHarvest

            harvest = SafeHarvest(scenario, vary, floor, since, risk, draws, seed, comm)
            return record.keep(harvest.answer())
        if isinstance(floor, str) or seed or (draws, since) != (None, None):
            raise InputError(
                "--draws, --seed, --from and a formula as --floor: go with --risk; add it, or"
                " leave them out"
            )
        with doing("Trying values") as tick:
            answer = _Problem(scenario, vary, goal, floor, comm, tick).answer()
        return record.keep(answer)


class _Problem:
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
        self.scenario, self.goal, self.floor, self.comm = scenario, goal, floor, comm
        self.keys, self.tick = list(vary), tick
        box = np.array([checked_range(ends, f"--vary {key}") for key, ends in vary.items()])
        setups = [self.setup(tuple(corner)) for corner in box.T.tolist()]
        self.search = Search(self.trial, box, cheap=setups[0].place.domain.shape == "point")

    def values(self, point: Point) -> dict[str, float]:
        return dict(zip(self.keys, point, strict=True))

    def at(self, point: Point) -> str:
        return ", ".join(f"{key} = {value:.5g}" for key, value in self.values(point).items())

    def setup(self, point: Point) -> Setup:
        return setup_of(self.scenario.replace(self.values(point)))

    def trial(self, point: Point) -> Trial:
        with doing(f"At {self.at(point)}"), community(self.setup(point), self.comm) as found:
            trial = (self.harvest if self.goal == "yield" else self.rates)(found, point)
        self.tick()
        return Trial(*self.comm.bcast(trial))

    def rates(self, found: Community, point: Point) -> Trial:
        rates = {i: required_invasion(found, i) for i in found.roles.groups or [0]}
        for i, rate in rates.items():
            if math.isnan(rate.value):
                raise ComputationError(
                    f"at {self.at(point)}, {found.names[i]} has no invasion rate: {rate.reason};"
                    " narrow the range, or use `ecotone sweep`"
                )
        scores = np.nan_to_num([rate.value for rate in rates.values()], posinf=1e30, neginf=-1e30)
        return Trial(scores, np.zeros(0), ())

    def harvest(self, found: Community, point: Point) -> Trial:
        state = found.long_run(budget=_BUDGET if self.search.cheap else 1.0)
        if state.kind == "unbounded":
            harvest = found.flow.equations.harvest
            taken = reduced(
                found.flow.space.comm, [harvest(t, state.fields) for t in found.flow.moments]
            )
            if taken.max() > 0:
                raise ComputationError(
                    f"at {self.at(point)}, {state.reason}, so the yield has no largest value;"
                    " give the model a capacity, or narrow --vary"
                )
        if not (averages := found.averages(state)):
            unknown = -np.ones(len(found.names) * bool(self.floor))
            return Trial(
                np.zeros(1),
                unknown,
                state.present,
                "" if state.kind == "unbounded" else state.reason,
            )
        margins = averages.lowest / self.floor - 1 if self.floor else np.zeros(0)
        return Trial(averages.harvest.sum(keepdims=True), margins, state.present, state.reason)

    def answer(self) -> dict[str, Any]:
        search = self.search
        search.explore(cliffs=self.goal == "yield")
        if not any(trial.scores.any() for trial in search.trials.values()):
            raise InputError(
                f"--maximise {self.goal}: it is 0 everywhere that was tried; give a species"
                " `effort`, `quota` or `harvesting`, or narrow --vary to where the species persist"
            )
        if not search.trials[search.leader()].allowed:
            raise ComputationError(
                f"none of the {len(search.trials)} values tried keeps every species above"
                f" {self.floor:g}; lower --floor, or widen --vary"
            )
        for margin in _MARGINS:
            point, cliffs = search.safe(margin)
            trial = search(point)
            confirm = self.run if self.goal == "yield" else self.invade
            with doing(f"Confirming {self.at(point)} by a plain run"):
                forward, doubt, note = confirm(point, trial)
            if not doubt or forward["objective"] is None:
                break
            if not cliffs:  # the run is the better witness: search on with its word
                search.trials[point] = trial._replace(scores=np.array([forward["objective"]]))
        doubt = doubt or search.doubt
        unsure = [
            t.doubt for t in search.trials.values() if t.doubt and t.objective > trial.objective / 2
        ]
        note += f" At {len(unsure)} of the values tried, {unsure[0]}." if unsure else ""
        return {
            "maximise": self.goal,
            "values": None if doubt else self.values(point),
            "objective": None if doubt else trial.objective,
            "floor": self.floor,
            "forward": forward,
            "cliffs": [
                {"key": self.keys[k], "value": at, "objective": beyond} for k, at, beyond in cliffs
            ],
            "tried": [
                {"values": self.values(p), "objective": t.objective, "allowed": t.allowed}
                for p, t in search.trials.items()
            ],
            "sentence": f"Undecided: {doubt}."
            if doubt
            else self.sentence(point, cliffs, forward) + note,
        }

    def sentence(self, point: Point, cliffs: list[Any], forward: dict[str, Any]) -> str:
        objective, at = self.search(point).objective, self.at(point)
        text = f"The largest long-run yield is {objective:.5g} per unit time, at {at}."
        if self.goal == "coexistence":
            text = f"The smallest invasion rate is at best {objective:.4g}, at {at}: "
            text += (
                "every species can invade." if objective > 0 else "no values tried let all invade."
            )
        box = zip(self.keys, point, self.search.box, strict=True)
        if edges := [key for key, value, ends in box if value in ends]:
            text += f" That is at the edge of the range of {', '.join(edges)}."
        for k, edge, beyond in cliffs:
            if (gap := abs(edge - point[k])) < _NEAR * abs(point[k]):
                text += (
                    f" A cliff is {gap / abs(point[k]):.1%} away: past {self.keys[k]} = {edge:.5g},"
                    f" the yield falls to {beyond:.3g}."
                )
        end = self.setup(point).place.calendar.spelt(forward["end"])
        return f"{text} A forward run to {end} gives {forward['objective']:.5g}."

    def run(self, point: Point, trial: Trial) -> tuple[dict[str, Any], str | None, str]:
        """The yield by a plain run: what to report of it, any doubt, and any note."""
        setup, note = self.setup(point), ""
        with community(setup, self.comm) as found:
            state = found.long_run()
            for own in (True, False)[: 1 + (not setup.method.scheme.adaptive)]:
                run = plain_run(setup, found, state, self.comm, own)
                seen = float(run.averages.harvest.sum())
                slack = _AGREE * abs(trial.objective) + run.unsettled
                if agrees := abs(seen - trial.objective) <= slack:
                    break
                note = f" That is with `adaptive`: the scenario's own steps give {seen:.5g}."
            forward = {"objective": finite(seen), "end": run.end} | {
                key: dict(zip(found.names, map(finite, values), strict=True))
                for key, values in (("mean", run.averages.mean), ("yield", run.averages.harvest))
            }
            if agrees and run.unsettled > _AGREE * abs(trial.objective):
                note += " It has not settled by then, so it confirms this only roughly."
            doubt = SMEARED if found.smeared else state.reason or None
        if not agrees:
            doubt = (
                f"the best yield found, at {self.at(point)}, is not what a plain run gives there"
            )
        return forward, doubt, note

    def invade(self, point: Point, trial: Trial) -> tuple[dict[str, Any], str | None, str]:
        with community(self.setup(point), self.comm) as found:
            free = [i for i in found.roles.groups if math.isfinite(found.invasion(i).value)]
            against = [found.contradiction(i, found.residents(i)) for i in free]
            runs = {found.names[i]: found.invasion(i).seen or (math.nan, 0.0) for i in free}
            doubt = SMEARED if found.smeared else next(filter(None, against), None)
        seen, end = min(runs.values(), default=(math.nan, 0.0))
        if not doubt and not abs(trial.objective) < 1e30:
            doubt = "the smallest invasion rate has no bound"
        rates = {name: finite(rate) for name, (rate, _) in runs.items()}
        return {"objective": finite(seen), "end": end, "invasion": rates}, doubt, ""
