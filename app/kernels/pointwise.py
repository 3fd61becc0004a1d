"""Compiles the pointwise terms of a form into one vectorised loop.

Whatever does not involve a density is worked out beforehand and handed to the loop: numbers and
functions of time as scalars, functions of position as arrays. The source thus depends only on
the structure of the terms, and holds nothing that the user wrote.
"""

import hashlib
import importlib.util
import os
import sys
import tempfile
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numba
import numpy as np

from ecotone.formulas.expression import DENSITY, SPACE, TIME, Expr
from ecotone.formulas.terms import separate
from ecotone.habitat.sampling import Sampler
from ecotone.kernels.cache import OPTIONS, cache_folder, numba_cache, numba_turn
from ecotone.kernels.scalar import OPERATORS

_ARITHMETIC = "+", "*", "/", "neg"
_CODE = OPERATORS | {"^": "{} ** {}"}


class Kernel:
    """`address` is of f(count, arrays, scalars); the arrays are the outputs, `states`, `fields`.

    `is_state` picks the parts with densities that the caller supplies whole.
    """

    def __init__(
        self, outputs: Sequence[Expr], sampler: Sampler, is_state: Callable[[Expr], bool]
    ) -> None:
        self.sampler, self._is_state = sampler, is_state
        self.states: list[Expr] = []
        self.fields: list[Expr] = []
        self.scalars: list[Expr] = []
        self._lines: list[str] = []
        self._names: dict[int, tuple[Expr, str]] = {}
        results = [self._emit(output) for output in outputs]
        arrays = [f"o{k}" for k in range(len(outputs))]
        arrays += [f"u{k}" for k in range(len(self.states))]
        arrays += [f"f{k}" for k in range(len(self.fields))]
        body = [f"{name} = arrays[{k}]" for k, name in enumerate(arrays)]
        body += [f"s{k} = scalars[{k}]" for k in range(len(self.scalars))]
        loop = [*self._lines, *(f"o{k}[i] = {result}" for k, result in enumerate(results))]
        body += ["for i in range(count):", *(f"    {line}" for line in loop)]
        source = "import math\n\n\ndef kernel(count, arrays, scalars):\n"
        self.address = _compile(source + "".join(f"    {line}\n" for line in body)).address
        self.moving = any(field.needs & TIME for field in self.fields)
        self._held: list[np.ndarray] = []
        self._addresses: np.ndarray | None = None

    def _emit(self, node: Expr) -> str:
        if id(node) not in self._names:
            self._names[id(node)] = node, self._translate(node)
        return self._names[id(node)][1]

    def _translate(self, node: Expr) -> str:
        if not node.needs & (SPACE | DENSITY):
            return self._slot(self.scalars, node, "s{}")
        if node.needs & DENSITY:
            if self._is_state(node):
                return self._slot(self.states, node, "u{}[i]")
        elif not node.needs & TIME or _is_held(node):
            return self._slot(self.fields, node, "f{}[i]")
        elif pairs := separate(node, most=2):
            return self._line(" + ".join(" * ".join(map(self._emit, pair)) for pair in pairs))
        elif node.op not in _ARITHMETIC:
            return self._slot(self.fields, node, "f{}[i]")  # NumPy's functions are vectorised
        code = _CODE.get(node.op, f"math.{node.op}({{}})")
        return self._line(code.format(*map(self._emit, node.args)))

    def _line(self, code: str) -> str:
        self._lines.append(f"v{len(self._lines)} = {code}")
        return f"v{len(self._lines) - 1}"

    @staticmethod
    def _slot(slots: list[Expr], node: Expr, name: str) -> str:
        slots.append(node)
        return name.format(len(slots) - 1)

    def field_addresses(self, t: float) -> np.ndarray:
        if self._addresses is None or self.moving:
            self._held = [np.ascontiguousarray(self.sampler(f, t), float) for f in self.fields]
            self._addresses = np.array([array.ctypes.data for array in self._held], dtype=np.int64)
        return self._addresses


def _is_held(node: Expr) -> bool:
    """Whether only the records of changing maps make it change with time."""
    timed = {each.op for each in node.nodes() if each.needs & TIME and not each.args}
    return timed == {"record"}


@cache
def _compile(source: str) -> Any:
    """Numba keeps compiled code on disk only for functions that come from a file."""
    name = f"ecotone_kernel_{hashlib.sha256(source.encode()).hexdigest()[:24]}"
    path = cache_folder() / "kernels" / f"{name}.py"
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        with tempfile.NamedTemporaryFile("w", dir=path.parent, delete=False) as file:
            file.write(source)
        # Numba knows a source by its time, so every process that writes it must give the same.
        os.utime(file.name, (0, 0))
        os.replace(file.name, path)
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec and spec.loader
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    reals = numba.types.CPointer(numba.float64)
    signature = numba.void(numba.int64, numba.types.CPointer(reals), reals)
    with numba_cache(), numba_turn(name):
        return numba.cfunc(signature, **OPTIONS)(module.kernel)
