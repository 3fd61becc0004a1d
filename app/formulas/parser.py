"""The formula language: text to a tree, through a list of what is allowed.

The text is cut into numbers, names and operators first. Python's parser then sees only
placeholders and operators, and nothing is ever executed.
"""

import ast
import math
import re
import zlib
from collections.abc import Callable, Collection
from functools import lru_cache

from ecotone.errors import InputError, suggest
from ecotone.formulas.expression import DENSITY, ZERO, Expr, T, combine, evaluate, leaf, number

MOST_CHARACTERS, MOST_DEPTH, MOST_OPERATIONS = 10_000, 100, 20_000  # far above real use
_KEPT_TEXTS = 256  # a fit reads the same formulas again and again, with other parameters
NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME})"
    r"|(?P<sign>\*\*|<=|>=|==|!=|[-+*/^(),<>])|(?P<other>\S)"
)
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
_PASTED = str.maketrans(
    dict.fromkeys("−–—‐‑", "-")
    | dict.fromkeys("×·⋅∙∗", "*")
    | dict.fromkeys("\u200b\ufeff", "")
    | {"÷": "/", "∕": "/", "≤": "<=", "≥": ">=", "≠": "!=", "√": "sqrt"}
)
_HINTS = {
    "=": "compare with ==",
    "%": "write mod(a, b), or a fraction for a percentage",
    "&": "write 'and'",
    "|": "write 'or', or abs(x)",
    "[": "use round brackets",
    "{": "use round brackets",
    ";": "separate arguments with commas",
} | dict.fromkeys("'\"", "only [observations] can compare text, written like site == 'north'")
_BUILT_IN = {"t": T, "pi": number(math.pi), "π": number(math.pi)} | {
    name: leaf("coordinate", axis) for axis, name in enumerate("xyz")
}


def _plain(op: str) -> Callable[..., Expr]:
    return lambda *args: Expr(op, *args)


def _negation(test: Expr) -> Expr:
    return Expr("==", test, ZERO)


def power(base: Expr, exponent: Expr) -> Expr:
    # As a product, u^2 shows its factor u to the schemes, and needs no call to pow.
    if base.needs & DENSITY and exponent.op == "number" and exponent.value in (2, 3, 4):
        return combine("*", [base] * int(exponent.value))
    return Expr("^", base, exponent)


# name: (arguments, builder); None stands for two or more
_FUNCTIONS: dict[str, tuple[int | None, Callable[..., Expr]]] = {
    **{name: (1, _plain(name)) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: (1, _plain(name)) for name in ("exp", "log", "sqrt", "abs", "floor", "erf")},
    **{f"{arc}{name}": (1, _plain(f"a{name}")) for arc in ("a", "arc") for name in ("sin", "cos")},
    "atan": (1, _plain("atan")),
    "arctan": (1, _plain("atan")),
    "atan2": (2, _plain("atan2")),
    "ln": (1, _plain("log")),
    "log10": (1, lambda a: Expr("log", a) / number(math.log(10))),
    "log2": (1, lambda a: Expr("log", a) / number(math.log(2))),
    "ceil": (1, lambda a: -Expr("floor", -a)),
    "sign": (1, lambda a: Expr("<", ZERO, a) - Expr("<", a, ZERO)),
    "hypot": (2, lambda a, b: Expr("sqrt", a * a + b * b)),
    "pow": (2, power),
    "mod": (2, _plain("mod")),
    "min": (None, lambda *args: combine("min", args)),
    "max": (None, lambda *args: combine("max", args)),
    "total": (1, _plain("total")),
    "mean": (1, lambda a: Expr("total", a) / Expr("total", number(1))),
    "where": (3, _plain("where")),
}
_COMPARISONS: dict[type, Callable[[Expr, Expr], Expr]] = {
    ast.Lt: _plain("<"),
    ast.LtE: _plain("<="),
    ast.Gt: lambda a, b: Expr("<", b, a),
    ast.GtE: lambda a, b: Expr("<=", b, a),
    ast.Eq: _plain("=="),
    ast.NotEq: lambda a, b: _negation(Expr("==", a, b)),
}


