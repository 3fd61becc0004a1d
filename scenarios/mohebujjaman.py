"""The tables of Mohebujjaman, Buenrostro, Kamrujjaman and Khan, arXiv:2209.14144."""

import csv
import math
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import ecotone
from ecotone.pages.figures import colour, logarithmic
from ecotone.scenarios.drawing import shown
from ecotone.scenarios.notebook import Notebook

Rows = list[dict[str, Any]]
_OTHER_CAPACITY = {"model.capacity": "(2.1 + cos(pi*x)*cos(pi*y)) * (1.1 + cos(t))"}
_AGREES, _AGREES_INFERRED = 2e-3, 5e-4  # relative; what was inferred must fit better to count
_INFERRED = "with inferred inputs"


class Column(NamedTuple):
    table: str
    scheme: str
    species: int
    changes: dict[str, Any]
    inferred: dict[str, Any] | None = None  # inputs that give the printed errors
    extrapolated: bool = False  # the printed errors are those of 2 u^n - u^(n-1)

    @property
    def label(self) -> str:
        return f"Table {self.table}, {self.scheme}"

    @property
    def varied(self) -> str:
        return "steps" if "domain.cells" in self.changes else "cells"


_SHORT = {"time.end": 1e-4, "time.step": 1e-4 / 8}
COLUMNS = [
    Column("4.2", "dbe", 2, _SHORT),
    Column("4.2", "dbdf2", 2, _SHORT),
    Column("4.3", "dbe", 2, {"domain.cells": 64}, _OTHER_CAPACITY | {"parameters.r": 1.2}),
    Column("4.3", "dbdf2", 2, {"domain.cells": 64}, _OTHER_CAPACITY, extrapolated=True),
    Column("4.4", "dbe", 3, _SHORT),
    Column("4.5", "dbdf2", 3, {"time.end": 1e-3, "time.step": 1e-3 / 16}),
    Column("4.6", "dbe", 3, {"domain.cells": 64}, _OTHER_CAPACITY),
    Column("4.7", "dbdf2", 3, {"domain.cells": 128}, _OTHER_CAPACITY, extrapolated=True),
]


def printed(column: Column) -> dict[tuple[int, str], float]:
    with Path(__file__).with_name("mohebujjaman-printed.csv").open() as file:
        rows = [r for r in csv.DictReader(file) if (r["table"], r["scheme"]) == column[:2]]
    values = {(int(row["count"]), row["species"]): float(row["printed"]) for row in rows}
    if column.table == "4.7":
        values[16, "u3"] /= 10  # a misprint, as the paper's own rates show
    return values


def tables(book: Notebook) -> None:
    book.blocks += [
        "The paper defines its errors in the H1 norm, L2 in time: the column 'as defined'. The"
        " column 'computed' has the same stated inputs in the H1 seminorm, which we infer that it"
        " printed. For DBDF-2 all sums start at step 2.",
        "The inferred inputs of the tables in time, and the inferred norm of DBDF-2's, are not in"
        " the paper. They were found by matching its numbers. That norm is the square root of dt"
        " times the sum, over n = 1 to M - 1, of the squared H1 seminorm of"
        " 2 u^n - u^(n-1) - u(t^(n+1)): the error of the extrapolated density, not of u^n.",
        "Table 4.7 prints 1.6557e-01 for u3 at 16 steps, which its own rates show to be"
        " 1.6557e-02.",
    ]
    found = [(column, judge_column(book, column)) for column in COLUMNS]
    entries = [row for _, rows in found for row in rows]
    gap = max(abs(_nearest(row) / row["printed"] - 1) for row in entries)
    book.claim(
        "All six tables",
        "The printed errors, with the inputs and norms that we infer.",
        f"{len(entries)} entries, within {gap:.3%}.",
        gap < _AGREES,
    )
    _draw(book, found)


def judge_column(book: Notebook, column: Column) -> Rows:
    """Writes its claims and its table, and returns the table's rows."""
    paper = printed(column)
    rows = [
        {
            column.varied: row[column.varied],
            "species": row["species"],
            "printed": paper[row[column.varied], row["species"]],
            "as defined": row["h1_norm"],
            "computed": row["h1_seminorm"],
            "rate": row["h1_seminorm_rate"],
        }
        for row in _errors(book, column, {})
    ]
    if column.inferred:
        norm = "h1_extrapolated" if column.extrapolated else "h1_seminorm"
        others = _errors(book, column, column.inferred, column.extrapolated)
        for row, other in zip(rows, others, strict=True):
            if column.extrapolated:
                row["inferred inputs, error of u^n"] = other["h1_seminorm"]
            row[_INFERRED] = other[norm]
    book.claim(
        column.label,
        "The printed errors, with the inputs as stated.",
        f"{_times(rows, 'computed')} the printed ones in the seminorm, and"
        f" {_times(rows, 'as defined')} in the full norm.",
        _gap(rows, "computed") < _AGREES,
    )
    if column.inferred:
        _inference(book, column, rows)
    if column.scheme == "dbdf2" and column.varied == "steps":
        _order(book, column, rows)
    book.table(f"table-{column.table}-{column.scheme}", column.label, rows)
    return rows


