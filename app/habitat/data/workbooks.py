"""The cells of a workbook as text, which remembers where it was a number or a bare formula."""

import datetime
import re
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

from ecotone.errors import InputError
from ecotone.habitat import archives

_Cells = dict[str, list[tuple[Any, ...]]]  # openpyxl's, by sheet and row
_TO_BE_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")


class Number(str):
    """Stored as a number, so it has no decimal mark to be guessed, and tells nothing of others."""


class Uncalculated(str):
    """A formula whose result is not in the file, as programs other than spreadsheets write it."""


def read_workbook(key: str, path: Path) -> dict[str, list[list[str]]]:
    """The rows of each sheet."""
    with archives.opened(path, key) as archive:
        try:
            written = _load(path, results=False)
            cells = (cell for rows in written.values() for row in rows for cell in row)
            shown = _load(path, results=True) if any(map(_is_formula, cells)) else written
            # openpyxl reports this flag as set wherever a workbook leaves it out.
            books = [name for name in archive.namelist() if name.endswith("workbook.xml")]
            flagged = any(_TO_BE_CALCULATED.search(archive.read(name)) for name in books)
        except Exception as error:  # openpyxl passes on whatever its parsers raise
            raise InputError(f"{key}: cannot read {path.name} ({error}); save it again") from None
    return {name: _rows(written[name], shown[name], flagged) for name in written}


def _load(path: Path, results: bool) -> _Cells:
    import openpyxl

    pages = {}
    with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
        for page in openpyxl.load_workbook(file, read_only=True, data_only=results).worksheets:
            page.reset_dimensions()  # some programs state them wrongly
            pages[page.title] = list(page.rows)
    return pages


def _is_formula(cell: Any) -> bool:
    return bool(cell.data_type == "f")


def _rows(written: list[Any], shown: list[Any], flagged: bool) -> list[list[str]]:
    """`flagged` workbooks ask to be calculated on opening, and may hold 0 for every result."""
    rows = [[_text(cell.value) for cell in row] for row in shown]
    formulas = defaultdict(list)
    for cell in (cell for row in written for cell in row if _is_formula(cell)):
        formulas[cell.column - 1].append(cell.row - 1)
    for column, lines in formulas.items():
        results = [shown[line][column] for line in lines]
        stand_ins = flagged and all(map(_is_zero, results))
        for line, result in zip(lines, results, strict=True):
            # A formula that gave empty text has been calculated, and its cell's type says so.
            if stand_ins or (result.value is None and result.data_type == "n"):
                rows[line][column] = Uncalculated(written[line][column].coordinate)
    return rows


def _is_zero(cell: Any) -> bool:
    return not cell.value or cell.value == datetime.time()  # as 0 shows in a column of dates


def _text(value: object) -> str:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Number(value)
    return "" if value is None else str(value)
