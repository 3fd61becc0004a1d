"""What Adan et al., arXiv:2205.04517, state or leave open apart from their figures."""

from typing import Any

import ecotone
from ecotone.scenarios.drawing import mesh_of, shown
from ecotone.scenarios.notebook import Notebook

# Their theory is for habitats that do not change with time.
_HABITATS = {"Experiment 1": "two-harvests", "Experiment 2": "varying-growth"}
_THRESHOLD = 0.5


def claims(book: Notebook) -> None:
    mesh = mesh_of(_load(book, "two-harvests"))
    book.blocks.append(f"In the habitats of Experiments 1 and 2, on {mesh}.")
    for habitat in _HABITATS:
        threshold(book, habitat)
    lemmas(book)
    stocking(book)


def _load(book: Notebook, name: str, **harvests: float) -> ecotone.Scenario:
    return book.load(name, {"domain.cells": 6 if book.quick else 16, **harvests})


def threshold(book: Notebook, habitat: str) -> None:
    scenario = _load(book, _HABITATS[habitat], mu=0.0009)
    value = ecotone.threshold(scenario, "v", "nu", (0, 0.99))["value"]
    there = ecotone.analyse(scenario.replace({"nu": _THRESHOLD}))
    book.claim(
        f"Conclusion (i), {habitat}",
        f"At μ = 0.0009, v dies out above a threshold of ν = {_THRESHOLD}.",
        f"Beside u, v can invade up to ν = {value:.4g}.",
        abs(value - _THRESHOLD) < 0.05,  # it is printed to one digit
        f"At ν = {_THRESHOLD} its growth rate when rare is {shown([there['invasion']['v']], 3)}"
        f" beside u, and {shown([there['persistence']['v']], 3)} alone.",
    )


def lemmas(book: Notebook) -> None:
    rows: list[dict[str, Any]] = [
        {"habitat": label} | row
        for label, name in _HABITATS.items()
        for row in weighted_totals(_load(book, name))
    ]
    for lemma, species, said in (
        (11, "uv", "Alone and at rest, ∫ r u* < ∫ r K1 and ∫ r v* < ∫ r K2."),
        (12, "u", "∫ r K1 (1 - u*/K1) > 0."),
        (13, "v", "∫ r K2 (1 - v*/K2) > 0."),
    ):
        own = [row for row in rows if row["species"] in species]
        gaps = ", ".join(
            f"{row['difference']:.4g} for {row['species']} in {row['habitat']}" for row in own
        )
        # A difference within the accuracy of a steady state is none.
        holds = all(row["difference"] > 1e-6 * row["r times capacity"] for row in own)
        book.claim(
            f"Lemma {lemma}", said, f"With the capacity, the integral is larger by {gaps}.", holds
        )
    book.table("lemmas", "Integrals over the habitat, of each species alone", rows)


def weighted_totals(scenario: ecotone.Scenario) -> list[dict[str, Any]]:
    """The yield of a density u is μ ∫ r u, so both integrals are read from yields."""
    tables = scenario.to_dict()
    harvests = {"u": tables["parameters"]["mu"], "v": tables["parameters"]["nu"]}
    if not all(isinstance(rate, int | float) and 0 < rate < 1 for rate in harvests.values()):
        raise ecotone.InputError("--set: for Lemmas 11 to 13, give mu and nu between 0 and 1")
    at_capacity = {
        f"species.{name}.initial": f"(1 - {rate}) * ({tables['model']['capacity']})"
        for name, rate in harvests.items()
    }
    start = ecotone.run(scenario.replace(at_capacity | {"time.end": tables["time"]["step"]})).series
    states, rows = ecotone.analyse(scenario)["equilibria"], []
    for name, other in ("uv", "vu"):
        alone = (state for state in states if not state["densities"][other])
        at_rest = max(state["yield"][name] for state in alone) / harvests[name]
        full = float(start[f"{name}_yield"][0]) / harvests[name]
        rows.append(
            {
                "species": name,
                "r times capacity": full,
                "r times density": at_rest,
                "difference": full - at_rest,
            }
        )
    return rows


def stocking(book: Notebook) -> None:
    """The sign of each species' effect on the other's growth says what kind of pair they are."""
    rows = []
    for case, mu, nu, kind, gainers in (
        ("μ < 0 < ν", -0.1, 0.1, "predator and prey: one gains from the other", 1),
        ("μ, ν < 0", -0.2, -0.1, "mutualism: each gains from the other", 2),
    ):
        found = ecotone.analyse(_load(book, "two-harvests", mu=mu, nu=nu))
        alone, beside = found["persistence"], found["invasion"]
        effects = [beside[name] - alone[name] for name in "uv"]
        book.claim(
            f"Open problem, {case}",
            f"Proposed as {kind}.",
            f"With μ = {mu:g} and ν = {nu:g}, the other's presence changes the growth rates of u"
            f" and v when rare by {shown(effects, 3)}. {found['sentence']}",
            sum(effect > 0 for effect in effects) == gainers,
            "Each harms the other, so they are still competitors." * (max(effects) < 0),
        )
        rows += [
            {"mu": mu, "nu": nu, "species": n, "alone": alone[n], "beside the other": beside[n]}
            for n in "uv"
        ]
    book.table("stocking", "Growth rates when rare, with stocking", rows)
