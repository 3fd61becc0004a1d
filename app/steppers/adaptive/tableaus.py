"""The Runge-Kutta pairs of the adaptive scheme."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(eq=False)
class Tableau:
    order: int
    explicit: np.ndarray
    implicit: np.ndarray
    weights: np.ndarray
    embedded: np.ndarray  # weights of one order less

    @cached_property
    def times(self) -> np.ndarray:
        return np.asarray(self.explicit.sum(axis=1))


def _square(*rows: list[float]) -> np.ndarray:
    return np.array([row + [0.0] * (len(rows) + 1 - len(row)) for row in ([], *rows)])


_DORMAND_PRINCE = _square(
    [1 / 5],
    [3 / 40, 9 / 40],
    [44 / 45, -56 / 15, 32 / 9],
    [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
    [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
    [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
)
# Dormand and Prince's 5(4) pair. Its last stage is the solution, and the next step's first.
EXPLICIT = Tableau(
    5,
    _DORMAND_PRINCE,
    np.zeros((7, 7)),
    _DORMAND_PRINCE[-1],
    np.array([5179 / 57600, 0, 7571 / 16695, 393 / 640, -92097 / 339200, 187 / 2100, 1 / 40]),
)

_ENLARGED = _square(
    [2 / 9],
    [1 / 12, 1 / 4],
    [55 / 324, -25 / 108, 50 / 81],
    [83 / 330, -13 / 22, 61 / 66, 9 / 110],
    [-19 / 28, 9 / 4, 1 / 7, -27 / 7, 22 / 7],
    [19 / 200, 0, 3 / 5, -243 / 400, 33 / 40, 7 / 80],
)
_FOURTH = np.array([431 / 5000, 0, 333 / 500, -7857 / 10000, 957 / 1000, 193 / 2000, -1 / 50])
_CAUTION = 12  # on u' = c u, the estimate then exceeds the true error by as much as EXPLICIT's does
# Their pair 7S, which gives up some accuracy to stay stable further along the negative axis.
WIDE = Tableau(
    5,
    _ENLARGED,
    np.zeros((7, 7)),
    _ENLARGED[-1],
    _ENLARGED[-1] + _CAUTION * (_FOURTH - _ENLARGED[-1]),
)

_DIAGONALLY_IMPLICIT = _square(
    [1 / 4, 1 / 4],
    [8611 / 62500, -1743 / 31250, 1 / 4],
    [5012029 / 34652500, -654441 / 2922500, 174375 / 388108, 1 / 4],
    [15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768,
     2285395 / 8070912, 1 / 4],
    [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211, 1 / 4],
)  # fmt: skip
# Kennedy and Carpenter's additive pair ARK4(3)6L[2]SA.
ADDITIVE = Tableau(
    4,
    _square(
        [1 / 2],
        [13861 / 62500, 6889 / 62500],
        [-116923316275 / 2393684061468, -2731218467317 / 15368042101831,
         9408046702089 / 11113171139209],
        [-451086348788 / 2902428689909, -2682348792572 / 7519795681897,
         12662868775082 / 11960479115383, 3355817975965 / 11060851509271],
        [647845179188 / 3216320057751, 73281519250 / 8382639484533, 552539513391 / 3454668386233,
         3354512671639 / 8306763924573, 4040 / 17871],
    ),
    _DIAGONALLY_IMPLICIT,
    _DIAGONALLY_IMPLICIT[-1],
    np.array([4586570599 / 29645900160, 0, 178811875 / 945068544, 814220225 / 1159782912,
              -3700637 / 11593932, 61727 / 225920]),
)  # fmt: skip
