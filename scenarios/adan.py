"""Adan, Kamrujjaman, Molla, Mohebujjaman and Buenrostro, arXiv:2205.04517."""

import math
from typing import Any

import numpy as np

import ecotone
from ecotone.pages.figures import colour
from ecotone.scenarios.drawing import curves, maps, means, mesh_of, shown, unfinished_losses
from ecotone.scenarios.notebook import Notebook


class Experiments:
    def __init__(self, book: Notebook) -> None:
        self.book, self.size = book, {"domain.cells": 6 if book.quick else 16}

    def changes(self, mu: float, nu: float, **more: Any) -> dict[str, Any]:
        keys = {key.replace("__", "."): value for key, value in more.items()}
        return self.size | {"mu": mu, "nu": nu} | keys

    def run(self, label: str, name: str, mu: float, nu: float, **more: Any) -> ecotone.Result:
        return self.book.run(f"figure-{label}", name, self.changes(mu, nu, **more))

    def fate(
        self, label: str, name: str, mu: float, nu: float, said: str, left: list[str], **more: Any
    ) -> None:
        """The paper reads who is left off a plot. The invasion rates decide it."""
        scenario = self.book.load(name, self.changes(mu, nu, **more))
        found = ecotone.analyse(scenario)
        rates = shown(found["invasion"].values(), 3)
        computed = f"μ = {mu:g}, ν = {nu:g}. Invasion rates {rates}. {found['sentence']}"
        why = unfinished_losses(found, scenario.to_dict()["time"]["end"])
        self.book.claim(f"Figure {label}", said, computed, found["survivors"] == left, why)


def _titles(
    pairs: dict[str, tuple[float, float]], runs: dict[str, ecotone.Result]
) -> dict[str, Any]:
    return {f"({p[-1]}) μ = {mu:g}, ν = {nu:g}": runs[p] for p, (mu, nu) in pairs.items()}


def experiments(book: Notebook) -> None:
    lab = Experiments(book)
    mesh = mesh_of(book.load("two-harvests", lab.size))
    book.blocks.append(f"The paper does not state its mesh. This one has {mesh}.")
    _overharvesting(lab)
    _slow_exclusion(lab)
    _starts(lab)
    _varying_growth(lab)
    _periodic_capacity(lab)
    _gaussian_capacity(lab)


def _overharvesting(lab: Experiments) -> None:
    pairs = {"2a": (1.5, 0.08), "2b": (0.08, 1.5), "2c": (1.5, 1.5)}
    runs = {
        panel: lab.run(panel, "two-harvests", *pair, time__end=10, output__fields_at=1.6)
        for panel, pair in pairs.items()
    }
    fields = runs["2a"].fields(1.6)
    lowest = [field.min() for field in fields.values()]
    said = "At t = 1.6 both species are still present."
    lab.book.claim(
        "Figure 1", said, f"The lowest densities are {shown(lowest)}.", min(lowest) > 0.01
    )
    maps(lab.book, "figure-1", "Figure 1: t = 1.6, with μ = 1.5 and ν = 0.08.", runs["2a"], fields)
    for panel, said, left in (
        ("2a", "u dies out, and v survives.", ["v"]),
        ("2b", "v dies out, and u survives.", ["u"]),
        ("2c", "Both die out.", []),
    ):
        lab.fate(panel, "two-harvests", *pairs[panel], said, left)
    curves(lab.book, "figure-2", "Figure 2: overharvesting.", _titles(pairs, runs), "energy")


def _slow_exclusion(lab: Experiments) -> None:
    rates = dict(zip("abcdef", (0.0005, 0.001, 0.0012, 0.0015, 0.002, 0.0025), strict=True))
    figures = {
        "3": {"3a": (0.0006, 0.0), "3b": (0.0, 0.0006)},
        "4": {f"4{panel}": (0.0009, nu) for panel, nu in rates.items()},
    }
    for figure, pairs in figures.items():
        runs = {panel: lab.run(panel, "two-harvests", *pair) for panel, pair in pairs.items()}
        for panel, (mu, nu) in pairs.items():
            if panel in ("4a", "4c", "4d"):
                lab.fate(panel, "two-harvests", mu, nu, "Possible coexistence.", ["u", "v"])
            else:
                lost, left = "uv" if mu > nu else "vu"
                lab.fate(panel, "two-harvests", mu, nu, f"{lost} dies out.", [left])
        caption = f"Figure {figure}: small harvests."
        curves(lab.book, f"figure-{figure}", caption, _titles(pairs, runs), "energy")


