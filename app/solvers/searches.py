"""Roots and maxima along one variable, by Brent's methods (1973) as SciPy has them."""

from collections.abc import Callable, Iterable
from functools import cache
from itertools import pairwise

import numpy as np

Function = Callable[[float], float]
_FINEST = 1e-15  # relative: SciPy refuses a tolerance below four roundings
_MOST_FOR_PEAK = 40  # evaluations: golden sections alone then narrow a bracket by 1e8


def sign_changes(function: Function, scan: Iterable[float]) -> list[tuple[float, float]]:
    """The neighbours in `scan` between which the function passes from below 0, or back."""
    below = {x: function(x) < 0 for x in sorted(scan)}
    return [(a, b) for a, b in pairwise(below) if below[a] != below[b]]


def root(
    function: Function, low: float, high: float, absolute: float, relative: float = _FINEST
) -> float:
    """Between two values at which the function has opposite signs, to these tolerances."""
    from scipy.optimize import brentq

    return float(brentq(function, low, high, xtol=absolute, rtol=relative, disp=False))


def peak(
    function: Function, low: float, best: float, high: float, precision: float, probe: float = 1e-3
) -> float:
    """Where the function is largest near `best`, a value of a scan, between its two neighbours.

    The best value stays inside the bracket, so a cliff beside it does no harm. If `best` is an end,
    there is a search only if the function still rises a `probe` inside. That and the `precision`
    are shares of the bracket.
    """
    from scipy.optimize import minimize_scalar

    # SciPy's tolerance is relative, so the bracket is mapped to the interval from 1 to 2.
    inside = float(np.clip(1 + (best - low) / (high - low), 1 + probe, 2 - probe))
    known = {1.0: low, 2.0: high} | ({} if best in (low, high) else {inside: best})

    def value_at(place: float) -> float:
        return known.get(place, low + (place - 1) * (high - low))

    @cache
    def loss(place: float) -> float:
        return -function(value_at(place))

    if not loss(inside) < min(loss(1.0), loss(2.0)):
        return best
    options = {"xtol": precision, "maxiter": _MOST_FOR_PEAK}
    found = minimize_scalar(loss, bracket=(1.0, inside, 2.0), method="brent", options=options)
    return float(value_at(found.x))


def maximum(function: Function, scan: np.ndarray, values: np.ndarray, precision: float) -> float:
    """The `peak` beside the largest of the `values`, which are the function's along the `scan`."""
    k = int(np.argmax(values))
    return peak(function, scan[max(k - 1, 0)], scan[k], scan[min(k + 1, len(scan) - 1)], precision)
