"""A whole mesh of intervals, triangles or tetrahedra, with its named parts."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations

import numpy as np

from ecotone.habitat.frame import Frame


@dataclass(eq=False)
class Geometry:
    points: np.ndarray  # (vertices, dimension)
    cells: np.ndarray  # (cells, dimension + 1) vertex numbers
    sides: dict[str, np.ndarray] = field(default_factory=dict)  # (facets, dimension) vertices
    groups: dict[str, np.ndarray] = field(default_factory=dict)  # a mask of the cells
    frame: Frame = field(default_factory=Frame)
    regular: bool = False  # an interval, rectangle or box of equal cells
    ids: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # of a sample's points

    @property
    def dimension(self) -> int:
        return int(self.points.shape[1])

    @cached_property
    def volumes(self) -> np.ndarray:
        return volumes(self.points, self.cells)

    def centres(self, simplices: np.ndarray | None = None) -> np.ndarray:
        corners = (self.cells if simplices is None else simplices).T
        return np.asarray(sum(self.points[corner] for corner in corners) / len(corners))


def _determinants(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    result = np.empty(len(cells))
    for start in range(0, len(cells), 100_000):
        corners = points[cells[start : start + 100_000]]
        result[start : start + 100_000] = np.linalg.det(corners[:, 1:] - corners[:, :1])
    return result


def volumes(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    return np.abs(_determinants(points, cells)) / math.factorial(cells.shape[1] - 1)


def right_handed(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """VTK gives a left-handed tetrahedron a negative volume."""
    if cells.shape[1] < 4:
        return cells
    return np.where(_determinants(points, cells)[:, None] < 0, cells[:, [0, 2, 1, 3]], cells)


def reference_coordinates(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Of each point in its cell, along the edges that leave the first of the cell's `corners`."""
    edges = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    return np.linalg.solve(edges, (points - corners[:, 0])[..., None])[..., 0]


def scattered(numbers: np.ndarray) -> np.ndarray:
    """Evenly over [0, 1), by the golden ratio, with which no season or row keeps in step."""
    return numbers * 0.6180339887498949 % 1


def row_numbers(rows: np.ndarray) -> np.ndarray:
    """Numbers 0, 1, ... for the rows in sorted order, equal for equal rows."""
    order = np.lexsort(rows.T[::-1])
    changes = np.any(np.diff(rows[order], axis=0) != 0, axis=1)
    numbers = np.zeros(len(rows), dtype=np.int64)
    numbers[order[1:]] = np.cumsum(changes)
    return numbers


def find_simplices(wanted: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Where each of `wanted` stands in `among`, whatever its vertices' order, or -1."""
    numbers = row_numbers(np.sort(np.concatenate([among, wanted]), axis=1))
    position = np.full(len(numbers), -1)
    position[numbers[: len(among)]] = np.arange(len(among))
    return position[numbers[len(among) :]]


def facet_counts(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's facets, and how many cells share each."""
    corners = cells.shape[1]
    facets = np.concatenate([cells[:, list(c)] for c in combinations(range(corners), corners - 1)])
    numbers = row_numbers(np.sort(facets, axis=1))
    return facets, np.bincount(numbers)[numbers]


def exterior_facets(cells: np.ndarray) -> np.ndarray:
    facets, counts = facet_counts(cells)
    return np.asarray(facets[counts == 1])


def inside_polygon(points: np.ndarray, corners: np.ndarray) -> np.ndarray:
    from matplotlib.path import Path

    return np.asarray(Path(corners).contains_points(points))
