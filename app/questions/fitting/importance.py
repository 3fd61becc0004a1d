"""A sample with the likelihood's own shape, by incremental mixture importance sampling.

Values are proposed from Student's t distributions, one about each known trial with the curvature
there, and weighted by their likelihood. Where the weights show that too few were proposed, further
trials add further distributions. See Raftery and Bao, Biometrics 66 (2010).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, logsumexp, ndtri
from scipy.stats import qmc

from ecotone.questions.fitting.profiles import pressing
from ecotone.questions.fitting.trials import Trial, Trials

_FREEDOM = 8  # of Student's t, whose tails must be heavier than the likelihood's
_REACHES = 0.3, 0.03  # of a range, where the data leave it free: far, and short for a curved ridge
_ADDED, _MOST_ROUNDS = 4, 24  # trials in each further round
_BITS = 30


class Scale:
    """The coordinates y in which all values in the ranges are equally likely before the data."""

    def __init__(self, trials: Trials, logged: np.ndarray, low: np.ndarray) -> None:
        self.trials, self.logged = trials, logged
        self.box = self._of_values(np.array([low, trials.unknowns.high]))

    def _of_values(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.where(self.logged, np.log(values), values)

    def of(self, x: np.ndarray) -> np.ndarray:
        return self._of_values(self.trials.unknowns.values(x))

    def values(self, y: np.ndarray) -> np.ndarray:
        return np.where(self.logged, np.exp(y * self.logged), y)

    def x_of(self, y: np.ndarray) -> np.ndarray:
        return self.trials.unknowns.x_of(self.values(y))

    def per_x(self, x: np.ndarray) -> np.ndarray:
        unknowns = self.trials.unknowns
        return np.asarray(unknowns.derivatives(x) / np.where(self.logged, unknowns.values(x), 1))


class Likelihood(NamedTuple):
    """`deviances` of many y, and how much of them can be afforded."""

    deviances: Callable[[np.ndarray], np.ndarray]
    at_once: int  # a power of 2
    enough: int  # as an effective size
    most: int


class _Proposal(NamedTuple):
    centre: np.ndarray
    root: np.ndarray  # triangular; its square is the precision
    share: float  # of its round

    def log_density(self, y: np.ndarray) -> np.ndarray:
        """But for a constant that all have."""
        squares = np.sum(((y - self.centre) @ self.root.T) ** 2, axis=1)
        tail = (_FREEDOM + len(self.centre)) / 2 * np.log1p(squares / _FREEDOM)
        return np.asarray(np.log(self.share) + np.log(abs(self.root.diagonal())).sum() - tail)


def weighted_sample(
    scale: Scale,
    likelihood: Likelihood,
    known: Sequence[Trial],
    trials_at: Callable[[np.ndarray], list[Trial]] | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Values of y and their weights. The first of the `known` trials is the best."""
    count = len(known[0].x)
    sobol = qmc.Sobol(count + 2, bits=_BITS, rng=0)
    excess = np.array([trial.deviance - known[0].deviance for trial in known])
    newest = _proposals(scale, known, np.exp(-excess / 2))
    proposals: list[_Proposal] = []
    points, deviances, densities = np.zeros((0, count)), np.zeros(0), np.zeros(0)
    weights = deviances
    for _ in range(_MOST_ROUNDS):
        new = _proposed(newest, sobol.random(likelihood.at_once) + 0.5 / 2**_BITS)
        new = new[((scale.box[0] <= new) & (new <= scale.box[1])).all(axis=1)]
        if not len(new):
            continue
        proposals += newest
        # Every point counts as drawn from the mixture of all rounds.
        densities = np.logaddexp(densities, _log_density(newest, points))
        densities = np.append(densities, _log_density(proposals, new))
        points, deviances = (
            np.vstack([points, new]),
            np.append(deviances, likelihood.deviances(new)),
        )
        logs = np.where(np.isfinite(deviances), -deviances / 2 - densities, -np.inf)
        weights = np.exp(logs - logsumexp(logs)) if logs.max() > -np.inf else np.zeros(len(logs))
        if effective_size(weights) >= likelihood.enough or len(points) >= likelihood.most:
            break
        heaviest = points[np.argsort(-weights, kind="stable")[:_ADDED]]
        if added := [t for t in (trials_at(heaviest) if trials_at else ()) if not t.failure]:
            newest = _proposals(scale, added, np.ones(len(added)))
    return points, weights


def effective_size(weights: np.ndarray) -> float:
    return float(1 / (weights @ weights)) if weights.any() else 0.0


def _proposals(scale: Scale, trials: Sequence[Trial], shares: np.ndarray) -> list[_Proposal]:
    found, widths = [], scale.box[1] - scale.box[0]
    for trial, share in zip(trials, shares / shares.sum() / len(_REACHES), strict=True):
        centre = scale.of(trial.x)
        if not np.isfinite(centre).all():
            continue
        jacobian = trial.jacobian / scale.per_x(trial.x)
        # Pressed against a bound, the likelihood falls by its slope, before it has curved.
        slope = pressing(scale.trials, trial).any(axis=0) * (trial.residuals @ jacobian)
        for reach in _REACHES:
            limits = np.diag(np.hypot(1 / (reach * widths), slope / 2))
            found.append(_Proposal(centre, np.linalg.qr(np.vstack([jacobian, limits]), "r"), share))
    return found


def _proposed(proposals: Sequence[_Proposal], uniform: np.ndarray) -> np.ndarray:
    edges = np.cumsum([each.share for each in proposals])
    chosen = edges.searchsorted(uniform[:, 0] * edges[-1])
    steps = ndtri(uniform[:, 2:]) / np.sqrt(chdtri(_FREEDOM, uniform[:, 1:2]) / _FREEDOM)
    centres = np.array([each.centre for each in proposals])
    spreads = np.linalg.inv([each.root for each in proposals])
    return np.asarray(centres[chosen] + np.einsum("nij,nj->ni", spreads[chosen], steps))


def _log_density(proposals: Sequence[_Proposal], y: np.ndarray) -> np.ndarray:
    return np.asarray(np.logaddexp.reduce([each.log_density(y) for each in proposals]))
