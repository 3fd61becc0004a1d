"""Time tables from CSV files, as people and spreadsheets save them."""

import csv
import io
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from ecotone.errors import InputError, suggest
from ecotone.scenario import limits
from ecotone.scenario.text import read_text
from ecotone.scenario.values import TableSource

_NUMERIC = re.compile(r"[-+]?[.,]?\d[\d.,' ]*([eE][-+]?\d+)?")
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)")  # but not a spreadsheet's error value
_TIME_NAMES = ("t", "time", "day", "days", "week", "month", "year")
Row = tuple[int, list[str]]  # line number, cells


@dataclass(frozen=True)
class TimeTable:
    """Linear between its rows."""

    times: np.ndarray
    values: np.ndarray
    period: float | None

    def __call__(self, t: Any) -> Any:
        if self.period:
            t = self.times[0] + np.mod(t - self.times[0], self.period)
        return np.interp(t, self.times, self.values)


def read_table(name: str, source: TableSource) -> TimeTable:
    key = f"tables.{name}"
    place = f"{key}: {source.file.name}"
    text = read_text(source.file, key, limits.TABLE_BYTES, source.encoding)
    delimiter, header, rows = _layout(text, place, source.column or name)
    columns = _columns(key, name, source, header, max(len(cells) for _, cells in rows))
    for line, cells in rows:
        if any(cells[len(header) or len(rows[0][1]) :]):
            raise InputError(
                f"{place}, line {line}: more cells than columns; if its commas are decimal marks,"
                " separate the columns with semicolons"
            )
    picked = [(line, [cells[c] if c < len(cells) else "" for c in columns]) for line, cells in rows]
    mark = source.decimal or _decimal_mark(picked, delimiter, place, key)
    numbers = np.array([[_number(c, mark, f"{place}, line {n}") for c in row] for n, row in picked])
    times, values = numbers[np.argsort(numbers[:, 0], kind="stable")].T
    if len(times) < 2:
        raise InputError(f"{place} has one row of numbers; give two or more")
    if (twice := np.diff(times) == 0).any():
        raise InputError(f"{place} gives time {times[1:][twice][0]:g} twice; keep one row")
    if source.period:
        span = times[-1] - times[0]
        if span > source.period * (1 + 1e-9):
            raise InputError(f"{place} spans {span:g}, more than one period; check {key}.repeat")
        if span < source.period * (1 - 1e-9):
            times, values = np.append(times, times[0] + source.period), np.append(values, values[0])
    return TimeTable(np.ascontiguousarray(times), np.ascontiguousarray(values), source.period)


def _plain(title: str) -> str:
    return re.sub(r"[\s_-]+", " ", re.sub(r"[(\[].*[)\]]", "", title)).strip().casefold()


def _cell(text: str) -> str:
    text = re.sub(r"\s", " ", text).replace("−", "-").replace("’", "'").strip(" \u200b\ufeff")
    return text.removeprefix("=").strip("\"'").strip()


def _layout(text: str, place: str, wanted: str) -> tuple[str, list[str], list[Row]]:
    """The delimiter, the header if there is one, and the rows from the first with numbers."""
    for delimiter in ";\t|, ":
        spaced = re.sub(r"(?m)^ +", "", text) if delimiter == " " else text
        reader = csv.reader(io.StringIO(spaced), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [_cell(cell) for cell in cells]) for cells in reader]
        except csv.Error as error:
            raise InputError(f"{place}, line {reader.line_num}: {error}; save it as CSV") from None
        rows = [(n, cells) for n, cells in rows if any(cells) and not _COMMENT.match(cells[0])]
        wide = [sum(map(bool, cells)) >= 2 for _, cells in rows]
        numeric = [any(map(_NUMERIC.fullmatch, cells)) for _, cells in rows]
        data = [index for index in range(len(rows)) if wide[index] and numeric[index]]
        if not data or 2 * len(data) < sum(bool(re.search(r"\d", "".join(c))) for _, c in rows):
            continue
        # A header is the last row of names with numbers below it; a title may hold a number too.
        headers = [i for i in range(data[-1]) if wide[i] and not numeric[i]]
        pure = [i for i in data if sum(bool(_NUMERIC.fullmatch(c)) for c in rows[i][1]) >= 2]
        headers = [i for i in headers if i < (pure or data)[0]]
        if not headers:
            return delimiter, [], rows[data[0] :]
        # Units may stand in a row of their own, under the names.
        named = [i for i in headers if _plain(wanted) in map(_plain, rows[i][1])]
        header = rows[(named or headers)[-1]][1]
        return delimiter, header, [row for row in rows[headers[-1] + 1 :] if row[1] != header]
    raise InputError(f"{place} has no columns of numbers; give one of times and one of values")


def _columns(key: str, name: str, source: TableSource, header: list[str], width: int) -> list[int]:
    def named(*words: str) -> list[int]:
        exact = [i for i, title in enumerate(header) if title in words]
        return exact or [i for i, title in enumerate(header) if _plain(title) in map(_plain, words)]

    def chosen(option: str, word: str) -> list[int]:
        if not named(word):
            raise InputError(f"{key}.{option}: no column '{word}'; {suggest(word, header)}")
        return named(word)

    present = [i for i, title in enumerate(header) if title] if header else list(range(width))
    value = chosen("column", source.column) if source.column else named(name)
    time = chosen("time", source.time) if source.time else named("t", "time") or named(*_TIME_NAMES)
    time = [i for i in time if i not in value] or [i for i in present if i not in value][:1]
    value = value or [i for i in present if i not in time]
    for option, found in (("time", time), ("column", value)):
        if len(found) != 1:
            titles = ", ".join(header[i] for i in present) if header else "a header row you add"
            raise InputError(f"{key}.{option}: it is not clear which column; name one of {titles}")
    return [time[0], value[0]]


def _pattern(mark: str) -> re.Pattern[str]:
    group = "[,' ]" if mark == "." else "[.' ]"
    whole = rf"(\d*|[1-9]\d{{0,2}}({group}\d{{3}})+)"
    return re.compile(rf"[-+]?(?=\D?\d){whole}(\{mark}\d*)?([eE][-+]?\d+)?")


_PATTERNS = {mark: _pattern(mark) for mark in ".,"}


def _decimal_mark(rows: list[Row], delimiter: str, place: str, key: str) -> str:
    open_question = None
    for line, cells in rows:
        for cell in cells:
            fits = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
            if len(fits) == 1:
                return fits[0]
            if fits and ("," in cell or ("." in cell and delimiter == ";")):
                open_question = open_question or f"line {line}: {cell}"
    if open_question:
        raise InputError(
            f"{place}, {open_question} may be a decimal or thousands;"
            f' set {key}.decimal to "." or ","'
        )
    return "."


def _number(cell: str, mark: str, place: str) -> float:
    if _PATTERNS[mark].fullmatch(cell):
        value = float(re.sub(rf"[^-+\deE\{mark}]", "", cell).replace(mark, "."))
        if np.isfinite(value):
            return value
    if not cell:
        raise InputError(f"{place}: a cell is empty; fill it, or remove the row")
    raise InputError(
        f"{place}: '{cell[:60]}' is not a number with the decimal mark '{mark}'. Give plain"
        " numbers, with times in the model's own units, or remove the row"
    )
