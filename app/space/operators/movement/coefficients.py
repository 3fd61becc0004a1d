"""Formulas as DOLFINx functions. Forms then hold no formula and no number of the user's, and are
compiled once for all scenarios of the same structure."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem

from ecotone.formulas.expression import DENSITY, SPACE, TIME, Expr
from ecotone.habitat.mesh.nodes import CELLS
from ecotone.space.operators.movement.crowding import Crowded, Diffusion
from ecotone.space.operators.state import Stage
from ecotone.space.space import Space


class Coefficients:
    """`degree` is that of the cell quadrature, or None where it is at the vertices."""

    def __init__(self, space: Space, degree: int | None) -> None:
        self.space, self.degree = space, degree
        self.moving = False
        self.nodal = space.sampler()
        self.cellwise = None if degree is None else space.quadrature(degree).sampler(space.data)
        self._spaces: dict[bool, Any] = {}
        self._fills: list[tuple[Expr, Any, Callable[[Expr, Stage], None]]] = []
        self.crowded: list[tuple[Any, Crowded]] = []  # the functions that are formulas of densities
        self._current = False  # whether those that do not change hold their own formulas

    def _track(self, expr: Expr, function: Any, fill: Callable[[Expr, Stage], None]) -> Any:
        self.moving |= bool(expr.needs & (TIME | DENSITY))
        self._fills.append((expr, function, fill))
        return function

    @property
    def formulas(self) -> list[tuple[Expr, fem.Function]]:
        """Each with the function that holds it."""
        return [(expr, function) for expr, function, _ in self._fills]

    def update(self, stage: Stage, instead: Mapping[int, Expr] | None = None) -> None:
        """`instead` has other formulas for some functions, by their id."""
        for expr, function, fill in self._fills:
            if instead or not self._current or expr.needs & (TIME | DENSITY):
                fill((instead or {}).get(id(function), expr), stage)
        self._current = not instead

    def at_nodes(self, expr: Expr, support: Any = slice(None)) -> fem.Function:
        """Zero outside the nodes of `support`, where a side's formula need not make sense."""
        space, sampler = self.space, self.nodal
        function, values = fem.Function(space.V), np.zeros(space.size)
        blended, crowded = cache(space.blended), None
        if expr.needs & DENSITY and expr.args:
            self.crowded.append((function, crowded := Crowded(blended(expr), sampler)))

        def fill(expr: Expr, stage: Stage) -> None:
            if crowded:
                given = crowded(stage)
            else:
                given = sampler(blended(expr), stage.t) if expr.needs & SPACE else stage.value(expr)
            values[support] = np.broadcast_to(given, space.size)[support]
            space.to_function(values, function)

        return self._track(expr, function, fill)

    def in_cells(self, expr: Expr) -> fem.Function:
        sampler = self.cellwise
        if expr.needs & DENSITY or sampler is None:
            return self.at_nodes(expr)
        function, put = self.at_points(bool(expr.needs & SPACE))
        return self._track(
            expr, function, lambda f, at: put(sampler(f, at.t) if f.needs & SPACE else at.value(f))
        )

    def diffusion(self, expr: Expr) -> fem.Function:
        """In the cells even if it depends on densities, so that a barrier stays tight."""
        if not expr.needs & DENSITY or self.cellwise is None:
            return self.in_cells(expr)
        function, put = self.at_points()
        crowded = Diffusion(expr, self.cellwise, self.space.quadrature(self.degree))
        self.crowded.append((function, crowded))
        return self._track(expr, function, lambda _, stage: put(crowded(stage)))

    def at_points(self, varies: bool = True) -> tuple[fem.Function, Callable[[Any], None]]:
        """A function, and what puts in it one number, or the values at the quadrature's points."""
        space = self.space
        if varies not in self._spaces:
            cell = CELLS[space.dimension]
            points = basix.ufl.quadrature_element(cell, degree=self.degree)
            self._spaces[varies] = fem.functionspace(space.mesh, points if varies else ("DG", 0))
        function, rule = fem.Function(self._spaces[varies]), space.quadrature(self.degree)
        slots = function.function_space.dofmap.list[space.cell_order]

        def put(values: Any) -> None:
            if np.ndim(values):
                function.x.array[slots] = rule.by_cell(values)
            else:
                function.x.array[:] = values

        return function, put
