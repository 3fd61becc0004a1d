"""All that a study may draw with. The rest of this wing is free to change."""

from typing import Any

import numpy as np

from ecotone.pages.charts import draw_panel
from ecotone.pages.commands.run import series_panel
from ecotone.pages.planes import Plane
from ecotone.pages.style import DENSITY_MAP, colour, colour_range, logarithmic, panels, save
from ecotone.results.result import Result

__all__ = [
    "DENSITY_MAP",
    "Plane",
    "colour",
    "colour_range",
    "draw_series",
    "logarithmic",
    "panels",
    "save",
]


def draw_series(
    axes: Any, result: Result, what: str, start: float = -np.inf, end: float = np.inf
) -> None:
    """One curve for each species, from the columns SPECIES_`what`, as on a run's page."""
    draw_panel(axes, series_panel(result, what, start, end))
