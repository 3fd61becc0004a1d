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
_APART = 3  # times the spread of the other values, which a real one would seldom stand off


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
    if not len(rest):
        return np.asarray(huge | (usual & (values <= -999)))
    # A large count is a likelier value than a large negative one, so it must stand further off.
    reach = _APART * np.ptp(rest)
    low, high = rest.min() - reach, _APART * (abs(rest.max()) + reach)
    return np.asarray(huge | (usual & ((values < min(low, 1.5 * rest.min())) | (values > high))))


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
