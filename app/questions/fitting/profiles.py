"""Intervals by profile likelihood: how far a quantity can go before the best fit with it is poor.

A stiff pull of the quantity towards a target ends on the profile exactly, wherever it ends. The
root of the deviance there is nearly a straight line in the quantity, so secants find each end.
"""

import math
from typing import NamedTuple

import numpy as np

from ecotone.questions.fitting.search import SAME, local_minimum
from ecotone.questions.fitting.trials import Trial, Trials

Z = 1.959963984540054  # 95% of a normal variable lies within this
_CLOSE = 0.01  # of the root to Z; a last secant makes the rest
_STIFF = 20  # the pull, over the distance to go: it yields by about 1% of that
_GROWTH, _MOST_POINTS = 3, 30
_STUCK = 0.05  # share of a move that is made, below which something is in the way
_ON_BOUND, _PRESSING = 0.02, 0.1  # a distance in x, and the deviance that a unit beyond would gain
# For a key that acts in steps: runs that show it, looks along one side, and halvings of the last.
_PROBES, _LOOKS, _HALVINGS = 5, 12, 10
_HELD = 1e4  # the pull that keeps such a key where it is put


class Reach(NamedTuple):
    """One side of a quantity's profile. Without an `end`, the `obstacle` says why."""

    end: float | None
    points: list[tuple[float, float]]  # the quantity, and the deviance above the best
    trials: list[Trial]  # at those points
    obstacle: str = ""

    @property
    def lowest(self) -> Trial:
        return min(self.trials, key=lambda trial: trial.deviance)

    @property
    def furthest(self) -> float:
        """Of the values that the data allow."""
        allowed = [value for value, excess in self.points if excess < (Z + _CLOSE) ** 2]
        return allowed[-1] if self.end is None else self.end


def pressing(trials: Trials, trial: Trial) -> np.ndarray:
    """(2, unknowns): whether each is at its low, or high, bound and would go on."""
    slope = 2 * trial.jacobian.T @ trial.residuals
    near = np.abs(trials.unknowns.box - trial.x) < _ON_BOUND
    return np.asarray(near & ([slope, -slope] > np.full(2, _PRESSING)[:, None]))


