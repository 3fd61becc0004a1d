"""How far the fitted keys may lie from their estimates, all together.

That is a normal distribution in the values or their logarithms, if the likelihood is seen to have
that shape and the ranges leave it room. Otherwise it is a sample of the likelihood itself.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ecotone.errors import ComputationError, InputError
from ecotone.parallel import Comm, on_root
from ecotone.questions.fitting.estimate import Estimate
from ecotone.questions.fitting.importance import Likelihood, Scale, effective_size, weighted_sample
from ecotone.questions.fitting.likelihood import deviance_of
from ecotone.questions.fitting.profiles import Reach, Z
from ecotone.questions.fitting.search import PLAUSIBLE, SAME, shared
from ecotone.questions.fitting.trials import Trial, Trials
from ecotone.steppers.observed.together import Together

_ALIKE = 0.1 * Z  # in the root of the deviance: how far a normal distribution may be off
_ROOM = 3.5  # standard errors to each end of a range, so that 1 draw in 4,000 lies past it
_BELOW = 1e-3  # of the least plausible value: where a logarithm's range ends, in place of 0
_NUMBERS = 2_000_000  # predictions that are held at once
# As `Likelihood` takes them: where a value costs next to nothing, and where it costs a run.
_CHEAP, _DEAR = (2048, 800, 30_000), (128, 100, 600)
_THIN = 0.5  # of the effective size that was sought


class Normal(NamedTuple):
    logged: np.ndarray
    covariance: np.ndarray  # of the values, or their logarithms where `logged`


class Sample(NamedTuple):
    values: np.ndarray  # (entries, keys)
    weights: np.ndarray
    doubt: str  # a sentence, if it is not to be relied on


def joint_distribution(
    trials: Trials, estimate: Estimate, optima: Sequence[Trial],
    reaches: Mapping[str, Sequence[Reach]], comm: Comm,
) -> Normal | Sample:  # fmt: skip
    """Collective. The `estimate` is rank 0's."""
    best, root, errors, exact = on_root(comm, lambda: _shape(estimate))
    scale = _scale(trials, best, errors, reaches)
    seen = [*optima, *(t for sides in reaches.values() for each in sides for t in each.trials)]
    others = {t.x.tobytes(): t for t in seen if SAME < t.deviance - best.deviance < PLAUSIBLE}
    ties = [t for t in seen if t.deviance - best.deviance <= SAME and _root(scale, best, t) > 1]
    known = [best, *others.values(), *ties]
    root = root / scale.per_x(best.x)
    covariance, normal = np.zeros(0), False
    if np.isfinite(errors).all():
        spread = np.linalg.inv(np.linalg.qr(root, "r"))
        covariance = spread @ spread.T
        probes = [] if reaches or exact else _probes(scale, best, covariance, comm)
        normal = exact or all(_as_normal(scale, best, t) for t in (*known, *probes))
        room = abs(scale.box - scale.of(best.x)).min(axis=0)
        if normal and (room > _ROOM * np.sqrt(covariance.diagonal())).all():
            return Normal(scale.logged, covariance)
    likelihood = None if normal or exact else _in_one_loop(scale, best, comm)
    if not (likelihood or normal or exact) and reaches:
        likelihood = _run_by_run(scale, best, comm)
    if likelihood:
        return _sample(scale, likelihood, known, comm)
    sample = _sample(scale, _quadratic(scale, best, root), [best], None)
    rough = (
        "The likelihood is not normal, but without profiles fitted.toml takes it to be, within the"
        " ranges; fit with profiles before you go on to a risk."
    )
    return sample if normal or exact else sample._replace(doubt=rough)


def _shape(estimate: Estimate) -> tuple[Trial, np.ndarray, np.ndarray, bool]:
    """An exact fit has a likelihood that is all rounding error."""
    errors = estimate.errors[: len(estimate.trial.x)]
    exact = any(each.exact for each in estimate.misfits)
    return estimate.trial, np.linalg.qr(estimate.root, "r"), errors, exact


def _scale(
    trials: Trials, best: Trial, errors: np.ndarray, reaches: Mapping[str, Sequence[Reach]]
) -> Scale:
    """Logarithms, for a positive key whose interval is more even in them or has no upper end."""
    unknowns, logged, lows = trials.unknowns, [], []
    for k, value in enumerate(unknowns.values(best.x).tolist()):
        low = least = unknowns.low[k]
        if reaches:
            below, above = reaches[unknowns.keys[k]]
            least, most = below.furthest, above.furthest
            geometric = abs(value**2 - least * most) < abs(value * (2 * value - least - most))
            suits = above.end is None or (below.end is not None and geometric)
            suits = suits and (low > 0 or below.end is not None)
        else:
            least = value
            suits = low > 0 if np.isnan(errors[k]) else Z * errors[k] < value
        logged.append(bool(suits and low >= 0 and least > 0))
        lows.append(_BELOW * least if logged[-1] and low == 0 else low)
    return Scale(trials, np.array(logged), np.array(lows))


