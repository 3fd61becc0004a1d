"""Formulas that are singular where a density is 0, and their limits there.

Only a root, power, logarithm or quotient whose argument vanishes with the densities is rewritten.
For densities above `FLOOR` its value does not change.
"""

import math
import zlib
from contextlib import suppress
from functools import partial
from typing import Any

from ecotone.formulas.expression import (
    DENSITY,
    ONE,
    ZERO,
    Expr,
    evaluate,
    leaf,
    number,
    substitute,
    total,
)
from ecotone.formulas.symbolic import NotDifferentiable, derivative
from ecotone.formulas.terms import per_capita

FLOOR = 1e-140  # stands for 0: the slope of 1/u there, times any real capacity, fits a double
_TRACE = 1e-100  # what a supply gives at FLOOR, with room for its coefficients, is nothing
_ANY = 0.7  # for a map or a season: neither 0 nor 1, which would cancel
_ROUNDING = 2e-15  # relative, of a few operations
_CURVED = {"/": 1, "^": 0, "sqrt": 0, "exp": 0, "log": 0, "cos": 0, "cosh": 0}  # in this argument


def rate_at_zero(rate: Expr, own: Expr) -> Expr:
    """A rate per capita. One that grows without bound must not feed a stray below 0."""
    safe = _guarded(rate)
    unbounded = any(n.op in ("log", "^") and own.value in n.leaves("density") for n in rate.nodes())
    return Expr("where", Expr("<", own, ZERO), ZERO, safe) if unbounded and safe != rate else safe


def supply_at_zero(supply: Expr) -> Expr:
    """A term without the species' own density as a factor. FLOOR must not seed the species."""
    safe = _guarded(supply)
    if FLOOR not in safe.leaves("number"):
        return safe
    return Expr("where", Expr("<", Expr("abs", safe), number(_TRACE)), ZERO, safe)


def is_singular(reaction: Expr) -> bool:
    return _guarded(reaction) != reaction


def needs_limits(reaction: Expr) -> bool:
    """Whether, as written, it has no value or loses its digits where a density is 0."""
    return is_singular(reaction) or without_cancellation(reaction) != reaction


def without_cancellation(expr: Expr) -> Expr:
    """In an equal form that keeps its digits as densities tend to 0, where 1 - exp(-u) does not."""
    if not expr.needs & DENSITY or not expr.args or _is_by_midpoint_rule(expr):
        return expr
    expr = expr.mapped(without_cancellation)
    for a, b in (expr.args, expr.args[::-1]) if expr.op == "+" else ():
        if a == ONE and b.op == "neg" and b.args[0].op == "exp":
            return -_exp_less_one(b.args[0].args[0])
        if b.op == "exp" and a == -ONE:
            return _exp_less_one(b.args[0])
    if expr.op == "log" and (inner := expr.args[0]).op == "+" and ONE in inner.args:
        x = inner.args[inner.args[0] == ONE]
        series = x - x * x * number(0.5)  # exact to rounding below this size
        return Expr("where", Expr("<", Expr("abs", x), number(1e-8)), series, expr)
    if expr.op == "+" and (vanishing := _cancelled_at(expr)):
        with suppress(NotDifferentiable):
            return _by_midpoint_rule(expr, vanishing)
    return expr


def _cancelled_at(expr: Expr) -> list[Expr]:
    """Densities at whose 0 a curved term of a sum cancels: one if that suffices, or else all."""
    curved = {term: names for term in _summands(expr) if (names := _curved_in(term))}
    suspects = sorted(set().union(*curved.values()))
    for names in [{name} for name in suspects] + ([set(suspects)] if len(suspects) > 1 else []):
        vanishing = [leaf("density", name) for name in sorted(names)]
        typical = partial(_typical, vanishing)
        sizes = [abs(evaluate(term, typical)) for term in curved if curved[term] & names]
        if 0 < max(sizes) < math.inf and abs(evaluate(expr, typical)) <= _ROUNDING * max(sizes):
            return vanishing
    return []


