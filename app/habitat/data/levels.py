"""The vertical and the time axis of a NetCDF variable."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from ecotone.errors import InputError, warn
from ecotone.inputs.calendar import SECONDS, YEARS, Calendar, add_months, first_of
from ecotone.inputs.values import MapSource

Valid = Callable[[np.ndarray], np.ndarray]
_VERTICAL = r"z|z_\w+|depth\w*|lev(el)?\w*|layer|height|altitude|s_rho|s_w|sig(ma|lay)\w*|zlev"
_METRES = {"cm": 0.01, "centimeter": 0.01, "centimetre": 0.01, "km": 1000.0, "ft": 0.3048}
_ROUNDING = 1e-3  # a depth this near the last level is that level, as a person would type it
_CALENDARS = {"360": "360_day", "365": "365_day", "no_leap": "noleap"}  # as older files have them


def level_weights(
    key: str, source: MapSource, file: Any, field: Any, dims: list[str], cut: Callable[[Any], Any]
) -> Callable[[Any, Valid], np.ndarray]:
    """The function that takes a record to its values at the chosen depth.

    `dims` are neither horizontal nor time, and `cut` gives a variable's horizontal window.
    """
    numeric = isinstance(source.depth, float)
    single = {dim: 0 for dim in dims if field.sizes[dim] == 1}
    if numeric:  # a file's only level must be the one that is asked for
        single = {dim: 0 for dim in single if _depths(file, dim, cut, numeric) is None}
    dims = [dim for dim in dims if dim not in single]
    if len(dims) > 1:
        raise InputError(f"{key}: has the further axes {', '.join(dims)}; export one of each")
    if not dims:
        if not single and (source.depth is not None or source.level is not None):
            raise InputError(f"{key}.depth: {field.name} has no levels; remove depth or level")
        return lambda item, valid: valid(item.isel(single).values)
    dim, count = dims[0], field.sizes[dims[0]]
    depths = None if source.level is not None else _depths(file, dim, cut, numeric)
    if depths is None:
        if not 1 <= (source.level or 0) <= count:
            raise InputError(f"{key}.level: give 1 to {count}, along '{dim}', which has no depths")
        return lambda item, valid: valid(item.isel(single | {dim: (source.level or 0) - 1}).values)
    order = np.argsort(np.nanmean(depths.reshape(count, -1), axis=1))  # from the top down
    if source.depth is None:
        warn(
            f'{key}: has {count} levels, and the top one is used; set {key}.depth = "surface" if so'
        )
    if source.depth in (None, "surface"):
        return lambda item, valid: valid(item.isel(single | {dim: order[0]}).values)
    if source.depth == "bottom":
        return lambda item, valid: _deepest(valid(item.isel(single).values)[order])
    weights = _hats(key, depths[order], float(source.depth or 0))
    used = np.flatnonzero(weights.reshape(count, -1).any(axis=1))

    def between(item: Any, valid: Valid) -> np.ndarray:
        values = valid(item.isel(single | {dim: order[used]}).values)
        shares = weights[used].reshape(len(used), *(weights.shape[1:] or [1] * (values.ndim - 1)))
        return np.asarray(np.where(shares == 0, 0, shares * values).sum(axis=0))

    return between


def _depths(file: Any, dim: str, cut: Callable[[Any], Any], true: bool) -> np.ndarray | None:
    """In metres: (levels), or (levels, rows, columns). Unless `true`, only their order counts."""
    if dim not in file.variables:
        return None
    axis, name = file[dim], str(file[dim].attrs.get("standard_name"))
    up = str(axis.attrs.get("positive")).lower()
    if not (up in ("up", "down") or axis.attrs.get("axis") == "Z" or re.fullmatch(_VERTICAL, dim)):
        return None
    listed = re.findall(r"(\w+):\s*(\w+)", str(axis.attrs.get("formula_terms")))
    terms = {term: cut(file[each]) for term, each in listed if each in file.variables}
    if name == "ocean_sigma_coordinate" and {"sigma", "depth"} <= set(terms):
        return np.asarray((-terms["sigma"] * terms["depth"]).values)
    if name.startswith("ocean_s_coordinate_g") and {"s", "C", "depth", "depth_c"} <= set(terms):
        s, C, h, hc = (terms[term] for term in ("s", "C", "depth", "depth_c"))
        z = s * hc + C * (h - hc) if name.endswith("1") else (s * hc + C * h) * h / (hc + h)
        return np.asarray(-z.values)
    unit = str(axis.attrs.get("units")).lower().removesuffix("s")
    scaled = name.endswith("_coordinate") or re.match("s_|sig", dim)
    if unit in ("pa", "hpa", "mbar", "millibar") or (scaled and true):
        return None
    # Heights in the air and depths in the water both count from the surface.
    return np.asarray(np.abs(axis.values).astype(float) * _METRES.get(unit, 1.0))


def _hats(key: str, depths: np.ndarray, wanted: float) -> np.ndarray:
    """Weights of the levels, linear in depth. The top one holds above; below the last is NaN."""
    if not 0 <= wanted <= np.nanmax(depths) * (1 + _ROUNDING):
        raise InputError(f"{key}.depth: is {wanted:g}; give 0 to {np.nanmax(depths):.6g}")
    passed = np.clip((wanted - depths[:-1]) / np.diff(depths, axis=0), 0, 1)
    weights = -np.diff(passed, axis=0, prepend=1, append=0)
    return np.where(wanted > depths[-1] * (1 + _ROUNDING), np.nan, weights)


def _deepest(values: np.ndarray) -> np.ndarray:
    last = len(values) - 1 - np.isfinite(values)[::-1].argmax(axis=0)
    return np.asarray(np.take_along_axis(values, last[None], axis=0)[0])


def record_times(key: str, time: Any, calendar: Calendar, period: float | None) -> np.ndarray:
    """On the steppers' clock."""
    numbers, units = time.values.astype(float), str(time.attrs.get("units", "")).strip()
    units = re.sub(r"(?i)\s+since\s+", " since ", units)
    if not np.isfinite(numbers).all():
        raise InputError(f"{key}: some of its records have no time; export it again")
    name, unit = str(time.name).lower(), units.lower().partition(" ")[0].removesuffix("s")
    dated = " since " in units or name in ("month", "dayofyear")
    if dated and not calendar.knows_dates:
        raise InputError(f"{key}: its records have dates; give time.start as a date, or as a year")
    if " since " in units:
        kind = str(time.attrs.get("calendar", "standard")).lower()
        dates = _dates(key, numbers, units, _CALENDARS.get(kind, kind))
    elif name == "month":  # a climatology's means stand for the middles of their months
        dates = first_of(calendar.year, numbers) + np.timedelta64(15, "D")
    elif name == "dayofyear":
        dates = first_of(calendar.year) + (numbers - 1).astype("m8[D]")
    elif calendar.origin is None:
        return np.asarray(numbers - calendar.start)
    elif name == "year" and int(numbers[0]) in YEARS:
        dates = first_of(numbers)
    elif units and (unit not in SECONDS or " " in units):
        raise InputError(
            f"{key}: its times are in '{units}'; write them like 'days since 2020-1-1'"
        )
    else:
        return np.asarray(numbers * SECONDS.get(unit, calendar.seconds) / calendar.seconds)
    return calendar.elapsed(dates, period)


def _dates(key: str, numbers: np.ndarray, units: str, kind: str) -> np.ndarray:
    """A date of a model's calendar is the real one of that name; of 360 days, at that share."""
    import cftime

    unit, _, origin = units.partition(" since ")
    months = {"month": 1, "year": 12}.get(unit.lower().removesuffix("s"), 0)
    try:
        found = cftime.num2date(
            0 * numbers if months else numbers,
            f"{'days' if months else unit} since {origin}",
            kind,
            has_year_zero=origin.startswith("0000") or None,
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
