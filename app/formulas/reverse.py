"""Reverse-mode differentiation: one pass down a tree gives its derivatives by all its leaves."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np

from ecotone.formulas.expression import ONE, ZERO, Expr, evaluate, leaf
from ecotone.formulas.symbolic import derivative

IsVariable = Callable[[Expr], bool]  # of a leaf


def holds(tree: Expr, is_variable: IsVariable) -> bool:
    return any(is_variable(node) for node in tree.nodes() if not node.args)


def pull_back(
    tree: Expr, weights: Any, lookup: Callable[[Expr], Any], is_variable: IsVariable
) -> Iterator[tuple[Expr, Any]]:
    """Each variable, once for each place where it stands, with the `weights` times the derivative.

    `lookup` is as for `evaluate`. Where a weight is 0, the tree need have no derivative.
    """

    @cache
    def varies(node: Expr) -> bool:
        return any(map(varies, node.args)) if node.args else is_variable(node)

    @cache
    def value(node: Expr) -> Any:
        return evaluate(node, lookup)

    def visit(node: Expr, weights: Any) -> Iterator[tuple[Expr, Any]]:
        if not node.args:
            yield node, weights
        for k, arg in enumerate(node.args):
            if not varies(arg) or (rule := _partial(node.op, len(node.args), k)) == ZERO:
                continue
            if rule == ONE:
                yield from visit(arg, weights)
                continue
            slope = evaluate(rule, lambda n: None if n.args else value(node.args[n.value]))
            yield from visit(arg, weights * np.where(weights == 0, 0, slope))

    if varies(tree):
        yield from visit(tree, weights)


@cache
def _partial(op: str, count: int, k: int) -> Expr:
    """Of an operation by its k-th argument. The tree's leaves are the arguments, by number."""
    args = [leaf("input", j) for j in range(count)]
    if op == "floor":
        return ZERO
    if op == "mod":
        return -Expr("floor", args[0] / args[1]) if k else ONE
    return derivative(Expr(op, *args), args[k])
