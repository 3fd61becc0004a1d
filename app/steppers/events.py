"""Events: when they fall, what they do to the densities, and a stepper that stops for them."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ecotone.errors import ComputationError
from ecotone.formulas.expression import DENSITY, Expr, density, evaluate
from ecotone.habitat.sampling import Data
from ecotone.inputs.sections.events import formulas_of, just_after, together
from ecotone.inputs.values import Event
from ecotone.parallel import global_max, reduced
from ecotone.space.operators.equations import Equations
from ecotone.steppers.interface import Moment, Restartable, Saved, Stepper

_ROUNDING = 1e-12  # of a species' largest density: a result this far below 0 is still 0


class Occasion(NamedTuple):
    t: float
    events: tuple[Event, ...]  # in file order


def occasion_after(events: Sequence[Event], t: float) -> Occasion:
    """The next one; at infinity if there is none."""
    times = [_time_after(event, just_after(t)) for event in events]
    first = min(times, default=math.inf)
    due = (event for event, time in zip(events, times, strict=True) if together(time, first))
    return Occasion(first, tuple(due))


def _time_after(event: Event, t: float) -> float:
    laps = max(0, math.floor((t - event.at[0]) / event.every)) if event.every else 0
    for shift in (laps * event.every, (laps + 1) * event.every) if event.every else (0.0,):
        if (k := bisect_right(event.at, t, key=shift.__add__)) < len(event.at):
            return event.at[k] + shift
    return math.inf


def data_jumps(data: Data, step: float) -> list[Event]:
    """Events that only break a scheme's history. Rows closer than the steps cannot be followed."""
    found = []
    for name, timing in data.timings.items():
        if timing.stepped and just_after(np.diff(timing.times).mean()) >= step:
            times = np.unique(timing.times % timing.period) if timing.period else timing.times
            found.append(Event(name, tuple(times[times >= 0].tolist()), timing.period, {}, {}, {}))
    return found


class Actions:
    """Collective. Events act on nodes, but not on those where a boundary fixes the value."""

    def __init__(self, equations: Equations) -> None:
        self.equations, self.space = equations, equations.space
        self._sampler = self.space.sampler()
        self._integrands: dict[str, Expr] = {}
        self._trees = {
            key: self._prepared(tree)
            for event in equations.system.events
            for key, tree in formulas_of(event)
        }

    def _prepared(self, tree: Expr) -> Expr:
        """Blended, with each total as a further density, which blending leaves alone."""
        done: dict[Expr, Expr] = {}

        def visit(node: Expr) -> Expr:
            if node not in done:
                done[node] = node.mapped(visit)
                if node.op == "total":
                    name = f"total {len(self._integrands)}"
                    self._integrands[name] = self.space.blended(done[node].args[0])
                    done[node] = density(name)
            return done[node]

        return self.space.blended(visit(tree))

    def __call__(self, occasion: Occasion, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The densities after it, and this rank's share of the catch."""
        catch = np.zeros(len(u))
        for event in occasion.events:
            u = self._act(event, occasion.t, u, catch)
        return u, catch

    def _act(self, event: Event, t: float, u: np.ndarray, catch: np.ndarray) -> np.ndarray:
        equations, new = self.equations, u.copy()
        known: dict[str, Any] = dict(zip(equations.names, u, strict=True))
        for key, _ in formulas_of(event):
            action, name = key.split(".")[-2:]
            i, values = equations.index[name], self._value(self._trees[key], t, known)
            if action == "take":
                values = np.where(u[i] > 0, np.clip(values, 0, u[i]), 0)
            values = np.array(np.broadcast_to(values, len(u[i])))
            fixed = equations.transports[i].dirichlet.nodes
            values[fixed] = u[i, fixed] if action == "set" else 0
            if action == "take":
                catch[i] += self._share(values)
                new[i] -= values
            else:
                new[i] = values if action == "set" else new[i] + values
            self._require_density(key, t, u, new[i])
        return new

    def _share(self, values: Any) -> float:
        space = self.space
        return float(np.broadcast_to(values, space.size)[: space.owned] @ space.mass[: space.owned])

    def _value(self, tree: Expr, t: float, known: dict[str, Any]) -> Any:
        def lookup(node: Expr) -> Any:
            if node.op != "density":
                return None if node.needs & DENSITY else self._sampler(node, t)
            if (name := node.value[0]) not in known:
                integrand = self._value(self._integrands[name], t, known)
                known[name] = reduced(self.space.comm, self._share(integrand))
            return known[name]

        return evaluate(tree, lookup)

    def _require_density(self, key: str, t: float, old: np.ndarray, new: np.ndarray) -> None:
        # Where a scheme has left a density below 0, the event is not to blame.
        low = new.min(initial=0, where=(old >= 0).all(axis=0))
        size, depth = global_max(self.space.comm, [np.abs(new).max(initial=0), -low])
        if size < math.inf and (self.equations.signed or depth <= _ROUNDING * size):
            return
        when = self.space.data.calendar.spelt(t, 10)
        raise ComputationError(
            f"{key}: makes the density negative at {when}; use take, which stops at 0"
            if size < math.inf
            else f"{key}: is not finite at {when}; look for a division by 0, or a root below 0"
        )


class EventStepper(Stepper):
    """Takes `inner` to each event, and starts it again from the densities after it."""

    def __init__(self, inner: Restartable, equations: Equations, events: Sequence[Event]) -> None:
        self.inner, self.events, self._act = inner, events, Actions(equations)
        self._pass(-1.0)

    def _pass(self, t: float) -> None:
        """All events up to `t` have acted."""
        self._passed, self._next = t, occasion_after(self.events, t)
        self.inner.barrier = self._next.t
        self.t, self.steps = self.inner.t, self.inner.steps

    def start(self, fields: np.ndarray) -> None:
        self.inner.start(fields)
        self._pass(-1.0)

    def expect(self, times: np.ndarray) -> None:
        self.inner.expect(times)

    def advance(self, target: float, budget: int) -> Moment | None:
        last = self.steps + budget
        while (t := self._next.t) <= target or together(t, target):
            if last <= self.steps or not (moment := self._towards(t, last)):
                return None
            fields, catch = self._act(self._next, moment.fields)
            self.inner.restart(Moment(t, fields, moment.catch + catch))
            self._pass(t)
            last -= 1  # so that a crowd of events within one step can be interrupted too
        if not together(self._passed, target):
            return self._towards(target, last)
        moment = self._towards(self._passed, last)
        return moment and moment._replace(t=target)

    def _towards(self, t: float, last: int) -> Moment | None:
        moment = self.inner.advance(t, max(0, last - self.steps))
        self.t, self.steps = self.inner.t, self.inner.steps
        return moment

    def save(self) -> Saved:
        saved = self.inner.save()
        return saved._replace(facts=saved.facts | {"events_until": self._passed})

    def restore(self, saved: Saved) -> None:
        facts = dict(saved.facts)
        passed = facts.pop("events_until", facts["t"])
        self.inner.restore(saved._replace(facts=facts))
        self._pass(passed)

    def statistics(self) -> dict[str, int]:
        return self.inner.statistics()

    def close(self) -> None:
        self.inner.close()
