"""A run: its fields and series through time."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from ecotone.errors import InputError
from ecotone.inputs.calendar import Calendar
from ecotone.pages.blocks import Block, Chart, Curve, Film, Heading, Maps, Panel, Table, Verdict
from ecotone.pages.grid import outlines
from ecotone.pages.pictures import draw_film
from ecotone.pages.stored import Stored
from ecotone.pages.style import time_axis, time_label
from ecotone.results.result import RUN, SCENARIO, Result, open_run

ANSWER, OUTLINES = RUN, "outlines.json"
_MOST_PANELS, _MOST_NAMED = 12, 6
_LABELS = {"mean": "mean density", "yield": "yield per unit time", "catch": "catch so far"}


def blocks(stored: Stored) -> list[Block]:
    result = open_run(stored.path)
    verified = isinstance(result.info.get("error"), dict)
    stored.command = f"ecotone run {SCENARIO}" + " --verify" * verified
    shown = list(result_blocks(result, _outlines(stored, result)))
    maps = [block for block in shown if isinstance(block, Maps)]
    return [*shown, *(more for each in maps for more in draw_film(stored.folder, each))]


def _outlines(stored: Stored, result: Result) -> dict[str, Any]:
    """A run that drew no page stored none. Its habitat is built again, if its files are there."""
    if text := stored.text(OUTLINES):
        return dict(json.loads(text))
    if result.info["dimension"] and (result.info["regions"] or result.info["points"]):
        from ecotone.habitat.survey import survey
        from ecotone.inputs.scenario import load, setup_of

        with suppress(InputError):
            return outlines(survey(setup_of(load(stored.path / SCENARIO))))
    return {}


def result_blocks(result: Result, drawn: dict[str, Any]) -> Iterator[Block]:
    info, series, calendar = result.info, result.series, Calendar.of(result.info)
    yield Verdict(_sentence(result), info.get("warnings", []))
    if info["dimension"] and len(times := result.times):
        whens = list(map(result.when, times))
        film = Film(
            time_axis(times, calendar),
            whens,
            time_label(calendar),
            lambda k: result.fields(times[k]),
        )
        fields = dict(list(result.fields().items())[:_MOST_PANELS])
        caption = "Densities" + f" of the first {len(fields)} species" * (
            len(fields) < len(result.species)
        )
        mesh = result.points, result.cells
        yield Maps("fields.png", f"{caption}.", *mesh, fields, info["unit"], drawn, film)
    if len(series["t"]):
        yield from _charts(result)
        shown = ["total", "mean", "min", "max", "yield", "catch"]
        shown += [f"{what}_{name}" for name in info["regions"] for what in ("total", "yield")]
        rows = [
            {"species": name}
            | {w.replace("_", " in ", 1): series[f"{name}_{w}"][-1] for w in shown}
            for name in result.species
        ]
        for row in rows if info["status"] == "finished" and "error" in info else ():
            errors = info["error"][row["species"]].items()
            row |= {f"error in {k}": "unknown" if e is None else f"{e:.1e}" for k, e in errors}
        yield from (Heading(f"At {result.when(series['t'][-1])}"), Table(rows))
    mesh_words = f"{info['cells']:,} cells of degree {info['degree']}"
    yield (
        f"Scheme {info['scheme']}; {mesh_words if info['dimension'] else 'well mixed'};"
        f" {_counted(info['steps'], 'step')} on {_counted(info['ranks'], 'rank')}."
    )


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + "s" * (count != 1)


def _sentence(result: Result) -> str:
    info, series = result.info, result.series
    text = {
        "failed": f"The run failed: {info.get('error')}. ",
        "interrupted": "The run has not finished. ",
    }.get(info["status"], "")
    if not len(series["t"]):
        return f"{text}It has no results yet."
    *others, last = (f"{series[f'{n}_mean'][-1]:.4g} for {n}" for n in result.species)
    means = ", ".join(others) + " and " * bool(others) + last
    if len(others) >= _MOST_NAMED:
        ends = [series[f"{name}_mean"][-1] for name in result.species]
        means = f"between {min(ends):.4g} and {max(ends):.4g} for the {len(ends)} species"
    text += f"At {result.when(series['t'][-1])}, the mean density is {means}."
    if info["status"] != "finished":
        return text
    if "error" not in info:
        return f"{text} Its error was not estimated; --verify does that."
    parts = []
    for kind in ("space", "time")[not info["dimension"] :]:
        errors = [each[kind] for each in info["error"].values()]
        parts.append(f"{'unknown' if None in errors else f'{max(errors):.1e}'} in {kind}")
    return f"{text} The largest relative error, by finer runs, is {' and '.join(parts)}."


def series_panel(result: Result, what: str, start: float = -np.inf, end: float = np.inf) -> Panel:
    """One curve per species, from the columns SPECIES_`what`."""
    series, calendar = result.series, Calendar.of(result.info)
    shown = (start <= series["t"]) & (series["t"] <= end)
    t = time_axis(series["t"][shown], calendar)
    curves = [Curve(n, t, series[f"{n}_{what}"][shown], k) for k, n in enumerate(result.species)]
    label = re.sub("^total_", "total in ", re.sub("^at_", "density at ", what))
    return Panel(time_label(calendar), _LABELS.get(what, label), curves)


def _charts(result: Result) -> Iterator[Chart]:
    info, series = result.info, result.series
    shown = ["mean", "energy"] if info["dimension"] else ["mean"]
    if any(series[f"{name}_yield"].any() for name in result.species):
        shown += ["yield", "catch"]
    local = [f"total_{name}" for name in info["regions"]] + [f"at_{n}" for n in info["points"]]
    for name, columns, caption in (
        ("series.png", shown, "The whole habitat over time."),
        ("places.png", local[:_MOST_PANELS], "Totals in regions and densities at points."),
    ):
        if columns:
            yield Chart(name, caption, [series_panel(result, c) for c in columns], timed=True)
    first, *others = result.species[:4]
    panels = []
    for name in [] if info["dimension"] else others:
        x, y = series[f"{first}_mean"], series[f"{name}_mean"]
        ends = Curve("start", x[:1], y[:1], style="rings"), Curve("end", x[-1:], y[-1:], 1, "star")
        panels.append(Panel(first, name, [Curve("", x, y), *ends]))
    if panels:
        yield Chart("phase.png", "The phase plane.", panels)
