"""The user's models and terms, against the same equations as a scenario's own formulas."""

from pathlib import Path

import numpy as np
import pytest
import ufl
from helpers import LINE, POINT, assert_same_run, cli, custom, last
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import ecotone
from core.extensions import ALLEE, EXAMPLES, avoiding

REACTION = "u*(u/0.2 - 1)*(1 - u/({}))"


def well_mixed(**keys):
    species = {"growth": 1, "threshold": 0.2, "initial": 0.5} | keys
    tables = {"model": {"kind": ALLEE, "capacity": 1}, "domain": POINT, "time": {"end": 20}}
    return ecotone.load(tables | {"species": {"u": species}})


@pytest.mark.parametrize("scheme", ["adaptive", "dbdf2", "imex", "coupled-be"])
def test_a_model_gives_the_run_of_its_formula(scheme):
    own = avoiding(scheme, **{"species.u.terms": None, "species.u.pressure": None})
    keys = {"reaction": REACTION.format("1 + x"), "diffusion": 0.01, "effort": 0.1}
    keys["initial"] = "0.6 + 0.3*cos(pi*x)"
    written = custom(LINE, scheme, 1, 0.02, {"time.step": 0.02}, u=keys)
    assert_same_run(ecotone.run(own), ecotone.run(written), 1e-8)


@pytest.mark.parametrize(("scheme", "order"), [("dbe", 1), ("dbdf2", 2), ("coupled-bdf2", 2)])
def test_a_term_tends_to_the_diffusion_that_it_states(scheme, order):
    keys = {"reaction": REACTION.format("1 + x"), "diffusion": "0.01 + 0.05*u", "effort": 0.1}
    keys["initial"] = "0.6 + 0.3*cos(pi*x)"
    changes = {"method.degree": 2, "time.tolerance": 1e-9}
    truth = ecotone.run(custom(LINE, changes=changes, u=keys)).fields()["u"]
    errors = [
        np.abs(ecotone.run(avoiding(scheme, **{"time.step": step})).fields()["u"] - truth).max()
        for step in (1 / 100, 1 / 200)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)


def test_a_term_on_the_boundary_with_a_key_of_time_under_adaptive_steps():
    def gain(name, u, v, own):
        return own["supply"] * v * ufl.ds

    term = ecotone.Term(gain, keys={"supply": ecotone.Key()})
    result = ecotone.run(custom(LINE, end=2, u={"terms": [term], "supply": "cos(t)"}))
    assert last(result, "total") == pytest.approx(1 + 2 * np.sin(2), rel=1e-5)


def test_the_analysis_finds_both_ends_of_an_allee_effect():
    in_space = avoiding("adaptive", **{"species.u.terms": None, "species.u.pressure": None})
    for scenario in (well_mixed(), in_space):
        answer = ecotone.analyse(scenario)
        assert answer["outcome"] == "depends on the start"
        assert sorted(end["survivors"] for end in answer["ends"]) == [[], ["u"]]


def test_the_best_effort_and_the_fold_of_a_model():
    """u (u/A - 1) (1 - u) is largest at the larger root of 3 u^2 - 2 (1 + A) u + A."""
    scenario, vary = well_mixed(effort=0.1, initial=1), {"species.u.effort": (0, 1)}
    u = max(np.roots([3, -2.4, 0.2]))
    best = ecotone.optimise(scenario, vary)["objective"]
    assert best == pytest.approx(u * (u / 0.2 - 1) * (1 - u), rel=1e-5)
    folds = [p["value"] for p in ecotone.branch(scenario, vary)["points"] if p["type"] == "fold"]
    assert folds == pytest.approx([0.8], rel=1e-5)


