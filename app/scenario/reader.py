"""Turns the values of keys into trees and numbers, and collects what is wrong with them."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ecotone.errors import InputError
from ecotone.formulas.expression import (
    DENSITY,
    ONE,
    REGION,
    SPACE,
    TIME,
    Expr,
    density,
    evaluate,
    leaf,
    number,
)
from ecotone.scenario import limits
from ecotone.scenario.formula import NAME, parse
from ecotone.scenario.schema import ScenarioFile
from ecotone.scenario.text import find_file

_WHAT = {DENSITY: "a species", REGION: "a region", SPACE: "position", TIME: "time"}


def same_name(word: str, names: Iterable[str]) -> str | None:
    """The one of `names` that `word` means, letter case aside."""
    names = list(names)
    alike = [name for name in names if name.lower() == word.lower()]
    return word if word in names else alike[0] if len(alike) == 1 else None


class Reader:
    """A faulty value is noted and replaced by 1, so that one pass finds every problem."""

    def __init__(
        self, file: ScenarioFile, folder: Path, problems: dict[str, str], groups: Iterable[str] = ()
    ) -> None:
        self.file, self.folder, self.problems = file, folder, problems
        self.formulas: dict[str, Expr] = {}
        self._meanings: dict[str, Expr] = {name: leaf("region", name) for name in groups}
        self._open: list[str] = []
        owners: dict[str, str] = {}
        for table in ("species", "parameters", "maps", "tables", "regions", "points"):
            for name in getattr(file, table):
                if not re.fullmatch(NAME, name) or len(name) > 64:
                    fix = re.sub(r"\W+", "_", name).strip("_0123456789")[:64] or "name"
                    self.problem(
                        f"{table}.{name[:80]}",
                        f"a name has up to 64 letters, digits and _, and starts with a letter;"
                        f" write {fix}",
                    )
                if table == "points":
                    continue
                if owners.setdefault(name, table) != table:
                    self.problem(f"{table}.{name}", f"also under [{owners[name]}]; rename one")
                if table == "species":
                    self._meanings[name] = density(name)
                elif table == "parameters":
                    self._meanings.pop(name, None)
                else:
                    self._meanings[name] = leaf(table[:-1], name)
        self.names = {*owners, *self._meanings}
        self.names |= {key[11:] for key in problems if key.startswith("parameters.")}
        for name in file.parameters:
            with self.noting(f"parameters.{name}"):
                self.meaning(name)

    def problem(self, key: str, message: str) -> None:
        self.problems.setdefault(key, f"{key}: {message}")

    def faulty(self, key: str) -> bool:
        """Whether this key, or a table above it, has been complained about."""
        return any(f"{key}.".startswith(f"{bad.rstrip('?')}.") for bad in self.problems)

    def missing(self, key: str, example: str) -> None:
        if not self.faulty(key):
            self.problem(key, f"missing; add {key.rpartition('.')[2]} = {example}")

    @contextmanager
    def noting(self, key: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.problems.setdefault(key, str(error))

    def meaning(self, name: str) -> Expr:
        if name not in self._meanings:
            key = f"parameters.{name}"
            if name in self._open:
                circle = " -> ".join([*self._open[self._open.index(name) :], name])
                raise InputError(f"{key}: defined in terms of itself ({circle}); break the circle")
            if len(self._open) >= limits.FORMULA_DEPTH // 2:
                raise InputError(f"{key}: parameters are nested too deeply; simplify them")
            self._open.append(name)
            value = self.file.parameters.get(name, 1)
            self._meanings[name] = self.tree(key, value, SPACE | REGION | TIME | DENSITY)
            self._open.pop()
        return self._meanings[name]

    def tree(self, key: str, value: Any, allowed: int) -> Expr:
        if not isinstance(value, str):
            return number(value)
        with self.noting(key):
            tree = parse(value, key, self.names, self.meaning)
            for kind, what in _WHAT.items():
                if tree.needs & kind & ~allowed:
                    raise InputError(f"{key}: cannot depend on {what}; take that out, or rename it")
            return tree
        return ONE

    def formula(self, key: str, value: Any, allowed: int = SPACE | REGION | TIME) -> Expr:
        """A formula of the equations."""
        self.formulas[key] = self.tree(key, value, allowed)
        return self.formulas[key]

    def number(self, key: str, value: Any) -> float:
        return float(evaluate(self.tree(key, value, 0)))

    def positive(self, key: str, value: Any) -> float:
        result = self.number(key, value)
        if result <= 0:
            self.problem(key, f"is {result:g}; give a number above 0")
            return 1.0
        return result

    def optional(self, key: str, value: Any) -> float | None:
        return None if value is None else self.positive(key, value)

    def count(self, key: str, value: Any) -> int:
        result = self.positive(key, value)
        if abs(result - round(result)) > 1e-9 * result:
            self.problem(key, f"is {result:g}; give a whole number")
        return max(1, round(result))

    def path(self, key: str, name: str | None) -> Path:
        if name is None:
            self.missing(key, '"the file\'s path"')
        else:
            with self.noting(key):
                return find_file(name, self.folder, key)
        return Path(name or "")

    def only(self, prefix: str, table: Any, keys: Iterable[str], where: str) -> None:
        """Refuse the keys of `table` other than `keys`: they would be silently ignored."""
        for key in sorted(table.model_fields_set - set(keys)):
            self.problem(f"{prefix}.{key}", f"has no meaning {where}; remove it")
