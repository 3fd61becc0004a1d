"""A formula as MathML, as it was written: names stay names, and terms keep their order."""

import ast
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator
from html import escape

from ecotone.errors import InputError
from ecotone.formulas.parser import syntax_of

GREEK = {
    unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda"): letter
    for letter in "αβγδεζηθκλμνξπρστφχψω"
}
_SIGNS: dict[type, str] = {
    ast.Lt: "&lt;", ast.LtE: "≤", ast.Gt: "&gt;", ast.GtE: "≥", ast.Eq: "=", ast.NotEq: "≠",
    ast.And: "and", ast.Or: "or",
}  # fmt: skip
_SUM, _PRODUCT, _FRACTION, _ATOM = range(4)  # how tightly each holds together
_BREAK = "\n"  # where a line may end; browsers never break MathML themselves
_UNBROKEN = 22  # characters in brackets that fit a phone's line
_THIN = '<mspace width="0.17em"></mspace>'
_NABLA = '<mi mathvariant="normal">∇</mi>'


class Typesetter:
    """For formulas with the user's `names`."""

    def __init__(self, names: Collection[str] = ()) -> None:
        self._names = frozenset(names)
        self._uses = Counter(map(_symbol, self._names))
        self._words: list[str] = []

    def __call__(self, text: str) -> list[str]:
        """In pieces, between which a line can break.

        Beyond the formula language, it knows div(a), grad(a), dot(a, b) and vector(a, b).
        """
        try:
            tree, self._words, _ = syntax_of(text, "", self._names)
            return self._set(tree).split(_BREAK)
        except (InputError, SyntaxError, RecursionError):
            return [f"<mtext>{escape(text)}</mtext>"]

    def symbol(self, name: str) -> str:
        """Two names, such as u1 and u_1, never look the same."""
        shared = self._uses[_symbol(name)] > (name in self._names)
        return f"<mi>{escape(name)}</mi>" if shared else _symbol(name)

    def _set(self, node: ast.expr, least: int = _SUM) -> str:
        text, hold = self._bare(node)
        return _fenced(text) if hold < least else text

    def _bare(self, node: ast.expr) -> tuple[str, int]:
        match node:
            case ast.Name():
                return self._word(self._spelt(node))
            case ast.Compare() | ast.BoolOp() | ast.UnaryOp(ast.Not()):
                return _fenced(self._test(node), "[]"), _ATOM
            case ast.BinOp(left, ast.Div(), right):
                above, below = _row(self._set(left)), _row(self._set(right))
                return f"<mfrac>{above}{below}</mfrac>", _FRACTION
            case ast.BinOp(left, ast.Pow(), right):
                base, power = _row(self._set(left, _ATOM)), _row(self._set(right))
                return f"<msup>{base}{power}</msup>", _FRACTION
            case ast.BinOp(op=ast.Add() | ast.Sub() | ast.Mult()) | ast.UnaryOp():
                return self._sum(list(self._terms(node)))
            case ast.Call(ast.Name() as name, args):
                return self._call(self._spelt(name).lower(), args)
        raise SyntaxError

    def _spelt(self, node: ast.expr) -> str:
        return self._words[int(node.id[1:])] if isinstance(node, ast.Name) else ""

    def _terms(self, node: ast.expr) -> Iterator[tuple[bool, list[ast.expr]]]:
        """Whether each is negative, and its factors. Brackets after a plus fall away."""
        parts = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            parts.append((isinstance(node.op, ast.Sub), node.right))
            node = node.left
        for negative, part in [(False, node), *reversed(parts)]:
            if not negative and isinstance(getattr(part, "op", None), ast.Add | ast.Sub):
                yield from self._terms(part)
                continue
            factors = _factors(part)
            while isinstance(first := factors[0], ast.UnaryOp) and not _is_test(first):
                negative ^= isinstance(first.op, ast.USub)
                factors[:1] = _factors(first.operand)
            yield negative, [f for f in factors if self._spelt(f) != "1"] or factors[:1]

    def _sum(self, terms: list[tuple[bool, list[ast.expr]]]) -> tuple[str, int]:
        text = '<mo form="prefix">−</mo>' * terms[0][0] + self._product(terms[0][1])
        for negative, factors in terms[1:]:
            text += f'{_BREAK}<mo form="infix">{"+−"[negative]}</mo>{self._product(factors)}'
        return text, _SUM if terms[1:] or terms[0][0] else _PRODUCT

    def _product(self, factors: list[ast.expr]) -> str:
        text = self._set(factors[0], _PRODUCT)
        for factor in factors[1:]:
            more = self._set(factor, _PRODUCT)
            # Side by side, two words would read as one, and 2 and 1/2 as two and a half.
            number_or_word = re.match(r"(<\w+>)*(<mn>|<mi>\w{2,}</mi>(?!<mo>&af;))", more)
            unclear = number_or_word or re.search(r"<mi>\w{2,}</mi>$", text)
            long = _length(text.rpartition(_BREAK)[2] + more.partition(_BREAK)[0]) > _UNBROKEN
            text += _BREAK * long + ('<mo form="infix">⋅</mo>' if unclear or long else _THIN) + more
        return text

    def _test(self, node: ast.expr) -> str:
        match node:
            case ast.Compare(left, ops, others):
                pairs = zip(ops, others, strict=True)
                return self._set(left) + "".join(_sign(op) + self._set(side) for op, side in pairs)
            case ast.BoolOp(op, values):
                return _sign(op).join(map(self._clause, values))
            case ast.UnaryOp(ast.Not(), operand):
                return f'<mo lspace="0" rspace="0.3em">not</mo>{_fenced(self._test(operand))}'
        return f"{self._set(node)}<mo>≠</mo><mn>0</mn>"

    def _clause(self, node: ast.expr) -> str:
        return _fenced(self._test(node)) if isinstance(node, ast.BoolOp) else self._test(node)

    def _word(self, word: str) -> tuple[str, int]:
        if word[0] not in "0123456789.":
            return self.symbol(word), _ATOM
        digits, _, power = re.sub(r"^\.", "0.", word).lower().partition("e")
        if not power:
            return f"<mn>{digits}</mn>", _ATOM
        ten = f"<msup><mn>10</mn><mn>{str(int(power)).replace('-', '−')}</mn></msup>"
        return (ten if digits == "1" else f"<mn>{digits}</mn><mo>×</mo>{ten}"), _PRODUCT

    def _call(self, name: str, args: list[ast.expr]) -> tuple[str, int]:
        if name == "where":
            yes, no, test = self._set(args[1]), self._set(args[2]), self._test(args[0])
            rows = (yes, f"<mtext>if&nbsp;</mtext>{test}"), (no, "<mtext>otherwise</mtext>")
            table = "".join(f"<mtr><mtd>{_row(a)}</mtd><mtd>{_row(b)}</mtd></mtr>" for a, b in rows)
            return f"<mrow><mo>{{</mo><mtable>{table}</mtable></mrow>", _SUM
        inside = f"<mo>,</mo>{_BREAK}".join(map(self._set, args))
        match name:
            case "sqrt":
                return f"<msqrt>{_row(inside)}</msqrt>", _FRACTION
            case "abs" | "vector":
                return _fenced(inside, "||" if name == "abs" else "()"), _ATOM
            case "grad":
                return _NABLA + self._set(args[0], _ATOM), _PRODUCT
            case "div":
                return f"{_NABLA}<mo>⋅</mo>{_fenced(inside)}", _PRODUCT
            case "dot":
                return "<mo>⋅</mo>".join(self._set(each, _ATOM) for each in args), _PRODUCT
        return f"<mi>{escape(name)}</mi><mo>&af;</mo>{_fenced(inside)}", _ATOM


