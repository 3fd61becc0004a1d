"""The built-in habitats."""

import math
from itertools import permutations
from typing import Any

import numpy as np

from ecotone.habitat.geometry import Geometry, exterior_facets
from ecotone.scenario.values import Domain

_SIDES = (("left", "right"), ("bottom", "top"), ("front", "back"))


def cell_count(domain: Domain) -> float:
    if domain.shape == "disc":
        return 6.0 * _rings(domain) * _rings(domain)
    return math.factorial(len(domain.cells)) * math.prod(map(float, domain.cells))


def built_in(domain: Domain) -> Geometry:
    if domain.shape == "point":
        return Geometry(np.zeros((1, 0)), np.zeros((1, 1), dtype=np.int64))
    return _disc(domain) if domain.shape == "disc" else _block(domain)


def _block(domain: Domain) -> Geometry:
    axes = [np.linspace(*ends, n + 1) for ends, n in zip(domain.bounds, domain.cells, strict=True)]
    points = np.column_stack([grid.ravel("F") for grid in np.meshgrid(*axes, indexing="ij")])
    lattice = np.arange(len(points)).reshape([len(axis) for axis in axes], order="F")
    sides = {
        name: _simplices(lattice.take(end, axis=axis))
        for axis, names in enumerate(_SIDES[: len(axes)])
        for name, end in zip(names, (0, -1), strict=True)
    }
    sides["all"] = np.concatenate(list(sides.values()))
    return Geometry(points, _simplices(lattice), sides, regular=True)


def _simplices(lattice: Any) -> np.ndarray:
    """Each cube as the paths from its lowest corner to its highest, with no obtuse angle."""
    dimension = np.ndim(lattice)
    if dimension == 0:
        return np.array([[lattice]])

    def corner(raised: tuple[int, ...]) -> np.ndarray:
        window = (slice(1, None) if axis in raised else slice(-1) for axis in range(dimension))
        return lattice[tuple(window)].ravel("F")

    paths = [
        np.column_stack([corner(path[:length]) for length in range(dimension + 1)])
        for path in permutations(range(dimension))
    ]
    return np.stack(paths, axis=1).reshape(-1, dimension + 1)


def _rings(domain: Domain) -> int:
    return max(1, math.ceil(min(domain.radius / domain.size, 1e100) - 1e-9))


def _disc(domain: Domain) -> Geometry:
    from scipy.spatial import Delaunay

    rings = _rings(domain)
    spots = [np.zeros(1, dtype=complex)] + [
        ring / rings * np.exp(2j * np.pi * np.arange(6 * ring) / (6 * ring))
        for ring in range(1, rings + 1)
    ]
    unit = np.concatenate(spots).view(float).reshape(-1, 2)
    cells = Delaunay(unit).simplices.astype(np.int64)
    return Geometry(domain.radius * unit, cells, {"all": exterior_facets(cells)})


def straight_cuts(centres: np.ndarray, parts: int) -> np.ndarray:
    """A part for each cell, by halving across the longest axis again and again."""
    labels = np.zeros(len(centres), dtype=np.int32)
    waiting = [(np.arange(len(centres)), 0, parts)]
    while waiting:
        cells, first, count = waiting.pop()
        labels[cells] = first
        if count > 1:
            spans = np.ptp(centres[cells], axis=0)
            axis = np.flatnonzero(spans > 0.99 * spans.max())[-1] if spans.any() else 0
            cells = cells[np.argsort(centres[cells, axis], kind="stable")]
            half, cut = count // 2, len(cells) * (count // 2) // count
            waiting += [(cells[:cut], first, half), (cells[cut:], first + half, count - half)]
    return labels
