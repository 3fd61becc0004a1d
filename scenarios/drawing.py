"""Panels and measures that several studies share."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import ecotone
from ecotone.pages.figures import Plane, draw_series
from ecotone.scenarios.notebook import Notebook

_LOST = 0.01  # a curve that has fallen to this share looks like extinction on a plot


def curves(
    book: Notebook,
    name: str,
    caption: str,
    results: Mapping[str, ecotone.Result],
    what: str = "mean",
    spans: Sequence[tuple[float, float]] | None = None,
) -> None:
    """One panel per run, under its label."""
    with book.picture(name, caption, len(results)) as axes:
        for k, (label, result) in enumerate(results.items()):
            draw_series(axes[k], result, what, *(spans[k] if spans else ()))
            axes[k].set_title(label)
        axes[0].figure.legend(
            *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3
        )


def maps(
    book: Notebook,
    name: str,
    caption: str,
    result: ecotone.Result,
    fields: Mapping[str, np.ndarray],
    columns: int = 3,
) -> None:
    raster = Plane(result.points, result.cells)
    with book.picture(name, caption, len(fields), columns=columns, size=raster.panel_size) as axes:
        for each, (label, field) in zip(axes, fields.items(), strict=True):
            raster.draw(each, field, label)


def means(result: ecotone.Result, t: float | None = None) -> np.ndarray:
    """Of each species, by default at the end."""
    times = result.series["t"]
    columns = (result.series[f"{name}_mean"] for name in result.species)
    return np.array([np.interp(times[-1] if t is None else t, times, column) for column in columns])


def averages(result: ecotone.Result, span: float) -> np.ndarray:
    """Each species' mean density, averaged over the last `span` of time."""
    times = result.series["t"][-1] - span * (np.arange(500) + 0.5) / 500
    return np.asarray(np.mean([means(result, t) for t in times], axis=0))


def shown(values: Any, digits: int = 4) -> str:
    return ", ".join("none" if v is None else f"{v:.{digits}g}" for v in np.ravel(list(values)))


def mesh_of(scenario: ecotone.Scenario) -> str:
    """Of a rectangle, in words."""
    return "{} x {} cells".format(*np.broadcast_to(scenario.to_dict()["domain"]["cells"], 2))


def unfinished_losses(found: Mapping[str, Any], end: float) -> str:
    """From an analysis: the species whose loss is too slow for a run up to `end` to show it."""
    return " ".join(
        f"Once rare, {name} falls by only {-np.expm1(rate * end):.0%} in a run to t = {end:g}."
        for name, rate in found["invasion"].items()
        if rate is not None and np.log(_LOST) / end < rate < -found["invasion_error"][name]
    )
