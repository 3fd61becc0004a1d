"""Bauer and Gifford, Rose-Hulman Undergraduate Mathematics Journal 15 (2014)."""

import warnings
from itertools import product
from typing import Any

import numpy as np

import ecotone
from ecotone.scenarios.drawing import curves, means, shown
from ecotone.scenarios.notebook import Notebook

# b12, b21, u(0), and where the paper says that the solution ends
CASES = [
    (0.5, 0.5, 0.4, (2 / 3, 2 / 3)),
    (1.5, 0.5, 0.4, (0, 1)),
    (0.5, 1.5, 0.4, (1, 0)),
    (4, 2, 0.8, (0, 1)),
]


def cases(book: Notebook) -> None:
    runs, rows = {}, []
    for number, (b12, b21, start, limit) in enumerate(CASES, start=1):
        changes = {"b12": b12, "b21": b21, "species.u.initial": start}
        result = book.run(f"figure-{number}", "well-mixed", changes)
        runs[f"Figure {number}: b12 = {b12}, b21 = {b21}"] = result
        found = ecotone.analyse(book.load("well-mixed", changes))
        book.claim(
            f"Figure {number}",
            f"The solution tends to ({shown(limit, 3)}).",
            f"At {result.when(result.info['t'])} it is ({shown(means(result), 3)})."
            f" {found['sentence']}",
            np.allclose(means(result), limit, atol=1e-3),
        )
        rows += [
            {
                "figure": number,
                **root["densities"],
                "type": root["type"],
                "feasible": root["feasible"],
            }
            for root in found["equilibria"]
        ]
    curves(book, "figures", "The four cases.", runs)
    with book.picture(
        "phase-planes", "The same, in the phase plane.", 4, columns=4, size=(3.2, 3.2)
    ) as axes:
        for number, (each, result) in enumerate(zip(axes, runs.values(), strict=True), start=1):
            each.plot(result.series["u_mean"], result.series["v_mean"], color="0.25")
            for row in (row for row in rows if row["figure"] == number and row["feasible"]):
                filled = row["type"].startswith("stable")
                each.plot(row["u"], row["v"], "ko", mfc="k" if filled else "white")
            each.set(title=f"Figure {number} (filled: stable)", xlabel="u", ylabel="v")
    book.table("equilibria", "Equilibria", rows)
    _interior_of_cases_3_and_4(book)
    _euler(book)
    bounds(book)
    order(book)


def _interior_of_cases_3_and_4(book: Notebook) -> None:
    found = ecotone.analyse(book.load("well-mixed", {"b12": 0.8, "b21": 2}))
    (root,) = (root for root in found["equilibria"] if all(root["densities"].values()))
    book.claim(
        "Section 2.4, cases 3 and 4",
        "The interior equilibrium can be a stable state.",
        f"With b12 = 0.8 and b21 = 2 it is a {root['type']} at"
        f" ({shown(root['densities'].values())}).",
        root["stable"] and root["feasible"],
        "A density is negative, so it is not feasible." * (min(root["densities"].values()) < 0),
    )


def _euler(book: Notebook) -> None:
    crowded = {"species.u.initial": 4, "species.v.initial": 3, "time.step": 0.25, "time.end": 1.5}
    with warnings.catch_warnings(action="ignore", category=ecotone.EcotoneWarning):
        # With nothing to diffuse, imex is explicit Euler.
        euler = book.run("euler", "well-mixed", crowded | {"method.scheme": "imex"})
    theirs = book.run("semi-implicit", "well-mixed", crowded)
    lowest = [
        min(result.series[f"{name}_min"].min() for name in "uv") for result in (euler, theirs)
    ]
    book.claim(
        "Section 3",
        "From a large start explicit Euler goes negative, and their scheme does not.",
        f"From (4, 3) with step 0.25, the lowest densities are {shown(lowest)}.",
        lowest[0] < 0 < lowest[1],
    )
    curves(book, "euler", "A crowded start.", {"explicit Euler": euler, "their scheme": theirs})


def bounds(book: Notebook) -> None:
    """One start for each of the theorem's four cases."""
    scenario, rows = book.load("well-mixed"), []
    for start, step in product([(0.9, 0.01), (4, 0.5), (0.5, 3), (4, 3)], [0.01, 1, 100]):
        changes = {f"species.{name}.initial": u for name, u in zip("uv", start, strict=True)}
        changes |= {"time.step": step, "time.end": 100 * step, "output.series_every": step}
        series = ecotone.run(scenario.replace(changes)).series
        row = {"u(0)": start[0], "v(0)": start[1], "step": step}
        for name, first in zip("uv", start, strict=True):
            row[f"highest {name} / bound"] = float(series[f"{name}_max"][1:].max() / max(1, first))
        rows.append(row)
    highest = max(row[f"highest {name} / bound"] for row in rows for name in "uv")
    book.claim(
        "Theorem 4.3",
        "For any step, no density exceeds the larger of 1 and its start.",
        f"In the theorem's four cases, with steps of 0.01 to 100, the highest after the start is"
        f" {highest:.4g} times that bound.",
        highest <= 1 + 1e-12,
    )
    book.table("bounds", "Theorem 4.3, over 100 steps", rows)


def order(book: Notebook) -> list[dict[str, Any]]:
    """The true solution is that of another method, at a tight tolerance."""
    steps, last = [0.1, 0.05, 0.025, 0.0125], []
    rows: list[dict[str, Any]] = []
    for number, (b12, b21, start, _) in enumerate(CASES, start=1):
        changes = {"b12": b12, "b21": b21, "species.u.initial": start}
        scenario = book.load(
            "well-mixed", changes | {"time.end": 10, "output.series_every": steps[0]}
        )
        true = _densities(scenario.replace({"method.scheme": "adaptive", "time.tolerance": 1e-11}))
        errors = [
            float(np.abs(_densities(scenario.replace({"time.step": step})) - true).max())
            for step in steps
        ]
        rates = [None, *(-np.diff(np.log2(errors))).tolist()]
        rows += [
            {"figure": number, "step": step, "largest error": error, "order": rate}
            for step, error, rate in zip(steps, errors, rates, strict=True)
        ]
        last.append(rows[-1]["order"])
    book.claim(
        "Theorem 5.1",
        "The scheme converges uniformly on [0, T], with order 1.",
        f"In the four figures, the largest error on the way falls with order {shown(last, 3)}.",
        np.allclose(last, 1, atol=0.1),
    )
    book.table("order", "Theorem 5.1, against the adaptive scheme", rows)
    return rows


def _densities(scenario: ecotone.Scenario) -> np.ndarray:
    series = ecotone.run(scenario).series
    return np.array([series["u_mean"], series["v_mean"]])
