"""Trees as plain Python functions of a few numbers, for well-mixed habitats.

One point has nothing to vectorise, so this is as fast as compiled code behind a call from Python,
and costs no compilation. The source holds numbers and operators, and nothing that the user wrote.
"""

import math
from collections.abc import Callable, Mapping, Sequence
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
    lines: list[str] = []
    names: dict[Expr, str] = {}

    def emit(node: Expr) -> str:
        if not node.needs:
            return f"({float(evaluate(node))!r})"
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
    code = compile(f"def function(t, u):\n{body}", "<formulas>", "exec")
    known = {"given": given, "leaves": leaves, "inf": math.inf, "nan": math.nan}
    quick, careful = known | {"math": math}, known | {"math": _Unraising}
    exec(code, quick)
    exec(code, careful)

    def function(t: float, u: Sequence[float]) -> list[float]:
        try:
            return quick["function"](t, u)  # type: ignore[operator]
        except (ArithmeticError, ValueError):  # perhaps in a branch that is not taken
            with np.errstate(all="ignore"):
                values = careful["function"](np.float64(t), np.array(u))  # type: ignore[operator]
            return list(map(float, values))

    return function


# NumPy's functions give infinities and NaN where those of `math` raise.
_Unraising = type("_Unraising", (), FUNCTIONS | {"pow": np.power})
