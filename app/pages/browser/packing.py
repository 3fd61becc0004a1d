"""Charts and maps as data for `web/page.js`, thinned to what a page can carry."""

import base64
import gzip
import json
import re
from collections.abc import Sequence
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from ecotone.habitat.mesh.geometry import exterior_facets
from ecotone.pages.blocks import Band, Chart, Curve, Maps, Mark
from ecotone.pages.browser.grid import Grid, spread
from ecotone.pages.style import axis_label, colour, dash
from ecotone.results.folder import Json

# A field's value takes at most 4 bytes of the page, and a curve's 11.
_FIELD_VALUES, _CURVE_VALUES = 3_500_000, 150_000
_MOST_PLACES = 250_000  # at one time, which a browser still draws as the slider moves
_MOST_POINTS, _FEWEST_POINTS = 10_000, 200  # of one curve
_MOST_FRAMES = 400, 100, 40  # by dimension
# Plotly sets up some 45 kinds of chart, which takes half of a page's time. `page.js` stops once it
# has its own. A build that is written otherwise is left whole, and is only slower.
_KINDS = re.compile(rb"\.register\(\[((?:[\w$]+\(\),?){30,})\]\)")


def library() -> str:
    """Plotly's script. Its Python, which is slow to import, is not used."""
    home = find_spec("plotly")
    assert home and home.origin, "plotly is not installed"
    script = (Path(home.origin).parent / "package_data/plotly.min.js").read_bytes()
    return _zipped(
        _KINDS.sub(lambda m: b".register(neededKinds([%b]))" % m[1].replace(b"()", b""), script, 1)
    )


def _zipped(content: bytes) -> str:
    return base64.b64encode(gzip.compress(content, 1, mtime=0)).decode()


def packed(figure: Json) -> str:
    """A line of JSON, and after it the bytes of the arrays to which it points."""
    offsets: dict[bytes, int] = {}

    def array(values: Any) -> Any:
        if values.dtype.kind in "MU" or not values.ndim:
            return (values.astype(str) if values.dtype.kind == "M" else values).tolist()
        short = values.dtype == np.float32
        content = _shortened(values) if short else values.astype("<f8").tobytes()
        start = offsets.setdefault(content, sum(map(len, offsets)))
        return {"packed": [start, values.size, short]}

    head = json.dumps(figure, default=array, allow_nan=False).encode()
    return _zipped(b"".join([head, b"\n", *offsets]))


def _shortened(values: np.ndarray) -> bytes:
    """Three bytes keep five digits. Differences, sorted by byte, compress well."""
    steps = np.diff((values.ravel().view("<u4") + 128) >> 8, prepend=np.uint32(0))
    return steps.view(np.uint8).reshape(-1, 4).T[:3].tobytes()


def chart_data(chart: Chart) -> tuple[Json, str]:
    """And a note, if it was thinned."""
    count = sum(len(panel.marks) for panel in chart.panels) or 1
    most, note, panels = min(max(_CURVE_VALUES // count, _FEWEST_POINTS), _MOST_POINTS), "", []
    for panel in chart.panels:
        marks = []
        for mark in panel.marks:
            if isinstance(mark, Curve | Band) and len(mark.x) > most:
                note = f"Thinned to at most {most:,} points a curve; the data files have them all."
                mark = _thinned(mark, most, chart.timed)
            marks.append(_mark_data(mark))
        panels.append(vars(panel) | {"marks": marks})
    return {"timed": chart.timed, "panels": panels}, note


def _thinned(mark: Curve | Band, most: int, timed: bool) -> Curve | Band:
    kept = spread(count := len(mark.x), most)
    if timed and isinstance(mark, Curve):  # keep every peak and trough
        width = -(-count // (most // 2 - 1))
        runs = np.pad(np.array(mark.y, float), (0, -count % width), "edge").reshape(-1, width)
        ends = np.arange(0, count, width) + np.array([runs.argmin(axis=1), runs.argmax(axis=1)])
        kept = np.union1d(ends, [0, count - 1])
    arrays = {key: value for key, value in vars(mark).items() if np.ndim(value)}
    return replace(mark, **{key: np.asarray(value)[kept] for key, value in arrays.items()})


def _mark_data(mark: Mark) -> Json:
    data = {key: _array(v) if np.ndim(v) else v for key, v in vars(mark).items() if v is not None}
    return data | {"kind": type(mark).__name__} | _look(mark.colour, data.get("style") == "line")


def _look(index: int | str | None, line: bool) -> dict[str, str]:
    pattern = ("", "dash", "dot", "dashdot")[line and dash(index)]
    return {"colour": colour(index)} | ({"dash": pattern} if pattern else {})


def _array(values: Sequence[Any]) -> np.ndarray:
    array = np.asarray(values)
    return array if array.dtype.kind in "MU" else array.astype(float)


def maps_data(maps: Maps) -> tuple[Json, str]:
    """And a note on what is shown."""
    film, dimension, nodes = maps.film, maps.points.shape[1], len(maps.points)
    frames = spread(stored := len(film.times) if film else 1, _MOST_FRAMES[dimension - 1])
    most = min(_FIELD_VALUES // len(frames) // len(maps.fields), _MOST_PLACES)
    grid = Grid(maps.points, maps.cells, most)
    values = np.empty((len(maps.fields), len(frames), np.prod(grid.shape)), np.float32)
    for k, frame in enumerate(frames):
        fields = film.fields(frame) if film else maps.fields
        with np.errstate(over="ignore"):  # of a run that blew up
            values[:, k] = [grid(fields[name]) for name in maps.fields]
    size, notes = " × ".join(f"{len(axis):,}" for axis in grid.axes), []
    if values.shape[2] < nodes:
        notes.append(f"Thinned from {nodes:,} nodes to {size} places.")
    elif not grid.exact:
        notes.append(f"Interpolated at {size} places.")
    if len(frames) < stored:
        notes.append(f"Thinned from {stored:,} times to {len(frames)}.")
    data = {
        "axes": grid.axes,
        "labels": [axis_label(name, maps.unit) for name in "xyz"[:dimension]],
        "unit": maps.unit or "",
        "fields": [
            {"label": name, "values": values[k]} | _look(k, dimension == 1)
            for k, name in enumerate(maps.fields)
        ],
        "outlines": maps.outlines,
    }
    if dimension == 2 and not grid.exact:
        data["shore"] = maps.points[exterior_facets(maps.cells)]
    if film:
        times = {"times": film.times[frames], "whens": [film.whens[k] for k in frames]}
        data |= times | {"time_label": film.label}
    return data, " ".join(notes)
