"""The built-in habitats."""

import math
from collections.abc import Sequence
from itertools import permutations
from typing import Any

import numpy as np

from ecotone.habitat.mesh.geometry import Geometry, exterior_facets, scattered
from ecotone.inputs.values import Domain

BOX_SIDES = (("left", "right"), ("bottom", "top"), ("front", "back"))


def cell_count(domain: Domain) -> float:
    if domain.shape == "disc":
        return 6.0 * _rings(domain) * _rings(domain)
    return math.factorial(len(domain.cells)) * math.prod(map(float, domain.cells))


def built_in(domain: Domain) -> Geometry:
    if domain.shape == "point":
        return Geometry(np.zeros((1, 0)), np.zeros((1, 1), dtype=np.int64))
    return _disc(domain) if domain.shape == "disc" else _block(domain)


def _lattice(domain: Domain, axes: Sequence[Any]) -> np.ndarray:
    """The numbers of a block's vertices at these indices along each axis."""
    counts = np.add(domain.cells, 1)
    return np.asarray(np.ravel_multi_index(np.ix_(*axes), counts, order="F"))


def block_points(domain: Domain, vertices: np.ndarray) -> np.ndarray:
    indices = np.unravel_index(vertices, np.add(domain.cells, 1), order="F")
    axes = zip(domain.bounds, domain.cells, indices, strict=True)
    return np.column_stack([np.linspace(*ends, count + 1)[k] for ends, count, k in axes])


def block_cells(domain: Domain, cells: np.ndarray) -> np.ndarray:
    first_cube = _simplices(_lattice(domain, [[0, 1]] * len(domain.cells)))
    cubes, paths = np.divmod(cells, len(first_cube))
    corners = np.unravel_index(cubes, domain.cells, order="F")
    lowest = np.ravel_multi_index(corners, np.add(domain.cells, 1), order="F")
    return np.asarray(lowest[:, None] + first_cube[paths])


def _block_sides(domain: Domain) -> dict[str, np.ndarray]:
    whole, sides = [np.arange(count + 1) for count in domain.cells], {}
    for axis in (axis for axis in range(len(whole)) if axis not in domain.periodic):
        for name, end in zip(BOX_SIDES[axis], (0, domain.cells[axis]), strict=True):
            face = _lattice(domain, [*whole[:axis], [end], *whole[axis + 1 :]])
            sides[name] = _simplices(face.take(0, axis=axis))
    return sides | {"all": np.concatenate([np.zeros((0, len(whole)), np.int64), *sides.values()])}


def _block(domain: Domain) -> Geometry:
    points = block_points(domain, np.arange(np.prod(np.add(domain.cells, 1))))
    cells = block_cells(domain, np.arange(int(cell_count(domain))))
    return Geometry(points, cells, _block_sides(domain), regular=True)


def block_sample(domain: Domain, count: int) -> Geometry:
    """About so many of a block's cells, and all its sides: enough to check the equations on."""
    chosen = scattered(np.arange(count)) * cell_count(domain)
    cells = block_cells(domain, np.unique(chosen.astype(np.int64)))
    sides = _block_sides(domain)
    ids = np.union1d(cells, sides["all"])
    sides = {name: np.searchsorted(ids, facets) for name, facets in sides.items()}
    return Geometry(
        block_points(domain, ids), np.searchsorted(ids, cells), sides, regular=True, ids=ids
    )


def block_parts(domain: Domain, centres: np.ndarray, parts: int) -> np.ndarray:
    """As `straight_cuts`, for any of a block's cells without knowing the others."""
    starts, ends = np.transpose(domain.bounds)
    widths, labels = (ends - starts) / domain.cells, np.zeros(len(centres), dtype=np.int32)
    waiting = [
        (np.arange(len(centres)), 0, parts, 0 * np.array(domain.cells), np.array(domain.cells))
    ]
    while waiting:
        cells, first, count, low, high = waiting.pop()
        labels[cells] = first
        if count > 1 and len(cells):
            axis, half = _longest((high - low - 1) * widths), count // 2
            cut = low[axis] + round((high[axis] - low[axis]) * half / count)
            below, on = (
                centres[cells, axis] < starts[axis] + cut * widths[axis],
                np.arange(len(low)) == axis,
            )
            waiting += [
                (cells[below], first, half, low, np.where(on, cut, high)),
                (cells[~below], first + half, count - half, np.where(on, cut, low), high),
            ]
    return labels


def _longest(spans: np.ndarray) -> int:
    return int(np.flatnonzero(spans > 0.99 * spans.max())[-1]) if spans.any() else 0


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
        if count > 1 and len(cells):
            axis = _longest(np.ptp(centres[cells], axis=0))
            cells = cells[np.argsort(centres[cells, axis], kind="stable")]
            half, cut = count // 2, len(cells) * (count // 2) // count
            waiting += [(cells[:cut], first, half), (cells[cut:], first + half, count - half)]
    return labels
