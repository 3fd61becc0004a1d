"""Compiles the pointwise terms of forms into one vectorised loop.

Totals and functions of time are handed to the loop as scalars, and those of position as arrays.
The source thus depends only on the structure of the terms, and holds nothing that the user wrote.
"""

import ctypes
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np

from ecotone.formulas.expression import DENSITY, SPACE, Expr
from ecotone.formulas.terms import flows, separate
from ecotone.habitat.sampling import Sampler
from ecotone.kernels.native import build

_CODE = {
    "+": "{} + {}",
    "*": "{} * {}",
    "/": "{} / {}",
    "neg": "-{}",
    "^": "pow({}, {})",
    "abs": "__builtin_fabs({})",
    "sqrt": "__builtin_sqrt({})",
    "floor": "__builtin_floor({})",
    "min": "{1} < {0} ? {1} : {0}",
    "max": "{1} > {0} ? {1} : {0}",
    "<": "{} < {} ? 1.0 : 0.0",
    "<=": "{} <= {} ? 1.0 : 0.0",
    "==": "{} == {} ? 1.0 : 0.0",
    "where": "{0} != 0.0 ? {1} : {2}",
    "atan2": "atan2({}, {})",
    "mod": "fmod({0}, {1}) + (fmod({0}, {1}) * {1} < 0 ? {1} : 0)",
}
# glibc has vector versions of these, but says so only under -ffast-math.
# Tuned for Zen 3, GCC loads an operand again at each use, which wide loops pay a tenth for.
_HEAD = """#include <stdint.h>
#if defined __tune_znver3__ && !defined __clang__
#pragma GCC target("tune=skylake")
#endif
#if defined __x86_64__ && !defined __clang__ && __GLIBC__ * 100 + __GLIBC_MINOR__ >= 235
#define WIDE __attribute__((simd("notinbranch"), const, nothrow))
#else
#define WIDE
#endif
WIDE double sin(double), cos(double), tan(double), asin(double), acos(double), atan(double),
    sinh(double), cosh(double), tanh(double), exp(double), log(double), erf(double),
    pow(double, double), atan2(double, double);
double fmod(double, double);
"""


class Kernel:
    """`address` is of f(count, arrays, scalars); the arrays are the outputs, `states`, `fields`.

    `is_state` picks the parts with densities that the caller supplies whole. Those in `first`
    head the states or the scalars.
    """

    def __init__(
        self,
        outputs: Sequence[Expr],
        sampler: Sampler,
        is_state: Callable[[Expr], bool],
        first: Sequence[Expr] = (),
    ) -> None:
        self.sampler, self._is_state, self.outputs = sampler, is_state, len(outputs)
        self.states: list[Expr] = []
        self.fields: list[Expr] = []
        self.scalars: list[Expr] = []
        self._lines: dict[str, str] = {}  # names by their code, so that nothing is done twice
        self._names: dict[int, tuple[Expr, str]] = {}
        for node in first:
            self._emit(node)
        self._results = [self._emit(output) for output in outputs]
        self._held: list[np.ndarray] = []
        self._addresses = np.zeros(len(self.fields), np.int64)
        self._epoch: tuple[int, ...] | None = None

    def __call__(self, count: int, addresses: np.ndarray, scalars: np.ndarray) -> None:
        self._function(count, addresses.ctypes.data, scalars.ctypes.data)

    @cached_property
    def address(self) -> int:
        return int(ctypes.cast(self._function, ctypes.c_void_p).value or 0)

    @cached_property
    def _function(self) -> Any:
        counts = {"o": self.outputs, "u": len(self.states), "f": len(self.fields)}
        arrays = [f"{letter}{k}" for letter, count in counts.items() for k in range(count)]
        body = [
            *(f"double *restrict {name} = arrays[{k}];" for k, name in enumerate(arrays)),
            *(f"const double s{k} = scalars[{k}];" for k in range(len(self.scalars))),
            "#pragma omp simd",
            "for (int64_t i = 0; i < count; i++) {",
            *(f"const double {name} = {code};" for code, name in self._lines.items()),
            *(f"o{k}[i] = {result};" for k, result in enumerate(self._results)),
            "}}\n",
        ]
        head = "void kernel(int64_t count, double *const *arrays, const double *scalars) {"
        return _compile("\n".join([_HEAD, head, *body]))

    def _emit(self, node: Expr) -> str:
        if id(node) not in self._names:
            self._names[id(node)] = node, self._translate(node)
        return self._names[id(node)][1]

    def _translate(self, node: Expr) -> str:
        if not node.needs & (SPACE | DENSITY) or node.op == "integral":
            return self._slot(self.scalars, node, "s{}")
        if node.needs & DENSITY:
            if node in self.states:
                return f"u{self.states.index(node)}[i]"
            if self._is_state(node):
                return self._slot(self.states, node, "u{}[i]")
        elif not flows(node):
            return self._slot(self.fields, node, "f{}[i]")
        elif pairs := separate(node, most=2):
            return self._line(" + ".join(" * ".join(map(self._emit, pair)) for pair in pairs))
        code = _CODE.get(node.op, f"{node.op}({{}})")
        if node.op == "^" and node.args[1].op == "number" and node.args[1].value == 2:
            code = "{0} * {0}"
        return self._line(code.format(*map(self._emit, node.args)))

    def _line(self, code: str) -> str:
        return self._lines.setdefault(code, f"v{len(self._lines)}")

    @staticmethod
    def _slot(slots: list[Expr], node: Expr, name: str) -> str:
        slots.append(node)
        return name.format(len(slots) - 1)

    def field_addresses(self, t: float) -> np.ndarray:
        """The same array each time. The fields change only with the records of a map."""
        if (epoch := self.sampler.data.epoch(t)) != self._epoch:
            self._held = [np.ascontiguousarray(self.sampler(f, t), float) for f in self.fields]
            self._addresses[:], self._epoch = [array.ctypes.data for array in self._held], epoch
        return self._addresses


@cache
def _compile(source: str) -> Any:
    kind = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p)
    return kind(("kernel", ctypes.CDLL(build(source))))
