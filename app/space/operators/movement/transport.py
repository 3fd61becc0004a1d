"""One species' movement as a matrix, assembled no more often than it must be."""

from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
import ufl

from ecotone.formulas.expression import DENSITY, ONE, TIME, ZERO, Expr
from ecotone.formulas.terms import by_time_factor
from ecotone.inputs.values import Method, Species
from ecotone.kernels.cache import compile_form
from ecotone.kernels.native import Loops
from ecotone.space.operators.movement.boundary import Dirichlet, marked_sides
from ecotone.space.operators.movement.crowding import begins_step
from ecotone.space.operators.movement.functions import Factor, MovementFunctions
from ecotone.space.operators.movement.sensitivities import Sensitivities
from ecotone.space.operators.state import Stage
from ecotone.space.space import Space

_MOST_TERMS = 6  # beyond which assembling costs no more than their sum
slicing = Loops("slicing")

# By factor of time: the field that each function, known by its id, holds in that term.
Decomposition = dict[Expr, dict[int, Expr]]


def _affine_decomposition(
    factors: list[Factor] | None, same: dict[Expr, Expr]
) -> Decomposition | None:
    """T(t) as a short sum of factors of time times matrices, if it is one."""
    if factors is None:
        return None
    fields = {}
    for function, formula in factors:
        by_time = None if formula.needs & DENSITY else by_time_factor(formula, same)
        if not by_time:
            return None
        fields[id(function)] = by_time
    times = dict.fromkeys([ONE, *(time for each in fields.values() for time in each)])
    if len(times) > _MOST_TERMS:
        return None
    return {time: {key: each.get(time, ZERO) for key, each in fields.items()} for time in times}


class Transport:
    """The terms -T u + inflow of M du/dt, and the `dirichlet` condition. Collective.

    If `separable`, T is the sum of `factors` of time, the first of which is 1, times `terms`.
    Those are `lasting`, or else hold from one record of a map to the next.
    """

    def __init__(
        self, space: Space, species: Species, method: Method, name: str = "*", signed: bool = False
    ) -> None:
        self.space, self.species, self.method = space, species, method
        self._name, self._signed = name, signed
        self.symmetric = not (species.velocity or species.taxis)
        formulas = species.diffusion, *(each for pair in species.taxis for each in pair)
        self.follows = any(each.needs & DENSITY for each in formulas)
        sides = marked_sides(space, species)
        self.dirichlet = Dirichlet(space, sides)
        inlets = [side.nodes for side in sides if side.condition.flux is not None]
        self.open_nodes = np.unique(np.concatenate([np.zeros(0, np.int64), *inlets]))
        self._has_inflow = bool(inlets)

        self.moving = self.inflow_moving = False
        self._decomposition: Decomposition | None = {ONE: {}}
        self._terms: np.ndarray | None = None
        if space.dimension:
            self.functions = MovementFunctions(space, species, method, sides)
            self.moving = self.functions.coefficients.moving
            self.inflow_moving = self.functions.fluxes.moving
        else:
            self._terms = np.zeros((1, 1))
        if self.moving:
            same = space.data.same_weights
            self._decomposition = _affine_decomposition(self.functions.factors, same)
        self.factors = list(self._decomposition or [ONE])

        # The outflow is not linear in the drift, so a changing one is assembled apart.
        outflow = any(side.condition.outflow for side in sides)
        self._outflow_apart = outflow and self.moving and self._decomposition is not None
        # A blend of two upwinded matrices is as safe, so a map's records are upwinded just once.
        blend = [factor.op for factor in self.factors[1:]] == ["weight"] and not self._outflow_apart
        self._upwind_sum = method.upwind and self.moving and not blend
        self.separable = bool(self._decomposition) and not (self._outflow_apart or self._upwind_sum)
        parts = (self._decomposition or {}).values()
        self._recorded = any(field.needs & TIME for part in parts for field in part.values())
        self.lasting = self.separable and not self._recorded

        self._epoch: tuple[int, ...] | None = None  # of the records in `_terms`
        self._inflow: np.ndarray | None = None
        self._inflow_time: float | None = None

    def _compiled(self, form: ufl.Form) -> Any:
        return compile_form(form, self.space.comm)

    @cached_property
    def _form(self) -> Any:
        movement = self.functions.movement
        part = movement.without_outflow if self._outflow_apart else movement.form
        return self._compiled(part(self.space.u, self.space.v))

    @cached_property
    def _outflow_form(self) -> Any:
        return self._compiled(self.functions.movement.outflow(self.space.u, self.space.v))

    @cached_property
    def _inflow_form(self) -> Any:
        return self._compiled(self.functions.movement.inflow(self.space.v))

    def terms(self, stage: Stage) -> np.ndarray:
        """(factors, entries)."""
        epoch = self.space.data.epoch(stage.t) if self._recorded else None
        if self._terms is None or self._decomposition is None or epoch != self._epoch:
            self._terms, self._epoch = self._assembled(stage), epoch
        return self._terms

    def _assembled(self, stage: Stage) -> np.ndarray:
        terms = []
        for fields in (self._decomposition or {ONE: {}}).values():
            self.functions.coefficients.update(stage, fields)
            terms.append(self.space.assemble_matrix(self._form))
        if self.follows and begins_step(stage):
            self.functions.check(stage, self._name, self._signed, self.dirichlet.nodes)
        if self.method.upwind and not self._upwind_sum:
            first, *later = map(self._upwinded, accumulate(terms))
            terms = [first, *(each - first for each in later)]
        return np.array(terms) if len(terms) > 1 else terms[0][None]  # one needs no copy

    def matrix(self, stage: Stage) -> np.ndarray:
        terms = self.terms(stage)
        values = stage.scalars(self.factors) @ terms if len(terms) > 1 else terms[0]
        if self._outflow_apart:
            self.functions.coefficients.update(stage)
            values = values + self.space.assemble_matrix(self._outflow_form)
        return self._upwinded(values) if self._upwind_sum else values

    def release(self) -> None:
        """For a caller that keeps its own copy, so that a large mesh need not hold two."""
        if self.space.dimension and not self.moving:
            self._terms = None

    def _upwinded(self, values: np.ndarray) -> np.ndarray:
        """Discrete upwinding: the least symmetric diffusion that leaves no positive coupling."""
        pattern, out = self.space.pattern, np.empty_like(values)
        rows = pattern.owned, pattern.indptr, pattern.diagonal
        slicing.upwind(*rows, *pattern.mirrored(values), out)
        return out

    def inflow(self, stage: Stage) -> np.ndarray | None:
        when = stage.t if self.inflow_moving else 0.0
        if self._has_inflow and when != self._inflow_time:
            self.functions.fluxes.update(stage)
            self._inflow, self._inflow_time = self.space.assemble_vector(self._inflow_form), when
        return self._inflow

    @cached_property
    def _sensitivities(self) -> Sensitivities:
        form = self.functions.movement.form(self.space.u, self.space.v)
        followed = [(function, field.value[0]) for function, field in self.functions.followed]
        return Sensitivities(form, self.functions.coefficients, followed)

    def sensitivities(self, u: np.ndarray) -> list[tuple[str, np.ndarray]]:
        """Terms of the derivative of T u, by the species that T depends on. Call `matrix` first."""
        return self._sensitivities(u) if self.follows and self.space.dimension else []
