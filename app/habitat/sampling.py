"""The values of formulas at a fixed set of points."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ecotone.formulas.expression import SPACE, TIME, Expr, evaluate
from ecotone.habitat.maps import Map
from ecotone.habitat.tables import TimeTable

_constant = lru_cache(maxsize=1000)(evaluate)


@dataclass(frozen=True)
class Data:
    """The maps and tables that formulas may name."""

    maps: Mapping[str, Map]
    tables: Mapping[str, TimeTable]

    def at(self, expr: Expr, t: Any, inputs: Mapping[str, float] | None = None) -> Any:
        """The value of a formula of time alone. `t` may be an array."""
        if not expr.needs:
            return _constant(expr)
        return evaluate(expr, lambda node: self._leaf(node, t, inputs or {}))

    def _leaf(self, node: Expr, t: Any, inputs: Mapping[str, float]) -> Any:
        if node.op == "table":
            return self.tables[node.value](t)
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
                expr, lambda node: None if node is expr else self(node, t)
            )
        return self._current[expr]

    def array(self, expr: Expr, t: float = 0.0) -> np.ndarray:
        return np.broadcast_to(self(expr, t), self.count)

    def _spatial_leaf(self, node: Expr) -> Any:
        match node.op:
            case "coordinate":
                return np.ascontiguousarray(self.points[:, node.value])
            case "map":
                return self.data.maps[node.value](self.points)
            case "random":
                return _uniform(self.points, node.value)
            case "region" | "share" if self._membership:
                return self._membership(node)
        return None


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
