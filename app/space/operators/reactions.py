"""A scenario's model, put into the forms."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

from ecotone.errors import InputError
from ecotone.forms.custom import CUSTOM
from ecotone.forms.model import Model
from ecotone.forms.reaction import Densities, Reaction
from ecotone.formulas import zero
from ecotone.formulas.expression import (
    DENSITY,
    ONE,
    ZERO,
    Expr,
    T,
    density,
    leaf,
    substitute,
    total,
)
from ecotone.formulas.integrals import at_level, integrals
from ecotone.formulas.symbolic import (
    Builder,
    Lift,
    NotDifferentiable,
    NotPointwise,
    derivative,
    placeholder,
    to_ufl,
    trace,
)
from ecotone.formulas.terms import MOST_TERMS, expand, per_capita
from ecotone.inputs.plugins import blaming, is_built_in
from ecotone.inputs.values import Species, System

Kinetics = Callable[[Mapping[Any, Any]], Reaction]  # of the densities
RARE = 1e-100  # not 0, where abs and max have no one slope
_KEPT_SPECIES = 128  # whose traces are remembered: those of a few models


def in_densities(expr: Expr, lift: Lift, u: Mapping[Any, Any]) -> Any:
    def terminal(node: Expr) -> Any:
        if not node.needs & DENSITY:
            return lift(node)
        return None if node.args else u[node.value[0] if node.op == "density" else node]

    return to_ufl(expr, terminal)


def split_reaction(reaction: Expr, name: str) -> Reaction:
    """A written reaction as rates per capita of species `name`, and the remaining supplies."""
    terms = expand(reaction)
    rates, supplies = [], []
    for term in terms if len(terms) <= MOST_TERMS else [reaction]:
        if (rate := per_capita(term, density(name))) is None:
            supplies.append(term)
        else:
            rates.append(rate)
    return Reaction(rates, supplies, ZERO)


def lifted_keys(keys: Mapping[str, Any], lift: Lift) -> dict[str, Any]:
    """As a model or a term gets them: each formula is UFL."""

    def lifted(value: Any) -> Any:
        if isinstance(value, Mapping):
            return lifted_keys(value, lift)
        return lift(value) if isinstance(value, Expr) else value

    return {key: lifted(value) for key, value in keys.items()}


def _as_ufl(terms: Reaction, lift: Lift, u: Mapping[Any, Any]) -> Reaction:
    rates = [in_densities(rate, lift, u) for rate in terms.rates]
    supplies = [in_densities(supply, lift, u) for supply in terms.supplies]
    return Reaction(
        rates, supplies, 0 if terms.harvest is ZERO else in_densities(terms.harvest, lift, u)
    )


def _stated(system: System, name: str, lift: Lift) -> Kinetics:
    """The model's own function, given the values of its keys."""
    given = system.species[name].kinetics
    keys = lifted_keys(system.keys, lift)
    own = lifted_keys({key: given[key] for key in given if key != "reaction"}, lift)
    written = split_reaction(given["reaction"], name) if "reaction" in given else None

    def reaction(u: Mapping[Any, Any]) -> Reaction:
        species = Densities({other: u[other] for other in system.species})
        if written is None:
            return system.model.reaction(name, species, keys, own)
        # A written reaction may also hold totals.
        with_totals = {"reaction": lambda given: _as_ufl(written, lift, {**u, **given})}
        return system.model.reaction(name, species, keys, own | with_totals)

    return reaction


def require_sound_model(system: System) -> None:
    """Refuses a model of the user's that does not give a reaction at a point."""
    if is_built_in(system.model):
        return
    with blaming("model.kind", system.model.reaction):
        for name in system.species:
            lift = cache(lambda _: placeholder())
            if not isinstance(_stated(system, name, lift)(densities(system, lift)), Reaction):
                raise TypeError("the function must give an ecotone.Reaction")
            try:
                model_terms(system, name)
            except NotPointwise as error:
                raise TypeError(f"{error}, so it belongs in an ecotone.Term") from None


def model_terms(system: System, name: str) -> Reaction:
    """The model's reaction as trees, without the effort and the source."""
    rate_count = 0

    def build(lift: Lift) -> list[Any]:
        nonlocal rate_count
        reaction = _stated(system, name, lift)(densities(system, lift))
        rate_count = len(reaction.rates)
        return [reaction.harvest, *reaction.rates, *reaction.supplies]

    harvest, *terms = trace(build)
    return Reaction(terms[:rate_count], terms[rate_count:], harvest)


