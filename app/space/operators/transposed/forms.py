"""The derivatives of the terms that DOLFINx assembles, by the variables in their coefficients."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from ecotone.formulas.expression import DENSITY, SPACE, Expr
from ecotone.habitat.sampling import Sampler
from ecotone.kernels.cache import compile_form
from ecotone.space.operators.movement.coefficients import Coefficients
from ecotone.space.operators.state import Stage
from ecotone.space.operators.transposed.variables import Variables


class AssembledTerm:
    """Collective. `form(u, w)` is a number: a term of F at the density u, tested with w.

    UFL differentiates it by each of the `coefficients` that holds a variable.
    """

    def __init__(
        self,
        coefficients: Coefficients,
        form: Callable[[fem.Function, fem.Function], ufl.Form],
        variables: Variables,
    ) -> None:
        self.coefficients, self.variables = coefficients, variables
        self.space = space = coefficients.space
        self._derivatives: list[tuple[Expr, fem.Function, Any]] = []
        varying = [pair for pair in coefficients.formulas if variables.are_in(pair[0])]
        if not varying:
            return
        self._u, self._w = fem.Function(space.V), fem.Function(space.V)
        functional = form(self._u, self._w)
        for formula, function in varying:
            direction = ufl.TestFunction(function.function_space)
            slope = expand_derivatives(ufl.derivative(functional, function, direction))
            if not slope.empty():
                at_nodes = function.function_space is space.V
                formula = space.blended(formula) if at_nodes else formula
                self._derivatives.append((formula, function, compile_form(slope, space.comm)))

    def __call__(self, stage: Stage, u: np.ndarray, w: np.ndarray) -> None:
        """With the coefficients as they are at this stage."""
        if not self._derivatives:
            return
        space, coefficients = self.space, self.coefficients
        coefficients.update(stage)
        space.to_function(u, self._u)
        space.to_function(w, self._w)
        for formula, function, form in self._derivatives:
            by_dofs, fields = fem.assemble_vector(form).array, stage.store[0]
            if function.function_space is space.V:
                sampler = coefficients.nodal
                weights = np.pad(by_dofs[space.dofs], (0, space.size - len(space.dofs)))
            elif formula.needs & (SPACE | DENSITY):
                assert coefficients.cellwise
                sampler, rule = coefficients.cellwise, space.quadrature(coefficients.degree)
                by_cell = by_dofs[function.function_space.dofmap.list[space.cell_order]]
                weights = rule.blocked(by_cell, "constant").ravel()
                fields = np.array([rule.interpolate(field) for field in fields])
            else:  # one number for all cells
                sampler, weights = coefficients.nodal, by_dofs.sum()
            lookup = partial(_value, sampler, stage.t, dict(zip(stage.index, fields, strict=True)))
            self.variables.pull_back(formula, weights, sampler, stage.t, lookup)


def _value(sampler: Sampler, t: float, densities: Mapping[str, np.ndarray], node: Expr) -> Any:
    if node.op == "density":
        return densities[node.value[0]]
    return None if node.args else sampler(node, t)
