"""The one loop through time: it takes a stepper to each event and each time that is asked for."""

import sys
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ecotone.inputs.sections.events import together
from ecotone.inputs.values import Event
from ecotone.steppers.events import Occasion, occasion_after
from ecotone.steppers.interface import Moment, Resumable, Saved, Stepper

# From the densities before an occasion's events: those after, and the catch.
Act = Callable[[Occasion, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Reason(Enum):
    """Why the loop has stopped."""

    OUTPUT = auto()  # at a time that was asked for, after any events there
    PAUSE = auto()  # after `pause_after` attempts at a step
    BEFORE_EVENTS = auto()
    AFTER_EVENTS = auto()


class Stop(NamedTuple):
    reason: Reason
    moment: Moment


class Integration[S: Stepper]:
    """Collective. Events up to the time `passed` are taken to have acted already.

    `due` are the next events. A caller may change `pause_after` at any stop.
    """

    def __init__(self, stepper: S, events: Sequence[Event], act: Act, passed: float = -1.0) -> None:
        self.stepper, self.events, self.act = stepper, events, act
        self.pause_after = sys.maxsize
        self._pass(passed)

    def stops(self, times: Iterable[float]) -> Iterator[Stop]:
        """Up to the last of the `times`, which rise. See `Stepper.expect` for several at once."""
        reached = -np.inf
        for target in times:
            if target <= reached:
                continue
            while self.due.t <= target or together(self.due.t, target):
                before = yield from self._advance(self.due.t)
                yield Stop(Reason.BEFORE_EVENTS, before)
                fields, catch = self.act(self.due, before.fields)
                self.stepper.restart(after := Moment(self.due.t, fields, before.catch + catch))
                self._pass(self.due.t)
                yield Stop(Reason.AFTER_EVENTS, after)
            if together(self._passed, target):  # the two differ by rounding, so take no step
                moment = self.stepper.current()._replace(t=target)
            else:
                moment = yield from self._advance(target)
            reached = moment.t[-1] if isinstance(moment.t, np.ndarray) else target
            yield Stop(Reason.OUTPUT, moment)

    def singly(self, times: np.ndarray) -> Iterator[Stop]:
        """The same with one output for each time, however many the stepper works out at once."""
        self.stepper.expect(times)
        for stop in self.stops(times.tolist()):
            t, fields, catch = stop.moment
            if isinstance(t, np.ndarray):
                for each in map(Moment, t.tolist(), fields.T[:, :, None], catch.T):
                    yield Stop(stop.reason, each)
            else:
                yield stop

    def reach(self, t: float) -> Moment:
        return next(stop.moment for stop in self.stops([t]) if stop.reason is Reason.OUTPUT)

    def _advance(self, target: float) -> Generator[Stop, None, Moment]:
        while (moment := self.stepper.advance(target, self.pause_after)) is None:
            yield Stop(Reason.PAUSE, self.stepper.current())
        return moment

    def _pass(self, t: float) -> None:
        self._passed, self.due = t, occasion_after(self.events, t)
        self.stepper.barrier = self.due.t

    def save(self: "Integration[Resumable]") -> Saved:
        saved = self.stepper.save()
        facts = {"events_until": self._passed} if self.events else {}
        return saved._replace(facts=saved.facts | facts)

    def restore(self: "Integration[Resumable]", saved: Saved) -> None:
        facts = dict(saved.facts)
        passed = facts.pop("events_until", facts["t"] if self.events else -1.0)
        self.stepper.restore(saved._replace(facts=facts))
        self._pass(passed)
