"""One species' `Movement`, with a DOLFINx function for each of the scenario's formulas."""

from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ecotone.forms.movement import Movement, Side, measure
from ecotone.formulas.expression import DENSITY, TIME, Expr
from ecotone.inputs.values import Method, Species
from ecotone.space.operators.movement.boundary import MarkedSide
from ecotone.space.operators.movement.coefficients import Coefficients
from ecotone.space.operators.movement.crowding import Diffusion
from ecotone.space.operators.state import Stage
from ecotone.space.space import Space


def cell_degree(space: Space) -> int:
    """Of the quadrature with consistent mass: for degree 2, the rule that FreeFEM uses."""
    return 2 * space.degree + 1


class Factor(NamedTuple):
    """A function in which the form is linear, and its formula."""

    function: fem.Function
    formula: Expr


class MovementFunctions:
    """Collective. `coefficients` fill the bilinear form, and `fluxes` the inflow.

    Its outflow apart, the form is a sum of terms that each have one of the `factors`. Nothing else
    in it changes, unless `factors` is None.
    """

    def __init__(
        self, space: Space, species: Species, method: Method, sides: list[MarkedSide]
    ) -> None:
        self.space = space
        degree = 2 if method.lumped else cell_degree(space)
        self.coefficients, self.fluxes = Coefficients(space, degree), Coefficients(space, None)
        at_nodes = self.coefficients.at_nodes
        by_axis = species.by_axis or (species.diffusion,)
        diffusion = [Factor(self.coefficients.diffusion(each), each) for each in by_axis]
        velocity = [Factor(at_nodes(each), each) for each in species.velocity]
        taxis = [
            (Factor(at_nodes(strength), strength), Factor(at_nodes(field), field))
            for strength, field in species.taxis
        ]
        self.followed = [field for _, field in taxis if field.formula.needs & DENSITY]

        lumped = method.lumped and space.dimension > 1
        ds = measure("ds", space.mesh, None if lumped else cell_degree(space))
        losses, terms = [], []
        for condition, nodes, tags, mark in sides:
            loss = flux = None
            if condition.loss is not None:
                loss = at_nodes(condition.loss, nodes)
                losses.append(Factor(loss, condition.loss))
            if condition.flux is not None:
                flux = self.fluxes.at_nodes(condition.flux, nodes)
            terms.append(Side(ds(mark, subdomain_data=tags), loss, flux, condition.outflow))

        self.movement = Movement(
            measure("dx", space.mesh, degree),
            [each.function for each in diffusion],
            [each.function for each in velocity],
            [(strength.function, field.function) for strength, field in taxis],
            terms,
        )
        self.factors: list[Factor] | None = None
        if not any(_changes(strength) and _changes(field) for strength, field in taxis):
            drifts = [field if _changes(field) else strength for strength, field in taxis]
            self.factors = [*diffusion, *velocity, *drifts, *losses]

    def check(self, stage: Stage, name: str, signed: bool, fixed: np.ndarray) -> None:
        """Collective, once a step, after an update: see `Crowded.require` and `watch_edge`."""
        for _, each in self.coefficients.crowded:
            each.require(self.space, name, signed)
            if isinstance(each, Diffusion) and "dt" in stage.times.inputs:
                each.watch_edge(self.space, name, stage.times.inputs["dt"], fixed)


def _changes(factor: Factor) -> bool:
    return bool(factor.formula.needs & (TIME | DENSITY))
