"""The figures of Mohebujjaman, Buenrostro, Kamrujjaman and Khan, arXiv:2209.14144."""

import math

import numpy as np

import ecotone
from ecotone.scenarios.drawing import averages, curves, maps, means, mesh_of, shown
from ecotone.scenarios.notebook import Notebook

SEASON = 2 * math.pi


def figures(book: Notebook) -> None:
    size = {"domain.cells": 6 if book.quick else 16}
    mesh = mesh_of(book.load("harvesting", size))
    book.blocks.append(f"The paper does not state its mesh. This one has {mesh}.")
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
        "It falls, as the paper's own conclusions say." * bool(np.all(np.diff(levels) < 0)),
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
