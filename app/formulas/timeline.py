"""The times that a step must land on: where an input switches, and where it peaks.

Interval arithmetic bounds every part of every formula over a stretch of time. A stretch is cut
until no part can switch in it, or hide a pulse between its ends.
"""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from ecotone.formulas.expression import DENSITY, FUNCTIONS, TIME, Expr, evaluate
from ecotone.formulas.intervals import Bounds, enclosed, may_switch

SAME_TIME = 1e-13  # relative: some hundred roundings of a time, and far below any real feature
_CUTS = 8  # of a stretch at each round: NumPy's cost is in the calls, not in their length
_MOST_STRETCHES = 50_000  # beyond this, bounds do not tighten: two sides are identical
_CYCLES = 1000  # and rows of tables, in one window; a long run is searched window by window
_MOST_HALVINGS = 30  # of a window, for an endless oscillation such as sin(1/t)
_PLACES, _PLACES_FOR_PEAKS = 1000, 8  # where space enters; the extremes of each map are added
_FOLLOWED = 32  # places at which a changing map is held whole
_VISIBLE = 0.05  # share of a part's range that a peak must reach; error control sees the flanks
_FLAT = 0.01  # a range counts as at least this share of the size, or rounding would make peaks
_PERIODIC = {"sin": math.pi, "cos": math.pi, "tan": math.pi, "floor": 1.0, "mod": 1.0}


def timed_parts(formula: Expr) -> Iterator[Expr]:
    """The largest parts that change with time and hold no density."""
    if formula.needs & DENSITY:
        for arg in formula.args:
            yield from timed_parts(arg)
    elif formula.needs & TIME:
        yield formula


def unscaled(part: Expr) -> Expr:
    """Without the constant factors around it, which move no landing."""
    rest = [arg for arg in part.args if arg.needs]
    return unscaled(rest[0]) if part.op in ("*", "neg") and len(rest) == 1 else part


