"""Chances against closed forms, and the two ways to run a draw against each other."""

import csv
import json
import math
import warnings

import numpy as np
import pytest
from helpers import LINE, POINT, cli, custom, in_full
from mpi4py import MPI
from scipy import stats
from scipy.optimize import brentq

import ecotone
from ecotone import ComputationError, EcotoneWarning, InputError
from ecotone.inputs.scenario import setup_of
from ecotone.steppers.draws.ensemble import Ensemble
from ecotone.steppers.draws.sampling import batches

Φ = stats.norm.cdf
WEATHER = {"normal": [0, 0.2], "every": 1}
STRIP = {"shape": "interval", "cells": 4, "x": [0, 3]}


def unsure(uncertain, end=10, domain=POINT, scheme="adaptive", changes=None, **keys):
    return custom(domain, scheme, end, changes={"uncertain": uncertain} | (changes or {}), u=keys)


def agrees(answer, exact):
    low, high = answer["probability_interval"]["u"]
    assert low <= exact <= high
    assert abs(answer["probability"]["u"] - exact) <= 2 * answer["probability_error"]["u"]


def lowest(scenario, count=3):
    """And the values that were drawn."""
    setup = setup_of(scenario)
    values = next(batches(setup.uncertain, setup.clock.end, count, [0]))
    outcome = Ensemble(scenario, 1, None, MPI.COMM_SELF)(np.arange(count), [0])
    return 1 + outcome.margins[:, 0], values


def test_a_lognormal_rate_of_decline():
    answer = ecotone.risk(unsure({"m": {"lognormal": [0.1, 0.5]}}, reaction="-m*u"), 0.2, 4000)
    agrees(answer, Φ(-math.log(math.log(5)) / 0.5))
    for level in (5, 50, 95):
        exact = math.exp(-math.exp(0.5 * stats.norm.isf(level / 100)))
        assert answer["rows"][-1][f"u_mean_q{level:02}"] == pytest.approx(exact, rel=3e-3)
    assert answer["rows"][-1]["u_probability"] == answer["probability"]["u"]


def test_a_geometric_random_walk():
    """Sparre Andersen: n steps of any symmetric walk stay up with the chance C(2n, n) / 4^n."""
    answer = ecotone.risk(unsure({"w": WEATHER}, end=40, reaction="w*u"), 1 - 1e-9, 4000)
    agrees(answer, 1 - math.comb(80, 40) / 4**40)
    spread = math.log(answer["rows"][-1]["u_mean_q95"])
    error = math.sqrt(0.05 * 0.95 / 4000)
    assert Φ(spread / (0.2 * math.sqrt(40))) == pytest.approx(0.95, abs=error)


def test_the_first_passage_of_a_drifting_walk():
    """Brownian motion's formula, with Siegmund's shift of the floor for a walk in steps."""
    drift, sigma, end, step = 0.01, 0.15, 30, 0.1
    weather = {"normal": [drift, sigma / math.sqrt(step)], "every": step}
    answer = ecotone.risk(unsure({"w": weather}, end, reaction="w*u"), 0.4, 4000)
    depth, spread = -math.log(0.4) + 0.5826 * sigma * math.sqrt(step), sigma * math.sqrt(end)
    mirrored = math.exp(-2 * drift * depth / sigma**2) * Φ((drift * end - depth) / spread)
    agrees(answer, Φ((-depth - drift * end) / spread) + mirrored)


def test_the_stated_error_covers_what_other_seeds_give():
    scenario = unsure({"w": WEATHER}, changes={"output.series_every": 10}, reaction="w*u")
    answers = [ecotone.risk(scenario, 1 - 1e-9, 200, seed) for seed in range(40)]
    errors = [each["probability"]["u"] - 1 + math.comb(20, 10) / 4**10 for each in answers]
    assert 0.4 < np.sqrt(np.mean(np.square(errors))) / answers[0]["probability_error"]["u"] < 1


def test_no_fall_is_no_certainty():
    answer = ecotone.risk(unsure({"a": {"uniform": [1, 2]}}, initial="a"), 0.5, 100)
    assert answer["probability"] == {"u": 0} and answer["probability_error"]["u"] > 0.01
    assert answer["probability_interval"]["u"] == pytest.approx([0, 1 - 0.025**0.01])