def test_a_fit_finds_the_growth_of_a_model():
    times = 0.3 * np.arange(1, 9)
    truth = solve_ivp(
        lambda t, u: 0.7 * u * (u / 0.2 - 1) * (1 - u), (0, 3), [0.3], t_eval=times, rtol=1e-10
    )
    counts = truth.y[0] * (1 + 1e-5 * (-1) ** np.arange(8))
    np.savetxt("counts.csv", np.c_[times, counts], delimiter=",", header="t,n", comments="")
    changes = {"observations.n": {"file": "counts.csv", "model": "u"}, "time.end": 3}
    answer = ecotone.fit(well_mixed(initial=0.3).replace(changes), {"species.u.growth": (0.1, 3)})
    assert answer["values"]["species.u.growth"] == pytest.approx(0.7, rel=1e-4)


def test_the_risk_of_a_model_is_that_of_starting_below_its_threshold():
    changes = {"uncertain.start": {"uniform": [0.1, 0.5]}, "species.u.initial": "start"}
    answer = ecotone.risk(well_mixed().replace(changes), 0.05, 4000, 1)
    assert answer["probability"]["u"] == pytest.approx(0.25, abs=0.02)


def test_a_fit_and_a_risk_with_a_term():
    """The total rises by `supply` through each end: it is 1 + 2 supply t."""

    def gain(name, u, v, own):
        return own["supply"] * v * ufl.ds

    keys = {"terms": [ecotone.Term(gain, keys={"supply": ecotone.Key()})], "supply": "s"}
    scenario = custom(LINE, "dbe", 1, 0.25, {"parameters": {"s": 1}}, u=keys)
    Path("stock.csv").write_text("t,n\n0.25,1.1501\n0.5,1.2999\n0.75,1.4499\n1,1.6001\n")
    observed = {"observations.n": {"file": "stock.csv", "model": "total(u)"}}
    answer = ecotone.fit(scenario.replace(observed), {"s": (0.1, 3)}, starts=1, profiles=False)
    assert answer["values"]["s"] == pytest.approx(0.3, rel=1e-3)
    for supply, falls in (([-0.3, -0.26], 1), ([-0.24, -0.2], 0)):
        drawn = scenario.replace({"parameters": {}, "uncertain": {"s": {"uniform": supply}}})
        assert ecotone.risk(drawn, 0.5, 4, 1)["probability"]["u"] == falls


def test_a_model_with_a_fixed_catch_collapses():
    def fished(name, u, model, own):
        return ecotone.Reaction([1 - u[name]], [-own["taken"]])

    kind = ecotone.Model(fished, species_keys={"taken": ecotone.Key()})
    tables = {"model": {"kind": kind}, "domain": POINT, "time": {"end": 1}}
    answer = ecotone.analyse(tables | {"species": {"u": {"taken": 0.16, "initial": 1}}})
    assert sorted(end["densities"]["u"] for end in answer["ends"]) == pytest.approx([0, 0.8])


def test_a_scheme_that_cannot_take_a_term_says_so():
    with pytest.raises(ecotone.InputError, match=r"species\.u\.terms: "):
        ecotone.run(avoiding("positive"))


def test_the_long_run_of_a_term_that_lets_animals_leave():
    """With u' + 2 u = 0 at both ends, the rate is 3 - k^2, where k tan(k/2) = 2."""

    def leaving(name, u, v, own):
        return -own["leaves"] * u[name] * v * ufl.ds

    keys = {"reaction": "u*(3 - u)", "effort": 0, "leaves": 2}
    keys["terms"] = [ecotone.Term(leaving, keys={"leaves": ecotone.Key()})]
    scenario = custom(LINE, end=20, changes={"method.degree": 2}, u=keys)
    rate = 3 - brentq(lambda k: k * np.tan(k / 2) - 2, 1, 3) ** 2
    answer = ecotone.analyse(scenario)
    assert answer["outcome"] == "persistence"
    assert answer["persistence"]["u"] == pytest.approx(rate, abs=1e-6)
    found = ecotone.threshold(scenario, "u", "species.u.effort", (0, 1))
    assert found["value"] == pytest.approx(rate, abs=1e-6)
    (point,) = ecotone.branch(scenario, {"species.u.effort": (0, 1)})["points"]
    assert (point["type"], point["value"]) == ("branching", pytest.approx(rate, abs=1e-6))


