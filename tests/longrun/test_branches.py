"""`branch`, against closed forms and printed values."""

import json
import math

import numpy as np
import pytest
from helpers import POINT, cli, custom, python, rows_of
from scipy.optimize import brentq

import ecotone

LETHAL = {"all": {"value": 0}}
BRATU = 3.513830719
full = pytest.mark.full


def line(cells, length=1, **more):
    return {"shape": "interval", "x": [0, length], "cells": cells, **more}


def model(domain=POINT, degree=1, p=1, **species):
    """Each species is its reaction, or a dict of its keys. They may use the parameter p."""
    keys = {n: {"reaction": each} if isinstance(each, str) else each for n, each in species.items()}
    changes = {"parameters": {"p": p}, "method.degree": degree}
    return custom(domain, end=100, changes=changes, **keys)


def brusselator(domain, b="p", diffusion=None):
    moving = {"diffusion": diffusion} if diffusion else {}
    inhibitor = {"reaction": f"{b}*u - u^2*v"} | moving
    return model(domain, 1 + (domain != POINT), u=f"2 - ({b} + 1)*u + u^2*v", v=inhibitor)


def turing(wavelength):
    """The diffusion at which the Brusselator with a = 2 and b = 3 lets this wave grow."""
    square = (2 * math.pi / wavelength) ** 2
    return 4 * (1 + square) / (square * (2 - square))


def followed(scenario, low, high, points, rel=1e-6, key="p", **options):
    answer = ecotone.branch(scenario, {key: (low, high)}, **options)
    found = [(point["type"], point["value"]) for point in answer["points"]]
    assert found == [(kind, pytest.approx(value, rel=rel)) for kind, value in points]
    return answer


def test_a_quota_folds_at_a_quarter_of_r_k_and_the_files_hold_both_states(tmp_path):
    stock = model(fish={"reaction": "0.8*fish*(1 - fish/50)", "quota": "p"})
    (tmp_path / "s.toml").write_text(stock.to_toml())
    cli("branch", tmp_path / "s.toml", "--vary", "p=2:15", "--out", out := tmp_path / "out")
    answer = json.loads((out / "branch.json").read_text())
    (fold,) = answer["points"]
    assert (fold["type"], fold["value"]) == ("fold", pytest.approx(10, rel=1e-7))
    assert "rises past 10 (a fold), fish collapses from a mean of 25 to 0" in answer["sentence"]
    rows = [row for row in rows_of(out / "branch.csv") if float(row["fish_mean"])]
    quota, fish, catch, stable = (
        np.array([float(row[name]) for row in rows if not row["point"]])
        for name in ("value", "fish_mean", "fish_yield", "stable")
    )
    np.testing.assert_allclose([0.8 * fish * (1 - fish / 50), catch], [quota] * 2, rtol=1e-6)
    assert (stable == (fish > 25)).all() and 0 < stable.mean() < 1
    assert (out / "branch.png").exists() and (out / "report.html").exists()


def bratu(cells, degree):
    return model(line(cells), degree, u={"reaction": "p*exp(u)", "initial": 0, "boundary": LETHAL})


def test_bratus_fold_has_an_honest_error_and_nothing_beyond_it():
    answer = followed(bratu(8, 2), 3, 4, [("fold", BRATU)], rel=1e-4)
    (fold,) = answer["points"]
    assert abs(fold["value"] - BRATU) < fold["error"] < 1e-3 * BRATU
    assert f"No steady state was found for p from {fold['value']:.6g} to 4." in answer["sentence"]


def test_the_brusselator_starts_to_oscillate_at_one_plus_a_squared():
    answer = followed(brusselator(POINT), 1, 8, [("hopf", 5)])
    assert answer["points"][0]["period"] == pytest.approx(math.pi, rel=1e-6)


