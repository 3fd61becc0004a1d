"""Turing's instability: waves cos(k x) grow at the rightmost eigenvalue of J - k^2 D."""

from itertools import product
from typing import Any

import numpy as np

from ecotone.longrun.answers import Turing
from ecotone.solvers.searches import maximum, root

_TURNS = 8  # directions of a wave from one axis to the next, where diffusion differs by axis
_WAVENUMBERS = np.logspace(-4, 6, 2001)  # times that at which movement and reactions balance
_ROUNDING = 1e-12  # relative: a conserved total leaves an eigenvalue that is 0 but for this
_PEAK, _EDGE = 1e-7, 1e-12  # how closely each is placed: of the scan's spacing, and of the peak


def fastest_waves(jacobian: np.ndarray, diffusion: np.ndarray, taxis: np.ndarray) -> Turing | None:
    """In any direction. `diffusion` is (axes, species), and `taxis` is subtracted from D."""
    turns = product(range(_TURNS + 1), repeat=len(diffusion))
    directions = [np.array(each) / _TURNS for each in turns if sum(each) == _TURNS]
    found = [_waves(jacobian, np.diag(each @ diffusion) - taxis) for each in directions]
    best = max(found, key=lambda waves: waves["rate"] or 0)
    return best if best["rate"] or best["onset_ratio"] else None


def _onset_ratio(jacobian: np.ndarray) -> float | None:
    """Murray (2003), section 2.3."""
    if len(jacobian) != 2 or jacobian.diagonal().max() <= 0:
        return None
    crossed = -jacobian[0, 1] * jacobian[1, 0]
    if not np.linalg.det(jacobian) > _ROUNDING * crossed:  # a total is conserved
        return None
    roots = np.sqrt([np.linalg.det(jacobian), crossed])
    return float((roots.sum() / jacobian.diagonal().max()) ** 2)


def _waves(jacobian: np.ndarray, movement: np.ndarray) -> Turing:
    def growth(k: Any) -> Any:
        matrices = jacobian - np.multiply.outer(k * k, movement)
        return np.linalg.eigvals(matrices).real.max(axis=-1)

    waves = Turing(wavenumbers=None, wavelength=None, rate=None, onset_ratio=_onset_ratio(jacobian))
    if not movement.any():
        return waves
    speed = np.abs(np.linalg.eigvals(jacobian)).max()
    scan = _WAVENUMBERS * np.sqrt(speed / np.abs(movement).max())
    rates = growth(scan)
    fastest = maximum(growth, scan, rates, _PEAK)
    if growth(fastest) > _ROUNDING * speed:
        below, above = scan[(rates < 0) & (scan < fastest)], scan[(rates < 0) & (scan > fastest)]
        waves["wavenumbers"] = [
            root(growth, below[-1], fastest, _EDGE * fastest) if len(below) else 0.0,
            root(growth, fastest, above[0], _EDGE * fastest) if len(above) else None,
        ]
        waves["wavelength"], waves["rate"] = 2 * np.pi / fastest, float(growth(fastest))
    return waves
