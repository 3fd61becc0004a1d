"""The parser against Python's own arithmetic on the same expressions."""

import math
import operator

import numpy as np
import pytest
from helpers import POINT, custom, last
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import ecotone
from ecotone.formulas.expression import T, density, evaluate, total
from ecotone.formulas.parser import parse
from ecotone.formulas.symbolic import derivative
from ecotone.formulas.terms import separate
from ecotone.formulas.zero import without_cancellation
from ecotone.habitat.sampling import Data, Sampler
from ecotone.inputs.calendar import Calendar

X, NOW = 0.7, 1.9
SUM, PRODUCT, SIGN, POWER, ATOM = range(5)
OPERATORS = {
    "+": (SUM, operator.add),
    "-": (SUM, operator.sub),
    "−": (SUM, operator.sub),
    "*": (PRODUCT, operator.mul),
    "×": (PRODUCT, operator.mul),
    "/": (PRODUCT, operator.truediv),
    "^": (POWER, math.pow),
    "**": (POWER, math.pow),
}
CALLS = {
    "sin": math.sin,
    "cos": math.cos,
    "tanh": math.tanh,
    "abs": abs,
    "atan": math.atan,
    "erf": math.erf,
}


def bracketed(part, level):
    """Parts are (text, precedence, value). Brackets are written only where paper needs them."""
    return part[0] if part[1] >= level else f"({part[0]})"


def joined(left, sign, right, gap):
    level, function = OPERATORS[sign]
    try:
        value = function(left[2], right[2])
    except (ArithmeticError, ValueError):
        value = math.nan
    assume(abs(value) < 1e4)
    levels = (ATOM, SIGN) if level == POWER else (level, level + 1)
    return (
        f"{bracketed(left, levels[0])}{gap}{sign}{gap}{bracketed(right, levels[1])}",
        level,
        value,
    )


FORMULAS = st.recursive(
    st.sampled_from(
        [("x", ATOM, X), ("t", ATOM, NOW), ("pi", ATOM, math.pi), ("2.5e-1", ATOM, 0.25)]
    )
    | st.integers(1, 4).map(lambda n: (str(n), ATOM, float(n))),
    lambda parts: st.one_of(
        st.builds(
            joined, parts, st.sampled_from(list(OPERATORS)), parts, st.sampled_from(["", " "])
        ),
        parts.map(lambda p: (f"-{bracketed(p, SIGN)}", SIGN, -p[2])),
        st.builds(
            lambda f, p: (f"{f}({p[0]})", ATOM, CALLS[f](p[2])), st.sampled_from(list(CALLS)), parts
        ),
        st.builds(lambda a, b: (f"max({a[0]}, {b[0]})", ATOM, max(a[2], b[2])), parts, parts),
        st.builds(lambda a, b: (f"where(x < t, {a[0]}, {b[0]})", ATOM, a[2]), parts, parts),
    ),
    max_leaves=12,
)


def value(tree, t=NOW):
    return Sampler(Data({}, {}, Calendar()), lambda: np.array([[X]]), 1).array(tree, t)[0]


@settings(max_examples=400)
@given(FORMULAS)
def test_formulas_mean_what_they_do_on_paper(formula):
    tree = parse(formula[0], "key")
    assert value(tree) == pytest.approx(formula[2], rel=1e-9, abs=1e-9)
    if pairs := separate(tree):
        assert value(total([a * b for a, b in pairs])) == pytest.approx(
            formula[2], rel=1e-7, abs=1e-7
        )


