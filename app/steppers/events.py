"""Events: when they fall, and what they do to the densities."""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ecotone.errors import ComputationError
from ecotone.formulas.expression import DENSITY, ZERO, Expr, density, evaluate
from ecotone.formulas.zero import without_cancellation
from ecotone.habitat.sampling import Data
from ecotone.inputs.sections.events import formulas_of, just_after, together
from ecotone.inputs.values import Event
from ecotone.parallel import global_max, reduced
from ecotone.space.operators.equations import Equations

_ROUNDING = 1e-12  # of a species' largest density: a result this far below 0 is still 0
_SIMPLE = 10**6  # the largest denominator of a time that was typed as a decimal or a fraction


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
    for lap in (laps, laps + 1) if event.every else (0,):
        shift = lap * (event.every or 0.0)
        if (k := bisect_right(event.at, t, key=shift.__add__)) < len(event.at):
            return _repeated(event.at[k], event.every or 0.0, lap)
    return math.inf


def _repeated(first: float, every: float, laps: int) -> float:
    """With one rounding in all, so that twelve tenths are the 1.2 of a formula."""
    (a, b), (c, d) = _as_meant(first), _as_meant(every)
    return (a * d + laps * c * b) / (b * d)


@lru_cache
def _as_meant(value: float) -> tuple[int, int]:
    """The simple fraction that rounds to this value, if there is one."""
    simple = Fraction(value).limit_denominator(_SIMPLE)
    return (simple if float(simple) == value else value).as_integer_ratio()


def data_jumps(data: Data, step: float) -> list[Event]:
    """Events that only break a scheme's history. Rows closer than the steps cannot be followed."""
    found = []
    for name, timing in data.timings.items():
        if timing.stepped and just_after(np.diff(timing.times).mean()) >= step:
            times = np.unique(timing.times % timing.period) if timing.period else timing.times
            found.append(Event(name, tuple(times[times >= 0].tolist()), timing.period, {}, {}, {}))
    return found


class Change(NamedTuple):
    """What one key of an event does. The trees are of the densities before the event."""

    key: str
    species: str
    after: Expr  # with what the earlier keys have done to this species
    taken: Expr


def changes_of(event: Event, prepare: Callable[[Expr], Expr]) -> list[Change]:
    """A take is never less than nothing, nor more than there is."""
    changes, after = [], dict[str, Expr]()
    for key, formula in formulas_of(event):
        action, name = key.split(".")[-2:]
        amount, u, taken = prepare(formula), density(name), ZERO
        if action == "take":
            within = Expr("min", Expr("max", ZERO, amount), u)
            taken = Expr("where", Expr("<", ZERO, u), within, ZERO)
            after[name] = u - taken
        elif action == "add":
            after[name] = after.get(name, u) + amount
        else:
            after[name] = amount
        changes.append(Change(key, name, after[name], taken))
    return changes


class Actions:
    """Collective. Events act on nodes, but not on those where a boundary fixes the value.

    In the `changes` of each event, a total is a further density. `integrands` has its formula.
    """

    def __init__(self, equations: Equations) -> None:
        self.equations, self.space = equations, equations.space
        self.sampler = self.space.sampler()
        self.integrands: dict[str, Expr] = {}
        self._changes = {
            change.key: change
            for event in equations.system.events
            for change in changes_of(event, self._prepared)
        }

    def changes(self, event: Event) -> list[Change]:
        return [self._changes[key] for key, _ in formulas_of(event)]

    def _prepared(self, tree: Expr) -> Expr:
        """Blended, with each total as a further density, which blending leaves alone."""
        done: dict[Expr, Expr] = {}

        def visit(node: Expr) -> Expr:
            if node not in done:
                done[node] = node.mapped(visit)
                if node.op == "total":
                    name = f"total {len(self.integrands)}"
                    self.integrands[name] = self.space.blended(done[node].args[0])
                    done[node] = density(name)
            return done[node]

        return self.space.blended(without_cancellation(visit(tree)))

    def __call__(self, occasion: Occasion, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The densities after it, and this rank's share of the catch."""
        catch = np.zeros(len(u))
        for event in occasion.events:
            u = self._act(event, occasion.t, u, catch)
        return u, catch

    def _act(self, event: Event, t: float, u: np.ndarray, catch: np.ndarray) -> np.ndarray:
        equations, new = self.equations, u.copy()
        lookup = self.lookup(t, u)
        for change in self.changes(event):
            i = equations.index[change.species]
            fixed = equations.fixed[i]
            new[i] = np.where(fixed, u[i], evaluate(change.after, lookup))
            if change.taken is not ZERO:
                catch[i] += self._share(np.where(fixed, 0, evaluate(change.taken, lookup)))
            self._require_density(change.key, t, u, new[i])
        return new

    def _share(self, values: Any) -> float:
        space = self.space
        return float(np.broadcast_to(values, space.size)[: space.owned] @ space.mass[: space.owned])

    def lookup(self, t: float, u: np.ndarray) -> Callable[[Expr], Any]:
        """For `evaluate`. It is collective, where it meets a total."""
        known: dict[str, Any] = dict(zip(self.equations.names, u, strict=True))

        def lookup(node: Expr) -> Any:
            if node.op != "density":
                return None if node.needs & DENSITY else self.sampler(node, t)
            if (name := node.value[0]) not in known:
                integrand = evaluate(self.integrands[name], lookup)
                known[name] = reduced(self.space.comm, self._share(integrand))
            return known[name]

        return lookup

    def _require_density(self, key: str, t: float, old: np.ndarray, new: np.ndarray) -> None:
        # Where a scheme has left a density below 0, the event is not to blame.
        low = new.min(initial=0, where=(old >= 0).all(axis=0))
        size, depth = global_max(self.space.comm, [np.abs(new).max(initial=0), -low])
        if not size < math.inf:
            fault, remedy = "is not finite", "look for a division by 0, or a root below 0"
        elif depth > _ROUNDING * size and not self.equations.signed:
            fault, remedy = "makes the density negative", "use take, which stops at 0"
        else:
            return
        raise ComputationError(
            f"{key}: {fault} at {self.space.data.calendar.spelt(t, 10)}; {remedy}"
        )
