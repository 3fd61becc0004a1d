"""The states of a run in reverse order, from a bounded number of them (Griewank, 1992)."""

from collections.abc import Callable, Iterator

import numpy as np

Advance = Callable[[int, np.ndarray], np.ndarray]  # from the k-th state to the next


class Checkpoints:
    """Evenly spaced, and at most `slots` of them: when those are full, every other one goes."""

    def __init__(self, slots: int, first: int = 0) -> None:
        self.slots, self.first, self.end, self.spacing = slots, first, first, 1
        self._states: dict[int, np.ndarray] = {}

    def add(self, state: np.ndarray) -> None:
        """The next of the run's states."""
        self._states[self.end] = state
        if not self._is_kept(self.end):
            del self._states[self.end]
        elif len(self._states) > self.slots:
            self.spacing *= 2
            self._states = {k: each for k, each in self._states.items() if self._is_kept(k)}
        self.end += 1

    def _is_kept(self, k: int) -> bool:
        return (k - self.first) % self.spacing == 0

    def backwards(self, advance: Advance) -> Iterator[tuple[int, np.ndarray]]:
        """Every state with its number, the last first.

        The stretch after a checkpoint is run again, with checkpoints of its own. Each such level
        costs one more run, and multiplies the length that can be handled by half the `slots`.
        """
        end = self.end
        while self._states:
            first, state = self._states.popitem()
            if end - first == 1:
                yield first, state
            else:
                stretch = Checkpoints(self.slots, first)
                stretch.add(state)
                for k in range(first, end - 1):
                    stretch.add(state := advance(k, state))
                yield from stretch.backwards(advance)
            end = first