class Timeline:
    """From 0 to `end`. `at_places` gives a formula that time does not enter, at every vertex.

    `data` has the times of each table and changing map, and `follow` gives the values of one of
    those, as a function of time and of the places among some vertices.
    """

    def __init__(
        self,
        parts: Iterable[Expr],
        data: Mapping[str, Any],
        at_places: Callable[[Expr], Any],
        follow: Callable[[Expr, np.ndarray], Callable[[Any, np.ndarray], Any]],
        vertices: int,
        end: float,
    ) -> None:
        self.end = end
        nodes = (node for part in parts for node in part.nodes())
        self._nodes = sorted(dict.fromkeys(n for n in nodes if n.needs & TIME), key=_depth)
        self._tables = {n: data[n.value] for n in self._nodes if n.op in ("table", "changing")}
        steady = list(dict.fromkeys(a for n in self._nodes for a in n.args if not a.needs & TIME))
        changing = any(node.op == "changing" for node in self._tables)
        numbers = np.arange(vertices if changing else 1.0)
        values = np.column_stack(np.broadcast_arrays(numbers, *map(at_places, steady)))
        values = np.unique(values[_spread(values, _FOLLOWED if changing else _PLACES)], axis=0)
        self._values = {node: follow(node, values[:, 0].astype(int)) for node in self._tables}
        self._steady = dict(zip(steady, values.T[1:], strict=True))
        self.places, self._few = len(values), _spread(values, _PLACES_FOR_PEAKS)
        self._window = np.zeros((0, 2))
        self._others: dict[float, Timeline] = {}

    def __bool__(self) -> bool:
        return bool(self._nodes)

    def until(self, end: float) -> "Timeline":
        if end not in self._others:
            other = self._others[end] = copy.copy(self)
            other.end, other._window = end, np.zeros((0, 2))
        return self._others[end]

    def piece(self, t: float) -> tuple[float, float]:
        """The stretch without landings that a step from `t` lies in.

        Inputs are smooth from its first time to its last, both included.
        """
        while self and (t := t + SAME_TIME * t) < self.end:
            if not len(self._window) or not self._window[0, 0] <= t < self._window[-1, 1]:
                self._window = self._search(t)
            k = int(np.searchsorted(self._window[:, 0], t, side="right"))
            if k < len(self._window):
                return float(self._window[k - 1, 1]), float(self._window[k, 0])
            t = float(self._window[-1, 1])
        return 0.0, math.inf

    def landings(self, most: int) -> np.ndarray:
        """The first `most`, between 0 and the end."""
        times = [0.0]
        while len(times) <= most and (t := self.piece(times[-1])[1]) < self.end * (1 - SAME_TIME):
            times.append(t)
        return np.array(times[1:])

    def values(self, part: Expr, t: np.ndarray) -> np.ndarray:
        """(times, a few places)."""
        found = evaluate(part, lambda node: self._leaf(node, t[:, None], self._few))
        return np.broadcast_to(found, (len(t), len(self._few)))

    def _leaf(self, node: Expr, t: np.ndarray, places: np.ndarray) -> Any:
        if not node.needs & TIME:
            return self._steady[node][places]
        if node in self._values:
            return self._values[node](t, places)
        return t if node.op == "time" else None

    def _bounds(self, a: np.ndarray, b: np.ndarray, places: np.ndarray) -> dict[Expr, Bounds]:
        """Over each stretch from `a` to `b`, which holds no row of a table."""
        found = {node: Bounds(*[values[places]] * 2) for node, values in self._steady.items()}
        for node in self._nodes:
            if node.op == "*" and node.args[0] == node.args[1]:
                found[node] = enclosed("^", found[node.args[0]], Bounds(2.0, 2.0))
            elif node.args:
                found[node] = enclosed(node.op, *(found[arg] for arg in node.args))
            else:
                ends = self._leaf(node, a, places), self._leaf(node, b, places)
                found[node] = Bounds(np.minimum(*ends), np.maximum(*ends))
        return found

    def _samples(self, t: np.ndarray, places: np.ndarray) -> dict[Expr, np.ndarray]:
        found = {node: values[places] for node, values in self._steady.items()}
        for node in self._nodes:
            args = [found[arg] for arg in node.args]
            found[node] = FUNCTIONS[node.op](*args) if args else self._leaf(node, t, places)
        return found

    def _search(self, t: float) -> np.ndarray:
        """Rows (last time before, first time after) of each landing in the window that holds t."""
        start, end = 0.0, self.end
        with np.errstate(all="ignore"):
            for _ in range(_MOST_HALVINGS):
                if self._cycles(start, end) <= _CYCLES:
                    break
                middle = (start + end) / 2
                start, end = (start, middle) if t < middle else (middle, end)
            edges = np.unique([start, end, *self._rows(start, end)])
            marks = _merged(np.concatenate([np.column_stack([edges] * 2), self._switches(edges)]))
            peaks = self._peaks(edges, marks[1:-1, 0])
        return _merged(np.concatenate([marks, np.column_stack([peaks] * 2)]))

    def _cycles(self, start: float, end: float) -> float:
        found = self._bounds(np.array([start]), np.array([end]), self._few)
        cycles = 0.0
        for table in self._tables.values():
            inside = np.diff(np.searchsorted(table.times, [start, end]))[0]
            cycles += len(table.times) * (end - start) / table.period if table.period else inside
        for node in (node for node in self._nodes if node.op in _PERIODIC):
            args = [found[arg] for arg in node.args]
            low, high = enclosed("/", *args) if node.op == "mod" else args[0]
            laps = np.nan_to_num(high - low, posinf=0).max() / _PERIODIC[node.op]
            cycles += laps * max(1, self.places * _CUTS * _CYCLES // _MOST_STRETCHES)
        return cycles

    def _rows(self, start: float, end: float) -> Iterator[float]:
        for table in self._tables.values():
            times = table.times
            if table.period:
                first, last = (math.floor((t - times[0]) / table.period) for t in (start, end))
                times = (times + table.period * np.arange(first, last + 1)[:, None]).ravel()
            if table.stepped:  # either side of each jump, which then count as one landing
                times = np.concatenate([times * (1 - SAME_TIME), times * (1 + SAME_TIME)])
            yield from times[(start < times) & (times < end)]

    def _switches(self, edges: np.ndarray) -> np.ndarray:
        places = np.repeat(np.arange(self.places), len(edges) - 1)
        a, b, found = np.tile(edges[:-1], self.places), np.tile(edges[1:], self.places), []
        while len(a):
            bounds, live = self._bounds(a, b, places), np.zeros(len(a), dtype=bool)
            for node in (node for node in self._nodes if node.args):
                live |= may_switch(node.op, bounds[node], *(bounds[arg] for arg in node.args))
            if live.sum() > _MOST_STRETCHES:
                live &= self._differ(a, b, places)
                live &= live.sum() <= _MOST_STRETCHES
            narrow = b - a <= _CUTS * np.spacing(np.maximum(b, SAME_TIME * edges[-1]))
            found.append(np.column_stack([a, b])[live & narrow])
            live &= ~narrow
            (a, b), places = _cut(a[live], b[live]), np.repeat(places[live], _CUTS)
        return np.concatenate(found)

    def _differ(self, a: np.ndarray, b: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Whether a test comes out differently at the two ends."""
        first, last = self._samples(a, places), self._samples(b, places)
        tests = [node for node in self._nodes if node.op in ("<", "<=", "floor")]
        return np.asarray(sum((first[n] != last[n] for n in tests), np.zeros(len(a))) > 0)

    def _peaks(self, edges: np.ndarray, switches: np.ndarray) -> np.ndarray:
        """Sample until every part is known to within `_VISIBLE`, and take its turning points."""
        nodes = [node for node in self._nodes if node.args and node.op != "neg"]
        a, b, times, places = edges[:-1, None], edges[1:, None], edges, self._few
        lows, highs = (dict.fromkeys(nodes, extreme) for extreme in (np.inf, -np.inf))
        units = {}
        while len(a) and len(times) < _MOST_STRETCHES:
            bounds, live = self._bounds(a, b, places), np.zeros(len(a), dtype=bool)
            first, last = self._samples(a, places), self._samples(b, places)
            for node in nodes:
                low, high = np.fmin(first[node], last[node]), np.fmax(first[node], last[node])
                least = lows[node] = low.min(initial=lows[node], where=np.isfinite(low))
                most = highs[node] = high.max(initial=highs[node], where=np.isfinite(high))
                units[node] = _VISIBLE * max(most - least, _FLAT * max(most, -least))
                hidden = np.fmax(bounds[node].high - high, low - bounds[node].low)
                live |= (hidden > units[node]).any(axis=1)
            live &= (b - a > SAME_TIME * np.maximum(b, SAME_TIME * edges[-1]))[:, 0]
            a, b = (ends[:, None] for ends in _cut(a[live, 0], b[live, 0]))
            times = np.union1d(times, a)
        samples = self._samples(times[:, None], places)
        found = [
            _turning_points(times, column / units[node], switches)
            for node in nodes
            if 0 < units[node] < np.inf
            for column in samples[node].T
        ]
        return np.unique(np.concatenate([[], *found]))


def _depth(node: Expr) -> int:
    return node.depth


def _spread(values: np.ndarray, count: int) -> np.ndarray:
    even = np.linspace(0, len(values) - 1, min(count, len(values))).astype(int)
    return np.unique(np.concatenate([even, values.argmin(axis=0), values.argmax(axis=0)]))


def _cut(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    edges = a[:, None] + (b - a)[:, None] * np.linspace(0, 1, _CUTS + 1)
    edges[:, -1] = b
    return edges[:, :-1].ravel(), edges[:, 1:].ravel()


def _merged(marks: np.ndarray) -> np.ndarray:
    a, b = marks[np.argsort(marks[:, 0])].T
    b = np.maximum.accumulate(b)
    apart = a[1:] - b[:-1] > 4 * SAME_TIME * a[1:]
    return np.column_stack([a[np.append(True, apart)], b[np.append(apart, True)]])


def _turning_points(times: np.ndarray, values: np.ndarray, switches: np.ndarray) -> np.ndarray:
    """Of `values` rounded to whole numbers, but for those that a switch marks already."""
    levels = np.round(np.nan_to_num(values))
    starts = np.flatnonzero(np.diff(levels, prepend=np.nan))
    rising = np.diff(levels[starts]) > 0
    found = []
    for k in np.flatnonzero(rising[:-1] != rising[1:]) + 1:
        first, after = starts[k], starts[k + 1]
        if np.searchsorted(switches, times[first - 1]) == np.searchsorted(
            switches, times[after], side="right"
        ):
            found.append(times[first + np.argmax(values[first:after] * (2 * rising[k - 1] - 1))])
    return np.array(found)