def test_a_turing_pattern_leaves_its_point_and_is_where_a_run_ends(tmp_path):
    scenario = brusselator(line(12, 4), 3, "p")
    followed(scenario, 7, 9, [("branching", turing(8))], rel=1e-4, out=tmp_path)
    rows = rows_of(tmp_path / "branch.csv")
    (stable,) = (row for row in rows if float(row["value"]) == 9 and row["stable"] == "1")
    start = {"species.u.initial": "2 + 0.1*cos(pi*x/4)", "species.v.initial": 1.5}
    run = ecotone.run(scenario.replace(start | {"p": 9, "time.end": 150}))
    for column in ("u_max", "v_mean"):
        assert float(stable[column]) == pytest.approx(run.series[column][-1], rel=1e-4)


def test_a_collapsed_stock_recovers_only_at_a_lower_effort():
    stock = model(u={"reaction": "u*(1 - u)*(u + 0.2)", "effort": "p"})
    answer = followed(stock, 0.1, 0.5, [("branching", 0.2), ("fold", 0.36)])
    assert answer["sentence"] == (
        "As p rises past 0.36 (a fold), u collapses from a mean of 0.4 to 0."
        " It recovers only once p is back below 0.2."
    )
    assert answer["tipping"] == [
        {"value": pytest.approx(0.36), "direction": "rising", "recovery": pytest.approx(0.2)}
    ]


def test_the_key_may_stretch_the_habitat():
    patch = model(line(12), 2, u={"reaction": "p*u*(1 - u)", "boundary": LETHAL})
    answer = followed(patch, 2, 4, [("branching", math.pi)], rel=1e-5, key="domain.x.1")
    assert "u dwindles to nothing" in answer["sentence"]


def test_a_small_loop_is_found_from_the_scenarios_own_value():
    isola = model(p=3, u="u*(0.01 - (u - 1)^2 - (p - 3)^2)")
    followed(isola, 1, 10, [("fold", 2.9), ("fold", 3.1)])


def test_a_range_without_steady_states_gets_a_sentence(tmp_path):
    answer = followed(model(u="p + u^2"), 1, 2, [], out=tmp_path)
    assert answer["sentence"] == "No steady state was found for p from 1 to 2."


def test_a_branch_that_ends_is_kept_as_far_as_it_goes(tmp_path):
    answer = followed(model(u="u*(1 - u) - p*u*(u > 0.5)"), 0.3, 0.7, [], out=tmp_path)
    assert "A branch ends at p = 0.5" in answer["sentence"]
    rows = [row for row in rows_of(tmp_path / "branch.csv") if row["stable"] == "1"]
    values, means = (np.array([float(row[key]) for row in rows]) for key in ("value", "u_mean"))
    np.testing.assert_allclose([*means, values.min(), values.max()], [*1 - values, 0.3, 0.5], 1e-5)


@pytest.mark.parametrize(
    ("changes", "vary", "message"),
    [
        ({"p": 1, "species.u.effort": "sin(t)^2"}, {"p": (0, 1)}, "species.u.effort: changes"),
        ({"events.cull": {"every": 1, "take": {"u": "u/2"}}}, {"p": (0, 1)}, "events.cull: "),
        ({}, {"species.u.initial": (1, 2)}, "leaves the steady equations as they are"),
        ({}, {"p": (1, 0)}, "the lower one first"),
        ({}, {"p": (0, 1), "time.end": (1, 2)}, "give one key"),
    ],
)
def test_what_cannot_be_followed_is_refused(changes, vary, message):
    with pytest.raises(ecotone.InputError, match=message):
        ecotone.branch(model(u="u*(p - u)").replace(changes), vary)


def budworm_fold(low, high):
    """Where r(u) = u / ((1 + u^2)(1 - u/10)) turns."""
    u = brentq(lambda u: 2 * u**3 - 10 * u**2 + 10, low, high)
    return "fold", u / (1 + u * u) / (1 - u / 10)


def stock(domain, growth, **keys):
    return model(domain, u={"reaction": growth} | keys)


