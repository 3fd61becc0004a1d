"""How one species moves, and what happens to it on the boundary."""

from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
from dolfinx import mesh as dolfinx_mesh

from ecotone.forms import weak
from ecotone.formulas.expression import DENSITY, ONE, TIME, ZERO, Expr
from ecotone.formulas.terms import by_time_factor
from ecotone.inputs.values import Boundary, Method, Species
from ecotone.kernels.cache import compile_form
from ecotone.kernels.native import Loops
from ecotone.space.operators.movement.coefficients import Coefficients
from ecotone.space.operators.movement.crowding import Diffusion, begins_step
from ecotone.space.operators.movement.sensitivities import Sensitivities
from ecotone.space.operators.state import Stage
from ecotone.space.space import Space

_MOST_TERMS = 6  # beyond which assembling costs no more than their sum

slicing = Loops("slicing")


def _parts(
    linear: list[tuple[Any, Expr | None]], same: dict[Expr, Expr]
) -> dict[Expr, dict[int, Expr]] | None:
    """By factor of time, the field that each function holds in its term; or None."""
    split = {}
    for function, expr in linear:
        if expr is None or expr.needs & DENSITY or not (found := by_time_factor(expr, same)):
            return None
        split[id(function)] = found
    factors = dict.fromkeys([ONE, *(factor for each in split.values() for factor in each)])
    parts = {f: {key: each.get(f, ZERO) for key, each in split.items()} for f in factors}
    return parts if len(parts) <= _MOST_TERMS else None


def cell_degree(space: Space) -> int:
    """Of the quadrature with consistent mass: for degree 2, the rule that FreeFEM uses."""
    return 2 * space.degree + 1


