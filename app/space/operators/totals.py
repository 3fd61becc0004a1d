"""Integrals of formulas over the habitat, with the scheme's own quadrature."""

from collections.abc import Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np

from ecotone.formulas.expression import DENSITY, ONE, SPACE, TIME, Expr, combine, evaluate
from ecotone.formulas.integrals import at_level
from ecotone.formulas.terms import expand
from ecotone.parallel import reduced
from ecotone.space.operators.assembly import Assembly
from ecotone.space.operators.state import Stage

Term = tuple[Expr, np.ndarray, Expr | None]  # a number, times weights, on a density or on 1


def _factors(term: Expr) -> list[Expr]:
    match term.op, term.args:
        case "neg", (a,):
            return [-ONE, *_factors(a)]
        case "*", (a, b):
            return _factors(a) + _factors(b)
        case "/", (a, b):
            return [*_factors(a), ONE / b]
    return [term]


class Integrand:
    """This rank's share of an integral. `within` weighs the points of the assembly's rule.

    As a rule it is linear in the densities, and costs a dot product for each term.
    """

    def __init__(self, formula: Expr, assembly: Assembly, within: Any = 1.0) -> None:
        self.formula, self.within = formula, within
        self.rule, self.sampler = assembly.rule, assembly.rule_sampler

    @cached_property
    def linear(self) -> list[Term] | None:
        terms = []
        for factors in map(_factors, expand(self.formula)):
            local = [each for each in factors if each.leaves("density")]
            rest = [each for each in factors if each not in local]
            field = combine("*", [ONE, *(each for each in rest if each.needs & SPACE)])
            if len(local) > 1 or any(u.args for u in local):
                return None
            if field.needs & TIME or field.leaves("integral"):
                return None
            scalar = combine("*", [each for each in rest if not each.needs & SPACE] or [ONE])
            weights = self.rule.load(self.sampler(field) * self.within)
            if not local:
                weights = weights.sum(keepdims=True)
            terms.append((scalar, weights, local[0] if local else None))
        return terms

    def __call__(self, stage: Stage, level: str = "now") -> float:
        """`level` is read in place of "now"."""
        if self.linear is None:
            return self.rule.integral(self.values(stage, level))
        return sum(
            stage.value(scalar) * (weights @ self._field(u, stage, level) if u else weights[0])
            for scalar, weights, u in self.linear
        )

    @staticmethod
    def _field(u: Expr, stage: Stage, level: str) -> np.ndarray:
        name, own = u.value
        return np.asarray(stage.level(level if own == "now" else own)[stage.index[name]])

    def values(self, stage: Stage, level: str = "now") -> np.ndarray:
        """At the points of the rule."""
        field = cache(lambda u: self.rule.interpolate(self._field(u, stage, level)))

        def lookup(node: Expr) -> Any:
            if node.op == "density":
                return field(node)
            if node.args and node.needs & DENSITY:
                return None
            return self.sampler(node, stage.t) if node.needs & SPACE else stage.value(node)

        return np.broadcast_to(evaluate(self.formula, lookup) * self.within, self.sampler.count)


class Totals:
    """Those in a system's equations."""

    def __init__(self, assembly: Assembly, nodes: Sequence[Expr]) -> None:
        self.comm, self.nodes = assembly.space.comm, nodes
        self.parts = [Integrand(node.value.of, assembly) for node in nodes]
        levels = ("now", "before")[: assembly.method.scheme.levels]
        self._wanted = [
            (at_level(node, level), part)
            for level in levels
            for node, part in zip(nodes, self.parts, strict=True)
        ]

    def measure(self, stage: Stage) -> Stage:
        """Collective. Gives the stage its totals, once and with one reduction."""
        if self.nodes and not stage.totals:
            wanted = self._wanted if len(stage.store) > 1 else self._wanted[: len(self.nodes)]
            sums = reduced(self.comm, [part(stage, node.value.level) for node, part in wanted])
            stage.totals = {node: value for (node, _), value in zip(wanted, sums, strict=True)}
        return stage
