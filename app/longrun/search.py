"""The largest value of a costly function in a box: a scan, then local searches without gradients.

The function may have peaks at any scale, and cliffs: places where it falls by a jump.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import NonlinearConstraint, minimize

from ecotone.solvers.searches import peak

Point = tuple[float, ...]

_SCAN = 9  # values along a line
_CHEAP_SCAN = 17  # the same, if evaluations are cheap
_ZOOM = 4  # the factor of each step towards the low end
_ZOOMS = 20  # such steps at most: 12 powers of ten
_STRAIGHT = 0.1  # relative: where the objective is this near a straight line, no peak hides
_PEAKS = 3  # the most that are refined
_RIVALS = 0.5  # of the best: lower peaks are not refined
_ROUNDS = 3  # at most: of line searches along every axis, and of retreats from cliffs
_BISECTIONS = 3  # where the regime changes; one more if evaluations are cheap
_PRECISION = 2e-5  # of a peak's place, relative to its bracket
_JUMP = 0.05  # of the best: a fall that stays above this, however short the step, is a cliff
_SHARP = 1e-4  # relative: how closely a cliff is placed
_AT_FLOOR = 1e-5  # relative: this little below a floor still counts as on it
_REACH = 8  # times a start's distance from the low corner: the unit of length of a local search
_STEEPNESS = 100  # of SLSQP's objective, so that its first steps run along a shallow ridge


class Cliff(NamedTuple):
    """Where the objective falls by a jump."""

    axis: int
    edge: float  # the last safe value
    beyond: float  # the objective just past it


class Evaluation(NamedTuple):
    scores: np.ndarray  # the objective is the smallest
    margins: np.ndarray  # over the floor, relative to it
    regime: tuple[int, ...]  # who is left: while that stays, the objective is usually smooth
    doubt: str = ""

    @property
    def objective(self) -> float:
        return float(self.scores.min())

    @property
    def allowed(self) -> bool:
        return bool(self.margins.min(initial=0) >= -_AT_FLOOR)


_Function = Callable[[np.ndarray], Evaluation]


class Search:
    """`box` has a row (low, high) per axis. If evaluations are `cheap`, more are made."""

    def __init__(
        self, evaluate: Callable[[Point], Evaluation], box: np.ndarray, cheap: bool
    ) -> None:
        self._evaluate, self.box, self.cheap = evaluate, box, cheap
        self.evaluations: dict[Point, Evaluation] = {}
        self.cliffs = False  # whether the function may have any
        self.doubt = ""

    def __call__(self, point: Point | np.ndarray) -> Evaluation:
        point = tuple(np.clip(point, *self.box.T).tolist())
        if point not in self.evaluations:
            self.evaluations[point] = self._evaluate(point)
        return self.evaluations[point]

    def merit(self, point: Point) -> float:
        """Below the floor, only getting nearer to it counts."""
        evaluation = self(point)
        if evaluation.allowed:
            return evaluation.objective
        return float(evaluation.margins.min()) * self.scale

    @property
    def scale(self) -> float:
        return max(abs(evaluation.objective) for evaluation in self.evaluations.values()) or 1.0

    def leader(self) -> Point:
        """The best point so far."""
        return max(self.evaluations, key=self.merit)

    def explore(self, cliffs: bool) -> None:
        """A scan of the box, then local searches from its peaks."""
        self.cliffs = cliffs
        low, high = self.box.T
        if len(low) == 1:
            return self._line_search(tuple(low.tolist()), 0)
        self._sobol_scan()
        if cliffs:
            self._zoom(low, high)
        best_first = sorted(self.evaluations, key=self.merit)[::-1]
        starts = _PEAKS if self.cheap else 1
        for start in best_first[:starts]:
            self._local_search(np.array(start))
        if cliffs:
            self._coordinate_search()

    def _sobol_scan(self) -> None:
        """At least 4 points for each axis, or 16 if they are cheap, in a power of two."""
        from scipy.stats import qmc

        low, high = self.box.T
        per_axis = 16 if self.cheap else 4
        power = int(np.ceil(np.log2(per_axis * len(low))))
        for share in qmc.Sobol(len(low), scramble=False).random_base2(power):
            self(low + share * (high - low))

    def _coordinate_search(self) -> None:
        """A line through the best may cross a peak of another scale, or go further by a cliff."""
        for _ in range(_ROUNDS):
            best = self.merit(self.leader())
            for axis in range(len(self.box)):
                self._line_search(self.leader(), axis)
            if self.merit(self.leader()) <= best + _SHARP * self.scale:
                break
            self._local_search(np.array(self.leader()))

    def _zoom(self, near: np.ndarray, far: np.ndarray) -> None:
        """Sample ever closer to `near`, until the objective is linear there, in one regime."""
        start, last = self(near), self(far)
        for k in range(1, _ZOOMS):
            evaluation = self(near + (far - near) / _ZOOM**k)
            linear_rise = _ZOOM * (evaluation.objective - start.objective)  # as far as `last`
            bend = abs(last.objective - start.objective - linear_rise)
            straight = bend <= _STRAIGHT * abs(linear_rise)
            one_regime = last.regime == evaluation.regime == start.regime
            if k > 1 and straight and one_regime:
                break
            last = evaluation

    def _line(self, through: Point, axis: int) -> list[Point]:
        """The points that have been evaluated on this line, in order."""
        return sorted(
            point
            for point in self.evaluations
            if _with_coordinate(point, axis, through[axis]) == through
        )

    def _line_search(self, through: Point, axis: int) -> None:
        """Scan the whole line, and refine its highest peaks."""
        low, high = self.box[axis]
        for value in np.linspace(low, high, _CHEAP_SCAN if self.cheap else _SCAN):
            self(_with_coordinate(through, axis, value))
        low_end = np.array(_with_coordinate(through, axis, low))
        high_end = np.array(_with_coordinate(through, axis, high))
        self._zoom(low_end, high_end)
        for a, b in pairwise(self._line(through, axis)):
            self._bisect_regimes(a, b, axis)
        line = self._line(through, axis)
        for k in _highest_peaks(np.array([self.merit(point) for point in line])):
            before, after = line[max(k - 1, 0)], line[min(k + 1, len(line) - 1)]
            self._refine_peak(before, line[k], after, axis)

    def _bisect_regimes(self, a: Point, b: Point, axis: int) -> None:
        """Where the species change, or the floor is crossed, a peak may hide just short of it."""

        def alike(p: Point, q: Point) -> bool:
            return self(p).regime == self(q).regime and self(p).allowed == self(q).allowed

        if self(a).doubt or self(b).doubt or alike(a, b):
            return
        for _ in range(_BISECTIONS + 1 if self.cheap else _BISECTIONS):
            middle = _midpoint(a, b, axis)
            if alike(middle, a):
                a = middle
            else:
                b = middle

    def _refine_peak(self, a: Point, best: Point, b: Point, axis: int) -> None:
        """By Brent's method. Its result is among the `evaluations`."""

        def merit(value: float) -> float:
            return self.merit(_with_coordinate(a, axis, value))

        peak(merit, a[axis], best[axis], b[axis], _PRECISION)

    def _local_search(self, start: np.ndarray) -> None:
        """In scaled coordinates. Its result is among the `evaluations`."""
        low, high = self.box.T
        width, scale = high - low, self.scale
        # Near the low corner of a wide box, steps are in proportion to the distance from it.
        distance = ((start - low) / width).max()
        unit = width * min(_REACH * distance, 1) if distance else width
        bounds = [(0, end) for end in width / unit]
        x = (start - low) / unit

        def at(x: np.ndarray) -> Evaluation:
            return self(low + unit * x)

        if len(at(x).scores) > 1:
            _maximise_smallest_score(at, x, bounds, scale)
        else:
            _maximise_above_floors(at, x, bounds, scale)

    def safe(self, margin: float) -> tuple[Point, list[Cliff]]:
        """The best point that keeps this share of each value from a cliff, and the nearest ones."""
        for _ in range(_ROUNDS):
            best = self.leader()
            point, cliffs = self._back_from(best, margin)
            nearly_as_good = (1 - _JUMP - 2 * margin) * self(best).objective
            if self(point).objective >= nearly_as_good or not cliffs:
                break
            # A value with a cliff on both sides is no place to stay.
            self.evaluations[best] = self(best)._replace(scores=self(point).scores)
        else:
            self.doubt = "the best yields lie between cliffs, too narrowly to keep to"
        return point, cliffs

    def _back_from(self, best: Point, margin: float) -> tuple[Point, list[Cliff]]:
        """Move away from the nearest cliff in each direction. Also returns those cliffs."""
        if not self.cliffs:
            return best, []
        point, cliffs = best, []
        for axis, (low, high) in enumerate(self.box):
            line = self._line(best, axis)
            k = line.index(best)
            for direction, side in ((1, line[k:]), (-1, line[k::-1])):
                cliff = self._cliff(side, axis)
                if cliff is None:
                    continue
                cliffs.append(cliff)
                clearance = margin * (abs(cliff.edge) or float(high - low))
                value = np.clip(cliff.edge - direction * clearance, low, high)
                back = _with_coordinate(point, axis, value)
                too_near = direction * (cliff.edge - point[axis]) < clearance
                if too_near and self(back).allowed:
                    point = back
        return point, cliffs

    def _cliff(self, side: list[Point], axis: int) -> Cliff | None:
        """The nearest along `side`, whose points lead away from the best.

        Each suspect fall is bisected, into its steeper half, until it is small or sheer.
        """
        jump = _JUMP * self(side[0]).objective
        if not jump > 0:
            return None
        shortest = _SHARP**3 * np.ptp(self.box[axis])  # for a cliff at 0

        def fall(a: Point, b: Point) -> float:
            return self(a).objective - self(b).objective

        def steepness(pair: tuple[Point, Point]) -> float:
            a, b = pair
            return fall(a, b) / abs(a[axis] - b[axis])

        steepest = max(pairwise(side), key=steepness, default=None)
        for a, b in pairwise(side):
            if (a, b) != steepest and self(a).regime == self(b).regime:
                continue
            while fall(a, b) > jump:
                if abs(a[axis] - b[axis]) <= max(_SHARP * abs(a[axis]), shortest):
                    return Cliff(axis, a[axis], self(b).objective)
                middle = _midpoint(a, b, axis)
                if fall(a, middle) > fall(middle, b):
                    b = middle
                else:
                    a = middle
        return None


