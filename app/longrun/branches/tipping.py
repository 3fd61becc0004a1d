"""A diagram in words: where a stable state is lost, what follows, and how far back it returns.

A `direction` is 1 as the key rises, and -1 as it falls.
"""

import math
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ecotone.longrun.attractor import attractor
from ecotone.longrun.branches.diagram import Diagram
from ecotone.longrun.branches.points import Point, Row
from ecotone.longrun.state import State

Stretch = list[Row]  # of stable states, by rising value of the key, with the points at its ends

_BEYOND = 0.01  # of a tipping point's value: how far past it a plain run looks
_BUDGET = 0.25  # of the usual search for where that run leads
_TRACE = 1e-6  # of its largest density: what an absent species starts it with
_CHANGED = 0.05  # relative: a smaller jump of a species is not worth a word
_MOST_TOLD = 4  # tipping points
_NARROW = 1e-3  # of the key's unit: a narrower gap between branches is not reported


class _Limit(NamedTuple):
    """The point at which a stretch of stable states ends, in this direction."""

    stretch: Stretch
    direction: int
    point: Point


def stretches(diagram: Diagram) -> Iterator[Stretch]:
    for branch in diagram.branches:
        rows = branch.rows
        start = 0
        for stable, run in groupby(row.stable for row in rows):
            stop = start + len(list(run))
            if stable:
                with_neighbours = rows[max(start - 1, 0) : stop + 1]
                kept = [row for row in with_neighbours if row.stable or row.point]
                yield kept if kept[0].value < kept[-1].value else kept[::-1]
            start = stop


def uncovered(diagram: Diagram, parts: list[list[Row]]) -> list[tuple[float, float]]:
    """The stretches of the key's range that none of these reaches."""
    spans = sorted(
        (min(r.value for r in rows), max(r.value for r in rows)) for rows in parts if rows
    )
    gaps, reached = [], diagram.problem.low
    for low, high in [*spans, (diagram.problem.high, math.inf)]:
        if low - reached > _NARROW * diagram.continuation.unit(low):
            gaps.append((reached, low))
        reached = max(reached, high)
    return gaps


