"""All the draws of a scenario, shared among the ranks. Each is run whole on one."""

import copy
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ecotone.errors import ComputationError, EcotoneWarning, InputError, collected_warnings, warn
from ecotone.inputs.scenario import Scenario, setup_of
from ecotone.inputs.sections.events import formulas_of, together
from ecotone.inputs.values import Setup
from ecotone.parallel import Comm, shared_errors
from ecotone.progress import doing
from ecotone.steppers.advice import Adviser
from ecotone.steppers.draws.alone import run_alone
from ecotone.steppers.draws.batch import CompiledBatch, suits
from ecotone.steppers.draws.courses import Courses
from ecotone.steppers.draws.floor import Floor
from ecotone.steppers.draws.sampling import Draws, Values, batches
from ecotone.steppers.schedule import Schedule

_MOST_INTERVALS, _MOST_NUMBERS = 100_000, 100_000_000  # of one name, and in all the courses
_ROWS = 200  # at most, where the scenario does not say
_COMPARED, _AGREE = 8, 0.005  # draws in which a fixed scheme must be this near its equations
_AT_ONCE, _FEWEST_PARTS = 1_000_000, 64  # numbers in the courses that are worked on together
# A stock that is only so many tolerances below the floor cannot be told from one that is on it.
_ON_FLOOR, _FINEST = 10, 1e-6
_CHATTER = 300  # the same for a stock that a rule holds at its switch
_BURST = "the densities blew up; if a rate or capacity cannot be negative, draw it as lognormal"
_SUNK = "went below 0 and had no finite course from there, so it counts as 0"


@dataclass
class Outcome:
    """In the order of the draws."""

    means: np.ndarray  # (draws, rows, species), on rank 0 only. NaN from a failure on
    margins: np.ndarray  # (draws, species): lowest less floor, in median floors; up to any failure
    fell: np.ndarray  # (draws, species): the row by which it was below the floor, or past the last
    yields: np.ndarray  # (draws, species): the catch per unit time
    failures: dict[int, str]  # by the draw's number
    notes: dict[int, list[str]]  # the warnings of the draws that gave any


class Finished(NamedTuple):
    """A draw that was run alone."""

    courses: np.ndarray  # its three, stacked
    failure: str
    warnings: list[str]


