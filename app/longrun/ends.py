"""Every end that the species can come to, from starts that are chosen to find them all."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ecotone.forms.model import Model
from ecotone.inputs.values import Setup
from ecotone.longrun import wellmixed
from ecotone.longrun.community import Community
from ecotone.longrun.fate import State, fate
from ecotone.longrun.flows.spectra import NoEigenvalue
from ecotone.longrun.roles import Roles

_BUDGET = 0.25  # of the search from the scenario's own start
_MOST_STARTS = 24
_MOST_FOR_STARTS = 4  # species, where the roots are only starts
_OFF_ROOT = 1.01  # so that a start leaves an unstable root
_LOW = 1e-6  # of the scenario's start
_SAME = 1e-2  # relative gap between the mean densities of two states


def _invasion_rates_decide_outcome(model: Model, roles: Roles) -> bool:
    """If they do not, stable states must be searched for from several starts."""
    if roles.crowded:
        return True  # one species whose growth per capita only falls has one stable state
    if roles.drained or roles.managed:
        return False  # a fixed catch, an event or a rule can make a threshold
    if model.one_resource:
        return True
    # Without an Allee effect they do too, but on a point the search is cheap enough to be sure.
    return model.self_limiting and bool(roles.flow.space.dimension)


class Ends:
    """Collective. `states` are all that were met, and `stable` those that nobody can enter.

    `roots` are the uniform equilibria, where the habitat is uniform.
    """

    def __init__(self, setup: Setup, found: Community) -> None:
        self.found, self.flow, roles = found, found.flow, found.roles
        own, self.roots = found.long_run(), None
        states = [own, *found.states.values()]
        uniform, count = wellmixed.is_uniform(setup) and not self.flow.events, len(found.names)
        plain = _invasion_rates_decide_outcome(setup.system.model, roles)
        roots: list[dict[str, Any]] = []
        if count <= (wellmixed.MOST_SPECIES if uniform else _MOST_FOR_STARTS * (not plain)):
            seen = [self.flow.means(state.fields) for state in states if state.known]
            roots = wellmixed.WellMixed(roles).equilibria(seen)
            self.roots = roots if uniform else None
        for root in self.roots or () if self.flow.space.dimension else ():
            if (root["turing"] or {}).get("wavelength"):
                root["turing"]["fits"] = self._fits(root)
        starts = [self._field(r) * _OFF_ROOT for r in roots if self._worth_a_start(r)]
        starts = [] if roles.crowded else starts
        searching = not plain and not roles.conserved and (not uniform or self.flow.singular)
        if searching:  # from above, all together and each group alone; and from below
            above = roles.ceilings[:, None] + 0 * self.flow.initial
            alone = [
                self._only({*group, *roles.supplied}, above)
                for group in sorted({*roles.groups.values()})
            ]
            starts += [*alone[:_MOST_FOR_STARTS], above, _LOW * self.flow.initial]
        for start in [] if roles.conserved else starts[-_MOST_STARTS:]:
            means = self.flow.means(start := self._only(roles.starting, start)) / _OFF_ROOT
            if not any(self._alike(means, state) for state in states):
                states.append(fate(found, start, _BUDGET))
        for state in self._distinct(states) if searching else ():  # and where each invasion leads
            if (
                state.known
                and state.present
                and (invaders := found.invaders(state, roles.starting))
            ):
                seeds = self._only(invaders, _LOW * self.flow.scales[:, None])
                states.append(fate(found, state.fields + seeds, _BUDGET))
        self.states = sorted(self._distinct(states), key=lambda s: (len(s.present), s.present))
        self.stable = [state for state in self.states if self._holds(state)]
        for root in (root for root in self.roots or () if root["type"] == "singular"):
            means = np.array(list(root["densities"].values()))
            root["stable"] = any(self._alike(means, state) for state in self.stable)

    def _only(self, species: Iterable[int], fields: np.ndarray) -> np.ndarray:
        return np.asarray(fields * np.isin(self.found.roles.everyone, list(species))[:, None])

    def _distinct(self, states: list[State]) -> list[State]:
        return [a for k, a in enumerate(states) if not any(self._same(a, b) for b in states[:k])]

    def _field(self, root: dict[str, Any]) -> np.ndarray:
        return np.array(list(root["densities"].values()))[:, None] + 0 * self.flow.initial

    def _worth_a_start(self, root: dict[str, Any]) -> bool:
        """On a point, an unstable root may lead to a cycle. In space that would cost too much."""
        if not root["feasible"] or root["type"] == "one of a continuum":
            return False
        patterned = (root["turing"] or {}).get("fits")
        return not self.flow.space.dimension or (root["stable"] and not patterned)

    def _fits(self, root: dict[str, Any]) -> bool | None:
        """Whether the habitat has room for a wave that grows."""
        present = np.flatnonzero(list(root["densities"].values())).tolist()
        try:
            return self.flow.exponents(self._field(root), present)[0].real > 0
        except NoEigenvalue:
            return None

    def _alike(self, means: np.ndarray, state: State) -> bool:
        if state.kind != "steady":
            return False
        theirs = self.flow.means(state.fields)
        slack = _SAME**3 * self.flow.scales * self.flow.signed
        return bool(np.allclose(means, theirs, _SAME, slack))

    def _same(self, a: State, b: State) -> bool:
        if (a.present, bool(a.drawn)) != (b.present, bool(b.drawn)) or "steady" in {a.kind} ^ {
            b.kind
        }:
            return False
        if a.kind == "steady":
            return self._alike(self.flow.means(a.fields), b)
        return a.known == b.known and (a.known or (a.kind, a.entered) == (b.kind, b.entered))

    def _holds(self, state: State) -> bool:
        roles = self.found.roles
        if state.kind == "unbounded":  # nothing tells whether the absent could enter that
            return state.entered == roles.starting
        if not state.known or (roles.conserved and state is not self.found.long_run()):
            return False
        absent = set(roles.starting) - {*state.present, *state.drawn, *roles.supplied}
        rates = [self.found.rate(i, state, roles.starting) for i in sorted(absent)]
        if not all(rate.value <= rate.error for rate in rates):
            return False
        # At a singular state, two that fail alone may grow together, as two sexes do.
        if not self.flow.singular or len(absent) < 2 or state.entered == roles.starting:
            return True
        seeds = self._only(absent, _LOW**3 * self.flow.scales[:, None])
        return fate(self.found, state.fields + seeds, _BUDGET).present == state.present