class TippingPoints:
    """Collective. `tips` are the points at which the densities jump."""

    def __init__(self, diagram: Diagram, key: str) -> None:
        self.diagram, self.problem, self.key = diagram, diagram.problem, key
        self.stable = list(stretches(diagram))
        self.tips: list[dict[str, float | str | None]] = []
        abrupt: list[_Limit] = []
        gradual: list[str] = []
        told: set[Point] = set()
        for limit in self._limits():
            if limit.point.type != "hopf" and not self._next(limit.stretch, limit.direction):
                abrupt.append(limit)
            elif limit.point not in told:
                gradual.append(self._gradual(*limit))
                told.add(limit.point)
        # The states with the most species come first, and then rises of the key.
        abrupt.sort(key=lambda limit: (-len(_middle(limit.stretch).present), -limit.direction))
        jumps = []
        for _, direction, point in abrupt[:_MOST_TOLD]:
            if point not in told:
                sentence, back = self._sudden(direction, point)
                jumps.append(sentence)
                told.add(point)
                if back:  # the way back needs no more words
                    told.add(back)
        self.sentences = list(dict.fromkeys(jumps + gradual))  # mirror images say the same

    def _limits(self) -> list[_Limit]:
        """By rising value of the key."""
        limits = []
        for direction in (1, -1):
            for stretch in self.stable:
                if point := self._point(stretch, direction):
                    limits.append(_Limit(stretch, direction, point))
        return sorted(limits, key=lambda limit: limit.point.row.value)

    def _next(self, stretch: Stretch, direction: int) -> Stretch | None:
        """The stable states that carry on from where these end."""
        point = self._point(stretch, direction)
        if point is None:
            return None
        value = _end(stretch, direction).value
        for other in self.stable:
            goes_further = direction * (_end(other, direction).value - value) > 0
            if goes_further and self._point(other, -direction) is point:
                return other
        return None

    def _point(self, stretch: Stretch, direction: int) -> Point | None:
        """The bifurcation point at this end, if there is one."""
        point = _end(stretch, direction).point
        return self.diagram.leader(point) if point else None

    def _passing(self, direction: int, point: Point) -> str:
        return f"As {self.key} {'rises' if direction > 0 else 'falls'} past {point.row.value:.6g}"

    def _gradual(self, stretch: Stretch, direction: int, point: Point) -> str:
        """The sentence for a point at which the densities do not jump."""
        if point.type == "hopf":
            return (
                f"{self._passing(direction, point)} (a Hopf point), the steady state gives way to"
                f" growing oscillations, at first with a period of {period(point):.4g}."
            )
        after = self._next(stretch, direction) or stretch
        before, later = _middle(stretch), _middle(after)
        if set(before.present) < set(later.present):  # a gain is told as a loss, the other way
            before, later, direction = later, before, -direction
        lost = [self.problem.names[i] for i in before.present if i not in later.present]
        if lost:
            verb = "dwindles" if len(lost) == 1 else "dwindle"
            return (
                f"{self._passing(direction, point)}, {' and '.join(lost)} {verb}"
                f" to nothing, and can return as soon as {self.key} is back"
                f" {'below' if direction > 0 else 'above'} that."
            )
        peaks = self.diagram.continuation.peaks
        spreads = [(row.spreads / peaks).max() for row in (before, later)]
        if spreads[1] < spreads[0]:  # it is told towards the less uniform state
            direction = -direction
        what = "a pattern" if min(spreads) < _TRACE < max(spreads) else "another state"
        return (
            f"{self._passing(direction, point)} (a branching point), {what} takes over gradually."
        )

    def _run(self, point: Point, value: float) -> tuple[State, np.ndarray | None]:
        """Where the state at a point leads, once the key has this value; and its mean densities."""
        problem = self.problem
        _, u = problem.local(np.append(point.state.x[:-1], value))
        absent = [i for i in problem.roles.everyone if i not in point.row.present]
        u[absent] = _TRACE * self.diagram.continuation.peaks[absent, None]
        with problem.community(value) as found:
            state = attractor(found, u, _BUDGET)
            averages = found.averages(state) if state.known else None
        return state, averages.mean if averages else None

    def _sudden(self, direction: int, point: Point) -> tuple[str, Point | None]:
        """The sentence for a tipping point, and the point at which the densities jump back.

        A plain run, just beyond it, shows what follows. The point is added to `tips`.
        """
        problem, key, at = self.problem, self.key, point.row.value
        scale = min(abs(at) or math.inf, self.diagram.continuation.unit(at))
        beyond = float(np.clip(at + direction * _BEYOND * scale, problem.low, problem.high))
        state, after = self._run(point, beyond)
        tip = {"value": at, "direction": "rising" if direction > 0 else "falling", "recovery": None}
        self.tips.append(tip)
        name = "fold" if point.type == "fold" else f"{point.type} point"
        text = f"{self._passing(direction, point)} (a {name}), "
        if after is None:
            reason = state.reason.partition(", at t")[0]
            return f"{text}the stable state is lost: in a plain run, {reason}.", None

        collapses, other_jumps = self._jumps(point.row.means, after)
        jumps = collapses + other_jumps
        text += ", and ".join(jumps) or "the pattern of the densities changes at once"
        if state.kind != "steady":
            return f"{text}, and never {'settles' if len(jumps) == 1 else 'settle'}.", None
        if set(problem.roles.drained) - set(state.present):
            return f"{text}. It does not recover by itself, wherever {key} goes back to.", None

        # Hysteresis: follow the new states back, to where they are lost in their turn.
        x = problem.whole(beyond, state.fields, beyond)
        stretch = self._landing(x)
        if not stretch:
            if not problem.finest.place.domain.periodic:
                self.diagram.seeds.append(x)
            return f"{text}, to a state on none of the branches that were followed.", None
        while following := self._next(stretch, -direction):
            stretch = following
        back = self._point(stretch, -direction)
        verb = "recover" if collapses else "return"
        if not back:
            end = _end(stretch, -direction).value
            moves = "falls" if direction > 0 else "rises"
            return f"{text}. It does not {verb} as {key} {moves} back towards {end:.6g}.", None
        if back.type == "hopf":
            return f"{text}. That lasts until {key} is back at {back.row.value:.6g}.", None
        tip["recovery"] = back.row.value
        side = "below" if direction > 0 else "above"
        return f"{text}. It {verb}s only once {key} is back {side} {back.row.value:.6g}.", back

    def _jumps(self, before: np.ndarray, after: np.ndarray) -> tuple[list[str], list[str]]:
        """A clause for each mean density that changes much: the collapses, and the others."""
        changed = np.abs(after - before) > _CHANGED * np.maximum(np.abs(after), np.abs(before))
        collapses, others = [], []
        for i in np.flatnonzero(changed):
            name = self.problem.names[i]
            change = f"from a mean of {before[i]:.4g} to {after[i]:.4g}"
            if after[i] < before[i] and not self.problem.signed:
                collapses.append(f"{name} collapses {change}")
            else:
                others.append(f"{name} jumps {change}")
        return collapses, others

    def _landing(self, x: np.ndarray) -> Stretch | None:
        """The stable states among which a plain run has ended."""
        value, shape = x[-1], self.diagram.row(x).shape
        sizes = np.abs(shape).max(axis=0) + self.diagram.continuation.peaks * _TRACE

        def gap(stretch: Stretch) -> float:
            values = [row.value for row in stretch]
            if not values[0] <= value <= values[-1]:
                return math.inf
            table = np.array([row.shape.ravel() for row in stretch])
            interpolated = np.array([np.interp(value, values, column) for column in table.T])
            return float(np.max(np.abs(interpolated.reshape(shape.shape) - shape) / sizes))

        best = min(self.stable, key=gap)
        return best if gap(best) < _CHANGED else None


def _end(stretch: Stretch, direction: int) -> Row:
    return stretch[-1 if direction > 0 else 0]


def _middle(stretch: Stretch) -> Row:
    return stretch[len(stretch) // 2]


def period(point: Point) -> float:
    """Of the oscillation that starts at a Hopf point."""
    return 2 * math.pi / abs(point.state.values[point.tests[0]].imag)
