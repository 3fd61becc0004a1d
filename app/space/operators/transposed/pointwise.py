"""The derivatives of an integral of pointwise terms, all from one compiled loop."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ecotone.formulas.expression import (
    DENSITY,
    SPACE,
    TIME,
    ZERO,
    Expr,
    density,
    leaf,
    substitute,
    total,
)
from ecotone.formulas.integrals import integrals
from ecotone.formulas.symbolic import derivative
from ecotone.formulas.zero import supply_at_zero
from ecotone.kernels.pointwise import Kernel
from ecotone.space.operators.assembly import Assembly
from ecotone.space.operators.state import Stage
from ecotone.space.operators.transposed.variables import Variables

_MOST_WAITING = 4096  # stages, whose formulas of time are then differentiated all at once
ADJOINT = "new"  # the level at which a weight stands for a species' adjoint field


class Derivatives(NamedTuple):
    """This rank's share of each."""

    by_densities: np.ndarray  # (species, nodes), still to be summed over the ghosts
    by_totals: np.ndarray
    reported: float  # the integral of the `reported` formula


class PointwiseTerms:
    """The integral of a sum of `terms`, each a weight times a formula, by the scheme's own rule.

    A weight is an adjoint field, or a number that is passed as a total is. The variables enter
    through coefficients: the largest parts that change with time alone, or with place alone. Their
    derivatives are summed over the stages, and reach the variables only in `flush`. So a stage
    costs the same however many variables a coefficient holds.
    """

    def __init__(
        self,
        assembly: Assembly,
        terms: Sequence[tuple[Expr, Expr]],
        variables: Variables,
        reported: Expr = ZERO,
    ) -> None:
        self.assembly, self.space, self.variables = assembly, assembly.space, variables
        self._blanks: dict[Expr, Expr] = {}  # by the coefficient that each stands for
        self._terms = [(weight, self._blanked(formula)) for weight, formula in terms]
        self._leaves = [set(formula.nodes()) for _, formula in self._terms]
        self._meanings = {blank: coefficient for coefficient, blank in self._blanks.items()}
        self.totals = integrals(formula for _, formula in terms)
        self._of_place = [each for each in self._blanks if each.needs & SPACE]
        self._of_time = [each for each in self._blanks if not each.needs & SPACE]
        fields = [*map(density, assembly.index), *map(self._blanks.__getitem__, self._of_place)]
        numbers = [*map(self._blanks.__getitem__, self._of_time), *self.totals]
        outputs = [*map(self._derivative, [*fields, *numbers]), reported]
        self._kernel = kernel = Kernel(outputs, assembly.sampler, lambda n: n.op == "density")
        self._passed = [(k, each) for k, each in enumerate(kernel.scalars) if each.op == "integral"]
        lumped, space = assembly.method.lumped, self.space
        self._measure = space.mass[: space.owned] if lumped else assembly.rule.measure
        self._values = np.empty((len(outputs), len(self._measure)))
        self._outputs = [row.ctypes.data for row in self._values]
        self._by_place = np.zeros((len(self._of_place), len(self._measure)))
        self._by_time: list[tuple[float, np.ndarray]] = []

    def _blanked(self, node: Expr) -> Expr:
        if node.needs & DENSITY or (node.needs & SPACE and node.needs & TIME):
            return node.mapped(self._blanked)
        if not self.variables.are_in(node):
            return node
        return self._blanks.setdefault(node, leaf("input", ("coefficient", len(self._blanks))))

    def _derivative(self, by: Expr) -> Expr:
        parts = []
        for (weight, formula), leaves in zip(self._terms, self._leaves, strict=True):
            if by in leaves:
                slope = substitute(derivative(formula, by), self._meanings)
                if by in self._meanings and any(node.op == "log" for node in slope.nodes()):
                    slope = supply_at_zero(slope)  # u^p log(u), by an exponent
                parts.append(weight * slope)
        return total(parts)

    def __call__(
        self, stage: Stage, adjoint: np.ndarray, numbers: Mapping[Expr, float], record: bool
    ) -> Derivatives:
        """`numbers` are the totals and the weights. If `record`, the variables get their part."""
        self._evaluate(stage, adjoint, numbers)
        space, species = self.space, len(adjoint)
        fields = species + len(self._of_place)
        sums = self._values[fields:] @ self._measure
        if record and self._of_place:
            self._by_place += self._values[species:fields]
        if record and self._of_time:
            self._by_time.append((stage.t, sums))
            if len(self._by_time) >= _MOST_WAITING:
                self.flush()
        if self.assembly.method.lumped:
            loads = np.empty((species, space.size))
            loads[:, space.owned :] = 0
            np.multiply(self._values[:species], self._measure, out=loads[:, : space.owned])
        else:
            loads = np.array([self.assembly.rule.load(row) for row in self._values[:species]])
        return Derivatives(loads, sums[len(self._of_time) : -1], sums[-1])

    def _evaluate(self, stage: Stage, adjoint: np.ndarray, numbers: Mapping[Expr, float]) -> None:
        kernel, assembly, states = self._kernel, self.assembly, []
        for name, level in (state.value for state in kernel.states):
            field = (adjoint if level == ADJOINT else stage.store[0])[assembly.index[name]]
            lumped = assembly.method.lumped
            states.append(
                np.ascontiguousarray(field) if lumped else assembly.rule.interpolate(field)
            )
        scalars = stage.times.table(kernel.scalars)[stage.k]
        for k, node in self._passed:
            scalars[k] = numbers[node]
        addresses = [*self._outputs, *(each.ctypes.data for each in states)]
        addresses += kernel.field_addresses(stage.t).tolist()
        kernel(len(self._measure), np.array(addresses, np.int64), scalars)

    def flush(self) -> None:
        sampler = self.assembly.sampler
        for coefficient, sums in zip(self._of_place, self._by_place, strict=True):
            weights = np.pad(sums * self._measure, (0, sampler.count - len(sums)))
            self.variables.pull_back(coefficient, weights, sampler, 0.0)
        if self._by_time:
            times, table = map(np.array, zip(*self._by_time, strict=True))
            for coefficient, weights in zip(self._of_time, table.T, strict=False):
                self.variables.pull_back(coefficient, weights, sampler, times)
        self._by_place[:], self._by_time = 0, []
