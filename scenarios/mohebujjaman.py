"""Mohebujjaman, Buenrostro, Kamrujjaman and Khan, arXiv:2209.14144."""

import csv
import math
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import ecotone
from ecotone.pages.style import colour, logarithmic
from ecotone.scenarios.drawing import averages, curves, maps, means, shown
from ecotone.scenarios.notebook import Notebook

SEASON = 2 * math.pi
_OTHER_CAPACITY = {"model.capacity": "(2.1 + cos(pi*x)*cos(pi*y)) * (1.1 + cos(t))"}


class Column(NamedTuple):
    table: str
    scheme: str
    species: int
    changes: dict[str, Any]
    inferred: dict[str, Any] | None = None  # inputs that give the printed errors


_SHORT = {"time.end": 1e-4, "time.step": 1e-4 / 8}
COLUMNS = [
    Column("4.2", "dbe", 2, _SHORT),
    Column("4.2", "dbdf2", 2, _SHORT),
    Column("4.3", "dbe", 2, {"domain.cells": 64}, _OTHER_CAPACITY | {"parameters.r": 1.2}),
    Column("4.3", "dbdf2", 2, {"domain.cells": 64}),
    Column("4.4", "dbe", 3, _SHORT),
    Column("4.5", "dbdf2", 3, {"time.end": 1e-3, "time.step": 1e-3 / 16}),
    Column("4.6", "dbe", 3, {"domain.cells": 64}, _OTHER_CAPACITY),
    Column("4.7", "dbdf2", 3, {"domain.cells": 128}),
]


def printed(column: Column) -> dict[tuple[int, str], float]:
    with Path(__file__).with_name("mohebujjaman-printed.csv").open() as file:
        rows = [r for r in csv.DictReader(file) if (r["table"], r["scheme"]) == column[:2]]
    values = {(int(row["count"]), row["species"]): float(row["printed"]) for row in rows}
    if column.table == "4.7":
        values[16, "u3"] /= 10  # a misprint, as the paper's own rates show
    return values


def _errors(book: Notebook, column: Column, more: dict[str, Any]) -> list[dict[str, Any]]:
    in_time = "domain.cells" in column.changes
    counts = sorted({count for count, _ in printed(column)})[: 3 if book.quick else None]
    changes = column.changes | more | {"method.scheme": column.scheme}
    changes |= {"species.u3": None} if column.species == 2 else {}
    changes |= {"domain.cells": 48} if book.quick and in_time else {}
    scenario = book.load("manufactured", changes)
    with warnings.catch_warnings(action="ignore", category=ecotone.EcotoneWarning):
        # The paper's longest step breaks the bound in its own appendix.
        found = (
            ecotone.converge(scenario, steps=counts)
            if in_time
            else ecotone.converge(scenario, cells=counts)
        )
    return [row | {"count": row["steps" if in_time else "cells"]} for row in found["rows"]]


def _order(book: Notebook, column: Column, label: str, rows: list[dict[str, Any]]) -> None:
    """Adds the printed rates to the rows, and those from a first step that does not hide them."""
    printed_before: dict[str, float] = {}
    for row, other in zip(
        rows, _errors(book, column, {"method.start": "extrapolated"}), strict=True
    ):
        before = printed_before.get(row["species"])
        row["printed rate"] = before and math.log2(before / row["printed"])
        row["rate, extrapolated start"] = other["h1_seminorm_rate"]
        printed_before[row["species"]] = row["printed"]
    ours, theirs = (
        [row[key] for row in rows[-column.species :]]
        for key in ("rate, extrapolated start", "printed rate")
    )
    book.claim(
        f"{label}, order",
        "DBDF-2 has order 2 in time.",
        f"From an extrapolated first step, the last rates are {shown(ours, 3)}; the printed ones"
        f" are {shown(theirs, 3)}.",
        np.allclose(ours, 2, atol=0.15),
    )


