"""Newton's method, judged by the size of its corrections (Deuflhard, 2004, section 2.1).

Unlike the residual, those do not depend on how the equations are scaled, so a rare species counts
as much as a common one.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Iterate(NamedTuple):
    x: np.ndarray
    correction: np.ndarray  # the last, which led to x
    converged: bool


def newton(
    x: np.ndarray,
    correction: Callable[[np.ndarray], np.ndarray],
    most: int,
    size: Callable[[np.ndarray, np.ndarray], float] = lambda x, step: 1.0,
    tolerance: float = 0.0,
    monotone: bool = False,
) -> Iterate:
    """From the guess `x`, for at `most` so many iterations.

    `correction(x)` solves the linearised equations, and may damp what it finds. The iteration has
    converged once `size(x, correction)` is below the `tolerance`. If `monotone`, it is given up
    as soon as a correction is no smaller than the one before.
    """
    last = math.inf
    for _ in range(most):
        step = correction(x)
        length, x = size(x, step), x + step
        if length < tolerance:
            return Iterate(x, step, converged=True)
        if not length < (last if monotone else math.inf):
            break
        last = length
    return Iterate(x, step, converged=False)
