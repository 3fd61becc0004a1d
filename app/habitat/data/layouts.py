"""Where a map's values lie, and the weights that interpolate between them.

All take points in the habitat's coordinates.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ecotone.habitat.frame import Frame, wrapped

NEAR = 2.5  # spacings of the data: this near to them, a gap is their ragged edge
_ON_SITE = 1e-8  # of the spacing: the rounding of coordinates that were projected and back
_MARGIN = 8  # cells kept around the habitat, from which a gap at its shore may be filled
_NEWTON_STEPS = 8  # from the nearest node; a smooth grid needs three
Coordinates = Callable[[np.ndarray], np.ndarray]  # of points, as (points, 2)


@dataclass(frozen=True)
class Projected:
    """Coordinates in `crs`. Longitudes are those within half a turn of `meridian`, if given."""

    frame: Frame
    crs: str | None
    meridian: float | None = None

    def __call__(self, points: np.ndarray) -> np.ndarray:
        xy = self.frame.outward(points[:, :2], self.crs)
        if self.meridian is None:
            return xy
        return np.column_stack([wrapped(xy[:, 0], self.meridian), xy[:, 1]])


@dataclass(frozen=True)
class Affine:
    """(column, row) of a raster with equal cells."""

    projected: Projected
    matrix: np.ndarray  # (2, 3), on (x, y, 1)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(self.projected(points) @ self.matrix[:, :2].T + self.matrix[:, 2])


@dataclass(frozen=True)
class Rectilinear:
    """(column, row) among rising x and y. `first` is the number of the first x."""

    projected: Projected
    x: np.ndarray
    y: np.ndarray
    first: int = 0

    def __call__(self, points: np.ndarray) -> np.ndarray:
        found = []
        for axis, at in zip((self.x, self.y), self.projected(points).T, strict=True):
            k = np.searchsorted(axis[1:-1], at)
            found.append(k + (at - axis[k]) / (axis[k + 1] - axis[k]))
        return np.column_stack([found[0] + self.first, found[1]])


class Curvilinear:
    """(column, row) among `nodes` (rows, columns, 2), by inverting the bilinear map."""

    def __init__(self, nodes: np.ndarray, first: Any = (0, 0)) -> None:
        from scipy.spatial import KDTree

        self.nodes, self.first = nodes, np.array(first)
        self._known = np.flatnonzero(np.isfinite(nodes).all(axis=2))
        self._tree = KDTree(nodes.reshape(-1, 2)[self._known])
        sides = np.linalg.norm(np.diff(nodes, axis=1), axis=2)
        self._spacing = sides.max(initial=0, where=np.isfinite(sides))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        nodes, points = self.nodes, points[:, :2]
        distance, nearest = self._tree.query(points)
        at = np.column_stack(np.divmod(self._known[nearest], nodes.shape[1])[::-1]).astype(float)
        # Where a cell has no shape, the nearest node stands in, or if far a place off the grid.
        start = np.where(distance[:, None] > NEAR * self._spacing, -2 * NEAR, at)
        for _ in range(_NEWTON_STEPS):
            i, j = cell = np.clip(at, 0, np.array(nodes.shape[1::-1]) - 2).astype(int).T
            p, q = inside = np.clip(at.T - cell, 0, 1)[..., None]
            a, b, c, d = nodes[j, i], nodes[j, i + 1], nodes[j + 1, i], nodes[j + 1, i + 1]
            along, up = (1 - q) * (b - a) + q * (d - c), (1 - p) * (c - a) + p * (d - b)
            miss = points - (a + p * (b - a) + q * up)
            with np.errstate(all="ignore"):
                step = np.column_stack([_cross(miss, up), _cross(along, miss)])
                at = (cell + inside[..., 0]).T + step / _cross(along, up)[:, None]
            at = np.where(np.isfinite(at), at, start)
        return np.asarray(at + self.first)


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.asarray(a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0])


@dataclass(frozen=True)
class Grid:
    """A window of a grid, from (column, row) `low` up to `high`. Values run row by row."""

    cells: Coordinates
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def around(cls, points: np.ndarray, cells: Coordinates, shape: Any, lap: int = 0) -> "Grid":
        """`shape` is (rows, columns). With `lap` columns round the Earth, it may cross the seam."""
        where, ends = cells(points), np.array([[0, 0], shape[::-1]], float)
        where = where if np.isfinite(where).all() else np.full((1, 2), -np.inf)
        if lap:
            ends[:, 0] = -2 * lap, 3 * lap
        low = np.clip(where.min(axis=0) - _MARGIN, *ends).astype(int)
        high = np.clip(where.max(axis=0) + _MARGIN, *ends).astype(int)
        if isinstance(cells, Curvilinear) and np.all(high - low > 1):
            cells = Curvilinear(cells.nodes[low[1] : high[1], low[0] : high[0]].copy(), low)
        return cls(cells, low, high)

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.high[1] - self.low[1]), int(self.high[0] - self.low[0])

    def weights(self, points: np.ndarray, nearest: bool) -> csr_array:
        last = self.high - self.low - 1
        at = np.clip(self.cells(points) - self.low, 0, last)
        at = np.floor(at + 0.5) if nearest else at
        cell = at.astype(int)
        share, columns, weights = at - cell, [], []
        for corner in np.array(list(product((0, 1), repeat=2))):
            columns.append(np.minimum(cell + corner, last) @ [1, last[0] + 1])
            weights.append(np.where(corner, share, 1 - share).prod(axis=1))
        return _rows(np.column_stack(weights), np.column_stack(columns), int(np.prod(last + 1)))

    def fill(self, gaps: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value that stands in for each, and which of `points` are far from any data."""
        from scipy.ndimage import distance_transform_edt

        distance, nearest = distance_transform_edt(gaps.reshape(self.shape), return_indices=True)
        at = self.cells(points) - self.low
        inside = np.clip(at, 0, self.high - self.low - 1)
        column, row = np.rint(inside).astype(int).T
        far = distance[row, column] + np.hypot(*(at - inside).T) > NEAR
        return np.ravel_multi_index(tuple(nearest), self.shape).ravel(), far


