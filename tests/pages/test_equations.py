"""The page's equations, read back as a person would read them, mean what Ecotone solves."""

import math
import re
import xml.etree.ElementTree as ET

import numpy as np
import pytest
from helpers import LINE, POINT, SQUARE, custom, last
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import ecotone
from ecotone.formulas.expression import evaluate, number
from ecotone.formulas.parser import parse
from ecotone.formulas.typesetting import Typesetter
from ecotone.inputs.scenario import bundled
from ecotone.pages.blocks import Equation
from ecotone.pages.model import model_blocks

VALUES = {"a": 0.7, "trout": 1.3, "alpha": 2.1, "α": 0.4, "u1": 1.9, "u_1": 0.2, "r_max": 3.0}
PYTHON = {"−": "-", "⋅": "*", "×": "*", "≤": "<=", "≥": ">=", "≠": "!=", "=": "==", "[": "float("}
PYTHON |= {"]": ")", "and": " and ", "or": " or ", "not": " not ", "{": ""}


def printed(parts):
    """What the eye sees. An mrow is invisible, so it holds nothing together."""

    def seen(node):
        inner = [seen(child) for child in node]
        if node.tag == "mtable":
            (yes, test), (no, _) = ([seen(cell) for cell in row] for row in node)
            return f"({yes} {test} else {no})"
        forms = {"mfrac": "(({})/({}))", "msup": "{}**({})", "msub": "{}_{}", "msqrt": "sqrt({})"}
        if node.tag in forms:
            return forms[node.tag].format(*inner)
        return "⋅" if node.tag == "mspace" else node.text or "".join(inner)

    text = "".join(parts).replace("&af;", "").replace("&nbsp;", " ")
    return seen(ET.fromstring(f"<math>{text}</math>"))


def value_of(text, values):
    text = re.sub(r"\|", "¦", text)
    while "¦" in text:  # a bar after something whole closes, and any other opens
        before, _, after = text.partition("¦")
        closes = re.search(r"[\w.)\]]$", before) and not re.search(r"(and|or|if |else )$", before)
        text = before + (")" if closes else "abs(") + after
    text = re.sub("|".join(map(re.escape, PYTHON)), lambda sign: PYTHON[sign[0]], text)
    return eval(text, vars(math) | {"pow": pow} | values)


def extended(inner):
    two = ["{}+{}", "{}-{}", "{}*{}", "{}/{}", "({})*({})", "({})/({})", "{}-({})", "{}+({})"]
    two += ["({})^({})", "{}^{}", "({}<{})", "({} and {})", "({} or {})", "max({},{})", "{}*-{}"]
    one = ["-{}", "-({})", "(not {})", "abs({})", "sqrt({})", "sin({})", "({})²", "+{}"]
    three = ["where({},{},{})", "({}<={}<{})", "({} or {} and {})", "(({} or {}) and {})"]
    return st.builds(str.format, st.sampled_from(two + one + three), inner, inner, inner)


FORMULAS = st.recursive(
    st.sampled_from([*VALUES, "0", "1", "2", ".5", "1e-1", "2.5E1"]), extended, max_leaves=30
)


@settings(max_examples=300)
@given(FORMULAS)
def test_the_brackets_keep_a_formulas_value(text):
    try:
        with np.errstate(all="raise"):
            truth = float(evaluate(parse(text, "key", VALUES, lambda name: number(VALUES[name]))))
    except (ecotone.InputError, ArithmeticError):
        assume(False)
    pieces = Typesetter(VALUES)(text)
    for piece in pieces:
        printed([piece])  # each is whole MathML
    assert value_of(printed(pieces), VALUES) == pytest.approx(truth, rel=1e-9, abs=1e-9)


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("a - (b - c)", "a−(b−c)"),
        ("a + (-b*c + d)", "a−b⋅c+d"),
        ("a - (-2)*b", "a+2⋅b"),
        ("-a^2 + (-a)^2", "−a**(2)+(−a)**(2)"),
        ("(a/b)^c", "(((a)/(b)))**(c)"),
        ("(a^b)^c", "(a**(b))**(c)"),
        ("k*(t > 1)", "k⋅[t>1]"),
        ("lambda*r_max + u2", "λ⋅r_max+u_2"),
    ],
)
def test_brackets_stand_where_a_reader_needs_them(text, shown):
    assert printed(Typesetter()(text)) == shown


def lines_of(scenario):
    blocks = model_blocks(scenario.to_dict())
    return [printed(b.parts) if isinstance(b, Equation) else b for b in blocks]