def tables(book: Notebook) -> None:
    book.blocks.append(
        "The printed norm is the H1 seminorm, L2 in time; for DBDF-2 its sum starts at step 2."
        " Table 4.7 prints 1.6557e-01 for u3 at 16 steps, which its own rates show to be"
        " 1.6557e-02."
    )
    drawn = []
    for column in COLUMNS:
        paper, stated = printed(column), _errors(book, column, {})
        label, varied = (
            f"Table {column.table}, {column.scheme}",
            "steps" if "domain.cells" in column.changes else "cells",
        )
        rows = [
            {
                varied: row["count"],
                "species": row["species"],
                "printed": paper[row["count"], row["species"]],
                "computed": row["h1_seminorm"],
                "rate": row["h1_seminorm_rate"],
            }
            for row in stated
        ]
        ratios = np.array([row["computed"] / row["printed"] for row in rows])
        why = (
            "No inputs were found that give the printed errors. The DBE start-up step"
            " dominates this"
            " norm, so the rate dips before it climbs back towards 2."
        )
        if column.inferred:
            for row, other in zip(rows, _errors(book, column, column.inferred), strict=True):
                row["with inferred inputs"] = other["h1_seminorm"]
            gap = max(abs(row["with inferred inputs"] / row["printed"] - 1) for row in rows)
            inputs = "; ".join(f"{key} = {value}" for key, value in column.inferred.items())
            why = "The paper seems to have used other inputs; see the next line."
        book.claim(
            label,
            "The printed errors, with the inputs as stated.",
            f"{ratios.min():.4f} to {ratios.max():.4f} times the printed ones.",
            np.abs(ratios - 1).max() < 0.002,
            why,
        )
        if column.inferred:
            book.claim(
                f"{label}, inferred inputs",
                f"The printed errors, with {inputs}.",
                f"Within {gap:.3%}.",
                gap < 0.0005,
                "The mesh is coarser than the paper's." * book.quick,
            )
        if column.scheme == "dbdf2" and varied == "steps":
            _order(book, column, label, rows)
        book.table(f"table-{column.table}-{column.scheme}", label, rows)
        drawn.append((label, varied, rows))
    caption = "Computed errors (lines) and printed ones (circles)."
    with book.picture("errors", caption, len(drawn), columns=4, size=(3.4, 3.0)) as axes:
        for each, (label, varied, rows) in zip(axes, drawn, strict=True):
            for k, name in enumerate(dict.fromkeys(row["species"] for row in rows)):
                counts, ours, theirs = np.transpose(
                    [[r[varied], r["computed"], r["printed"]] for r in rows if r["species"] == name]
                )
                each.plot(counts, ours, color=colour(k), label=name)
                each.plot(counts, theirs, "o", color=colour(k), mfc="none")
            logarithmic(each, "xy")
            each.set(title=label, xlabel=varied, ylabel="error", xticks=counts)
        axes[-1].legend()


def figures(book: Notebook) -> None:
    size = {"domain.cells": 6 if book.quick else 16}
    book.blocks.append(
        f"The paper does not state its mesh. This one has {size['domain.cells']} cells a side."
    )
    _seasonal_capacity(book, size)

    def long(label: str, rates: tuple[float, ...]) -> ecotone.Result:
        harvests = {f"species.u{k + 1}.harvesting": mu for k, mu in enumerate(rates)}
        return book.run(
            label, "harvesting", size | harvests | {"time.end": 1080, "output.series_every": 0.2}
        )

    cases = {
        "4.3a": (0, 0, 0),
        "4.3b": (0, 0, 0.001),
        "4.3c": (0, 0.001, 0.002),
        "4.4a": (-0.002, 0, 0),
        "4.4b": (-0.0025, -0.001, 0),
    }
    runs = {panel: long(f"figure-{panel}", rates) for panel, rates in cases.items()}
    _diffusion_speed(book, size, runs["4.3a"])
    late = {panel: averages(result, 12 * SEASON) for panel, result in runs.items()}
    base = late["4.3a"]
    for panel, said, agrees in (
        (
            "4.3a",
            "Unharvested, u3 dominates and u1 nears 0.",
            base[2] > base[1] > base[0] < 0.05 * base.sum(),
        ),
        (
            "4.3b",
            "Harvesting u3 lowers it, and raises u1 and u2.",
            np.all(np.sign(late["4.3b"] - base) == (1, 1, -1)),
        ),
        (
            "4.3c",
            "All three are present on [1000, 1080].",
            late["4.3c"].min() > 0.1 * late["4.3c"].sum(),
        ),
        (
            "4.4a",
            "Stocking u1 raises it, and lowers u2 and u3.",
            np.all(np.sign(late["4.4a"] - base) == (1, -1, -1)),
        ),
        (
            "4.4b",
            "Stocking u2 too raises u1 and u2, and lowers u3.",
            np.all(np.sign(late["4.4b"] - late["4.4a"]) == (1, 1, -1)),
        ),
    ):
        book.claim(f"Figure {panel}", said, f"Late mean densities {shown(late[panel])}.", agrees)
    for figure, caption in (("4.3", "harvesting"), ("4.4", "stocking")):
        panels = {f"({p[-1]}) μ = {shown(cases[p])}": runs[p] for p in runs if p.startswith(figure)}
        spans = [(1000, 1080)] * len(panels)
        curves(book, f"figure-{figure}", f"Figure {figure}: {caption}.", panels, spans=spans)


