"""Neubert (2003), Ecology Letters 6: the best map of effort closes some of the habitat."""

import numpy as np

import ecotone
from ecotone.pages.figures import colour
from ecotone.scenarios.notebook import Notebook

# By SLSQP on the equivalent concave problem in the density, extrapolated in the mesh.
_BEST, _MOST = 4.2669, 2  # the yield, and the bound on effort that it is for
_AGREES = 3e-3  # relative: room for the mesh of a quick run


def effort(book: Notebook) -> None:
    scenario = book.load("reserve", {"domain.cells": 200} if book.quick else {})
    folder = book.path / "design"
    best = ecotone.design(scenario, "fish", most=_MOST, out=folder, overwrite=True)
    found = best["yield"] or np.nan
    book.claim(
        "Largest yield",
        f"In a habitat 20 long with lethal edges and effort up to {_MOST}, it is {_BEST}.",
        best["sentence"],
        abs(found / _BEST - 1) < _AGREES,
    )
    central = ecotone.optimise(scenario, {"width": (0, 20)})
    book.claim(
        "Reserves",
        "The best map of effort includes places that are closed.",
        f"It closes {best['closed_share']:.0%} of the habitat. One central reserve, with full"
        f" effort outside it, yields at most {central['objective']:.4g}.",
        best["closed_share"] > 0 and found > (best["uniform_yield"] or 0),
    )
    result = ecotone.run(folder / "designed.toml")
    order = np.argsort(result.points[:, 0])
    places, efforts = np.loadtxt(folder / "design.csv", delimiter=",", skiprows=1).T
    with book.picture("neubert", "The best effort, and the density under it.", 2) as axes:
        axes[0].plot(np.sort(places), efforts[np.argsort(places)], color=colour(1))
        axes[0].set(xlabel="x", ylabel="effort")
        axes[1].plot(result.points[order, 0], result.fields()["fish"][order], color=colour(0))
        axes[1].set(xlabel="x", ylabel="density")
