"""Rows and columns from CSV files and workbooks, as people and spreadsheets save them."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ecotone.errors import InputError, suggest
from ecotone.habitat.data.gaps import MISSING
from ecotone.habitat.data.workbooks import Number, Uncalculated, read_workbook
from ecotone.inputs import limits
from ecotone.inputs.formats.dates import is_date, month_number
from ecotone.inputs.formats.text import read_text
from ecotone.inputs.values import SheetSource

NUMERIC = re.compile(r"[-+]?[.,]?\d[\d.,' ]*([eE][-+]?\d+)?")
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)")  # but not a spreadsheet's error value
_HEAD = 200  # rows in which titles, names and units are looked for
Row = tuple[int, list[str]]  # line number, cells


def plain(title: str) -> str:
    return re.sub(r"[\s_-]+", " ", re.sub(r"[(\[].*[)\]]", "", title)).strip().casefold()


@dataclass
class Sheet:
    key: str
    place: str  # for messages
    header: list[str]
    rows: list[Row]  # all as wide as the widest
    delimiter: str  # empty for a workbook
    decimal: str | None

    @property
    def present(self) -> list[int]:
        if self.header:
            return [i for i, title in enumerate(self.header) if title]
        return [i for i in range(len(self.rows[0][1])) if any(row[i] for _, row in self.rows)]

    def title(self, column: int) -> str:
        return plain(self.header[column]) if self.header else ""

    def named(self, *words: str) -> list[int]:
        exact = [i for i, title in enumerate(self.header) if title in words]
        return exact or [i for i, t in enumerate(self.header) if plain(t) in map(plain, words)]

    def chosen(self, option: str, word: str) -> list[int]:
        if not (found := self.named(word)):
            hint = suggest(word, filter(None, self.header))
            raise InputError(f"{self.key}.{option}: no column '{word}'; {hint}")
        return found

    def single(self, option: str, found: list[int]) -> int:
        if len(found) != 1:
            titles = ", ".join(filter(None, self.header)) or "a header row you add"
            raise InputError(
                f"{self.key}.{option}: it is not clear which column; name one of {titles}"
            )
        return found[0]

    def problem(self, row: int, message: str) -> InputError:
        return InputError(f"{self.place}, line {self.rows[row][0]}: {message}")

    def cells(self, column: int) -> list[str]:
        found = [cells[column] for _, cells in self.rows]
        for row, cell in enumerate(found):
            if isinstance(cell, Uncalculated):
                raise self.problem(
                    row,
                    f"the formula in {cell} has never been calculated; open the workbook in a"
                    " spreadsheet, recalculate all of it and save it, or write values instead",
                )
        return found

    def keep_rows_with(self, columns: list[int]) -> None:
        self.rows = [row for row in self.rows if any(row[1][column] for column in columns)]

    def numbers(self, columns: list[int]) -> np.ndarray:
        """(columns, rows), with NaN for each gap."""
        mark = self.decimal or self._decimal_mark(columns)
        found = np.full((len(columns), len(self.rows)), np.nan)
        for values, column in zip(found, columns, strict=True):
            for row, cell in enumerate(self.cells(column)):
                if isinstance(cell, Number):
                    values[row] = float(cell)
                elif _PATTERNS[mark].fullmatch(cell):
                    values[row] = float(cell.translate(_PLAIN[mark]))
                if not (np.isfinite(values[row]) or MISSING.fullmatch(cell)):
                    raise self.problem(
                        row,
                        f"'{cell[:60]}' is not a number with the decimal mark '{mark}'."
                        " Give a plain number, or remove the row",
                    )
        return found

    def _decimal_mark(self, columns: list[int]) -> str:
        doubts: dict[str, str] = {}  # the first number that fits both marks, by the one it has
        for line, cells in self.rows:
            for cell in (cells[column] for column in columns):
                if len(fits := _marks_that_fit(cell)) == 1:
                    return fits[0]
                for mark in (mark for mark in fits if mark in cell):
                    doubts.setdefault(mark, f"line {line}: {cell}")
        if "," in doubts or ("." in doubts and self._may_group_by_points()):
            raise InputError(
                f"{self.place}, {next(iter(doubts.values()))} may be a decimal or thousands;"
                f' set {self.key}.decimal to "." or ","'
            )
        return "."

    def _may_group_by_points(self) -> bool:
        """Semicolons go with decimal commas, and a workbook's text may come from anywhere."""
        cells = (cell for _, row in self.rows for cell in row if "," in cell)
        return self.delimiter in (";", "") or any(_marks_that_fit(cell) == [","] for cell in cells)


def _marks_that_fit(cell: str) -> list[str]:
    if isinstance(cell, Number):
        return []
    return [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]


def _pattern(mark: str) -> re.Pattern[str]:
    group = "[,' ]" if mark == "." else "[.' ]"
    whole = rf"(\d*|[1-9]\d{{0,2}}({group}\d{{3}})+)"
    return re.compile(rf"[-+]?(?=\D?\d){whole}(\{mark}\d*)?([eE][-+]?\d+)?")