def parse(
    text: str, key: str, names: Collection[str] = (), meaning: Callable[[str], Expr] | None = None
) -> Expr:
    """The tree of `text`, where `meaning` explains the user's own `names`. Errors name `key`."""
    return _Parser(key, names, meaning).parse(text)


@lru_cache(maxsize=_KEPT_TEXTS)
def syntax_of(text: str, key: str, names: frozenset[str]) -> tuple[ast.expr, list[str], str]:
    """Python's tree of placeholders, the words that they stand for, and a hint about commas."""
    plain = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+", lambda m: f"^({m[0].translate(_SUPERSCRIPTS)})", text)
    plain = plain.translate(_PASTED)
    code: list[str] = []
    words: list[str] = []
    last_kind, last = "sign", "("
    for token in _TOKEN.finditer(plain):
        kind, word = str(token.lastgroup), token[0]
        if kind == "other":
            hint = _HINTS.get(word, "use numbers, names, + - * / ^ and round brackets")
            raise InputError(f"{key}: {word!r} is not allowed in a formula; {hint}")
        if word.lower() in ("and", "or", "not") and word not in names:
            kind, word = "sign", word.lower()
        ends, starts = last_kind != "sign" or last == ")", kind != "sign" or word == "("
        if ends and starts and (last_kind, word) != ("name", "("):
            called = last_kind == "name" and last.lower() in _FUNCTIONS
            fix = f"{last}({word})" if called else f"{last}*{word}"
            raise InputError(f"{key}: nothing joins '{last}' and '{word}'; did you mean {fix}?")
        if kind == "sign":
            code.append("**" if word == "^" else word)
        else:
            code.append(f"_{len(words)}")
            words.append(word)
        last_kind, last = kind, word
    if not code:
        raise InputError(f"{key}: the formula is empty; give a number or a formula")
    try:
        tree = ast.parse(" ".join(code), mode="eval").body
    except SyntaxError as error:
        if "too many nested" in str(error):
            raise RecursionError from None
        raise
    comma = re.search(r"(\d+),(\d+)", plain)
    return tree, words, f"; for a decimal, write {comma[1]}.{comma[2]}" if comma else ""


