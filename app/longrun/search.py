"""The largest value of a costly function in a box. It may have peaks at any scale, and cliffs."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import NonlinearConstraint, minimize

from ecotone.solvers.searches import peak

Point = tuple[float, ...]

_SCAN, _CHEAP_SCAN = 9, 17  # values along a line
_ZOOM, _ZOOMS = 4, 20  # each step towards the low end, and how many at most: 12 powers of ten
_STRAIGHT = 0.1  # relative: where the objective is this near a straight line, no peak hides
_RIVALS, _PEAKS = 0.5, 3  # peaks of at least this share of the best are climbed; so many at most
_PRECISION = 2e-5  # of a peak's place, relative to its bracket
_STEP = 0.05  # of the best: a fall that stays above this, however short the step, is a cliff
_SHARP = 1e-4  # relative: how closely a cliff is placed
_AT_FLOOR = 1e-5  # relative: this little below a floor still counts as on it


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


class Search:
    """`box` has a row (low, high) per axis. If evaluations are `cheap`, more are made."""

    def __init__(
        self, evaluate: Callable[[Point], Evaluation], box: np.ndarray, cheap: bool
    ) -> None:
        self._evaluate, self.box, self.cheap = evaluate, box, cheap
        self.evaluations: dict[Point, Evaluation] = {}
        self.cliffs, self.doubt = False, ""

    def __call__(self, point: Point | np.ndarray) -> Evaluation:
        point = tuple(np.clip(point, *self.box.T).tolist())
        if point not in self.evaluations:
            self.evaluations[point] = self._evaluate(point)
        return self.evaluations[point]

    def merit(self, point: Point) -> float:
        """Below the floor, only getting nearer to it counts."""
        evaluation = self(point)
        return (
            evaluation.objective
            if evaluation.allowed
            else float(evaluation.margins.min()) * self.scale
        )

    @property
    def scale(self) -> float:
        return max(abs(evaluation.objective) for evaluation in self.evaluations.values()) or 1.0

    def leader(self) -> Point:
        return max(self.evaluations, key=self.merit)

    def explore(self, cliffs: bool) -> None:
        """A scan of the box, then local searches from its peaks."""
        self.cliffs, (low, high) = cliffs, self.box.T
        if len(low) == 1:
            return self._along(tuple(low.tolist()), 0)
        from scipy.stats import qmc

        power = int(np.ceil(np.log2(4 * len(low)))) + 2 * self.cheap
        for share in qmc.Sobol(len(low), scramble=False).random_base2(power):
            self(low + share * (high - low))
        if cliffs:
            self._zoom(low, high)
        for start in sorted(self.evaluations, key=self.merit)[::-1][: _PEAKS if self.cheap else 1]:
            self._climb(np.array(start))
        # A line through the best may cross a peak of another scale, or reach further along a cliff.
        for _ in range(_PEAKS * cliffs):
            best = self.merit(self.leader())
            for axis in range(len(low)):
                self._along(self.leader(), axis)
            if self.merit(self.leader()) <= best + _SHARP * self.scale:
                break
            self._climb(np.array(self.leader()))

    def _zoom(self, near: np.ndarray, far: np.ndarray) -> None:
        """Towards `near`, until the objective runs straight from there, with nobody lost."""
        start, last = self(near), self(far)
        for k in range(1, _ZOOMS):
            evaluation = self(near + (far - near) / _ZOOM**k)
            rise = evaluation.objective - start.objective
            bend = abs(last.objective - start.objective - _ZOOM * rise)
            if (
                last.regime == evaluation.regime == start.regime
                and k > 1
                and bend <= _STRAIGHT * abs(_ZOOM * rise)
            ):
                break
            last = evaluation

    def _line(self, through: Point, axis: int) -> list[Point]:
        return sorted(p for p in self.evaluations if _moved(p, axis, through[axis]) == through)

    def _along(self, through: Point, axis: int) -> None:
        low, high = self.box[axis]
        for value in np.linspace(low, high, _CHEAP_SCAN if self.cheap else _SCAN):
            self(_moved(through, axis, value))
        self._zoom(*(np.array(_moved(through, axis, end)) for end in (low, high)))
        for a, b in pairwise(self._line(through, axis)):
            self._border(a, b, axis)
        line = self._line(through, axis)
        merits = np.pad(list(map(self.merit, line)), 1, constant_values=-np.inf)
        peaks = np.flatnonzero((merits[1:-1] > merits[:-2]) & (merits[1:-1] >= merits[2:]))
        for k in peaks[np.argsort(-merits[peaks + 1], kind="stable")][:_PEAKS].tolist():
            if merits[k + 1] >= merits.max() - (1 - _RIVALS) * abs(merits.max()):
                self._peak(line[max(k - 1, 0)], line[k], line[min(k + 1, len(line) - 1)], axis)

    def _border(self, a: Point, b: Point, axis: int) -> None:
        """Where the species change, a peak may hide just short of it: halve the step."""
        for _ in range(0 if self(a).doubt or self(b).doubt else _PEAKS + self.cheap):
            if (self(a).regime, self(a).allowed) == (self(b).regime, self(b).allowed):
                break
            middle = _moved(a, axis, (a[axis] + b[axis]) / 2)
            same = (self(middle).regime, self(middle).allowed) == (self(a).regime, self(a).allowed)
            a, b = (middle, b) if same else (a, middle)

    def _peak(self, a: Point, best: Point, b: Point, axis: int) -> None:
        def merit(value: float) -> float:
            return self.merit(_moved(a, axis, value))

        peak(merit, a[axis], best[axis], b[axis], _PRECISION)

    def _climb(self, start: np.ndarray) -> None:
        (low, high), scale = self.box.T, self.scale
        # Near the low corner of a wide box, steps are in proportion to the distance from it.
        unit = (high - low) * min(8 * ((start - low) / (high - low)).max() or 1, 1)
        bounds, x = [(0, end) for end in (high - low) / unit], (start - low) / unit

        def at(x: np.ndarray) -> Evaluation:
            return self(low + unit * x[: len(low)])

        if len(at(x).scores) > 1:
            # A minimum has corners. A level that every score must exceed has none.
            minimize(
                lambda x: -100 * x[-1],  # steep, so that the first steps run along a shallow ridge
                np.append(x, at(x).objective / scale),
                method="SLSQP",
                bounds=[*bounds, (None, None)],
                constraints={"type": "ineq", "fun": lambda x: at(x).scores / scale - x[-1]},
                options={"eps": 2e-4, "ftol": 1e-3, "maxiter": 25},
            )
            return
        floors = []
        if len(at(x).margins):
            floors.append(NonlinearConstraint(lambda x: at(x).margins, 0, np.inf))
        minimize(
            lambda x: -at(x).objective / scale, x, method="COBYQA",
            bounds=bounds, constraints=floors,
            options={"initial_tr_radius": 0.06, "final_tr_radius": 1e-4, "maxfev": 60 * len(x)},
        )  # fmt: skip

    def safe(self, margin: float) -> tuple[Point, list[Cliff]]:
        """The best point that keeps this share of each value from a cliff, and the nearest ones."""
        for _ in range(_PEAKS):
            point, cliffs = self._back_from(best := self.leader(), margin)
            if (
                self(point).objective >= (1 - _STEP - 2 * margin) * self(best).objective
                or not cliffs
            ):
                break
            # A value with a cliff on both sides is no place to stay.
            self.evaluations[best] = self(best)._replace(scores=self(point).scores)
        else:
            self.doubt = "the best yields lie between cliffs, too narrowly to keep to"
        return point, cliffs

    def _back_from(self, best: Point, margin: float) -> tuple[Point, list[Cliff]]:
        point, cliffs = best, []
        for axis in range(len(point) * self.cliffs):
            line = self._line(best, axis)
            for way, side in ((1, line[line.index(best) :]), (-1, line[line.index(best) :: -1])):
                if not (cliff := self._cliff(side, axis)):
                    continue
                cliffs.append(cliff)
                room = margin * (abs(cliff.edge) or float(np.ptp(self.box[axis])))
                back = _moved(point, axis, float(np.clip(cliff.edge - way * room, *self.box[axis])))
                if way * (cliff.edge - point[axis]) < room and self(back).allowed:
                    point = back
        return point, cliffs

    def _cliff(self, side: list[Point], axis: int) -> Cliff | None:
        """Follow each fall, the nearest first, into its steeper half until it is small or sheer."""
        step = _STEP * self(side[0]).objective

        def fall(a: Point, b: Point) -> float:
            return self(a).objective - self(b).objective

        pairs = list(pairwise(side))
        steepest = max(pairs, key=lambda p: fall(*p) / abs(p[0][axis] - p[1][axis]), default=None)
        for a, b in (p for p in pairs if p == steepest or self(p[0]).regime != self(p[1]).regime):
            least = _SHARP**3 * np.ptp(self.box[axis])
            while fall(a, b) > step > 0:
                if abs(a[axis] - b[axis]) <= max(_SHARP * abs(a[axis]), least):
                    return Cliff(axis, a[axis], self(b).objective)
                middle = _moved(a, axis, (a[axis] + b[axis]) / 2)
                a, b = (a, middle) if fall(a, middle) > fall(middle, b) else (middle, b)
        return None


def _moved(point: Point, axis: int, value: float) -> Point:
    return (*point[:axis], float(value), *point[axis + 1 :])
