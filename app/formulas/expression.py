"""Formulas as trees, and their values.

Nothing is simplified by value: a tree keeps its shape when a number in it changes, so code
compiled from it stays valid.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

SPACE, TIME, DENSITY, REGION, TOTAL = 1, 2, 4, 8, 16

_LEAVES = {
    "number": 0,
    "parameter": 0,  # a number that knows its place in the vector p
    "coordinate": SPACE,
    "map": SPACE,
    "turn": SPACE,  # an entry of the matrix that takes a map's vectors into the habitat's plane
    "changing": SPACE | TIME,  # a map with records in time
    "record": SPACE | TIME,  # the one of those before t, or after it
    "weight": TIME,  # of the record after t
    "random": SPACE,
    "region": SPACE | REGION,
    "share": SPACE,  # how much of a node lies in a given combination of regions
    "time": TIME,
    "table": TIME,
    "input": TIME,  # set by the stepper, such as the length of the step
    "density": DENSITY,
    "integral": DENSITY | TOTAL,  # a total in the equations; see `integrals`
}


def _erf(value: Any) -> Any:
    from scipy.special import erf

    return erf(value)


FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{
        name: getattr(np, name)
        for name in "sin cos tan asin acos atan atan2 sinh cosh tanh exp log sqrt".split()  # noqa: SIM905
    },
    "erf": _erf,
    "abs": np.abs,
    "floor": np.floor,
    "mod": np.mod,
    "min": np.minimum,
    "max": np.maximum,
    "^": np.power,
    "+": np.add,
    "*": np.multiply,
    "/": np.divide,
    "neg": np.negative,
    "<": lambda a, b: np.less(a, b) * 1.0,
    "<=": lambda a, b: np.less_equal(a, b) * 1.0,
    "==": lambda a, b: np.equal(a, b) * 1.0,
    "where": lambda test, a, b: np.where(test != 0, a, b),
}


class Expr:
    """An operation on `args`, or a leaf with a `value`. `needs` says what it varies with."""

    __slots__ = ("_hash", "args", "depth", "needs", "op", "size", "value")

    def __init__(self, op: str, *args: Expr, value: Any = None) -> None:
        self.op, self.args, self.value = op, args, value
        needs, size, depth = _LEAVES.get(op, 0), 0, 0
        for arg in args:
            needs, size, depth = needs | arg.needs, size + arg.size, max(depth, arg.depth)
        self.needs: int = needs
        self.size: int = 1 + size
        self.depth: int = 1 + depth
        if op == "total":  # the integral of its argument over the habitat, the same everywhere
            self.needs = self.needs & (TIME | DENSITY) | TOTAL
        self._hash = hash((op, args, value))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Expr)
            and self._hash == other._hash
            and (self.op, self.value, self.args) == (other.op, other.value, other.args)
        )

    def __reduce__(self) -> tuple[Any, ...]:
        # String hashes differ between processes, so the cached one must not travel.
        return _rebuild, (self.op, self.args, self.value)

    def __repr__(self) -> str:
        return f"{self.op}({', '.join(map(repr, self.args or [self.value]))})"

    def __add__(self, other: Expr) -> Expr:
        return Expr("+", self, other)

    def __sub__(self, other: Expr) -> Expr:
        return self + -other

    def __mul__(self, other: Expr) -> Expr:
        return Expr("*", self, other)

    def __truediv__(self, other: Expr) -> Expr:
        return Expr("/", self, other)

    def __neg__(self) -> Expr:
        return Expr("neg", self)

    def mapped(self, change: Callable[[Expr], Expr]) -> Expr:
        """With each argument changed. A node that stays as it is is not built again."""
        args = tuple(map(change, self.args))
        return self if all(map(operator.is_, args, self.args)) else Expr(self.op, *args)

    def nodes(self) -> Iterator[Expr]:
        seen, stack = set(), [self]
        while stack:
            node = stack.pop()
            if id(node) not in seen:
                seen.add(id(node))
                stack.extend(node.args)
                yield node

    def leaves(self, op: str) -> set[Any]:
        return {node.value for node in self.nodes() if node.op == op}


def _rebuild(op: str, args: tuple[Expr, ...], value: Any) -> Expr:
    return Expr(op, *args, value=value)


def leaf(op: str, value: Hashable = None) -> Expr:
    return Expr(op, value=value)


def number(value: float) -> Expr:
    return leaf("number", float(value))


def parameter(index: int, value: float) -> Expr:
    return leaf("parameter", (index, float(value)))


def density(species: str, level: str = "now") -> Expr:
    return leaf("density", (species, level))


ZERO, ONE, T = number(0), number(1), leaf("time")


def combine(op: str, items: Sequence[Expr]) -> Expr:
    """A balanced tree, so that a long sum is not a deep one."""
    if len(items) == 1:
        return items[0]
    half = (len(items) + 1) // 2
    return Expr(op, combine(op, items[:half]), combine(op, items[half:]))


def total(items: Sequence[Expr]) -> Expr:
    return combine("+", items) if items else ZERO


def substitute(expr: Expr, replacements: Mapping[Expr, Expr]) -> Expr:
    done: dict[int, Expr] = {}

    def visit(node: Expr) -> Expr:
        if not node.args:
            return replacements.get(node, node)
        if id(node) not in done:
            done[id(node)] = node.mapped(visit)
        return done[id(node)]

    return visit(expr)


def evaluate(expr: Expr, lookup: Callable[[Expr], Any] = lambda node: None) -> Any:
    """The value of a tree. `lookup` supplies any node it knows, and None for the rest."""
    if expr.op == "number":
        return expr.value
    done: dict[int, Any] = {}

    def visit(node: Expr) -> Any:
        if node.op == "number":
            return node.value
        if node.op == "parameter":
            return node.value[1]
        if (value := done.get(id(node))) is None:
            if (value := lookup(node)) is None:
                value = FUNCTIONS[node.op](*map(visit, node.args))
            done[id(node)] = value
        return value

    try:
        with np.errstate(all="ignore"):
            return visit(expr)
    finally:
        done.clear()  # `visit` refers to itself, so its arrays would wait for the collector


def is_zero(expr: Expr) -> bool:
    if not expr.needs:
        return bool(evaluate(expr) == 0)
    if expr.op in ("*", "neg"):
        return any(map(is_zero, expr.args))
    return expr.op == "+" and all(map(is_zero, expr.args))
