"""Pseudo-transient continuation (Kelley and Keyes, 1998), from densities that change slowly.

Linearised backward Euler steps lengthen until they are Newton's. So that they reach the state that
the true path does, none may carry a species through 0, double it, or turn back on the path.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ecotone.longrun.flows.flow import Flow, Group
from ecotone.longrun.roles import Roles
from ecotone.parallel import global_max

_MOST_STEPS = 150
_ESCAPING_STEPS = 30  # these are kept short, so that an unstable state can be left
_FIRST_STEP = 10  # over the speed of the reactions
_FIRST_SEASONS = 30  # the first step, where there are seasons
_LONGEST_STEP = 10.0  # over the noise: Newton's step, but still regular on a continuum of states
_LONGEST_SEASONS = 1e6
_CONSERVING_STEP = 1e8  # over the fastest rate of movement: it keeps 8 digits of a conserved total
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
    flow, u = flow_for(present), u.copy()
    speed, first_sizes = flow.speed(u), _units(flow, u)
    first_step, longest = _step_limits(flow, roles, speed)
    direction = np.clip(direction, -first_sizes, first_sizes) / first_sizes
    dt, progress, linearised = first_step, math.inf, False
    collapses, reversals = np.zeros(len(u)), 0
    for count in range(_MOST_STEPS):
        dt = min(dt, longest, longest_at_first if count < _ESCAPING_STEPS else math.inf)
        is_newton = dt == longest
        if is_newton and not linearised:
            flow.linearise_at(u)
            linearised = True
        change, sizes = flow.implicit_step(u, list(present), dt), _units(flow, u)
        moved, new_direction = flow.sizes(change) / sizes, flow.means(change) / sizes

        too_far = not (moved <= 1 + _SLIGHT).all()
        turned_back = not too_far and _turns_back(new_direction, direction)
        if too_far or turned_back or _crosses_zero(flow, u, change, sizes):
            dt /= 4
            reversals += turned_back
            if dt * speed < _SLIGHT or reversals > _MOST_REVERSALS:
                return None
            continue
        u, direction = u + change, new_direction
        if not (flow.signed or flow.space.dimension):
            u = np.abs(u)  # a point's runs follow logarithms

        new_sizes = flow.sizes(u)
        ratios = new_sizes / sizes
        collapses = np.where(ratios < _COLLAPSING, collapses + 1, 0)
        if not flow.signed:
            creeping = is_newton & (ratios < 1) & (new_sizes < _CREEPING * first_sizes)
            lost = [i for i in present if collapses[i] >= 2 or creeping[i] or not ratios[i]]
            if (new_sizes > _NOTICED * first_sizes)[lost].any():
                dt = first_step  # or the others' quick response would throw the long steps off
            present = roles.drop(lost, u, present)
            if flow_for(present) is not flow:
                return None  # a stock under a fixed catch is gone, which only a plain run can tell

        last_progress, progress = progress, float(moved[list(present)].max(initial=0))
        # On a continuum of states, rounding keeps the steps from getting smaller.
        stalled = last_progress / 2 < progress < math.sqrt(flow.accuracy) / 100
        if not present or (dt == longest and (progress < flow.accuracy or stalled)):
            return Equilibrium(u, present)
        linearised = linearised and progress < _NEARBY * flow.accuracy
        dt *= _lengthening(progress, rise=moved[ratios > 1].max(initial=0))
    return None


def _step_limits(flow: Flow, roles: Roles, speed: float) -> tuple[float, float]:
    """The first step, and the longest."""
    first, longest = _FIRST_STEP / speed, _LONGEST_STEP / flow.noise / speed
    if flow.period:
        first = max(first, _FIRST_SEASONS * flow.period)
        longest = _LONGEST_SEASONS * flow.period
    if roles.conserved:
        longest = min(longest, _CONSERVING_STEP / (flow.stiffness or speed))
    return first, longest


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
