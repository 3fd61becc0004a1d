"""What the mean densities along a trajectory show: oscillations, drift, and species that fade."""

import numpy as np

from ecotone.longrun.flows.flow import Flow, Group, Trajectory

FADED = 1e-9  # of its peak: a species that falls steadily below this is left out of a cycle
_SWING = 1e-3  # in the logarithm: smaller ups and downs are no oscillation
_DRIFT = 0.1  # in the logarithm, over a run: what a fluctuating species may drift
_CYCLE_TURNS = 4  # two whole oscillations
_AMPLITUDE_SLACK = 100  # times the tolerance of a mean: samples find an amplitude far less well
_DAMPED = 0.9  # of the amplitude in the run before: a smaller one is dying away
_WIDENED = 1.5  # the same: a larger one is still growing


def turning_points(run: Trajectory) -> int:
    """How often a mean density changes its direction, at most, in the second half of the run."""
    second_half = run.logs[run.times >= run.span / 2]
    levels = np.round(second_half / (4 * _SWING))  # rounding hides the smallest ups and downs
    turns = []
    for changes in np.diff(levels, axis=0).T:
        directions = np.sign(changes[changes != 0])
        turns.append(int(np.count_nonzero(np.diff(directions))))
    return max(turns)


def _drift(run: Trajectory) -> np.ndarray:
    """The trend of the logarithm of each mean density, over the whole run."""
    return np.asarray(run.rate_of(run.logs) * run.span)


def amplitudes(run: Trajectory) -> np.ndarray:
    """Of the logarithm of each mean density."""
    return np.asarray(np.ptp(run.logs, axis=0))


def highest_means(run: Trajectory) -> np.ndarray:
    return np.asarray(np.exp(run.logs.max(axis=0)))


def rising(run: Trajectory, present: Group) -> list[int]:
    drift = _drift(run)
    return [i for i in present if drift[i] > _DRIFT]


def faded(earlier: Trajectory, later: Trajectory, peaks: np.ndarray) -> list[int]:
    """Those that fall at a steady rate through both runs, and are far below their `peaks`."""
    growth, growth_before = later.rate_of(later.logs), earlier.rate_of(earlier.logs)
    falling = np.maximum(growth, growth_before) < 0
    steadily = np.abs(growth - growth_before) < -growth / 2
    scarce = highest_means(later) < FADED * peaks
    return np.flatnonzero(falling & steadily & scarce).tolist()


def is_cycle(flow: Flow, earlier: Trajectory, later: Trajectory, present: Group) -> bool:
    """Whether two successive runs have the same averages, no drift, and the same amplitude."""
    if turning_points(earlier) < _CYCLE_TURNS:
        return False
    means, means_before = later.averages().mean, earlier.averages().mean
    sizes = highest_means(later) if flow.signed else means
    gaps = [np.abs(means - means_before) / (sizes + 1e-300)]
    if not flow.signed:
        drift = np.abs(_drift(later))
        damping = np.abs(amplitudes(later) - amplitudes(earlier)) / amplitudes(later).max()
        gaps += [drift, damping / _AMPLITUDE_SLACK]
    widest = np.max(np.array(gaps)[:, list(present)])
    return bool(widest <= flow.agreement)


def is_damped(earlier: Trajectory, later: Trajectory, present: Group) -> bool:
    members = list(present)
    return bool(amplitudes(later)[members].max() < _DAMPED * amplitudes(earlier)[members].max())


def is_stationary(earlier: Trajectory, later: Trajectory, present: Group) -> bool:
    """Whether the fluctuations neither drift nor widen."""
    members = list(present)
    drift = _drift(later)[members]
    swings, swings_before = amplitudes(later)[members], amplitudes(earlier)[members]
    no_drift = (np.abs(drift) < _DRIFT * (1 + swings)).all()
    return bool(no_drift and swings.max() < _WIDENED * swings_before.max() + _SWING)
