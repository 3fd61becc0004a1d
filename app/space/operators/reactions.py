"""A scenario's model, put into the forms."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from ecotone.errors import InputError
from ecotone.forms import MODELS, SCHEMES
from ecotone.forms.reaction import Densities, Reaction
from ecotone.forms.schemes import Kinetics, State
from ecotone.formulas import zero
from ecotone.formulas.expression import (
    DENSITY,
    ZERO,
    Expr,
    T,
    density,
    evaluate,
    leaf,
    substitute,
    total,
)
from ecotone.formulas.integrals import at_level, integrals
from ecotone.formulas.symbolic import Builder, Lift, NotDifferentiable, derivative, to_ufl, trace
from ecotone.formulas.terms import MOST_TERMS, expand, per_capita
from ecotone.inputs.values import Species, System

RARE = 1e-100  # not 0, where abs and max have no one slope
_KEPT_SPECIES = 128  # whose traces are remembered: those of a few models
_NUDGE = 1e-6  # of a size, for slopes that only steer choices


def in_densities(expr: Expr, lift: Lift, u: Densities) -> Any:
    def terminal(node: Expr) -> Any:
        if not node.needs & DENSITY:
            return lift(node)
        return None if node.args else u[node.value[0] if node.op == "density" else node]

    return to_ufl(expr, terminal)


def split_reaction(reaction: Expr, name: str) -> tuple[list[Expr], list[Expr]]:
    """A written reaction as rates per capita of species `name`, and the remaining supplies."""
    terms = expand(reaction)
    rates, supplies = [], []
    for term in terms if len(terms) <= MOST_TERMS else [reaction]:
        if (rate := per_capita(term, density(name))) is None:
            supplies.append(term)
        else:
            rates.append(rate)
    return rates, supplies


def _split_at_zero(reaction: Expr, name: str) -> tuple[list[Expr], list[Expr]]:
    rates, supplies = split_reaction(zero.without_cancellation(reaction), name)
    rates = [zero.rate_at_zero(rate, density(name)) for rate in rates]
    return rates, list(map(zero.supply_at_zero, supplies))


def with_limits(system: System) -> System:
    """With each written reaction taken at its limit where a density is 0 or strays below."""
    species = {
        name: replace(each, kinetics={**each.kinetics, "limits": True})
        for name, each in system.species.items()
        for reaction in [each.kinetics.get("reaction", ZERO)]
        if zero.is_singular(reaction) or zero.without_cancellation(reaction) != reaction
    }
    return replace(system, species={**system.species, **species})


def kinetics(system: System, name: str, lift: Lift) -> Kinetics:
    def lifted(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: lifted(item) for key, item in value.items()}
        return lift(value) if isinstance(value, Expr) else value

    species = system.species[name]
    own = species.kinetics
    if "reaction" in own:
        parts = _split_at_zero if own.get("limits") else split_reaction
        terms = zip(("rates", "supplies"), parts(own["reaction"], name), strict=True)
        own = {key: [partial(in_densities, term, lift) for term in each] for key, each in terms}
    else:
        own = lifted(own)
    model = lifted(system.model)

    def reaction(u: Densities) -> Reaction:
        effort, source = (f and in_densities(f, lift, u) for f in (species.effort, species.source))
        given = u if "rates" in own else {other: u[other] for other in system.species}
        return MODELS[system.kind](name, given, model, own).managed(effort, source)

    return reaction


def totals_in(system: System) -> list[Expr]:
    return integrals(
        formula
        for each in system.species.values()
        for formula in (each.kinetics.get("reaction"), each.effort, each.source)
    )


def densities(system: System, lift: Lift, level: str = "now") -> Densities:
    """And the totals, which a scheme then extrapolates as it does the densities."""
    totals = {node: lift(at_level(node, level)) for node in totals_in(system)}
    return {**{name: lift(density(name, level)) for name in system.species}, **totals}


def solving_order(system: System, scheme: str) -> tuple[str, ...]:
    return SCHEMES[scheme].sequence or tuple(system.species)


def step_terms(system: System, scheme: str, name: str, harvest: bool = False) -> Builder:
    """(keep, load) of one species' step; or the `harvest` per capita, as that step sees it."""

    def build(lift: Lift) -> Any:
        sequence = SCHEMES[scheme].sequence
        solved = sequence[: sequence.index(name)] if sequence else ()
        state = State(
            densities(system, lift),
            densities(system, lift, "before"),
            {other: lift(density(other, "new")) for other in solved},
            lift(leaf("input", "dt")),
            lift(leaf("input", "ratio")),
        )
        reaction, seen = kinetics(system, name, lift), []

        def watched(u: Densities) -> Reaction:
            seen.append(reaction(u))
            return seen[-1]

        step = SCHEMES[scheme].step(name, watched, state)
        return [seen[-1].harvest] if harvest else step

    return build


def change_terms(system: System, name: str) -> Builder:
    """(0, the whole reaction), for schemes that take it as it stands."""

    def build(lift: Lift) -> Any:
        u = densities(system, lift)
        return 0, kinetics(system, name, lift)(u).change(u[name])

    return build


def reaction_of(system: System, name: str) -> Expr:
    return _traced(_Same(system), name)[0]


def harvest_of(system: System, name: str) -> Expr:
    """What is harvested per capita and time."""
    return _traced(_Same(system), name)[1]


