"""Between formula trees and UFL, and derivatives by way of UFL."""

import operator
from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from typing import Any

import basix.ufl
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives

from ecotone.formulas.expression import DENSITY, ONE, ZERO, Expr, leaf, number, substitute, total

Lift = Callable[[Expr], Any]  # gives the UFL terminal that stands for a formula or a density
Builder = Callable[[Lift], Sequence[Any]]  # gives UFL expressions made from such terminals

_SAME_NAME = ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "sqrt")
_TO_UFL: dict[str, Callable[..., Any]] = {
    **{name: getattr(ufl, name) for name in (*_SAME_NAME, "erf", "atan2")},
    "log": ufl.ln,
    "abs": abs,
    "min": ufl.min_value,
    "max": ufl.max_value,
    "+": operator.add,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "neg": operator.neg,
    "<": lambda a, b: ufl.conditional(ufl.lt(a, b), 1, 0),
    "<=": lambda a, b: ufl.conditional(ufl.le(a, b), 1, 0),
    "==": lambda a, b: ufl.conditional(ufl.eq(a, b), 1, 0),
    "where": lambda test, a, b: ufl.conditional(ufl.ne(test, 0), a, b),
}
_FROM_UFL = {name.capitalize(): name for name in (*_SAME_NAME, "erf", "atan2", "abs")} | {
    "Ln": "log",
    "MinValue": "min",
    "MaxValue": "max",
    "Product": "*",
    "Division": "/",
    "Power": "^",
    "LT": "<",
    "LE": "<=",
    "EQ": "==",
    "Conditional": "where",
}
_DATA = {"coordinate": ("map", "changing", "random"), "time": ("table", "changing")}
_VARIABLE = leaf("input", "variable")
_KEPT_SHAPES = 2048  # the Jacobians of a few large models


class NotDifferentiable(Exception):
    pass


class NotPointwise(Exception):
    pass


def is_in_ufl(node: Expr) -> bool:
    """Whether UFL has this operation."""
    return node.op in _TO_UFL


def to_ufl(expr: Expr, terminal: Callable[[Expr], Any | None]) -> Any:
    """`terminal` gives UFL for the parts that stay whole, and None for those to be opened."""
    done: dict[int, Any] = {}

    def visit(node: Expr) -> Any:
        if id(node) not in done:
            value = terminal(node)
            if value is None and not is_in_ufl(node):
                raise NotDifferentiable(node.op)
            done[id(node)] = _TO_UFL[node.op](*map(visit, node.args)) if value is None else value
        return done[id(node)]

    return visit(expr)


@cache
def _placeholder_mesh() -> ufl.Mesh:
    return ufl.Mesh(basix.ufl.element("P", "interval", 1, shape=(1,)))


@cache
def _placeholder_space(degree: int) -> ufl.FunctionSpace:
    return ufl.FunctionSpace(_placeholder_mesh(), basix.ufl.element("DG", "interval", degree))


def placeholder(constant: bool = False) -> ufl.Coefficient:
    """A scalar UFL symbol on no mesh in particular. UFL drops the gradient of a `constant` one."""
    return ufl.Coefficient(_placeholder_space(0 if constant else 1))


class Formulas:
    """A builder of what are trees already, which `trace` need not take through UFL."""

    def __init__(self, *trees: Expr) -> None:
        self.trees = trees

    def __call__(self, lift: Lift) -> list[Any]:
        lifted = cache(lift)

        def terminal(node: Expr) -> Any:
            return None if node.args and node.needs & DENSITY else lifted(node)

        return [0 if tree is ZERO else to_ufl(tree, terminal) for tree in self.trees]


