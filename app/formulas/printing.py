"""UFL for a reader: in the language of a scenario's formulas, or as LaTeX."""

import math
import re
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import ufl
from ufl import classes
from ufl.algorithms.renumbering import renumber_indices

from ecotone.formulas.typesetting import GREEK

_TEST, _SUM, _PRODUCT, _POWER, _ATOM = range(5)  # how tightly each holds together
_FUNCTIONS = {"Ln": "log", "MinValue": "min", "MaxValue": "max", "Conditional": "where"}
_FUNCTIONS |= {"ListTensor": "vector"}
_TESTS = {"LT": "<", "LE": "<=", "GT": ">", "GE": ">=", "EQ": "==", "NE": "!="}
_TESTS |= {"AndCondition": "and", "OrCondition": "or"}
_MACROS = {letter: f"\\{name}" for name, letter in GREEK.items()} | {"Δ": r"\Delta"}
_ESCAPES = {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"}
_ESCAPES |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "ʹ": "'"}
_ESCAPES |= {sign: f"\\{sign}" for sign in "#$%&_{}"}
_ESCAPES |= {letter: rf"\ensuremath{{{macro}}}" for letter, macro in _MACROS.items()}


def latex_text(text: str) -> str:
    """It stays text."""
    return "".join(_ESCAPES.get(letter, letter) for letter in text)


class Symbol(NamedTuple):
    name: str
    level: str = ""  # in time, such as n+1


class Printer:
    """The formula language, with grad(a), dot(a, b) and vector(a, b).

    `symbols` names each coefficient and argument, and `sides` the marks of the boundary.
    """

    times = "*"

    def __init__(self, symbols: dict[Any, Symbol], sides: Sequence[str] = ()) -> None:
        self.symbols, self.sides = symbols, sides
        self._bare = cache(self._written)

    def expression(self, node: Any, least: int = _TEST) -> str:
        text, hold = self._bare(ufl.as_ufl(node))
        return self.fenced(text) if hold < least else text

    def terms(self, form: ufl.Form) -> list[str]:
        """Each is an integral, with its sign in front."""
        self._bare.cache_clear()  # the trial function is another species' now
        terms = []
        for integral in form.integrals():
            parts = map(self._signed, _spread(renumber_indices(integral.integrand())))
            for negative, text in sorted(parts):
                terms.append(f"{'+-'[negative]} {self.integral(text, integral)}")
        return terms

    def symbol(self, symbol: Symbol) -> str:
        return f"{symbol.name}[{symbol.level}]" if symbol.level else symbol.name

    def number(self, value: float) -> str:
        return f"{value:.15g}"

    def fenced(self, text: str) -> str:
        return f"({text})"

    def quotient(self, above: list[Any], below: list[Any]) -> str:
        return "/".join([self.product(above), *(self.expression(each, _POWER) for each in below)])

    def power(self, base: str, exponent: Any) -> str:
        return f"{base}^{self.expression(exponent, _ATOM)}"

    def test(self, sign: str) -> str:
        return sign

    def call(self, name: str, operands: Sequence[Any]) -> tuple[str, int]:
        return f"{name}({', '.join(map(self.expression, operands))})", _ATOM

    def integral(self, integrand: str, integral: ufl.Integral) -> str:
        measure = ufl.measure.integral_type_to_measure_name[integral.integral_type()]
        side = self._side(integral)
        return f"{integrand}*{measure}" + (f'("{side}")' if side else "")

    def product(self, factors: list[Any]) -> str:
        return self.times.join(self.expression(each, _PRODUCT) for each in factors) or "1"

    def _side(self, integral: ufl.Integral) -> str:
        mark = integral.subdomain_id()
        return self.sides[mark] if isinstance(mark, int) and mark < len(self.sides) else ""

    def _written(self, node: Any) -> tuple[str, int]:
        node = _plain(node)
        name, operands = type(node).__name__, node.ufl_operands
        if node in self.symbols:
            return self.symbol(self.symbols[node]), _ATOM
        if isinstance(node, classes.ScalarValue | classes.Zero):
            value = 0.0 if isinstance(node, classes.Zero) else float(node)
            return self.number(value), _SUM if value < 0 or "e" in f"{value:.15g}" else _ATOM
        if isinstance(node, classes.Terminal):
            return str(node), _ATOM
        if isinstance(node, classes.Sum | classes.Product | classes.Division) or _scaled(node):
            return self._sum(node)
        if isinstance(node, classes.Power):
            return self.power(self.expression(operands[0], _ATOM), operands[1]), _POWER
        if isinstance(node, classes.Indexed):
            return f"{self.expression(operands[0], _ATOM)}[{self.expression(operands[1])}]", _ATOM
        if name in _TESTS:
            left, right = (self.expression(each, _SUM) for each in operands)
            return f"{left} {self.test(_TESTS[name])} {right}", _TEST
        if vectors := _dotted(node):
            return self.call("dot", sorted(vectors, key=self._rank))
        return self.call(_FUNCTIONS.get(name, node._ufl_handler_name_), operands)

    def _sum(self, node: Any) -> tuple[str, int]:
        """Gains come before losses, and short terms first. UFL's own order is arbitrary."""
        terms = sorted(map(self._signed, _summands(node)), key=lambda t: (t[0], len(t[1]), t[1]))
        text = "".join(f" {'+-'[negative]} {term}" for negative, term in terms)
        is_product = len(terms) == 1 and not terms[0][0]
        return re.sub("^ (?:\\+|(-)) ", r"\1", text), _PRODUCT if is_product else _SUM

    def _signed(self, node: Any) -> tuple[bool, str]:
        """Whether a product is negative, and its size. Coefficients come before densities."""
        factors, divisors = _factors(node)
        number = math.prod(float(f) for f in factors if isinstance(f, classes.ScalarValue))
        factors = [each for each in factors if not isinstance(each, classes.ScalarValue)]
        factors = [abs(number)] * (abs(number) != 1) + sorted(factors, key=self._rank)
        if not divisors:
            return number < 0, self.product(factors)
        split = sum(self._rank(each)[0] == 0 for each in factors)
        first = self.quotient(factors[:split], divisors)
        if max(self._rank(each)[0] for each in divisors) or not factors[split:]:
            return number < 0, self.quotient(factors, divisors)
        return number < 0, first + self.times + self.product(factors[split:])

    def _rank(self, factor: Any) -> tuple[int, bool, str]:
        """Plain coefficients, densities, the trial function, the test function."""
        factor = ufl.as_ufl(factor)
        terminals = list(ufl.corealg.traversal.traverse_unique_terminals(factor))
        numbers = [each.number() for each in terminals if isinstance(each, ufl.Argument)]
        timed = any(self.symbols[each].level for each in terminals if each in self.symbols)
        kind = 3 - min(numbers) if numbers else int(timed)
        return kind, bool(factor.ufl_operands), self.expression(factor)


