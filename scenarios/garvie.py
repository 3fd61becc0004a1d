"""Garvie and Trenchea, Numerische Mathematik 107 (2007)."""

import warnings
from typing import Any

import numpy as np

import ecotone
from ecotone.pages.figures import DENSITY_MAP, Plane, colour, colour_range
from ecotone.scenarios.drawing import maps, means, shown
from ecotone.scenarios.notebook import Notebook

# The squared norms xi_0 and xi_infinity of the prey's error, by cells and by steps.
TABLE_1 = {
    50: (2.506e-05, 1.724e-05),
    100: (1.763e-06, 1.060e-06),
    200: (1.424e-07, 6.605e-08),
    400: (1.303e-08, 4.475e-09),
    800: (1.329e-09, 5.548e-10),
}
TABLE_2 = {
    10: (8.301e-03, 1.154e-02),
    20: (1.757e-03, 2.618e-03),
    40: (4.042e-04, 6.241e-04),
    80: (9.691e-05, 1.523e-04),
    160: (2.369e-05, 3.758e-05),
}
# Their ratios R_0 and R_infinity, (4.77), each of a row and the next two.
RATIOS = {
    1: [(14.4, 16.3), (12.5, 16.1), (11.1, 15.7)],
    2: [(4.84, 4.48), (4.40, 4.23), (4.20, 4.11)],
}
_FINE_CELLS, _FINE_STEPS = 51200, 81920


def tables(book: Notebook) -> None:
    cells, steps = (3200, 20480) if book.quick else (_FINE_CELLS, _FINE_STEPS)
    fine = book.load("predator-prey-order", {"domain.cells": cells, "time.step": f"10/7/{steps}"})
    book.blocks.append(
        f"Errors are against a run with {cells:,} cells and {steps:,} steps, at the coarse run's"
        " nodes and times. The printed quantities are squared norms."
    )
    levels = 3 if book.quick else None
    with warnings.catch_warnings(action="ignore", category=ecotone.EcotoneWarning):
        # The paper's longest step is exactly its own bound.
        in_space = ecotone.converge(fine, cells=list(TABLE_1)[:levels], reference=cells)
        in_time = ecotone.converge(fine, steps=list(TABLE_2)[:levels], reference=steps)
    judge_table(book, 1, in_space["rows"])
    judge_table(book, 2, in_time["rows"])


def judge_table(book: Notebook, number: int, errors: list[dict[str, Any]]) -> None:
    """`errors` are rows of `converge`, from the table's first on."""
    paper, varied = ((TABLE_1, "cells"), (TABLE_2, "steps"))[number - 1]
    prey = [row for row in errors if row["species"] == "prey"]
    xi = np.array([(row["h1_norm"], row["l2_max"]) for row in prey]) ** 2
    printed_xi = np.array([paper[row[varied]] for row in prey])
    falls = -np.diff(xi, axis=0)
    ratios = falls[:-1] / falls[1:]
    printed_ratios = np.array(RATIOS[number][: len(ratios)])
    why = f"The paper's fine run has {_FINE_CELLS:,} cells and {_FINE_STEPS:,} steps." * book.quick
    gap = np.abs(xi / printed_xi - 1).max()
    book.claim(f"Table {number}", "The printed errors.", f"Within {gap:.3%}.", gap < 0.001, why)
    gap = np.abs(ratios / printed_ratios - 1).max()
    book.claim(
        f"Table {number}, ratios",
        f"R_0 is {shown(printed_ratios[:, 0])}, and R_inf is {shown(printed_ratios[:, 1])}.",
        f"R_0 is {shown(ratios[:, 0])}, and R_inf is {shown(ratios[:, 1])}: within {gap:.2%}.",
        gap < 0.005,  # they are printed to three digits
        why,
    )
    with np.errstate(invalid="ignore"):
        orders = np.log2(ratios[-1]) / 2  # the norms are squared
    book.claim(
        f"Table {number}, order",
        f"The error is O({'h' if varied == 'cells' else 'Δt'}).",
        f"The last ratios mean order {orders[0]:.2f} in H1 and {orders[1]:.2f} in L2.",
        np.all(orders > 0.9),
    )
    rows: list[dict[str, Any]] = [{varied: row[varied]} for row in prey]
    for symbol, theirs, ours in (("xi", printed_xi, xi), ("R", printed_ratios, ratios)):
        for row, printed, computed in zip(rows, theirs.tolist(), ours.tolist(), strict=False):
            for k, norm in enumerate(("0", "inf")):
                row[f"{symbol}_{norm} printed"] = printed[k]
                row[f"{symbol}_{norm} computed"] = computed[k]
    book.table(f"table-{number}", f"Table {number}", rows)