def test_links_between_names_and_between_years():
    uncertain = {
        "a": {"lognormal": [2, 0.5], "with": {"b": -0.9}},
        "b": {"uniform": [1, 3]},
        "v": {"normal": [1, 2], "every": 1, "correlation": 0.7, "with": {"w": 0.5}},
        "w": {"normal": [0, 1], "every": 1, "correlation": 0.2},
    }
    parts = list(batches(setup_of(unsure(uncertain)).uncertain, 40, 6000, [1]))
    a, b, v, w = (np.concatenate([part[name] for part in parts]) for name in uncertain)
    assert stats.kstest(b[:, 0], "uniform", (1, 2)).statistic < 0.005
    z = np.log(a / 2)[:, 0] / 0.5, stats.norm.ppf((b[:, 0] - 1) / 2), v[:, 0] / 2
    np.testing.assert_allclose(np.cov(z), [[1, -0.9, 0], [-0.9, 1, 0], [0, 0, 1]], atol=0.01)
    for k in (0, 38):
        found = np.cov([v[:, k] / 2, v[:, k + 1] / 2, v[:, k + 2] / 2, w[:, k]])
        np.testing.assert_allclose(found[0], [1, 0.7, 0.49, 0.5], atol=0.04)


@pytest.mark.parametrize(
    ("domain", "scheme", "tolerance"),
    [(POINT, "adaptive", 1e-5), (STRIP, "adaptive", 1e-4), (STRIP, "dbdf2", 0.02)],
)
class TestEverBelow:
    def test_between_rows(self, domain, scheme, tolerance):
        changes = {"output.series_every": 3}
        uncertain = {"a": {"uniform": [0.5, 1]}}
        scenario = unsure(uncertain, 3, domain, scheme, changes, reaction="a*(t - 1.3)*u")
        found, values = lowest(scenario)
        np.testing.assert_allclose(found, np.exp(-values["a"][:, 0] * 1.3**2 / 2), rtol=tolerance)

    def test_on_both_sides_of_events(self, domain, scheme, tolerance):
        uncertain = {"a": {"uniform": [0.1, 0.4]}}
        for action, reaction, exact in (
            ({"add": {"u": 5}}, "-a*u", lambda a: np.exp(-1.23 * a)),
            ({"take": {"u": "u - a"}}, "u", lambda a: a),
        ):
            changes = {"events.e": {"at": 1.23} | action, "output.series_every": 2}
            found, values = lowest(unsure(uncertain, 2, domain, scheme, changes, reaction=reaction))
            np.testing.assert_allclose(found, exact(values["a"][:, 0]), rtol=tolerance)

    def test_at_the_start(self, domain, scheme, tolerance):
        changes = {"events.e": {"at": 0, "add": {"u": 5}}}
        found, values = lowest(
            unsure({"a": {"uniform": [1, 2]}}, 1, domain, scheme, changes, initial="a")
        )
        np.testing.assert_allclose(found, values["a"][:, 0])

    def test_through_good_and_bad_years(self, domain, scheme, tolerance):
        found, values = lowest(unsure({"w": WEATHER}, 5, domain, scheme, reaction="(w - 0.1)*u"))
        walk = np.cumsum(values["w"][:, :5] - 0.1, axis=1)
        np.testing.assert_allclose(found, np.exp(walk.min(axis=1, initial=0)), rtol=tolerance)


def test_each_event_sees_a_new_draw():
    changes = {"events.e": {"every": 0.1, "set": {"u": "u*w"}}}
    found, values = lowest(unsure({"w": {"uniform": [0.5, 1], "every": 0.1}}, 3, changes=changes))
    np.testing.assert_allclose(found, values["w"][:, 1:31].prod(axis=1))


