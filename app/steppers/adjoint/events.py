"""The adjoint of the events at one time."""

from collections.abc import Mapping

import numpy as np

from ecotone.formulas.expression import ZERO, Expr, evaluate
from ecotone.formulas.reverse import pull_back
from ecotone.inputs.values import Event
from ecotone.parallel import reduced
from ecotone.space.operators.transposed.variables import Variables
from ecotone.steppers.events import Actions, Occasion


class AdjointEvents:
    """Collective. `objective` is this rank's share of what the takes so far were worth."""

    def __init__(self, act: Actions, variables: Variables, prices: Mapping[str, Expr]) -> None:
        self.act, self.variables, self.prices, self.objective = act, variables, prices, 0.0
        self.equations, self.space = act.equations, act.space
        self._mass = self.space.own_mass

    def __call__(self, occasion: Occasion, u: np.ndarray, after: np.ndarray) -> np.ndarray:
        """From the derivatives by the densities `after` them, those by the densities `u` before."""
        states = [u]
        for event in occasion.events[:-1]:
            states.append(self.act(Occasion(occasion.t, (event,)), states[-1])[0])
        derivatives = np.zeros_like(u)
        derivatives[:, : self.space.owned] = after
        for event, state in zip(occasion.events[::-1], states[::-1], strict=True):
            derivatives = self._before(event, occasion.t, state, derivatives)
        return derivatives[:, : self.space.owned]

    def _before(self, event: Event, t: float, u: np.ndarray, after: np.ndarray) -> np.ndarray:
        act, index, free = self.act, self.equations.index, ~self.equations.fixed
        lookup, changes = act.lookup(t, u), act.changes(event)
        results = {change.species: change.after for change in changes}  # the last holds the others
        before = after.copy()
        for name in results:
            before[index[name], free[index[name]]] = 0

        def is_variable(leaf: Expr) -> bool:
            return leaf.op == "density" or self.variables.includes(leaf)

        def spread(tree: Expr, weights: np.ndarray) -> None:
            for leaf, by_leaf in pull_back(tree, weights, lookup, is_variable):
                if leaf.op != "density":
                    self.variables.receive(leaf, by_leaf, act.sampler, t)
                elif (name := leaf.value[0]) in index:
                    before[index[name]] += by_leaf
                else:  # a total
                    by_total = reduced(self.space.comm, by_leaf.sum())
                    spread(act.integrands[name], by_total * self._mass)

        for name, result in results.items():
            spread(result, after[index[name]] * free[index[name]])
        for change in changes:
            if change.taken is not ZERO and change.species in self.prices:
                worth = self.prices[change.species] * change.taken
                weights = self._mass * free[index[change.species]]
                self.objective += float(np.sum(weights * evaluate(worth, lookup)))
                spread(worth, weights)
        return before