@settings(max_examples=500)
@given(st.text("0123456789.e+-*/^(),<>=! xtπ²_'\"[]minaxwherodt\\\n\0٣"))
def test_any_text_is_read_or_refused_by_key(text):
    try:
        assert parse(text, "key").size > 0
    except ecotone.InputError as error:
        assert str(error).startswith("key: ")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2.5×π² − 1", 2.5 * math.pi**2 - 1),
        ("10⁻³", 1e-3),
        ("1e−3", 1e-3),
        ("SIN(Pi/2)", 1),
        ("0 < x < 1", 1),
        ("x > 1 or not t < 1", 1),
        ("x < 1 and t != 1.9", 0),
        ("min(3, x, 2)", X),
        ("mod(-1, 3)", 2),
        ("ceil(x) + sign(-x)", 0),
        ("log10(100)*log2(8)", 6),
        ("007", 7),
        (" + ".join(["x"] * 900), 900 * X),
    ],
    ids=lambda item: str(item)[:24],
)
def test_examples(text, expected):
    assert value(parse(text, "key")) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        ("2x", r"2\*x"),
        ("2(x + 1)", r"2\*\("),
        ("0,5", r"write 0\.5"),
        ("sin(0,5)", r"write 0\.5"),
        ("sin x", r"sin\(x\)"),
        ("e^x", "exp"),
        ("sine(x)", "did you mean 'sin'"),
        ("x(1 - x)", r"x\*"),
        ("(1 + x", "unbalanced"),
        ("x = 1", "=="),
        ("1/0", "not a finite"),
        ("9^9^9^9", "not a finite"),
        ('__import__("os")', "not allowed"),
        ("x.real", "not allowed"),
        ("", "empty"),
        ("sin(*x)", "cannot read"),
        ("sin(**x)", "cannot read"),
        ("()", "cannot read"),
        ("2(3)", r"2\*"),
        ("random(0.5)", "whole number"),
    ],
)
def test_slips_get_their_likely_fix(text, hint):
    with pytest.raises(ecotone.InputError, match=f"^key: .*{hint}"):
        parse(text, "key")


@pytest.mark.parametrize(
    "name", ["E", "N", "S", "I", "beta", "gamma", "lambda", "pi", "exp", "λ", "x", "or"]
)
def test_a_users_name_wins(name):
    scenario = custom(POINT, changes={"parameters": {name: 2.5}}, u={"initial": f"{name} * exp(0)"})
    assert last(ecotone.run(scenario)) == pytest.approx(2.5)


@pytest.mark.parametrize(
    "text",
    [
        "sqrt(t)*log(t)",
        "t^t",
        "atan2(t, x)*erf(t)",
        "where(t > 1, tanh(t), 0)",
        "abs(1 - t)/max(t, x)",
    ],
)
def test_derivatives_match_differences(text):
    tree = parse(text, "key")
    difference = (value(tree, NOW + 1e-6) - value(tree, NOW - 1e-6)) / 2e-6
    assert value(derivative(tree, T)) == pytest.approx(difference, rel=1e-7)


@pytest.mark.filterwarnings("ignore:time.step")
def test_compiled_kernels_agree_with_numpy():
    calls = "sin(u) + tan(u) - asin(u)*acos(u) + atan2(u, 2) + sinh(u)/cosh(u)"
    calls += " + erf(u) + log(u)*sqrt(u) + u^2.5 + min(u, 0.2) + max(u, 0.2)"
    text = f"{calls} + where(u >= 0.4, exp(u), 7) + (u == 1) + abs(-u)"
    expected = evaluate(parse(text, "key", ["u"], lambda _: parse("0.4", "key")))
    scenario = custom(POINT, "imex", 1e-3, 1e-3, u={"reaction": text, "initial": 0.4})
    assert (last(ecotone.run(scenario)) - 0.4) / 1e-3 == pytest.approx(expected, rel=1e-10)


def test_only_a_curved_term_that_cancels_is_rewritten_and_only_once():
    def tree(text):
        return parse(text, "reaction", "uv", density)

    linear = tree("0.1*(u + v) - u*v/(u + v) - 0.1*u")
    assert without_cancellation(linear) == linear
    once = without_cancellation(tree("u*(1 - (1 + 2*v)^(-0.7))"))
    assert without_cancellation(once) == once
    at = {density("u"): 1.0, density("v"): 1e-30}
    assert evaluate(once, at.get) == pytest.approx(1.4e-30, rel=1e-12, abs=0)