def _seasonal_capacity(book: Notebook, size: dict[str, int]) -> None:
    result = book.run("figure-4.1", "seasonal-capacity", size)
    fields = result.fields()
    u1, u2, u3 = fields.values()
    earlier, last = means(result, 80 - 8 * SEASON), means(result)
    book.claim(
        "Figure 4.1a",
        "The densities follow the seasons, and u3, the most harvested, declines.",
        f"Over the last eight seasons the means changed by factors {shown(last / earlier)}.",
        last[2] < earlier[2] and np.abs(last / earlier - 1).max() < 0.1,
    )
    offset = max(np.hypot(*(result.points[u.argmax()] - 0.5)) for u in fields.values())
    book.claim(
        "Figure 4.1b-d",
        "At t = 80 each density peaks at the centre, and u1 is everywhere largest.",
        f"The peaks lie within {offset:.2g} of the centre; means {shown(last)}.",
        offset < 0.05 and np.all(u1 > np.maximum(u2, u3)),
    )
    curves(book, "figure-4.1a", "Figure 4.1a: a seasonal capacity.", {"": result})
    maps(book, "figure-4.1bcd", "Figure 4.1b-d: the densities at t = 80.", result, fields)


def _diffusion_speed(book: Notebook, size: dict[str, int], mixed: ecotone.Result) -> None:
    def alike(d: float, initial: float) -> ecotone.Result:
        keys = {"diffusion": d, "harvesting": 0, "initial": initial}
        changes = {f"species.u{k}.{key}": value for k in (1, 2, 3) for key, value in keys.items()}
        return book.run(f"figure-4.2-d{d}-from{initial}", "harvesting", size | changes)

    runs = {d: alike(d, 1.6) for d in (0.01, 0.02, 0.1)}
    levels = [averages(result, 4 * SEASON)[0] for result in runs.values()]
    book.claim(
        "Figure 4.2a-c",
        "Density increases with the diffusion rate.",
        f"With d = 0.01, 0.02, 0.1 for all three, the seasonal mean is {shown(levels, 6)}.",
        np.all(np.diff(levels) > 0),
        "The paper's own conclusions say the opposite, and it does not say how it varied d.",
    )
    gap = abs(means(alike(0.02, 0.2))[0] / means(runs[0.02])[0] - 1)
    said = "The initial value does not matter to the final state."
    book.claim("Figure 4.2", said, f"Starts of 0.2 and 1.6 end within {gap:.1g}.", gap < 1e-3)
    middle, last = means(mixed, 1080 - 80 * SEASON), means(mixed)
    book.claim(
        "Figure 4.2d",
        "The slowest diffuser wins, and the fastest dies out.",
        "With d = 0.1, 0.02, 0.01, the last 80 seasons change the means by"
        f" {shown(last / middle)}.",
        np.all(np.sign(last - middle) == (-1, -1, 1)) and last.argmax() == 2,
    )
    panels = {f"all d = {d}": result for d, result in runs.items()}
    panels |= {"d = 0.1, 0.02, 0.01: early": mixed, "d = 0.1, 0.02, 0.01: long run": mixed}
    caption = (
        "Figure 4.2: the speed of diffusion. Where all three are alike, their curves coincide."
    )
    curves(book, "figure-4.2", caption, panels, spans=[(0, 80)] * 4 + [(0, 1080)])
