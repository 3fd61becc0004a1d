"""The mesh with its sides, regions and points, and every map and table."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from ecotone.habitat.mesh.geometry import exterior_facets
from ecotone.habitat.readings import Reading
from ecotone.habitat.survey import Habitat
from ecotone.inputs.calendar import Calendar
from ecotone.pages.planes import Plane
from ecotone.pages.style import axis_label, colour, panels, save, time_axis, time_label
from ecotone.results.folder import Folder

_MOST_CELLS = 50_000  # beyond which edges would be a grey smear
_MOST_DOTS = 100


def draw_habitat(folder: Folder, habitat: Habitat, readings: dict[str, Reading]) -> Path:
    geometry, maps = habitat.geometry, habitat.data.maps
    dimension, timed = geometry.dimension, [r for r in readings.values() if len(r.times)]
    size = (6.4, 5.0 if dimension > 1 else 3.0 if readings else 2.4)
    with panels(bool(dimension) + len(maps) + len(timed), 2, size) as (figure, axes):
        if dimension == 3:
            place = axes[0].get_subplotspec()
            axes[0].remove()
            axes[0] = figure.add_subplot(place, projection="3d")
        if dimension:
            _mesh(axes.pop(0), habitat)
        raster = Plane(geometry.points, geometry.cells) if maps and dimension == 2 else None
        for each, name in zip(axes, maps, strict=False):
            _map(each, habitat, readings[name], raster)
        for each, reading in zip(axes[len(maps) :], timed, strict=True):
            _course(each, reading, habitat.data.calendar)
        return save(folder, "habitat.png", figure)


def _mesh(axes: Any, habitat: Habitat) -> None:
    geometry = habitat.geometry
    dimension, unit = geometry.dimension, geometry.frame.unit
    (_line, _plane, _solid)[dimension - 1](axes, habitat)
    for name, at in habitat.points.items():
        spot = np.pad(at, (0, dimension == 1))
        axes.plot(*spot[:, None], "ko", markersize=4)
        axes.text(*spot, f"  {name}")
    axes.set(title=f"{len(geometry.cells):,} cells")
    axes.set(**{f"{name}label": axis_label(name, unit) for name in "xyz"[:dimension]})
    axes.figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)


def _map(axes: Any, habitat: Habitat, reading: Reading, raster: Plane | None) -> None:
    points, unit, values = habitat.geometry.points, habitat.geometry.frame.unit, reading.first
    when = f" at {habitat.data.calendar.spelt(0)}" * bool(len(reading.times))
    title = f"{reading.name}{when}: {values.min():.6g} to {values.max():.6g}"
    label = axis_label(reading.name, reading.unit)
    if raster:
        raster.draw(axes, values, title, unit, cmap="cividis", label=label)
        return
    if points.shape[1] == 1:
        axes.plot(np.sort(points[:, 0]), values[np.argsort(points[:, 0])], color=colour(0))
    else:  # a solid, from above
        order = np.argsort(points[:, 2])[-_MOST_CELLS:]
        dots = axes.scatter(*points[order, :2].T, c=values[order], cmap="cividis", marker="s")
        axes.figure.colorbar(dots, label=label)
        label = axis_label("y", unit)
    axes.set(title=title, xlabel=axis_label("x", unit), ylabel=label)


def _course(axes: Any, reading: Reading, calendar: Calendar) -> None:
    times, (low, mean, high) = time_axis(calendar.start + reading.times, calendar), reading.course
    dots = "o" if len(times) <= _MOST_DOTS else ""
    steps = "post" if reading.stepped else None
    axes.plot(times, mean, marker=dots, ms=3, drawstyle=f"steps-{steps}" if steps else "default")
    if np.any(low < high):
        axes.fill_between(times, low, high, step=steps, alpha=0.25, lw=0)
    title = f"{reading.name}: {low.min():.6g} to {high.max():.6g} during the run"
    axes.set(
        title=title, xlabel=time_label(calendar), ylabel=axis_label(reading.name, reading.unit)
    )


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
