"""A habitat as a browser can hold it: fields on a grid, and the outlines drawn over them."""

from typing import TYPE_CHECKING

import numpy as np

from ecotone.habitat.mesh.geometry import exterior_facets, reference_coordinates
from ecotone.habitat.mesh.nodes import barycentric
from ecotone.results.folder import Json

if TYPE_CHECKING:
    from ecotone.habitat.survey import Habitat

_FEWEST = 25_000  # places over a mesh that is no grid itself, so that its shore looks smooth
_LONGEST = 4000  # places along one axis, beyond the pixels of any screen
_CHUNK, _SLACK = 50_000, 1e-9  # cells at a time; of a cell, so that its own sides are inside it


class Grid:
    """At most about `most` places: the nodes themselves, where they form a grid."""

    def __init__(self, points: np.ndarray, cells: np.ndarray, most: int) -> None:
        (count, dimension), low, span = points.shape, points.min(axis=0), np.ptp(points, axis=0)
        unique = [
            np.unique(each, return_index=True, return_inverse=True)
            for each in np.round((points - low) / span, 10).T
        ]
        self.axes = [points[first, k] for k, (_, first, _) in enumerate(unique)]
        self.exact = np.prod([float(len(axis)) for axis in self.axes]) == count and (
            dimension == 1
            or len(cells) == (2, 6)[dimension - 2] * np.prod(np.subtract(self.shape, 1))
        )
        if self.exact:
            nodes = np.empty(self.shape, int)
            nodes[tuple(inverse for _, _, inverse in reversed(unique))] = np.arange(count)
            sizes = _sizes(np.array(self.shape, float), most)
            kept = [spread(n, size) for n, size in zip(self.shape, sizes, strict=True)]
            self.axes = [axis[k] for axis, k in zip(self.axes, reversed(kept), strict=True)]
            self._corners = nodes[np.ix_(*kept)].reshape(-1, 1)
            self._weights = np.ones(self._corners.shape)
        else:
            most = min(most, max(_FEWEST, 4 * count))
            sides = np.maximum(span / span.max(), 0.1)  # a long thin habitat is stretched
            sizes = _sizes(most * sides, most)
            self.axes = list(map(np.linspace, low, low + span, sizes))
            self._locate((points - low) / span * (sizes - 1), cells, sizes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in reversed(self.axes))

    def _locate(self, points: np.ndarray, cells: np.ndarray, sizes: np.ndarray) -> None:
        """Each cell tries the places in its bounding box. Here, places have whole coordinates."""
        self._corners = np.zeros((sizes.prod(), cells.shape[1]), int)
        self._weights = np.full(self._corners.shape, np.nan)
        for start in range(0, len(cells), _CHUNK):
            corners = points[cells[start : start + _CHUNK]]
            first = np.ceil(corners.min(axis=1) - _SLACK).astype(int)
            box = np.floor(corners.max(axis=1) + _SLACK).astype(int) + 1 - first
            counts = box.prod(axis=1)
            cell = np.repeat(np.arange(len(box)), counts)
            number, spots = np.arange(len(cell)) - (counts.cumsum() - counts)[cell], first[cell]
            for axis, length in enumerate(box[cell].T):
                number, step = np.divmod(number, length)
                spots[:, axis] += step
            weights = barycentric(reference_coordinates(corners[cell], spots))
            inside = weights.min(axis=1) > -_SLACK
            places = np.ravel_multi_index(tuple(spots[inside].T), tuple(sizes), order="F")
            self._corners[places] = cells[start + cell[inside]]
            self._weights[places] = weights[inside]

    def __call__(self, field: np.ndarray) -> np.ndarray:
        """With x running fastest, and NaN outside the habitat."""
        return np.asarray(np.einsum("pk,pk->p", field[self._corners], self._weights))


def _sizes(wanted: np.ndarray, most: int) -> np.ndarray:
    shrink = min(1, (most / wanted.prod()) ** (1 / len(wanted)))
    return np.clip(wanted * shrink, 2, _LONGEST).astype(int)


def spread(count: int, most: int) -> np.ndarray:
    """Some of `count` indices, evenly, with the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def outlines(habitat: "Habitat") -> Json:
    """For JSON. A region is the corners of its outer facets; in a solid, none is drawn."""
    geometry = habitat.geometry
    drawn = {} if geometry.dimension == 3 or habitat.sampled else habitat.regions
    return {
        "regions": [
            [name, geometry.points[exterior_facets(geometry.cells[mask])].tolist()]
            for name, mask in drawn.items()
        ],
        "points": [[name, at.tolist()] for name, at in habitat.points.items()],
    }
