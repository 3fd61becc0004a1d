"""A diagram in words: where a stable state is lost, what follows, and how far back it returns."""

import math
from collections.abc import Iterator
from itertools import groupby

import numpy as np

from ecotone.longrun.attractor import attractor
from ecotone.longrun.branches.diagram import Diagram, Point, Row
from ecotone.longrun.state import State

Stretch = list[Row]  # of stable states, by rising value of the key, with the points at its ends

_BEYOND = 0.01  # of a tipping point's value: how far past it a plain run looks
_BUDGET = 0.25  # of the usual search for where that run leads
_TRACE = 1e-6  # of its largest density: what an absent species starts it with
_CHANGED = 0.05  # relative: a smaller jump of a species is not worth a word
_MOST_TOLD = 4  # tipping points


def stretches(diagram: Diagram) -> Iterator[Stretch]:
    for rows in (branch.rows for branch in diagram.branches):
        for stable, run in groupby(range(len(rows)), lambda k: rows[k].stable):  # noqa: B023
            if stable:
                first, *_, last = 2 * list(run)
                near = range(max(first - 1, 0), min(last + 2, len(rows)))
                kept = [rows[k] for k in near if rows[k].stable or rows[k].point]
                yield kept if kept[0].value < kept[-1].value else kept[::-1]


def uncovered(diagram: Diagram, parts: list[list[Row]]) -> list[tuple[float, float]]:
    """The stretches of the key's range that none of these reaches."""
    spans = sorted(
        (min(r.value for r in rows), max(r.value for r in rows)) for rows in parts if rows
    )
    gaps, reached = [], diagram.problem.low
    for low, high in [*spans, (diagram.problem.high, math.inf)]:
        if low - reached > 1e-3 * diagram.continuation.unit(low):
            gaps.append((reached, low))
        reached = max(reached, high)
    return gaps


