"""Tables as functions of time."""

from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ecotone.errors import InputError, warn
from ecotone.habitat.data.gaps import without_fills
from ecotone.habitat.data.sheets import Sheet, read_sheet
from ecotone.habitat.data.stamps import DATE_NAMES, PARTS, row_dates
from ecotone.habitat.data.timing import Timing, ordered
from ecotone.inputs.calendar import SECONDS, Calendar, add_months
from ecotone.inputs.formats.dates import is_date
from ecotone.inputs.values import TableSource

_TIME_NAMES = ("day", "days", "week", "month", "year")
_DECIMALS = 11  # that are left of a time once a year has been taken from it
_LISTED = 5  # gaps that a warning names


@dataclass(frozen=True)
class TimeTable(Timing):
    values: np.ndarray = None  # type: ignore[assignment]

    def __call__(self, t: Any) -> Any:
        if self.stepped:
            return self.values[np.searchsorted(self.times[1:-1], self.within(t), side="right")]
        return np.interp(self.within(t), self.times, self.values)

    def once(self, t: float) -> float:
        """The same for one time, at a tenth of the cost."""
        (times, values), t = self._lists, self.within(t)
        k = bisect_right(times, t, 1, len(times) - 1) - 1
        if self.stepped:
            return values[k]
        share = min(max((t - times[k]) / (times[k + 1] - times[k]), 0.0), 1.0)
        return values[k] * (1 - share) + values[k + 1] * share

    @cached_property
    def _lists(self) -> tuple[list[float], list[float]]:
        return self.times.tolist(), self.values.tolist()


def read_table(key: str, source: TableSource, calendar: Calendar) -> TimeTable:
    sheet = read_sheet(key, source.file, source.sheet)
    clock, column = _columns(sheet, source, calendar)
    sheet.keep_rows_with([*clock.values(), column])
    dates = row_dates(sheet, clock, source.dates, calendar)
    if dates is None:
        times, values = sheet.numbers([clock["time"], column])
        if np.isnan(times).any():
            raise sheet.problem(int(np.isnan(times).argmax()), "has no time; add it")
        times = elapsed(times, sheet.title(clock["time"]), calendar)
    else:
        times, (values,) = calendar.elapsed(dates, source.period), sheet.numbers([column])
    values = without_fills(key, values, source.nodata)
    known = np.flatnonzero(np.isfinite(values))
    if len(known) < 2:
        raise InputError(f"{sheet.place} has {len(known)} row(s) with a value; give two or more")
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


def _columns(sheet: Sheet, source: TableSource, calendar: Calendar) -> tuple[dict[str, int], int]:
    """The column of the times, or those of a date's parts; and that of the values."""
    name = source.sheet.column
    value = sheet.chosen("column", name) if name else sheet.named(sheet.key.partition(".")[2])
    clock = time_columns(sheet, source.time, value, calendar.knows_dates)
    rest = [i for i in sheet.present if i not in clock.values()]
    return clock, sheet.single("column", value or rest)


def time_columns(sheet: Sheet, given: str | None, value: list[int], dated: bool) -> dict[str, int]:
    def named(*words: str) -> list[int]:
        return [i for i in sheet.named(*words) if i not in value]

    others = [i for i in sheet.present if i not in value]
    hours = [i for i in named("time") if all(":" in cell[:3] for cell in sheet.cells(i) if cell)]
    time = [i for i in named("t", "time") if i not in hours]
    if given:
        time = sheet.chosen("time", given)
    elif dated:  # dates go before numbers, which may count from another start
        dates = [i for i in others if is_date(sheet.rows[0][1][i])]
        time = [i for i in time if i in dates] or named(*DATE_NAMES) or dates or time
    parts = {part: found[0] for part, words in PARTS.items() if (found := named(*words))}
    if dated and "day" in parts and "month" not in parts:
        parts["day of year"] = parts.pop("day")
    whole = "year" in parts and ("month" in parts or "day of year" in parts)
    if whole and (not time or (dated and time == [parts["year"]])):
        return parts
    column = sheet.single("time", time or named(*_TIME_NAMES) or others[:1])
    return {"time": column} | (
        {"of day": hours[0]} if dated and hours and hours != [column] else {}
    )


def elapsed(times: np.ndarray, title: str, calendar: Calendar) -> np.ndarray:
    """Numbers are in the model's unit, unless there are dates and their title names another."""
    if calendar.origin is not None and (unit := title.removesuffix("s")) in SECONDS:
        return times * SECONDS[unit] / calendar.seconds
    return np.round(times - calendar.start, _DECIMALS) if calendar.start else times
