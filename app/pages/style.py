"""One look for every picture. Figures are drawn with no screen and leave pyplot alone."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from ecotone.inputs.calendar import Calendar
from ecotone.results.folder import Folder

# Okabe and Ito's colours, which stay distinct under colour blindness.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DENSITY_MAP = "viridis"
_SETTINGS = {
    "text.parse_math": False,  # a user's $ is a dollar sign
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 5),
    "date.converter": "concise",
    "legend.frameon": False,
    "lines.linewidth": 1.4,
}


def colour(index: int | str | None) -> str:
    """Of the species at this place in the scenario. None is grey."""
    if index is None or isinstance(index, str):
        return index or "#59616a"
    if index < len(_COLOURS):
        return _COLOURS[index]
    return str(mpl.colors.to_hex(mpl.colormaps["turbo"](index * 0.618034 % 1)))


def dash(index: int | str | None) -> int:
    """0 for a solid line. Beyond the safe colours, lines differ in pattern too, by 1 to 3."""
    return 1 + index % 3 if isinstance(index, int) and index >= len(_COLOURS) else 0


@contextmanager
def panels(
    count: int, columns: int = 3, size: tuple[float, float] | None = None, **options: Any
) -> Iterator[tuple[Figure, list[Any]]]:
    """A figure with `count` axes, each of `size` inches."""
    columns = 2 if (count, columns) == (4, 3) else min(count, columns)
    rows = -(-count // columns)
    size = size or ((4.2, 3.2) if count > 1 else (6.0, 3.8))
    with mpl.rc_context(_SETTINGS):
        figure = Figure((size[0] * columns, size[1] * rows), dpi=130, layout="constrained")
        FigureCanvasAgg(figure)
        yield figure, [figure.add_subplot(rows, columns, k + 1, **options) for k in range(count)]


@contextmanager
def picture(folder: Folder, name: str, count: int = 1, **options: Any) -> Iterator[list[Any]]:
    """Axes to draw on, which are then saved as `name`."""
    with panels(count, **options) as (figure, axes):
        yield axes
        save(folder, name, figure)


def save(folder: Folder, name: str, figure: Figure) -> Path:
    content = io.BytesIO()
    figure.canvas.print_png(content, metadata={"Software": None})  # savefig would draw twice
    return folder.write(name, content.getvalue())


def logarithmic(axes: Any, which: str = "y") -> None:
    """The usual labels are mathematical text, which is switched off."""
    for name in which:
        axes.set(**{f"{name}scale": "log"})
        axis = getattr(axes, f"{name}axis")
        low, high = axis.get_view_interval()
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
        axis.set_major_formatter(lambda value, _: f"{value:g}")
        axis.set_minor_formatter("")


def axis_label(name: str, unit: str | None) -> str:
    return f"{name} ({unit})" if unit else name


def time_axis(t: Any, calendar: Calendar) -> Any:
    """The user's times as they are plotted."""
    return t if calendar.origin is None else calendar.dates(t)


def time_label(calendar: Calendar) -> str:
    return "time" if calendar.origin is None else "date"


def colour_range(values: Any) -> dict[str, float]:
    """Round-off in a flat field must not look like a pattern."""
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    room = max(0.0, (1e-6 * max(abs(low), abs(high)) or 1) - (high - low)) / 2
    return {"vmin": low - room, "vmax": high + room}
