"""Tables as functions of time."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from ecotone.errors import InputError, warn
from ecotone.habitat.data.gaps import without_fills
from ecotone.habitat.data.sheets import NUMERIC, Sheet, plain, read_sheet
from ecotone.habitat.data.timing import Timing, ordered
from ecotone.inputs.calendar import SECONDS, YEARS, Calendar, add_months, first_of
from ecotone.inputs.formats.dates import month_number, parse_date
from ecotone.inputs.values import TableSource

_PARTS = {
    "year": ("year", "yr", "yyyy", "jahr", "année", "año"),
    "month": ("month", "mon", "mo", "mm", "monat", "mois", "mes"),
    "day": ("day", "dd", "tag", "jour", "día"),
    "day of year": ("day of year", "doy", "yday", "julian day"),
    "hour": ("hour", "hr", "hh"),
}
_DATE_NAMES = ("date", "datetime", "date time", "timestamp", "datum", "fecha")
_TIME_NAMES = ("day", "days", "week", "month", "year")
_LISTED = 5  # gaps that a warning names


@dataclass(frozen=True)
class TimeTable(Timing):
    values: np.ndarray = None  # type: ignore[assignment]

    def __call__(self, t: Any) -> Any:
        if self.stepped:
            return self.values[np.searchsorted(self.times[1:-1], self.within(t), side="right")]
        return np.interp(self.within(t), self.times, self.values)


def read_table(key: str, source: TableSource, calendar: Calendar) -> TimeTable:
    sheet = read_sheet(key, source.file, source.sheet)
    clock, column = _columns(sheet, source)
    sheet.keep_rows_with([*clock.values(), column])
    dates = _dates(sheet, clock, source, calendar)
    if dates is None:
        times, values = sheet.numbers([clock["time"], column])
        if np.isnan(times).any():
            raise sheet.problem(int(np.isnan(times).argmax()), "has no time; add it")
        times = _elapsed(times, plain("".join(sheet.header[clock["time"] :][:1])), calendar)
    else:
        times, (values,) = calendar.elapsed(dates, source.period), sheet.numbers([column])
    values = without_fills(key, values, source.nodata)
    known = np.flatnonzero(np.isfinite(values))
    if len(known) < 2:
        raise InputError(f"{sheet.place} has one row of numbers; give two or more")
    if gaps := [str(sheet.rows[row][0]) for row in np.flatnonzero(np.isnan(values))]:
        lines = ", ".join(gaps[:_LISTED]) + ", ..." * (len(gaps) > _LISTED)
        warn(f"{sheet.place} has {len(gaps)} gap(s), at line {lines}; the rows beside bridge them")
    order, kept = ordered(key, sheet.place, times[known], source.period, calendar)
    values = values[known][order]
    if source.stepped and not source.period:
        end = _end_of_last(times, dates, calendar)
        kept, values = np.append(kept, end), np.append(values, values[-1])
    return TimeTable(kept, source.period, source.stepped, values)


def _end_of_last(times: np.ndarray, dates: np.ndarray | None, calendar: Calendar) -> float:
    """The last row lasts as long as the one before it: a month, if that one lasted a month."""
    if dates is not None:
        before, last = np.unique(dates)[-2:]
        months = last.astype("M8[M]") - before.astype("M8[M]")
        if add_months(before, months) == last:
            return float(calendar.elapsed(add_months(last, months)))
    before, last = np.unique(times)[-2:]
    return float(2 * last - before)


def _columns(sheet: Sheet, source: TableSource) -> tuple[dict[str, int], int]:
    """The column of the times, or those of a date's parts; and that of the values."""
    name = source.sheet.column
    value = sheet.chosen("column", name) if name else sheet.named(sheet.key.partition(".")[2])

    def named(*words: str) -> list[int]:
        return [i for i in sheet.named(*words) if i not in value]

    parts = {part: found[0] for part, words in _PARTS.items() if (found := named(*words))}
    time = sheet.chosen("time", source.time) if source.time else []
    time = time or named(*_DATE_NAMES) or named("t", "time")
    whole = "year" in parts and ("month" in parts or "day of year" in parts)
    if whole and set(time) <= {parts["year"]}:
        clock = parts
    else:
        others = [i for i in sheet.present if i not in value]
        clock = {"time": sheet.single("time", time or named(*_TIME_NAMES) or others[:1])}
        for i in named("time") if clock["time"] in named(*_DATE_NAMES) else ():
            if all(":" in cell for cell in sheet.cells(i) if cell):
                clock["of day"] = i
            elif not source.time:
                clock["time"] = i
        if not source.time and clock["time"] in named(*_DATE_NAMES):
            clock["time"] = (named("t") or [clock["time"]])[0]
    rest = [i for i in sheet.present if i not in clock.values()]
    return clock, sheet.single("column", value or rest)


