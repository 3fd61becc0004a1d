"""The densities of the last few steps, and what can take further ones."""

from typing import Protocol

import numpy as np

from ecotone.kernels.native import aligned
from ecotone.space.operators.state import LEVELS, Times


class History:
    """A ring of (species, nodes) arrays. A step moves `turn` on, and copies nothing."""

    def __init__(self, levels: int, species: int, nodes: int) -> None:
        slots = max(levels + 1, len(LEVELS))  # one more than the scheme reads, for u^(n+1)
        self.store = aligned(slots, species, nodes)
        self.turn = 0  # the slot of u^n

    def past(self, back: int = 0) -> np.ndarray:
        """u^n, or the level so many steps before it."""
        return np.asarray(self.store[(self.turn - back) % len(self.store)])

    @property
    def new(self) -> np.ndarray:
        """Where u^(n+1) goes."""
        return self.past(-1)

    def rotate(self, steps: int) -> None:
        self.turn = (self.turn + steps) % len(self.store)


class Steps(Protocol):
    """Takes steps of one scheme."""

    @property
    def iterations(self) -> int: ...

    def take(self, history: History, times: Times, first: int, count: int) -> np.ndarray:
        """Step to `count` of the `times`, from the `first`. Each step rotates the history.

        Returns this rank's share of the harvest's part of a - L, as (steps, species).
        """

    def restart(self) -> None:
        """The densities have jumped."""

    def close(self) -> None: ...
