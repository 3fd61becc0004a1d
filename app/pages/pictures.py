"""`Maps` as pictures."""

import io
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from PIL import Image

from ecotone.errors import warn
from ecotone.isolation import HelperFailed, isolated
from ecotone.pages.blocks import Chart, Curve, Film, Maps, Panel
from ecotone.pages.browser.grid import spread
from ecotone.pages.charts import draw_chart
from ecotone.pages.rendering import render
from ecotone.pages.style import DENSITY_MAP, axis_label, colour_range, panels, picture
from ecotone.results.folder import Folder

_MOST_FRAMES, _MOST_FILMED, _MOST_ROWS, _MOST_COLUMNS = 48, 6, 400, 4000


def draw_maps(folder: Folder, maps: Maps) -> str:
    """Returns why it could not be drawn, if so."""
    when = f", {maps.film.whens[-1]}" if maps.film else ""
    if maps.points.shape[1] == 3:
        return _rendered(folder, maps, maps.name)
    if maps.points.shape[1] == 2:
        with picture(folder, maps.name, len(maps.fields), size=maps.plane.panel_size) as axes:
            for each, name in zip(axes, maps.fields, strict=True):
                _draw_plane(each, maps, name, name + when)
        return ""
    order, label = np.argsort(maps.points[:, 0]), axis_label("x", maps.unit)
    x, fields = maps.points[order, 0], enumerate(maps.fields.items())
    curves = [Curve(name, x, field[order], k) for k, (name, field) in fields]
    apart = [Panel(label, curve.label, [curve]) for curve in curves]
    together = [Panel(label, f"density{when}", curves)]
    draw_chart(folder, Chart(maps.name, "", together if maps.film else apart))
    return ""


def _draw_plane(axes: Any, maps: Maps, name: str, title: str, **limits: float) -> Any:
    label = "density" if maps.film else ""
    image = maps.plane.draw(axes, maps.fields[name], title, maps.unit, label=label, **limits)
    for _, edges in maps.outlines.get("regions", ()):
        axes.add_collection(LineCollection(edges, colors="white", lw=1), autolim=False)
    return image


def draw_film(folder: Folder, maps: Maps) -> None:
    """A run's further pictures, for papers and talks. The page shows the same in its own way."""
    assert maps.film
    dimension, moving = maps.points.shape[1], len(maps.film.times) > 2
    if dimension == 1 and moving:
        _space_time(folder, maps, maps.film)
    if dimension == 2:
        if moving:
            folder.write("animation.gif", _animation(maps, maps.film))
        _rendered(folder, maps, "relief.png")


def _space_time(folder: Folder, maps: Maps, film: Film) -> None:
    nodes = np.argsort(maps.points[:, 0])[spread(len(maps.points), _MOST_COLUMNS)]
    rows, x = spread(len(film.times), _MOST_ROWS), maps.points[nodes, 0]
    history = np.array([[u[nodes] for u in film.fields(k).values()] for k in rows])
    with picture(folder, "spacetime.png", len(maps.fields), size=(5.2, 3.8), columns=2) as axes:
        for each, name, values in zip(axes, maps.fields, history.swapaxes(0, 1), strict=False):
            limits = colour_range(values)
            image = each.pcolormesh(x, film.times[rows], values, cmap=DENSITY_MAP, **limits)
            each.set(title=name, xlabel=axis_label("x", maps.unit), ylabel=film.label)
            each.figure.colorbar(image, label="density")


def _animation(maps: Maps, film: Film) -> bytes:
    names, frames = list(maps.fields)[:_MOST_FILMED], []
    shown = spread(len(film.times), _MOST_FRAMES)
    ends = np.array([[(u.min(), u.max()) for u in film.fields(k).values()] for k in shown])
    with panels(len(names), size=maps.plane.panel_size) as (figure, axes):
        figure.set_dpi(72)
        images = [
            _draw_plane(each, maps, name, " ", **colour_range(ends[:, k]))
            for k, (each, name) in enumerate(zip(axes, names, strict=True))
        ]
        figure.canvas.draw()
        background = figure.canvas.copy_from_bbox(figure.bbox)
        for k in shown:  # axes and colour bars take most of the time, and are drawn once
            figure.canvas.restore_region(background)
            fields = film.fields(k)
            for each, image, name in zip(axes, images, names, strict=True):
                image.set_data(maps.plane(fields[name]))
                each.title.set_text(f"{name}, {film.whens[k]}")
                for artist in (image, *each.collections, each.title):
                    each.draw_artist(artist)
            frames.append(Image.fromarray(np.array(figure.canvas.buffer_rgba())).convert("RGB"))
    content = io.BytesIO()
    frames[0].save(content, "gif", save_all=True, append_images=frames[1:], duration=200, loop=0)
    return content.getvalue()


def _rendered(folder: Folder, maps: Maps, name: str) -> str:
    fields = {species: (u, colour_range(u)) for species, u in maps.fields.items()}
    try:
        folder.write(name, isolated(render, maps.points, maps.cells, fields))
    except HelperFailed:
        missing = (
            f"{name} was not drawn: 3-D rendering is not available here. Install OSMesa or EGL"
            " (Debian: libosmesa6) and use `ecotone report`, or open fields.xdmf in ParaView."
        )
        warn(missing)
        return missing
    return ""
