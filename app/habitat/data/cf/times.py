"""The time axis of a NetCDF variable."""

import re
from typing import Any, NamedTuple

import numpy as np

from ecotone.errors import InputError, warn
from ecotone.habitat.data.cf.units import converted, unit_of
from ecotone.habitat.data.timing import Timing, from_years, ordered
from ecotone.inputs.calendar import SECONDS, YEARS, Calendar, add_months, first_of

_CALENDARS = {"360": "360_day", "365": "365_day", "no_leap": "noleap"}  # as older files have them
_ORIGIN = re.compile(
    r"(-?\d{1,4})(?:-(\d\d?)(?:-(\d\d?))?)?(?:(?:[T_ ]+|(?=[+Z]|-\d\d:))(.*))?", re.I
)
_PACKED_DATE = re.compile(r"^(\d{4})(\d\d)(\d\d)(?!\d)")
_ANY_DAY = "seconds since 2000-01-01"  # on which UDUNITS reads a time of day, for any calendar
_MONTHS = {"month": 1, "year": 12}  # counted on the calendar, and not by their mean length
_CYCLIC = "month", "dayofyear"  # names of axes that count within any year
_LOOSE = 0.05  # of an interval: bounds may miss each other or their stamp by so much


class Records(NamedTuple):
    """On the steppers' clock. Each record stands for its time, and for `reach` to either side."""

    times: np.ndarray
    reach: np.ndarray

    def covers(self, start: float, end: float) -> bool:
        return bool(
            (self.times - self.reach).min() <= start and (self.times + self.reach).max() >= end
        )

    def timing(
        self, key: str, place: str, period: float | None, calendar: Calendar, classes: bool
    ) -> tuple[Timing, np.ndarray]:
        """And the record that belongs to each of its times."""
        order, times = ordered(key, place, self.times, period, calendar)
        reach = self.reach[order]
        starts, ends = times - reach, times + reach
        first, last = (times[0], times[-1]) if period else (starts[0], ends[-1])
        if classes:  # they change half-way from the end of one record to the start of the next
            times = np.concatenate([[first], (ends[:-1] + starts[1:]) / 2, [last]])
            return Timing(times, period, True), np.append(order, order[-1])
        if first < times[0]:
            times, order = np.append(first, times), np.append(order[0], order)
        if last > times[-1]:
            times, order = np.append(times, last), np.append(order, order[-1])
        return Timing(times, period), order


def read_records(
    key: str, file: Any, field: Any, time: Any, calendar: Calendar, period: float | None
) -> Records:
    """A mean over an interval belongs to the middle of that, wherever it is stamped."""
    stamps = time.values.astype(float)
    if not np.isfinite(stamps).all():
        raise InputError(f"{key}: some of its records have no time; export it again")
    bounds = _intervals(key, file, field, time)
    if bounds is None:
        return Records(_elapsed(key, time, stamps, calendar, period), np.zeros(len(stamps)))
    starts, ends = _elapsed(key, time, bounds.ravel(), calendar, period).reshape(2, -1)
    return Records((starts + ends) / 2, (ends - starts) / 2)


def _intervals(key: str, file: Any, field: Any, time: Any) -> np.ndarray | None:
    """The starts and the ends of the records, or None if their stamps are to be used."""
    name, methods = str(time.attrs.get("bounds")), str(field.attrs.get("cell_methods"))
    if name not in file.variables or file[name].size != 2 * time.size or _is_cyclic(time):
        return None
    bounds = np.sort(file[name].transpose(*time.dims, ...).values.astype(float)).T
    order = np.argsort(time.values)
    stamps, (starts, ends) = time.values[order], bounds[:, order]
    slack = _LOOSE * (ends - starts)
    found = re.search(rf"\b(?:time|{re.escape(time.dims[0])}):(?:\s*\w+:)*\s*(\w+)", methods)
    method = found[1].lower() if found else None
    # In a climatology each interval runs from the first year to the last, and has no middle.
    if method == "point" or np.any(starts[1:] < (ends - slack)[:-1]):
        return None
    if not np.all((starts - slack <= stamps) & (stamps <= ends + slack)):
        warn(f"{key}: its times lie outside their bounds, {name}, which were ignored; check both")
        return None
    if method is None and np.any(np.abs(stamps - (starts + ends) / 2) > slack):
        warn(
            f"{key}: its records have bounds, {name}, but were taken as instants; if they are"
            f' means, give {field.name} the attribute cell_methods = "time: mean"'
        )
        return None
    return np.asarray(bounds)


