"""Armstrong and Han, International Journal of Numerical Analysis and Modeling (2020)."""

import numpy as np

import ecotone
from ecotone.pages.style import colour, logarithmic
from ecotone.scenarios.drawing import curves, means, shown
from ecotone.scenarios.notebook import Notebook

_NAME = "diffusive-competition"


def claims(book: Notebook) -> None:
    book.blocks.append(
        "Only the paper's introduction was at hand: the model and the claims, not the scheme."
        " They are tested here on Ecotone's positive scheme, which is not theirs."
    )
    _limits(book)
    _any_step(book)
    _orders(book)


def _limits(book: Notebook) -> None:
    strong = {"c1": 2, "c2": 2}
    cases = {
        "coexistence": ({}, (4 / 7, 6 / 7)),
        "p excludes q": ({"c2": 1.5}, (1, 0)),
        "q excludes p": ({"c1": 1.5}, (0, 1)),
        "bistable, p ahead": (strong | {"species.q.initial": 0.1}, (1, 0)),
        "bistable, q ahead": (strong | {"species.p.initial": 0.1}, (0, 1)),
    }
    runs = {}
    for label, (changes, limit) in cases.items():
        runs[label] = result = book.run(label.replace(",", "").replace(" ", "-"), _NAME, changes)
        gap = max(
            np.abs(u - end).max() for u, end in zip(result.fields().values(), limit, strict=True)
        )
        computed = (
            f"At t = 80 the means are {shown(means(result), 3)}, everywhere within {gap:.1g}."
        )
        book.claim(f"Long run: {label}", f"The limit is ({shown(limit, 3)}).", computed, gap < 1e-4)
    curves(book, "limits", "The long run with diffusion.", runs, spans=[(0, 30)] * len(runs))


def _any_step(book: Notebook) -> None:
    rows = []
    for step in (1e-3, 1e-1, 1e1, 1e3):
        times = {
            "time.step": step,
            "time.end": 200 * step,
            "species.p.initial": "where(x < 2, 3, 0)",
        }
        series = ecotone.run(book.load(_NAME, times)).series
        lowest, highest = (
            pick(pick(series[f"{n}_{pick.__name__}"]) for n in "pq") for pick in (min, max)
        )
        rows.append({"step": step, "lowest": float(lowest), "highest": float(highest)})
    lowest, highest = min(row["lowest"] for row in rows), max(row["highest"] for row in rows)
    book.claim(
        "Any step",
        "Densities stay non-negative and bounded.",
        f"From a patch of height 3, they stay within [{lowest:g}, {highest:g}] for steps"
        " 0.001 to 1000.",
        lowest >= 0 and highest <= 3,
    )
    book.table("any-step", "Extremes over 200 steps", rows)


def _orders(book: Notebook) -> None:
    scenario = book.load(_NAME, {"time.end": 2, "time.step": 0.01})
    found = {
        "steps": ecotone.converge(scenario, steps=[20, 40, 80, 160], reference=10240)["rows"],
        "cells": ecotone.converge(scenario, cells=[10, 20, 40, 80], reference=1280)["rows"],
    }
    with book.picture("orders", "Errors at t = 2, against much finer runs.", 2) as axes:
        for each, (varied, rows), order in zip(axes, found.items(), (1, 2), strict=True):
            rates = [row["l2_final_rate"] for row in rows[-2:]]
            book.claim(
                f"Order in {'time' if varied == 'steps' else 'space'}",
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
