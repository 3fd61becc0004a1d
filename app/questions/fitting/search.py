"""Finds the least deviance: from one start by SciPy's trust regions, and then from others."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares, lsq_linear

from ecotone.errors import ComputationError
from ecotone.parallel import Comm, shared_errors
from ecotone.progress import doing
from ecotone.questions.fitting.trials import Trial, Trials

SAME, _BESIDE = 0.1, 0.003  # deviances, or else each x, within this are one optimum's
PLAUSIBLE = 12  # of deviance above the best: the data all but rule out a worse trial
ROUGHLY = 1e-3  # of deviance still to gain: a thirtieth of a standard error
_FINELY, _FINE_STEP = 1e-6, 5e-5  # the same for an estimate, and its last step in x
_MOST_TRIALS, _MOST_POLISHES = 150, 30
_RIDGE = 1e-3  # so that a direction in which nothing changes promises nothing
_OFFSET = 1e9  # least_squares takes no cost below 0, and a deviance may be; this resolves 1e-7
_HELD = 0.5  # a start's pull on a search of early rows, which leave some unknowns free
_BATCH, _MOST_BATCHES = (2, 4), 8  # a batch has a start for each unknown, but within these
_SCAN = 6  # plain runs for each start, of which the best is taken
_BLUR = 10  # tolerances, in x: the deviance is too rough to judge a shorter step
_NEAR = 2.3  # in x: every other start lies within a factor of 10 of the user's
_AGREEING, _THOROUGH = 3, 12  # starts that settle it, if they are most or so many were tried
_BLIND_STEPS = 20_000  # for a run, while none has shown what is usual

Pull = Callable[[Trial], tuple[np.ndarray, np.ndarray]]  # further residuals, and their Jacobian


class _Arrived(Exception):
    pass


def same(one: Trial, other: Trial) -> bool:
    return bool(abs(one.deviance - other.deviance) < SAME or abs(one.x - other.x).max() < _BESIDE)


def batch_size(unknowns: int) -> int:
    return int(np.clip(unknowns, *_BATCH))


def gauss_newton_step(
    jacobian: np.ndarray, residuals: np.ndarray, room: np.ndarray
) -> tuple[np.ndarray, float]:
    """The Gauss-Newton step within `room`, and the deviance that it promises to gain."""
    count = jacobian.shape[1]
    system = np.vstack([jacobian, _RIDGE * np.eye(count)]), np.append(-residuals, np.zeros(count))
    step = lsq_linear(*system, bounds=tuple(room), method="bvls").x
    change = jacobian @ step
    return step, float(-change @ (2 * residuals + change))


def local_minimum(
    trials: Trials,
    first: Trial,
    enough: float = ROUGHLY,
    pull: Pull | None = None,
    until: float = math.inf,
) -> Trial:
    """From a good trial, until less than `enough` is to be gained.

    The last residual carries the deviance, which the `loss` makes the whole cost. The others give
    its slope and curvature. A bad trial has infinite residuals, and shrinks the trust region.
    """
    box, best = trials.unknowns.box, first
    seen: dict[bytes, Trial] = {}

    def problem(trial: Trial) -> tuple[np.ndarray, np.ndarray, float]:
        more, jacobian = pull(trial) if pull else (np.zeros(0), trial.jacobian[:0])
        cost = trial.deviance + float(more @ more)
        return np.vstack([trial.jacobian, jacobian]), np.append(trial.residuals, more), cost

    def residuals(step: np.ndarray) -> np.ndarray:
        # The start is only moved off a bound, by next to nothing.
        trial = trials(first.x + step, best.patience, until) if seen else first
        seen[step.tobytes()] = trial
        tick()
        _, values, cost = problem(first if trial.failure else trial)
        worse = trial.failure or cost > problem(best)[2]
        if worse and np.abs(trial.x - best.x).max() < _BLUR * trials.tolerance:
            raise _Arrived
        return np.append(values, math.inf if trial.failure else math.sqrt(cost + _OFFSET))

    def jacobian(step: np.ndarray) -> np.ndarray:
        nonlocal best
        matrix, values, _ = problem(best := seen[step.tobytes()])
        if gauss_newton_step(matrix, values, box - best.x)[1] < enough:
            raise _Arrived
        return np.vstack([matrix, np.zeros(len(step))])

    def loss(squares: np.ndarray) -> np.ndarray:
        rho = np.zeros((3, len(squares)))
        rho[0, -1], rho[1] = squares[-1], 1
        return rho

    room = box - first.x + [[-(_FINE_STEP**2)], [_FINE_STEP**2]]
    with doing("Trials") as tick, suppress(_Arrived), np.errstate(all="ignore"):
        least_squares(
            residuals, 0 * first.x, jacobian, tuple(room), loss=loss,
            ftol=None, gtol=None, xtol=_FINE_STEP**2, max_nfev=_MOST_TRIALS,
        )  # fmt: skip
    return best


def polished(trials: Trials, trial: Trial) -> tuple[Trial, float]:
    """And what is left to gain. So near, only the slope is accurate enough to go by."""
    box = trials.unknowns.box
    step, gain = gauss_newton_step(trial.jacobian, trial.residuals, box - trial.x)
    for _ in range(_MOST_POLISHES):
        if gain < _FINELY and np.abs(step).max() < _FINE_STEP:
            break
        for share in (1, 0.5, 0.25):  # large residuals can make a whole step overshoot
            other = trials(trial.x + share * step, trial.patience)
            if other.deviance < trial.deviance + ROUGHLY:
                further, left = gauss_newton_step(other.jacobian, other.residuals, box - other.x)
                if left < gain:
                    trial, step, gain = other, further, left
                    break
        else:
            break
    return trial, gain


def shared[T](comm: Comm, what: str, work: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """Collective. Each rank works on its share of `items`, and all get every result."""
    mine, results = items[comm.rank :: comm.size], []
    with shared_errors(comm), doing(what, len(mine)) as tick:
        for item in mine:
            results.append(work(item))
            tick()
    parts = comm.allgather(results)
    return [parts[k % comm.size][k // comm.size] for k in range(len(items))]


class Start(NamedTuple):
    x: np.ndarray
    gradual: bool  # take in the rows bit by bit, which keeps a cycle from slipping a turn


def explore(trials: Trials, first: Trial, count: int | None, comm: Comm) -> list[Trial]:
    """Collective. The optima from `count` starts, or from as many as it takes; the best first."""
    unknowns, found, size = trials.unknowns, list[Trial](), batch_size(len(first.x))
    random = np.random.default_rng(0)
    waiting = [] if first.failure else [Start(first.x, False)]
    near = np.clip(first.x + np.array([[-_NEAR], [_NEAR]]), *unknowns.box)
    most = _BLIND_STEPS if first.failure else first.patience
    for batch in range(max(_MOST_BATCHES * _BATCH[1] // size, count or 0)):
        if batch == 1 and not first.failure:
            waiting.append(Start(first.x, True))
        if count is None or len(found) + len(waiting) < count:
            slices = np.indices((size * _SCAN // 2, 2, len(first.x)))[0]  # two Latin hypercubes
            shares = (random.permuted(slices, axis=0) + random.random(slices.shape)) / len(slices)
            low, high = np.stack([unknowns.box, near], axis=1)
            points = np.vstack(low + shares * (high - low))
            runs = shared(
                comm, "Looking for starts", lambda x: trials(x, most, jacobian=False), list(points)
            )
            ranked = (sorted(runs[k::2], key=lambda run: run.deviance) for k in (0, 1))
            good = [run for pair in zip(*ranked, strict=True) for run in pair if not run.failure]
            waiting += [
                Start(run.x, k == _BATCH[1] - 1 or batch > 0) for k, run in enumerate(good[:size])
            ]
        starts, waiting = waiting[: count and count - len(found)], []
        ends = shared(comm, "Fitting from each start", lambda s: _from(trials, s, most), starts)
        found = sorted(
            [*found, *(end for end in ends if not end.failure)], key=lambda t: t.deviance
        )
        hits = sum(same(each, found[0]) for each in found)
        settled = hits >= _AGREEING and (2 * hits > len(found) or len(found) >= _THOROUGH)
        if len(found) >= count if count else settled:
            break
    if not found:
        raise ComputationError(
            f"no values that were tried give a fit. At {unknowns.spelt(first.x)}:"
            f" {first.failure or trials(first.x).failure}. Start from other values, or move the"
            " ranges"
        )
    if count is None:
        found += _mirrored(trials, found[0], comm)
    return sorted(found, key=lambda trial: trial.deviance)


def _mirrored(trials: Trials, best: Trial, comm: Comm) -> list[Trial]:
    """A key that is squared fits as well with the other sign, which a few starts may all miss."""
    box, images = trials.unknowns.box, best.x * (1 - 2 * np.eye(len(best.x)))
    images = images[((box[0] <= images) & (images <= box[1])).all(axis=1)]

    def descend(x: np.ndarray) -> Trial | None:
        if trials(x, best.patience, jacobian=False).deviance > best.deviance + PLAUSIBLE:
            return None
        return _from(trials, Start(x, False), best.patience)

    ends = shared(comm, "Trying the other sign", descend, list(images))
    return [end for end in ends if end and not end.failure and abs(end.x - best.x).max() > 1]


def _from(trials: Trials, start: Start, most: int) -> Trial:
    x, times = start.x, np.sort(np.concatenate([rows.times for rows in trials.sets]))

    def pull(trial: Trial) -> tuple[np.ndarray, np.ndarray]:
        return _HELD * (trial.x - start.x), _HELD * np.eye(len(x))

    horizons = sorted({times[len(times) // 2**k] for k in (3, 2, 1)} - {times[0], times[-1]})
    for until in map(float, horizons if start.gradual else ()):
        if (times <= until).sum() > len(x) and not (early := trials(x, most, until)).failure:
            x = local_minimum(trials, early, 1.0, pull, until).x
    first = trials(x, most)
    first = trials(start.x, most) if first.failure else first
    return first if first.failure else local_minimum(trials, first, SAME / 10)
