"""Growth rates under drift, whose operators are far from normal.

Down a long river the leading mode changes by hundreds of powers of ten, and rounding alone gives
false eigenvalues with small residuals. In the variables u exp(-logs), for well-chosen `logs`, the
mode is nearly flat and the eigenvalues are the same.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array, diags_array

from ecotone.parallel import global_max, reduced
from ecotone.solvers.coupled import Coupled, rescaled
from ecotone.solvers.petsc import BlowUp
from ecotone.space.operators.dynamics import Dynamics

_BALANCINGS = 4  # Newton steps: the first is right to the square of the cell Péclet number
_ANCHOR = 1e-12  # of the diagonal: the weights are only defined up to a constant factor
_NODA_STEPS = 400  # it converges quadratically, once the shape is roughly right
_TIGHT = 1e-11  # of the largest diagonal entry: how closely rounding lets the bounds meet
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
    """The logs that make these transport matrices as symmetric as one weight can (Osborne)."""
    space, pattern = dynamics.space, dynamics.space.pattern
    sizes = reduced(space.comm, [np.abs(values[pattern.diagonal]).sum() for values in transports])
    values = np.sum([v / size for v, size in zip(transports, sizes, strict=True) if size], axis=0)
    logs, system = np.zeros((1, space.size)), Coupled(dynamics, [0], None)
    try:
        for _ in range(_BALANCINGS if sizes.any() else 0):
            scaled = rescaled(pattern.matrix(values), logs).data
            mirrored = pattern.transposed(scaled)
            both, ones = scaled + mirrored, np.ones(space.size)
            both[pattern.diagonal] = 0
            sums = pattern.matrix(both) @ ones
            both[pattern.diagonal] = -(1 + _ANCHOR) * sums + (sums == 0)
            system.factor(pattern.matrix(both))
            logs += system.solve((pattern.matrix(mirrored - scaled) @ ones)[None])
    except BlowUp:
        pass  # any weights leave the eigenvalues as they are
    finally:
        system.close()
    return logs[0] - global_max(space.comm, logs.max(initial=-np.inf))


def perron(
    system: Coupled, jacobian: csr_array, logs: np.ndarray
) -> tuple[float, float, np.ndarray] | None:
    """Bounds on the rightmost eigenvalue, and the logs of its mode, by Noda's iteration.

    It needs lumped mass, and no negative entry off the diagonal; otherwise this gives None. Then,
    for any positive v, the smallest and the largest of (J v)_i / (M v)_i enclose the eigenvalue
    (Collatz and Wielandt), and s is above it exactly if (s M - J)^-1 keeps positive vectors so.
    """
    comm, (free, own), shape = system.space.comm, system.free, (len(logs), -1)
    mass = system.mass @ np.ones(logs.size)
    matrix = csr_array(diags_array(1 / mass) @ jacobian @ diags_array(1.0 * free.ravel()))
    identity = csr_array(diags_array(1 / mass) @ system.mass)
    diagonal = csr_array(matrix.multiply(identity))
    others = csr_array(matrix - diagonal)
    scale, wrong = global_max(comm, [abs(diagonal).max(), -others[own.ravel()].min()])
    if wrong > _ROUNDING * scale:
        return None
    others.data = others.data.clip(min=0)
    matrix, low, high, tight = csr_array(others + diagonal), -np.inf, np.inf, _TIGHT * scale
    try:
        for _ in range(_NODA_STEPS):
            scaled = rescaled(matrix, logs)
            quotients = (scaled @ np.ones(logs.size)).reshape(shape)[own]
            most, least = global_max(
                comm, [quotients.max(initial=-np.inf), -quotients.min(initial=np.inf)]
            )
            stalled, low, high = high - most < tight, max(low, -least), most
            if high - low <= 10 * tight:
                break
            # Where parts of the habitat are cut off, the lower bound lags: test just below.
            shift = high - 10 * tight if stalled else high + tight / 10
            system.factor(shift * identity - scaled)
            step = np.where(free, system.solve(np.ones(own.shape)), 1)
            if global_max(comm, -step.min(initial=1)) >= 0:
                low = shift if stalled else low
                break
            logs = logs + np.log(step)
    except BlowUp:
        pass
    finally:
        system.close()
    return float(low), float(high), np.where(free, logs, -np.inf)
