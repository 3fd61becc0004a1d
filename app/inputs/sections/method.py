"""Resolves the scheme, the elements and the solver."""

from ecotone.forms import SCHEMES
from ecotone.forms.schemes import ADAPTIVE, starter
from ecotone.forms.step import Scheme
from ecotone.inputs.reader import Reader
from ecotone.inputs.values import Method


def resolve_method(read: Reader, well_mixed: bool) -> Method:
    table, model = read.file.method, read.file.model.kind
    scheme: Scheme = table.scheme or (model.scheme if model else ADAPTIVE)
    _require_fit(read, scheme)
    degree = _degree(read, scheme)
    lumped = table.lumped
    if lumped is None:
        lumped = scheme.lumped or (scheme.adaptive and degree == 1)
    elif scheme.lumped and not lumped:
        read.problem("method.lumped", f"{scheme.name} always lumps the mass; remove this key")
    upwind = scheme.positive or bool(table.upwind)
    if upwind and not (lumped or well_mixed):
        read.problem("method.upwind", 'needs lumped mass; use scheme = "adaptive" at degree 1')
    return Method(
        scheme,
        1 if well_mixed else degree,
        table.solver or "auto",
        table.initial or "interpolate",
        _petsc_options(read),
        lumped=lumped or well_mixed,
        upwind=upwind,
        start=_start(read, scheme),
        named=bool(table.scheme) or (table.degree is not None and degree > 1),
    )


def _require_fit(read: Reader, scheme: Scheme) -> None:
    model, species = read.file.model.kind, read.file.species
    if model and scheme.sequence and set(scheme.sequence) != set(model.species or species):
        others = [name for name, each in SCHEMES.items() if not each.sequence]
        read.problem(
            "method.scheme",
            f"{scheme.name} does not fit a {model.name} model, since it solves for"
            f" {' and then '.join(scheme.sequence)}; use {', '.join(others)}",
        )
    for name, table in species.items():
        if table.terms and scheme.positive:
            read.problem(
                f"species.{name}.terms",
                f"the scheme {scheme.name} cannot split an extra term into gains and losses;"
                ' use method.scheme = "dbdf2" or "adaptive"',
            )


def _degree(read: Reader, scheme: Scheme) -> int:
    table = read.file.method
    if table.degree is None:
        degree = 1 if scheme.lumped or table.lumped else scheme.degree
    else:
        degree = read.count("method.degree", table.degree)
    if degree > 3:
        read.problem("method.degree", f"is {degree}; give 1, 2 or 3")
    elif degree > 1 and scheme.lumped:
        read.problem("method.degree", f"{scheme.name} lumps the mass, which needs degree = 1")
    elif degree > 1 and table.lumped:
        read.problem("method.lumped", "needs method.degree = 1")
    elif degree > 1 and table.initial == "project":
        read.problem("method.initial", "the lumped projection needs method.degree = 1")
    return degree


def _start(read: Reader, scheme: Scheme) -> str:
    """A few steps of one order less than a scheme's leave its order as it is."""
    given = read.file.method.start
    first_order = 1 if scheme.variable_steps and not scheme.start else starter(scheme).order
    plain_will_do = scheme.levels == 1 or first_order >= scheme.order - 1
    if given == "exact" and any(each.exact is None for each in read.file.species.values()):
        read.problem("method.start", 'needs each species\' `exact`; add it, or use "extrapolated"')
    if given == "dbe" and not plain_will_do:
        read.problem(
            "method.start",
            f"first steps of order {first_order} would spoil the order {scheme.order} of"
            f' {scheme.name}; use "extrapolated"',
        )
    return given or ("dbe" if plain_will_do else "extrapolated")


def _petsc_options(read: Reader) -> dict[str, str]:
    options = {}
    for name, value in (read.file.method.petsc or {}).items():
        if not isinstance(value, str | int | float):
            read.problem(f"method.petsc.{name}", "give a word, a number, true or false")
        options[name.lstrip("_")] = str(value).lower() if isinstance(value, bool) else str(value)
    return options
