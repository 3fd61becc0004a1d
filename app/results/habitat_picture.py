"""The mesh with its sides, regions, points and maps."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from ecotone.habitat.geometry import exterior_facets
from ecotone.habitat.survey import Habitat
from ecotone.results.folder import Folder
from ecotone.results.raster import Raster
from ecotone.results.style import axis_label, colour, panels, save

_MOST_CELLS = 50_000  # beyond which edges would be a grey smear


def draw_habitat(folder: Folder, habitat: Habitat) -> Path:
    geometry, maps = habitat.geometry, habitat.data.maps
    dimension, unit = geometry.dimension, geometry.frame.unit
    options = {"projection": "3d"} if dimension == 3 else {}
    size = (6.4, 2.4 if dimension == 1 else 5.0)
    with panels(1 + len(maps) * (dimension == 2), 2, size, **options) as (figure, axes):
        (_line, _plane, _solid)[dimension - 1](axes[0], habitat)
        for name, at in habitat.points.items():
            spot = np.pad(at, (0, dimension == 1))
            axes[0].plot(*spot[:, None], "ko", markersize=4)
            axes[0].text(*spot, f"  {name}")
        axes[0].set(title=f"{len(geometry.cells):,} cells")
        axes[0].set(**{f"{name}label": axis_label(name, unit) for name in "xyz"[:dimension]})
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
        if len(axes) > 1:
            raster = Raster(geometry.points, geometry.cells)
            for each, (name, values) in zip(axes[1:], maps.items(), strict=True):
                raster.draw(each, values(geometry.points), name, unit, cmap="cividis", label=name)
        return save(folder, "habitat.png", figure)


def _sides(habitat: Habitat) -> list[tuple[Any, str, np.ndarray]]:
    """(colour, label, corners), with the names of the same facets joined, and `all` first."""
    names: dict[bytes, list[str]] = {}
    sides = habitat.geometry.sides
    for name in sorted(sides, key=lambda name: name != "all"):
        names.setdefault(sides[name].tobytes(), []).append(name)
    return [
        (
            colour(k - 1) if k else "0.2",
            f"side {' = '.join(same)}",
            habitat.geometry.points[sides[same[0]]],
        )
        for k, same in enumerate(names.values())
    ]


def _regions(habitat: Habitat) -> list[tuple[Any, str, np.ndarray]]:
    cells = habitat.geometry.cells
    return [
        (colour(k + len(_sides(habitat)) - 1), f"region {name}", cells[mask])
        for k, (name, mask) in enumerate(habitat.regions.items())
    ]


def _line(axes: Any, habitat: Habitat) -> None:
    x = habitat.geometry.points[:, 0]
    axes.plot(np.sort(x), 0 * x, "|-", color="0.6")
    for shade, label, cells in _regions(habitat):
        spans = np.stack([x[cells], np.zeros(cells.shape)], axis=-1)
        axes.add_collection(LineCollection(spans, colors=shade, lw=10, alpha=0.5, label=label))
    for shade, label, corners in _sides(habitat):
        axes.plot(corners.ravel(), 0 * corners.ravel(), "s", color=shade, label=label)
    axes.set(yticks=[])
    axes.spines["left"].set_visible(False)


def _plane(axes: Any, habitat: Habitat) -> None:
    points, cells = habitat.geometry.points, habitat.geometry.cells
    for shade, label, part in _regions(habitat):
        axes.add_collection(PolyCollection(points[part], fc=shade, lw=0, alpha=0.45, label=label))
    if len(cells) <= _MOST_CELLS:
        axes.triplot(*points.T, cells, color="0.6", lw=0.3)
    for shade, label, corners in _sides(habitat):
        axes.add_collection(LineCollection(corners, colors=shade, lw=2, label=label))
    axes.autoscale()
    axes.set_aspect("equal")


def _solid(axes: Any, habitat: Habitat) -> None:
    points, sides = habitat.geometry.points, _sides(habitat)
    inner = [(c, label, points[exterior_facets(part)]) for c, label, part in _regions(habitat)]
    for shade, label, corners in (sides[1:] or sides) + inner:
        shown = corners[:: 1 + len(corners) // _MOST_CELLS]
        axes.add_collection3d(Poly3DCollection(shown, fc=shade, lw=0, alpha=0.25, label=label))
    axes.set(**{f"{name}lim": (a.min(), a.max()) for name, a in zip("xyz", points.T, strict=True)})
    axes.set_box_aspect(np.ptp(points, axis=0), zoom=0.85)
