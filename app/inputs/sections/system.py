"""Resolves the model and its species."""

from collections.abc import Mapping
from typing import Any

from ecotone.errors import suggest
from ecotone.forms import MODELS
from ecotone.forms.custom import CUSTOM
from ecotone.forms.model import Key, Model
from ecotone.formulas.expression import (
    DENSITY,
    ONE,
    REGION,
    SPACE,
    TIME,
    TOTAL,
    ZERO,
    Expr,
    combine,
)
from ecotone.formulas.integrals import closed, integral
from ecotone.formulas.spelling import spelt
from ecotone.inputs import limits
from ecotone.inputs.reader import Reader, same_name
from ecotone.inputs.schema import BoundaryTable, QuotaTable, SpeciesTable
from ecotone.inputs.values import Boundary, Species, System

_ANYTHING = SPACE | REGION | TIME | DENSITY
_MOVEMENT = ["velocity", "taxis", "boundary", "terms"]
_COMMON = ["diffusion", "initial", "effort", "quota", "source", "exact", *_MOVEMENT]


def resolve_system(read: Reader, well_mixed: bool) -> System:
    file = read.file
    model: Model | None = file.model.kind
    if model is None:
        read.missing("model.kind", " or ".join(f'"{name}"' for name in MODELS))
    if not file.species and not read.faulty("species"):
        read.problem("species", "missing; add a table such as [species.trout]")
    if len(file.species) > limits.SPECIES:
        read.problem("species", f"there are more than {limits.SPECIES}; lump some together")
        return System(model or CUSTOM, {}, {})
    keys = {}
    if model:
        allowed = ["kind", *map(str.lower, model.model_keys)]
        read.only("model", file.model, allowed, f"in a {model.name} model")
        keys = _own_keys(read, "model", file.model, model.model_keys)
        if model.species and set(file.species) != set(model.species):
            tables = " and ".join(f"[species.{needed}]" for needed in model.species)
            read.problem("species", f"a {model.name} model has exactly {tables}; rename them")
    species = {
        own: _species(read, f"species.{own}", table, model, well_mixed)
        for own, table in file.species.items()
    }
    if any(item.exact is not None for item in species.values()):
        for own, item in species.items():
            if item.exact is None:
                read.missing(f"species.{own}.exact", '"a formula", as the other species have')
    return System(model or CUSTOM, keys, species)


def _own_keys(read: Reader, prefix: str, table: Any, keys: Mapping[str, Key]) -> dict[str, Any]:
    """The values of the keys that a model or a term has declared."""
    values: dict[str, Any] = {}
    for name, declared in keys.items():
        key, given = f"{prefix}.{name.lower()}", getattr(table, name.lower())
        if given is None:
            given = declared.default
        if declared.by_species:
            values[name] = {}
            for other, value in (given or {}).items():
                species = _known(read, f"{key}.{other}", other, read.file.species)
                values[name][species] = read.formula(f"{key}.{other}", value)
        elif given is None:
            read.missing(key, " or ".join(declared.choices) or "a number or a formula")
        elif declared.choices:
            values[name] = given
        elif name == "reaction":
            values[name] = _rule(read, key, given)
        else:
            values[name] = read.formula(key, given)
    return values


def _known(read: Reader, key: str, word: str, names: Any) -> str:
    name = same_name(word, names)
    if name is None:
        read.problem(key, f"unknown name '{word}'; {suggest(word, names)}")
    return name or word