def _rough_share(prey: np.ndarray) -> float:
    """Of 40 equal stretches, the share in which the profile both rises and falls markedly."""
    stretches = np.array_split(prey, 40)
    rises = [(part - np.minimum.accumulate(part)).max() for part in stretches]
    falls = [(np.maximum.accumulate(part) - part).max() for part in stretches]
    turns = [np.count_nonzero(np.diff(np.diff(part) > 0)) for part in stretches]
    return float(np.mean((np.minimum(rises, falls) > 0.02) & (np.array(turns) >= 2)))


def line(book: Notebook) -> None:
    size = {"time.step": 0.002, "domain.cells": 2000} if book.quick else {}
    kinds = {
        "a": ("1/2", "Stationary.", lambda swing, rough: swing < 1e-3 and rough == 0),
        "b": ("33/80", "Smooth oscillations.", lambda swing, rough: swing > 1e-2 and rough < 0.05),
        "c": ("3/10", "Intermittent chaos.", lambda swing, rough: 0.05 < rough <= 0.5),
        "d": ("1/20", "Chaos over most of the domain.", lambda swing, rough: rough > 0.5),
    }
    runs = {}
    for panel, (alpha, said, holds) in kinds.items():
        result = book.run(
            f"figure-1{panel}", "predator-prey-waves", size | {"half_saturation": alpha}
        )
        runs[f"({panel}) α = {alpha}"] = result
        late = np.array([result.fields(t)["prey"] for t in result.times if t >= 560])
        swing, rough = np.ptp(late, axis=0).max(), _rough_share(late[-1])
        computed = (
            f"After t = 560 the prey swings by {swing:.2g}; {rough:.0%} of the line is rough."
        )
        book.claim(f"Figure 1{panel}", said, computed, holds(swing, rough))
    caption = "Figure 1: t = 600. Panels c and d are chaotic, so only their statistics can agree."
    with book.picture("figure-1", caption, 4, columns=2, size=(6, 3)) as axes:
        for each, (label, result) in zip(axes, runs.items(), strict=True):
            for k, (name, field) in enumerate(result.fields().items()):
                each.plot(
                    result.points[:, 0], field, ("-", "--")[k], color=colour(k), lw=0.9, label=name
                )
            each.set(title=label, xlabel="x", ylabel="density", ylim=(0, None))
        axes[0].legend()
    with book.picture(
        "figure-1-history", "The prey in space and time.", 4, columns=2, size=(6, 3.4)
    ) as axes:
        for each, (label, result) in zip(axes, runs.items(), strict=True):
            history = np.array([result.fields(t)["prey"] for t in result.times])
            options = {"extent": (0, 4000, 0, 600), "origin": "lower", "aspect": "auto"}
            image = each.imshow(history, cmap=DENSITY_MAP, **colour_range(history), **options)
            each.figure.colorbar(image, label="prey")
            each.set(title=label, xlabel="x", ylabel="time")


def _offsets(result: ecotone.Result, t: float) -> np.ndarray:
    """From the equilibrium, as complex numbers, whose angle is the phase of the cycle."""
    prey, predator = result.fields(t).values()
    return np.asarray((prey - 6 / 35) + 1j * (predator - 116 / 245))


def _tips(result: ecotone.Result, t: float) -> np.ndarray:
    """The places around which the phase turns once."""
    offsets = _offsets(result, t)[result.cells]
    turning = np.angle(np.roll(offsets, 1, axis=1) * offsets.conj()).sum(axis=1)
    return np.asarray(result.points[result.cells[np.abs(turning) > np.pi]].mean(axis=1))


def _winding(result: ecotone.Result, t: float) -> float:
    """The turns of phase that every ray from a tip sees within 100: an arm must cross them all."""
    raster, offsets, turns = Plane(result.points, result.cells, 400), _offsets(result, t), [0.0]
    image = (raster(offsets.real) + 1j * raster(offsets.imag))[::-1]
    for x, y in _tips(result, t):
        rays = x + 1j * y + np.outer(np.exp(2j * np.pi * np.arange(36) / 36), np.arange(3, 101))
        along = image[tuple(np.clip(part, 0, 399).astype(int) for part in (rays.imag, rays.real))]
        advances = np.angle(along[:, 1:] * along[:, :-1].conj()).sum(axis=1) / (2 * np.pi)
        turns += [advances.min(), -advances.max()]
    return max(turns)


