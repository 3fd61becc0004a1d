"""Bauer and Gifford, Rose-Hulman Undergraduate Mathematics Journal 15 (2014)."""

import warnings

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
            f"At t = 40 it is ({shown(means(result), 3)}). {found['sentence']}",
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


def _interior_of_cases_3_and_4(book: Notebook) -> None:
    found = ecotone.analyse(book.load("well-mixed", {"b12": 0.8, "b21": 2}))
    (root,) = (root for root in found["equilibria"] if all(root["densities"].values()))
    book.claim(
        "Section 2.4, cases 3 and 4",
        "The interior equilibrium can be a stable state.",
        f"With b12 = 0.8 and b21 = 2 it is a {root['type']} at"
        f" ({shown(root['densities'].values())}).",
        root["stable"] and root["feasible"],
        "One density is negative, so it is not feasible.",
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
