"""Fields of a plane habitat as images."""

from typing import Any

import numpy as np

from ecotone.pages.style import DENSITY_MAP, axis_label, colour_range
from ecotone.results.raster import Raster


class Plane(Raster):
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
