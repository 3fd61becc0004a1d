"""A formula as MathML, as it was written: names stay names, and nothing is rearranged."""

import ast
import re
import unicodedata
from html import escape

from ecotone.errors import InputError
from ecotone.formulas.parser import _syntax

_GREEK = {
    unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda"): letter
    for letter in "αβγδεζηθκλμνξπρστφχψω"
}
_SIGNS: dict[type, str] = {
    ast.Add: "+", ast.Sub: "−", ast.UAdd: "+", ast.USub: "−", ast.Lt: "&lt;", ast.LtE: "≤",
    ast.Gt: "&gt;", ast.GtE: "≥", ast.Eq: "=", ast.NotEq: "≠", ast.And: "and", ast.Or: "or",
}  # fmt: skip
_TEST, _SUM, _PRODUCT, _FRACTION, _ATOM = range(5)  # how tightly each holds together


def typeset(text: str) -> list[str]:
    """The terms of a sum, so that a line can break between them.

    Beyond the formula language, it knows div(a), grad(a) and vector(a, b).
    """
    try:
        tree, words, _ = _syntax(text, "", frozenset())
        return _Setter(words).terms(tree)
    except (InputError, SyntaxError, RecursionError):
        return [f"<mtext>{escape(text)}</mtext>"]


def symbol(name: str) -> str:
    """alpha is a Greek letter, and r_max and u1 have subscripts."""
    parts = re.fullmatch(r"([^\W\d_]+)(?:_(\w+)|(\d+))", name)
    if parts and len(_GREEK.get(parts[1], parts[1])) == 1:
        return f"<msub>{symbol(parts[1])}<mtext>{parts[2] or parts[3]}</mtext></msub>"
    return f"<mi>{escape(_GREEK.get(name, name))}</mi>"


def _fenced(inside: str, fences: str = "()") -> str:
    stretchy = str("<mfrac>" in inside).lower()
    left, right = (f'<mo stretchy="{stretchy}">{fence}</mo>' for fence in fences)
    return f"<mrow>{left}{inside}{right}</mrow>"


class _Setter:
    def __init__(self, words: list[str]) -> None:
        self.words = words

    def terms(self, node: ast.expr) -> list[str]:
        later = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            sign = _SIGNS[type(node.op)]
            later.append(f'<mo form="infix">{sign}</mo>{self.set(node.right, _PRODUCT)}')
            node = node.left
        return [self.set(node, _SUM if later else _TEST), *reversed(later)]

    def set(self, node: ast.expr, least: int = _TEST) -> str:
        text, hold = self.bare(node)
        return _fenced(text) if hold < least else f"<mrow>{text}</mrow>"

    def bare(self, node: ast.expr) -> tuple[str, int]:
        match node:
            case ast.Name(id=name):
                return self.word(self.words[int(name[1:])])
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return "".join(self.terms(node)), _SUM
            case ast.BinOp(left, ast.Mult(), right):
                (first, hold), second = self.bare(left), self.set(right, _PRODUCT)
                signed = isinstance(_first_factor(left), ast.UnaryOp) and hold == _SUM
                first = _fenced(first) if hold < _PRODUCT and not signed else first
                # Side by side, two words would read as one, and 2 and 1/2 as two and a half.
                unclear = re.match(
                    r"(<\w+>)*<mn>|(<mrow>)*<mi>\w{2,}</mi>(?!<mo>&af;)", second
                ) or (re.search(r"<mi>\w{2,}</mi>(</mrow>)*$", first))
                join = "<mo>⋅</mo>" if unclear else '<mspace width="0.17em"></mspace>'
                return first + join + second, _SUM if signed else _PRODUCT
            case ast.BinOp(left, ast.Div(), right):
                return f"<mfrac>{self.set(left)}{self.set(right)}</mfrac>", _FRACTION
            case ast.BinOp(left, ast.Pow(), right):
                return f"<msup>{self.set(left, _ATOM)}{self.set(right)}</msup>", _FRACTION
            case ast.UnaryOp(ast.Not(), operand):
                return f'<mo rspace="0.3em">not</mo>{self.set(operand, _SUM)}', _TEST
            case ast.UnaryOp(op, operand):
                return f"<mo>{_SIGNS[type(op)]}</mo>{self.set(operand, _PRODUCT)}", _SUM
            case ast.BoolOp(op, values):
                parts = (self.set(value, _SUM) for value in values)
                return f"<mo>{_SIGNS[type(op)]}</mo>".join(parts), _TEST
            case ast.Compare(left, ops, others):
                pairs = zip(ops, others, strict=True)
                rest = (f"<mo>{_SIGNS[type(op)]}</mo>{self.set(side, _SUM)}" for op, side in pairs)
                return self.set(left, _SUM) + "".join(rest), _TEST
            case ast.Call(ast.Name(id=name), args):
                return self.call(self.words[int(name[1:])].lower(), args)
        raise SyntaxError

    def word(self, word: str) -> tuple[str, int]:
        if word[0] not in "0123456789.":
            return symbol(word), _ATOM
        digits, _, power = word.lower().partition("e")
        if not power:
            return f"<mn>{digits}</mn>", _ATOM
        ten = f"<msup><mn>10</mn><mn>{str(int(power)).replace('-', '−')}</mn></msup>"
        return (ten if digits == "1" else f"<mn>{digits}</mn><mo>×</mo>{ten}"), _PRODUCT

    def call(self, name: str, args: list[ast.expr]) -> tuple[str, int]:
        inside = "<mo>,</mo>".join(map(self.set, args))
        match name:
            case "sqrt":
                return f"<msqrt>{inside}</msqrt>", _FRACTION
            case "abs" | "vector":
                return _fenced(inside, "||" if name == "abs" else "()"), _ATOM
            case "grad":
                return f'<mi mathvariant="normal">∇</mi>{self.set(args[0], _ATOM)}', _PRODUCT
            case "div":
                return f'<mi mathvariant="normal">∇</mi><mo>⋅</mo>{_fenced(inside)}', _PRODUCT
        return f"<mi>{escape(name)}</mi><mo>&af;</mo>{_fenced(inside)}", _ATOM


def _first_factor(node: ast.expr) -> ast.expr:
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
        node = node.left
    return node
