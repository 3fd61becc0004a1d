"""Totals and ruled harvests as dot products, so that compiled steps need not stop for them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ecotone.formulas.expression import TOTAL, Expr, evaluate
from ecotone.kernels.pointwise import Kernel
from ecotone.space.operators.equations import Equations
from ecotone.space.operators.state import Stage, located


def are_linear(equations: Equations) -> bool:
    """Whether there is something for a `Ledger` to do, and it can do all of it."""
    totals = [part.linear for part in equations.totals.parts]
    catches = [part.linear for part in equations.harvest.stepped.values()]
    return (
        equations.space.comm.size == 1
        and bool(totals)
        and all(terms and len(terms) == 1 and not terms[0][0].needs for terms in totals)
        and all(terms and all(u for _, _, u in terms) for terms in catches)
    )


class Ledger:
    """`members` go in the loops' struct. `weights` and `places` follow the harvest's own."""

    def __init__(self, equations: Equations, kernels: Sequence[Kernel], width: int) -> None:
        size, totals = equations.space.size, equations.totals
        pairs = zip(totals.nodes, totals.parts, strict=True)
        sums = {node: term for node, part in pairs for term in part.linear or () if term[2]}
        self._nodes = list(sums)
        slots = np.full((len(kernels), width), -1)
        for row, kernel in zip(slots, kernels, strict=True):
            for k, node in enumerate(kernel.scalars):
                row[k] = self._nodes.index(node) if node in sums else -1
        self.members = {
            "sum_count": len(sums),
            "slots": slots,
            "sum_weights": np.reshape([evaluate(c) * w for c, w, _ in sums.values()], (-1, size)),
            "summed": located([u for _, _, u in sums.values() if u], equations.index),
        }
        rows = equations.harvest.stepped.items()
        terms = [(row, *term) for row, part in rows for term in part.linear or ()]
        self._factors = [(row, factor) for row, factor, _, _ in terms]
        self.weights = np.reshape([weights for _, _, weights, _ in terms], (-1, size))
        self.places = located([u for *_, u in terms if u], equations.index)

    def room(self, steps: int) -> np.ndarray:
        return np.zeros((steps, len(self._nodes)))

    def settled(self, products: np.ndarray, sums: np.ndarray, first: Stage) -> np.ndarray:
        """The harvest's own rows, from those of the loops and the totals at each step."""
        totals = first.totals | dict(zip(self._nodes, sums.T, strict=True))
        times, count = first.times, products.shape[1] - len(self._factors)

        def lookup(node: Expr) -> Any:
            if node.needs & TOTAL:
                return None if node.args else totals[node]
            return times.data.at(node, times.values[first.k :][: len(sums)], times.inputs)

        for (row, factor), column in zip(self._factors, products.T[count:], strict=True):
            products[:, row] += evaluate(factor, lookup) * column
        return products[:, :count]