class _Parser:
    def __init__(
        self, key: str, names: Collection[str], meaning: Callable[[str], Expr] | None
    ) -> None:
        self.key, self.names, self.meaning = key, names, meaning
        self.draws = 0

    def error(self, message: str) -> InputError:
        return InputError(f"{self.key}: {message}")

    def parse(self, text: str) -> Expr:
        if len(text) > MOST_CHARACTERS:
            raise self.error(
                f"the formula is longer than {MOST_CHARACTERS:,} characters;"
                " put data in a map or a table"
            )
        too_deep = self.error(f"the formula is nested more than {MOST_DEPTH} deep; simplify it")
        try:
            syntax, self.words, self.comma_hint = syntax_of(text, self.key, frozenset(self.names))
            tree = self.build(syntax)
        except (RecursionError, MemoryError):
            raise too_deep from None
        except SyntaxError:
            cause = "unbalanced brackets" if text.count("(") != text.count(")") else "a gap"
            raise self.error(
                f"cannot read '{text[:80]}', which has {cause}; write it like 2*(x + 1)^2"
            ) from None
        if tree.depth > MOST_DEPTH:
            raise too_deep
        if tree.size > MOST_OPERATIONS:
            raise self.error(
                f"with its parameters written out, the formula has more than"
                f" {MOST_OPERATIONS:,} operations; simplify it"
            )
        if not tree.needs and not math.isfinite(evaluate(tree)):
            raise self.error(f"'{text[:80]}' is not a finite number; check powers and divisions")
        return tree

    def build(self, node: ast.expr) -> Expr:
        match node:
            case ast.Name(id=name):
                return self.word(self.words[int(name[1:])])
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                terms: list[Expr] = []
                while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
                    term = self.build(node.right)
                    terms.append(term if isinstance(node.op, ast.Add) else -term)
                    node = node.left
                return combine("+", [self.build(node), *reversed(terms)])
            case ast.BinOp(left, ast.Mult(), right):
                return self.build(left) * self.build(right)
            case ast.BinOp(left, ast.Div(), right):
                return self.build(left) / self.build(right)
            case ast.BinOp(left, ast.Pow(), right):
                return power(self.build(left), self.build(right))
            case ast.UnaryOp(ast.UAdd(), operand):
                return self.build(operand)
            case ast.UnaryOp(ast.USub(), operand):
                value = self.build(operand)
                # -2 and 2 must give trees of one shape.
                return number(-value.value) if value.op == "number" else -value
            case ast.UnaryOp(ast.Not(), operand):
                return _negation(self.build(operand))
            case ast.BoolOp(op, values):
                false = [_negation(self.build(value)) for value in values]
                return _negation(combine("max" if isinstance(op, ast.And) else "min", false))
            case ast.Compare(left, ops, others):
                sides = [self.build(side) for side in (left, *others)]
                tests = zip(ops, sides, sides[1:], strict=False)
                return combine("*", [_COMPARISONS[type(op)](a, b) for op, a, b in tests])
            case ast.Call(ast.Name(id=name), args, []):
                return self.call(self.words[int(name[1:])], [self.build(arg) for arg in args])
            case ast.Tuple(elts=[_, *_]):
                raise self.error(f"a comma belongs between a function's arguments{self.comma_hint}")
        raise SyntaxError

    def word(self, word: str) -> Expr:
        if word[0] in "0123456789.":
            if not math.isfinite(float(word)):
                raise self.error(f"{word[:30]} is not a finite number; use a smaller one")
            return number(float(word))
        if self.meaning and word in self.names:
            return self.meaning(word)
        if word in _BUILT_IN:
            return _BUILT_IN[word]
        # Single letters keep their case: K and k, T and t are different things on paper.
        alike = [name for name in self.names if name.lower() == word.lower()]
        if self.meaning and len(alike) == 1 and len(word) > 1:
            return self.meaning(alike[0])
        if word.lower() == "pi":
            return _BUILT_IN["pi"]
        if word == "e":
            hint = "write exp(...) for the exponential"
        elif word.lower() in _FUNCTIONS:
            hint = f"write {word.lower()}(...)"
        else:
            hint = suggest(word, [*self.names, "x", "y", "z", "t", "pi"])
        raise self.error(f"unknown name '{word[:80]}' (define it under [parameters]); {hint}")

    def call(self, name: str, args: list[Expr]) -> Expr:
        if name.lower() == "random":
            return self.random(args)
        if name.lower() not in _FUNCTIONS:
            if name in self.names or name in _BUILT_IN:
                raise self.error(f"'{name}' is not a function; did you mean {name}*(...)?")
            raise self.error(f"unknown function '{name[:80]}'; {suggest(name, _FUNCTIONS)}")
        count, builder = _FUNCTIONS[name.lower()]
        if len(args) != count and not (count is None and len(args) >= 2):
            raise self.error(
                f"{name} takes {count or 'two or more'} argument(s), not {len(args)}"
                + self.comma_hint
            )
        return builder(*args)

    def random(self, args: list[Expr]) -> Expr:
        if not args:
            self.draws += 1
            return leaf("random", zlib.crc32(f"{self.key} {self.draws}".encode()))
        if len(args) > 1 or args[0].needs or not float(evaluate(args[0])).is_integer():
            raise self.error("random takes one whole number, its seed: random(1)")
        if args[0].leaves("parameter"):
            raise self.error("a seed cannot vary continuously")
        return leaf("random", int(evaluate(args[0])) % 2**63)
