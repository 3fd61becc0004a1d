"""A run: its fields and series through time."""

import json
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ecotone.errors import InputError
from ecotone.inputs.calendar import Calendar
from ecotone.pages.blocks import Block, Chart, Curve, Film, Heading, Maps, Panel, Table, Verdict
from ecotone.pages.browser.grid import outlines
from ecotone.pages.pictures import draw_film
from ecotone.pages.stored import Stored
from ecotone.pages.style import time_axis, time_label
from ecotone.results.folder import Json, Row
from ecotone.results.result import RUN, SCENARIO, Errors, Result, read_run

ANSWER, OUTLINES = RUN, "outlines.json"
_MOST_PANELS, _MOST_NAMED = 12, 6
_LABELS = {"mean": "mean density", "yield": "yield per unit time", "catch": "catch so far"}


def blocks(stored: Stored) -> list[Block]:
    result = read_run(stored.path)
    verified = isinstance(result.info.get("error"), dict)
    stored.command = f"ecotone run {SCENARIO}" + " --verify" * verified
    shown = list(result_blocks(result, _outlines(stored, result)))
    for block in shown:
        if isinstance(block, Maps):
            draw_film(stored.folder, block)
    return shown


def _outlines(stored: Stored, result: Result) -> Json:
    """A run that drew no page stored none. Its habitat is built again, if its files are there."""
    if text := stored.text(OUTLINES):
        return dict(json.loads(text))
    if result.info["dimension"] and (result.info["regions"] or result.info["points"]):
        from ecotone.habitat.survey import survey
        from ecotone.inputs.scenario import load, setup_of

        with suppress(InputError):
            return outlines(survey(setup_of(load(stored.path / SCENARIO))))
    return {}


def result_blocks(result: Result, drawn: Json) -> Iterator[Block]:
    info, series, calendar = result.info, result.series, Calendar.of(result.info)
    yield Verdict(_sentence(result), info.get("warnings", []), info["status"] != "finished")
    if info["dimension"] and len(times := result.times):
        whens = list(map(result.when, times))
        film = Film(
            time_axis(times, calendar),
            whens,
            time_label(calendar),
            lambda k: result.fields(times[k]),
        )
        fields = dict(list(result.fields().items())[:_MOST_PANELS])
        some = len(fields) < len(result.species)
        caption = f"The density of {f'the first {len(fields)}' if some else 'each'} species."
        mesh = result.points, result.cells
        yield Maps("fields.png", caption, *mesh, fields, info["unit"], drawn, film)
    if len(series["t"]):
        yield from _charts(result)
        yield from (Heading(_at(result)), _final_table(result))
    mesh_words = f"{_counted(info['cells'], 'cell')} of degree {info['degree']}"
    yield (
        f"Scheme {info['scheme']}; {mesh_words if info['dimension'] else 'well mixed'};"
        f" {_counted(info['steps'], 'step')} on {_counted(info['ranks'], 'rank')}."
    )


def _at(result: Result) -> str:
    when = result.when(result.series["t"][-1])
    return f"{'At' if ' ' in when else 'On'} {when}"


def _harvested(result: Result) -> bool:
    """An event's take is catch, but not yield."""
    columns = (f"{name}_{what}" for name in result.species for what in ("yield", "catch"))
    return any(result.series[column].any() for column in columns)


def _final_table(result: Result) -> Table:
    info, harvest = result.info, ["yield", "catch"] * _harvested(result)
    shown = ["mean", *["min", "max", "total"] * bool(info["dimension"]), *harvest]
    shown += [f"{what}_{name}" for name in info["regions"] for what in ("total", *harvest[:1])]
    rows: list[Row] = [
        {"species": name} | {_label(what): result.series[f"{name}_{what}"][-1] for what in shown}
        for name in result.species
    ]
    if isinstance(estimates := info.get("error"), dict):
        for row, name in zip(rows, result.species, strict=True):
            errors = estimates[name].items()
            row |= {f"error in {k}": "unknown" if e is None else f"{e:.1e}" for k, e in errors}
    return Table(rows)


def _label(what: str) -> str:
    kind, _, place = what.partition("_")
    if place:
        return f"density at {place}" if kind == "at" else f"{kind} in {place}"
    return _LABELS.get(what, what)


def _four_digits(value: float) -> str:
    return f"{value:,.0f}" if not value or 999.95 <= abs(value) < 1e7 else f"{value:#.4g}"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + "s" * (count != 1)


def _sentence(result: Result) -> str:
    info, series = result.info, result.series
    text = {
        "failed": f"The run failed: {info.get('error')}. ",
        "interrupted": "The run has not finished; --resume goes on with it. ",
    }.get(info["status"], "")
    if not len(series["t"]):
        return f"{text}It has no results yet."
    ends = {name: series[f"{name}_mean"][-1] for name in result.species}
    *others, last = (f"{_four_digits(end)} for {name}" for name, end in ends.items())
    means = ", ".join(others) + " and " * bool(others) + last
    if len(others) >= _MOST_NAMED:
        low, high = (_four_digits(pick(ends.values())) for pick in (min, max))
        means = f"between {low} and {high} for the {len(ends)} species"
    text += f"{_at(result)}, the mean density is {means}."
    if info["status"] != "finished":
        return text
    if not isinstance(estimates := info.get("error"), dict):
        return f"{text} The numerical error was not estimated; --verify does that."
    parts = []
    for kind in ("space", "time")[not info["dimension"] :]:
        parts.append(f"{_largest(estimates, kind)} in {kind}")
    text += f" By finer runs, the largest relative error is about {' and '.join(parts)}."
    if "field" in estimates[result.species[0]]:
        text += f" That is of the totals; of the densities, it is {_largest(estimates, 'field')}."
    return text


def _largest(estimates: Errors, kind: str) -> str:
    known = [error for each in estimates.values() if (error := each[kind]) is not None]
    return f"{max(known):.1e}" if len(known) == len(estimates) else "unknown"


def series_panel(result: Result, what: str, start: float = -np.inf, end: float = np.inf) -> Panel:
    """One curve per species, from the columns SPECIES_`what`."""
    series, calendar = result.series, Calendar.of(result.info)
    shown = (start <= series["t"]) & (series["t"] <= end)
    t = time_axis(series["t"][shown], calendar)
    curves = [Curve(n, t, series[f"{n}_{what}"][shown], k) for k, n in enumerate(result.species)]
    return Panel(time_label(calendar), _label(what), curves)


def _charts(result: Result) -> Iterator[Chart]:
    info, series = result.info, result.series
    shown = ["mean", "energy"] if info["dimension"] else ["mean"]
    shown += ["yield", "catch"] * _harvested(result)
    whole = "The whole habitat over time."
    whole += " Energy is half the integral of the density's square." * bool(info["dimension"])
    local = [f"total_{name}" for name in info["regions"]] + [f"at_{n}" for n in info["points"]]
    for name, columns, caption in (
        ("series.png", shown, whole),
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