class LatexPrinter(Printer):
    times = r" \, "

    def symbol(self, symbol: Symbol) -> str:
        parts = re.fullmatch(r"([^\W\d_]+)(?:_(\w+)|(\d+))?", symbol.name)
        if symbol.name == "dt":
            return r"\Delta t"
        if parts is None:
            text = rf"\text{{{latex_text(symbol.name)}}}"
        else:
            base, below = GREEK.get(parts[1], parts[1]), parts[2] or parts[3]
            plain = len(base) == 1 and base.isascii()
            text = base if plain else _MACROS.get(base, rf"\text{{{latex_text(base)}}}")
            text += rf"_{{\text{{{latex_text(below)}}}}}" if below else ""
        return f"{text}^{{{symbol.level}}}" if symbol.level else text

    def number(self, value: float) -> str:
        digits, _, power = f"{value:.15g}".partition("e")
        return rf"{digits} \times 10^{{{int(power)}}}" if power else digits

    def fenced(self, text: str) -> str:
        return rf"\left({text}\right)"

    def quotient(self, above: list[Any], below: list[Any]) -> str:
        parts = (self.expression(*f) if len(f) == 1 else self.product(f) for f in (above, below))
        return r"\frac{{{}}}{{{}}}".format(*parts)

    def power(self, base: str, exponent: Any) -> str:
        return f"{{{base}}}^{{{self.expression(exponent)}}}"

    def test(self, sign: str) -> str:
        signs = {"<=": r"\le", ">=": r"\ge", "==": "=", "!=": r"\ne", "and": r"\land"}
        return (signs | {"or": r"\lor"}).get(sign, sign)

    def call(self, name: str, operands: Sequence[Any]) -> tuple[str, int]:
        inside = ", ".join(map(self.expression, operands))
        match name:
            case "grad":
                return rf"\nabla {self.expression(operands[0], _ATOM)}", _POWER
            case "dot":
                return r" \cdot ".join(self.expression(a, _PRODUCT) for a in operands), _PRODUCT
            case "abs":
                return rf"\left|{inside}\right|", _ATOM
            case "sqrt":
                return rf"\sqrt{{{inside}}}", _ATOM
            case "vector":
                return self.fenced(inside), _ATOM
        return rf"\operatorname{{{latex_text(name)}}}{self.fenced(inside)}", _ATOM

    def integral(self, integrand: str, integral: ufl.Integral) -> str:
        if integral.integral_type() == "cell":
            return rf"\int_\Omega {integrand} \, dx"
        if side := self._side(integral):
            return rf"\int_{{\text{{{latex_text(side)}}}}} {integrand} \, ds"
        where = r"\partial\Omega" if integral.integral_type() == "exterior_facet" else "F"
        return rf"\int_{{{where}}} {integrand} \, ds"