class Ensemble:
    """Collective. Falls and catches count from the row `first` on, which is at the time `since`.

    A draw among those `recalled` is not run again. `keep` is told of each other that runs alone.
    """

    def __init__(self, scenario: Scenario, floor: Any, since: Any, comm: Comm) -> None:
        setup = setup_of(scenario)
        if not setup.uncertain:
            raise InputError(
                "uncertain: nothing is, so all draws would be alike; add a table [uncertain] with"
                " lines like r = { normal = [0.3, 0.05] }, or use the fitted.toml of a fit"
            )
        for name, each in setup.uncertain.items():
            if each.every and setup.clock.end > _MOST_INTERVALS * each.every:
                raise InputError(
                    f"uncertain.{name}.every: makes over {_MOST_INTERVALS:,} intervals; raise it"
                )
        self.floor, self.comm = Floor(scenario, floor, since), comm
        rows, start = Schedule(setup, 0, pictured=False, rows=_ROWS).times(), self.floor.since
        self.rows = np.sort([start, *(t for t in rows.tolist() if not together(t, start))])
        self.first = int(self.rows.searchsorted(start))
        self.scenario, self.setup = scenario, setup
        self.batch: CompiledBatch | None = None
        self.draws = Draws(scenario)
        self.recalled: Callable[[int], Finished | None] = lambda draw: None
        self.keep: Callable[[int, Finished], None] = lambda draw, finished: None
        with shared_errors(comm):
            adviser = Adviser(self.draws.at_medians())  # refuses bad input
            try:
                self._prepare(Draws(scenario, tabled=True).at_medians())
            except InputError as error:  # a name sets what cannot change in time, like a length
                if any(problem.startswith("time.end:") for problem in error.problems):
                    raise InputError("time.end: is uncertain; give all draws one end") from None
        if setup.method.scheme.adaptive and not self.batch:
            for message in adviser.sudden_rules():  # now, since the draws may never end
                warn(message)

    def _prepare(self, tabled: Setup) -> None:
        """Takes the compiled loop, if it does well on a few draws."""
        trees = [self.floor.tree, *tabled.formulas.values()]
        trees += [tree for each in tabled.observations.values() for tree in each.trees().values()]
        trees += [tree for event in tabled.system.events for _, tree in formulas_of(event)]
        for name in sorted(set(tabled.place.drawn).difference(*(t.leaves("table") for t in trees))):
            warn(f"uncertain.{name}: no formula uses it, so it adds no risk; check its spelling")
        if not suits(tabled):
            return
        batch, method = CompiledBatch(tabled, self.rows), tabled.method
        values = next(batches(self.setup.uncertain, tabled.clock.end, _COMPARED, [0]))
        exact = batch(values)
        stuck = np.isnan(exact.means[:, -1, 0]) & ~batch.burst & (exact.lows.min((1, 2)) >= 0)
        if 2 * stuck.sum() > _COMPARED:
            return
        # Long fixed steps make a model of their own, such as a stock that changes once a year.
        if method.named and not method.scheme.adaptive:
            own = Courses.blank(*exact.means.shape)
            for k in range(_COMPARED):
                self._alone(values, k, own)
            room = _AGREE * np.nan_to_num(np.abs(own.means)).max(axis=1, keepdims=True)
            if (np.abs(own.means - exact.means) > room).any():
                return
        self.batch = batch

    def changed(self, change: Callable[[Setup], Setup]) -> "Ensemble":
        """The same draws, each with this change to its setup."""
        other = copy.copy(self)
        other.draws = Draws(self.scenario, change=change)
        other.recalled, other.keep = lambda draw: None, lambda draw, finished: None
        if self.batch:  # its cost is in the rows, which make no difference to the lowest density
            other.rows = np.unique(self.rows[[0, self.first, -1]])
            other.first = min(self.first, 1)
            other.batch = copy.copy(self.batch)
            other.batch.setup, other.batch.rows = change(self.batch.setup), other.rows
        return other

    def _alone(self, values: Values, k: int, courses: Courses) -> tuple[str, list[str]]:
        """Why it failed, if it did, and its warnings."""
        own = {name: each[k] for name, each in values.items()}
        with (
            warnings.catch_warnings(action="ignore", category=EcotoneWarning),
            collected_warnings() as said,
        ):
            try:
                run_alone(self.draws, own, self.rows, Courses(*(part[k] for part in courses)))
            except (InputError, ComputationError) as error:
                return " ".join(str(error).split()), said
        return "", said

    def __call__(self, chosen: np.ndarray, seed: Sequence[int], fan: bool = False) -> Outcome:
        """The draws with these numbers, which rise. Without `fan`, no `means` are kept."""
        comm, rows = self.comm, len(self.rows)
        if fan and len(chosen) * rows * len(self.scenario.species) > _MOST_NUMBERS:
            raise InputError(
                f"--draws: {len(chosen):,} draws of {rows:,} rows are too many to hold; take"
                " fewer, or raise output.series_every"
            )
        shape = len(chosen), len(self.scenario.species)
        kept_rows = rows if fan and comm.rank == 0 else 0
        kept = np.empty((len(chosen), kept_rows, shape[1]))
        whole = Outcome(kept, np.empty(shape), np.empty(shape, int), np.empty(shape), {}, {})
        with doing("Running the draws", len(chosen)) as tick:
            for places, values in self._parts(chosen, seed):
                with shared_errors(comm):
                    part = self._outcome(chosen[places], values, fan, tick)
                for at, means in comm.gather((places, part.means)) or ():
                    whole.means[at] = means
                for at, each in comm.allgather((places, replace(part, means=kept[:0]))):
                    whole.margins[at], whole.fell[at] = each.margins, each.fell
                    whole.yields[at] = each.yields
                    whole.failures |= each.failures
                    whole.notes |= each.notes
        whole.failures = dict(sorted(whole.failures.items()))
        whole.notes = dict(sorted(whole.notes.items()))
        return whole

    def _parts(
        self, chosen: np.ndarray, seed: Sequence[int]
    ) -> Iterator[tuple[np.ndarray, Values]]:
        """This rank's places in `chosen` and their values, a few at a time to save memory."""
        comm, numbers = self.comm, len(self.rows) * len(self.scenario.species)
        size, first = comm.size * max(_AT_ONCE // numbers, len(chosen) // _FEWEST_PARTS, 1), 0
        for batch in batches(self.setup.uncertain, self.setup.clock.end, chosen[-1] + 1, seed):
            last = first + len(next(iter(batch.values())))
            low, high = chosen.searchsorted([first, last]).tolist()
            for start in range(low, high, size):
                places = np.arange(start, min(start + size, high))[comm.rank :: comm.size]
                yield places, {name: each[chosen[places] - first] for name, each in batch.items()}
            first = last

    def _outcome(self, ids: np.ndarray, values: Values, fan: bool, tick: Any) -> Outcome:
        """Of these draws, on this rank."""
        floors, done = self.floor(values), tick.done
        failures, notes = dict[int, str](), dict[int, list[str]]()
        slack = np.full(len(ids), _ON_FLOOR * min(self.setup.clock.tolerance, _FINEST))
        if self.batch and len(ids):
            courses = self.batch(values)
            held = self.batch.tolerances > self.batch.setup.clock.tolerance
            slack[held] = _CHATTER * self.batch.tolerances[held]
        else:
            courses = Courses.blank(len(ids), len(self.rows), len(self.scenario.species))
        for k in np.flatnonzero(np.isnan(courses.means[:, -1, 0])).tolist():
            if finished := self.recalled(draw := int(ids[k])):
                courses.means[k], courses.lows[k], courses.catch[k] = finished.courses
            else:
                said = self._finish(values, k, courses)
                finished = Finished(np.array([part[k] for part in courses]), *said)
                self.keep(draw, finished)
            if finished.failure:
                failures[draw] = finished.failure
            if finished.warnings:
                notes[draw] = finished.warnings
            tick(done + self.comm.size * k + 1)
        tick(done + self.comm.size * len(ids))
        margins, fell, yields = self._judged(courses, floors, slack)
        means = courses.means if fan else courses.means[:, :0]
        return Outcome(means, margins, fell, yields, failures, notes)

    def _finish(self, values: Values, k: int, courses: Courses) -> tuple[str, list[str]]:
        """A draw that has not reached the end. One that has burst or sunk needs no second try."""
        means, lows = courses.means[k], courses.lows[k]
        burst = self.batch is not None and self.batch.burst[k]
        sunk = lows.min() < 0 <= lows[0].min()
        why, said = (_BURST, []) if burst or sunk else self._alone(values, k, courses)
        if (gone := np.isnan(means) & (np.minimum.accumulate(lows) < 0)).any():
            means[gone] = lows[gone] = 0
            why = f"species.{self.scenario.species[gone[-1].argmax()]}: {_SUNK}"
        if why and (once := [f"{n} = {v[k, 0]:.4g}" for n, v in values.items() if len(v[k]) == 1]):
            why += f" (with {', '.join(once)})"
        return why, said

    def _judged(
        self, courses: Courses, floors: np.ndarray, slack: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Margins, the rows of the falls, and yields. A dip within the `slack` is no fall."""
        first, lows = self.first, courses.lows[:, self.first :]
        if first:
            lows[:, 0] = np.fmin(courses.means[:, first], np.inf)
        over = np.minimum.accumulate(lows, axis=1) - floors[:, None, None]
        over[(over < 0) & (over > -(slack * floors)[:, None, None])] = 0
        # A row's catch is that since the row before, so only the start's own counts.
        counted = courses.catch[:, first + 1 :] if first else courses.catch
        yields = counted.sum(axis=1) / (self.rows[-1] - self.rows[first])
        return over[:, -1] / self.floor.median, first + (over >= 0).sum(axis=1), yields
