"""The cases of a sweep: curves along one key, and a map of two."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ecotone.pages.blocks import Block, Chart, Curve, Heading, Panel, Table, Tiles
from ecotone.pages.stored import Stored
from ecotone.results.folder import Row

ANSWER = "sweep.json"
_GREYS = {"undecided": "#cccccc", "depends on the start": "#8c8c8c", "unbounded": "#616161"}
_GONE = 1e-3  # of the largest mean density: without the analysis, who counts as lost
_MOST_ROWS = 200
Rows = Sequence[Row]


def blocks(stored: Stored) -> list[Block]:
    rows = stored.rows("sweep.csv")
    finished = sum(row["status"] == "finished" for row in rows)
    stored.answer.setdefault("sentence", f"{finished} cases have finished.")  # if it was stopped
    if not finished:
        return [Table(rows[:_MOST_ROWS])]
    columns = list(rows[0])
    keys = columns[: columns.index("status")]
    species = stored.species or [c[:-15] for c in columns if c.endswith("_energy_average")]
    levels = {key: list(dict.fromkeys(row[key] for row in rows)) for key in keys}
    moving = {key: values for key, values in levels.items() if values[1:]}
    panels = (_map if len(moving) == 2 else _curves)(rows, moving or levels, species)
    shown = [*keys, "status", *["outcome"] * ("outcome" in columns)]
    shown += [f"{name}_{what}" for what in ("mean", "yield_average") for name in species]
    shown += ["error"] * any(row["error"] for row in rows)
    table = [
        {"case": k + 1} | {c: row[c] for c in shown} for k, row in enumerate(rows[:_MOST_ROWS])
    ]
    heading = "The cases" if len(table) == len(rows) else f"The first {len(table)} cases"
    caption = "Every case. sweep.csv has more of each."
    return [Chart("sweep.png", caption, panels), Heading(heading), Table(table)]


def _curves(rows: Rows, levels: dict[str, list[Any]], species: Sequence[str]) -> list[Panel]:
    labels = {"mean": "mean density at the end", "yield_average": "yield, averaged over the run"}
    if "outcome" in rows[0]:
        labels["invasion"] = "invasion rate"
    key = next(iter(levels)) if len(levels) == 1 else "case"
    x = [row[key] if len(levels) == 1 else k + 1 for k, row in enumerate(rows)]
    x = list(map(str, x)) if any(isinstance(value, str) for value in x) else x
    panels = []
    for what, label in labels.items():
        values = {name: [row[f"{name}_{what}"] for row in rows] for name in species}
        curves = [Curve(name, x, values[name], k, "joined") for k, name in enumerate(species)]
        panels.append(Panel(key, label, curves))
    return panels


def _outcome(row: Row, species: Sequence[str], floor: float) -> tuple[str, Any]:
    """A case's label and colour. Without the analysis, who is still there at the end."""
    if row["status"] == "failed":
        return "failed", "#f0f0f0"
    if row.get("outcome") in _GREYS:
        return row["outcome"], _GREYS[row["outcome"]]
    left = [name for name in species if row[f"{name}_mean"] > floor]
    left = str(row["survivors"] or "").split() if "outcome" in row else left
    if len(left) == 1:
        return f"{left[0]} alone", species.index(left[0])
    return (" + ".join(left), None) if left else ("nobody", "#333333")


def _words(values: list[Any]) -> list[str]:
    short = [f"{v:.4g}" if isinstance(v, float) else str(v) for v in values]
    return short if len({*short}) == len(short) else list(map(str, values))


def _map(rows: Rows, levels: dict[str, list[Any]], species: Sequence[str]) -> list[Panel]:
    (across, xs), (up, ys) = levels.items()
    floor = _GONE * max(row[f"{name}_mean"] or 0 for row in rows for name in species)
    x, y = _words(xs), _words(ys)
    kinds: dict[str, Tiles] = {}
    yields = np.full((len(y), len(x)), np.nan)
    for row in rows:
        label, shade = _outcome(row, species, floor)
        if label not in kinds:
            shade = len(species) + sum(" + " in k for k in kinds) if shade is None else shade
            kinds[label] = Tiles(label, x, y, np.nan * yields, shade)
        place = ys.index(row[up]), xs.index(row[across])
        kinds[label].values[place] = 1
        yields[place] = np.array([row[f"{n}_yield_average"] for n in species], float).sum()
    title = "in the long run" if "outcome" in rows[0] else "left at the end of the run"
    return [
        Panel(across, up, list(kinds.values()), title),
        Panel(across, up, [Tiles("", x, y, yields)], "yield, averaged over the run"),
    ]
