"""What a stepper offers to the integration loop."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np


class Moment(NamedTuple):
    """The arrays belong to the stepper, and change when it goes on."""

    t: Any  # a number; after `Stepper.expect`, perhaps an array
    fields: np.ndarray  # (species, nodes), ghosts up to date
    catch: np.ndarray  # this rank's share of each species' harvest so far


class Saved(NamedTuple):
    facts: dict[str, Any]  # the same on every rank
    sums: np.ndarray  # this rank's share
    fields: np.ndarray  # (rows, nodes)


class Stepper(ABC):
    """Takes steps, of a length that it controls itself. `Integration` is the loop around it."""

    t: float
    steps: int
    barrier = math.inf  # the time of the next restart: no step may pass it

    def expect(self, times: np.ndarray) -> None:  # noqa: B027
        """On a point: only these will be asked for, so `advance` may answer several at once.

        They are then its `t`, from the target on, and the last axis of its fields and catch.
        """

    @abstractmethod
    def advance(self, target: float, budget: int) -> Moment | None:
        """The state at `target`, or None if `budget` steps did not reach it."""

    @abstractmethod
    def current(self) -> Moment:
        """The state at `t`."""

    @abstractmethod
    def restart(self, moment: Moment) -> None:
        """Go on from these densities, with no history, at the time that was just reached."""


class Resumable(Stepper):
    """A stepper that a run can save, and go on with later."""

    @abstractmethod
    def save(self) -> Saved: ...

    @abstractmethod
    def restore(self, saved: Saved) -> None: ...

    @abstractmethod
    def statistics(self) -> dict[str, int]: ...

    @abstractmethod
    def close(self) -> None:
        """Free PETSc's objects now: its garbage collection needs every rank at once."""
