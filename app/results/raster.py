"""Fields on triangles, sampled on a grid of square pixels."""

import numpy as np
from matplotlib.tri import Triangulation

from ecotone.habitat.mesh.geometry import reference_coordinates
from ecotone.habitat.mesh.nodes import barycentric


class Raster:
    """`pixels` along the longer side. Row 0 is the northern one; outside the habitat is NaN."""

    def __init__(self, points: np.ndarray, cells: np.ndarray, pixels: int = 500) -> None:
        low, span = points.min(axis=0), np.ptp(points, axis=0)
        counts = np.maximum(np.ceil(pixels * span / span.max() - 1e-6), pixels // 10).astype(int)
        self.pixel = span / counts
        self.extent = low[0], low[0] + span[0], low[1], low[1] + span[1]
        x, y = (low[k] + (np.arange(counts[k]) + 0.5) * self.pixel[k] for k in (0, 1))
        spots = np.stack(np.meshgrid(x, y[::-1]), axis=-1)
        found = Triangulation(*points.T, cells).get_trifinder()(spots[..., 0], spots[..., 1])
        self._inside = found >= 0
        self._corners = cells[found[self._inside]]
        reference = reference_coordinates(points[self._corners], spots[self._inside])
        self._weights = barycentric(reference)

    def __call__(self, field: np.ndarray) -> np.ndarray:
        image = np.full(self._inside.shape, np.nan)
        image[self._inside] = np.einsum("pk,pk->p", field[self._corners], self._weights)
        return image