def _highest_peaks(merits: np.ndarray) -> list[int]:
    """The local maxima of a scan that rival its best, the highest first. An end may be one."""
    padded = np.pad(merits, 1, constant_values=-np.inf)
    peaks = np.flatnonzero((merits > padded[:-2]) & (merits >= padded[2:]))
    highest = peaks[np.argsort(-merits[peaks], kind="stable")][:_PEAKS]
    lowest_rival = merits.max() - (1 - _RIVALS) * abs(merits.max())
    return [k for k in highest.tolist() if merits[k] >= lowest_rival]


def _maximise_smallest_score(at: _Function, start: np.ndarray, bounds: list, scale: float) -> None:
    """By SLSQP, in epigraph form: a last unknown is a level that every score must exceed.

    The minimum itself has corners; this problem has none.
    """
    minimize(
        lambda x: -_STEEPNESS * x[-1],
        np.append(start, at(start).objective / scale),
        method="SLSQP",
        bounds=[*bounds, (None, None)],
        constraints={"type": "ineq", "fun": lambda x: at(x[:-1]).scores / scale - x[-1]},
        options={"eps": 2e-4, "ftol": 1e-3, "maxiter": 25},
    )


def _maximise_above_floors(at: _Function, start: np.ndarray, bounds: list, scale: float) -> None:
    """By COBYQA, a trust-region method without derivatives."""
    floors = []
    if len(at(start).margins):
        floors.append(NonlinearConstraint(lambda x: at(x).margins, 0, np.inf))
    minimize(
        lambda x: -at(x).objective / scale,
        start,
        method="COBYQA",
        bounds=bounds,
        constraints=floors,
        options={"initial_tr_radius": 0.06, "final_tr_radius": 1e-4, "maxfev": 60 * len(start)},
    )


def _midpoint(a: Point, b: Point, axis: int) -> Point:
    return _with_coordinate(a, axis, (a[axis] + b[axis]) / 2)


def _with_coordinate(point: Point, axis: int, value: float) -> Point:
    return (*point[:axis], float(value), *point[axis + 1 :])
