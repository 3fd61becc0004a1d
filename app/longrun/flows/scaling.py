"""Growth rates under drift, whose operators are far from normal.

Down a long river the leading mode changes by hundreds of powers of ten, and rounding alone gives
false eigenvalues with small residuals. In the variables u exp(-logs), for well-chosen `logs`, the
mode is nearly flat and the eigenvalues are the same.
"""

from collections.abc import Sequence
from contextlib import closing
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from ecotone.parallel import global_max, reduced
from ecotone.solvers.coupled import Coupled, rescaled
from ecotone.solvers.newton import newton
from ecotone.solvers.petsc import BlowUp
from ecotone.space.operators.dynamics import Dynamics

_BALANCINGS = 4  # Newton steps: the first is right to the square of the cell Péclet number
_ANCHOR = 1e-12  # of the diagonal: the weights are only defined up to a constant factor
_NODA_STEPS = 400  # it converges quadratically, once the shape is roughly right
_TIGHT = 1e-11  # of the largest diagonal entry: how closely rounding lets the bounds meet
_CLOSED = 10  # times that: a bracket that is narrow enough
_ROUNDING = 1e-9  # of the diagonal: an entry of the wrong sign that is only rounding


def drift_logs(
    dynamics: Dynamics, u: np.ndarray, species: Sequence[int], times: Sequence[float] = (0.0,)
) -> np.ndarray:
    """At each node, the logarithm of a weight that takes these species' mean drift out."""
    transports = [dynamics.equations.transports[i] for i in species]
    if all(each.symmetric for each in transports):
        return np.zeros(dynamics.space.size)
    stages = [dynamics.stage(t, u) for t in times]
    means = [np.mean([each.matrix(stage) for stage in stages], axis=0) for each in transports]
    return _balancing(dynamics, means)


def _balancing(dynamics: Dynamics, transports: Sequence[np.ndarray]) -> np.ndarray:
    """The logs that make these transport matrices as symmetric as one weight can.

    This is Osborne's balancing, which makes each row's sum equal to its column's. Newton's method
    solves those equations, whose Jacobian is a graph Laplacian.
    """
    space, pattern = dynamics.space, dynamics.space.pattern
    sizes = reduced(space.comm, [np.abs(values[pattern.diagonal]).sum() for values in transports])
    if not sizes.any():
        return np.zeros(space.size)
    normalised = [values / size for values, size in zip(transports, sizes, strict=True) if size]
    combined = np.sum(normalised, axis=0)
    logs, ones = np.zeros((1, space.size)), np.ones(space.size)

    def correction(logs: np.ndarray) -> np.ndarray:
        scaled = rescaled(pattern.matrix(combined), logs).data
        transposed = pattern.transposed(scaled)
        laplacian = scaled + transposed
        laplacian[pattern.diagonal] = 0
        row_sums = pattern.matrix(laplacian) @ ones
        isolated = row_sums == 0
        laplacian[pattern.diagonal] = np.where(isolated, 1, -(1 + _ANCHOR) * row_sums)
        imbalance = pattern.matrix(transposed - scaled) @ ones
        try:
            system.factor(pattern.matrix(laplacian))
            return system.solve(imbalance[None])
        except BlowUp:
            return np.zeros_like(logs)  # any weights leave the eigenvalues as they are

    with closing(Coupled(dynamics, [0], None)) as system:
        logs = newton(logs, correction, _BALANCINGS).x
    return logs[0] - global_max(space.comm, logs.max(initial=-np.inf))


class PerronRoot(NamedTuple):
    low: float
    high: float
    logs: np.ndarray  # of its mode


def perron(system: Coupled, jacobian: csr_array, logs: np.ndarray) -> PerronRoot | None:
    """Bounds on the rightmost eigenvalue, and the logs of its mode, by Noda's iteration.

    It needs lumped mass, and no negative entry off the diagonal; otherwise this gives None. Then,
    for any positive v, the smallest and the largest of (J v)_i / (M v)_i enclose the eigenvalue
    (Collatz and Wielandt), and s is above it exactly if (s M - J)^-1 keeps positive vectors so.
    """
    comm = system.space.comm
    free, own = system.free  # masks of the unknowns, with the ghosts and without
    ones = np.ones(logs.size)
    inverse_mass = diags_array(1 / (system.mass @ ones))
    free_columns = diags_array(free.ravel().astype(float))
    matrix = csr_array(inverse_mass @ jacobian @ free_columns)
    identity = csr_array(inverse_mass @ system.mass)  # this rank's rows of it
    diagonal = csr_array(matrix.multiply(identity))
    off_diagonal = csr_array(matrix - diagonal)
    scale, most_negative = global_max(comm, [abs(diagonal).max(), -off_diagonal[own.ravel()].min()])
    if most_negative > _ROUNDING * scale:
        return None
    off_diagonal.data = off_diagonal.data.clip(min=0)
    matrix = csr_array(off_diagonal + diagonal)

    low, high = -np.inf, np.inf
    tolerance = _TIGHT * scale
    try:
        for _ in range(_NODA_STEPS):
            scaled = rescaled(matrix, logs)  # in these variables v is 1 everywhere
            quotients = (scaled @ ones).reshape(len(logs), -1)[own]
            largest, minus_smallest = global_max(
                comm, [quotients.max(initial=-np.inf), -quotients.min(initial=np.inf)]
            )
            stalled = high - largest < tolerance
            low, high = max(low, -minus_smallest), largest
            if high - low <= _CLOSED * tolerance:
                break
            # Where parts of the habitat are cut off, the lower bound lags: test just below.
            shift = high - _CLOSED * tolerance if stalled else high + tolerance / 10
            system.factor(shift * identity - scaled)
            step = np.where(free, system.solve(np.ones(own.shape)), 1)
            stays_positive = global_max(comm, -step.min(initial=1)) < 0
            if not stays_positive:  # so the shift is not above the eigenvalue
                if stalled:
                    low = shift
                break
            logs = logs + np.log(step)
    except BlowUp:
        pass  # the bounds so far still hold
    finally:
        system.close()
    return PerronRoot(float(low), float(high), np.where(free, logs, -np.inf))
