"""Which condition holds on each part of the boundary, and the values that it fixes."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from dolfinx.mesh import MeshTags

from ecotone.formulas.expression import Expr
from ecotone.habitat.sampling import Sampler
from ecotone.inputs.values import Boundary, Species
from ecotone.space.space import Space


class MarkedSide(NamedTuple):
    condition: Boundary
    nodes: np.ndarray
    tags: MeshTags
    mark: int


def marked_sides(space: Space, species: Species) -> list[MarkedSide]:
    """Collective. Where sides overlap, a named one overrides `all`, and a later one an earlier."""
    if not species.boundary:
        return []
    names = sorted(species.boundary, key=lambda name: name.lower() != "all")
    tags = space.side_tags(tuple(names))
    return [
        MarkedSide(species.boundary[name], space.nodes_on(tags.find(mark)), tags, mark)
        for mark, name in enumerate(names, start=1)
    ]


class FixedSide(NamedTuple):
    nodes: np.ndarray
    sampler: Sampler
    value: Expr


class Dirichlet:
    """Collective. The `nodes` at which one species' density is fixed, ghosts included."""

    def __init__(self, space: Space, sides: list[MarkedSide]) -> None:
        self.space, self.sides = space, list[FixedSide]()
        self.nodes = np.zeros(0, dtype=np.int64)
        for side in sides:
            if side.condition.value is not None:
                value = space.blended(side.condition.value)
                self.sides.append(FixedSide(side.nodes, space.sampler(side.nodes), value))
                self.nodes = np.union1d(self.nodes, side.nodes)
        self.own_nodes = self.nodes[self.nodes < space.owned]

    def impose(self, t: float, u: np.ndarray) -> None:
        for nodes, sampler, value in self.sides:
            u[nodes] = sampler(value, t)

    def values(self, times: np.ndarray) -> np.ndarray:
        """(times, own nodes)."""
        values = np.empty((len(times), len(self.nodes)))
        for nodes, sampler, value in self.sides:
            values[:, np.searchsorted(self.nodes, nodes)] = sampler(value, times[:, None])
        return values[:, : len(self.own_nodes)]

    @cached_property
    def _couplings(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The entries off the diagonal in a fixed row or column, with their rows and columns."""
        pattern = self.space.pattern
        fixed = np.zeros(pattern.size, dtype=bool)
        fixed[self.nodes] = True
        rows, columns = pattern.rows[: pattern.count], pattern.indices[: pattern.count]
        entries = np.flatnonzero((fixed[rows] | fixed[columns]) & (rows != columns))
        return entries, rows[entries], columns[entries]

    def constrain(self, values: np.ndarray) -> np.ndarray:
        """Uncouple the fixed nodes in a matrix, keeping it symmetric. Returns what was taken."""
        if not len(self.nodes):
            return np.zeros(0)
        entries = self._couplings[0]
        taken = values[entries]
        values[entries] = 0
        return taken

    def lift(self, values: np.ndarray, taken: np.ndarray, u: np.ndarray, b: np.ndarray) -> None:
        """Put the fixed values that `u` holds into the right-hand side of a constrained matrix."""
        if len(self.nodes):
            _, rows, columns = self._couplings
            np.subtract.at(b, rows, taken * u[columns])
            own = self.own_nodes
            b[own] = values[self.space.pattern.diagonal[own]] * u[own]
