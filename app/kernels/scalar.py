"""Trees as plain Python functions of a few numbers, for well-mixed habitats.

One point has nothing to vectorise, so this is as fast as compiled code behind a call from Python,
and costs no compilation. The source holds operators, and nothing that the user wrote: no number
either, so that it serves again when they change.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from ecotone.formulas.expression import FUNCTIONS, Expr, evaluate

Function = Callable[[float, Sequence[float]], list[float]]  # of the time and the densities

OPERATORS = {
    "+": "{} + {}",
    "*": "{} * {}",
    "/": "{} / {}",
    "neg": "-{}",
    "abs": "abs({})",
    "min": "{1} if {1} < {0} else {0}",
    "max": "{1} if {1} > {0} else {0}",
    "<": "1.0 if {} < {} else 0.0",
    "<=": "1.0 if {} <= {} else 0.0",
    "==": "1.0 if {} == {} else 0.0",
    "where": "{1} if {0} != 0.0 else {2}",
    "atan2": "math.atan2({}, {})",
}
_CODE = OPERATORS | {"^": "math.pow({}, {})", "mod": "{} % {}", "floor": "{} // 1"}


def scalar_function(
    trees: Sequence[Expr], index: Mapping[str, int], given: Callable[[Expr, float], Any]
) -> Function:
    """`given` supplies the leaves that are neither time nor a density, such as tables."""
    leaves: list[Expr] = []
    constants: dict[str, float] = {}
    lines: list[str] = []
    names: dict[Expr, str] = {}

    def emit(node: Expr) -> str:
        if not node.needs:
            constants[name := f"c{len(constants)}"] = float(evaluate(node))
            return name
        if node not in names:
            if node.op == "density":
                code = f"u[{index[node.value[0]]}]"
            elif node.op == "time":
                code = "t"
            elif node.args:
                code = _CODE.get(node.op, f"math.{node.op}({{}})").format(*map(emit, node.args))
            else:
                code = f"float(given(leaves[{len(leaves)}], t))"
                leaves.append(node)
            names[node] = f"v{len(lines)}"
            lines.append(f"{names[node]} = {code}")
        return names[node]

    results = ", ".join(map(emit, trees))
    body = "".join(f"    {line}\n" for line in [*lines, f"return [{results}]"])
    code = _compiled(f"def function(t, u):\n{body}")
    known = {"given": given, "leaves": leaves, **constants}
    quick, careful = (FunctionType(code, known | {"math": each}) for each in (math, _Unraising))

    def function(t: float, u: Sequence[float]) -> list[float]:
        try:
            return quick(t, u)
        except (ArithmeticError, ValueError):  # perhaps in a branch that is not taken
            with np.errstate(all="ignore"):
                return list(map(float, careful(np.float64(t), np.array(u))))

    return function


@lru_cache(maxsize=64)
def _compiled(source: str) -> CodeType:
    exec(compile(source, "<formulas>", "exec"), defined := dict[str, Any]())
    return defined["function"].__code__


# NumPy's functions give infinities and NaN where those of `math` raise.
_Unraising = type("_Unraising", (), FUNCTIONS | {"pow": np.power})