def _species(
    read: Reader, key: str, table: SpeciesTable, model: Model | None, well_mixed: bool
) -> Species:
    def optional(name: str, parse: Any = Reader.formula) -> Any:
        value = getattr(table, name)
        return None if value is None else parse(read, f"{key}.{name}", value)

    terms = table.terms or []
    if model and not read.faulty(f"{key}.terms"):
        own = [*model.species_keys, *(name for term in terms for name in term.keys)]
        read.only(key, table, [*_COMMON, *map(str.lower, own)], f"in a {model.name} model")
    if well_mixed:
        read.only(key, table, table.model_fields_set - {*_MOVEMENT}, "when well mixed")
    elif not table.diffusion:
        read.missing(f"{key}.diffusion", "a number or a formula (0 if it does not spread)")
    exact = optional("exact")
    initial = optional("initial") or exact
    if initial is None:
        read.missing(f"{key}.initial", "a number or a formula")
    boundary = {
        side: _boundary(read, f"{key}.boundary.{side}", item)
        for side, item in (table.boundary or {}).items()
    }
    if exact is not None and not well_mixed and same_name("all", boundary) is None:
        boundary = {"all": Boundary(value=exact)} | boundary
    if any(item.outflow for item in boundary.values()) and not (table.velocity or table.taxis):
        read.problem(f"{key}.boundary", "outflow needs a velocity or taxis; add one, or use loss")
    given = table.diffusion or []
    diffusion = [
        _moving(read, f"{key}.diffusion" + f".{axis}" * (len(given) > 1), value)
        for axis, value in enumerate(given)
    ]
    return Species(
        diffusion=combine("max", diffusion or [ZERO]),
        by_axis=tuple(diffusion) if len(diffusion) > 1 else (),
        initial=initial or ZERO,
        kinetics=_own_keys(read, key, table, model.species_keys) if model else {},
        effort=optional("effort", _rule),
        quota=optional("quota", _quota),
        source=optional("source", _rule),
        exact=exact,
        velocity=tuple(
            read.formula(f"{key}.velocity.{axis}", value)
            for axis, value in enumerate(table.velocity or ())
        ),
        taxis=tuple(
            _taxis(read, f"{key}.taxis.{cue}", cue, strength)
            for cue, strength in (table.taxis or {}).items()
        ),
        boundary=boundary,
        terms=tuple((term, _own_keys(read, key, table, term.keys)) for term in terms),
    )


def _taxis(read: Reader, key: str, word: str, strength: Any) -> tuple[Expr, Expr]:
    name = _known(read, key, word, sorted(read.names))
    cue = read.meaning(name) if name in read.names else ZERO
    if cue.needs & DENSITY and cue.op != "density":
        read.problem(key, "follow a species, or a field that no species enters")
    read.formulas[f"{key} (the field followed)"] = cue
    return _moving(read, key, strength), cue


def _moving(read: Reader, key: str, value: Any) -> Expr:
    """A coefficient of movement, which may depend on densities."""
    return _differentiable(read, key, value)


def _rule(read: Reader, key: str, value: Any) -> Expr:
    """A formula that may answer to the densities, and to totals over the habitat."""

    def close(inside: Expr) -> Expr:
        if read.file.domain.shape == "point":
            return inside
        if inside.needs & TOTAL:
            read.problem(key, "has a total or mean inside another; take it out as a factor")
        read.formulas[f"{key} (the total of {spelt(inside)})"] = inside
        return integral(inside)

    tree = closed(_differentiable(read, key, value, _ANYTHING | TOTAL), close)
    read.formulas[key] = tree
    return tree


def _quota(read: Reader, key: str, table: QuotaTable) -> tuple[Expr, Expr]:
    if table.amount is None:
        read.missing(f"{key}.amount", "the total catch per unit time")
    amount = _rule(read, key, table.amount or 0)
    if amount.needs & SPACE or (amount.leaves("density") and read.file.domain.shape != "point"):
        read.problem(
            key,
            "is one number for the whole habitat; put densities and maps inside total(),"
            " and say where to fish with quota = { amount = ..., where = ... }",
        )
    if amount.needs & DENSITY:  # a rule that asks for less than nothing closes the fishery
        amount = Expr("max", amount, ZERO)
    return amount, ONE if table.where is None else read.formula(f"{key}.where", table.where)


def _differentiable(read: Reader, key: str, value: Any, allowed: int = _ANYTHING) -> Expr:
    tree = read.formula(key, value, allowed)
    if any(node.needs & DENSITY for node in tree.nodes() if node.op in ("floor", "mod")):
        read.problem(key, "floor, ceil and mod of a density have no derivative; use where")
    return tree


def _boundary(read: Reader, key: str, table: BoundaryTable) -> Boundary:
    if table.value is not None:
        read.only(key, table, ["value"], "beside a fixed value")
    formulas = {
        name: read.formula(f"{key}.{name}", getattr(table, name))
        for name in ("value", "flux", "loss")
        if getattr(table, name) is not None
    }
    return Boundary(**formulas, outflow=bool(table.outflow))
