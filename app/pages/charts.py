"""A `Chart` as a picture."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from ecotone.pages.blocks import Band, Chart, Curve, Mark, Panel, Rule, Tiles
from ecotone.pages.style import DENSITY_MAP, colour, dash, logarithmic, picture
from ecotone.results.folder import Folder

_LOOKS: dict[str, dict[str, Any]] = {
    "line": {},
    "dashed": {"ls": "--"},
    "steps": {"drawstyle": "steps-post"},
    "joined": {"marker": "o", "ms": 4},
    "points": {"marker": "o", "ms": 4, "ls": ""},
    "rings": {"marker": "o", "ms": 7, "ls": "", "mfc": "none"},
    "crosses": {"marker": "x", "ms": 6, "ls": ""},
    "star": {"marker": "*", "ms": 14, "ls": ""},
}
_THIN = {"lw": 0.5, "alpha": 0.6}
_MOST_LABELS = 24
_LEVEL = 1e-9  # relative: rounding, which must not be magnified into a slope


def with_close_up(panel: Panel, value: float | None) -> list[Panel]:
    """In a wide range, all that matters would be one line beside the axis."""
    reach = max(np.max(m.x, initial=0) for m in panel.marks if isinstance(m, Curve))
    if not (value and 0 < 50 * value < reach):
        return [panel]
    marks: list[Mark] = []
    for mark in panel.marks:
        near = np.abs(np.array(0 if mark.x is None else mark.x)) <= 5 * value
        if isinstance(mark, Curve):
            marks.append(replace(mark, x=np.array(mark.x)[near], y=np.array(mark.y)[near]))
        elif near.all():
            marks.append(mark)
    return [panel, replace(panel, marks=marks, title="a closer look")]


def draw_chart(folder: Folder, chart: Chart) -> None:
    layout = {"columns": 2, "size": (5.4, 3.0)} if chart.timed else {}
    with picture(folder, chart.name, len(chart.panels), **layout) as axes:
        legend: dict[str, Any] = {}
        for each, panel in zip(axes, chart.panels, strict=True):
            legend |= draw_panel(each, panel)
        legend.pop("", None)
        if 0 < len(legend) <= _MOST_LABELS:
            figure = axes[0].figure
            columns = max(1, int(10 * figure.get_figwidth() / (8 + max(map(len, legend)))))
            figure.legend(legend.values(), legend, loc="outside upper center", ncols=columns)


def draw_panel(axes: Any, panel: Panel) -> dict[str, Any]:
    """Returns what stands for each label in a legend."""
    tops: dict[Any, float] = {}
    handles = {mark.label: _draw(axes, mark, tops) for mark in panel.marks}
    if sum(len(str(word)) for word in tops) > 30:
        axes.tick_params("x", labelrotation=45)
    low, high = axes.dataLim.intervaly
    if 0 < high - low < _LEVEL * abs(low):
        axes.set_ylim(low - abs(low) / 10, low + abs(low) / 10)
    logarithmic(axes, panel.log)
    axes.set(title=panel.title, xlabel=panel.x_label, ylabel=panel.y_label)
    return handles


def _draw(axes: Any, mark: Mark, tops: dict[Any, float]) -> Any:
    shade = colour(mark.colour)
    if isinstance(mark, Rule):
        line, at = (axes.axhline, mark.y) if mark.x is None else (axes.axvline, mark.x)
        return line(at, color=shade, ls=":", lw=1.2)
    if isinstance(mark, Band):
        low, high = np.array([mark.low, mark.high], float)
        return axes.fill_between(mark.x, low, high, color=shade, alpha=0.22, lw=0)
    if isinstance(mark, Tiles):
        return _tiles(axes, mark, shade)
    y = np.array(mark.y, float)
    if mark.error is not None:
        axes.errorbar(mark.x, y, np.array(mark.error, float), color="0.3", ls="", lw=1)
    if mark.style == "bars":
        below = [tops.get(x, 0) for x in mark.x]
        tops.update(zip(mark.x, below + y, strict=True))
        return axes.bar(mark.x, y, 0.6, below, color=shade)
    # Hundreds of cycles merge into a band, which must not hide the others.
    dense = mark.style == "line" and np.count_nonzero(np.diff(np.diff(y) > 0)) > 100
    look = _THIN if dense and np.ptp(y[-50:]) > 1e-6 * abs(y[-1]) else _LOOKS[mark.style]
    if mark.style == "line":
        look = look | {"ls": ("-", "--", ":", "-.")[dash(mark.colour)]}
    return axes.plot(mark.x, y, color=shade, label=mark.label, **look)[0]


def _tiles(axes: Any, mark: Tiles, shade: str) -> Patch:
    palette = ListedColormap([shade]) if mark.label else DENSITY_MAP
    image = axes.imshow(mark.values, palette, aspect="auto", interpolation="none", origin="lower")
    if not mark.label:
        axes.figure.colorbar(image)
    for axis, words in ((axes.xaxis, mark.x), (axes.yaxis, mark.y)):
        ticks = range(0, len(words), 1 + len(words) // 7)
        axis.set_ticks(ticks, [words[k][:14] for k in ticks])
    return Patch(fc=shade, ec="0.5")
