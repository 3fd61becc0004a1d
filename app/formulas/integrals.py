"""total(f) in the equations: one number for each state, and so a leaf of their trees."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from ecotone.formulas.expression import TOTAL, ZERO, Expr, leaf, substitute


class Integral(NamedTuple):
    of: Expr
    level: str = "now"  # of the densities in it
    even: Expr = ZERO  # about what it is for densities that are the same everywhere


def integral(of: Expr) -> Expr:
    return leaf("integral", Integral(of))


def at_level(node: Expr, level: str) -> Expr:
    return leaf("integral", node.value._replace(level=level))


def integrals(trees: Iterable[Expr | None]) -> list[Expr]:
    """In the same order on every rank."""
    nodes = (node for tree in trees if tree and tree.needs & TOTAL for node in tree.nodes())
    return list(dict.fromkeys(node for node in nodes if node.op == "integral"))


def closed(expr: Expr, close: Callable[[Expr], Expr]) -> Expr:
    """With `close(f)` for each total(f) that the parser made."""
    if not expr.needs & TOTAL:
        return expr
    inner = expr.mapped(lambda arg: closed(arg, close))
    return close(inner.args[0]) if expr.op == "total" else inner


def evenly(expr: Expr) -> Expr:
    """For advice only: as if the densities were everywhere what they are here."""
    return substitute(expr, {node: node.value.even for node in integrals([expr])})