class Transport:
    """The terms -T u + inflow of M du/dt, and the nodes whose value is fixed.

    If `separable`, T is the sum of `factors` of time, the first of which is 1, times `terms`.
    Those are `lasting`, or else hold from one record of a map to the next.
    """

    def __init__(
        self, space: Space, species: Species, method: Method, name: str = "*", signed: bool = False
    ) -> None:
        self.space, self.species, self.method = space, species, method
        self._name, self._signed = name, signed
        self.symmetric = not (species.velocity or species.taxis)
        coefficients = species.diffusion, *(each for pair in species.taxis for each in pair)
        self.follows = any(each.needs & DENSITY for each in coefficients)
        self.moving = self.inflow_moving = False
        self.fixed = np.zeros(0, dtype=np.int64)  # ghosts included
        self.open_nodes = self.fixed  # those with an inflow
        self.given: list[tuple[np.ndarray, Any, Expr]] = []  # fixed nodes, sampler and value
        self._parts: dict[Expr, dict[int, Expr]] | None = {ONE: {}}
        self._terms: np.ndarray | None = None if space.dimension else np.zeros((1, 1))
        self._inflow: np.ndarray | None = None
        self._inflow_time: float | None = None
        self._inflow_form = self._outflow_form = None
        self._epoch: tuple[int, ...] | None = None
        if space.dimension:
            self._build_forms()
        self.own_fixed = self.fixed[self.fixed < space.owned]
        self.factors = list(self._parts or [ONE])
        # A blend of two upwinded matrices is as safe, so a map's records are upwinded just once.
        blend = [factor.op for factor in self.factors[1:]] == ["weight"]
        self._upwind_sum = method.upwind and (self._outflow_form is not None or not blend)
        self._upwind_sum &= self.moving
        self.separable = bool(self._parts) and self._outflow_form is None and not self._upwind_sum
        fields = (field for part in (self._parts or {}).values() for field in part.values())
        self._recorded = any(field.needs & TIME for field in fields)
        self.lasting = self.separable and not self._recorded

    def _build_forms(self) -> None:
        space, species, u, v = self.space, self.species, self.space.u, self.space.v
        degree = 2 if self.method.lumped else cell_degree(space)
        dx = weak.measure("dx", space.mesh, degree)
        self._inside, self._outside = Coefficients(space, degree), Coefficients(space, None)
        nodal, diffusion = self._inside.at_nodes, species.by_axis or (species.diffusion,)
        D = [self._inside.diffusion(each) for each in diffusion]
        velocity = [nodal(each) for each in species.velocity]
        self._taxis = [(nodal(strength), nodal(cue)) for strength, cue in species.taxis]
        # The form is linear in each of these.
        linear: list[tuple[Any, Expr | None]] = list(zip(D, diffusion, strict=True))
        linear += zip(velocity, species.velocity, strict=True)
        for functions, (strength, cue) in zip(self._taxis, species.taxis, strict=True):
            both = strength.needs & (TIME | DENSITY) and cue.needs & (TIME | DENSITY)
            k = int(bool(cue.needs & (TIME | DENSITY)))
            linear.append((functions[k], None if both else (strength, cue)[k]))
        form, inflow, outflow = weak.diffusion(D, u, v, dx), [], []
        if not self.symmetric:
            w = weak.drift_velocity(velocity, self._taxis)
            form += weak.drift(w, u, v, dx)
        for side, nodes, ds in self._sides():
            if side.value is not None:
                self.given.append((nodes, space.sampler(nodes), space.blended(side.value)))
                self.fixed = np.union1d(self.fixed, nodes)
            if side.loss is not None:
                linear.append((nodal(side.loss, nodes), side.loss))
                form += weak.local(linear[-1][0], u, v, ds)
            if side.outflow:
                outflow.append(weak.outflow(w, u, v, ds))
            if side.flux is not None:
                self.open_nodes = np.union1d(self.open_nodes, nodes)
                inflow.append(weak.supplied(self._outside.at_nodes(side.flux, nodes), v, ds))
        self.moving, self.inflow_moving = self._inside.moving, self._outside.moving
        self._parts = _parts(linear, space.data.same_weights) if self.moving else {ONE: {}}
        self._whole = sum(outflow, form)
        if outflow and self.moving and self._parts:
            self._outflow_form = compile_form(sum(outflow[1:], outflow[0]), space.comm)
        else:
            form = self._whole
        self._form = compile_form(form, space.comm)
        if inflow:
            self._inflow_form = compile_form(sum(inflow[1:], inflow[0]), space.comm)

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

    def terms(self, stage: Stage) -> np.ndarray:
        """(factors, entries)."""
        epoch = self.space.data.epoch(stage.t) if self._recorded else None
        if self._terms is None or self._parts is None or epoch != self._epoch:
            terms = []
            for instead in (self._parts or {ONE: {}}).values():
                self._inside.update(stage, instead)
                terms.append(self.space.assemble_matrix(self._form))
            for _, each in self._inside.crowded if begins_step(stage) else ():
                each.require(self.space, self._name, self._signed)
                if isinstance(each, Diffusion) and (dt := stage.times.inputs.get("dt")):
                    each.watch_edge(self.space, self._name, dt, self.fixed)
            if self.method.upwind and not self._upwind_sum:
                first, *later = map(self._upwinded, accumulate(terms))
                terms = [first, *(each - first for each in later)]
            self._terms, self._epoch = np.array(terms) if terms[1:] else terms[0][None], epoch
        return self._terms

    def matrix(self, stage: Stage) -> np.ndarray:
        terms = self.terms(stage)
        values = stage.scalars(self.factors) @ terms if len(terms) > 1 else terms[0]
        if self._outflow_form is not None:
            self._inside.update(stage)
            values = values + self.space.assemble_matrix(self._outflow_form)
        return self._upwinded(values) if self._upwind_sum else values

    def release(self) -> None:
        """For a caller that keeps its own copy, so that a large mesh need not hold two."""
        if self.space.dimension and not self.moving:
            self._terms = None

    def _upwinded(self, values: np.ndarray) -> np.ndarray:
        pattern, out = self.space.pattern, np.empty_like(values)
        rows = pattern.owned, pattern.indptr, pattern.diagonal
        slicing.upwind(*rows, *pattern.mirrored(values), out)
        return out

    def inflow(self, stage: Stage) -> np.ndarray | None:
        when = stage.t * self.inflow_moving
        if self._inflow_form is not None and when != self._inflow_time:
            self._outside.update(stage)
            self._inflow, self._inflow_time = self.space.assemble_vector(self._inflow_form), when
        return self._inflow

    def impose(self, t: float, u: np.ndarray) -> None:
        for nodes, sampler, value in self.given:
            u[nodes] = sampler(value, t)

    def fixed_values(self, times: np.ndarray) -> np.ndarray:
        """(times, this rank's own fixed nodes)."""
        values = np.empty((len(times), len(self.fixed)))
        for nodes, sampler, value in self.given:
            values[:, np.searchsorted(self.fixed, nodes)] = sampler(value, times[:, None])
        return values[:, : len(self.own_fixed)]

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
    def _sensitivities(self) -> Sensitivities:
        pairs = zip(self._taxis, self.species.taxis, strict=True)
        cues = [(f, cue.value[0]) for (_, f), (_, cue) in pairs if cue.needs & DENSITY]
        return Sensitivities(self._whole, self._inside, cues)

    def sensitivities(self, u: np.ndarray) -> list[tuple[str, np.ndarray]]:
        """Terms of the derivative of T u, by the species that T depends on. Call `matrix` first."""
        return self._sensitivities(u) if self.follows and self.space.dimension else []
