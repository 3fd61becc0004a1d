"""The user's extra terms, which DOLFINx assembles as they stand."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from ecotone.forms.movement import NOTHING
from ecotone.forms.reaction import Densities
from ecotone.formulas.expression import density
from ecotone.formulas.symbolic import Lift
from ecotone.inputs.plugins import blaming
from ecotone.inputs.values import System
from ecotone.kernels.cache import compile_form
from ecotone.space.operators.movement.coefficients import Coefficients
from ecotone.space.operators.reactions import lifted_keys
from ecotone.space.operators.state import Stage
from ecotone.space.space import Space


def extra_form(
    system: System, name: str, u: Mapping[str, Any], v: ufl.Argument, lift: Lift
) -> ufl.Form:
    """The sum of a species' extra terms."""
    form = NOTHING
    for term, keys in system.species[name].terms:
        with blaming(f"species.{name}.terms", term.form):
            densities = Densities({other: u[other] for other in system.species})
            part = term.form(name, densities, v, lifted_keys(keys, lift))
            if not isinstance(part, ufl.Form) or (part.arguments() != (v,) and not part.empty()):
                raise TypeError("a term gives a form with the one argument v, such as f * v * dx")
            if {each.integral_type() for each in part.integrals()} - {"cell", "exterior_facet"}:
                raise TypeError("a term may use dx and ds only, since no rank has ghost cells")
            ufl.algorithms.check_arities.check_form_arity(expand_derivatives(part), (v,))
        form += part
    return form


def in_step(
    system: System, name: str, about: Mapping[str, Any], u: Any, v: ufl.Argument, lift: Lift
) -> tuple[ufl.Form, ufl.Form]:
    """(J u, G - J u*): the terms G to first order in their own density u, `about` u*.

    With no `u` they are taken as they stand, as (0, G).
    """
    if u is None:
        return NOTHING, extra_form(system, name, about, v, lift)
    symbols = {other: ufl.Coefficient(v.ufl_function_space()) for other in system.species}
    direction = ufl.Coefficient(v.ufl_function_space())
    terms = extra_form(system, name, symbols, v, lift)
    if terms.empty():
        return NOTHING, NOTHING
    slope = expand_derivatives(ufl.derivative(terms, symbols[name], direction))
    at = {symbol: about[other] for other, symbol in symbols.items()}
    rest = ufl.replace(terms, at)
    if slope.empty():
        return NOTHING, rest
    implicit = ufl.replace(slope, at | {direction: u})
    return implicit, rest - ufl.replace(slope, at | {direction: about[name]})


class ExtraTerms:
    """Their part of F in M du/dt = F(t, u), and of its Jacobian. Collective."""

    def __init__(self, space: Space, system: System) -> None:
        self.space, self.coefficients = space, Coefficients(space, None)
        lift = self.coefficients.at_nodes
        self._u = {name: lift(density(name)) for name in system.species}
        forms = {name: extra_form(system, name, self._u, space.v, lift) for name in system.species}
        self.forms = {name: form for name, form in forms.items() if not form.empty()}

    @cached_property
    def _loads(self) -> dict[str, Any]:
        return {name: compile_form(form, self.space.comm) for name, form in self.forms.items()}

    @cached_property
    def _blocks(self) -> dict[tuple[str, str], Any]:
        blocks = {}
        for name, form in self.forms.items():
            for other, u in self._u.items():
                block = expand_derivatives(ufl.derivative(form, u, self.space.u))
                if not block.empty():
                    blocks[name, other] = compile_form(block, self.space.comm)
        return blocks

    def loads(self, stage: Stage) -> dict[str, np.ndarray]:
        self.coefficients.update(stage)
        return {name: self.space.assemble_vector(form) for name, form in self._loads.items()}

    def jacobian(self, stage: Stage) -> dict[tuple[str, str], np.ndarray]:
        """The entries of each block that is not 0, by the species of its rows and its columns."""
        self.coefficients.update(stage)
        return {pair: self.space.assemble_matrix(form) for pair, form in self._blocks.items()}