def _terms_at_limits(system: System, name: str) -> Reaction:
    own = system.species[name].kinetics
    if system.model is CUSTOM:  # before it is multiplied out, which would part 1 from exp(x)
        terms = split_reaction(zero.without_cancellation(own["reaction"]), name)
    else:
        terms = model_terms(system, name)
    rates, supplies = (
        map(zero.without_cancellation, each) for each in (terms.rates, terms.supplies)
    )
    return Reaction(
        [zero.rate_at_zero(rate, density(name)) for rate in rates],
        [zero.supply_at_zero(supply) for supply in supplies],
        terms.harvest,
    )


def unguarded_terms(system: System, name: str) -> Sequence[Expr]:
    """The terms of a species' reaction, to be searched for what is singular at zero density."""
    own = system.species[name].kinetics
    if system.model is CUSTOM:
        return [own["reaction"]]
    declared = {**system.model.model_keys, **system.model.species_keys}

    def typical(keys: Mapping[str, Any]) -> _Keys:
        """Only a key's sign matters here, so one trace serves all scenarios of a model."""
        found = _Keys()
        for key, value in keys.items():
            if isinstance(value, Mapping):
                found[key] = _Keys(dict.fromkeys(value, T))
            elif isinstance(value, Expr) and not value.needs & DENSITY:
                found[key] = ONE if declared[key].positive else T
            else:
                found[key] = value
        return found

    return _typical_terms(
        system.model, tuple(system.species), name, typical(system.keys), typical(own)
    )


@lru_cache(maxsize=_KEPT_SPECIES)
def _typical_terms(
    model: Model, names: tuple[str, ...], name: str, keys: "_Keys", own: "_Keys"
) -> list[Expr]:
    terms = model_terms(System(model, keys, dict.fromkeys(names, Species(ZERO, ZERO, own))), name)
    return [term for term in (*terms.rates, *terms.supplies) if zero.needs_limits(term)]


def with_limits(system: System) -> System:
    """With each reaction taken at its limit where a density is 0 or strays below."""
    species = dict(system.species)
    for name, each in system.species.items():
        if any(map(zero.needs_limits, unguarded_terms(system, name))):
            species[name] = replace(each, limits=True)
    return replace(system, species=species)


def kinetics(system: System, name: str, lift: Lift) -> Kinetics:
    """A species' whole reaction, as a function of the densities."""
    species = system.species[name]
    if species.limits:
        unmanaged: Kinetics = partial(_as_ufl, _terms_at_limits(system, name), lift)
    else:
        unmanaged = _stated(system, name, lift)

    def reaction(u: Mapping[Any, Any]) -> Reaction:
        effort, source = (f and in_densities(f, lift, u) for f in (species.effort, species.source))
        return unmanaged(u).managed(effort, source)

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
    return Densities({name: lift(density(name, level)) for name in system.species} | totals)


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
    if species.limits:  # those do depend on the numbers
        return _reaction_and_harvest(system, name)
    formulas = map(blanked, (system.keys, species.kinetics, species.effort, species.source))
    trees = _trace_shape(system.model, tuple(system.species), name, *formulas)
    return [substitute(tree, filling) for tree in trees]


@lru_cache(maxsize=_KEPT_SPECIES)
def _trace_shape(
    model: Model, names: tuple[str, ...], name: str,
    keys: _Keys, own: _Keys, effort: Expr | None, source: Expr | None,
) -> list[Expr]:  # fmt: skip
    species = dict.fromkeys(names, Species(ZERO, ZERO, own, effort, source))
    return _reaction_and_harvest(System(model, keys, species), name)


def _reaction_and_harvest(system: System, name: str) -> list[Expr]:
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


def as_written(system: System) -> System:
    """The same equations as a custom model, in which each reaction is a formula."""
    if system.model is CUSTOM:
        return system
    unmanaged = {n: replace(s, effort=None, source=None) for n, s in system.species.items()}
    bare, species = replace(system, species=unmanaged), {}
    for name, each in system.species.items():
        harvest = harvest_of(bare, name)
        reaction = reaction_of(bare, name) + harvest * density(name)
        effort = harvest + each.effort if each.effort else harvest
        species[name] = replace(each, kinetics={"reaction": reaction}, effort=effort, limits=False)
    return replace(system, model=CUSTOM, keys={}, species=species)


def manufactured(system: System, dimension: int) -> System:
    """With the sources that make each species' `exact` the solution."""
    exact = {density(name): s.exact for name, s in system.species.items() if s.exact is not None}
    species = dict(system.species)
    for name, item in system.species.items():
        if item.exact is None or item.source is not None:
            continue
        u = item.exact
        if item.terms or integrals([reaction_of(system, name)]):
            raise InputError(
                f"species.{name}.exact: its source cannot be derived beside a total or a quota,"
                f" or an extra term; give species.{name}.source"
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