START = {"initial": 0.5}
MODELS = {
    "competition": (
        {"capacity": "2 + 0.5*sin(t) - 0.1*cos(t)"},
        {
            "u": START | {"growth": "1 - t/9", "harvesting": -0.2},
            "v": START | {"growth": 2, "harvesting": "0.1 + t/50", "effort": "0.1 + 0.1*u"},
        },
    ),
    "lotka-volterra": (
        {},
        {
            "u": START | {"growth": 1, "interaction": {"u": 1, "V": "0.5 - t/9"}, "quota": 0.02},
            "v": START | {"growth": -0.3, "interaction": {"u": -1}, "source": "0.1 - v/9"},
        },
    ),
    "predator-prey holling": (
        {"alpha": "0.2 + 0.2", "beta": 2, "gamma": "0.5 + 0.1*sin(t)^2 + 0.01"},
        {"prey": START | {"quota": "prey - 0.45"}, "predator": START},
    ),
    "predator-prey ivlev": (
        {"response": "Ivlev", "alpha": "1 + 0.5", "beta": 0.8, "gamma": "6 - 1"},
        {"prey": START, "predator": START},
    ),
    "custom": ({}, {"u": START | {"reaction": "u < 2"}, "v": START | {"reaction": "-u*v + 1"}}),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_printed_equations_and_events_give_the_run(name):
    keys, species = MODELS[name]
    u, v = species
    event = {"at": 1, "take": {u: f"{u} - 0.2", v: "9 - 1"}, "add": {v: f"0.1 + {u}"}}
    tables = {"model": {"kind": name.split()[0], **keys}, "domain": POINT, "species": species}
    tables |= {"time": {"end": 1, "tolerance": 1e-9}, "method": {"scheme": "adaptive"}}
    scenario = ecotone.load(tables | {"events": {"cull": event}})
    lines = [line for line in lines_of(scenario) if isinstance(line, str)]
    rates = [line.partition("=")[2] for line in lines[:2]]
    defined = [
        line.split("=", 1) for line in lines[2 : lines.index("At the start:")] if "=" in line
    ]

    def values(texts, t, state):
        known = dict(zip(species, state, strict=True)) | {"t": t}
        known |= {symbol: value_of(text, known) for symbol, text in defined}
        return [value_of(text.replace("predator", "P"), known | {"P": state[1]}) for text in texts]

    before = solve_ivp(lambda *at: values(rates, *at), (0, 1), [0.5, 0.5], rtol=1e-10, atol=1e-12)
    after = values([line.partition("←")[2] for line in lines if "←" in line], 1, before.y[:, -1])
    assert last(ecotone.run(scenario)) == pytest.approx(after, rel=1e-6)


def test_movement_quotas_and_sides():
    sides = {"all": {"value": 0}, "left": {"flux": "1 + t", "loss": "2 - y", "outflow": True}}
    u = {"diffusion": ["1 + v", 2], "velocity": [-1, "y"], "taxis": {"v": -3}, "boundary": sides}
    v = {"diffusion": 0, "quota": {"amount": 2, "where": "1 - x"}}
    lines = lines_of(custom(SQUARE | {"periodic": "y"}, u=u, v=v))
    assert lines[0].partition("=")[2] == "∇⋅(diag(1+v,2)⋅∇u−u⋅(−1,y)+3⋅u⋅∇v)"
    assert lines[1].partition("=")[2] == "−2⋅(((1−x)⋅v)/(total((1−x)⋅v)))"
    assert "u=0" in lines
    assert "inflow of u=1+t−(2−y)⋅u−max(0,w⋅n)⋅u" in lines
    assert "The sides across y are joined. Nothing crosses any other side." in lines


def test_an_exact_solution_a_date_and_an_uncertain_name():
    changes = {
        "time": {"start": "2020-03-01", "unit": "day", "end": 9},
        "parameters": {"f_u": "t > 2020-03-05", "r": 1},
        "uncertain.r": {"lognormal": [1, 0.2]},
    }
    lines = lines_of(custom(LINE, changes=changes, u={"exact": "x + r", "reaction": "f_u"}))
    assert lines[0].partition("=")[2] == "∇⋅(∇u)+f_u+f_uʹ"
    assert "The exact solution holds on any side." in lines
    assert {"f_u=[t>2020-03-05]", "r∼lognormal(1,0.2)"} <= {x for x in lines if isinstance(x, str)}
    assert "r=1" not in lines


@pytest.mark.parametrize("name", bundled())
def test_every_bundled_scenario_is_typeset(name):
    blocks = model_blocks(ecotone.load(name).to_dict())
    equations = [block for block in blocks if isinstance(block, Equation)]
    assert equations
    assert not [each for each in equations if each.parts[1].startswith("<mtext>")]