def test_the_long_run_of_a_term_that_is_a_source_of_growth():
    """Nothing in the reactions shows how fast it grows: u' = 40 u - u^2 - u."""

    def births(name, u, v, own):
        return 40 * u[name] * v * ufl.dx

    keys = {"reaction": "-u - u^2", "terms": [ecotone.Term(births)]}
    answer = ecotone.analyse(custom({**LINE, "cells": 80}, changes={"method.degree": 2}, u=keys))
    assert answer["persistence"]["u"] == pytest.approx(39)
    assert answer["from_start"]["densities"]["u"] == pytest.approx(39)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"species.u.treshold": 1}, "did you mean 'threshold'"),
        ({"model.capacity": -1}, r"model\.capacity: is -1"),
        ({"species.u.growth": None}, r"species\.u\.growth: missing"),
        ({"species.u.terms": ["nothing"]}, "needs --plugin"),
    ],
)
def test_a_models_keys_are_checked_like_any(changes, message):
    with pytest.raises(ecotone.InputError, match=message):
        avoiding("dbe", **changes)


@pytest.mark.parametrize(
    ("reaction", "message"),
    [
        (lambda name, u, model, own: u[name], "must give an ecotone.Reaction"),
        (lambda name, u, model, own: own["nothing"], r"KeyError.*test_own_models.py, line \d+"),
        (lambda name, u, model, own: ecotone.Reaction([u[name].dx(0)]), "ecotone.Term"),
    ],
)
def test_a_faulty_model_is_bad_input(reaction, message):
    with pytest.raises(ecotone.InputError, match=f"model.kind: .*{message}"):
        ecotone.run(
            custom(
                LINE,
                changes={"model.kind": ecotone.Model(reaction), "species.u.reaction": None},
                u={},
            )
        )


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (lambda name, u, v, own: ufl.jump(u[name]) * ufl.jump(v) * ufl.dS, "dx and ds only"),
        (lambda name, u, v, own: u[name] * ufl.dx, "the one argument v"),
        (lambda name, u, v, own: u[name] * v * v * ufl.dx, "ArityMismatch"),
    ],
)
def test_a_faulty_term_is_bad_input(form, message):
    with pytest.raises(ecotone.InputError, match=rf"species\.u\.terms: .*{message}"):
        ecotone.run(custom(LINE, u={"terms": [ecotone.Term(form)]}))


def test_the_command_line_with_and_without_the_plugin():
    Path("mine.toml").write_text(avoiding("dbdf2", **{"output.report": True}).to_toml())
    assert "needs --plugin" in cli("check", "mine.toml", status=2).stderr
    cli("run", "mine.toml", "--plugin", EXAMPLES / "allee.py", "--out", "a")
    assert_same_run(ecotone.open_run("a"), ecotone.run(avoiding("dbdf2")), 1e-12)
    page = Path("a/report.html").read_text("utf-8")
    assert "the extra terms [avoidance]" in page and "in the model allee" not in page
    cli("report", "a")
    assert "in the model allee" in Path("a/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x = 1", "defines no Model, Scheme or Term"),
        ("import ecotone\n1/0", r"ZeroDivisionError.*line 2"),
        ("def f(:", "SyntaxError"),
        (None, "is not a Python file"),
    ],
)
def test_a_faulty_plugin_is_bad_input(text, message):
    if text:
        Path("mine.py").write_text(text)
    with pytest.raises(ecotone.InputError, match=f"--plugin: .*{message}"):
        ecotone.load_plugin("mine.py")


def test_a_sweep_over_schemes():
    from core.extensions import OWN

    schemes = ["dbdf2", OWN["dbdf3"]]
    rows = ecotone.sweep(avoiding("dbe"), {"method.scheme": schemes}, out="a")["rows"]
    assert [row["method.scheme"] for row in rows] == ["dbdf2", "dbdf3"]
    assert rows[1]["u_mean"] == last(ecotone.run(avoiding("dbdf3")))[0]