def _symbol(name: str) -> str:
    """alpha is a Greek letter, and r_max and u1 have subscripts."""
    parts = re.fullmatch(r"([^\W\d_]+)(?:_(\w+)|(\d+))", name)
    if parts and len(GREEK.get(parts[1], parts[1])) == 1:
        return f"<msub>{_symbol(parts[1])}<mtext>{parts[2] or parts[3]}</mtext></msub>"
    return f"<mi>{escape(GREEK.get(name, name))}</mi>"


def _is_test(node: ast.UnaryOp) -> bool:
    return isinstance(node.op, ast.Not)


def _factors(node: ast.expr) -> list[ast.expr]:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
        return _factors(node.left) + _factors(node.right)
    return [node]


def _sign(op: ast.AST) -> str:
    return f'{_BREAK}<mo form="infix">{_SIGNS[type(op)]}</mo>'


def _length(text: str) -> int:
    return len(re.sub(r"<[^>]*>|&af;|\n", "", text))


def _row(text: str) -> str:
    return f"<mrow>{text.replace(_BREAK, '')}</mrow>"


def _fenced(inside: str, fences: str = "()") -> str:
    tall, broken = bool(re.search("<mfrac>|<mtable>", inside)), _length(inside) > _UNBROKEN
    # The two of a pair must match, though a line may part them.
    size = ' minsize="2.2em" maxsize="2.2em"' * broken if tall else ' stretchy="false"'
    left, right = (f"<mo{size}>{fence}</mo>" for fence in fences)
    return left + inside + right if broken else _row(left + inside + right)
