"""A scenario with one map left open, and the steady state that each such map leads to."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ecotone.formulas.expression import ONE, ZERO, density, leaf, number, substitute, total
from ecotone.habitat.data.layouts import Scatter
from ecotone.habitat.mesh.geometry import Geometry
from ecotone.inputs.values import Clock, System
from ecotone.longrun.community import Community
from ecotone.longrun.design import adjoint
from ecotone.longrun.fate import State
from ecotone.parallel import largest, reduced
from ecotone.space.operators.dynamics import Dynamics
from ecotone.space.operators.equations import Equations
from ecotone.space.operators.reactions import harvest_of
from ecotone.space.space import Space

CONTROL = leaf("map", "the design")  # no formula can have this name
_BUDGET = 0.25  # of the usual search for a state: what has not settled by then is of no use here
_TRICKLE = 100  # times a rate that counts as 0: a ridge is then rounded by 0.1% of the yield
_RARE = 1e-6  # of its highest density: the first guess for a species that was absent
_DIP = 0.25  # of its peak: how far below 0 a coarse mesh may take a density
_SAME = 1e-2  # relative gap between the yields of one state, found in two ways


@dataclass(frozen=True)
class Outcome:
    """`harvest` and `means` are 0 unless the state is steady."""

    state: State
    harvest: float
    means: np.ndarray
    equations: Equations
    values: np.ndarray  # of the map

    def matches(self, other: "Outcome") -> bool:
        return abs(self.harvest - other.harvest) <= _SAME * abs(other.harvest)


def _outcome(equations: Equations, state: State, species: str, values: np.ndarray) -> Outcome:
    space, u = equations.space, state.fields * (state.kind == "steady")
    means = u[:, : space.owned] @ space.mass[: space.owned] / space.measure
    sums = reduced(space.comm, [equations.harvest(0.0, u), means]) * (state.kind == "steady")
    return Outcome(state, float(sums[0, equations.index[species]]), sums[1], equations, values)


def _community(equations: Equations, clock: Clock) -> closing[Community]:
    return closing(Community(equations, clock, hasty=False, smeared=False))


def from_start(equations: Equations, clock: Clock, species: str, values: Any = None) -> Outcome:
    """Collective. Where the scenario's start leads. A steady state is then a stable one."""
    with _community(equations, clock) as found:
        return _outcome(equations, found.long_run(budget=_BUDGET), species, values)


def fished(system: System, species: str) -> System:
    """With the map as that species' effort."""
    changed = replace(system.species[species], effort=CONTROL)
    return replace(system, species={**system.species, species: changed})


def closed(system: System, species: str, redrawn: str | None) -> System:
    """With that species spared where the map is 1. The map stands for the region `redrawn`."""
    region = {leaf("region", redrawn): CONTROL}
    everyone = {
        name: replace(each, effort=each.effort and substitute(each.effort, region))
        for name, each in system.species.items()
    }
    own = everyone[species]
    kinetics = {k: v * (ONE - CONTROL) if k == "harvesting" else v for k, v in own.kinetics.items()}
    everyone[species] = replace(
        own, effort=(own.effort or ZERO) * (ONE - CONTROL), kinetics=kinetics
    )
    return replace(system, species=everyone)


def whole_mesh(space: Space, cells: np.ndarray) -> Geometry:
    """Collective. All the nodes, and each rank's `cells` of `space.nodes`, on every rank."""
    parts = space.comm.allgather((space.node_ids, space.nodes.points, space.node_ids[cells]))
    points = np.empty((space.node_count, space.dimension))
    for ids, own, _ in parts:
        points[ids] = own
    return Geometry(points, np.concatenate([part[2] for part in parts]))


class _OpenMap:
    """Read just as a file of these sites will be. Site k takes the value of site `tied[k]`."""

    timing = None

    def __init__(self, sites: np.ndarray, tied: np.ndarray, nearest: bool) -> None:
        self.values, self._tied, self._nearest = np.zeros(len(sites)), tied, nearest
        self._layout, self._weights = Scatter(sites), dict[bytes, csr_array]()

    def weights(self, points: np.ndarray) -> csr_array:
        if (key := points.tobytes()) not in self._weights:
            self._weights[key] = found = self._layout.weights(points, self._nearest)
            found.indices = self._tied[found.indices].astype(found.indices.dtype)
        return self._weights[key]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(self.weights(points) @ self.values)


