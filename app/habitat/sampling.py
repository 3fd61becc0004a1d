"""The values of formulas at a fixed set of points."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from ecotone.formulas.expression import SPACE, TIME, Expr, evaluate, leaf
from ecotone.habitat.data.maps import Map, Trajectory
from ecotone.habitat.data.tables import TimeTable
from ecotone.habitat.data.timing import Timing
from ecotone.inputs.calendar import Calendar

_constant = lru_cache(maxsize=1000)(evaluate)


@dataclass(frozen=True)
class Data:
    """The maps and tables that formulas may name."""

    maps: Mapping[str, Map]
    tables: Mapping[str, TimeTable]
    calendar: Calendar

    @cached_property
    def timings(self) -> dict[str, Timing]:
        """Of all that changes with time."""
        changing = {name: each.timing for name, each in self.maps.items() if each.timing}
        return changing | dict(self.tables)

    @cached_property
    def jumps(self) -> bool:
        """Whether a step that ends on a row must stop just short of it, to see its own value."""
        return any(timing.stepped for timing in self.timings.values())

    def epoch(self, t: float) -> tuple[int, ...]:
        """Which record of each changing map comes before t."""
        if not self.maps:
            return ()
        return tuple(int(each.timing.locate(t)[0]) for each in self.maps.values() if each.timing)

    @cached_property
    def same_weights(self) -> dict[Expr, Expr]:
        """Maps with the same times, as a current's components have, can share one weight."""
        first: dict[Any, Expr] = {}
        weights = {leaf("weight", name): each for name, each in self.timings.items()}
        return {
            weight: first.setdefault((each.times.tobytes(), each.period, each.stepped), weight)
            for weight, each in weights.items()
        }

    def alike(self, times: np.ndarray) -> int:
        """How many of `times`, from the first on, lie between the same records of every map."""
        count = len(times)
        for timing in (each.timing for each in self.maps.values() if each.timing):
            records = timing.locate(times[:count])[0]
            count = int(np.argmax(records != records[0])) or count
        return count

    def at(self, expr: Expr, t: Any, inputs: Mapping[str, float] | None = None) -> Any:
        """The value of a formula of time alone. `t` may be an array."""
        if not expr.needs:
            return _constant(expr)
        return evaluate(expr, lambda node: self._leaf(node, t, inputs or {}))

    def _leaf(self, node: Expr, t: Any, inputs: Mapping[str, float]) -> Any:
        if node.op == "table":
            return self.tables[node.value](t)
        if node.op == "weight":
            return self.timings[node.value].locate(t)[1]
        return t if node.op == "time" else inputs[node.value] if node.op == "input" else None


class Sampler:
    """Remembers the parts of a formula that time does not enter, and all else for one time.

    `membership` gives the values of the leaves that stand for regions.
    """

    def __init__(
        self,
        data: Data,
        locate: Callable[[], np.ndarray],
        count: int,
        membership: Callable[[Expr], np.ndarray] | None = None,
    ) -> None:
        self.data, self.count = data, count
        self._locate, self._membership = locate, membership
        self._lasting: dict[Expr, Any] = {}
        self._current: dict[Expr, Any] = {}
        self._when: Any = None
        self._tracks: dict[str, Trajectory] = {}

    @cached_property
    def points(self) -> np.ndarray:
        return self._locate()

    def __call__(self, expr: Expr, t: Any = 0.0) -> Any:
        """An array, or one number if `expr` is the same everywhere. Do not write to it."""
        if not expr.needs & SPACE:
            return self.data.at(expr, t)
        if not expr.needs & TIME:
            if expr not in self._lasting:
                self._lasting[expr] = evaluate(expr, self._spatial_leaf)
            return self._lasting[expr]
        if self._when is not t and (np.ndim(t) or np.ndim(self._when) or self._when != t):
            self._current, self._when = {}, t
        if expr not in self._current:
            self._current[expr] = evaluate(
                expr, lambda node: self._changing_leaf(node, t) if node is expr else self(node, t)
            )
        return self._current[expr]

    def track(self, name: str) -> Trajectory:
        if name not in self._tracks:
            self._tracks[name] = Trajectory(self.data.maps[name], self.points)
        return self._tracks[name]

    def follow(self, node: Expr, chosen: np.ndarray) -> Callable[[Any, np.ndarray], Any]:
        """A table, or a changing map at the `chosen` points, for `Timeline`."""
        if node.op == "table":
            return partial(_everywhere, self.data.tables[node.value])
        track = Trajectory(self.data.maps[node.value], self.points[chosen])
        history = np.array([track.record(k) for k in range(len(track.timing.times))])
        return partial(_interpolated, track.timing, history)

    def _changing_leaf(self, node: Expr, t: Any) -> Any:
        if node.op == "record":
            track = self.track(node.value[0])
            return track.record(int(track.timing.locate(t)[0]) + node.value[1])
        return self.track(node.value)(t) if node.op == "changing" else None

    def array(self, expr: Expr, t: float = 0.0) -> np.ndarray:
        return np.broadcast_to(self(expr, t), self.count)

    def _spatial_leaf(self, node: Expr) -> Any:
        match node.op:
            case "coordinate":
                return np.ascontiguousarray(self.points[:, node.value])
            case "map":
                return self.data.maps[node.value](self.points)
            case "turn":
                name, i, j = node.value
                return np.ascontiguousarray(self.data.maps[name].turn(self.points)[:, i, j])
            case "random":
                return _uniform(self.points, node.value)
            case "region" | "share" if self._membership:
                return self._membership(node)
        return None


def _everywhere(table: TimeTable, t: Any, places: np.ndarray) -> Any:
    return table(t)


def _interpolated(timing: Timing, history: np.ndarray, t: Any, places: np.ndarray) -> Any:
    k, share = timing.locate(t)
    return history[k, places] + share * (history[k + 1, places] - history[k, places])


def _uniform(points: np.ndarray, seed: int) -> np.ndarray:
    """Uniform on [0, 1), from the seed and the position alone, so that ranks do not matter."""
    state: np.ndarray = np.full(len(points), seed, dtype=np.uint64)
    # SplitMix64's mixing function, fed each coordinate in turn.
    for word in (0, *np.ascontiguousarray(points.T + 0.0).view(np.uint64)):
        state = (state + np.uint64(0x9E3779B97F4A7C15)) ^ word
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
        state ^= state >> np.uint64(31)
    return np.asarray((state >> np.uint64(11)) / 2.0**53)
