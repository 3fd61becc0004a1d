"""What is kept of each draw's run."""

from typing import NamedTuple

import numpy as np


class Courses(NamedTuple):
    """Of mean densities, as (draws, rows, species). From a failure on, `means` are NaN."""

    means: np.ndarray
    lows: np.ndarray  # the lowest since the row before
    catch: np.ndarray  # likewise

    @classmethod
    def blank(cls, draws: int, rows: int, species: int) -> "Courses":
        shape = draws, rows, species
        return cls(np.full(shape, np.nan), np.full(shape, np.inf), np.zeros(shape))
