"""The vertical axis of a NetCDF variable."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ecotone.errors import InputError, warn
from ecotone.habitat.data.cf.units import metres_in, unit_of
from ecotone.inputs.values import MapSource

Valid = Callable[[np.ndarray], np.ndarray]
_VERTICAL = r"z|z_\w+|depth\w*|lev(el)?\w*|layer|height|altitude|s_rho|s_w|sig(ma|lay)\w*|zlev"
_FROM_THE_BED = r"(above|from) (the )?(sea|lake|river|ocean)? ?(floor|bed|bottom)"
_AIR_PRESSURE = r"[hk]?pa|(hecto)?pascals?|mb|(m|milli)?bars?"
_DECIBARS = "db", "dbar", "dbars", "decibar", "decibars"  # of the sea's pressure: a metre each
_ROUNDING = 1e-3  # a depth this near the last level is that level, as a person would type it


class _Levels(NamedTuple):
    """`depths` are (levels), or (levels, rows, columns), and grow away from the surface."""

    depths: np.ndarray
    in_metres: bool = True  # from the surface. If not, only their order counts.
    upward: bool = False  # counted up from below, so that the upper ones may be dry


def level_weights(
    key: str, source: MapSource, file: Any, field: Any, dims: list[str], cut: Callable[[Any], Any]
) -> Callable[[Any, Valid], np.ndarray]:
    """The function that takes a record to its values at the chosen depth.

    `dims` are neither horizontal nor time, and `cut` gives a variable's horizontal window.
    """
    numeric = isinstance(source.depth, float)

    def levels_along(dim: str) -> _Levels | None:
        found = _levels(key, file, dim, cut)
        return None if found is None or (numeric and not found.in_metres) else found

    single = {dim: 0 for dim in dims if field.sizes[dim] == 1}
    if numeric:  # a file's only level must be the one that is asked for
        single = {dim: 0 for dim in single if levels_along(dim) is None}
    dims = [dim for dim in dims if dim not in single]
    if len(dims) > 1:
        raise InputError(f"{key}: has the further axes {', '.join(dims)}; export one of each")
    if not dims:
        if not single and (source.depth is not None or source.level is not None):
            raise InputError(f"{key}.depth: {field.name} has no levels; remove depth or level")
        return lambda item, valid: valid(item.isel(single).values)
    dim, count = dims[0], field.sizes[dims[0]]
    levels = None if source.level is not None else levels_along(dim)
    if levels is None:
        if not 1 <= (source.level or 0) <= count:
            raise InputError(
                f"{key}.level: give 1 to {count}, along '{dim}', which has no depths below the"
                " surface in a known unit"
            )
        return lambda item, valid: valid(item.isel(single | {dim: (source.level or 0) - 1}).values)
    depths = levels.depths
    order = np.argsort(np.nanmean(depths.reshape(count, -1), axis=1))  # from the top down
    if source.depth is None:
        warn(
            f'{key}: has {count} levels, and the top one is used; set {key}.depth = "surface" if so'
        )
    if source.depth in (None, "surface") and levels.upward:
        return lambda item, valid: _last_with_data(valid(item.isel(single).values)[order[::-1]])
    if source.depth in (None, "surface"):
        return lambda item, valid: valid(item.isel(single | {dim: order[0]}).values)
    if source.depth == "bottom":
        return lambda item, valid: _last_with_data(valid(item.isel(single).values)[order])
    weights = _hats(key, depths[order], float(source.depth or 0))
    used = np.flatnonzero(weights.reshape(count, -1).any(axis=1))

    def between(item: Any, valid: Valid) -> np.ndarray:
        values = valid(item.isel(single | {dim: order[used]}).values)
        shares = weights[used].reshape(len(used), *(weights.shape[1:] or [1] * (values.ndim - 1)))
        return np.asarray(np.where(shares == 0, 0, shares * values).sum(axis=0))

    return between


def _levels(key: str, file: Any, dim: str, cut: Callable[[Any], Any]) -> _Levels | None:
    """None unless `dim` is vertical, and it is known which of its ends is the surface."""
    if dim not in file.variables:
        return None
    axis, name = file[dim], str(file[dim].attrs.get("standard_name"))
    positive, unit = str(axis.attrs.get("positive")).strip().lower(), unit_of(axis)
    vertical = positive in ("up", "down") or axis.attrs.get("axis") == "Z"
    if not (vertical or re.fullmatch(_VERTICAL, dim)):
        return None
    if (depths := _following_the_bed(key, file, axis, cut)) is not None:
        return _Levels(depths)
    metres = 1.0 if unit.lower() in ("", *_DECIBARS) else metres_in(unit, key)
    if re.fullmatch(_AIR_PRESSURE, unit.lower()) or name.startswith("atmosphere_"):
        return None
    scaled = name.endswith("_coordinate") or re.match("s_|sig", dim)
    values, in_metres = axis.values.astype(float) * (metres or 1), bool(metres and not scaled)
    if values.min() < 0 < values.max():  # some lie above the datum, which is the surface at rest
        heights = positive == "up" or (positive != "down" and -values.min() > values.max())
        return _Levels(-values if heights else values, in_metres, upward=True)
    if values.max() > 0 and _counts_upward(key, axis, positive):
        return _Levels(-values, in_metres=False, upward=True)
    # Heights in the air and depths in the water both count from the surface, whatever their sign.
    return _Levels(np.abs(values), in_metres)


def _counts_upward(key: str, axis: Any, positive: str) -> bool:
    """Whether levels above 0 rise towards the surface, as from the bed, and not away from it."""
    name = str(axis.attrs.get("standard_name", axis.name)).lower()
    words = f"{name} {axis.attrs.get('long_name', '')}".lower().replace("_", " ")
    if positive != "down" and re.search(_FROM_THE_BED, words):
        return True
    if positive != "up" or axis.size == 1 or re.fullmatch(r"depth\w*|height\d*", name):
        return False
    warn(
        f"{key}: '{axis.name}' counts upward, and its highest level was taken as the surface;"
        f" if the levels are in the air, set {key}.level instead of depth"
    )
    return True


def _following_the_bed(
    key: str, file: Any, axis: Any, cut: Callable[[Any], Any]
) -> np.ndarray | None:
    """The depths that an axis' formula gives with the sea at rest, in metres."""
    name = str(axis.attrs.get("standard_name"))
    listed = re.findall(r"(\w+):\s*(\w+)", str(axis.attrs.get("formula_terms")))
    terms = {term: cut(file[each]) for term, each in listed if each in file.variables}
    for term in {"depth", "depth_c"} & set(terms):
        terms[term] = terms[term] * (metres_in(unit_of(terms[term]), key) or 1)
    if name == "ocean_sigma_coordinate" and {"sigma", "depth"} <= set(terms):
        return np.asarray((-terms["sigma"] * terms["depth"]).values)
    if name.startswith("ocean_s_coordinate_g") and {"s", "C", "depth", "depth_c"} <= set(terms):
        s, C, h, hc = (terms[term] for term in ("s", "C", "depth", "depth_c"))
        z = s * hc + C * (h - hc) if name.endswith("1") else (s * hc + C * h) * h / (hc + h)
        return np.asarray(-z.values)
    return None


def _hats(key: str, depths: np.ndarray, wanted: float) -> np.ndarray:
    """Weights of the levels, linear in depth. The top one holds above; below the last is NaN."""
    if not 0 <= wanted <= np.nanmax(depths) * (1 + _ROUNDING):
        raise InputError(f"{key}.depth: is {wanted:g}; give 0 to {np.nanmax(depths):.6g}")
    passed = np.clip((wanted - depths[:-1]) / np.diff(depths, axis=0), 0, 1)
    weights = -np.diff(passed, axis=0, prepend=1, append=0)
    return np.where(wanted > depths[-1] * (1 + _ROUNDING), np.nan, weights)


def _last_with_data(values: np.ndarray) -> np.ndarray:
    last = len(values) - 1 - np.isfinite(values)[::-1].argmax(axis=0)
    return np.asarray(np.take_along_axis(values, last[None], axis=0)[0])