class _Same(NamedTuple):
    """A system as a key: its mappings have no hash."""

    system: System

    def __hash__(self) -> int:
        return id(self.system)


class _Keys(dict[str, Any]):
    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self.items()))


@lru_cache(maxsize=_KEPT_SPECIES)
def _traced(key: _Same, name: str) -> list[Expr]:
    """The whole reaction, and the harvest per capita.

    UFL never looks into a formula without densities. With blanks for those, one trace serves
    every model of the same shape, whatever its numbers.
    """
    blanks: dict[int, Expr] = {}
    filling: dict[Expr, Expr] = {}

    def blanked(value: Any) -> Any:
        if not isinstance(value, Expr):
            if isinstance(value, Mapping):
                return _Keys(zip(value, map(blanked, value.values()), strict=True))
            return value
        if id(value) not in blanks:
            if value.needs & DENSITY:
                blanks[id(value)] = value.mapped(blanked)
            else:
                blanks[id(value)] = blank = leaf("input", len(filling))
                filling[blank] = value
        return blanks[id(value)]

    system, species = key.system, key.system.species[name]
    # Limits at zero do depend on the numbers.
    own = _Keys(species.kinetics) if "limits" in species.kinetics else blanked(species.kinetics)
    formulas = map(blanked, (system.model, species.effort, species.source))
    trees = _trace_shape(system.kind, tuple(system.species), name, own, *formulas)
    return [substitute(tree, filling) for tree in trees]


@lru_cache(maxsize=_KEPT_SPECIES)
def _trace_shape(
    kind: str, names: tuple[str, ...], name: str,
    own: _Keys, model: _Keys, effort: Expr | None, source: Expr | None,
) -> list[Expr]:  # fmt: skip
    system = System(kind, model, dict.fromkeys(names, Species(ZERO, ZERO, own, effort, source)))

    def build(lift: Lift) -> Any:
        u = densities(system, lift)
        reaction = kinetics(system, name, lift)(u)
        return reaction.change(u[name]), reaction.harvest

    return trace(build)


def per_capita_of(system: System, name: str) -> list[Expr]:
    """The reaction as the density times the first of these, plus the second."""

    def build(lift: Lift) -> Any:
        reaction = kinetics(system, name, lift)(densities(system, lift))
        return reaction.rate, reaction.supply

    return trace(build)


def values_at(
    trees: Sequence[Expr], names: Iterable[str], steady: Callable[[Expr], Any], u: np.ndarray
) -> np.ndarray:
    """One row per tree, at densities `u` (species, ...). `steady` gives the parts with none.

    Totals are only estimated, from the mean densities along the last axis.
    """
    known = dict(zip(names, u, strict=True))

    def lookup(node: Expr) -> Any:
        if not node.needs & DENSITY:
            return steady(node)
        if node.op == "integral":
            means = u.sum(axis=-1, keepdims=True) / max(1, u.shape[-1]) + 0 * u
            return values_at([node.value.even], known, steady, means)[0]
        return known[node.value[0]] if node.op == "density" else None

    return np.array([np.broadcast_to(evaluate(tree, lookup), u.shape[1:]) for tree in trees])


def slopes_at(
    trees: Sequence[Expr], names: Iterable[str], steady: Callable[[Expr], Any],
    u: np.ndarray, sizes: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """The reactions' Jacobians at `u` (species, places), by differences: (places, rows, columns).

    Each species is measured against its size, which leaves the eigenvalues as they are.
    """
    nudges = _NUDGE * np.where(sizes > 1e-280, sizes, 1e-280)[:, None, None]
    values = values_at(trees, names, steady, u[:, None] + nudges * np.eye(len(u) + 1)[:-1, :, None])
    with np.errstate(all="ignore"):
        slopes = (values[:, :-1] - values[:, -1:]) / nudges
    return np.asarray(np.nan_to_num(slopes.transpose(2, 0, 1), posinf=0, neginf=0))


def manufactured(system: System, dimension: int) -> System:
    """With the sources that make each species' `exact` the solution."""
    exact = {density(name): s.exact for name, s in system.species.items() if s.exact is not None}
    species = dict(system.species)
    for name, item in system.species.items():
        if item.exact is None or item.source is not None:
            continue
        u = item.exact
        if integrals([reaction_of(system, name)]):
            raise InputError(
                f"species.{name}.exact: its source cannot be derived beside a total or a quota;"
                f" give species.{name}.source"
            )
        try:
            terms = [derivative(u, T), -substitute(reaction_of(system, name), exact)]
            for axis in range(dimension):
                x = leaf("coordinate", axis)
                drift = [chi * derivative(substitute(cue, exact), x) for chi, cue in item.taxis]
                diffusion = item.by_axis[axis] if item.by_axis else item.diffusion
                w = total([*item.velocity[axis : axis + 1], *drift])
                terms.append(derivative(substitute(w * u - diffusion * derivative(u, x), exact), x))
        except NotDifferentiable as error:
            raise InputError(
                f"species.{name}.exact: its source needs derivatives, and a {error} has none;"
                f" use smooth formulas, or give species.{name}.source"
            ) from None
        species[name] = replace(item, source=total(terms))
    return replace(system, species=species)


def without(expr: Expr, names: Any, value: Expr = ZERO) -> Expr:
    return substitute(expr, {density(name): value for name in names})