def describe_shift(first: ecotone.Result, second: ecotone.Result, t: float) -> str:
    """Whether the second run is a spiral too, and how far along the cycle from the first."""
    ours, theirs = _offsets(first, t), _offsets(second, t)
    turns = np.angle(theirs * ours.conj()) / (2 * np.pi)
    return (
        f"The second's cycle is {np.median(turns):+.3f} of a turn from the first's, in the median;"
        f" every ray from its tip crosses {_winding(second, t):.2f} waves or more."
    )


def _rings(result: ecotone.Result) -> tuple[int, float, float]:
    """Bands of prey behind the front, the front's radius, and how far it is from a circle."""
    raster = Plane(result.points, result.cells, 400)
    image = raster(result.fields()["prey"])
    radii = np.arange(199)
    rays = [
        image[(200 + radii * np.sin(angle)).astype(int), (200 + radii * np.cos(angle)).astype(int)]
        for angle in np.linspace(0, np.pi / 2, 7)
    ]
    fronts = np.array([radii[ray < 0.5].max(initial=1) for ray in rays])
    inner = rays[0][: fronts[0]]
    bands = np.count_nonzero(np.diff((inner > inner.mean()).astype(int)) == 1)
    return int(bands), float(fronts.mean()), float(np.ptp(fronts) / fronts.mean())


def plane(book: Notebook) -> None:
    size: dict[str, Any] = {"domain.cells": 200, "time.step": "1/48"} if book.quick else {}
    long = size | {"time.end": 1000, "output.fields_every": 50}
    first = book.run("figure-2ab", "spiral", long)
    second = book.run("figure-2ab-imex", "spiral", long | {"method.scheme": "imex"})
    other = {
        "species.prey.initial": "6/35 - 2e-7*(x - 180)*(x - 720) - 6e-7*(y - 90)*(y - 210)",
        "species.predator.initial": "116/245 - 3e-5*(x - 450) - 6e-5*(y - 135)",
        "time.end": 120,
    }
    third, invasion = (
        book.run("figure-2c", "spiral", size | other),
        book.run("figure-2d", "rings", size),
    )
    turns = _winding(first, 150)
    computed = f"Every ray from the tip crosses {turns:.2f} waves or more."
    computed += f" The mean densities are {shown(means(first, 150), 6)}."
    book.claim("Figure 2a", "A spiral wave.", computed, turns > 0.25)
    tips = len(_tips(first, 1000))
    book.claim(
        "Figure 2b", "Irregular patches.", f"The phase turns about {tips} places.", tips > 10
    )
    turns = _winding(third, 120)
    book.claim(
        "Figure 2c",
        "No spiral waves.",
        f"Some ray from any tip crosses only {turns:.2f} waves.",
        turns < 0.25,
    )
    bands, radius, uneven = _rings(invasion)
    computed = f"{bands} bands behind a front of radius {radius:.0f}, circular to {uneven:.1%}."
    book.claim(
        "Figure 2d", "Circular bands behind the front.", computed, bands >= 2 and uneven < 0.03
    )
    gaps = {t: second.fields(t)["prey"] - first.fields(t)["prey"] for t in (150, 1000)}
    sizes = {t: np.std(gap) / np.std(first.fields(t)["prey"]) for t, gap in gaps.items()}
    book.claim(
        "Two schemes, Figure 2a",
        "Schemes P1 and P2 are all but indistinguishable.",
        f"They differ by {sizes[150]:.1%} of the prey's spread.",
        sizes[150] < 0.1,
        describe_shift(first, second, 150),
    )
    computed = f"They differ by {sizes[1000]:.0%} of the prey's spread."
    book.claim(
        "Two schemes, Figure 2b", "In chaos, they do not agree.", computed, sizes[1000] > 0.1
    )
    panels = {
        "(a) t = 150": first.fields(150),
        "(b) t = 1000": first.fields(1000),
        "(c) t = 120": third.fields(),
        "(d) t = 110, Ivlev": invasion.fields(),
    }
    prey = {label: fields["prey"] for label, fields in panels.items()}
    maps(book, "figure-2", "Figure 2: the prey.", first, prey, columns=2)
    compared = {
        f"{name}, t = {t}": result.fields(t)["prey"]
        for t in gaps
        for name, result in (("P1, semi-implicit", first), ("P2, imex", second))
    }
    maps(book, "two-schemes", "The prey by each of the two schemes.", first, compared, columns=2)