def test_together_as_alone(tmp_path):
    (tmp_path / "warmth.csv").write_text("t,warmth\n0,1\n2.5,1.4\n6,0.7\n")
    uncertain = {"r": {"lognormal": [1, 0.3]}, "p": {"uniform": [0.5, 2]}, "w": WEATHER}
    prey = {"reaction": "r*warmth*u*(1 - (u/4)^p) - u*v/(1 + u)", "quota": "0.9*(mod(t, 1) < 0.5)"}
    predator = {"reaction": "v*(u/(1 + u) - 0.4*exp(w + sin(t)))", "effort": 0.1, "initial": 0}
    changes = {
        "uncertain": uncertain,
        "tables.warmth": str(tmp_path / "warmth.csv"),
        "events.e": {"every": 1.5, "add": {"v": "0.1*r"}, "take": {"u": "0.2*total(u)"}},
    }
    scenario = custom(POINT, end=6, changes=changes, u=prey, v=predator)
    ensemble = Ensemble(scenario, 0.5, 1.5, MPI.COMM_SELF)
    assert ensemble.batch
    together = ensemble(np.arange(12), [0], fan=True)
    ensemble.batch = None
    alone = ensemble(np.arange(12), [0], fan=True)
    assert 0 < (alone.margins[:, 0] < 1e-9 - 1).sum() < 12
    for part in ("means", "margins", "yields", "fell"):
        np.testing.assert_allclose(getattr(together, part), getattr(alone, part), atol=2e-4)


def test_a_pulse_at_an_uncertain_time_is_not_stepped_over():
    found, _ = lowest(unsure({"a": {"uniform": [1, 9]}}, effort="1000*(a < t < a + 0.001)"))
    np.testing.assert_allclose(found, math.exp(-1), rtol=1e-5)


def test_stiff_draws():
    found, values = lowest(unsure({"a": {"uniform": [0.2, 0.8]}}, reaction="1e7*(a - u)"))
    np.testing.assert_allclose(found, values["a"][:, 0], rtol=1e-4)


def test_long_fixed_steps_are_kept():
    uncertain, changes = {"m": {"uniform": [0.2, 0.5]}}, {"time.step": 1}
    found, values = lowest(unsure(uncertain, 4, POINT, "imex", changes, reaction="-m*u"))
    np.testing.assert_allclose(found, (1 - values["m"][:, 0]) ** 4)


def test_an_uncertain_length():
    """The first mode decays at the rate (pi/L)^2, from a mean of 2/pi."""
    keys = {"initial": "sin(pi*x/L)", "boundary": {"all": {"value": 0}}}
    changes = {"domain.x": [0, "L"], "method.degree": 2}
    found, values = lowest(unsure({"L": {"uniform": [2, 4]}}, 1, LINE, changes=changes, **keys))
    exact = 2 / np.pi * np.exp(-((np.pi / values["L"][:, 0]) ** 2))
    np.testing.assert_allclose(found, exact, rtol=1e-4)


@pytest.mark.parametrize(
    ("domain", "keys", "message"),
    [(STRIP, {"diffusion": "a"}, "cannot be negative"), (POINT, {"quota": "a/100"}, "a quota")],
)
def test_impossible_values_are_counted_and_widen_the_claim(domain, keys, message):
    scenario = unsure({"a": {"uniform": [-1, 3]}}, 1, domain, **keys)
    with pytest.warns(EcotoneWarning, match=f"4 of 16 draws failed.*{message}.*with a = -"):
        answer = ecotone.risk(scenario, 0.5, 16)
    assert (answer["failed"], answer["probability"]["u"]) == (4, 0.25)
    assert answer["probability_error"]["u"] > 0.25 and answer["probability_interval"]["u"][0] == 0
    assert answer["rows"][-1]["failed"] == 4 and "4 of them failed" in answer["sentence"]


def test_a_stock_that_sinks_below_zero_has_fallen():
    """Past H = 1/4, u reaches 0 from 1/2 at t = atan(1/(2s))/s, where s^2 = H - 1/4."""
    scenario = unsure({"H": {"uniform": [0, 1]}}, reaction="u*(1 - u) - H", initial=0.5)
    with pytest.warns(EcotoneWarning, match="went below 0"):
        answer = ecotone.risk(scenario, 1e-9, 1024)
    agrees(answer, 0.75 - brentq(lambda s: math.atan(0.5 / s) / s - 10, 0.01, 1) ** 2)
    assert answer["probability_error"]["u"] < 0.02 and answer["rows"][-1]["u_mean_q50"] == 0


