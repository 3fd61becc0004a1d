"""All the branches that can be reached, each once, with their folds, Hopf and branching points."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ecotone.longrun.branches.continuation import BranchState, Continuation, ContinuationFailed
from ecotone.longrun.branches.points import (
    Branch,
    Point,
    Row,
    points_between,
    row_of,
    sign_changes,
    turns_back,
)
from ecotone.longrun.branches.problem import MOST_MODES, SteadyProblem
from ecotone.longrun.branches.starts import departures, kind_of, states_at, stops
from ecotone.progress import doing

_MOST_BRANCHES = 60
_MOST_PATTERNS = 8  # branches that leave at an eigenvalue's zero, rather than by an invasion
_MOST_STEPS = 1000  # along one branch
_MOST_UNSTABLE = 4  # modes, beyond which a branch of patterns is left
# Distances are in the continuation's units: see `Diagram.gap`.
_SAME = 1e-4  # between two states that are one
_SAME_POINT = _SAME * 10  # between two points, which are placed less exactly
_SAME_DEPARTURE = _SAME / 100  # between two first steps from a point, which are short
_ALIKE = 0.05  # between two points, where one is only placed roughly
_BLUR = 0.01  # relative: points further apart than this are two, on any mesh
_SCARCE = 1e-3  # of a species' most on a branch: it may be about to reach 0
_ARRIVED = 1e-5  # the distance from there within which the branch ends
_BOUNDLESS = 1e9  # times the largest density known


class Diagram:
    """A bifurcation diagram. Collective. A vector `x` is all the densities, and then the key."""

    def __init__(self, problem: SteadyProblem) -> None:
        self.problem = problem
        self.continuation = Continuation(problem)
        self.stops = stops(problem)  # values of the key on which every branch lands
        self.branches: list[Branch] = []
        self.points: list[Point] = []
        self.crowded = False  # some state had more unstable modes than are counted
        self.seeds: list[np.ndarray] = []  # steady states whose branches are yet to be followed
        self._patterns = 0

    def explore(self) -> None:
        """Find steady states at each of the `stops`, and follow their branches."""
        continuation = self.continuation
        with doing("Looking for steady states", len(self.stops)) as tick:
            for value in self.stops:
                self.seeds += states_at(continuation, value)
                tick()
        seen = np.max([0 * continuation.peaks, *map(continuation.sizes, self.seeds)], axis=0)
        # A signed variable that is 0 in every state shows only rounding, which is no scale.
        rounding = _SAME**4 * continuation.peaks if self.problem.signed else 0.0
        continuation.peaks = np.where(seen > rounding, seen, continuation.peaks)
        self.grow()

    def grow(self) -> None:
        """From the `seeds`, and from each branching point that is met."""
        while len(self.branches) < _MOST_BRANCHES:
            # Fewer species first: where a branch loses one, the point is then known already.
            if self.seeds:
                self.seeds.sort(key=lambda x: np.count_nonzero(self.continuation.sizes(x)))
                self.through(self.seeds.pop(0))
                continue
            waiting = [p for p in self.points if p.open and self._worth_switching(p)]
            if not waiting:
                break
            # Invasions first, and then the patterns with the fewest unstable modes.
            self._switch_branches(min(waiting, key=lambda p: (not p.is_invasion, p.tests[0])))

    def _worth_switching(self, point: Point) -> bool:
        if point.is_invasion:
            return True
        unstable_modes = point.tests[0]  # the eigenvalues are in order of their real parts
        return unstable_modes < _MOST_UNSTABLE and self._patterns < _MOST_PATTERNS

    def row(self, x: np.ndarray, state: BranchState | None = None) -> Row:
        return row_of(self.continuation, x, state)

    def gap(self, a: Row, b: Row) -> float:
        """The largest relative difference of two states: in the key, a mean or a spread."""
        sizes = np.abs([a.shape, b.shape]).max(axis=(0, 1))
        if self.problem.signed:
            sizes = sizes + self.continuation.peaks
        in_densities = np.abs([a.means - b.means, a.spreads - b.spreads]) / np.maximum(
            sizes, 1e-300
        )
        in_key = abs(a.value - b.value) / self.continuation.unit(a.value)
        return max(in_key, float(in_densities.max()))

    def _visited(self, row: Row) -> bool:
        rows = (r for branch in self.branches for r in branch.rows if r.value == row.value)
        return any(self.gap(row, other) < _SAME for other in rows)

    def through(self, x: np.ndarray) -> None:
        """Follows the branch through a state, both ways."""
        if self._visited(self.row(x)):
            return
        with suppress(ContinuationFailed):
            kind = kind_of(self.problem, x)
            x, tangent = self.continuation.solve(x, kind)
            state = self.continuation.examined(x, kind, tangent)
            branch = Branch([self.row(x, state)])
            self.branches.append(branch)
            if self._trace(branch, state) != "known":  # or else it was a closed loop
                branch.rows.reverse()
                self._trace(branch, _reversed(state))
                branch.rows.reverse()

    def _switch_branches(self, point: Point) -> None:
        """Follows each branch that leaves a branching point, but not its mirror image."""
        first_rows: list[Row] = []
        patterned = not point.is_invasion
        for state in departures(self.continuation, point.state, point.tests):
            row = self.row(state.x, state)
            if not point.open:  # a branch has come back to it
                continue
            if any(self.gap(row, other) < _SAME_DEPARTURE for other in first_rows):
                continue
            first_rows.append(row)
            branch = Branch([point.row, row])
            self.branches.append(branch)
            if patterned:
                self._patterns += 1
            self._trace(branch, state, patterned)
        if not first_rows:
            self.branches.append(Branch([], [("closed", point.row)]))
        point.open = False

    def _trace(self, branch: Branch, state: BranchState, patterned: bool = False) -> str:
        """Adds rows until the branch ends. Says why it does, or "" at an end of the key's range."""
        try:
            end = self._follow(branch, state, patterned)
        except ContinuationFailed as failure:
            end = "negative" if failure.negative else "lost"
        if end not in ("", "known", "joined") and self.inside(branch.rows[-1].value, _SAME):
            branch.ends.append((end, branch.rows[-1]))
        return end

    def _follow(self, branch: Branch, state: BranchState, patterned: bool) -> str:
        continuation = self.continuation
        largest = continuation.sizes(state.x)  # of each species, along this branch
        with doing(f"Steps along branch {len(self.branches)}") as tick:
            for a, b in continuation.follow(state, self.stops):
                tick()
                largest = np.maximum(largest, continuation.sizes(b.x))
                self.crowded |= b.unstable == MOST_MODES
                if end := self._add_points(branch, a, b):
                    return end
                # A point at the very end of the range is not reported, so stability is kept.
                row = self.row(b.x, b if self.inside(b.value) else replace(b, signs=a.signs))
                visited = b.value in self.stops and self._visited(row)
                branch.rows.append(row)
                if visited:
                    return "known"
                if (largest > _BOUNDLESS * continuation.peaks).any():
                    return "boundless"
                if patterned and b.unstable > _MOST_UNSTABLE:
                    return "frail"
                if tick.done > _MOST_STEPS:
                    return "long"
                if end := self._end_at_extinction(branch, b, largest):
                    return end
        return ""

    def leader(self, point: Point) -> Point:
        """The first of a cluster of points. Triangles split a square's double eigenvalues."""
        space = self.problem.roles.flow.space
        if space.dimension < 2 or point.is_invasion:
            return point
        mesh_error = 2 / space.node_count ** (2 / space.dimension)  # relative, of order h^2
        blur = min(mesh_error, _BLUR) * abs(point.row.value)
        alike = (
            other
            for other in self.points
            if other.type == point.type
            and abs(other.row.value - point.row.value) <= blur
            and self.gap(other.row, point.row) < _ALIKE
        )
        return min(alike, key=lambda other: other.tests[0])

    def inside(self, value: float, margin: float = _SAME / 10) -> bool:
        """Whether a value of the key is within its range, by this `margin` in units."""
        room = margin * self.continuation.unit(value)
        return self.problem.low + room < value < self.problem.high - room

    def _add_points(self, branch: Branch, a: BranchState, b: BranchState) -> str:
        """Adds the points between two states. Says why the branch ends there, if it does."""
        for found in points_between(self.continuation, a, b, self.inside):
            known = self._known_point(found, _SAME_POINT)
            found.row.point = known or found
            branch.rows.append(found.row)
            if not known:
                self.points.append(found)
                continue
            # Only at a branching point can a new branch cross an old one, and only once.
            met_before = any(row.point is known for row in branch.rows[:-1])
            if known.type != "branching" or met_before:
                known.open = False
                return "known"
            if not known.is_invasion:  # this is the branch that leaves it
                known.open = False
        eigenvalue_crosses = any(k < MOST_MODES for k in sign_changes(a, b))
        if turns_back(a, b) and not eigenvalue_crosses:
            return self._end_at_pitchfork(branch, a, b)
        return ""

    def _known_point(self, found: Point, gap: float) -> Point | None:
        """The nearest that is within this `gap`, of the same type and with a test in common."""
        unit = self.continuation.unit(found.row.value)
        near = (
            point
            for point in self.points
            if point.type == found.type
            and abs(point.row.value - found.row.value) < gap * unit / 10
            and self.gap(point.row, found.row) < gap
            and set(point.tests) & set(found.tests)
        )
        return min(near, key=lambda point: self.gap(point.row, found.row), default=None)

    def _end_at_pitchfork(self, branch: Branch, a: BranchState, b: BranchState) -> str:
        """It turns back with no change of stability, so it would go on to its mirror image."""
        state = self.continuation.located(a, b, -1)
        critical_mode = int(np.abs(state.tests[:MOST_MODES]).argmin())
        if a.unstable == MOST_MODES:  # it may be a fold, in a mode that is not counted
            return ""
        if not self.inside(state.value):
            return ""
        found = Point("branching", state, self.row(state.x), [critical_mode])
        return self._join(branch, found, _ALIKE)

    def _join(self, branch: Branch, found: Point, gap: float) -> str:
        """Ends the branch at this point, or at a known one within the `gap`."""
        point = self._known_point(found, gap)
        if point is None:
            point = found
            point.row.point = point
            self.points.append(point)
        point.open = False
        branch.rows.append(point.row)
        return "joined"

    def _end_at_extinction(self, branch: Branch, b: BranchState, largest: np.ndarray) -> str:
        """Where species are about to reach 0, the branch ends on one that is without them."""
        problem, continuation = self.problem, self.continuation
        if problem.signed:
            return ""
        means = problem.fields(b.x).mean(axis=1)
        decline = -problem.fields(b.tangent).mean(axis=1)
        fading = (continuation.sizes(b.x) < _SCARCE * largest) & (decline > 0)
        if not fading.any():
            return ""
        # Along the tangent to where the first is 0. Only the others count in that distance.
        x = b.x + b.tangent * (means[fading] / decline[fading]).min()
        problem.fields(x)[fading] = problem.fields(b.x)[fading]
        if continuation.length(b.x, x - b.x) > _ARRIVED:
            return ""
        problem.fields(x)[fading] = 0
        kind, gone = kind_of(problem, x), np.flatnonzero(fading).tolist()
        cannot_be_absent = {*kind.present, *problem.roles.drained}
        if not self.inside(x[-1]) or cannot_be_absent.intersection(gone):
            return "negative"
        invasion_test = MOST_MODES + gone[0]
        found = Point("branching", replace(b, x=x, kind=kind), self.row(x), [invasion_test])
        if not self._known_point(found, _SAME_POINT):
            self.seeds.append(x)
        return self._join(branch, found, _SAME_POINT)


def _reversed(state: BranchState) -> BranchState:
    """Facing the other way along its branch. The last test is the key's part of the tangent."""
    tests, signs = state.tests.copy(), state.signs.copy()
    tests[-1] *= -1
    signs[-1] *= -1
    return replace(state, tangent=-state.tangent, tests=tests, signs=signs)