def trace(builder: Builder, prepare: Callable[[Expr], Expr] = lambda expr: expr) -> list[Expr]:
    """The builder's UFL expressions as trees, with each lifted formula put back in its place."""
    if isinstance(builder, Formulas):
        return list(map(prepare, builder.trees))
    meanings: dict[ufl.Coefficient, Expr] = {}

    def lift(expr: Expr) -> Any:
        symbol = placeholder()
        meanings[symbol] = prepare(expr)
        return symbol

    return from_ufl(builder(lift), meanings.__getitem__)


def from_ufl(terms: Sequence[Any], meaning: Callable[[Any], Expr]) -> list[Expr]:
    """Scalar UFL without derivatives, as trees. `meaning` gives each coefficient and constant."""
    done: dict[int, tuple[Any, Expr]] = {}  # the UFL is kept so that its id stays taken

    def lower(node: Any) -> Expr:
        if id(node) not in done:
            done[id(node)] = node, translate(node)
        return done[id(node)][1]

    def translate(node: Any) -> Expr:
        if isinstance(node, ufl.Coefficient | ufl.Constant):
            return meaning(node)
        if isinstance(node, classes.ConstantValue):
            return number(float(node))
        if isinstance(node, classes.Variable | classes.Real | classes.Conj):
            return lower(node.ufl_operands[0])
        if isinstance(node, classes.Sum):
            summands, stack = [], [node]
            while stack:
                if isinstance(top := stack.pop(), classes.Sum):
                    stack.extend(reversed(top.ufl_operands))
                else:
                    summands.append(lower(top))
            return total(summands)
        args = [lower(operand) for operand in node.ufl_operands]
        match type(node).__name__:
            case "GT":
                return Expr("<", *reversed(args))
            case "GE":
                return Expr("<=", *reversed(args))
            case "NE":
                return ONE - Expr("==", *args)
            case "AndCondition":
                return Expr("min", *args)
            case "OrCondition":
                return Expr("max", *args)
            case "NotCondition":
                return ONE - args[0]
            case "Product" if node.ufl_operands[0] == -1:
                return -args[1]
            case name if name in _FROM_UFL:
                return Expr(_FROM_UFL[name], *args)
        raise NotPointwise(
            f"UFL's {type(node).__name__} is not a function of the values at a point"
        )

    return [lower(ufl.as_ufl(term)) for term in terms]


def derivative(expr: Expr, variable: Expr) -> Expr:
    """With respect to a part of the tree: as a rule a density, a coordinate or time.

    UFL never sees the parts that do not hold the variable. With blanks for those, one derivation
    serves all trees of the same shape, whatever their numbers.
    """
    opaque = _DATA.get(variable.op, ())
    shapes: dict[int, Expr | None] = {}  # None where it does not vary
    blanks: dict[Expr, Expr] = {}

    def shape_of(node: Expr) -> Expr | None:
        if node == variable:
            return _VARIABLE
        if node.op in opaque:
            raise NotDifferentiable(node.op)
        if id(node) not in shapes:
            args = [shape_of(arg) for arg in node.args]
            if any(args):
                pairs = zip(args, node.args, strict=True)
                shapes[id(node)] = Expr(node.op, *(shape or blank(arg) for shape, arg in pairs))
            else:
                shapes[id(node)] = None
        return shapes[id(node)]

    def blank(part: Expr) -> Expr:
        # Equal numbers get a blank each, or the shape would change when one of them does.
        blanks[new := leaf("input", len(blanks))] = part
        return new

    if (shape := shape_of(expr)) is None:
        return ZERO
    return substitute(_derivative_of_shape(shape), {_VARIABLE: variable, **blanks})


@lru_cache(maxsize=_KEPT_SHAPES)
def _derivative_of_shape(shape: Expr) -> Expr:
    def build(lift: Lift) -> list[Any]:
        symbol = ufl.variable(lift(_VARIABLE))

        def terminal(node: Expr) -> Any:
            return symbol if node == _VARIABLE else None if node.args else lift(node)

        return [expand_derivatives(ufl.diff(to_ufl(shape, terminal), symbol))]

    return trace(build)[0]