def _starts(lab: Experiments) -> None:
    runs = {
        start: lab.run(
            f"5-from{start}",
            "two-harvests",
            0.0009,
            0.0009,
            time__end=20,
            species__u__initial=start,
            species__v__initial=start,
        )
        for start in (0.1, 0.5, 1.0, 1.8, 3.0)
    }
    spread = np.ptp([means(result)[1] for result in runs.values()])
    said = "Equal positive starts all lead to one solution."
    lab.book.claim(
        "Figure 5", said, f"At the end the means of v agree to {spread:.1g}.", spread < 1e-4
    )
    with lab.book.picture("figure-5", "Figure 5: five starts, with μ = ν = 0.0009.") as (axes,):
        for result in runs.values():
            axes.plot(result.series["t"], result.series["v_mean"], color=colour(1))
        axes.set(xlabel="time", ylabel="mean density of v")


def _varying_growth(lab: Experiments) -> None:
    pairs = {"6a": (0.0009, 0.0009), "6b": (0.0009, 0.001)}
    runs = {panel: lab.run(panel, "varying-growth", *pair) for panel, pair in pairs.items()}
    ends = means(runs["6a"])
    found = ecotone.analyse(lab.book.load("varying-growth", lab.changes(*pairs["6a"])))
    rates, errors = found["invasion"], found["invasion_error"]
    neutral = all(rate is not None and abs(rate) <= errors[n] for n, rate in rates.items())
    lab.book.claim(
        "Figure 6a",
        "With equal harvests, both species stay.",
        f"The means end at {shown(ends)}. Invasion rates {shown(rates.values(), 3)}."
        + " Both are 0 within their errors: neither species gains when it is rare." * neutral,
        ends.min() > 0.1 * ends.sum(),
    )
    lab.fate("6b", "varying-growth", *pairs["6b"], "v dies out in the end.", ["u"])
    curves(
        lab.book,
        "figure-6",
        "Figure 6: growth that varies in space.",
        _titles(pairs, runs),
        "energy",
    )


def _periodic_capacity(lab: Experiments) -> None:
    times, pair = [13.74 + k * math.pi / 2 for k in range(5)], (0.0009, 0.0025)
    result = lab.run(
        "9",
        "periodic-capacity",
        *pair,
        time__end=1000,
        output__fields_at=times,
        output__series_every=0.1,
    )
    gaps = [np.abs(result.fields(times[4])[n] / result.fields(times[0])[n] - 1).max() for n in "uv"]
    said = "Both densities nearly repeat after 2π."
    lab.book.claim(
        "Figures 7 and 8", said, f"They differ by at most {max(gaps):.1%}.", max(gaps) < 0.03
    )
    for figure, name in (("7", "u"), ("8", "v")):
        fields = {f"{name}, t = {t:.2f}": result.fields(t)[name] for t in times}
        maps(
            lab.book, f"figure-{figure}", f"Figure {figure}: one season of {name}.", result, fields
        )
    lab.fate("9", "periodic-capacity", *pair, "A clear coexistence.", ["u", "v"], time__end=1000)
    panels, spans = {"(a) early": result, "(b) long run": result}, [(0, 100), (0, 1000)]
    curves(lab.book, "figure-9", "Figure 9: strong seasons.", panels, "energy", spans)


def _gaussian_capacity(lab: Experiments) -> None:
    pair = 0.0009, 0.0025
    result = lab.run(
        "10", "gaussian-capacity", *pair, output__fields_at=80, output__series_every=0.2
    )
    lab.fate("10", "gaussian-capacity", *pair, "v dies out in the end, and u stays.", ["u"])
    panels, spans = {"(a) early": result, "(b) long run": result}, [(0, 80), (0, 1600)]
    curves(lab.book, "figure-10", "Figure 10: a rich centre.", panels, "energy", spans)
    fields = {f"{name}, t = {t}": u for t in (80, 1600) for name, u in result.fields(t).items()}
    offset = max(np.hypot(*(result.points[u.argmax()] - 0.5)) for u in fields.values())
    lead = min((result.fields(t)["u"] - result.fields(t)["v"]).min() for t in (80, 1600))
    lab.book.claim(
        "Figure 11",
        "Both peak at the centre, and u exceeds v everywhere.",
        f"The peaks lie within {offset:.2g} of the centre; u - v is at least {lead:.3g}.",
        offset < 0.05 and lead > 0,
    )
    maps(lab.book, "figure-11", "Figure 11: t = 80 and t = 1600.", result, fields, columns=2)