class TippingPoints:
    """Collective. `tips` are the points at which the densities jump."""

    def __init__(self, diagram: Diagram, key: str) -> None:
        self.diagram, self.problem, self.key = diagram, diagram.problem, key
        self.stable = list(stretches(diagram))
        self.tips: list[dict[str, float | str | None]] = []
        self.sentences: list[str] = []
        ends = [(s, way, p) for way in (1, -1) for s in self.stable if (p := self._point(s, way))]
        ends.sort(key=lambda end: end[2].row.value)
        sudden, told = [], set()
        for stretch, way, point in ends:
            if point.type != "hopf" and not self._next(stretch, way):
                sudden.append((len(stretch[len(stretch) // 2].present), way, point))
            elif point not in told:
                self.sentences.append(self._gradual(stretch, way, point))
                told.add(point)
        # Losses of species come first, then rises of the key. The way back needs no more words.
        sudden.sort(key=lambda end: (-end[0], -end[1]))
        jumps = []
        for _, way, point in sudden[:_MOST_TOLD]:
            if point not in told:
                sentence, back = self._sudden(way, point)
                jumps.append(sentence)
                told |= {point, back} if back else {point}
        self.sentences = list(dict.fromkeys(jumps + self.sentences))  # mirror images say the same

    def _next(self, stretch: Stretch, way: int) -> Stretch | None:
        """The stable states that carry on from where these end."""
        point, value = self._point(stretch, way), _end(stretch, way).value
        joined = (s for s in self.stable if point and self._point(s, -way) is point)
        return next((s for s in joined if way * (_end(s, way).value - value) > 0), None)

    def _point(self, stretch: Stretch, way: int) -> Point | None:
        return (point := _end(stretch, way).point) and self.diagram.leader(point)

    def _passing(self, way: int, point: Point) -> str:
        return f"As {self.key} {'rises' if way > 0 else 'falls'} past {point.row.value:.6g}"

    def _gradual(self, stretch: Stretch, way: int, point: Point) -> str:
        if point.type == "hopf":
            return (
                f"{self._passing(way, point)} (a Hopf point), the steady state gives way to"
                f" growing oscillations, at first with a period of {period(point):.4g}."
            )
        after = self._next(stretch, way) or stretch
        before, later = (rows[len(rows) // 2] for rows in (stretch, after))
        if set(before.present) < set(later.present):
            before, later, way = later, before, -way
        if lost := [self.problem.names[i] for i in before.present if i not in later.present]:
            return (
                f"{self._passing(way, point)}, {' and '.join(lost)} dwindle{'s' * (len(lost) == 1)}"
                f" to nothing, and can return as soon as {self.key} is back"
                f" {'below' if way > 0 else 'above'} that."
            )
        spreads = [
            (row.shape[1] / self.diagram.continuation.peaks).max() for row in (before, later)
        ]
        way *= 1 if spreads[1] >= spreads[0] else -1
        what = "a pattern" if min(spreads) < _TRACE < max(spreads) else "another state"
        return f"{self._passing(way, point)} (a branching point), {what} takes over gradually."

    def _run(self, point: Point, value: float) -> tuple[State, np.ndarray | None]:
        """Where the state at a point leads, once the key has this value; and its mean densities."""
        problem = self.problem
        u = problem.local(np.append(point.state.x[:-1], value))[1]
        absent = [i for i in problem.roles.everyone if i not in point.row.present]
        u[absent] = _TRACE * self.diagram.continuation.peaks[absent, None]
        with problem.community(value) as found:
            state = attractor(found, u, _BUDGET)
            averages = found.averages(state) if state.known else None
        return state, averages and averages.mean

    def _sudden(self, way: int, point: Point) -> tuple[str, Point | None]:
        """Also gives the point at which the densities jump back."""
        problem, key, at, before = self.problem, self.key, point.row.value, point.row.shape[0]
        room = min(abs(at) or math.inf, self.diagram.continuation.unit(at))
        value = float(np.clip(at + way * _BEYOND * room, problem.low, problem.high))
        state, after = self._run(point, value)
        tip = {"value": at, "direction": "rising" if way > 0 else "falling", "recovery": None}
        self.tips.append(tip)
        text = f"{self._passing(way, point)} (a {point.type}{' point' * (point.type != 'fold')}), "
        if after is None:
            reason = state.reason.partition(", at t")[0]
            return f"{text}the stable state is lost: in a plain run, {reason}.", None
        moved = np.abs(after - before) > _CHANGED * np.maximum(np.abs(after), np.abs(before))
        falling = (after < before) & (not problem.signed)
        jumps = [
            f"{problem.names[i]} {'collapses' if falling[i] else 'jumps'} from a mean of"
            f" {before[i]:.4g} to {after[i]:.4g}"
            for i in sorted(np.flatnonzero(moved), key=lambda i: not falling[i])
        ]
        text += ", and ".join(jumps) or "the pattern of the densities changes at once"
        if state.kind != "steady":
            return f"{text}, and never settle{'s' * (len(jumps) == 1)}.", None
        verb = "recover" if (falling & moved).any() else "return"
        if set(problem.roles.drained) - set(state.present):
            return f"{text}. It does not recover by itself, wherever {key} goes back to.", None
        if not (stretch := self._landing(x := problem.whole(value, state.fields, value))):
            self.diagram.seeds += [] if problem.finest.place.domain.periodic else [x]
            return f"{text}, to a state on none of the branches that were followed.", None
        while following := self._next(stretch, -way):
            stretch = following
        if not (back := self._point(stretch, -way)):
            end = _end(stretch, -way).value
            moves = "falls" if way > 0 else "rises"
            return f"{text}. It does not {verb} as {key} {moves} back towards {end:.6g}.", None
        if back.type == "hopf":
            return f"{text}. That lasts until {key} is back at {back.row.value:.6g}.", None
        tip["recovery"] = back.row.value
        side = "below" if way > 0 else "above"
        return f"{text}. It {verb}s only once {key} is back {side} {back.row.value:.6g}.", back

    def _landing(self, x: np.ndarray) -> Stretch | None:
        """The stable states among which a plain run has ended."""
        row = self.diagram.row(x)

        def gap(rows: Stretch) -> float:
            values, table = [r.value for r in rows], np.array([r.shape.ravel() for r in rows])
            there = np.reshape(
                [np.interp(x[-1], values, each) for each in table.T], row.shape.shape
            )
            sizes = np.abs(row.shape).max(axis=0) + self.diagram.continuation.peaks * _TRACE
            inside = values[0] <= x[-1] <= values[-1]
            return float(np.max(np.abs(there - row.shape) / sizes)) if inside else math.inf

        best = min(self.stable, key=gap)
        return best if gap(best) < _CHANGED else None


def _end(stretch: Stretch, way: int) -> Row:
    return stretch[-1 if way > 0 else 0]


def period(point: Point) -> float:
    """Of the oscillation that starts at a Hopf point."""
    return 2 * math.pi / abs(point.state.values[point.tests[0]].imag)
