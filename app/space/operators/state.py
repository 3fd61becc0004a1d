"""What the terms of an equation are evaluated at."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from ecotone.formulas.expression import TOTAL, Expr, evaluate
from ecotone.habitat.sampling import Data

LEVELS = ("now", "new", "before")


@lru_cache
def _constants(formulas: tuple[Expr, ...]) -> tuple[np.ndarray, dict[Expr, list[int]]]:
    """A row of their values, and the places of each that changes with time."""
    row, timed = np.zeros((1, len(formulas))), dict[Expr, list[int]]()
    for k, formula in enumerate(formulas):
        if not formula.needs:
            row[0, k] = evaluate(formula)
        elif formula.op != "integral":
            timed.setdefault(formula, []).append(k)
    return row, timed


class Times:
    """The times of the coming steps. Formulas of time are worked out for all of them at once."""

    def __init__(
        self, data: Data, times: Sequence[float] | np.ndarray, inputs: Mapping[str, float]
    ) -> None:
        self.data, self.values, self.inputs = data, np.asarray(times), inputs
        self._tables: dict[int, tuple[Any, np.ndarray]] = {}

    def table(self, formulas: Sequence[Expr]) -> np.ndarray:
        """(times, formulas)."""
        if id(formulas) not in self._tables:
            constants, timed = _constants(tuple(formulas))
            table = constants.repeat(len(self.values), axis=0)
            when = self.values if len(table) > 1 else self.values[0]
            for formula, places in timed.items():
                table.T[places] = self.data.at(formula, when, self.inputs)
            self._tables[id(formulas)] = formulas, table
        return self._tables[id(formulas)][1]


class Stage:
    """One of `times`, and the densities there.

    `store` is (levels, species, nodes) with ghosts up to date. It holds `LEVELS` in rotation,
    starting at `turn`; one level alone is "now".
    """

    def __init__(
        self, times: Times, k: int, index: Mapping[str, int], store: np.ndarray, turn: int = 0
    ) -> None:
        self.times, self.k, self.index, self.store, self.turn = times, k, index, store, turn
        self.t = float(times.values[k])
        self.totals: dict[Expr, float] = {}  # once `Totals` has measured them

    @classmethod
    def single(cls, data: Data, index: Mapping[str, int], t: float, u: np.ndarray) -> "Stage":
        return cls(Times(data, [t], {}), 0, index, u[None])

    def level(self, name: str) -> np.ndarray:
        return np.asarray(self.store[(self.turn + LEVELS.index(name)) % len(self.store)])

    def value(self, expr: Expr) -> Any:
        """Of a density, or of a formula of time and totals."""
        if expr.needs & TOTAL:
            return evaluate(expr, self._total_or_timed)
        if expr.op == "density":
            return self.level(expr.value[1])[self.index[expr.value[0]]]
        return self.times.data.at(expr, self.t, self.times.inputs)

    def _total_or_timed(self, node: Expr) -> Any:
        if node.needs & TOTAL:
            return None if node.args else self.totals[node]
        return self.value(node)

    def scalars(self, formulas: Sequence[Expr]) -> np.ndarray:
        """This stage's row of the table, with its totals."""
        row: np.ndarray = self.times.table(formulas)[self.k]
        if self.totals:
            pairs = zip(formulas, row, strict=True)
            return np.array([self.totals[f] if f.op == "integral" else v for f, v in pairs])
        return row


def located(densities: Sequence[Expr], index: Mapping[str, int]) -> np.ndarray:
    """(level, species) of each density in a store, for the compiled kernels."""
    pairs = [(LEVELS.index(leaf.value[1]), index[leaf.value[0]]) for leaf in densities]
    return np.array(pairs, dtype=np.int64).reshape(-1, 2)