def _summands(expr: Expr) -> list[Expr]:
    if expr.op in ("+", "neg"):
        return [term for arg in expr.args for term in _summands(arg)]
    return [expr]


def _curved_in(term: Expr) -> set[Any]:
    """The densities under a root, a quotient or the like, but for those that are a factor too."""
    args = (node.args[_CURVED[node.op]] for node in term.nodes() if node.op in _CURVED)
    names = {name for arg in args if arg.needs & DENSITY for name in arg.leaves("density")}
    return {name for name in names if not per_capita(term, leaf("density", name))}


def _typical(vanishing: list[Expr], node: Expr) -> float | None:
    """Each leaf gets a value of its own, so that two different ones do not cancel by chance."""
    if node.args:
        return None
    return 0.0 if node in vanishing else _ANY + zlib.crc32(repr(node).encode()) / 2**34


def _by_midpoint_rule(expr: Expr, vanishing: list[Expr]) -> Expr:
    """The integral of its slope from 0, wherever the two agree to within the sum's rounding."""
    halved = {u: number(0.5) * u for u in vanishing}
    integral = total([substitute(derivative(expr, u), halved) * u for u in vanishing])
    rounding = number(_ROUNDING) * total([Expr("abs", term) for term in _summands(expr)])
    return Expr("where", Expr("<=", Expr("abs", expr - integral), rounding), integral, expr)


def _is_by_midpoint_rule(expr: Expr) -> bool:
    """Taken again, it would grow a hundredfold."""
    if expr.op != "where" or expr.args[0].op != "<=":
        return False
    return expr.args[0].args[1].args[:1] == (number(_ROUNDING),)


def _exp_less_one(x: Expr) -> Expr:
    # The maximum changes nothing, but keeps the sum from being multiplied out.
    return Expr("tanh", x * number(0.5)) * Expr("max", Expr("exp", x) + ONE, ONE)


def _vanishes(expr: Expr) -> bool:
    def at(other: float) -> float:
        def lookup(node: Expr) -> Any:
            if node.needs & DENSITY:
                return None if node.args else 0.0
            return other if node.needs else None

        return float(evaluate(expr, lookup))

    return bool(expr.needs & DENSITY) and not all(_TRACE < abs(at(v)) < math.inf for v in (_ANY, 0))


def _floored(expr: Expr, names: set[Any], keep_sign: bool = False) -> Expr:
    replacements, floor = {}, number(FLOOR)
    for u in (leaf("density", name) for name in names):
        size = Expr("abs", u)
        replacements[u] = Expr("where", Expr("<", size, floor), floor, u if keep_sign else size)
    return substitute(expr, replacements)


def _guarded(expr: Expr) -> Expr:
    if not expr.needs & DENSITY or not expr.args:
        return expr
    whole = expr.mapped(_guarded)
    args, base = whole.args, whole.args[-1 if expr.op == "/" else 0]
    if expr.op not in ("/", "log", "sqrt", "^") or not _vanishes(base):
        return whole
    names = base.leaves("density")
    if expr.op == "/":
        # Sizes below the line, so that strays of opposite sign cannot cancel into a pole.
        below = _floored(base, names)
        below = Expr("where", Expr("==", below, ZERO), number(FLOOR**2), below)
        return _floored(args[0], names, keep_sign=len(names) > 1) / below
    power = 0.5 if expr.op == "sqrt" else None if args[-1].needs else float(evaluate(args[-1]))
    if expr.op == "log" or (power is not None and power < 0):
        return _floored(whole, names)
    if power is not None and power.is_integer():
        return whole
    # What is below 0 even for densities that are not has no root, and must be reported.
    clipped = {u: Expr("max", u, ZERO) for u in (leaf("density", name) for name in names)}
    stray = Expr("<=", base, ZERO) * Expr("<=", ZERO, substitute(base, clipped))
    limit = ZERO if power else Expr("^", ZERO, args[-1])
    return Expr("where", stray, limit, whole)
