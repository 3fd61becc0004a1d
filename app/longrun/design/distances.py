"""Distances in a habitat whose periodic sides are joined."""

import numpy as np
from scipy.spatial import KDTree

from ecotone.longrun.design.fishery import Fishery

_CUTS = 64  # places around a periodic axis, among which the emptiest is sought
_FOCUS = 4  # power of the raised cosine that weighs what lies near a cut: about a quarter turn
_ON_SIDE = 1e-9  # of the period


class Distances:
    """`periods` has the length of each periodic axis, and 0 for the others."""

    def __init__(self, fishery: Fishery) -> None:
        points, self.axes = fishery.mesh.points, list(fishery.space.periodic)
        self.low, self.periods = np.zeros((2, points.shape[1]))
        self.low[self.axes] = points.min(axis=0)[self.axes]
        self.periods[self.axes] = np.ptp(points, axis=0)[self.axes]

    def wrapped(self, points: np.ndarray, start: np.ndarray | float = 0.0) -> np.ndarray:
        """Along each periodic axis, counted from `start` beyond the low side, within one period."""
        moved, periods = points - self.low - start, self.periods[self.axes]
        # The second remainder is for a tiny negative number, whose first rounds up to the period.
        moved[..., self.axes] = moved[..., self.axes] % periods % periods
        return np.asarray(moved)

    def _tree(self, points: np.ndarray) -> KDTree:
        return KDTree(self.wrapped(points), boxsize=self.periods if self.axes else None)

    def nearest(self, points: np.ndarray, to: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each of `to`, the distance to the nearest of the `points`, and its number."""
        distances, numbers = self._tree(points).query(self.wrapped(to))
        return np.asarray(distances), np.asarray(numbers)

    def within(self, points: np.ndarray, radius: float, of: np.ndarray) -> np.ndarray:
        """For each of `of`, a list of the numbers of the `points` that are so near."""
        return np.asarray(self._tree(points).query_ball_point(self.wrapped(of), radius))

    def offsets(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """The shortest way from each `start` to its `end`."""
        offsets, periods = end - start, self.periods[self.axes]
        offsets[..., self.axes] -= periods * np.round(offsets[..., self.axes] / periods)
        return np.asarray(offsets)

    def on_seam(self, facets: np.ndarray) -> np.ndarray:
        """Whether each facet, given by its corners' points, lies in a periodic side."""
        gaps = np.abs(self.offsets(self.low, facets)[..., self.axes]).max(axis=1)
        widths = np.ptp(facets[..., self.axes], axis=1)
        return np.asarray((gaps + widths <= _ON_SIDE * self.periods[self.axes]).any(axis=1))

    def unrolled(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """With each periodic axis cut open where there is least weight, and not at its seam."""
        start, cuts = np.zeros_like(self.low), np.arange(_CUTS) / _CUTS
        for axis in self.axes:
            turns = self.wrapped(points)[:, axis] / self.periods[axis]
            near = [weights @ np.cos(np.pi * (turns - cut)) ** (2 * _FOCUS) for cut in cuts]
            emptiest = np.round(near / weights.sum(), 6).argmin()  # rounding breaks no ties
            start[axis] = cuts[emptiest] * self.periods[axis]
        return self.wrapped(points, start)
