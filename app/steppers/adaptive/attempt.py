"""What an attempt at an adaptive step gives."""

from typing import NamedTuple

import numpy as np


class StepAttempt(NamedTuple):
    fields: np.ndarray
    errors: np.ndarray  # per species, the largest on this rank
    catch: np.ndarray
    sizes: np.ndarray  # the largest of each field on this rank

    @classmethod
    def of(
        cls, fields: np.ndarray, errors: np.ndarray, catch: np.ndarray, owned: int
    ) -> "StepAttempt":
        return cls(fields, largest_values(errors, owned), catch, largest_values(fields, owned))


def largest_values(fields: np.ndarray, owned: int) -> np.ndarray:
    """Of each row, by magnitude; NaN if it holds one."""
    own = fields[:, :owned]
    return np.maximum(own.max(axis=1, initial=0), -own.min(axis=1, initial=0))
