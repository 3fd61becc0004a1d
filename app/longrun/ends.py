"""Every end that the species can come to, from starts that are chosen to find them all."""

from collections.abc import Iterable

import numpy as np

from ecotone.forms.model import Model
from ecotone.inputs.values import Setup
from ecotone.longrun.answers import Equilibrium
from ecotone.longrun.attractor import attractor
from ecotone.longrun.community import Community
from ecotone.longrun.roles import Roles
from ecotone.longrun.state import State
from ecotone.longrun.uniform.equilibria import MOST_SPECIES, WellMixed, is_uniform
from ecotone.solvers.operators import NoEigenvalue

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
        states = [found.long_run(), *found.states.values()]
        uniform = is_uniform(setup) and not self.flow.events
        decided = _invasion_rates_decide_outcome(setup.system.model, roles)
        roots = self._equilibria(states, uniform, decided)
        self.roots = roots if uniform else None
        if self.roots and self.flow.space.dimension:
            for root in self.roots:
                if root["turing"] and root["turing"]["wavelength"]:
                    root["turing"]["fits"] = self._fits(root)

        # In a uniform habitat the roots are all the states, unless some are singular.
        complete = uniform and not self.flow.singular
        searching = not (decided or complete)
        starts = [] if roles.crowded else self._starts_near(roots or [])
        self._follow(starts + (self._extreme_starts() if searching else []), states)
        if searching:
            self._follow_invasions(states)
        self.states = sorted(self._distinct(states), key=lambda s: (len(s.present), s.present))
        self.stable = [state for state in self.states if self._holds(state)]
        for root in self.roots or ():
            if root["type"] == "singular":  # it has no Jacobian, so the runs must tell
                means = np.array(list(root["densities"].values()))
                root["stable"] = any(self._alike(means, state) for state in self.stable)

    def _equilibria(
        self, states: list[State], uniform: bool, decided: bool
    ) -> list[Equilibrium] | None:
        """Of the reactions alone. None if they would cost too much, or be of no use."""
        if decided and not uniform:
            return None
        if len(self.found.names) > (MOST_SPECIES if uniform else _MOST_FOR_STARTS):
            return None
        seen = [self.flow.means(state.fields) for state in states if state.known]
        return WellMixed(self.found.roles).equilibria(seen)

    def _starts_near(self, roots: list[Equilibrium]) -> list[np.ndarray]:
        return [self._field(root) * _OFF_ROOT for root in roots if self._worth_a_start(root)]

    def _extreme_starts(self) -> list[np.ndarray]:
        """From above, each group alone and all together; and from below."""
        roles = self.found.roles
        above = roles.ceilings[:, None] + np.zeros_like(self.flow.initial)
        groups = sorted(set(roles.groups.values()))[:_MOST_FOR_STARTS]
        alone = [self._only({*group, *roles.supplied}, above) for group in groups]
        return [*alone, above, _LOW * self.flow.initial]

    def _follow(self, starts: list[np.ndarray], states: list[State]) -> None:
        """Adds to `states` where each start leads, unless it is one of them already."""
        for given in starts[-_MOST_STARTS:]:
            start = self._only(self.found.roles.starting, given)
            means = self.flow.means(start) / _OFF_ROOT
            if not any(self._alike(means, state) for state in states):
                states.append(attractor(self.found, start, _BUDGET))

    def _follow_invasions(self, states: list[State]) -> None:
        """Adds to `states` where the invasion of each of them leads."""
        for state in self._distinct(states):
            if not (state.known and state.present):
                continue
            if invaders := self.found.invaders(state, self.found.roles.starting):
                seeds = self._only(invaders, _LOW * self.flow.scales[:, None])
                states.append(attractor(self.found, state.fields + seeds, _BUDGET))

    def _only(self, species: Iterable[int], fields: np.ndarray) -> np.ndarray:
        return np.asarray(fields * np.isin(self.found.roles.everyone, list(species))[:, None])

    def _distinct(self, states: list[State]) -> list[State]:
        return [a for k, a in enumerate(states) if not any(self._same(a, b) for b in states[:k])]

    def _field(self, root: Equilibrium) -> np.ndarray:
        return np.array(list(root["densities"].values()))[:, None] + 0 * self.flow.initial

    def _worth_a_start(self, root: Equilibrium) -> bool:
        """On a point, an unstable root may lead to a cycle. In space that would cost too much."""
        if not root["feasible"] or root["type"] == "one of a continuum":
            return False
        patterned = root["turing"] and root["turing"].get("fits")
        return not self.flow.space.dimension or (root["stable"] and not patterned)

    def _fits(self, root: Equilibrium) -> bool | None:
        """Whether the habitat has room for a wave that grows."""
        present = np.flatnonzero(list(root["densities"].values())).tolist()
        try:
            return any(value.real > 0 for value in self.flow.exponents(self._field(root), present))
        except NoEigenvalue:
            return None

    def _alike(self, means: np.ndarray, state: State) -> bool:
        if state.kind != "steady":
            return False
        theirs = self.flow.means(state.fields)
        slack = _SAME**3 * self.flow.scales * self.flow.signed
        return bool(np.allclose(means, theirs, _SAME, slack))

    def _same(self, a: State, b: State) -> bool:
        if a.present != b.present or bool(a.lost_together) != bool(b.lost_together):
            return False
        if "steady" in (a.kind, b.kind):
            return a.kind == b.kind and self._alike(self.flow.means(a.fields), b)
        if a.known or b.known:  # oscillations of the same species count as one
            return a.known == b.known
        return a.kind == b.kind and a.entered == b.entered

    def _holds(self, state: State) -> bool:
        roles = self.found.roles
        if state.kind == "unbounded":  # nothing tells whether the absent could enter that
            return state.entered == roles.starting
        if not state.known or not self.flow.conserved.holds(state.fields):
            return False
        absent = set(roles.starting) - {*state.present, *state.lost_together, *roles.supplied}
        rates = [self.found.rate(i, state, roles.starting) for i in sorted(absent)]
        if not all(rate.value <= rate.error for rate in rates):
            return False
        # At a singular state, two that fail alone may grow together, as two sexes do.
        if not self.flow.singular or len(absent) < 2 or state.entered == roles.starting:
            return True
        seeds = self._only(absent, _LOW**3 * self.flow.scales[:, None])
        return attractor(self.found, state.fields + seeds, _BUDGET).present == state.present