class Scatter:
    """Distinct `sites`: linear on their Delaunay simplices, and the nearest outside those."""

    def __init__(self, sites: np.ndarray) -> None:
        from scipy.spatial import Delaunay, KDTree

        self._origin = sites.mean(axis=0)  # map coordinates are large, and would cost digits
        self._sites = sites - self._origin
        self._tree = KDTree(self._sites)
        self._mesh = Delaunay(self._sites) if sites.shape[1] > 1 else None
        self._spacing = (np.ptp(sites, axis=0).prod() / len(sites)) ** (1 / sites.shape[1])

    def _local(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(points[:, : len(self._origin)] - self._origin)

    def weights(self, points: np.ndarray, nearest: bool) -> csr_array:
        at, count = self._local(points), len(self._sites)
        distances, closest = self._tree.query(at)
        columns = np.repeat(closest[:, None], at.shape[1] + 1, axis=1)
        weights = np.eye(at.shape[1] + 1)[np.zeros(len(at), int)]
        if self._mesh is None and not nearest:
            order = np.argsort(self._sites[:, 0])
            place = np.interp(at[:, 0], self._sites[order, 0], np.arange(count))
            k = np.minimum(place.astype(int), count - 2)
            columns, weights = (
                order[k[:, None] + [0, 1]],
                np.column_stack([k + 1 - place, place - k]),
            )
        elif self._mesh is not None and not nearest:
            found = self._mesh.find_simplex(at, tol=1e-9)
            # A site on a straight shore also lies in slivers of which it is no corner.
            inside = (found >= 0) & (distances > _ON_SITE * self._spacing)
            affine = self._mesh.transform[found[inside]]
            shares = np.einsum("pij,pj->pi", affine[:, :-1], at[inside] - affine[:, -1])
            weights[inside] = np.column_stack([shares, 1 - shares.sum(axis=1)])
            columns[inside] = self._mesh.simplices[found[inside]]
        return _rows(weights, columns, count)

    def fill(self, gaps: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from scipy.spatial import KDTree

        at, known = self._local(points), np.flatnonzero(~gaps)
        tree = KDTree(self._sites[known])
        if self._mesh is None:
            outside = (at[:, 0] < self._sites.min()) | (at[:, 0] > self._sites.max())
        else:
            outside = self._mesh.find_simplex(at) < 0
        far = outside & (tree.query(at)[0] > NEAR * self._spacing)
        return known[tree.query(self._sites)[1]], far


def _rows(weights: np.ndarray, columns: np.ndarray, count: int) -> csr_array:
    starts = columns.shape[1] * np.arange(len(columns) + 1)
    return csr_array((weights.ravel(), columns.ravel(), starts), shape=(len(columns), count))


def directions(coordinates: Coordinates, points: np.ndarray, step: float) -> np.ndarray:
    """(points, 2, 2): in each column, the unit vector along which one of `coordinates` rises."""
    nudges = step * np.eye(2)
    slopes = [coordinates(points[:, :2] + d) - coordinates(points[:, :2] - d) for d in nudges]
    vectors = np.linalg.inv(np.stack(slopes, axis=-1))
    return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))
