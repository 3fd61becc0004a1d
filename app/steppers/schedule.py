"""When a run reports."""

import heapq
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ecotone.inputs.values import Setup

_ADAPTIVE_ROWS = 200  # the most, unless the scenario asks for more
_SNAPSHOTS = {1: 200, 2: 40, 3: 10}  # likewise, by the dimension
_ROUNDING = 1e-9  # of a spacing: times that are this near are one
_TIME_ROUNDING = 1e-14  # the same, of the time itself


@dataclass(frozen=True)
class Report:
    t: float
    row: bool  # of the series
    snapshot: bool  # of the fields


def _round_spacing(setup: Setup, most: int) -> float:
    """1, 2 or 5 times a power of ten, in steps if they are fixed, that makes at most `most`."""
    clock = setup.clock
    unit = clock.step if clock.step and not setup.method.scheme.adaptive else None
    needed = clock.end / most / (unit or 1) * (1 - _ROUNDING)
    power = 10.0 ** math.floor(math.log10(needed))
    spacing = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= needed)
    return unit * max(1, spacing) if unit else spacing


class Schedule:
    """Where the scenario asks for none, `pictured` adds snapshots and `rows` limits the rows."""

    def __init__(self, setup: Setup, dimension: int, pictured: bool, rows: int = 2000) -> None:
        output, self.end = setup.output, setup.clock.end
        if setup.method.scheme.adaptive:
            rows = _ADAPTIVE_ROWS
        self.series_every = output.series_every or _round_spacing(setup, rows)
        self.spatial = dimension > 0
        self.fields_every = output.fields_every if self.spatial else None
        self.fields_at = output.fields_at if self.spatial else ()
        if self.spatial and pictured and not (self.fields_every or self.fields_at):
            self.fields_every = _round_spacing(setup, _SNAPSHOTS[dimension])
        self._slack = _ROUNDING * min(self.series_every, self.end, setup.clock.step or self.end)

    def __hash__(self) -> int:
        return hash(tuple(vars(self).values()))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Schedule) and vars(self) == vars(other)

    @lru_cache(maxsize=8)  # noqa: B019  (a fit asks for the same rows in every run)
    def times(self) -> np.ndarray:
        """Of all reports. Do not write to it."""
        return np.array([report.t for report in self.after(-1.0)])

    def _multiples(self, every: float | None, start: float) -> Iterator[float]:
        if every:
            for k in range(max(0, math.floor(start / every)), math.ceil(self.end / every) + 1):
                yield float(f"{k * every:.15g}")  # 0.3, not 0.30000000000000004

    def after(self, start: float, stepped: float = 0.0) -> Iterator[Report]:
        """In order, with the first at 0 and the last at exactly the end.

        `start` has been reported, and nothing before `stepped` can be any more.
        """
        # As (t, row, snapshot): plain tuples sort by their time, and are quick to make.
        merged = heapq.merge(
            [(0.0, True, True), (self.end, True, True)],
            ((t, True, False) for t in self._multiples(self.series_every, start)),
            ((t, False, True) for t in self._multiples(self.fields_every, start)),
            ((t, False, True) for t in self.fields_at),
        )
        pending = None  # held back, in case the next is at the same time
        for t, row, snapshot in merged:
            if self._same(t, self.end):
                t = self.end
            passed = t < stepped and not self._same(t, stepped)
            reported = t <= start or self._same(t, start)
            if passed or reported or t > self.end:
                continue
            if pending and self._same(t, pending.t):
                t = pending.t
                row = row or pending.row
                snapshot = snapshot or pending.snapshot
            elif pending:
                yield pending
            pending = Report(t, row, snapshot and self.spatial)
        if pending:
            yield pending

    def _same(self, a: float, b: float) -> bool:
        return abs(a - b) <= self._slack + _TIME_ROUNDING * abs(b)

    def counts(self) -> tuple[int, int]:
        """About how many rows and snapshots there will be."""
        rows = self._count(self.series_every)
        if not self.spatial:
            return rows, 0
        return rows, self._count(self.fields_every or self.end) + len(self.fields_at)

    def _count(self, every: float) -> int:
        """Of the times at this spacing, with both ends."""
        return math.ceil(self.end / every - _ROUNDING) + 1