def _plain(node: Any) -> Any:
    """Without what changes nothing for real numbers, nor a test's detour through 1 and 0."""
    if isinstance(node, classes.NE) and isinstance(node.ufl_operands[0], classes.Conditional):
        test, *values = node.ufl_operands[0].ufl_operands
        if [*map(str, values), str(node.ufl_operands[1])] == ["1", "0", "0"]:
            return test
    while isinstance(node, classes.Conj | classes.Real | classes.Variable):
        node = node.ufl_operands[0]
    return node


def _scaled(node: Any) -> list[Any] | None:
    """UFL writes a number times a vector entry by entry. These are the two, if it is that."""
    if isinstance(node, classes.ComponentTensor):
        entry, indices = node.ufl_operands
        if isinstance(entry, classes.Product):
            for scalar, other in (entry.ufl_operands, entry.ufl_operands[::-1]):
                whole = isinstance(other, classes.Indexed) and other.ufl_operands[1] == indices
                if whole and not scalar.ufl_free_indices:
                    return [scalar, other.ufl_operands[0]]
    return None


def _dotted(node: Any) -> Sequence[Any] | None:
    """The two vectors, if this is their inner product, in either of UFL's ways to write it."""
    if isinstance(node, classes.Inner):
        return list(node.ufl_operands)
    if isinstance(node, classes.IndexSum):
        summand, index = node.ufl_operands
        entries = [_plain(each) for each in summand.ufl_operands]
        whole = (isinstance(e, classes.Indexed) and e.ufl_operands[1] == index for e in entries)
        if isinstance(summand, classes.Product) and all(whole):
            return [entry.ufl_operands[0] for entry in entries]
    return None


def _spread(node: Any) -> Iterator[Any]:
    """The terms of a sum, or of a number times a sum."""
    for term in _summands(node):
        above, below = _factors(term)
        numbers = [each for each in above if isinstance(each, classes.ScalarValue)]
        sums = [each for each in above if isinstance(each, classes.Sum)]
        if len(sums) == 1 == len(above) - len(numbers) and not below:
            yield from (math.prod(numbers) * each for each in _spread(sums[0]))
        elif not isinstance(term, classes.Zero):
            yield term


def _summands(node: Any) -> list[Any]:
    found, waiting = [], [node]
    while waiting:
        if isinstance(top := _plain(waiting.pop()), classes.Sum):
            waiting.extend(reversed(top.ufl_operands))
        else:
            found.append(top)
    return found


def _factors(node: Any) -> tuple[list[Any], list[Any]]:
    """Those above the line, and those below."""
    node = _plain(node)
    if isinstance(node, classes.Division):
        above, below = _factors(node.ufl_operands[0])
        return above, [*below, node.ufl_operands[1]]
    parts = node.ufl_operands if isinstance(node, classes.Product) else _scaled(node)
    if not parts:
        return [node], []
    (above, below), (more_above, more_below) = map(_factors, parts)
    return above + more_above, below + more_below