@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        ({"a": 1}, {}, "uncertain: nothing is"),
        ({}, {"floor": 0}, "--floor"),
        ({}, {"draws": 0.5}, "--draws"),
        ({}, {"draws": 10**7}, "too many to hold"),
        ({}, {"seed": -1}, "--seed"),
        ({"time.end": "a"}, {}, "time.end: is uncertain"),
        ({"uncertain.a.every": 1e-9}, {}, "uncertain.a.every"),
        ({"uncertain.a.every": 1, "events.e": {"at": "a", "add": {"u": 1}}}, {}, "events.e.at"),
    ],
)
def test_what_is_refused(changes, arguments, message):
    scenario = unsure({"a": {"uniform": [1, 2]}}, initial="a").replace(changes)
    with pytest.raises(InputError, match=message):
        ecotone.risk(scenario, **{"floor": 1} | arguments)


def fishery(**keys):
    """It starts at its equilibrium, 1 - E/r, where it yields E (1 - E/r)."""
    keys = {"reaction": "r*u*(1 - u)", "effort": "E", "initial": "max(0, 1 - E/r)"} | keys
    changes = {"parameters": {"E": 0, "F": 0}, "output.series_every": 10}
    return unsure({"r": {"lognormal": [1, 0.2]}}, changes=changes, **keys)


@pytest.mark.parametrize("high", [in_full(0.8), 100])
def test_the_largest_safe_effort(high, tmp_path):
    answer = ecotone.optimise(fishery(), {"E": (0, high)}, floor=0.5, risk=0.05, out=tmp_path)
    effort = answer["values"]["E"]
    true_risk = Φ(math.log(2 * effort) / 0.2)
    assert 0.045 < true_risk <= 0.05
    agrees(answer, true_risk)
    assert answer["objective"] == pytest.approx(effort * (1 - effort * math.exp(0.02)), rel=1e-3)
    assert "fresh draws" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("high", [in_full(0.6), 0.9, in_full(100)])
def test_a_risk_that_does_not_bind(high):
    answer = ecotone.optimise(fishery(), {"E": (0, high)}, floor=0.01, risk=0.2, draws=2000)
    assert answer["values"]["E"] == pytest.approx(math.exp(-0.02) / 2, rel=0.01)


def test_two_keys():
    scenario = fishery(initial="max(0, 1 - E/r - (F - 0.3)^2)", reaction="E*u")
    vary = {"E": (0, 1), "F": (0, 1)}
    answer = ecotone.optimise(scenario, vary, floor=0.5, risk=0.1, draws=512)
    assert answer["values"]["F"] == pytest.approx(0.3, abs=0.01)
    assert 0.07 < Φ(math.log(2 * answer["values"]["E"]) / 0.2) <= 0.1


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"floor": None}, InputError, "--floor"),
        ({"risk": 5}, InputError, "--risk"),
        ({"draws": 58}, InputError, "give 59 or more"),
        ({"risk": None, "draws": 100}, InputError, "go with --risk"),
        ({"floor": 2}, ComputationError, "none of the 9 values tried is safe"),
    ],
)
def test_what_optimise_refuses(arguments, error, message):
    with pytest.raises(error, match=message):
        ecotone.optimise(fishery(), {"E": (0, 1)}, **{"floor": 0.5, "risk": 0.05} | arguments)


@pytest.mark.ranks
@pytest.mark.parametrize("domain", [POINT, STRIP])
def test_two_ranks_give_the_same_files(domain, tmp_path):
    uncertain = {"w": WEATHER, "a": {"uniform": [-0.1, 0.4]}}
    scenario = unsure(uncertain, 3, domain, "positive", reaction="w*u", quota="a")
    (tmp_path / "s.toml").write_text(scenario.to_toml())
    with warnings.catch_warnings(action="ignore", category=EcotoneWarning):
        answer = ecotone.risk(tmp_path / "s.toml", 0.7, 15, 3, out=tmp_path / "one")
    cli(
        "risk",
        "s.toml",
        "--floor=0.7",
        "--draws=15",
        "--seed=3",
        "-n",
        2,
        "--out=two",
        cwd=tmp_path,
    )
    for name in ("risk.json", "risk.csv"):
        assert (tmp_path / "one" / name).read_text() == (tmp_path / "two" / name).read_text()
    stored = json.loads((tmp_path / "two/risk.json").read_text())
    assert stored["probability"] == answer["probability"] and 0 < stored["failed"] < 15
    with (tmp_path / "two/risk.csv").open() as file:
        assert {"t", "u_mean_q05", "u_mean_q50", "u_mean_q95"} <= set(next(csv.reader(file)))
