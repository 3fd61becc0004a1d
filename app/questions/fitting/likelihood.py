"""The deviance, -2 log(likelihood), and a least-squares problem with its slope and curvature."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from ecotone.errors import ComputationError
from ecotone.habitat.observations import Rows
from ecotone.inputs.values import Observed

EXACT = 1e-7  # of the values: runs are no more exact than this, so no estimated sigma is less
_NO_COUNT = 1e-12  # a mean count of 0 would have infinite weight


class Misfit(NamedTuple):
    """Of one set. For a step s, the deviance changes like |residuals + jacobian s|^2.

    That is Fisher's scoring. The first rows are the set's own, observed less fitted over sigma;
    a sigma that is fitted adds as many again.
    """

    deviance: float
    residuals: np.ndarray
    jacobian: np.ndarray
    rss: float
    sigma: float | None  # if the rows share one
    estimated: bool  # whether the data set the scatter
    exact: bool  # whether they found none


def deviance_of(
    rows: Rows, observed: Observed, values: np.ndarray, least: float = EXACT
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With the misses and their sigmas. `values` may have an axis for many runs before its last.

    The deviance is not finite for a run that cannot have given these rows.
    """
    (mean, sigma), y = values, rows.values
    if observed.error == "poisson":
        deviance = 2 * np.sum(abs(mean) - xlogy(y, mean) + gammaln(y + 1), axis=-1)
        return deviance, y - mean, np.sqrt(np.maximum(mean, _NO_COUNT))
    constant = len(y) * math.log(2 * math.pi)
    if observed.error == "lognormal":
        y, mean = np.log(y), np.log(mean)
        constant += 2 * y.sum()  # the density is that of the value, not of its log
    misses = y - mean
    if observed.sigma is None:
        scatter = np.sqrt(np.mean(misses**2, axis=-1, keepdims=True))
        sigma = sigma * np.maximum(scatter, least * _size(rows, observed))
    return constant + np.sum((misses / sigma) ** 2 + 2 * np.log(sigma), axis=-1), misses, sigma


def _size(rows: Rows, observed: Observed) -> float:
    """Of the values, on the scale of their errors."""
    y = rows.values
    return 1.0 if observed.error == "lognormal" else math.sqrt(y @ y / len(y)) or 1.0


def misfit(
    rows: Rows, observed: Observed, values: np.ndarray, jacobian: np.ndarray, least: float = EXACT
) -> Misfit:
    """`values` and `derivatives` are those of `predict`. An estimated sigma is at least `least`."""
    (mean, sigma), (change, widening), y = values, jacobian, rows.values

    def require(good: np.ndarray, what: str) -> None:
        if not good.all():
            raise ComputationError(f"observations.{rows.name}, line {rows.lines[~good][0]}: {what}")

    require(
        np.isfinite(values).all(0) & np.isfinite(jacobian).all((0, 2)), "the model is not finite"
    )
    require(sigma > 0, "its sigma is not above 0")
    if observed.error != "normal":
        require((mean > 0) | (y == 0), f"{observed.error} errors need a model above 0")
    total, misses, sigma = deviance_of(rows, observed, values, least)
    deviance, rss = float(total), float(misses @ misses)
    if observed.error == "lognormal":
        change = change / mean[:, None]
    residuals, change = misses / sigma, -change / sigma[:, None]
    if observed.error == "poisson":
        return Misfit(deviance, residuals, change, rss, None, False, False)
    exact = math.sqrt(rss / len(y)) <= least * _size(rows, observed)
    if fitted := bool(widening.any()):
        # The information in log(sigma) is 2; far below its value, the curvature is larger.
        weight = math.sqrt(2 * max(1, np.mean(residuals**2)))
        residuals = np.append(residuals, (1 - residuals**2) / weight)
        change = np.vstack([change, weight * widening / sigma[:, None]])
    shared = float(sigma[0]) if np.ptp(sigma) == 0 else None
    estimated = fitted or observed.sigma is None
    return Misfit(deviance, residuals, change, rss, shared, estimated, exact and estimated)


def information_root(sets: Sequence[Rows], misfits: Sequence[Misfit]) -> np.ndarray:
    """J, such that the covariance of the unknowns is the inverse of J'J.

    An estimated variance counts as RSS / (n - p), where p unknowns enter the means.
    """
    own = np.vstack([each.jacobian[: len(rows)] for rows, each in zip(sets, misfits, strict=True)])
    share = math.sqrt(1 - own.any(axis=0).sum() / len(own))
    parts = []
    for rows, each in zip(sets, misfits, strict=True):
        parts += [each.jacobian[: len(rows)] * share**each.estimated, each.jacobian[len(rows) :]]
    return np.vstack(parts)