_PATTERNS = {mark: _pattern(mark) for mark in ".,"}
_PLAIN = {".": str.maketrans("", "", ",' "), ",": str.maketrans(",", ".", ".' ")}


def read_sheet(key: str, path: Path, source: SheetSource) -> Sheet:
    place, wanted = f"{key}: {path.name}", source.column or key.partition(".")[2]
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        sheet = _from_workbook(key, path, source, wanted)
    else:
        text = read_text(path, key, limits.TABLE_BYTES, source.encoding)
        sheet = next(_from_text(key, place, text, source.decimal, wanted), None)
    if sheet is None:
        raise InputError(f"{place} has no columns of numbers; give a column for each quantity")
    width = len(sheet.header) or len(sheet.rows[0][1])
    for row, (_, cells) in enumerate(sheet.rows):
        if any(cells[width:]):
            raise sheet.problem(
                row,
                "more cells than columns; if its commas are decimal marks, separate the columns"
                " with semicolons",
            )
        cells += [""] * (width - len(cells))
    return sheet


def _cell(text: str) -> str:
    if isinstance(text, Number | Uncalculated):
        return text
    if not (text.isascii() and text.isprintable()):
        text = re.sub(r"\s", " ", text).replace("−", "-").replace("’", "'")
    return text.strip(" \u200b\ufeff").removeprefix("=").strip("\"'").strip()


def _from_text(
    key: str, place: str, text: str, decimal: str | None, wanted: str
) -> Iterator[Sheet]:
    for delimiter in (mark for mark in ";\t|, " if mark in text):
        spaced = re.sub(r"(?m)^ +", "", text) if delimiter == " " else text
        reader = csv.reader(io.StringIO(spaced), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [_cell(cell) for cell in cells]) for cells in reader]
        except csv.Error as error:
            raise InputError(f"{place}, line {reader.line_num}: {error}; save it as CSV") from None
        if layout := _layout(rows, wanted):
            yield Sheet(key, place, *layout, delimiter, decimal)


def _from_workbook(key: str, path: Path, source: SheetSource, wanted: str) -> Sheet | None:
    pages = {
        name: [(line, [*map(_cell, cells)]) for line, cells in enumerate(rows, start=1)]
        for name, rows in read_workbook(key, path).items()
    }
    if source.sheet is not None and source.sheet not in pages:
        raise InputError(f"{key}.sheet: no '{source.sheet}'; {suggest(source.sheet, pages)}")
    sheets = {
        name: Sheet(key, f"{key}: {path.name}, sheet {name}", *layout, "", source.decimal)
        for name, rows in pages.items()
        if source.sheet in (None, name) and (layout := _layout(rows, wanted))
    }
    found = [sheet for sheet in sheets.values() if sheet.named(wanted)] or list(sheets.values())
    if len(found) > 1:
        raise InputError(f"{key}.sheet: missing; choose from {', '.join(sheets)}")
    return found[0] if found else None


def _is_value(cell: str) -> bool:
    return bool(isinstance(cell, Uncalculated) or NUMERIC.fullmatch(cell) or is_date(cell))


def _layout(rows: list[Row], wanted: str) -> tuple[list[str], list[Row]] | None:
    """The header if there is one, and the rows from the first with numbers."""
    rows = [(n, cells) for n, cells in rows if any(cells) and not _COMMENT.match(cells[0])]
    head = [cells for _, cells in rows[:_HEAD]]
    wide = [sum(map(bool, cells)) >= 2 for cells in head]
    values = [sum(map(_is_value, cells)) for cells in head]
    data = [i for i in range(len(head)) if wide[i] and values[i]]
    split = sum(len(cells) > 1 and count > 0 for cells, count in zip(head, values, strict=True))
    if not data or 2 * split < sum(bool(re.search(r"\d", "".join(cells))) for cells in head):
        return None
    # A header is the last row of names with numbers below it; a title may hold a number too.
    first = next((i for i in data if values[i] >= 2), data[0])
    headers = [i for i in range(first) if wide[i] and not values[i]]
    headers = [i for i in headers if not (month_number(head[i][0]) and len(head[i][0]) == 3)]
    if not headers:
        return [], rows[data[0] :]
    # Units may stand in a row of their own, under the names.
    named = [i for i in headers if plain(wanted) in map(plain, head[i])]
    header = head[(named or headers)[-1]]
    if not named and len(headers) > 1 and headers[-2] == headers[-1] - 1 and _are_units(header):
        header = head[headers[-2]]
    start = next(i for i in range(headers[-1] + 1, first + 1) if values[i])
    return header, [row for row in rows[start:] if row[1] != header]


def _are_units(cells: list[str]) -> bool:
    units = r"[(\[].*[)\]]|.*[/°%].*|k?m|ft|k?g|deg.*|[dhst]|-|yy.*|dd.*|utc"
    return all(re.fullmatch(units, cell, re.IGNORECASE) for cell in cells if cell)
