"""A tree as text, for messages. Parameters appear as their values."""

from ecotone.formulas.expression import Expr, evaluate

_BINDING = {"<": 0, "<=": 0, "==": 0, "+": 1, "neg": 2, "*": 2, "/": 2, "^": 3}
_LONGEST = 80


def spelt(expr: Expr, whole: bool = False) -> str:
    text = _text(expr, 0).replace("+ -", "- ")
    return text if whole or len(text) <= _LONGEST else f"{text[:_LONGEST]}..."


def _text(expr: Expr, outer: int) -> str:
    if not expr.needs:
        value = float(evaluate(expr))
        return f"({value:.6g})" if value < 0 and outer > 2 else f"{value:.6g}"
    if expr.op == "integral":
        return f"total({_text(expr.value.of, 0)})"
    if not expr.args:
        names = {"time": "t", "random": "random()"}
        if expr.op == "coordinate":
            return "xyz"[expr.value]
        return names.get(expr.op) or str(
            expr.value[0] if isinstance(expr.value, tuple) else expr.value
        )
    if expr.op not in _BINDING:
        return f"{expr.op}({', '.join(_text(arg, 0) for arg in expr.args)})"
    own = _BINDING[expr.op]
    if expr.op == "neg":
        text = f"-{_text(expr.args[0], own)}"
    else:
        left, right = own + (expr.op == "^"), own + (expr.op in ("/", "^"))
        sign = expr.op if own > 1 else f" {expr.op} "
        text = _text(expr.args[0], left) + sign + _text(expr.args[1], right)
    return f"({text})" if own < outer else text
