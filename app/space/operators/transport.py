"""How one species moves, and what happens to it on the boundary."""

from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx import mesh as dolfinx_mesh

from ecotone.forms import weak
from ecotone.formulas.expression import DENSITY, TIME, Expr
from ecotone.inputs.values import Boundary, Method, Species
from ecotone.kernels.cache import compile_form
from ecotone.space.operators.coefficients import Coefficients
from ecotone.space.operators.state import Stage
from ecotone.space.space import Space


def cell_degree(space: Space) -> int:
    """Of the quadrature with consistent mass: for degree 2, the rule that FreeFEM uses."""
    return 2 * space.degree + 1


class Transport:
    """The terms -T u + inflow of M du/dt, and the nodes whose value is fixed."""

    def __init__(self, space: Space, species: Species, method: Method) -> None:
        self.space, self.species, self.method = space, species, method
        self.symmetric = not (species.velocity or species.taxis)
        self.moving = self.forced = False  # whether T, and the boundary data, change
        self.fixed = np.zeros(0, dtype=np.int64)  # ghosts included
        self._values: list[tuple[np.ndarray, Any, Expr]] = []
        self._matrix: np.ndarray | None = None
        self._inflow: np.ndarray | None = None
        self._inflow_form = None
        if space.dimension == 0:
            self._matrix = np.zeros(1)
        else:
            self._build_forms()
        self.own_fixed = self.fixed[self.fixed < space.owned]

    def _build_forms(self) -> None:
        space, species, u, v = self.space, self.species, self.space.u, self.space.v
        degree = 2 if self.method.lumped else cell_degree(space)
        self._dx = dx = weak.measure("dx", space.mesh, degree)
        self._inside, self._outside = Coefficients(space, degree), Coefficients(space, None)
        nodal = self._inside.at_nodes
        form, inflow, w = (
            weak.diffusion(self._inside.in_cells(species.diffusion), u, v, dx),
            [],
            None,
        )
        self._taxis = [(nodal(strength), nodal(cue)) for strength, cue in species.taxis]
        if not self.symmetric:
            w = weak.drift_velocity(map(nodal, species.velocity), self._taxis)
            form += weak.drift(w, u, v, dx)
        for side, nodes, ds in self._sides():
            if side.value is not None:
                self._values.append((nodes, space.sampler(nodes), space.blended(side.value)))
                self.fixed = np.union1d(self.fixed, nodes)
                self.forced |= bool(side.value.needs & TIME)
            if side.loss is not None:
                form += weak.local(nodal(side.loss, nodes), u, v, ds)
            if side.outflow:
                form += weak.outflow(w, u, v, ds)
            if side.flux is not None:
                inflow.append(weak.supplied(self._outside.at_nodes(side.flux, nodes), v, ds))
        self._form = compile_form(form, space.comm)
        if inflow:
            self._inflow_form = compile_form(sum(inflow[1:], inflow[0]), space.comm)
        self.moving = self._inside.moving
        self.forced |= self._outside.moving

    def _sides(self) -> list[tuple[Boundary, np.ndarray, Any]]:
        """Where sides overlap, a named one overrides `all`, and a later one an earlier."""
        space = self.space
        given = sorted(self.species.boundary.items(), key=lambda item: item[0].lower() != "all")
        if not given:
            return []
        every = space.facets("all")
        marks = np.zeros(len(every), dtype=np.int32)
        for mark, (name, _) in enumerate(given, start=1):
            marks[np.isin(every, space.facets(name))] = mark
        lumped = self.method.lumped and space.dimension > 1
        ds = weak.measure("ds", space.mesh, None if lumped else cell_degree(space))
        ds = ds(subdomain_data=dolfinx_mesh.meshtags(space.mesh, space.dimension - 1, every, marks))
        return [
            (side, space.nodes_on(every[marks == mark]), ds(mark))
            for mark, (_, side) in enumerate(given, start=1)
        ]

    def matrix(self, stage: Stage) -> np.ndarray:
        if self._matrix is None or self.moving:
            self._inside.update(stage)
            self._matrix = self.space.assemble_matrix(self._form)
            if self.method.upwind:
                self._upwind(self._matrix)
        return self._matrix

    def take_matrix(self, stage: Stage) -> np.ndarray:
        """For a caller that keeps its own copy, so that a large mesh need not hold two."""
        values = self.matrix(stage)
        if self.space.dimension:
            self._matrix = None
        return values

    def _upwind(self, values: np.ndarray) -> None:
        """Add the least diffusion along each edge that leaves no positive entry off the diagonal.

        Such a matrix has a non-negative inverse, and what is added conserves mass.
        """
        pattern = self.space.pattern
        excess = np.maximum(np.maximum(values, pattern.transposed(values)), 0)
        excess[pattern.diagonal] = 0
        values -= excess
        values[pattern.diagonal] += np.bincount(
            pattern.rows[: pattern.count], excess, pattern.owned
        )

    def inflow(self, stage: Stage) -> np.ndarray | None:
        if self._inflow_form is not None and (self._inflow is None or self._outside.moving):
            self._outside.update(stage)
            self._inflow = self.space.assemble_vector(self._inflow_form)
        return self._inflow

    def impose(self, t: float, u: np.ndarray) -> None:
        for nodes, sampler, value in self._values:
            u[nodes] = sampler(value, t)

    @cached_property
    def _fixed_entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        pattern = self.space.pattern
        mask = np.zeros(pattern.size, dtype=bool)
        mask[self.fixed] = True
        rows, columns = pattern.rows[: pattern.count], pattern.indices[: pattern.count]
        touching = np.flatnonzero((mask[rows] | mask[columns]) & (rows != columns))
        return touching, rows[touching], columns[touching]

    def constrain(self, values: np.ndarray) -> np.ndarray:
        """Uncouple the fixed nodes in a matrix, keeping it symmetric. Returns what was taken."""
        if not len(self.fixed):
            return np.zeros(0)
        touching = self._fixed_entries[0]
        taken, values[touching] = values[touching], 0
        return taken

    def lift(self, values: np.ndarray, taken: np.ndarray, u: np.ndarray, b: np.ndarray) -> None:
        """Put the fixed values that `u` holds into the right-hand side of a constrained matrix."""
        if len(self.fixed):
            _, rows, columns = self._fixed_entries
            np.subtract.at(b, rows, taken * u[columns])
            own = self.own_fixed
            b[own] = values[self.space.pattern.diagonal[own]] * u[own]

    @cached_property
    def _following(self) -> tuple[Any, list[tuple[str, Any]]]:
        space, own = self.space, fem.Function(self.space.V)
        return own, [
            (cue.value[0], compile_form(weak.drift(w, own, space.v, self._dx), space.comm))
            for (strength, _), (_, cue) in zip(self._taxis, self.species.taxis, strict=True)
            if cue.needs & DENSITY
            for w in [weak.drift_velocity((), [(strength, space.u)])]
        ]

    def sensitivities(self, u: np.ndarray) -> list[tuple[str, np.ndarray]]:
        """The derivative of T u with respect to each species that this one follows.

        Call `matrix` first.
        """
        if not self.species.taxis:
            return []
        own, forms = self._following
        own.x.array[self.space.dofs] = u[: len(self.space.dofs)]
        return [(name, self.space.assemble_matrix(form)) for name, form in forms]
