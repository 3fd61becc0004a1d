"""Formulas of the densities, where those are given."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ecotone.formulas.expression import DENSITY, ZERO, Expr, density, evaluate, substitute

_NUDGE = 1e-6  # of a size, for derivatives that only steer choices


def values_at(
    trees: Sequence[Expr], names: Iterable[str], steady: Callable[[Expr], Any], u: np.ndarray
) -> np.ndarray:
    """One row per tree, at densities `u` (species, ...). `steady` gives the parts with none.

    Totals are only estimated, from the mean densities along the last axis.
    """
    known = dict(zip(names, u, strict=True))

    def lookup(node: Expr) -> Any:
        if not node.needs & DENSITY:
            return steady(node)
        if node.op == "integral":
            means = u.sum(axis=-1, keepdims=True) / max(1, u.shape[-1]) + 0 * u
            return values_at([node.value.even], known, steady, means)[0]
        return known[node.value[0]] if node.op == "density" else None

    return np.array([np.broadcast_to(evaluate(tree, lookup), u.shape[1:]) for tree in trees])


def jacobians_at(
    trees: Sequence[Expr], names: Iterable[str], steady: Callable[[Expr], Any],
    u: np.ndarray, sizes: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """The reactions' Jacobians at `u` (species, places), by differences: (places, rows, columns).

    Each species is measured against its size, which leaves the eigenvalues as they are.
    """
    nudges = _NUDGE * np.where(sizes > 1e-280, sizes, 1e-280)[:, None, None]
    values = values_at(trees, names, steady, u[:, None] + nudges * np.eye(len(u) + 1)[:-1, :, None])
    with np.errstate(all="ignore"):
        derivatives = (values[:, :-1] - values[:, -1:]) / nudges
    return np.asarray(np.nan_to_num(derivatives.transpose(2, 0, 1), posinf=0, neginf=0))


def without(expr: Expr, names: Any, value: Expr = ZERO) -> Expr:
    return substitute(expr, {density(name): value for name in names})
