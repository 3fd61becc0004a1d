"""Who can be absent, and with whom: read off the reactions, sources and boundaries."""

from collections.abc import Iterable
from functools import cache, cached_property
from itertools import product

import numpy as np

from ecotone.errors import InputError
from ecotone.formulas.expression import is_zero
from ecotone.longrun.flows.flow import Flow, Group
from ecotone.parallel import global_max, reduced
from ecotone.space.operators.reactions import per_capita_of

_LEVELS = 1e-6, 1.0, 1e6  # of the others' scales: one may feed a species only when common
_BALANCED = 1e-10  # of the gross change: a sum of species that changes less is conserved
_LADDER = 10.0 ** np.arange(-15, 25, 0.5)  # densities, over their scale, to look for a ceiling at
_RISING = 1e-9  # relative: a smaller rise of the growth per capita is rounding


class Roles:
    """Collective.

    A `supplied` species is fed from outside, or by such a one, and is never absent. A `drained`
    one loses even at 0, as under a fixed catch: once there, it has collapsed and the taking stops.
    """

    def __init__(self, flow: Flow) -> None:
        self.flow, system = flow, flow.equations.system
        self.everyone = tuple(range(len(flow.names)))
        self._open = [
            i
            for i, (name, species) in enumerate(system.species.items())
            if not is_zero(per_capita_of(system, name)[1])
            or any(side.value or side.flux for side in species.boundary.values())
            or any(name in event.add or name in event.set for event in flow.events)
        ]
        self._signs = cache(self._signs_among)
        self.supplied = self.closure(())
        others = [self.closure(set(self.everyone) - {i}, passes=0) for i in self._open]
        losing = [i for i, rest in zip(self._open, others, strict=True) if self._signs(rest)[1][i]]
        self.drained = () if flow.signed else tuple(losing)
        self.starting = self.closure(np.flatnonzero(flow.sizes(flow.initial) > 0).tolist())
        self.groups = {i: self._group(i) for i in self.everyone if i not in self.supplied}
        for i, event in product(self.drained, flow.events):
            if flow.names[i] in {*event.add, *event.set}:
                raise InputError(
                    f"events.{event.name}: restocks {flow.names[i]}, which a fixed catch can empty,"
                    " and the long run of that cannot be analysed; use effort, or `ecotone run`"
                )

    def _signs_among(self, present: Group) -> np.ndarray:
        """With only these there: whether each species gains anywhere, and whether it loses."""
        flow, found = self.flow, np.zeros((2, len(self.everyone)))
        field = flow.scales[:, None] * (0.5 + flow.noise_field(3))
        field *= np.isin(self.everyone, present)[:, None]
        for level in _LEVELS if present else (1.0,):
            for t in flow.moments:
                change = np.nan_to_num(flow.change(t, level * field))
                found = np.maximum(found, [(change > 0).any(axis=1), (change < 0).any(axis=1)])
            for after in flow.jumped(level * field):
                found[0] = np.maximum(found[0], (after > level * field).any(axis=1))
        gains, losses = global_max(flow.space.comm, found) > 0
        return np.array([gains | (losses & flow.signed), losses])

    def closure(self, species: Iterable[int], passes: int = 1000) -> Group:
        """These, and all that they or the outside feed."""
        present = tuple(sorted(species))
        for _ in range(passes):
            waiting = [i for i in self._open if i not in present]
            if not (fed := [i for i in waiting if self._signs(present)[0][i]]):
                break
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
        # Those that it cannot feed come first: the infected need hosts, but hosts are no stage.
        present, its_own = self.supplied, self.closure([i])
        for j in sorted(self.everyone, key=lambda j: (j in self._open, j in its_own)):
            if i not in (more := self.closure({*present, j})):
                present = more
        return tuple(j for j in self.everyone if j not in present)

    @cached_property
    def conserved(self) -> Group:
        """The species in any sum that never changes. Another total would be another problem."""
        return tuple(np.flatnonzero(self.sums.any(axis=0)).tolist())

    @cached_property
    def sums(self) -> np.ndarray:
        """A row of weights on the species for each such sum."""
        flow, rng, count = self.flow, np.random.default_rng(0), len(self.everyone)
        times = rng.choice(flow.moments, count + 3).tolist() + flow.moments
        fields = [
            flow.scales[:, None] * rng.uniform(0.1, 2, (count, 1)) * (0.5 + flow.noise_field(k))
            for k in range(len(times))
        ]
        owned, mass = flow.space.owned, flow.space.mass
        jumps = [((after - u) * mass)[:, :owned] for u in fields for after in flow.jumped(u)]
        changes = np.nan_to_num([*map(flow.change, times, fields), *jumps])
        net, gross = reduced(flow.space.comm, [changes.sum(axis=2), np.abs(changes).sum(axis=2)])
        sizes = np.where(gross.any(axis=0), gross.max(axis=0), 1)
        _, strengths, sums = np.linalg.svd(net / sizes, full_matrices=False)
        return np.asarray(
            (sums * (np.abs(sums) > np.sqrt(_BALANCED)))[strengths < _BALANCED] / sizes
        )

    def _ladder(self, i: int, others: np.ndarray) -> np.ndarray:
        """Between the rungs: whether its growth per capita is positive anywhere, or rises."""
        members = np.isin(self.everyone, self.groups.get(i, (i,)))[:, None, None]
        ladder = self.flow.scales[:, None, None] * _LADDER[:, None]
        with np.errstate(all="ignore"):
            rates = self.flow.reactions(np.where(members, ladder, others[:, None]))[i] / ladder[i]
            rising = np.diff(rates, axis=0) > _RISING * np.abs(rates[1:])
        return (
            global_max(self.flow.space.comm, [(rates[1:] > 0).any(axis=1), rising.any(axis=1)]) > 0
        )

    @cached_property
    def ceilings(self) -> np.ndarray:
        """Densities above which each species' growth per capita is negative, and only falls.

        No state of a lone species lies above. Where there is none: ten times the scale.
        """
        flow, found = self.flow, 10 * self.flow.scales
        for i, others in product(self.everyone, (0 * flow.initial, flow.initial)):
            above = np.flatnonzero(self._ladder(i, others).any(axis=0)).max(initial=0) + 2
            found[i] = max(found[i], flow.scales[i] * _LADDER[above] if above < len(_LADDER) else 0)
        return found

    @cached_property
    def managed(self) -> bool:
        """Whether events, rules or movement that heeds densities may make a threshold."""
        equations = self.flow.equations
        steered = any(each.follows for each in equations.transports)
        return bool(self.flow.events or equations.system.ruled or steered)

    @cached_property
    def crowded(self) -> bool:
        """Whether this is one species whose growth per capita never rises: it has one end."""
        alone = len(self.everyone) == 1 and not self.managed
        return alone and not self._ladder(0, self.flow.initial)[1].any()
