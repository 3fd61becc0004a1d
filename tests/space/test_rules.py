"""Control rules and quotas."""

import warnings

import numpy as np
import pytest
from helpers import LINE, POINT, SCHEMES, SQUARE, assert_same_run, cli, custom, in_full, last
from scipy.integrate import solve_ivp

import ecotone
from ecotone.errors import InputError

LONG = {"shape": "interval", "cells": 8, "x": [0, 2]}
LOGISTIC = "u*(1 - u)"
RULE = {"reaction": LOGISTIC, "effort": "0.6*total(u)/(1 + total(u)) + 0.1*u", "quota": 0.05}
UNEVEN = {
    "initial": "1 + x", "diffusion": 0.01, "effort": "0.2*u*x/(1 + mean(u*u))",
    "quota": {"amount": "0.1*total(u)*(1 + t)", "where": "3*x"},
}  # fmt: skip


def by_scipy(area, end):
    def change(t, y):
        u = y[0]
        taken = (0.6 * area * u / (1 + area * u) + 0.1 * u) * u + 0.05 / area
        return u * (1 - u) - taken, area * taken

    return solve_ivp(change, (0, end), [1, 0], rtol=1e-12, atol=1e-14).y[:, -1]


def error(domain, scheme, step=0.05):
    result = ecotone.run(custom(domain, scheme, 2, step, u=RULE))
    found = [last(result)[0], last(result, "catch")[0]]
    return np.abs(found - by_scipy(1 if domain == POINT else 2, 2)).max()


@pytest.mark.parametrize("domain", [POINT, LONG])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_rule_and_a_quota_follow_scipy_at_the_order_of_the_scheme(domain, scheme):
    if scheme == "adaptive":
        assert error(domain, scheme) < 1e-6
    else:
        order = np.log2(error(domain, scheme, 0.02) / error(domain, scheme, 0.01))
        assert order == pytest.approx(2 if scheme == "dbdf2" else 1, abs=0.1)


@pytest.mark.parametrize("effort", [UNEVEN["effort"], "0.1 + 0.2*x*mean(u)"])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_books_balance_and_the_yardstick_agrees(scheme, effort):
    changes = {"output.series_every": 0.25}  # so that steps are taken several at a time
    scenario = custom(SQUARE, scheme, 0.5, changes=changes, u=UNEVEN | {"effort": effort})
    result = ecotone.run(scenario)
    np.testing.assert_allclose(result.series["u_total"] + result.series["u_catch"], 1.5, rtol=1e-7)
    assert_same_run(result, ecotone.run(scenario.replace({"method.solver": "lu"})), 1e-6)


@pytest.mark.parametrize("domain", [POINT, LINE])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_quota_takes_no_more_than_there_is_and_says_so_once(domain, scheme):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        result = ecotone.run(custom(domain, scheme, 4, 0.02, u={"quota": 0.5}))
    assert sum("too little is left" in str(each.message) for each in said) == 1
    assert result.series["u_yield"][0] == pytest.approx(0.5)
    assert result.series["u_min"].min() > -1e-12
    assert last(result, "catch") == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(("domain", "fold"), [(POINT, 0.25), in_full(LONG, 0.5)])
def test_the_largest_quota_is_found_from_the_safe_side(domain, fold):
    scenario = custom(
        domain,
        "adaptive" if domain == POINT else "imex",
        100,
        u={"reaction": LOGISTIC, "quota": 0.1},
    )
    best = ecotone.optimise(scenario, {"species.u.quota": (0, 0.9)})
    assert 0.98 * fold < best["objective"] <= fold
    assert best["values"]["species.u.quota"] == pytest.approx(best["objective"])


def test_a_total_counts_in_the_stability_of_a_state():
    """u' = u (1 - u) - 0.2 has the slope -sqrt(0.2) at its upper root."""
    answer = ecotone.analyse(custom(LINE, "dbdf2", 50, u={"reaction": LOGISTIC, "quota": 0.2}))
    state = max(answer["equilibria"], key=lambda each: each["densities"]["u"])
    assert state["densities"]["u"] == pytest.approx(0.5 + 0.05**0.5)
    assert state["eigenvalues"][0][0] == pytest.approx(-(0.2**0.5))


def test_a_pool_of_larvae_counts_in_the_invasion_rate():
    """u' = b mean(u) - u grows from b = 1 on."""
    scenario = custom(LINE, changes={"parameters.b": 2}, u={"reaction": "b*mean(u) - u - u^2"})
    found = ecotone.threshold(scenario, "u", "parameters.b", (0.2, 3))
    assert found["value"] == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"quota": -1}, "quota cannot be negative"),
        ({"quota": "0.5 - t"}, "quota cannot be negative"),
        ({"quota": {"amount": 1, "where": "x - 0.5"}}, "weight cannot be negative"),
        ({"quota": "0.1*u"}, "inside total"),
        ({"effort": "total(u*mean(u))"}, "inside another"),
        ({"diffusion": "total(u)"}, "cannot depend on total"),
        ({"exact": "1 + t", "quota": 1}, "give species.u.source"),
    ],
)
def test_refusals(keys, words):
    with pytest.raises(InputError, match=words):
        ecotone.run(custom(LINE, u=keys))


@pytest.mark.ranks
@pytest.mark.parametrize("scheme", ["dbdf2", "positive", "adaptive"])
def test_two_ranks_agree_with_one(scheme, tmp_path):
    scenario = custom(SQUARE, scheme, 0.5, u=UNEVEN)
    (tmp_path / "s.toml").write_text(scenario.to_toml())
    cli("run", "s.toml", "--out", "two", "-n", 2, "--quiet")
    assert_same_run(ecotone.open_run("two"), ecotone.run(scenario, "one"), 1e-7)