TEXTBOOK = {
    "budworm": (
        model(u="p*u*(1 - u/10) - u^2/(1 + u^2)"),
        (0.1, 1),
        [budworm_fold(2, 8), budworm_fold(0.5, 2)],
    ),
    "enrichment": (
        model(n="n*(1 - n/p) - n*v/(1 + n)", v="0.5*n*v/(1 + n) - 0.2*v"),
        (0.1, 10),
        [("branching", 2 / 3), ("hopf", 7 / 3)],
    ),
    "two competitors": (
        model(a="a*(1 - p - a - 0.5*b)", b="b*(0.6 - b - 0.8*a)"),
        (0, 1.5),
        [("branching", 0.25), ("branching", 0.7), ("branching", 1)],
    ),
    "chemostat": (
        model(s="p*(10 - s) - 2*n*s/(1 + s + s^2/4)", n="n*(s/(1 + s + s^2/4) - p)"),
        (0.01, 1),
        [("branching", 10 / 36), ("fold", 0.5)],
    ),
    "a conserved total": (
        model(
            S={"reaction": "0.1*R - p*S*I", "initial": 99},
            I="p*S*I - 0.5*I",
            R={"reaction": "0.5*I - 0.1*R", "initial": 0},
        ),
        (1e-4, 1),
        [("branching", 0.005)],
    ),
    "seconds and grams": (
        stock(POINT, "1e-8*u*(1 - u/4e11)", quota="p", initial=4e11).replace({"time.end": 3e9}),
        (1e-3, 1e7),
        [("fold", 1000)],
    ),
    "a range far too wide": (stock(POINT, "u*(1 - u/40)", quota="p"), (0, 1e6), [("fold", 10)]),
    "a quota in space": (stock(line(20, 3), "u*(1 - u/40)", quota="p"), (0, 45), [("fold", 30)]),
    "a control rule": (
        stock(line(16, 2), "u*(1 - u)*(u - 0.2)", effort="p*min(1, total(u)/1.6)"),
        (0, 1),
        [("fold", 0.8 * (1.2 - 2 * math.sqrt(0.2)))],
    ),
}


@full
@pytest.mark.parametrize("name", TEXTBOOK)
def test_a_textbook_model_has_its_known_points(name):
    scenario, ends, points = TEXTBOOK[name]
    followed(scenario, *ends, points)


@full
@pytest.mark.parametrize(
    "domain",
    [{"shape": "rectangle", "x": [0, 4], "y": [0, 4], "cells": 8}, line(24, 8, periodic=["x"])],
    ids=["square", "ring"],
)
def test_two_waves_that_start_together_make_one_point(domain):
    answer = followed(brusselator(domain, 3, "p"), 7, 8, [("branching", turing(8))], rel=1e-4)
    assert answer["points"][0]["multiplicity"] == 2


def test_a_threshold_gives_the_collapse_of_a_stock_that_holds_on_beyond_it():
    shoal = custom(POINT, u={"reaction": "u*(1 - u)*(u + 0.2)", "effort": 0.1})
    answer = ecotone.threshold(shoal, "u", "species.u.effort", (0.1, 0.5))
    assert [answer["value"], answer["collapse"]] == pytest.approx([0.2, 0.6**2], rel=1e-5)


@pytest.mark.ranks
def test_two_ranks_find_what_one_does(tmp_path):
    growth = {"reaction": "u*(1 - u)*(u + 0.2)", "boundary": {"left": {"value": 0}}}
    scenario = model(line(40, 12), u=growth | {"effort": "p*(0.5 + mean(u))"})
    (tmp_path / "s.toml").write_text(scenario.to_toml())
    vary = "--vary", "p=0.3:0.5"
    python("-m", "ecotone", "branch", tmp_path / "s.toml", *vary, "--out", tmp_path / "2", ranks=2)
    two = json.loads((tmp_path / "2/branch.json").read_text())
    one = followed(scenario, 0.3, 0.5, [(p["type"], p["value"]) for p in two["points"]])
    assert one["sentence"] == two["sentence"] and "recovers only once" in one["sentence"]
