"""Pseudo-transient continuation (Kelley and Keyes, 1998), from densities that change slowly.

Linearised backward Euler steps lengthen until they are Newton's. So that they reach the state that
the true path does, none may carry a species through 0, double it, or turn back on the path.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ecotone.longrun.flows.flow import Flow, Group
from ecotone.longrun.roles import Roles
from ecotone.parallel import global_max
from ecotone.solvers.newton import newton

_MOST_STEPS = 150
_ESCAPING_STEPS = 30  # these are kept short, so that an unstable state can be left
_FIRST_STEP = 10  # over the speed of the reactions
_FIRST_SEASONS = 30  # the first step, where there are seasons
_LONGEST_STEP = 10.0  # over the noise: Newton's step, but still regular on a continuum of states
_LONGEST_SEASONS = 1e6
_SLIGHT = 1e-3  # of its size: how far below 0 a step may carry a species, or how far back
_MOST_REVERSALS = 2  # steps that may turn back before the path counts as lost
_COLLAPSING = 0.1  # a species that two steps in a row cut to this share is heading for 0
_CREEPING = 1e-5  # as is one that Newton's steps have slowly brought down to this share
_NOTICED = 1e-4  # the others feel the loss of a species that still had this share
_NEARBY = 10  # times its accuracy: how far from where it was linearised a flow still serves


class Equilibrium(NamedTuple):
    """Stable or not. With seasons, it is the start of a periodic state."""

    fields: np.ndarray
    present: Group


def pseudo_transient(
    flow_for: Callable[[Group], Flow],
    roles: Roles,
    u: np.ndarray,
    present: Group,
    direction: np.ndarray,
    longest_at_first: float,
) -> Equilibrium | None:
    """None if the path is lost. `direction` is how the mean densities changed last."""
    path = _Path(flow_for, roles, u, present, direction, longest_at_first)
    with suppress(_PathLost):
        found = newton(u, path.correction, _MOST_STEPS, path.distance, path.flow.accuracy)
        if found.converged:
            return Equilibrium(found.x, path.present)
    return None


class _PathLost(Exception):
    pass


class _Path:
    """Chooses the length `dt` of each step, and leaves out the species that are lost on the way."""

    def __init__(
        self,
        flow_for: Callable[[Group], Flow],
        roles: Roles,
        u: np.ndarray,
        present: Group,
        direction: np.ndarray,
        longest_at_first: float,
    ) -> None:
        self.flow_for, self.roles, self.present = flow_for, roles, present
        self.flow = flow = flow_for(present)
        self.speed, self.first_sizes = flow.speed(u), _units(flow, u)
        self.first_step, self.longest = _step_limits(flow, self.speed)
        self.dt, self.longest_at_first = self.first_step, longest_at_first
        self.direction = np.clip(direction, -self.first_sizes, self.first_sizes) / self.first_sizes
        self.attempts = self.reversals = 0
        self.collapses = np.zeros(len(u))  # steps in a row that have cut each species down
        self.progress = math.inf  # the largest relative change in the last step
        self.linearised, self.remaining = False, 1.0

    def distance(self, u: np.ndarray, change: np.ndarray) -> float:
        """From the state. Only Newton's own steps tell that; until then it counts as far."""
        return self.remaining

    def correction(self, u: np.ndarray) -> np.ndarray:
        flow, sizes = self.flow, _units(self.flow, u)
        change = self._acceptable_change(u, sizes)
        moved, new = flow.sizes(change) / sizes, u + change
        if not (flow.signed or flow.space.dimension):
            new = np.abs(new)  # a point's runs follow logarithms
        ratios = flow.sizes(new) / sizes
        if not flow.signed:
            self._drop_lost(new, ratios)
        before, self.progress = self.progress, float(moved[list(self.present)].max(initial=0))
        # On a continuum of states, rounding keeps the steps from getting smaller.
        stalled = before / 2 < self.progress < math.sqrt(flow.accuracy) / 100
        if not self.present:
            self.remaining = 0.0
        elif self.dt == self.longest:
            self.remaining = 0.0 if stalled else self.progress
        self.linearised = self.linearised and self.progress < _NEARBY * flow.accuracy
        self.dt *= _lengthening(self.progress, rise=moved[ratios > 1].max(initial=0))
        return np.asarray(flow.conserved.restored(new, self.present) - u)

    def _acceptable_change(self, u: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """The step is shortened until it keeps to the true path."""
        flow = self.flow
        while self.attempts < _MOST_STEPS:
            self.dt = min(self.dt, self.longest)
            if self.attempts < _ESCAPING_STEPS:
                self.dt = min(self.dt, self.longest_at_first)
            self.attempts += 1
            if self.dt == self.longest and not self.linearised:
                flow.linearise_at(u)
                self.linearised = True
            change = flow.implicit_step(u, list(self.present), self.dt)
            direction = flow.means(change) / sizes
            too_far = not (flow.sizes(change) / sizes <= 1 + _SLIGHT).all()
            turned_back = not too_far and _turns_back(direction, self.direction)
            if not (too_far or turned_back or _crosses_zero(flow, u, change, sizes)):
                self.direction = direction
                return change
            self.dt /= 4
            self.reversals += turned_back
            if self.dt * self.speed < _SLIGHT or self.reversals > _MOST_REVERSALS:
                break
        raise _PathLost

    def _drop_lost(self, u: np.ndarray, ratios: np.ndarray) -> None:
        """Empties in `u` those that are heading for 0. `ratios` are of its sizes to the last."""
        shares = self.flow.sizes(u) / self.first_sizes
        self.collapses = np.where(ratios < _COLLAPSING, self.collapses + 1, 0)
        creeping = (self.dt == self.longest) & (ratios < 1) & (shares < _CREEPING)
        lost = [i for i in self.present if self.collapses[i] >= 2 or creeping[i] or not ratios[i]]
        if (shares[lost] > _NOTICED).any():
            self.dt = self.first_step  # or the others' quick response would throw long steps off
        self.present = self.roles.drop(lost, u, self.present)
        if self.flow_for(self.present) is not self.flow:
            raise _PathLost  # a stock under a fixed catch is gone, which only a plain run can tell


def _step_limits(flow: Flow, speed: float) -> tuple[float, float]:
    """The first step, and the longest."""
    if flow.period:
        return max(
            _FIRST_STEP / speed, _FIRST_SEASONS * flow.period
        ), _LONGEST_SEASONS * flow.period
    return _FIRST_STEP / speed, _LONGEST_STEP / flow.noise / speed


def _lengthening(progress: float, rise: float) -> float:
    """A long implicit step would stop a rising species, so steps lengthen slowly while one does."""
    if progress < _SLIGHT:
        return 1 / _SLIGHT
    if rise < 0.02:
        return 30
    return 4 if rise < 0.2 else 1.5


def _units(flow: Flow, u: np.ndarray) -> np.ndarray:
    """Each species' size; in a signed model at least its scale, since it may pass through 0."""
    return np.asarray(np.maximum(flow.sizes(u), flow.scales * flow.signed) + 1e-300)


def _crosses_zero(flow: Flow, u: np.ndarray, change: np.ndarray, sizes: np.ndarray) -> bool:
    def depth(fields: np.ndarray) -> np.ndarray:
        return global_max(flow.space.comm, -fields.min(axis=1, initial=0))

    return not flow.signed and bool((depth(u + change) > _SLIGHT * sizes + 2 * depth(u)).any())


def _turns_back(direction: np.ndarray, before: np.ndarray) -> bool:
    """As a step does that has lost the true path, near a saddle or past a fold."""
    length, length_before = float(np.linalg.norm(direction)), float(np.linalg.norm(before))
    opposed = direction @ before < -length * length_before / 2
    return bool(opposed and length > max(length_before / 2, _SLIGHT))
