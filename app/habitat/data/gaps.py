"""How files mark a value that is missing."""

import re

import numpy as np

from ecotone.errors import warn

MISSING = re.compile(
    r"|[-–—.*?]+|#?n[/.]?[ad]\.?|[-+]?nan(\(ind\))?|-?1\.#(ind|qnan)0*"
    r"|null|none|missing|no ?_?data",
    re.IGNORECASE,
)
_USUAL = (
    -99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999, -999999, -32768, -32767,
    999, 999.9, 9999, 9999.9, 99999, 999999, 32767, 65535, -2147483648, -2147483647,
)  # fmt: skip
_HUGE = 1e20  # the least of the fill values that floating-point formats use
# Times the furthest other value on its side of 0. Real values are more often large and positive.
_BELOW, _ABOVE = 1.5, 2.5
_SURE = -999  # from here down, a usual mark is one even with nothing beside it


def fill_values(values: np.ndarray, declared: float | None) -> np.ndarray:
    """Where `values` hold the `declared` mark of a gap, or a usual one far from the rest."""
    if declared is False:
        return np.zeros(values.shape, bool)
    single = np.clip(values, -1e38, 1e38).astype(np.float32)
    huge = np.abs(single) >= np.float32(_HUGE)
    if declared is not None:
        return np.asarray(huge | (single == np.float32(np.clip(declared, -1e38, 1e38))))
    usual = np.isin(single, np.array(_USUAL, np.float32))
    rest = values[np.isfinite(values) & ~usual & ~huge]
    low, high = _BELOW * rest.min(initial=0), _ABOVE * rest.max(initial=0)
    apart = (values < low) | (values > high) if len(rest) else values <= _SURE
    return np.asarray(huge | (usual & apart))


def without_fills(key: str, values: np.ndarray, declared: float | None) -> np.ndarray:
    """With NaN for each gap."""
    if not (filled := fill_values(values, declared)).any():
        return values
    if declared is None:
        warn_of_fill(key, values[filled][0])
    return np.where(filled, np.nan, values)


def warn_of_fill(key: str, value: float) -> None:
    warn(
        f"{key}: {value:g} looks like a fill value, and was taken as no data;"
        f" set {key}.nodata = {value:g} if it is one, or false if it is real"
    )
