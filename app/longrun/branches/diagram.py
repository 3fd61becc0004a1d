"""All the branches that can be reached, each once, with their folds, Hopf and branching points."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from ecotone.longrun.branches.continuation import BranchState, Continuation, ContinuationFailed
from ecotone.longrun.branches.problem import MOST_MODES, SteadyProblem
from ecotone.longrun.branches.starts import departures, kind_of, states_at, stops
from ecotone.longrun.flows.flow import Group
from ecotone.parallel import reduced
from ecotone.progress import doing

_MOST_BRANCHES, _MOST_PATTERNS, _MOST_STEPS = 60, 8, 1000
_FRAIL = 4  # unstable modes, beyond which a branch of patterns is left
_SAME = 1e-4  # in units: between two states, or two points
_ALIKE = 0.05  # the same, where one is only placed roughly
_BLUR = 0.01  # relative: points further apart than this are two, on any mesh
_SCARCE, _ARRIVED = 1e-3, 1e-5  # of its most, and in units: a branch has all but lost a species
_BOUNDLESS = 1e9  # times the largest density known
_REAL = 1e-5  # of the least speed: a slower oscillation is rounding in a double eigenvalue


@dataclass(eq=False)
class Row:
    """What is kept of a state. `shape` is the same for patterns that mirror each other."""

    value: float
    present: Group
    stable: bool
    shape: np.ndarray  # by species: the mean, the spread about it, the least and the most
    harvest: np.ndarray
    point: "Point | None" = None


@dataclass(eq=False)
class Point:
    type: str
    state: BranchState
    row: Row
    tests: list[int]  # that are 0 there
    pace: float = math.nan  # the change of the key per unit of the first of those
    open: bool = False  # whether the branches that leave it are yet to be followed


@dataclass(eq=False)
class Branch:
    rows: list[Row] = field(default_factory=list)
    ends: list[tuple[str, Row]] = field(default_factory=list)  # those inside the range, and why


class Diagram:
    """Collective."""

    def __init__(self, problem: SteadyProblem) -> None:
        self.problem, self.continuation, self.stops = problem, Continuation(problem), stops(problem)
        self.branches: list[Branch] = []
        self.points: list[Point] = []
        self.crowded = False  # some state had more unstable modes than are counted
        self.seeds: list[np.ndarray] = []
        self._patterns = 0

    def explore(self) -> None:
        continuation = self.continuation
        with doing("Looking for steady states", len(self.stops)) as tick:
            for value in self.stops:
                self.seeds += states_at(continuation, value)
                tick()
        seen = np.max([0 * continuation.peaks, *map(continuation.sizes, self.seeds)], axis=0)
        continuation.peaks = np.where(
            seen > _SAME**4 * continuation.peaks * self.problem.signed, seen, continuation.peaks
        )
        self.grow()

    def grow(self) -> None:
        """From the `seeds`, and from each branching point that is met."""
        while len(self.branches) < _MOST_BRANCHES:
            # Fewer species first: where a branch loses one, the point is then known already.
            if self.seeds:
                self.seeds.sort(key=lambda x: np.count_nonzero(self.continuation.sizes(x)))
                self.through(self.seeds.pop(0))
            elif waiting := [p for p in self.points if p.open and self._worth_leaving(p)]:
                self._leave(min(waiting, key=lambda p: (p.tests[0] < MOST_MODES, p.tests[0])))
            else:
                break

    def _worth_leaving(self, point: Point) -> bool:
        k = point.tests[0]
        return k >= MOST_MODES or (k < _FRAIL and self._patterns < _MOST_PATTERNS)

    def row(self, x: np.ndarray, state: BranchState | None = None) -> Row:
        dynamics, u = self.problem.local(x)
        space, fields = dynamics.space, self.problem.fields(x)

        def mean(u: np.ndarray) -> np.ndarray:
            return reduced(space.comm, (u * space.mass)[:, : space.owned].sum(1)) / space.measure

        spread = np.sqrt(np.abs(mean((u - mean(u)[:, None]) ** 2)))
        return Row(
            float(x[-1]) if abs(x[-1]) > _SAME**3 * self.continuation.unit(x[-1]) else 0.0,
            (state.kind if state else kind_of(self.problem, x)).present,
            bool(state and (state.signs[:-1] < 0).all()),
            np.array([mean(u), spread, fields.min(axis=1), fields.max(axis=1)]),
            reduced(space.comm, dynamics.equations.harvest(0.0, u)),
        )

    def gap(self, a: Row, b: Row) -> float:
        """Between two states, in units."""
        sizes = (
            np.abs([a.shape, b.shape]).max(axis=(0, 1))
            + self.continuation.peaks * self.problem.signed
        )
        apart = np.abs(a.shape - b.shape)[:2] / np.maximum(sizes, 1e-300)
        return max(abs(a.value - b.value) / self.continuation.unit(a.value), float(apart.max()))

    def _visited(self, row: Row) -> bool:
        rows = (r for branch in self.branches for r in branch.rows if r.value == row.value)
        return any(self.gap(row, other) < _SAME for other in rows)

    def through(self, x: np.ndarray) -> None:
        """Follows the branch through a state, both ways."""
        if self._visited(self.row(x)):
            return
        with suppress(ContinuationFailed):
            x, slope = self.continuation.solve(x, kind := kind_of(self.problem, x))
            state = self.continuation.examined(x, kind, slope)
            self.branches.append(branch := Branch([self.row(x, state)]))
            if self._trace(branch, state) != "known":
                branch.rows.reverse()
                turned = np.append(np.ones(len(state.tests) - 1), -1)
                tests, signs = turned * state.tests, turned * state.signs
                back = replace(state, tangent=-state.tangent, tests=tests, signs=signs)
                self._trace(branch, back)
                branch.rows.reverse()

    def _leave(self, point: Point) -> None:
        firsts: list[Row] = []
        for state in departures(self.continuation, point.state, point.tests):
            row = self.row(state.x, state)
            if point.open and not any(self.gap(row, other) < _SAME / 100 for other in firsts):
                firsts.append(row)
                self.branches.append(branch := Branch([point.row, row]))
                patterned = point.tests[0] < MOST_MODES
                self._patterns += patterned
                self._trace(branch, state, patterned)
        if not firsts:
            self.branches.append(Branch([], [("closed", point.row)]))
        point.open = False

    def _trace(self, branch: Branch, state: BranchState, patterned: bool = False) -> str:
        """Adds rows until the branch ends, and says why it does."""
        continuation, end, most = self.continuation, "", self.continuation.sizes(state.x)
        with doing(f"Steps along branch {len(self.branches)}") as tick:
            try:
                for a, b in continuation.follow(state, self.stops):
                    tick()
                    most = np.maximum(most, continuation.sizes(b.x))
                    self.crowded |= b.unstable == MOST_MODES
                    if end := self._passed(branch, a, b):
                        break
                    row = self.row(b.x, b if self.inside(b.value) else replace(b, signs=a.signs))
                    limits = {
                        "known": b.value in self.stops and self._visited(row),
                        "boundless": (most > _BOUNDLESS * continuation.peaks).any(),
                        "frail": patterned and b.unstable > _FRAIL,
                        "long": tick.done > _MOST_STEPS,
                    }
                    branch.rows.append(row)
                    met = (why for why, reached in limits.items() if reached)
                    if end := next(met, "") or self._emptied(branch, b, most):
                        break
            except ContinuationFailed as lost:
                end = "negative" if lost.negative else "lost"
        if end not in ("", "known", "joined") and self.inside(branch.rows[-1].value, _SAME):
            branch.ends.append((end, branch.rows[-1]))
        return end

    def leader(self, point: Point) -> Point:
        """What stands for a point. Triangles part those that a square's symmetry makes one."""
        space = self.problem.roles.flow.space
        if space.dimension < 2 or point.tests[0] >= MOST_MODES:
            return point
        blur = min(2 / space.node_count ** (2 / space.dimension), _BLUR) * abs(point.row.value)
        alike = (
            other
            for other in self.points
            if other.type == point.type
            and abs(other.row.value - point.row.value) <= blur
            and self.gap(other.row, point.row) < _ALIKE
        )
        return min(alike, key=lambda other: other.tests[0])

    def inside(self, value: float, margin: float = _SAME / 10) -> bool:
        room = margin * self.continuation.unit(value)
        return self.problem.low + room < value < self.problem.high - room

    def _passed(self, branch: Branch, a: BranchState, b: BranchState) -> str:
        """Adds the points between two states. The branch may end at one that is known."""
        for found in self._between(a, b):
            known = self._known(found, _SAME * 10)
            point = known or found
            found.row.point = point
            branch.rows.append(found.row)
            if not known:
                self.points.append(point)
            elif point.type != "branching" or any(r.point is point for r in branch.rows[:-1]):
                point.open = False
                return "known"
            elif point.tests[0] < MOST_MODES:
                point.open = False
        if a.signs[-1] * b.signs[-1] < 0 and not (a.signs * b.signs)[:MOST_MODES].min() < 0:
            return self._rejoined(branch, a, b)
        return ""

    def _known(self, found: Point, gap: float) -> Point | None:
        unit = self.continuation.unit(found.row.value)
        near = (
            point
            for point in self.points
            if point.type == found.type
            and abs(point.row.value - found.row.value) < gap * unit / 10
            and self.gap(point.row, found.row) < gap
            and {*point.tests} & {*found.tests}
        )
        return min(near, key=lambda point: self.gap(point.row, found.row), default=None)

    def _between(self, a: BranchState, b: BranchState) -> Iterator[Point]:
        continuation, points = self.continuation, list[Point]()
        crossing = np.flatnonzero((a.signs * b.signs)[:-1] < 0).tolist()
        while crossing:
            state, slight = (
                continuation.located(a, b, k := crossing[0]),
                _REAL * self.problem.least_speed,
            )
            twins = [
                j
                for j in crossing
                if j < MOST_MODES and abs(state.tests[j] - state.tests[k]) < slight / 100
            ]
            tests = twins if k < MOST_MODES else [k]
            crossing = [j for j in crossing if j not in tests]
            swinging = k < len(state.values[:MOST_MODES]) and abs(state.values[k].imag) > slight
            row = replace(self.row(state.x, state), stable=False)
            if self.inside(state.value):
                pace = (b.value - a.value) / (b.tests[k] - a.tests[k])
                kind = "hopf" if swinging else "branching"
                points.append(Point(kind, state, row, tests, pace, open=not swinging))
        real = [p for p in points if p.open and p.tests[0] < MOST_MODES]
        if real and a.signs[-1] * b.signs[-1] < 0:
            fold = max(real, key=lambda point: a.signs[-1] * point.row.value)
            fold.type, fold.pace, fold.open = "fold", 0.0, False
        along = continuation.dual(a.x, b.x - a.x)
        return iter(sorted(points, key=lambda point: along @ point.state.x))

    def _rejoined(self, branch: Branch, a: BranchState, b: BranchState) -> str:
        """It turns back with no change of stability: at a pitchfork, on to its mirror image."""
        state = self.continuation.located(a, b, -1)
        k = int(np.abs(state.tests[:MOST_MODES]).argmin())
        if a.unstable == MOST_MODES or not self.inside(state.value):
            return ""
        return self._join(branch, Point("branching", state, self.row(state.x), [k]), _ALIKE)

    def _join(self, branch: Branch, found: Point, gap: float) -> str:
        if not (point := self._known(found, gap)):
            self.points.append(point := found)
            point.row.point = point
        point.open = False
        branch.rows.append(point.row)
        return "joined"

    def _emptied(self, branch: Branch, b: BranchState, most: np.ndarray) -> str:
        """Where species are about to reach 0, the branch ends on one that is without them."""
        problem, continuation = self.problem, self.continuation
        means, falls = (problem.fields(v).mean(axis=1) for v in (b.x, -b.tangent))
        fading = (continuation.sizes(b.x) < _SCARCE * most) & (falls > 0) & (not problem.signed)
        if not fading.any():
            return ""
        x = b.x + b.tangent * (means[fading] / falls[fading]).min()
        problem.fields(x)[fading] = problem.fields(b.x)[fading]
        if continuation.length(b.x, x - b.x) > _ARRIVED:
            return ""
        problem.fields(x)[fading] = 0
        kind, gone = kind_of(problem, x), np.flatnonzero(fading).tolist()
        if not self.inside(x[-1]) or set(gone) & {*kind.present, *problem.roles.drained}:
            return "negative"
        state = replace(b, x=x, kind=kind)
        found = Point("branching", state, self.row(x), [MOST_MODES + gone[0]])
        if not self._known(found, _SAME * 10):
            self.seeds.append(x)
        return self._join(branch, found, _SAME * 10)
