"""What an attempt at an adaptive step gives."""

from typing import NamedTuple

import numpy as np

from ecotone.kernels.cache import compiled
from ecotone.kernels.intrinsics import magnitude


class Trial(NamedTuple):
    fields: np.ndarray
    errors: np.ndarray  # per species, the largest on this rank
    catch: np.ndarray


@compiled
def largest_values(fields: np.ndarray, owned: int) -> np.ndarray:
    sizes = np.empty(len(fields), np.int64)
    for i in range(len(fields)):
        size = 0
        for j in range(owned):
            size = max(size, magnitude(fields[i, j]))
        sizes[i] = size
    return sizes.view(np.float64)
