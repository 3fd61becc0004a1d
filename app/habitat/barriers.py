"""Whether the regions that steer movement divide the mesh as they divide the habitat."""

from collections.abc import Iterator

import numpy as np

from ecotone.habitat.survey import Habitat, in_region
from ecotone.inputs.values import Setup

_SAMPLES, _IN_ALL = 32, 2_000_000  # points along a link, and along all links together
_BODY = 4  # cells: fewer are a corner that a border has cut off


def leaks(setup: Setup, habitat: Habitat) -> Iterator[str]:
    """Cells pass animals on through their corners. No such link should cross a barrier."""
    geometry = habitat.geometry
    movement = [each.diffusion for each in setup.system.species.values()]
    for name in sorted({name for formula in movement for name in formula.leaves("region")}):
        key, region = f"regions.{name}", setup.place.regions[name]
        cells = geometry.cells[~habitat.regions[name]]
        count = min(_SAMPLES, _IN_ALL // max(1, cells.size))
        if region.group or key in geometry.groups or habitat.sampled or not count * cells.size:
            continue
        corners, centres = geometry.points[cells], geometry.centres(cells)[:, None]
        shares = ((np.arange(count) + 0.5) / count)[:, None, None, None]
        along = (centres + shares * (corners - centres)).reshape(-1, geometry.dimension)
        crossed = in_region(key, region, geometry, habitat.data, along).reshape(count, -1).any(0)
        if _bodies(cells, ~crossed) > _bodies(cells, np.ones(cells.size, bool)):
            yield (
                f"{key}: is thinner than the mesh in places, so animals leak through it;"
                " use a finer mesh, or give it as a polygon of an outline, which is followed"
            )


def _bodies(cells: np.ndarray, linked: np.ndarray) -> int:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    owners = np.repeat(np.arange(len(cells)), cells.shape[1])[linked]
    size = len(cells) + cells.max() + 1
    links = coo_array((owners * 0 + 1, (owners, len(cells) + cells.ravel()[linked])), (size, size))
    labels = connected_components(links, directed=False)[1][: len(cells)]
    return int(np.sum(np.bincount(labels) >= _BODY))
