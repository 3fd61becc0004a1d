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
from ecotone.space.operators.state import Stage
from ecotone.space.space import Space


class Coefficients:
    """`degree` is that of the cell quadrature, or None where it is at the vertices."""

    def __init__(self, space: Space, degree: int | None) -> None:
        self.space, self.degree = space, degree
        self.moving = False
        self._nodal = space.sampler()
        self._cellwise = None if degree is None else space.quadrature(degree).sampler()
        self._spaces: dict[bool, Any] = {}
        self._fills: list[tuple[Expr, Any, Callable[[Expr, Stage], None]]] = []
        self._current = False  # whether those that do not change hold their own formulas

    def _track(self, expr: Expr, function: Any, fill: Callable[[Expr, Stage], None]) -> Any:
        self.moving |= bool(expr.needs & (TIME | DENSITY))
        self._fills.append((expr, function, fill))
        return function

    def update(self, stage: Stage, instead: Mapping[int, Expr] | None = None) -> None:
        """`instead` has other formulas for some functions, by their id."""
        for expr, function, fill in self._fills:
            if instead or not self._current or expr.needs & (TIME | DENSITY):
                fill((instead or {}).get(id(function), expr), stage)
        self._current = not instead

    def at_nodes(self, expr: Expr, support: Any = slice(None)) -> fem.Function:
        """Zero outside the nodes of `support`, where a side's formula need not make sense."""
        space, sampler = self.space, self._nodal
        function, values = fem.Function(space.V), np.zeros(space.size)
        blended = cache(space.blended)

        def fill(expr: Expr, stage: Stage) -> None:
            given = sampler(blended(expr), stage.t) if expr.needs & SPACE else stage.value(expr)
            values[support] = np.broadcast_to(given, space.size)[support]
            function.x.array[space.dofs] = values[: len(space.dofs)]

        return self._track(expr, function, fill)

    def in_cells(self, expr: Expr) -> fem.Function:
        space, sampler, varies = self.space, self._cellwise, bool(expr.needs & SPACE)
        if expr.needs & DENSITY or sampler is None:
            return self.at_nodes(expr)
        if varies not in self._spaces:
            cell = CELLS[space.dimension]
            points = basix.ufl.quadrature_element(cell, degree=self.degree)
            self._spaces[varies] = fem.functionspace(space.mesh, points if varies else ("DG", 0))
        function, rule = fem.Function(self._spaces[varies]), space.quadrature(self.degree)
        slots = function.function_space.dofmap.list[space.cell_order]

        def fill(expr: Expr, stage: Stage) -> None:
            if expr.needs & SPACE:
                function.x.array[slots] = rule.by_cell(sampler(expr, stage.t))
            else:
                function.x.array[:] = stage.value(expr)

        return self._track(expr, function, fill)