class Fishery:
    """Collective. A map is its values at the `sites`, which every rank has all of.

    `shares` are the parts of the habitat that they stand for. A `sharp` map is not interpolated.
    """

    def __init__(
        self, equations: Equations, system: System, clock: Clock, species: str, sharp: bool
    ) -> None:
        self.system, self.clock, self.species = system, clock, species
        self._given, space, rule = equations, equations.space, equations.assembly.rule
        self.space = space
        mesh = whole_mesh(space, space.nodes.cells[:, : space.dimension + 1])
        self.mesh = Geometry(mesh.points[: space.vertex_count], mesh.cells)
        # Sites lie where the reactions are evaluated, so that no point is halfway between two.
        if sharp and not equations.method.lumped:
            self.sites, self.tied = mesh.centres(), np.arange(len(mesh.cells))
        else:  # the two ends of a periodic axis are one node
            self.sites = self.mesh.points
            self.tied = space.gathered(space.ids[None])[0, : len(self.sites)].astype(int)
        self._map = _OpenMap(self.sites, self.tied, sharp)
        parts = (rule.weights[:, None] * rule.volumes[:, None]).reshape(-1, 1) / space.measure
        self._summing = (self._map.weights(rule.sampler().points) * parts).T.tocsr()
        self.shares = np.maximum(reduced(space.comm, self._summing.sum(axis=1)), 1e-300)
        with self._holding(0 * self.shares), _community(self._equations(), clock) as found:
            negligible, start = found.flow.negligible, found.flow.initial.copy()
            self._ample, self._ample_means = start.copy(), found.flow.means(start)
        equations.impose(0.0, self._ample)
        self.trickle = adjoint.Trickle(_TRICKLE * negligible, start)

    @contextmanager
    def _holding(self, values: np.ndarray) -> Iterator[None]:
        maps: Any = self.space.data.maps
        maps[CONTROL.value], self._map.values = self._map, values
        try:
            yield
        finally:
            del maps[CONTROL.value]

    def _equations(self) -> Equations:
        given = self._given
        return Equations(self.space, self.system, given.method, given.timeline, given.signed)

    def settle(self, values: np.ndarray, near: Outcome | None = None) -> Outcome:
        """From the scenario's start; or far faster from a state `near`, stable or not."""
        with self._holding(values := values.copy()):
            equations = self._equations()
            found = self._continued(equations, near, values) if near and near.harvest else None
            found = found or from_start(equations, self.clock, self.species, values)
        higher = found.means > self._ample_means
        self._ample[higher], self._ample_means[higher] = (
            each[higher] for each in (found.state.fields, found.means)
        )
        return found

    def _continued(self, equations: Equations, near: Outcome, values: np.ndarray) -> Outcome | None:
        """Newton's method may find a root below 0 for one that is rare. From above it does not."""
        dynamics, guess, entered = Dynamics(equations), near.state.fields.copy(), near.state.entered
        absent = sorted(set(entered) - set(near.state.present))
        guess[absent] = _RARE * self._ample[absent]
        for _ in range(2):
            if (u := adjoint.steady(dynamics, guess, entered, self.trickle)) is None:
                break
            peak, dip = largest(self.space.comm, np.max([u, -u], axis=2, initial=0))
            if equations.signed or not (sunk := dip > _DIP * peak).any():
                state = State("steady", u, entered, entered=entered)
                return _outcome(equations, state, self.species, values)
            guess[sunk] = self._ample[sunk]
        return None

    def gradient(self, at: Outcome, prices: np.ndarray) -> np.ndarray:
        """Of the yield, plus each species' mean density at its price, by the values of the map."""
        if not at.means.any():
            return 0 * self.shares
        worth = zip(self.system.species, prices / self.space.measure, strict=True)
        summed = total([number(price) * density(name) for name, price in worth])
        summed += harvest_of(self.system, self.species) * density(self.species)
        with self._holding(at.values):
            u, present, dynamics = at.state.fields, at.state.present, Dynamics(at.equations)
            slopes = adjoint.slopes(dynamics, u, present, self.trickle, summed, CONTROL)
        return reduced(self.space.comm, self._summing @ slopes * self.space.measure)
