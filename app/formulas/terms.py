"""Taking a formula apart: into gains and losses, and into space times time."""

from collections.abc import Mapping

from ecotone.formulas.expression import DENSITY, ONE, SPACE, TIME, Expr, leaf, substitute

MOST_TERMS = 500  # of a reaction that is multiplied out; a longer one is taken whole


def expand(expr: Expr) -> list[Expr]:
    """The additive terms of a reaction, with products multiplied out over sums of densities."""
    if not expr.needs & DENSITY:
        return [expr]
    match expr.op, expr.args:
        case "+", (a, b):
            return expand(a) + expand(b)
        case "neg", (a,):
            return [-term for term in expand(a)]
        case "/", (a, b):
            return [term / b for term in expand(a)]
        case "*", (a, b):
            left, right = expand(a), expand(b)
            if len(left) * len(right) <= MOST_TERMS:
                return [p * q for p in left for q in right]
    return [expr]


def per_capita(term: Expr, own: Expr) -> Expr | None:
    """`term / own` where `own` is plainly a factor of the term, and None where it is not."""
    if term == own:
        return ONE
    match term.op, term.args:
        case "neg", (a,) if (rate := per_capita(a, own)) is not None:
            return -rate
        case "/", (a, b) if (rate := per_capita(a, own)) is not None:
            return rate / b
        case "*", (a, b):
            for factor, rest in ((a, b), (b, a)):
                if (rate := per_capita(factor, own)) is not None:
                    return rest if rate is ONE else rate * rest
    return None


def flows(expr: Expr) -> bool:
    """Whether it changes with time between one record of a map and the next."""
    timed = (node.op for node in expr.nodes() if node.needs & TIME and not node.args)
    return any(op != "record" for op in timed)


def separate(expr: Expr, most: int = 8) -> list[tuple[Expr, Expr]] | None:
    """Pairs (factor in time, factor in space) whose products sum to `expr`, if a few suffice.

    The factors in space hold from one record of a changing map to the next.
    """
    if expr.op == "changing":
        before, after = (leaf("record", (expr.value, k)) for k in (0, 1))
        return [(ONE, before), (leaf("weight", expr.value), after - before)]
    if not expr.needs & SPACE:
        return [(expr, ONE)]
    if not expr.needs & TIME:
        return [(ONE, expr)]
    parts = [separate(arg, most) for arg in expr.args] if expr.op in ("+", "*", "/", "neg") else []
    match expr.op, parts:
        case "neg", [[*a]]:
            pairs = [(-time, space) for time, space in a]
        case "+", [[*a], [*b]]:
            pairs = a + b
        case "*", [[*a], [*b]]:
            pairs = [(t1 * t2, s1 * s2) for t1, s1 in a for t2, s2 in b]
        case "/", [[*a], [(t2, s2)]]:
            pairs = [(t1 / t2, s1 / s2) for t1, s1 in a]
        case _:
            return None
    return pairs if len(pairs) <= most else None


def by_time_factor(expr: Expr, same: Mapping[Expr, Expr]) -> dict[Expr, Expr] | None:
    """The factors in space by those in time, which have lost their constants. See `separate`.

    `same` replaces the weights of maps by those of others with the same times.
    """
    if (pairs := separate(expr)) is None:
        return None
    found: dict[Expr, Expr] = {}
    for time, space in pairs:
        constant, factor = _constant_apart(substitute(time, same))
        found[factor] = found[factor] + constant * space if factor in found else constant * space
    return found


def _constant_apart(expr: Expr) -> tuple[Expr, Expr]:
    if not expr.needs:
        return expr, ONE
    match expr.op, [_constant_apart(arg) for arg in expr.args if expr.op in ("neg", "*", "/")]:
        case "neg", [(c, f)]:
            return -c, f
        case "*", [(c, f), (d, g)]:
            return c * d, g if f is ONE else f if g is ONE else f * g
        case "/", [(c, f), (d, g)]:
            return c / d, f if g is ONE else f / g
    return ONE, expr
