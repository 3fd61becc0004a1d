"""The values of a NetCDF variable as they were stored, and the range in which they are valid."""

import re
from typing import Any

import numpy as np

_ROUNDING = 4 * np.finfo(np.float32).eps  # relative: what unpacking in single precision may cost


def stored(field: Any, values: np.ndarray) -> np.ndarray:
    """xarray has unpacked the `values`, and this packs them again."""
    scale, offset = _packing(field)
    packed = (values - offset) / scale
    return np.asarray(packed.round() if _is_whole(field) else packed)


def out_of_range(field: Any, values: np.ndarray) -> np.ndarray:
    scale, offset = _packing(field)
    limits = _numbers(field, field.attrs.get("valid_range", (-np.inf, np.inf)))
    slack = _ROUNDING * (np.abs(values) + abs(offset))
    outside = np.zeros(values.shape, bool)
    for name, limit, outward in (("valid_min", limits[0], -1), ("valid_max", limits[-1], 1)):
        limit = _numbers(field, field.attrs.get(name, limit))[0]
        if not _is_whole(field):
            outside |= outward * (stored(field, values) - limit) > slack / abs(scale)
        elif limit.dtype.kind in "iu":
            outside |= outward * (stored(field, values) - limit) > 0
        else:  # CF wants limits packed, but these are not, as their type shows
            outside |= outward * (values - limit) > slack
    return outside


def _packing(field: Any) -> tuple[float, float]:
    return field.encoding.get("scale_factor", 1), field.encoding.get("add_offset", 0)


def _is_whole(field: Any) -> bool:
    return np.dtype(field.encoding.get("dtype", float)).kind in "iu"


def _numbers(field: Any, attribute: Any) -> np.ndarray:
    if isinstance(attribute, str):
        return np.array(
            re.findall(r"[-+]?\d*\.?\d+(?:[eE][-+]?\d+)?", attribute) or "nan", float, ndmin=1
        )
    numbers = np.ravel(attribute)
    if str(field.encoding.get("_Unsigned")).lower() == "true" and numbers.dtype.kind == "i":
        return numbers.astype(f"u{numbers.itemsize}")
    return numbers
