"""The pictures of a run."""

import io
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from ecotone.errors import warn
from ecotone.inputs.calendar import Calendar
from ecotone.isolation import HelperFailed, isolated
from ecotone.pages.blocks import Maps, Picture
from ecotone.pages.planes import Plane
from ecotone.pages.rendering import render
from ecotone.pages.style import (
    DENSITY_MAP,
    axis_label,
    colour,
    colour_range,
    panels,
    picture,
    time_axis,
    time_label,
)
from ecotone.results.folder import Folder
from ecotone.results.result import Result

_MOST_SPECIES, _MOST_FRAMES = 12, 48


def draw_all(folder: Folder, result: Result) -> Iterator[Picture]:
    if len(result.series["t"]):
        yield from _series(folder, result)
    dimension = result.info["dimension"]
    if dimension == 0:
        yield from _phase_plane(folder, result)
    elif len(result.times):
        yield from (_line, _plane, _solid)[dimension - 1](folder, result)


def draw_maps(folder: Folder, maps: Maps) -> None:
    if maps.points.shape[1] == 3:
        fields = {name: (u, colour_range(u)) for name, u in maps.fields.items()}
        folder.write(maps.name, isolated(render, maps.points, maps.cells, fields))
        return
    raster = Plane(maps.points, maps.cells) if maps.points.shape[1] == 2 else None
    with picture(folder, maps.name, len(maps.fields), size=raster and raster.panel_size) as axes:
        for each, (name, field) in zip(axes, maps.fields.items(), strict=True):
            if raster:
                raster.draw(each, field, name, maps.unit, label="")
            else:
                order = np.argsort(maps.points[:, 0])
                each.plot(maps.points[order, 0], field[order], color=colour(0))
                each.set(xlabel=axis_label("x", maps.unit), ylabel=name)


def plot_series(
    axes: Any, result: Result, what: str = "mean", start: float = -np.inf, end: float = np.inf
) -> None:
    """One curve per species, from the columns SPECIES_`what`."""
    shown = (start <= result.series["t"]) & (result.series["t"] <= end)
    calendar = Calendar.of(result.info)
    for k, name in enumerate(result.species):
        values = result.series[f"{name}_{what}"][shown]
        # Hundreds of cycles merge into a band, which must not hide the others.
        dense = np.count_nonzero(np.diff(np.diff(values) > 0)) > 100 and np.ptp(
            values[-50:]
        ) > 1e-6 * abs(values[-1])
        look = {"lw": 0.5, "alpha": 0.6} if dense else {}
        axes.plot(
            time_axis(result.series["t"][shown], calendar),
            values,
            color=colour(k),
            label=name,
            **look,
        )
    labels = {"mean": "mean density", "yield": "yield per unit time", "catch": "catch so far"}
    axes.set(
        xlabel=time_label(calendar),
        ylabel=labels.get(
            what, re.sub("^total_", "total in ", re.sub("^at_", "density at ", what))
        ),
    )


def _legend(axes: Any) -> None:
    handles = axes.get_lines()
    labels = [line.get_label() for line in handles]
    axes.figure.legend(handles, labels, loc="outside upper center", ncols=min(8, len(labels)))


def _series(folder: Folder, result: Result) -> Iterator[Picture]:
    shown = ["mean", "energy"] if result.info["dimension"] else ["mean"]
    if any(result.series[f"{name}_yield"].any() for name in result.species):
        shown += ["yield", "catch"]
    local = [f"total_{name}" for name in result.info["regions"]]
    local += [f"at_{name}" for name in result.info["points"]]
    for name, columns, caption in (
        ("series.png", shown, "The whole habitat over time."),
        ("places.png", local[:_MOST_SPECIES], "Totals in regions and densities at points."),
    ):
        if columns:
            with picture(folder, name, len(columns), columns=2, size=(5.4, 3.0)) as axes:
                for each, what in zip(axes, columns, strict=True):
                    plot_series(each, result, what)
                _legend(axes[0])
            yield Picture(name, caption)


def _phase_plane(folder: Folder, result: Result) -> Iterator[Picture]:
    first, *others = result.species[:4]
    if others and len(result.series["t"]):
        with picture(folder, "phase.png", len(others), size=(4.4, 4.0)) as axes:
            for each, name in zip(axes, others, strict=True):
                x, y = (result.series[f"{which}_mean"] for which in (first, name))
                each.plot(x, y, color="0.25", lw=1)
                each.plot(x[0], y[0], "o", color="0.25", mfc="white", label="start")
                each.plot(x[-1], y[-1], "o", color="0.25", label="end")
                each.set(xlabel=first, ylabel=name)
            axes[0].legend()
        yield Picture("phase.png", "The phase plane.")


