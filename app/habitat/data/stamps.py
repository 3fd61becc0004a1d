"""The dates of a sheet's rows, from one column or from several."""

import re
from typing import Any

import numpy as np

from ecotone.habitat.data.sheets import NUMERIC, Sheet
from ecotone.habitat.data.timing import from_years
from ecotone.inputs.calendar import YEARS, Calendar, first_of
from ecotone.inputs.formats.dates import is_date, month_number, parse_date

PARTS = {
    "year": ("year", "yr", "yyyy", "jahr", "année", "año"),
    "month": ("month", "mon", "mo", "mm", "monat", "mois", "mes"),
    "day": ("day", "dd", "tag", "jour", "día"),
    "day of year": ("day of year", "doy", "yday", "julian day"),
    "hour": ("hour", "hr", "hh"),
    "minute": ("minute", "minutes"),
}
DATE_NAMES = ("date", "datetime", "date time", "timestamp", "datum", "fecha")
_RANGES = {
    "year": (1, 9999), "month": (1, 12), "day": (1, 31), "day of year": (1, 366), "hour": (0, 24),
    "minute": (0, 59),
}  # fmt: skip


def row_dates(
    sheet: Sheet, clock: dict[str, int], order: str | None, calendar: Calendar
) -> np.ndarray | None:
    """`clock` has the column of the "time", or of each part. None where times are plain numbers."""
    if "time" not in clock:
        return _from_parts(sheet, clock, calendar)
    cells, title = sheet.cells(clock["time"]), sheet.title(clock["time"])
    if "of day" in clock:
        days = (cell.removesuffix("T00:00:00") for cell in cells)
        cells = [
            f"{a} {b}".strip() for a, b in zip(days, sheet.cells(clock["of day"]), strict=True)
        ]
    if calendar.knows_dates:
        cells = _spelt_out(cells)
    if all(map(month_number, cells)):
        return _from_parts(sheet, {"month": clock["time"]}, calendar)
    first = next((cell for cell in cells if cell), "")
    if is_date(first):
        _require_dates(sheet, f"'{first[:40]}' is a date", calendar)
    elif not calendar.knows_dates:
        return None
    elif NUMERIC.fullmatch(first):
        return _from_numbers(sheet, clock["time"], title, calendar)
    return _parsed(sheet, cells, order, calendar)


def _spelt_out(cells: list[str]) -> list[str]:
    """20231230, 202312 and 12.2023 are dates only if every row is like them."""
    for pattern, form in (
        (r"([12]\d{3})([01]\d)([0-3]\d)", r"\1-\2-\3"),
        (r"([12]\d{3})([01]\d)", r"\1-\2"),
        (r"([01]?\d)\.([12]\d{3})", r"\2-\1"),
    ):
        if all(re.fullmatch(pattern, cell) for cell in cells):
            return [re.sub(pattern, form, cell) for cell in cells]
    return cells


def _from_numbers(sheet: Sheet, column: int, title: str, calendar: Calendar) -> np.ndarray | None:
    """Numbers are dates where their title says so."""
    (numbers,) = sheet.numbers([column])
    for part in ("month", "day of year"):
        if title in PARTS[part] and (calendar.origin is not None or numbers.max() < YEARS.start):
            return _from_parts(sheet, {part: column}, calendar)
    if calendar.origin is None or title not in (*PARTS["year"], *DATE_NAMES):
        return None
    if np.all((numbers >= YEARS.start) & (numbers < YEARS.stop)):
        return from_years(numbers)
    if title in DATE_NAMES:
        raise sheet.problem(0, f"{numbers[0]:.10g} is not a date; format the column as dates")
    return None


def _require_dates(sheet: Sheet, finding: str, calendar: Calendar) -> None:
    if not calendar.knows_dates:
        raise sheet.problem(0, f"{finding}; give time.start as a date, or as a year")


def _parsed(sheet: Sheet, cells: list[str], order: str | None, calendar: Calendar) -> np.ndarray:
    seasons = [re.fullmatch(r"(\d{4})[-/](\d\d)", cell) for cell in cells]
    if all(each and (int(each[1]) + 1) % 100 == int(each[2]) for each in seasons):
        raise sheet.problem(0, f"'{cells[0]}' is a season; give the date on which each starts")
    readings = _readings(cells, order, calendar.year)
    best, *others = sorted(readings, key=lambda each: readings[each].count(None))
    dates = readings[best]
    if None in dates:
        row = dates.index(None)
        raise sheet.problem(
            row,
            f"'{cells[row][:60]}' is not a date like the others; write it like 2020-03-01 or"
            f" 2020-03-01 14:30, or set {sheet.key}.dates",
        )
    for other in (
        each for each in others if None not in readings[each] and readings[each] != dates
    ):
        row = next(k for k, date in enumerate(dates) if date != readings[other][k])
        raise sheet.problem(
            row,
            f"'{cells[row]}' is ambiguous: no other row tells the order of day, month and year;"
            f' set {sheet.key}.dates to "{best}" or "{other}"',
        )
    return np.array(dates, "M8[s]")


def _readings(cells: list[str], order: str | None, near: int) -> dict[str, list[Any]]:
    """The dates in each order that may be meant."""

    def read(order: str) -> list[Any]:
        return [parse_date(cell, order, near) for cell in cells]

    if order:
        return {order: read(order)}
    if re.match(r"\d\d?\. ?\d\d?\.", cells[0]):  # nobody puts the month first between dots
        return {"dmy": read("dmy")}
    found = {"dmy": read("dmy"), "mdy": read("mdy")}
    if re.match(r"\d\d-\d\d-\d\d\b", cells[0]):  # ISO without its century, if it runs in order
        dates = read("ymd")
        if None not in dates and dates == sorted(dates):
            found["ymd"] = dates
    return found


def _from_parts(sheet: Sheet, columns: dict[str, int], calendar: Calendar) -> np.ndarray:
    _require_dates(sheet, "its rows have dates", calendar)
    parts: dict[str, Any] = {"year": calendar.year, "month": 1, "day": 1, "hour": 0, "minute": 0}
    parts |= {part: _part(sheet, part, column) for part, column in columns.items()}
    span = "M8[M]"
    if "day of year" in parts and "day" not in columns:
        parts, span = parts | {"month": 1, "day": parts["day of year"]}, "M8[Y]"
    first = first_of(parts["year"], parts["month"])
    days = first + np.asarray(parts["day"] - 1, "m8[D]")
    if "year" in columns and (beyond := days.astype(span) != first.astype(span)).any():
        raise sheet.problem(int(beyond.argmax()), "there is no such date; correct it")
    return np.asarray(days + np.asarray(60 * parts["hour"] + parts["minute"], "m8[m]"))


def _part(sheet: Sheet, part: str, column: int) -> np.ndarray:
    (low, high), numbers = _RANGES[part], list[int]()
    for row, cell in enumerate(sheet.cells(column)):
        number = month_number(cell) if part == "month" else None
        if re.fullmatch(r"\d+(\.0*)?", cell):
            number = int(cell.partition(".")[0])
        elif part == "year" and not cell and row:  # written once, beside its first month
            number = numbers[-1]
        if number is None or not low <= number <= high:
            raise sheet.problem(row, f"'{cell[:60]}' is not a {part}; give {low} to {high}")
        numbers.append(number)
    return np.array(numbers)
