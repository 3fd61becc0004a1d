"""Resolves [observations]: the formula that predicts each set of rows, and how they scatter."""

import re
from typing import Any

from ecotone.formulas.expression import DENSITY, REGION, SPACE, TIME, TOTAL, Expr, leaf
from ecotone.formulas.integrals import closed
from ecotone.formulas.parser import NAME
from ecotone.inputs.reader import Reader, same_name
from ecotone.inputs.schema import ObservationTable
from ecotone.inputs.values import Observed, SheetSource, TableSource

_WORD = re.compile(rf"(?<![\w.]){NAME}\b(?!\s*\()")
_RESERVED = re.compile(r"[txyzπ]|(?i:pi|and|or|not)")
_TITLE = re.compile(r"[^\W\d][^*+^]*")
_QUOTED = r"""['"‘“„](?P<text>[^"”“]*?)['"’”“](?!\w)"""
_TEXT_TESTS = [
    re.compile(rf"(?P<column>{NAME})\s*(?P<sign>[=!]=)\s*{_QUOTED}"),
    re.compile(rf"{_QUOTED}\s*(?P<sign>[=!]=)\s*(?P<column>{NAME})"),
]
_ANYTHING = SPACE | REGION | TIME | DENSITY | TOTAL


class _RowReader(Reader):
    """Also knows SPECIES_catch and SPECIES_yield, and takes `columns` for those of the file.

    Each is an "input" leaf, whose value is (kind, name). So is each of the `tests` of text.
    """

    def __init__(self, read: Reader, columns: set[str], tests: dict[str, Expr]) -> None:
        vars(self).update(vars(read))
        self.own = {name: leaf("input", ("column", name)) for name in columns} | tests
        for species in read.file.species:
            for kind in ("catch", "yield"):
                if (name := f"{species}_{kind}") in columns:
                    self.own[name] = leaf("input", (kind, species))
        self.names = read.names | columns

    def meaning(self, name: str) -> Expr:
        return self.own.get(name) or super().meaning(name)


def resolve_observations(read: Reader) -> tuple[dict[str, Observed], dict[str, TableSource]]:
    observed, files = {}, {}
    for name, table in read.file.observations.items():
        if not re.fullmatch(r"[\w-]+", name):
            read.problem(f"observations.{name[:80]}", "a name has letters, digits, _ and - only")
        observed[name] = _observed(read, key := f"observations.{name}", table)
        sheet = SheetSource(table.column, table.sheet, table.decimal, table.encoding)
        path = read.path(f"{key}.file", table.file)
        files[name] = TableSource(path, sheet, table.time, table.dates, None, False, table.nodata)
    return observed, files


def _observed(read: Reader, key: str, table: ObservationTable) -> Observed:
    if table.model is None:
        read.missing(f"{key}.model", '"a formula for what was observed, such as q*total(fish)"')
    error, sigma, where = table.error or "normal", None, None
    model = _formula(read, f"{key}.model", table.model or 0)
    if table.sigma is not None:
        sigma = _sigma(read, f"{key}.sigma", table.sigma)
        if error == "poisson":
            read.problem(f"{key}.sigma", "a count's mean sets its scatter; remove it")
    if table.where is not None:  # here a species' name can only be that of a column
        where = _formula(read, f"{key}.where", table.where, SPACE | REGION | TIME)
    span = read.optional(f"{key}.span", table.span)
    if span and not any(kind == "catch" for kind, _ in model.leaves("input")):
        read.problem(f"{key}.span", 'goes with a catch, like model = "fish_catch"; remove it')
    return Observed(model, error, sigma, where, span)


def _formula(read: Reader, key: str, value: Any, allowed: int = _ANYTHING) -> Expr:
    known = read.names if allowed & DENSITY else read.names - set(read.file.species)
    tests: dict[str, Expr] = {}
    if isinstance(value, str):
        value, tests = _without_text(value)
    columns = {
        word
        for word in _WORD.findall(str(value))
        if not (word in known or _RESERVED.fullmatch(word) or (word[1:] and same_name(word, known)))
    }
    tree = (_RowReader(read, columns, tests) if columns else read).tree(key, value, allowed)
    if read.file.domain.shape == "point":
        return closed(tree, lambda inside: inside)
    for inside in (node.args[0] for node in tree.nodes() if node.op == "total"):
        if inside.needs & TOTAL or inside.leaves("input"):
            read.problem(key, "a total or mean holds another, or a column; take that out of it")
    return tree


def _without_text(formula: str) -> tuple[str, dict[str, Expr]]:
    """With a name in place of each test like site == 'north'; and the leaves that those name."""
    tests: dict[str, Expr] = {}

    def named(found: re.Match[str]) -> str:
        name = f"_text_{len(tests)}_"
        tests[name] = leaf("input", ("text", (found["column"], found["text"])))
        return name if found["sign"] == "==" else f"(not {name})"

    for pattern in _TEXT_TESTS:
        formula = pattern.sub(named, formula)
    return formula, tests


def _sigma(read: Reader, key: str, value: Any) -> Expr:
    """A column's title need not be a name, as in "std. error (t)"."""
    if isinstance(value, str) and _TITLE.fullmatch(value):
        words = _WORD.findall(value)
        if re.search(r"[\w.] +[\w(]", value) and not any(word in read.names for word in words):
            return leaf("input", ("column", value))
    return _formula(read, key, value)
