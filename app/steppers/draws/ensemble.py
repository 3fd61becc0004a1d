"""All the draws of a scenario, shared among the ranks. Each is run whole on one."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ecotone.errors import ComputationError, EcotoneWarning, InputError, heard
from ecotone.inputs.scenario import Scenario, drawn_setup, setup_of
from ecotone.parallel import Comm, agreed, on_root
from ecotone.progress import doing
from ecotone.steppers.advice import Adviser
from ecotone.steppers.draws.alone import run_alone
from ecotone.steppers.draws.courses import Courses
from ecotone.steppers.draws.sampling import Values, batches
from ecotone.steppers.draws.together import Together, suits
from ecotone.steppers.schedule import Schedule

_MOST_INTERVALS, _MOST_NUMBERS = 100_000, 100_000_000  # of one name, and in all the courses
_COMPARED, _AGREE = 8, 0.005  # draws in which a fixed scheme must be this near its equations
_SUNK = "went below 0 and had no finite course from there, so it counts as 0"


@dataclass
class Outcome:
    """In the order of the draws."""

    means: np.ndarray  # (draws, rows, species), on rank 0 only. NaN from a failure on
    lowest: np.ndarray  # (draws, species), up to any failure
    fell: np.ndarray  # (draws, species): the row by which it was below the floor, or past the last
    yields: np.ndarray  # (draws, species): the catch per unit time
    failures: dict[int, str]
    notes: dict[int, list[str]]  # the warnings of the draws that gave any


class Ensemble:
    """Collective."""

    def __init__(self, scenario: Scenario, comm: Comm) -> None:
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
        self.rows, self.comm = Schedule(setup, 0, pictured=False).times(), comm
        if setup.place.domain.shape == "point" and not setup.method.named:
            scenario = scenario.replace({"method.scheme": "adaptive", "method.start": None})
        self.scenario, self.setup = scenario, setup_of(scenario)
        self.together: Together | None = None
        medians = {name: each.median for name, each in setup.uncertain.items()}
        on_root(comm, lambda: bool(Adviser(drawn_setup(scenario, medians))))  # refuses bad input
        with agreed(comm):
            try:
                if suits(tabled := drawn_setup(scenario, medians, tabled=True)):
                    self.together = Together(tabled, self.rows)
            except InputError as error:  # a name sets what cannot change in time, like a length
                if any(problem.startswith("time.end:") for problem in error.problems):
                    raise InputError("time.end: is uncertain; give all draws one end") from None
            if self.together and self.setup.method.scheme != "adaptive" and not self._faithful():
                self.together = None

    def _faithful(self) -> bool:
        """Long fixed steps make a model of their own, such as a stock that changes once a year."""
        assert self.together
        values = next(batches(self.setup.uncertain, self.setup.clock.end, _COMPARED, [0]))
        exact = self.together(values).means
        own = Courses.blank(*exact.shape)
        for k in range(len(exact)):
            self._alone(values, k, own)
        room = _AGREE * np.nan_to_num(np.abs(exact)).max(axis=1, keepdims=True)
        return bool(np.allclose(own.means, exact, rtol=0, atol=room, equal_nan=True))

    def _alone(self, values: Values, k: int, courses: Courses) -> tuple[str, list[str]]:
        """Why it failed, if it did, and its warnings."""
        own = {name: each[k] for name, each in values.items()}
        with warnings.catch_warnings(action="ignore", category=EcotoneWarning), heard() as said:
            try:
                run_alone(self.scenario, own, self.rows, Courses(*(part[k] for part in courses)))
            except (InputError, ComputationError) as error:
                drawn = ", ".join(f"{n} = {v[0]:.4g}" for n, v in own.items() if len(v) == 1)
                return " ".join(str(error).split()) + f" (with {drawn})" * bool(drawn), said
        return "", said

    def __call__(self, count: int, seed: Sequence[int], floor: float, fan: bool = False) -> Outcome:
        """Without `fan`, no `means` are kept."""
        comm, rows, names = self.comm, len(self.rows), self.scenario.species
        if fan and count * rows * len(names) > _MOST_NUMBERS:
            raise InputError(
                f"--draws: {count:,} draws of {rows:,} rows are too many to hold; take fewer, or"
                " raise output.series_every"
            )
        parts, first = list[Any](), 0
        failures, notes = dict[int, str](), dict[int, list[str]]()
        with doing("Running the draws", count) as tick, agreed(comm):
            for batch in batches(self.setup.uncertain, self.setup.clock.end, count, seed):
                ids = np.arange(first, first := first + len(next(iter(batch.values()))))
                mine = ids % comm.size == comm.rank
                ids, values = ids[mine], {name: each[mine] for name, each in batch.items()}
                courses = Courses.blank(len(ids), rows, len(names))
                courses = self.together(values) if self.together else courses
                for k in np.flatnonzero(np.isnan(courses.means[:, -1, 0])).tolist():
                    why, said = "", list[str]()
                    if not courses.lows[k, -1].min() < 0 <= courses.lows[k, 0].min():
                        why, said = self._alone(values, k, courses)
                    gone = np.isnan(courses.means[k]) & (courses.lows[k] < 0)
                    courses.means[k][gone] = 0
                    if gone.any():
                        why = f"species.{names[gone[-1].argmax()]}: {_SUNK}"
                    failures |= {int(ids[k]): why} if why else {}
                    notes |= {int(ids[k]): said} if said else {}
                    tick(ids[k] + 1)
                fell = (courses.lows >= floor).sum(axis=1)
                means = courses.means[:, : rows * fan].copy()
                parts.append((ids, means, courses.lows[:, -1].copy(), fell, courses.catch))
                tick(first)
        ids, means, *rest = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(np.concatenate(comm.allgather(ids)))
        means = np.concatenate(pieces)[order] if (pieces := comm.gather(means)) else means[:0]
        lowest, fell, catch = (np.concatenate(comm.allgather(each))[order] for each in rest)
        failures, notes = (
            dict(sorted(item for part in comm.allgather(each) for item in part.items()))
            for each in (failures, notes)
        )
        return Outcome(means, lowest, fell, catch / self.rows[-1], failures, notes)


def topic(message: str) -> str:
    """The same for messages that differ only in their numbers."""
    return re.sub(r"-?\d[\d.:,e+-]*", "", message.partition(";")[0])
