"""The derivatives of w . F + weight G, where G is an objective's integral over the habitat."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
import ufl
from scipy.sparse import csr_array

from ecotone.forms.movement import Movement
from ecotone.formulas.expression import ZERO, Expr, density, leaf
from ecotone.formulas.integrals import Integral, at_level
from ecotone.parallel import reduced
from ecotone.space.operators.dynamics import Dynamics
from ecotone.space.operators.equations import PROJECTION_DEGREE
from ecotone.space.operators.state import Stage
from ecotone.space.operators.transposed.forms import AssembledTerm
from ecotone.space.operators.transposed.pointwise import ADJOINT, PointwiseTerms
from ecotone.space.operators.transposed.variables import Variables

_WEIGHT = leaf("integral", Integral(ZERO, "weight"))  # of the objective


class Transposed:
    """Collective. Derivatives by the densities are returned, and the `variables` get their own.

    A field w is (species, nodes), with its ghosts up to date and 0 on the fixed nodes. What is
    returned is on this rank's own nodes. `objective` is this rank's share of weight G so far.
    """

    def __init__(self, dynamics: Dynamics, variables: Variables, objective: Expr) -> None:
        self.dynamics, self.variables, self.objective = dynamics, variables, 0.0
        self.equations, self.space = equations, space = dynamics.equations, dynamics.space
        objective = self._as_sampled(objective)
        adjoints = (density(name, ADJOINT) for name in equations.names)
        terms = [*zip(adjoints, dynamics.sampled_reactions, strict=True), (_WEIGHT, objective)]
        self._reactions = PointwiseTerms(equations.assembly, terms, variables, objective)
        inside = [
            (at_level(total, ADJOINT), self._as_sampled(total.value.of))
            for total in self._reactions.totals
        ]
        self._totals = PointwiseTerms(equations.assembly, inside, variables) if inside else None
        self._movement: list[AssembledTerm] = []
        self._inflow: list[AssembledTerm] = []
        for functions in (each.functions for each in equations.transports if space.dimension):
            moved, let_in = (partial(form, functions.movement) for form in (_moved, _let_in))
            self._movement.append(AssembledTerm(functions.coefficients, moved, variables))
            self._inflow.append(AssembledTerm(functions.fluxes, let_in, variables))
        self._extra = dict(self._extra_terms())
        sides = (side for each in equations.transports for side in each.dirichlet.sides)
        self.boundary_varies = any(variables.are_in(side.value) for side in sides)

    def _as_sampled(self, tree: Expr) -> Expr:
        return self.space.blended(tree) if self.equations.method.lumped else tree

    def _extra_terms(self) -> Iterator[tuple[int, AssembledTerm]]:
        if extra := self.dynamics.extra:
            for name, form in extra.forms.items():
                term = AssembledTerm(extra.coefficients, partial(_tested, form), self.variables)
                yield self.equations.index[name], term

    def rhs(self, stage: Stage, w: np.ndarray, weight: float, record: bool = True) -> np.ndarray:
        """Unless `record`, neither the variables nor the objective get anything."""
        space, equations, u = self.space, self.equations, stage.store[0]
        numbers = {_WEIGHT: weight, **equations.totals.measure(stage).totals}
        loads, by_totals, objective = self._reactions(stage, w, numbers, record)
        if self._totals:
            totals = (at_level(total, ADJOINT) for total in self._reactions.totals)
            weights = dict(zip(totals, reduced(space.comm, by_totals), strict=True))
            loads += self._totals(stage, w, weights, record).by_densities
        if space.dimension:
            loads -= self._transport_times(stage, w)
        for i, j, values in self._other_blocks(stage):
            loads[j] += space.pattern.matrix(values).T @ w[i, : space.owned]
        if record:
            self.objective += weight * objective
            self.record_movement(stage, u, w)
            self.record_inflow(stage, w)
            for i, term in self._extra.items():
                term(stage, u[i], w[i])
        space.halo.reverse(loads)
        return loads[:, : space.owned]

    def movement(self, stage: Stage, w: np.ndarray) -> np.ndarray:
        """Of -T u alone, with the transport T held as it is at this stage."""
        self.space.halo.reverse(loads := -self._transport_times(stage, w))
        return loads[:, : self.space.owned]

    def _transport_times(self, stage: Stage, w: np.ndarray) -> np.ndarray:
        transposed = self.dynamics.transport(stage).T if self.dynamics.moving else self._lasting
        return np.asarray(transposed @ w[:, : self.space.owned].ravel()).reshape(w.shape)

    @cached_property
    def _lasting(self) -> csr_array:
        stage = self.dynamics.stage(0.0, self.equations.initial())
        transposed = self.dynamics.transport(stage).T.tocsr()
        transposed.eliminate_zeros()
        return transposed

    def _other_blocks(self, stage: Stage) -> Iterator[tuple[int, int, np.ndarray]]:
        """Of dF/du: from movement that heeds densities, and from extra terms."""
        index = self.equations.index
        for i, transport in enumerate(self.equations.transports):
            for name, values in transport.sensitivities(stage.store[0][i]):
                yield i, index[name], -values
        if self.dynamics.extra:
            for (row, column), values in self.dynamics.extra.jacobian(stage).items():
                yield index[row], index[column], values

    def record_movement(self, stage: Stage, u: np.ndarray, w: np.ndarray) -> None:
        """The variables' part of -T u, with T as at this stage."""
        for i, term in enumerate(self._movement):
            term(stage, u[i], w[i])

    def record_inflow(self, stage: Stage, w: np.ndarray) -> None:
        for i, term in enumerate(self._inflow):
            term(stage, stage.store[0][i], w[i])

    def record_boundary(self, t: float, derivatives: np.ndarray) -> None:
        """From the `derivatives` by the values that are imposed on the fixed nodes."""
        if not self.boundary_varies:
            return
        for i, transport in self.equations.bounded:
            left = np.pad(derivatives[i], (0, self.space.size - self.space.owned))
            for nodes, sampler, value in reversed(transport.dirichlet.sides):  # the last one holds
                self.variables.pull_back(value, left[nodes], sampler, t)
                left[nodes] = 0

    def record_start(self, derivatives: np.ndarray) -> None:
        """From the `derivatives` by the initial densities."""
        space, species = self.space, self.equations.system.species.values()
        fields = np.pad(derivatives, [(0, 0), (0, space.size - space.owned)])
        for weights, formula in zip(fields, (each.initial for each in species), strict=True):
            if self.equations.method.initial == "project":
                space.halo.forward(by_load := weights / space.mass)
                rule = space.quadrature(PROJECTION_DEGREE)
                at_points = rule.interpolate(by_load) * rule.measure
                self.variables.pull_back(formula, at_points, rule.sampler(space.data), 0.0)
            else:
                self.variables.pull_back(space.blended(formula), weights, space.sampler(), 0.0)

    def flush(self) -> None:
        """Gives the variables what the pointwise terms still hold."""
        for terms in filter(None, [self._reactions, self._totals]):
            terms.flush()


def _moved(movement: Movement, u: Any, w: Any) -> ufl.Form:
    return -movement.form(u, w)


def _let_in(movement: Movement, u: Any, w: Any) -> ufl.Form:
    return movement.inflow(w)


def _tested(form: ufl.Form, u: Any, w: Any) -> ufl.Form:
    return ufl.action(form, w)