def reach(trials: Trials, best: Trial, way: tuple[int, int]) -> Reach:
    """`way` is a quantity's number, and -1 or 1 for downwards or upwards."""
    k, side = way
    unknowns, count = trials.unknowns, len(best.x)
    fitted = k < count
    if fitted and acts_in_steps(trials, best, k):
        return _reach_by_bisection(trials, best, k, side)

    def quantity(trial: Trial) -> tuple[float, np.ndarray]:
        """How far out it is, and the gradient of that. An unknown counts by its x."""
        if fitted:
            return side * (trial.x[k] - best.x[k]), side * np.eye(count)[k]
        own = k - count
        return side * (trial.derived[own] - best.derived[own]), side * trial.gradients[own]

    def value(distance: float) -> float:
        if fitted:
            return float(unknowns.values(best.x + side * distance)[k])
        return float(best.derived[k - count] + side * distance)

    def pulled(trial: Trial, target: float, weight: float) -> Trial:
        def pull(each: Trial) -> tuple[np.ndarray, np.ndarray]:
            distance, gradient = quantity(each)
            return np.array([weight * (distance - target)]), weight * gradient[None]

        return local_minimum(trials, trial, pull=pull)

    def result(end: float | None, obstacle: str = "") -> Reach:
        points = [(value(d), t.deviance - best.deviance) for d, _, t in sorted(path, key=_first)]
        return Reach(None if end is None else value(end), points, [t for *_, t in path], obstacle)

    room = side * (unknowns.box[(side + 1) // 2, k] - best.x[k]) if fitted else math.inf
    gradient = quantity(best)[1]
    curvature = best.jacobian.T @ best.jacobian + (Z / _GROWTH) ** 2 * np.eye(count)
    target = Z * math.sqrt(gradient @ np.linalg.solve(curvature, gradient))
    path = [(0.0, 0.0, best)]  # distance, root of the deviance, trial
    for _ in range(_MOST_POINTS):
        inner = max((point for point in path if point[1] < Z), key=_first)
        outer = min((point for point in path if point[1] >= Z), key=_first, default=None)
        if not outer and inner[0] >= room * (1 - _ON_BOUND / _STIFF) - _CLOSE**3:
            return result(None, "its range")
        if not target > 0:
            return result(None, "a value at which it stops changing")
        nearest = min(path, key=_miss)
        # Past the bound, so that the pull's give does not keep it away.
        aim = min(target, room * (1 + _STUCK))
        origin = nearest if _miss(nearest) < Z / 2 else inner
        # A profile that ends in a wall pushes back harder than a straight one.
        length = float(np.clip(abs(Z * _run(path)), aim / _STIFF, aim)) if outer else aim
        trial = pulled(origin[2], aim + (Z / _STIFF) ** 2 * length, _STIFF / length)
        path.append((quantity(trial)[0], math.sqrt(max(0, trial.deviance - best.deviance)), trial))
        distance, root, _ = path[-1]
        if trial.deviance < best.deviance - SAME:
            return result(None, "a better fit")
        ranges = (
            pressing(trials, trial)
            & ~pressing(trials, best)
            & ([unknowns.low, unknowns.high] != np.zeros(1))
        )
        held = [key for j, key in enumerate(unknowns.keys) if ranges[:, j].any() and j != k]
        target = _secant(path)
        if abs(root - Z) < _CLOSE or (outer and abs(outer[0] - inner[0]) < _CLOSE**2 * inner[0]):
            return result(None, f"the range of {held[0]}") if held else result(target)
        if not outer and root < Z and distance - inner[0] < _STUCK * (aim - inner[0]):
            near = np.abs(unknowns.box - trial.x).min(axis=0) < _ON_BOUND
            held += [unknowns.keys[j] for j in np.flatnonzero(near)]
            return result(None, f"the range of {held[0]}" if held else "values that cannot be run")
    return result(None, "a profile too rough to follow")


def acts_in_steps(trials: Trials, best: Trial, k: int) -> bool:
    """Whether no prediction has a slope in this key, and yet they differ elsewhere in its range."""
    if best.jacobian[:, k].any():
        return False
    low, high = trials.unknowns.box[:, k]
    others = (moved(best.x, k, x) for x in np.linspace(low, high, _PROBES))
    runs = (trials(x, best.patience, jacobian=False) for x in others)
    return any(SAME < abs(run.deviance - best.deviance) < math.inf for run in runs)


def moved(x: np.ndarray, k: int, value: float | np.ndarray) -> np.ndarray:
    return np.where(np.arange(len(x)) == k, value, x)


def _reach_by_bisection(trials: Trials, best: Trial, k: int, side: int) -> Reach:
    """With no slope to follow, look along the whole side, and then close in on the last step."""
    path = [best]

    def allowed(x: float) -> bool:
        def hold(each: Trial) -> tuple[np.ndarray, np.ndarray]:
            return _HELD * (each.x[[k]] - x), _HELD * np.eye(len(best.x))[[k]]

        if (first := trials(moved(best.x, k, x), best.patience)).failure:
            return False
        path.append(local_minimum(trials, first, SAME / 10, hold))
        return path[-1].deviance < best.deviance + Z**2

    def value(x: np.ndarray) -> float:
        return float(trials.unknowns.values(x)[k])

    def result(end: float | None, obstacle: str = "") -> Reach:
        outwards = sorted(path, key=lambda trial: side * trial.x[k])
        points = [(value(trial.x), trial.deviance - best.deviance) for trial in outwards]
        return Reach(end, points, path, obstacle)

    grid = np.linspace(best.x[k], trials.unknowns.box[(side + 1) // 2, k], _LOOKS + 1)
    last = max((j for j in range(1, len(grid)) if allowed(grid[j])), default=0)
    if min(trial.deviance for trial in path) < best.deviance - SAME:
        return result(None, "a better fit")
    if last == _LOOKS:
        return result(None, "its range")
    inner, outer = grid[last : last + 2]
    for _ in range(_HALVINGS):
        middle = (inner + outer) / 2
        inner, outer = (middle, outer) if allowed(middle) else (inner, middle)
    return result(value(moved(best.x, k, inner)))


def _first(point: tuple[float, float, Trial]) -> float:
    return point[0]


def _miss(point: tuple[float, float, Trial]) -> float:
    return abs(point[1] - Z)


def _run(path: list[tuple[float, float, Trial]]) -> float:
    """The distance for each unit of the root, between the two points nearest to Z."""
    (a, z_a, _), (b, z_b, _) = sorted(path, key=_miss)[:2]
    return (b - a) / (z_b - z_a) if z_b != z_a else math.inf


def _secant(path: list[tuple[float, float, Trial]]) -> float:
    """Where the root should be Z: by the two points nearest to it, but within what is known."""
    low = max(d for d, root, _ in path if root < Z)
    high = min((d for d, root, _ in path if root >= Z), default=None)
    distance, root, _ = min(path, key=_miss)
    guess = distance + (Z - root) * _run(path)
    if high is None:
        return guess if low < guess < _GROWTH * low else _GROWTH * low
    stale = _miss(path[-1]) > sorted(map(_miss, path))[1]  # the guess would be the last one again
    return guess if min(low, high) <= guess <= max(low, high) and not stale else (low + high) / 2
