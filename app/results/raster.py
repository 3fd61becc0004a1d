"""Fields on triangles, sampled on a grid of square pixels."""

from typing import Any

import numpy as np
from matplotlib.tri import Triangulation

from ecotone.habitat.geometry import reference_coordinates
from ecotone.habitat.nodes import barycentric
from ecotone.results.style import DENSITY_MAP, axis_label, colour_range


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

    @property
    def panel_size(self) -> tuple[float, float]:
        rows, columns = self._inside.shape
        return 4.4, float(np.clip(2.9 * rows / columns, 1.2, 4.5)) + 0.7

    def draw(
        self, axes: Any, field: np.ndarray, title: str, unit: str | None = None, **options: Any
    ) -> Any:
        """With labelled axes and a colour bar. A long thin habitat is stretched."""
        label = options.pop("label", "density")
        shape = "equal" if max(self.pixel) < 1.1 * min(self.pixel) else "auto"
        options = {"cmap": DENSITY_MAP, **colour_range(field), **options}
        image = axes.imshow(self(field), extent=self.extent, aspect=shape, **options)
        axes.set(title=title, xlabel=axis_label("x", unit), ylabel=axis_label("y", unit))
        axes.figure.colorbar(image, cax=axes.inset_axes((1.04, 0, 0.05, 1)), label=label)
        return image
