"""From densities that have calmed down to the state that they are heading for, in long leaps.

A leap is a linearised implicit step. Leaps lengthen into Newton's method, but never carry a species
through 0 or beyond twice its size, nor turn back on their path.
"""

import math
from collections.abc import Callable

import numpy as np

from ecotone.longrun.flows.flow import Flow, Group
from ecotone.longrun.roles import Roles
from ecotone.parallel import largest

_LEAPS, _ESCAPING = 150, 30  # at most; and how many are kept short, to leave an unstable state
_FIRST, _FIRST_SEASONS = 10, 30  # the first leap: over the reactions' speed, and in seasons
_LONGEST = 10.0  # over the noise: the leap that is Newton's step, but regular on a continuum
_LONGEST_SEASONS = 1e6
_CONSERVING = 1e8  # over the fastest rate of movement: the longest leap that keeps 8 digits
_SLIGHT = 1e-3  # of its size: how far below 0 a leap may carry a species, or how far back
_TURNS = 2  # leaps that may turn back before the path counts as lost
_COLLAPSING = 0.1  # a species that two leaps in a row cut to this share is heading for 0
_CREEPING = 1e-5  # as is one that Newton's steps have slowly brought down to this share
_NOTICED = 1e-4  # and one that is dropped from above this share leaves a gap
_REFIT = 10  # times its accuracy: how far from where it was fitted a flow still serves
# A rising species must be let grow: below each relative rise, the next leap is so much longer.
_LENGTHENING = (0.02, 30), (0.2, 4), (math.inf, 1.5)


def descend(
    flow_for: Callable[[Group], Flow], roles: Roles, u: np.ndarray, present: Group,
    heading: np.ndarray, escape: float,
) -> tuple[np.ndarray, Group] | None:  # fmt: skip
    """The state, stable or not, and who is left in it. `heading` is how the means changed last.

    The first leaps are no longer than `escape`.
    """
    flow, u = flow_for(present), u.copy()
    speed, first = flow.speed(u), _units(flow, u)
    span, longest = _FIRST / speed, _LONGEST / flow.noise / speed
    if flow.period:
        span, longest = max(span, _FIRST_SEASONS * flow.period), _LONGEST_SEASONS * flow.period
    shortest = span
    if roles.conserved:  # rounding in a longer leap would change the total
        longest = min(longest, _CONSERVING / (flow.stiffness or speed))
    heading = np.clip(heading, -first, first) / first
    cuts, progress, fitted, turns = np.zeros(len(u)), math.inf, False, 0
    for count in range(_LEAPS):
        span = min(span, longest, escape if count < _ESCAPING else math.inf)
        if span == longest and not fitted:
            fitted = True
            flow.refit(u)
        change, sizes = flow.leap(u, list(present), span), _units(flow, u)
        moved, course = flow.sizes(change) / sizes, flow.means(change) / sizes
        too_far = not (moved <= 1 + _SLIGHT).all()
        turned = not too_far and _turns_back(course, heading)
        if too_far or turned or _crosses_zero(flow, u, change, sizes):
            span, turns = span / 4, turns + turned
            if span * speed < _SLIGHT or turns > _TURNS:
                return None
            continue
        u = u + change if flow.signed or flow.space.dimension else np.abs(u + change)
        heading, shares = course, flow.sizes(u) / sizes
        cuts = (cuts + 1) * (shares < _COLLAPSING)
        creeping = (span == longest) & (shares < 1) & (flow.sizes(u) < _CREEPING * first)
        if not flow.signed:
            gone = [i for i in present if cuts[i] >= 2 or creeping[i] or not shares[i]]
            if (flow.sizes(u) > _NOTICED * first)[gone].any():
                span = shortest  # or the others' quick response would throw the slow leaps off
            if flow_for(present := roles.drop(gone, u, present)) is not flow:
                return None  # only a plain run can tell a collapse
        last, progress = progress, float(moved[list(present)].max(initial=0))
        # On a continuum of states, rounding keeps the steps from getting shorter.
        stalled = last / 2 < progress < math.sqrt(flow.accuracy) / 100
        if not present or (span == longest and (progress < flow.accuracy or stalled)):
            return u, present
        fitted = fitted and progress < _REFIT * flow.accuracy
        rising = moved[shares > 1].max(initial=0)
        span *= (
            1 / _SLIGHT if progress < _SLIGHT else next(f for r, f in _LENGTHENING if rising < r)
        )
    return None


def _units(flow: Flow, u: np.ndarray) -> np.ndarray:
    return np.asarray(np.maximum(flow.sizes(u), flow.scales * flow.signed) + 1e-300)


def _crosses_zero(flow: Flow, u: np.ndarray, change: np.ndarray, sizes: np.ndarray) -> bool:
    below, was = (largest(flow.space.comm, -v.min(axis=1, initial=0)) for v in (u + change, u))
    return not flow.signed and bool((below > _SLIGHT * sizes + 2 * was).any())


def _turns_back(course: np.ndarray, heading: np.ndarray) -> bool:
    """As a leap does that has lost the true path, near a saddle or past a fold."""
    length, before = float(np.linalg.norm(course)), float(np.linalg.norm(heading))
    return bool(course @ heading < -length * before / 2 and length > max(before / 2, _SLIGHT))
