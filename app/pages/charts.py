"""A `Chart` as a picture."""

from dataclasses import replace
from typing import Any

import numpy as np

from ecotone.pages.blocks import Band, Chart, Curve, Panel, Rule
from ecotone.pages.style import colour, logarithmic, picture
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


def with_close_up(panel: Panel, value: float | None) -> list[Panel]:
    """In a wide range, all that matters would be one line beside the axis."""
    reach = max(np.max(m.x, initial=0) for m in panel.marks if isinstance(m, Curve))
    if not (value and 0 < 50 * value < reach):
        return [panel]
    marks: list[Curve | Band | Rule] = []
    for mark in panel.marks:
        near = np.abs(np.array(0 if mark.x is None else mark.x)) <= 5 * value
        if isinstance(mark, Curve):
            marks.append(replace(mark, x=np.array(mark.x)[near], y=np.array(mark.y)[near]))
        elif near.all():
            marks.append(mark)
    return [panel, replace(panel, marks=marks, title="a closer look")]


def draw_chart(folder: Folder, chart: Chart) -> None:
    with picture(folder, chart.name, len(chart.panels)) as axes:
        legend: dict[str, Any] = {}
        for each, panel in zip(axes, chart.panels, strict=True):
            tops: dict[Any, float] = {}
            for mark in panel.marks:
                legend.setdefault(mark.label, _draw(each, mark, tops))
            if sum(len(str(word)) for word in tops) > 30:
                each.tick_params("x", labelrotation=45)
            logarithmic(each, panel.log)
            each.set(title=panel.title, xlabel=panel.x_label, ylabel=panel.y_label)
        legend.pop("", None)
        if legend:
            axes[0].figure.legend(legend.values(), legend, loc="outside upper center", ncols=4)


def _draw(axes: Any, mark: Curve | Band | Rule, tops: dict[Any, float]) -> Any:
    shade = colour(mark.colour)
    if isinstance(mark, Rule):
        line, at = (axes.axhline, mark.y) if mark.x is None else (axes.axvline, mark.x)
        return line(at, color=shade, ls=":", lw=1.2)
    if isinstance(mark, Band):
        low, high = np.array([mark.low, mark.high], float)
        return axes.fill_between(mark.x, low, high, color=shade, alpha=0.22, lw=0)
    y = np.array(mark.y, float)
    if mark.error is not None:
        axes.errorbar(mark.x, y, np.array(mark.error, float), color="0.3", ls="", lw=1)
    if mark.style == "bars":
        below = [tops.get(x, 0) for x in mark.x]
        tops.update(zip(mark.x, below + y, strict=True))
        return axes.bar(mark.x, y, 0.6, below, color=shade)
    return axes.plot(mark.x, y, color=shade, **_LOOKS[mark.style])[0]