def _errors(
    book: Notebook, column: Column, more: dict[str, Any], extrapolated: bool = False
) -> Rows:
    in_time = column.varied == "steps"
    counts = sorted({count for count, _ in printed(column)})[: 3 if book.quick else None]
    changes = column.changes | more | {"method.scheme": column.scheme}
    changes |= {"species.u3": None} if column.species == 2 else {}
    changes |= {"domain.cells": 48} if book.quick and in_time else {}
    with warnings.catch_warnings(action="ignore", category=ecotone.EcotoneWarning):
        # The paper's longest step breaks the bound in its own appendix.
        found = ecotone.converge(
            book.load("manufactured", changes),
            cells=None if in_time else counts,
            steps=counts if in_time else None,
            extrapolated=extrapolated,
        )
    return list(found["rows"])


def _gap(rows: Rows, key: str) -> float:
    return float(max(abs(row[key] / row["printed"] - 1) for row in rows))


def _times(rows: Rows, key: str) -> str:
    ratios = [row[key] / row["printed"] for row in rows]
    return f"{min(ratios):.4f} to {max(ratios):.4f} times"


def _nearest(row: dict[str, Any]) -> float:
    """The error as we infer that the paper computed it."""
    return float(row.get(_INFERRED, row["computed"]))


def _inference(book: Notebook, column: Column, rows: Rows) -> None:
    inputs = "; ".join(f"{key} = {value}" for key, value in (column.inferred or {}).items())
    what, said = "inputs", f"The printed errors, with the inferred {inputs}"
    computed = f"Within {_gap(rows, _INFERRED):.3%}."
    if column.extrapolated:
        what, said = "inputs and norm", f"{said}, and inferred to be those of 2 u^n - u^(n-1)"
        own = _times(rows, "inferred inputs, error of u^n")
        computed += f" With these inputs, the errors of u^n itself are {own} the printed ones."
    agrees = _gap(rows, _INFERRED) < _AGREES_INFERRED
    book.claim(f"{column.label}, inferred {what}", f"{said}.", computed, agrees)


def _order(book: Notebook, column: Column, rows: Rows) -> None:
    """Adds the printed rates to the rows, and those from a first step that does not hide them."""
    printed_before: dict[str, float] = {}
    for row, other in zip(
        rows, _errors(book, column, {"method.start": "extrapolated"}), strict=True
    ):
        before = printed_before.get(row["species"])
        row["printed rate"] = before and math.log2(before / row["printed"])
        row["rate, extrapolated start"] = other["h1_seminorm_rate"]
        printed_before[row["species"]] = row["printed"]
    ours, plain, theirs = (
        [row[key] for row in rows[-column.species :]]
        for key in ("rate, extrapolated start", "rate", "printed rate")
    )
    book.claim(
        f"{column.label}, order",
        "DBDF-2 has order 2 in time.",
        f"From an extrapolated first step, the last rates are {shown(ours, 3)}. From the paper's"
        f" DBE step they are {shown(plain, 3)}, and the printed ones are {shown(theirs, 3)}.",
        np.allclose(ours, 2, atol=0.15),
    )


def _draw(book: Notebook, found: list[tuple[Column, Rows]]) -> None:
    caption = (
        "Printed errors (circles), those with the stated inputs (solid), and those with the"
        " inferred inputs and norm (dashed)."
    )
    with book.picture("errors", caption, len(found), columns=4, size=(3.4, 3.0)) as axes:
        for each, (column, rows) in zip(axes, found, strict=True):
            for k, name in enumerate(dict.fromkeys(row["species"] for row in rows)):
                own = [row for row in rows if row["species"] == name]
                counts = [row[column.varied] for row in own]
                each.plot(counts, [row["computed"] for row in own], color=colour(k), label=name)
                each.plot(counts, [row["printed"] for row in own], "o", color=colour(k), mfc="none")
                if column.inferred:
                    each.plot(counts, list(map(_nearest, own)), "--", color=colour(k))
            logarithmic(each, "xy")
            each.set(title=column.label, xlabel=column.varied, ylabel="error", xticks=counts)
        axes[-1].legend()
