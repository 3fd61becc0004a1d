"""Turns the values of keys into trees and numbers, and collects what is wrong with them."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ecotone.errors import InputError, warn
from ecotone.formulas.expression import (
    DENSITY,
    ONE,
    REGION,
    SPACE,
    TIME,
    TOTAL,
    Expr,
    T,
    density,
    evaluate,
    leaf,
    number,
)
from ecotone.formulas.parser import MOST_DEPTH, NAME, parse
from ecotone.inputs.calendar import YEARS, Calendar
from ecotone.inputs.formats import netcdf
from ecotone.inputs.formats.dates import ISO, parse_date
from ecotone.inputs.formats.text import find_file
from ecotone.inputs.schema import ScenarioFile
from ecotone.inputs.uncertain import Uncertain, distribution, linked

_DEFINITIONS = {"parameters", "uncertain"}  # a name may stand in both
_WHAT = {
    TOTAL: "total() or mean()",
    DENSITY: "a species",
    REGION: "a region",
    SPACE: "position",
    TIME: "time",
}


def same_name(word: str, names: Iterable[str]) -> str | None:
    """The one of `names` that `word` means, letter case aside."""
    names = list(names)
    alike = [name for name in names if name.lower() == word.lower()]
    return word if word in names else alike[0] if len(alike) == 1 else None


class Reader:
    """A faulty value is noted and replaced by 1, so that one pass finds every problem.

    `given` has the meanings of further names, and of uncertain ones in place of their medians.
    """

    def __init__(
        self,
        file: ScenarioFile,
        folder: Path,
        problems: dict[str, str],
        groups: Iterable[str] = (),
        given: Mapping[str, Expr] | None = None,
    ) -> None:
        self.file, self.folder, self.problems = file, folder, problems
        self.formulas: dict[str, Expr] = {}
        self._meanings: dict[str, Expr] = {name: leaf("region", name) for name in groups}
        self._open: list[str] = []
        self.uncertain: dict[str, Uncertain] = {}
        self._given = given or {}
        self._unsure: set[str] = set()  # the names that an uncertain one enters
        self.calendar, self.headers = self._calendar(), dict(self._headers())
        if self.calendar.start:
            self._meanings["t"] = T + number(self.calendar.start)
        owners: dict[str, str] = {}
        for table in ("species", "parameters", "uncertain", "maps", "tables", "regions", "points"):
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
                if {owners.setdefault(name, table), table} not in ({table}, _DEFINITIONS):
                    self.problem(f"{table}.{name}", f"also under [{owners[name]}]; rename one")
                if table == "species":
                    self._meanings[name] = density(name)
                elif table in _DEFINITIONS:
                    self._meanings.pop(name, None)
                elif name in self.headers and self.headers[name].changing:
                    self._meanings[name] = leaf("changing", name)
                else:
                    self._meanings[name] = leaf(table[:-1], name)
        self._meanings |= {name: tree for name, tree in self._given.items() if name not in owners}
        self.names = {*owners, *self._meanings}
        faults = (key.split(".") for key in problems)
        self.names |= {parts[1] for parts in faults if parts[0] in _DEFINITIONS and parts[1:]}
        for name in (*file.parameters, *file.uncertain):
            with self.noting(f"parameters.{name}"):
                self.meaning(name)
        if not problems:
            with self.noting("uncertain"):
                self.uncertain = linked({name: self.uncertain[name] for name in file.uncertain})

    def _calendar(self) -> Calendar:
        start, unit = self.file.time.start, self.file.time.unit
        if isinstance(start, str) and not re.fullmatch(r"\s*-?\d+(\.\d*)?\s*", start):
            readings = {parse_date(start.strip(), order) for order in ("dmy", "mdy")} - {None}
            if len(readings) != 1:
                self.problem("time.start", "give a number, or a date written like 2020-03-01")
            elif unit is None:
                warn('time.unit: missing, so t and all rates are in days; add unit = "day" if so')
            origin = readings.pop() if readings else "2000-01-01"
            return Calendar(0.0, np.datetime64(origin, "s"), unit or "day")
        start = float(start or 0)
        if unit and not (unit == "year" and int(start) in YEARS):
            self.problem("time.unit", "goes with a date as time.start, such as 2020-03-01; add one")
        return Calendar(start, None, "year" if int(start) in YEARS else None)

    def _headers(self) -> Iterator[tuple[str, netcdf.Header]]:
        for name, item in self.file.maps.items():
            path = self.path(f"maps.{name}.file", item.file)
            if path.suffix.lower() in netcdf.SUFFIXES and not self.faulty(f"maps.{name}.file"):
                with self.noting(f"maps.{name}"):
                    yield name, netcdf.header(path, item.variable, f"maps.{name}")

    def _undated(self, key: str, text: str) -> str:
        """With each date replaced by its t."""

        def as_time(found: re.Match[str]) -> str:
            if (date := parse_date(found[0])) is None:
                raise InputError(f"{key}: there is no such date as {found[0]}; correct it")
            if not self.calendar.knows_dates:
                raise InputError(f"{key}: {found[0]} is a date; give time.start as a date or year")
            return f"({float(self.calendar.start + self.calendar.elapsed(date))!r})"

        return ISO.sub(as_time, text)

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
            if len(self._open) >= MOST_DEPTH // 2:
                raise InputError(f"{key}: parameters are nested too deeply; simplify them")
            self._open.append(name)
            value = self.file.parameters.get(name, 1)
            tree = self.tree(key, value, SPACE | REGION | TIME | DENSITY | TOTAL)
            self._meanings[name] = self._draw(name, tree) if name in self.file.uncertain else tree
            self._open.pop()
        if name in self._unsure or name in self.file.uncertain:
            self._unsure.update(self._open)
        return self._meanings[name]

    def _draw(self, name: str, stated: Expr) -> Expr:
        """The meaning of an uncertain name, of which [parameters] may have `stated` another."""
        key = f"uncertain.{name}"
        if any(bad.startswith(f"{key}.") for bad in self.problems):
            return ONE
        self._unsure.discard(name)
        with self.noting(key):
            found = distribution(key, self.file.uncertain[name], self.number)
            # The medians of a joint sample may be values that never occur together.
            if found.sample and name in self.file.parameters and not stated.needs:
                found = replace(found, numbers=(float(evaluate(stated)), 0.0))
            self.uncertain[name] = found
            if name in self._unsure:
                raise InputError(
                    f"{key}: its numbers depend on another uncertain name; draw a plain one, such"
                    " as normal = [0, 1], and combine the two under [parameters]"
                )
            if name in self._given:
                return self._given[name]
            same = not stated.needs and math.isclose(evaluate(stated), found.median, rel_tol=1e-5)
            if name in self.file.parameters and not same:
                warn(
                    f"parameters.{name}: is set aside for {found.median:g}, the median of {key};"
                    " remove it, or make the two agree"
                )
            return number(found.median)
        return ONE

    def tree(self, key: str, value: Any, allowed: int) -> Expr:
        if not isinstance(value, str):
            return number(value)
        with self.noting(key):
            tree = parse(self._undated(key, value), key, self.names, self.meaning)
            for kind, what in _WHAT.items():
                if tree.needs & kind & ~allowed:
                    # Such a letter may have been meant as a parameter's name.
                    rename = ", or rename it" * bool(re.search(r"\b[txyz]\b", value))
                    raise InputError(f"{key}: cannot depend on {what}; take that out{rename}")
            return tree
        return ONE

    def formula(self, key: str, value: Any, allowed: int = SPACE | REGION | TIME) -> Expr:
        """A formula of the equations."""
        self.formulas[key] = self.tree(key, value, allowed)
        return self.formulas[key]

    def number(self, key: str, value: Any) -> float:
        tree = self.tree(key, value, 0)
        if tree.leaves("parameter"):
            self.problem(key, "is no formula of the equations, so it cannot follow a parameter")
        return float(evaluate(tree))

    def elapsed(self, key: str, value: Any) -> float:
        """A time of the user's, on the steppers' clock."""
        start, t = self.calendar.start, self.number(key, value)
        if self.calendar.origin is not None and isinstance(value, str):
            readings = {parse_date(value.strip(), order) for order in ("dmy", "mdy")} - {None}
            if readings and not ISO.search(value):
                self.problem(key, "write a date like 2020-03-01")
        # 1970.1 - 1967 would otherwise keep the rounding of the larger numbers.
        return float(f"{t - start:.12g}") if start else t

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
