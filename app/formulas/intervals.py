"""Interval arithmetic: what an operation can give while its arguments stay within bounds."""

from typing import Any, NamedTuple

import numpy as np

from ecotone.formulas.expression import FUNCTIONS

_MONOTONE = ("asin", "acos", "atan", "sinh", "tanh", "exp", "log", "sqrt", "erf", "neg", "floor")
_WHOLE_LINE = -np.inf, np.inf


class Bounds(NamedTuple):
    low: Any
    high: Any

    def holds(self, value: Any) -> Any:
        return (self.low <= value) & (value <= self.high)


def _hull(*values: Any) -> Bounds:
    stacked = np.broadcast_arrays(*values)
    return Bounds(np.fmin.reduce(stacked), np.fmax.reduce(stacked))


def _corners(op: str, a: Bounds, b: Bounds) -> Bounds:
    return _hull(*(FUNCTIONS[op](x, y) for x in a for y in b))


def _widened(bounds: Bounds, where: Any, low: Any, high: Any) -> Bounds:
    return Bounds(np.where(where, low, bounds.low), np.where(where, high, bounds.high))


def _passes(a: Bounds, phase: float, period: float) -> Any:
    return np.floor((a.high - phase) / period) >= np.ceil((a.low - phase) / period)


def enclosed(op: str, *args: Bounds) -> Bounds:
    a, b = args[0], args[-1]
    ends = _hull(*map(FUNCTIONS[op], a)) if len(args) == 1 else None
    match op:
        case _ if ends and op in _MONOTONE:
            return ends
        case "abs" | "cosh" if ends:
            return _widened(ends, a.holds(0), FUNCTIONS[op](0.0), ends.high)
        case "sin" | "cos" if ends:
            top = np.pi / 2 * (op == "sin")
            low = np.where(_passes(a, top + np.pi, 2 * np.pi), -1, ends.low)
            return Bounds(low, np.where(_passes(a, top, 2 * np.pi), 1, ends.high))
        case "tan" if ends:
            return _widened(ends, _passes(a, np.pi / 2, np.pi), *_WHOLE_LINE)
        case "+" | "min" | "max":
            return Bounds(*map(FUNCTIONS[op], a, b))
        case "*":
            return _corners(op, a, b)
        case "/":
            return _widened(_corners(op, a, b), (b.low < 0) & (b.high > 0), *_WHOLE_LINE)
        case "^":
            corners = _corners(op, a, b)
            return _widened(corners, a.holds(0), *_hull(*corners, np.power(0.0, b.low)))
        case "<" | "<=":
            return Bounds(FUNCTIONS[op](a.high, b.low), FUNCTIONS[op](a.low, b.high))
        case "==":
            same = (a.low == b.high) & (a.high == b.low)
            return Bounds(1.0 * same, 1.0 * ((a.low <= b.high) & (b.low <= a.high)))
        case "where":
            either = _hull(*args[1], *b)
            return _widened(_widened(either, ~a.holds(0), *args[1]), _is_zero(a), *b)
        case "mod":
            laps = enclosed("floor", enclosed("/", a, b))
            rest = enclosed("+", a, enclosed("neg", enclosed("*", laps, b)))
            return _widened(rest, laps.low != laps.high, *_hull(0.0, *b))
    return _widened(_corners("atan2", a, b), a.holds(0) & (b.low <= 0), -np.pi, np.pi)


def _is_zero(a: Bounds) -> Any:
    return (a.low == 0) & (a.high == 0)


def may_switch(op: str, result: Bounds, *args: Bounds) -> Any:
    """Whether the operation may change from one smooth branch to another."""
    a, b = args[0], args[-1]
    match op:
        case "<" | "<=" | "==" | "floor":
            return result.low != result.high
        case "mod":
            return np.not_equal(*enclosed("floor", enclosed("/", a, b)))
        case "min" | "max":
            return (a.low < b.high) & (b.low <= a.high)
        case "abs":
            return (a.low < 0) & (a.high >= 0)
        case "where":
            return a.holds(0) & ~_is_zero(a)
        case "atan2":
            return (a.low < 0) & (a.high >= 0) & (b.low <= 0)
    return np.False_
