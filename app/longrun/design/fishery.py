"""A scenario with one map left open, and the steady state that each such map leads to."""

from contextlib import closing
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ecotone.formulas.expression import ONE, ZERO, Expr, density, leaf, number, substitute, total
from ecotone.habitat.data.maps import Map
from ecotone.habitat.mesh.geometry import Geometry
from ecotone.habitat.sampling import Sampler
from ecotone.inputs.values import Clock, Species, System
from ecotone.longrun.community import Community
from ecotone.longrun.design import adjoint
from ecotone.longrun.state import State
from ecotone.parallel import global_max, reduced
from ecotone.space.operators.dynamics import Dynamics
from ecotone.space.operators.equations import Equations
from ecotone.space.operators.reactions import harvest_of
from ecotone.space.operators.transposed.variables import Variables
from ecotone.space.space import Space

_BUDGET = 0.25  # of the usual search for a state: what has not settled by then is of no use here
_REGULARISATION = 100  # times a rate that counts as 0: a ridge is then rounded by 0.1% of the yield
_RARE = 1e-6  # of its highest density: the first guess for a species that was absent
_TRACE = 0.01  # of its highest mean density: a species with less is as good as lost
_DIPS = 1e-10, 0.25  # of its peak: how far below 0 rounding may take a density, and a coarse mesh


@dataclass(frozen=True)
class Outcome:
    """`harvest` and `means` are 0 unless the state is steady."""

    state: State
    harvest: float
    means: np.ndarray
    equations: Equations
    values: np.ndarray  # of the map


def _outcome(equations: Equations, state: State, species: str, values: np.ndarray) -> Outcome:
    space, u = equations.space, state.fields
    if state.kind != "steady":
        return Outcome(state, 0.0, np.zeros(len(u)), equations, values)
    harvest = reduced(space.comm, equations.harvest(0.0, u))[equations.index[species]]
    return Outcome(state, float(harvest), space.integrals(u) / space.measure, equations, values)


def _community(equations: Equations, clock: Clock) -> closing[Community]:
    return closing(Community(equations, clock, approximate=False, upwinded=False))


def from_start(equations: Equations, clock: Clock, species: str, values: Any = None) -> Outcome:
    """Collective. Where the scenario's start leads. A steady state is then a stable one."""
    with _community(equations, clock) as found:
        return _outcome(equations, found.long_run(budget=_BUDGET), species, values)


def _graded(system: System, control: Expr) -> System:
    """Harvests that are linear between open and closed, however their formulas are written."""

    def graded(f: Expr) -> Expr:
        opened, closed = (substitute(f, {control: level}) for level in (ZERO, ONE))
        return opened + control * (closed - opened) if opened != closed else f

    def changed(each: Species) -> Species:
        own = {k: graded(v) if k == "harvesting" else v for k, v in each.kinetics.items()}
        return replace(each, effort=each.effort and graded(each.effort), kinetics=own)

    return replace(system, species={name: changed(each) for name, each in system.species.items()})


def whole_mesh(space: Space, cells: np.ndarray) -> Geometry:
    """Collective. All the nodes, and each rank's `cells` of `space.nodes`, on every rank."""
    parts = space.comm.allgather((space.node_ids, space.nodes.points, space.node_ids[cells]))
    points = np.empty((space.node_count, space.dimension))
    for ids, own, _ in parts:
        points[ids] = own
    return Geometry(points, np.concatenate([part[2] for part in parts]))


def sites_of(equations: Equations, sharp: bool) -> tuple[Geometry, np.ndarray, np.ndarray]:
    """Collective. The mesh, the places where a map has values, and whose value each one takes."""
    space = equations.space
    mesh = whole_mesh(space, space.nodes.cells[:, : space.dimension + 1])
    mesh = Geometry(mesh.points[: space.vertex_count], mesh.cells)
    # No place where the reactions are evaluated may lie halfway between two sites of a sharp map.
    if sharp and not equations.method.lumped:
        return mesh, mesh.centres(), np.arange(len(mesh.cells))
    # The two ends of a periodic axis are one node.
    return mesh, mesh.points, space.gathered(space.ids[None])[0, : len(mesh.points)].astype(int)


