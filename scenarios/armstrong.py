"""Armstrong and Han, International Journal of Numerical Analysis and Modeling (2020)."""

import warnings
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

import ecotone
from ecotone.pages.figures import colour, logarithmic
from ecotone.scenarios.drawing import curves, means, shown
from ecotone.scenarios.notebook import Notebook

_NAME = "diffusive-competition"
_HEIGHT = 3  # of the patch from which long steps start


class Method(NamedTuple):
    changes: dict[str, Any]
    title: str  # added to the names of its claims
    stem: str  # and of its files
    steps: list[int]  # for the order in time
    reference: int  # steps of the finer run


POSITIVE = Method({}, "", "", [20, 40, 80, 160], 10240)
# On equal cells, lumped linear elements are their central differences.
IMPLICIT = Method(
    {"method.scheme": "coupled-be", "method.lumped": True, "time.step": 0.5},
    ", by (5)-(6)",
    "implicit-",
    [5, 10, 20],
    480,
)


def claims(book: Notebook) -> None:
    book.blocks.append(
        "Only the paper's introduction was at hand. It gives the fully implicit scheme (5)-(6),"
        " which the paper sets out to improve on; here that is coupled-be with lumped mass. It"
        " gives the claims for the paper's own scheme, but not that scheme. They are tested on"
        " Ecotone's positive scheme, which is not theirs."
    )
    for method in (POSITIVE, IMPLICIT):
        limits(book, method)
        orders(book, method)
    any_step(book)
    short_steps_only(book)


def limits(book: Notebook, method: Method) -> None:
    strong = {"c1": 2, "c2": 2}
    cases = {
        "coexistence": ({}, (4 / 7, 6 / 7)),
        "p excludes q": ({"c2": 1.5}, (1, 0)),
        "q excludes p": ({"c1": 1.5}, (0, 1)),
        "bistable, p ahead": (strong | {"species.q.initial": 0.1}, (1, 0)),
        "bistable, q ahead": (strong | {"species.p.initial": 0.1}, (0, 1)),
    }
    runs, few = {}, book.quick and method is IMPLICIT  # its steps are the costly ones
    for label, (changes, limit) in list(cases.items())[: 1 if few else None]:
        folder = method.stem + label.replace(",", "").replace(" ", "-")
        runs[label] = result = book.run(folder, _NAME, changes | method.changes)
        gap = max(
            np.abs(u - end).max() for u, end in zip(result.fields().values(), limit, strict=True)
        )
        book.claim(
            f"Long run: {label}{method.title}",
            f"The limit is ({shown(limit, 3)}).",
            f"At {result.when(result.info['t'])} the means are {shown(means(result), 3)},"
            f" everywhere within {gap:.1g}.",
            gap < 1e-4,
        )
    caption = f"The long run with diffusion{method.title}."
    curves(book, f"{method.stem}limits", caption, runs, spans=[(0, 30)] * len(runs))


def _extremes(book: Notebook, method: Method, count: int) -> list[dict[str, Any]]:
    """Over `count` steps of each length, from a patch. None where the run fails."""
    rows = []
    for step in (1e-3, 1e-1, 1e1, 1e3):
        changes = method.changes | {"time.step": step, "time.end": count * step}
        changes["species.p.initial"] = f"where(x < 2, {_HEIGHT}, 0)"
        row: dict[str, Any] = {"step": step, "lowest": None, "highest": None}
        with (
            warnings.catch_warnings(action="ignore", category=ecotone.EcotoneWarning),
            suppress(ecotone.ComputationError),
        ):
            series = ecotone.run(book.load(_NAME, changes)).series
            row["lowest"] = float(min(series[f"{name}_min"].min() for name in "pq"))
            row["highest"] = float(max(series[f"{name}_max"].max() for name in "pq"))
        rows.append(row)
    return rows


def _bounded(row: dict[str, Any]) -> bool:
    return row["lowest"] is not None and row["lowest"] >= 0 and row["highest"] <= _HEIGHT


def _ranges(rows: list[dict[str, Any]]) -> str:
    held, failed = (
        "[{lowest:.3g}, {highest:.3g}] at step {step:g}",
        "the run fails at step {step:g}",
    )
    ranges = ((failed if row["lowest"] is None else held).format(**row) for row in rows)
    return f"The densities, from a patch of height {_HEIGHT}: {'; '.join(ranges)}."


def any_step(book: Notebook) -> None:
    rows = _extremes(book, POSITIVE, 200)
    said = "Densities stay non-negative and bounded."
    book.claim("Any step", said, _ranges(rows), all(map(_bounded, rows)))
    book.table("any-step", "Extremes over 200 steps", rows)


def short_steps_only(book: Notebook) -> None:
    rows = _extremes(book, IMPLICIT, 20)
    book.claim(
        f"Long steps{IMPLICIT.title}",
        "It can be relied on only with a short step.",
        _ranges(rows),
        _bounded(rows[0]) and not all(map(_bounded, rows)),
    )
    book.table(f"{IMPLICIT.stem}any-step", f"Extremes over 20 steps{IMPLICIT.title}", rows)


def orders(book: Notebook, method: Method) -> None:
    steps = method.steps
    scenario = book.load(_NAME, method.changes | {"time.end": 2, "time.step": 2 / steps[-1]})
    found = {
        "steps": ecotone.converge(scenario, steps=steps, reference=method.reference)["rows"],
        "cells": ecotone.converge(scenario, cells=[10, 20, 40, 80], reference=1280)["rows"],
    }
    caption = f"Errors at the end, against much finer runs{method.title}."
    with book.picture(f"{method.stem}orders", caption, 2) as axes:
        for each, (varied, rows), order in zip(axes, found.items(), (1, 2), strict=True):
            rates = [row["l2_final_rate"] for row in rows[-2:]]
            book.claim(
                f"Order in {'time' if varied == 'steps' else 'space'}{method.title}",
                f"The order is {order}.",
                f"Measured: {shown(rates, 3)}.",
                np.allclose(rates, order, atol=0.1),
            )
            for k, name in enumerate("pq"):
                counts, errors = np.transpose(
                    [(row[varied], row["l2_final"]) for row in rows[k::2]]
                )
                each.plot(
                    counts, errors, "o-", color=colour(k), label=f"{name}, order {rates[k]:.2f}"
                )
            logarithmic(each, "xy")
            each.set(xlabel=varied, ylabel="L2 error", xticks=counts)
            each.legend()