def _final(result: Result) -> dict[str, np.ndarray]:
    return dict(list(result.fields().items())[:_MOST_SPECIES])


def _spread(times: np.ndarray, most: int) -> np.ndarray:
    return times[np.unique(np.linspace(0, len(times) - 1, most).round().astype(int))]


def _line(folder: Folder, result: Result) -> Iterator[Picture]:
    order = np.argsort(result.points[:, 0])
    x, label = result.points[order, 0], axis_label("x", result.info["unit"])
    with picture(folder, "fields.png", size=(8, 3.4)) as (axes,):
        for k, (name, field) in enumerate(result.fields().items()):
            axes.plot(x, field[order], color=colour(k), label=name)
        axes.set(xlabel=label, ylabel="density")
        _legend(axes)
    yield Picture("fields.png", f"Densities at {result.when(result.times[-1])}.")
    if len(result.times) > 2:
        names, times, stride = list(_final(result)), _spread(result.times, 400), 1 + len(x) // 4000
        history = np.array([[u[order][::stride] for u in result.fields(t).values()] for t in times])
        calendar = Calendar.of(result.info)
        with picture(folder, "spacetime.png", len(names), size=(5.2, 3.8), columns=2) as axes:
            for k, each in enumerate(axes):
                values = history[:, k]
                image = each.pcolormesh(
                    x[::stride],
                    time_axis(times, calendar),
                    values,
                    cmap=DENSITY_MAP,
                    **colour_range(values),
                )
                each.set(title=names[k], xlabel=label, ylabel=time_label(calendar))
                each.figure.colorbar(image, label="density")
        yield Picture("spacetime.png", "Densities in space and time.")


def _plane(folder: Folder, result: Result) -> Iterator[Picture]:
    raster, final = Plane(result.points, result.cells), _final(result)
    with picture(folder, "fields.png", len(final), size=raster.panel_size) as axes:
        for each, (name, field) in zip(axes, final.items(), strict=True):
            raster.draw(each, field, name, result.info["unit"])
    yield Picture("fields.png", f"Densities at {result.when(result.times[-1])}.")
    if len(result.times) > 2:
        folder.write("animation.gif", _animation(result, raster, final))
        yield Picture("animation.gif", "Densities over time, each on one colour scale.")
    yield from _rendered(folder, result, "relief.png", "The final densities as heights.")


def _animation(result: Result, raster: Plane, final: dict[str, np.ndarray]) -> bytes:
    from PIL import Image

    names, times, frames = list(final)[:6], _spread(result.times, _MOST_FRAMES), []
    ends = np.array([[(u.min(), u.max()) for u in result.fields(t).values()] for t in times])
    with panels(len(names), size=raster.panel_size) as (figure, axes):
        figure.set_dpi(72)
        images = [
            raster.draw(each, final[name], name, result.info["unit"], **colour_range(ends[:, k]))
            for k, (each, name) in enumerate(zip(axes, names, strict=True))
        ]
        figure.canvas.draw()
        figure.set_layout_engine("none")
        for t in times:
            fields = result.fields(t)
            for image, name in zip(images, names, strict=True):
                image.set_data(raster(fields[name]))
                image.axes.set_title(f"{name}, {result.when(t)}")
            figure.canvas.draw()
            frames.append(Image.fromarray(np.array(figure.canvas.buffer_rgba())).convert("RGB"))
    content = io.BytesIO()
    frames[0].save(content, "gif", save_all=True, append_images=frames[1:], duration=200, loop=0)
    return content.getvalue()


def _solid(folder: Folder, result: Result) -> Iterator[Picture]:
    caption = f"Slices through the densities at {result.when(result.times[-1])}."
    yield from _rendered(folder, result, "fields.png", caption)


def _rendered(folder: Folder, result: Result, name: str, caption: str) -> Iterator[Picture]:
    fields = {species: (u, colour_range(u)) for species, u in _final(result).items()}
    try:
        folder.write(name, isolated(render, result.points, result.cells, fields))
    except HelperFailed:
        missing = (
            f"{name} was not drawn: 3-D rendering is not available here. Install OSMesa or EGL"
            " (Debian: libosmesa6) and use `ecotone report`, or open fields.xdmf in ParaView."
        )
        warn(missing)
        yield Picture(None, missing)
    else:
        yield Picture(name, caption)