def _root(scale: Scale, best: Trial, trial: Trial) -> float:
    """Of the deviance above the best, if the likelihood were normal."""
    with np.errstate(invalid="ignore"):
        step = (scale.of(trial.x) - scale.of(best.x)) / scale.per_x(best.x)
        return float(np.linalg.norm(best.jacobian @ step))


def _as_normal(scale: Scale, best: Trial, trial: Trial) -> bool:
    return abs(_root(scale, best, trial) - max(0, trial.deviance - best.deviance) ** 0.5) < _ALIKE


def _probes(scale: Scale, best: Trial, covariance: np.ndarray, comm: Comm) -> list[Trial]:
    """Runs where a normal distribution would have the ends of its intervals."""
    steps = Z * covariance / np.sqrt(covariance.diagonal())[:, None]
    points = np.clip(scale.of(best.x) + np.vstack([steps, -steps]), *scale.box)
    return _trials_at(scale, best, points, comm, jacobian=False)


def _trials_at(
    scale: Scale, best: Trial, points: np.ndarray, comm: Comm, jacobian: bool = True
) -> list[Trial]:
    def trial(x: np.ndarray) -> Trial:
        return scale.trials(x, best.patience, jacobian=jacobian)

    return shared(comm, "Sampling the likelihood", trial, list(scale.x_of(points)))


def _run_by_run(scale: Scale, best: Trial, comm: Comm) -> Likelihood:
    def deviances(points: np.ndarray) -> np.ndarray:
        return np.array([t.deviance for t in _trials_at(scale, best, points, comm, jacobian=False)])

    return Likelihood(deviances, *_DEAR)


def _quadratic(scale: Scale, best: Trial, root: np.ndarray) -> Likelihood:
    slope = 2 * best.residuals @ best.jacobian / scale.per_x(best.x)

    def deviances(points: np.ndarray) -> np.ndarray:
        steps = points - scale.of(best.x)
        return np.asarray(steps @ slope + np.sum((steps @ root.T) ** 2, axis=1))

    return Likelihood(deviances, *_CHEAP)


def _in_one_loop(scale: Scale, best: Trial, comm: Comm) -> Likelihood | None:
    """For a well-mixed model, if the compiled loop gives the best fit's own deviance."""
    trials, unknowns = scale.trials, scale.trials.unknowns
    observer, loops = trials.observer(), list[Together]()

    def deviances(points: np.ndarray) -> np.ndarray:
        count, found = -(-len(points) * int(observer.edges[-1]) // _NUMBERS), []
        for values in np.array_split(scale.values(points), min(count, len(points))):
            with np.errstate(all="ignore"):
                parts = np.split(loops[0](values, best.patience), observer.edges[1:-1], axis=-1)
                sets = zip(trials.sets, parts, strict=True)
                observed = loops[0].setup.observations
                found.append(sum(deviance_of(r, observed[r.name], part)[0] for r, part in sets))
        return np.hstack(found)

    def serves() -> bool:
        values = unknowns.values(best.x)
        try:
            loops.append(
                Together(observer, unknowns.scenario, unknowns.paths, values, trials.tolerance)
            )
            return bool(abs(deviances(scale.of(best.x)[None])[0] - best.deviance) < SAME)
        except (InputError, ComputationError):
            return False

    if not on_root(comm, serves):
        return None
    return Likelihood(lambda points: on_root(comm, lambda: deviances(points)), *_CHEAP)


def _sample(
    scale: Scale, likelihood: Likelihood, known: Sequence[Trial], comm: Comm | None
) -> Sample:
    """Without `comm`, no further trials are made."""
    further = None if comm is None else lambda y: _trials_at(scale, known[0], y, comm)
    points, weights = weighted_sample(scale, likelihood, known, further)
    size, doubt = effective_size(weights), ""
    if not size:
        points, weights = scale.of(known[0].x)[None], np.ones(1)
    if size < _THIN * min(likelihood.enough, _DEAR[1]):
        doubt = (
            f"The likelihood is hard to sample, and the sample in fitted.toml is worth only"
            f" {max(size, 1):.0f} independent value(s); fix a key that the data do not determine,"
            " or narrow its range."
        )
    return Sample(scale.values(points), weights, doubt)