def _elapsed(times: np.ndarray, title: str, calendar: Calendar) -> np.ndarray:
    """Numbers are in the model's unit, unless there are dates and their title names another."""
    if calendar.origin is not None and (unit := title.removesuffix("s")) in SECONDS:
        return times * SECONDS[unit] / calendar.seconds
    return np.round(times - calendar.start, 11) if calendar.start else times


def _dates(
    sheet: Sheet, clock: dict[str, int], source: TableSource, calendar: Calendar
) -> np.ndarray | None:
    """None where the times are plain numbers."""
    if "time" not in clock:
        _require_dates(sheet, "its rows have dates", calendar)
        return _from_parts(sheet, clock, calendar)
    cells, title = sheet.cells(clock["time"]), plain("".join(sheet.header[clock["time"] :][:1]))
    if "of day" in clock:
        cells = [
            f"{a[:10] if a.endswith('T00:00:00') else a} {b}".strip()
            for a, b in zip(cells, sheet.cells(clock["of day"]), strict=True)
        ]
    whole = calendar.knows_dates and all(map(str.isdecimal, cells))
    if whole and all(len(cell) in (6, 8) and int(cell[:4]) in YEARS for cell in cells):
        cells = [re.sub(r"(....)(..)(..)?", r"\1-\2-\3", cell).rstrip("-") for cell in cells]
    elif all(map(month_number, cells)) or (whole and _is_seasonal(title, cells)):
        _require_dates(sheet, "its rows are months", calendar)
        part = "day of year" if title in _PARTS["day of year"] else "month"
        return _from_parts(sheet, {part: clock["time"]}, calendar)
    elif whole and calendar.origin is not None and title in (*_PARTS["year"], *_DATE_NAMES):
        if all(int(cell) in YEARS for cell in cells):
            return first_of(list(map(int, cells)))
        if title in _DATE_NAMES:
            raise sheet.problem(0, f"'{cells[0]}' is not a date; format the column as dates")
    first = next((cell for cell in cells if cell), "")
    if not (parse_date(first) or parse_date(first, "mdy")):
        if NUMERIC.fullmatch(first) or not calendar.knows_dates:
            return None
    else:
        _require_dates(sheet, f"'{first[:40]}' is a date", calendar)
    return _parsed(sheet, cells, source.dates, calendar)


def _is_seasonal(title: str, cells: list[str]) -> bool:
    months = title in _PARTS["month"] and all(1 <= int(cell) <= 12 for cell in cells)
    return months or title in _PARTS["day of year"]


def _require_dates(sheet: Sheet, finding: str, calendar: Calendar) -> None:
    if not calendar.knows_dates:
        raise sheet.problem(0, f"{finding}; give time.start as a date, or as a year")


def _parsed(sheet: Sheet, cells: list[str], order: str | None, calendar: Calendar) -> np.ndarray:
    # Nobody puts the month first between dots.
    dotted = any(re.match(r"\d\d?\. ?\d\d?\.", cell) for cell in cells)
    orders = [order] if order else ["dmy"] if dotted else ["dmy", "mdy"]
    readings = [[parse_date(cell, each, calendar.year) for cell in cells] for each in orders]
    first, *others = sorted(readings, key=lambda dates: dates.count(None))
    if None in first:
        row = first.index(None)
        raise sheet.problem(
            row,
            f"'{cells[row][:60]}' is not a date like the others; write it like 2020-03-01,"
            f" or set {sheet.key}.dates",
        )
    for other in (each for each in others if None not in each and each != first):
        row = next(k for k, date in enumerate(first) if date != other[k])
        raise sheet.problem(
            row,
            f"'{cells[row]}' may have the day or the month first, and no other row tells;"
            f' set {sheet.key}.dates to "dmy" or "mdy"',
        )
    return np.array(first, "M8[s]")


def _from_parts(sheet: Sheet, columns: dict[str, int], calendar: Calendar) -> np.ndarray:
    ranges = {"year": (1, 9999), "month": (1, 12), "day": (1, 31), "day of year": (1, 366)}
    parts: dict[str, Any] = {"year": calendar.year, "month": 1, "day": 1, "hour": 0}
    for part, column in columns.items():
        low, high, numbers = *ranges.get(part, (0, 24)), []
        for row, cell in enumerate(sheet.cells(column)):
            number = int(cell.partition(".")[0]) if re.fullmatch(r"\d+(\.0*)?", cell) else None
            numbers.append(month_number(cell) if number is None and part == "month" else number)
            if part == "year" and not cell and row:  # written once, beside its first month
                numbers[-1] = numbers[-2]
            if numbers[-1] is None or not low <= numbers[-1] <= high:
                raise sheet.problem(row, f"'{cell[:60]}' is not a {part}; correct it")
        parts[part] = np.array(numbers)
    if "day of year" in parts and "day" not in columns:
        parts |= {"month": 1, "day": parts["day of year"]}
    hours = 24 * (parts["day"] - 1) + parts["hour"]
    return np.asarray(first_of(parts["year"], parts["month"]) + np.asarray(hours, "m8[h]"))
