"""Questions that the papers leave open, answered by analysis and not by long runs."""

import numpy as np

import ecotone
from ecotone.pages.figures import colour
from ecotone.scenarios.drawing import curves, mesh_of, shown, unfinished_losses
from ecotone.scenarios.notebook import Notebook


def _edge(scenario: ecotone.Scenario, name: str, mu: float) -> float:
    found = ecotone.threshold(scenario, name, "nu", (mu - 0.05, mu + 0.2))
    if found["value"] is None:
        raise ecotone.ComputationError(f"at mu = {mu:g}, {name} has no edge. {found['sentence']}")
    return float(found["value"])


def window(book: Notebook) -> None:
    """For each mu, u can invade above one nu and v below another. Between them, both can."""
    rows, cases = [], {"equal diffusion, 1 and 1": 1, "unequal diffusion, 1 and 0.01": 0.01}
    for label, slow in cases.items():
        for mu in np.linspace(0, 0.4, 3 if book.quick else 9).round(6).tolist():
            changes = {
                "domain.cells": 8 if book.quick else 16,
                "species.v.diffusion": slow,
                "mu": mu,
            }
            scenario = book.load("two-harvests", changes)
            low, high = (_edge(scenario, name, mu) for name in "uv")
            rows.append(
                {"case": label, "mu": mu, "u invades above nu": low, "v invades below nu": high}
            )
    equal, unequal = (
        np.array([list(r.values())[1:] for r in rows if r["case"] == c]) for c in cases
    )
    width = np.abs(equal[:, 2] - equal[:, 1]).max()
    offset = np.abs(equal[:, 1:] - equal[:, :1]).max()
    book.claim(
        "Theorem 4, equal diffusion",
        "Each μ has a range of ν in which the two coexist.",
        f"The range is at most {width:.1g} wide, and lies within {offset:.1g} of ν = μ.",
        width > 1e-5,
        "So the more harvested species loses." * bool(offset < 1e-5),
    )
    middle = {"mu": 0, "nu": float(unequal[0, 1:].mean())}
    found = ecotone.analyse(scenario.replace(middle))
    book.claim(
        "Theorem 4, unequal diffusion",
        "Each μ has a range of ν in which the two coexist.",
        f"At μ = 0 it is {unequal[0, 1]:.4f} < ν < {unequal[0, 2]:.4f}. In its middle:"
        f" {found['sentence']}",
        np.all(unequal[:, 2] > unequal[:, 1]) and found["outcome"] == "coexistence",
    )
    with book.picture(
        "window", "The outcome in the plane of the two harvests.", 2, size=(4.6, 4.2)
    ) as axes:
        for each, label, (mu, low, high) in zip(axes, cases, (equal.T, unequal.T), strict=True):
            each.fill_between(mu, high, 0.5, color=colour(0), lw=0, label="u alone")
            each.fill_between(mu, 0, low, color=colour(1), lw=0, label="v alone")
            each.fill_between(mu, low, high, color=colour(2), lw=0, label="both")
            each.set(
                title=label,
                xlabel="μ, harvest of u",
                ylabel="ν, harvest of v",
                xlim=(0, 0.4),
                ylim=(0, 0.5),
            )
        axes[0].figure.legend(
            *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3
        )
    book.table("window", "The edges of the window", rows)


def rates(book: Notebook) -> None:
    size = {"domain.cells": 4 if book.quick else 8, "time.tolerance": 1e-5 if book.quick else 1e-6}
    scenario = book.load("harvesting", size)
    book.blocks.append(f"On {mesh_of(scenario)}, with u1 not harvested.")
    paper = ecotone.analyse(scenario)
    book.claim(
        "Figure 4.3c",
        "With μ = 0, 0.001, 0.002 all three appear to coexist.",
        f"Invasion rates {shown(paper['invasion'].values(), 3)}. {paper['sentence']}",
        paper["outcome"] == "coexistence",
        unfinished_losses(paper, 1080),
    )
    box = {"species.u2.harvesting": (0.001, 0.003), "species.u3.harvesting": (0.002, 0.006)}
    best = ecotone.optimise(scenario, box, "coexistence")
    check = ecotone.analyse(scenario.replace(best["values"]))
    book.claim(
        "Section 5",
        "Some harvesting rates keep all three species.",
        f"{best['sentence']} {check['sentence']}",
        check["outcome"] == "coexistence",
    )
    rows = [
        {"species": name, "invasion": rate, "error": check["invasion_error"][name]}
        | {"in a forward run": best["forward"]["invasion"][name]}
        for name, rate in check["invasion"].items()
    ]
    book.table("invasion", "Invasion rates at the best harvests", rows)
    tried = np.array([[*each["values"].values(), each["objective"]] for each in best["tried"]])
    with book.picture(
        "search", "The harvests tried. All three can invade where the rate is positive."
    ) as (axes,):
        reach = 3 * abs(best["objective"])
        dots = axes.scatter(
            *tried.T[:2], c=tried[:, 2], cmap="RdBu", vmin=-reach, vmax=reach, ec="0.3"
        )
        axes.plot(*best["values"].values(), "k*", ms=12, mfc="none", label="best")
        axes.plot(0.001, 0.002, "k+", ms=10, label="Figure 4.3c")
        axes.figure.colorbar(dots, label="smallest invasion rate", extend="min")
        axes.set(xlabel="harvesting of u2", ylabel="harvesting of u3")
        axes.legend()
    seasons = {"time.end": f"{300 if book.quick else 3000}*2*pi", "output.series_every": "10*pi"}
    result = book.run("best", "harvesting", size | best["values"] | seasons)
    curves(book, "best", "A long run at the best harvests, seen every fifth season.", {"": result})


def reserve(book: Notebook) -> None:
    scenario = book.load("reserve", {"domain.cells": 200} if book.quick else {})
    best = ecotone.optimise(scenario, {"width": (0, 20)})
    width, forward = best["values"]["width"], best["forward"]["objective"]
    least = ecotone.threshold(scenario, "fish", "width", (0, 10))["value"]
    book.claim(
        "Best width",
        "Under heavy fishing, some reserve yields more than none, or than closing all.",
        f"{best['sentence']} Below a width of {least:.4g} the fish die out.",
        least < width < 20 and abs(forward / best["objective"] - 1) < 0.01,
    )
    widths = np.linspace(0, 20, 11 if book.quick else 41).tolist()
    rows = [
        {"width": row["width"], "yield": row["fish_yield"], "total": row["fish_total"]}
        for row in ecotone.sweep(scenario, {"width": widths})["rows"]
    ]
    result = book.run("best", "reserve", {"width": width})
    with book.picture(
        "reserve", "Yield against width, and the density at the best width.", 2
    ) as axes:
        axes[0].plot(
            widths, [row["yield"] for row in rows], ".-", color=colour(0), label="runs to t = 60"
        )
        axes[0].plot(width, best["objective"], "k*", ms=12, label="best")
        axes[0].set(xlabel="width of the reserve", ylabel="yield per unit time")
        order = np.argsort(result.points[:, 0])
        axes[1].axvspan(-width / 2, width / 2, color="0.9", label="reserve")
        axes[1].plot(result.points[order, 0], result.fields()["fish"][order], color=colour(0))
        axes[1].set(xlabel="x", ylabel="density")
        for each in axes:
            each.legend()
    book.table("widths", "At t = 60", rows)