class _OpenMap:
    """Stands in for the map that was read, with any values at its sites."""

    timing = None

    def __init__(self, read: Map, sites: np.ndarray, tied: np.ndarray) -> None:
        self.values, self.layout, self.nearest = np.zeros(len(sites)), read.layout, read.nearest
        self._columns = np.empty(len(sites), int)  # the reader sorts the sites
        self._columns[(read.layout.weights(sites, True) @ np.arange(len(sites))).astype(int)] = tied
        self._weights: dict[bytes, csr_array] = {}

    def weights(self, points: np.ndarray) -> csr_array:
        if (key := points.tobytes()) not in self._weights:
            self._weights[key] = found = self.layout.weights(points, self.nearest)
            found.indices = self._columns[found.indices].astype(found.indices.dtype)
        return self._weights[key]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(self.weights(points) @ self.values)

    def at(self, values: np.ndarray) -> "_OpenMap":
        other = copy(self)
        other.values = values
        return other


class _MapValues(Variables):
    """The values of the map that the leaf `control` stands for."""

    def __init__(self, control: Expr, open_map: _OpenMap) -> None:
        self.control, self.map, self.gradient = control, open_map, np.zeros_like(open_map.values)

    def includes(self, leaf: Expr) -> bool:
        return leaf == self.control

    def receive(self, leaf: Expr, weights: Any, sampler: Sampler, t: Any) -> None:
        self.gradient += weights @ self.map.weights(sampler.points)


class Fishery:
    """Collective. It takes over the map `name`: its values at the `sites`, all on every rank.

    `shares` are the parts of the habitat that they stand for. Site k has the value of `tied[k]`.
    """

    def __init__(self, equations: Equations, clock: Clock, species: str, name: str) -> None:
        self.clock, self.species, self._control = clock, species, leaf("map", name)
        self._given, space, rule = equations, equations.space, equations.assembly.rule
        maps: Any = space.data.maps
        self.space, sharp = space, maps[name].nearest
        self.system = _graded(equations.system, self._control) if sharp else equations.system
        self.mesh, self.sites, self.tied = sites_of(equations, sharp)
        self._map = _OpenMap(maps[name], self.sites, self.tied)
        areas = rule.measure @ self._map.weights(rule.sampler(space.data).points)
        self.shares = np.maximum(reduced(space.comm, areas) / space.measure, 1e-300)
        with _community(equations, clock) as found:
            flow = found.flow
            # Each species' highest densities under any map so far.
            self._ample, self._ample_means = flow.initial.copy(), flow.means(flow.initial)
            self.regularisation = adjoint.Regularisation(
                _REGULARISATION * flow.negligible, flow.initial.copy()
            )
            self.speed = flow.speed(flow.initial)
        equations.impose(0.0, self._ample)

    def sampled(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        return np.asarray(self._map.weights(points) @ values)

    def at_sites(self, at: Outcome) -> np.ndarray:
        """The species' density, where the sites are the vertices."""
        own = at.state.fields[[at.equations.index[self.species]]]
        return np.asarray(self.space.gathered(own)[0, : len(self.sites)])

    def lost(self, at: Outcome) -> list[str]:
        """The species that it leaves a mere trace of, though other maps had them."""
        gone = at.means < _TRACE * self._ample_means
        return [name for name, lost in zip(self.system.species, gone, strict=True) if lost]

    def settle(self, values: np.ndarray, near: Outcome | None = None) -> Outcome:
        """From the scenario's start; or far faster from a state `near`, stable or not."""
        values, given, data = values.copy(), self._given, self.space.data
        maps: Any = {**data.maps, self._control.value: self._map.at(values)}
        space = self.space.with_data(replace(data, maps=maps))
        equations = Equations(space, self.system, given.method, given.timeline, given.signed)
        found = self._continued(equations, near, values) if near and near.harvest else None
        found = found or from_start(equations, self.clock, self.species, values)
        higher = found.means > self._ample_means
        self._ample[higher] = found.state.fields[higher]
        self._ample_means[higher] = found.means[higher]
        return found

    def _continued(self, equations: Equations, near: Outcome, values: np.ndarray) -> Outcome | None:
        """Newton's method may find a root below 0 for one that is rare. From above it does not."""
        dynamics, guess, entered = Dynamics(equations), near.state.fields.copy(), near.state.entered
        absent = sorted(set(entered) - set(near.state.present))
        guess[absent] = _RARE * self._ample[absent]
        for allowed in _DIPS:
            if (u := adjoint.steady(dynamics, guess, entered, self.regularisation)) is None:
                break
            peak, dip = global_max(self.space.comm, np.max([u, -u], axis=2, initial=0))
            if equations.signed or not (sunk := dip > allowed * peak).any():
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
        u, present, dynamics = at.state.fields, at.state.present, Dynamics(at.equations)
        values = _MapValues(self._control, self._map)
        adjoint.gradient(dynamics, u, present, self.regularisation, summed, values)
        return reduced(self.space.comm, values.gradient)