def _is_cyclic(time: Any) -> bool:
    return str(time.name).lower() in _CYCLIC and "since" not in unit_of(time).lower()


def _elapsed(
    key: str, time: Any, numbers: np.ndarray, calendar: Calendar, period: float | None
) -> np.ndarray:
    name = str(time.name).lower()
    unit, *origin = re.split(r"(?i)\s+since\s+", unit_of(time), maxsplit=1)
    if (origin or name in _CYCLIC) and not calendar.knows_dates:
        raise InputError(f"{key}: its records have dates; give time.start as a date, or as a year")
    if origin:
        kind = str(time.attrs.get("calendar", "standard")).strip().lower()
        dates = _dates(key, numbers, unit, origin[0], _CALENDARS.get(kind, kind))
    elif name == "month":  # a climatology's means stand for the middles of their months
        dates = first_of(calendar.year, numbers) + np.timedelta64(15, "D")
    elif name == "dayofyear":
        dates = first_of(calendar.year) + (numbers - 1).astype("m8[D]")
    elif calendar.origin is None:
        return np.asarray(numbers - calendar.start)
    elif name == "year" and int(numbers[0]) in YEARS:
        dates = from_years(numbers)
    else:
        return np.asarray(numbers * _seconds_in(unit, key) / calendar.seconds if unit else numbers)
    return calendar.elapsed(dates, period)


def _unreadable(key: str, units: str) -> InputError:
    return InputError(
        f"{key}: its times are in '{units}'; write them like 'days since 2020-01-31 12:00 +01:00'"
    )


def _seconds_in(unit: str, key: str) -> float:
    plain = unit.lower()
    known = SECONDS.get(plain.removesuffix("s")) or converted(1.0, plain, "s", key)
    if not known or plain.startswith("month"):  # which have no one length
        raise _unreadable(key, unit)
    return known


def _origin(key: str, unit: str, origin: str) -> tuple[str, float]:
    """Its day, and the seconds from the start of that in UTC.

    cftime drops whatever it cannot read of a time of day, and UDUNITS knows only one calendar.
    """
    if not (found := _ORIGIN.fullmatch(_PACKED_DATE.sub(r"\1-\2-\3", origin))):
        raise _unreadable(key, f"{unit} since {origin}")
    clock = re.sub(r"(?i)\(?(utc?|gmt|z)\)?", "", found[4] or "").strip()
    if not clock[:1].isdigit():
        clock = f"00:00 {clock}".strip()
    seconds = converted(0.0, f"{_ANY_DAY} {clock}", _ANY_DAY, key)
    if seconds is None:
        raise _unreadable(key, f"{unit} since {origin}")
    return f"{found[1]}-{found[2] or 1}-{found[3] or 1}", seconds


def _dates(key: str, numbers: np.ndarray, unit: str, origin: str, kind: str) -> np.ndarray:
    """A date of a model's calendar is the real one of that name; of 360 days, at that share."""
    import cftime

    day_zero, offset = _origin(key, unit, origin)
    months = _MONTHS.get(unit.lower().removesuffix("s"), 0)
    step = 0 if months else _seconds_in(unit, key)
    try:
        found = cftime.num2date(
            np.rint(offset + step * numbers),
            f"seconds since {day_zero}",
            kind,
            has_year_zero=int(day_zero.rsplit("-", 2)[0]) == 0 or None,
        )
    except (ValueError, OverflowError) as error:
        raise InputError(f"{key}: cannot read its times ({error}); correct their units") from None
    year, month, day = np.array([(each.year, each.month, each.day) for each in found]).T
    seconds = np.array([3600 * each.hour + 60 * each.minute + each.second for each in found])
    first = first_of(year, month)
    within = 86400 * (day - 1) + seconds
    if kind == "360_day" or (kind in ("all_leap", "366_day") and 2 in month):
        lengths = 30 if kind == "360_day" else np.array([each.daysinmonth for each in found])
        within = within * (add_months(first, 1) - first).astype(float) / (86400 * lengths)
    dates = first + np.rint(within).astype("m8[s]")
    whole, part = np.divmod(months * numbers, 1)
    before, after = (add_months(dates, (whole + k).astype(int)) for k in (0, 1))
    return np.asarray(before + np.rint(part * (after - before).astype(float)).astype("m8[s]"))
