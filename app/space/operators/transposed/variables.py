"""What a gradient is taken with respect to."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

from ecotone.formulas.expression import Expr
from ecotone.formulas.reverse import holds, pull_back
from ecotone.habitat.sampling import Sampler


class Variables(ABC):
    """Some leaves of the trees. It gathers this rank's share of the gradient."""

    @abstractmethod
    def includes(self, leaf: Expr) -> bool: ...

    @abstractmethod
    def receive(self, leaf: Expr, weights: Any, sampler: Sampler, t: Any) -> None:
        """The derivative by the leaf's values: at the sampler's points, or at several times."""

    def are_in(self, tree: Expr) -> bool:
        return holds(tree, self.includes)

    def pull_back(
        self,
        tree: Expr,
        weights: Any,
        sampler: Sampler,
        t: Any,
        lookup: Callable[[Expr], Any] | None = None,
    ) -> None:
        """From the derivative by the tree's values. One with densities needs their `lookup`."""
        lookup = lookup or partial(_sampled, sampler, t)
        for leaf, by_leaf in pull_back(tree, weights, lookup, self.includes):
            self.receive(leaf, by_leaf, sampler, t)


def _sampled(sampler: Sampler, t: Any, node: Expr) -> Any:
    """Leaves only, since a sampler would remember every part of the tree."""
    return None if node.args else sampler(node, t)
