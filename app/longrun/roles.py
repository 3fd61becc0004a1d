"""Who can be absent, and with whom: read off the reactions, sources and boundaries."""

from collections.abc import Iterable
from functools import cache, cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from ecotone.errors import InputError
from ecotone.formulas.expression import is_zero
from ecotone.longrun.flows.flow import Flow, Group
from ecotone.parallel import global_max, reduced
from ecotone.space.operators.reactions import per_capita_of

_LEVELS = 1e-6, 1.0, 1e6  # of the others' scales: one may feed a species only when common
_LADDER = 10.0 ** np.arange(-15, 25, 0.5)  # densities, over their scale, to look for a ceiling at
_RISING = 1e-9  # relative: a smaller rise of the growth per capita is rounding


class _Signs(NamedTuple):
    """Whether each species does so anywhere. In a signed model, any change counts as a gain."""

    gains: np.ndarray
    loses: np.ndarray


class Roles:
    """Collective.

    A `supplied` species is fed from outside, or by such a one, and is never absent. A `drained`
    one loses even at 0, as under a fixed catch: once there, it has collapsed and the taking stops.
    """

    def __init__(self, flow: Flow) -> None:
        self.flow, system = flow, flow.equations.system
        self.everyone = tuple(range(len(flow.names)))
        # Those that may change even at a density of 0.
        self._open = [
            i
            for i, (name, species) in enumerate(system.species.items())
            if not is_zero(per_capita_of(system, name)[1])
            or species.terms
            or any(side.value or side.flux for side in species.boundary.values())
            or any(name in event.add or name in event.set for event in flow.events)
        ]
        self._signs, self._fades = cache(self._signs_among), cache(self._fades_alone)
        self.supplied = self.closure(())
        self.drained = () if flow.signed else tuple(filter(self._loses_when_absent, self._open))
        self.starting = self.closure(np.flatnonzero(flow.sizes(flow.initial) > 0).tolist())
        self.groups = {i: self._group(i) for i in self.everyone if i not in self.supplied}
        for i, event in product(self.drained, flow.events):
            if flow.names[i] in {*event.add, *event.set}:
                raise InputError(
                    f"events.{event.name}: restocks {flow.names[i]}, which a fixed catch can empty,"
                    " and the long run of that cannot be analysed; use effort, or `ecotone run`"
                )

    def _loses_when_absent(self, i: int) -> bool:
        return bool(self._signs(tuple(j for j in self.everyone if j != i)).loses[i])

    def _signs_among(self, present: Group) -> _Signs:
        """With only these there, at random densities of several sizes, all through the season."""
        flow = self.flow
        gains, loses = np.zeros((2, len(self.everyone)), bool)
        field = flow.scales[:, None] * (0.5 + flow.equations.noise(3))
        field *= np.isin(self.everyone, present)[:, None]
        for level in _LEVELS if present else (1.0,):
            for t in flow.moments:
                change = np.nan_to_num(flow.change(t, level * field))
                gains |= (change > 0).any(axis=1)
                loses |= (change < 0).any(axis=1)
            for after in flow.jumped(level * field):
                gains |= (after > level * field).any(axis=1)
        gains, loses = global_max(flow.space.comm, [1.0 * gains, 1.0 * loses]) > 0
        return _Signs(gains | loses if flow.signed else gains, loses)

    def closure(self, species: Iterable[int]) -> Group:
        """These, and all that they or the outside feed."""
        present = tuple(sorted(species))
        while fed := [i for i in self._open if i not in present and self._signs(present).gains[i]]:
            present = tuple(sorted([*present, *fed]))
        return present

    def drop(self, species: Iterable[int], u: np.ndarray, present: Group) -> Group:
        """Empties these, and gives those that are left. Who is fed stays, unless it collapsed."""
        gone = set(species)
        kept = set(self.closure(set(present) - gone)) & set(present)
        kept -= gone & set(self.drained)
        u[sorted(set(present) - kept)] = 0
        return tuple(sorted(kept))

    def _group(self, i: int) -> Group:
        """The fewest that must be absent with it, for it to stay absent."""
        if i not in self._open:
            return (i,)
        # The infected need hosts, but hosts are no stage of theirs. So those stay first that can
        # last alone, or that it cannot feed.
        present, its_own = self.supplied, self.closure([i])
        ranks = {j: (j in self._open, self._fades(j), j in its_own) for j in self.everyone}
        for j in sorted(self.everyone, key=ranks.__getitem__):
            if i not in (more := self.closure({*present, j})):
                present = more
        return tuple(j for j in self.everyone if j not in present)

    def _fades_alone(self, i: int) -> bool:
        """Whether its own reaction takes it away, when it is scarce and nobody else is there."""
        flow = self.flow
        u = np.zeros_like(flow.initial)
        u[i] = _LEVELS[0] * flow.scales[i]
        with np.errstate(all="ignore"):
            return bool(reduced(flow.space.comm, flow.reactions(u)[i].sum()) < 0)

    def _ladder(self, i: int, others: np.ndarray) -> np.ndarray:
        """At each density of the ladder: whether its growth per capita is positive, or rises."""
        members = np.isin(self.everyone, self.groups.get(i, (i,)))[:, None, None]
        ladder = self.flow.scales[:, None, None] * _LADDER[:, None]
        with np.errstate(all="ignore"):
            rates = self.flow.reactions(np.where(members, ladder, others[:, None]))[i] / ladder[i]
            rising = np.diff(rates, axis=0) > _RISING * np.abs(rates[1:])
        anywhere = [(rates[1:] > 0).any(axis=1), rising.any(axis=1)]
        return global_max(self.flow.space.comm, anywhere) > 0

    @cached_property
    def ceilings(self) -> np.ndarray:
        """Densities above which each species' growth per capita is negative, and only falls.

        No state of a lone species lies above. Where there is none: ten times the scale.
        """
        flow, found = self.flow, 10 * self.flow.scales
        for i, others in product(self.everyone, (0 * flow.initial, flow.initial)):
            last_lively = np.flatnonzero(self._ladder(i, others).any(axis=0)).max(initial=0)
            if last_lively + 2 < len(_LADDER):
                found[i] = max(found[i], flow.scales[i] * _LADDER[last_lively + 2])
        return found

    @cached_property
    def managed(self) -> bool:
        """Whether events, rules, extra terms or movement that heeds densities make a threshold."""
        equations = self.flow.equations
        steered = any(each.follows for each in equations.transports)
        system = equations.system
        return bool(system.events or system.ruled or system.has_terms or steered)

    @cached_property
    def crowded(self) -> bool:
        """Whether this is one species whose growth per capita never rises: it has one end."""
        alone = len(self.everyone) == 1 and not self.managed
        return alone and not self._ladder(0, self.flow.initial)[1].any()
