"""The long run against closed forms, theorems and forward runs."""

import json
from pathlib import Path

import numpy as np
import pytest
from helpers import LINE, POINT, custom, rows_of
from scipy.integrate import solve_bvp
from space.test_movement import critical

import ecotone

SMALL = {"domain.cells": 8}


def test_the_invasion_rate_is_r_times_the_difference_in_harvest():
    answer = ecotone.analyse(ecotone.load("two-harvests", SMALL), out="out")
    assert answer["invasion"] == pytest.approx({"u": 1.2 * 0.0016, "v": -1.2 * 0.0016}, rel=1e-6)
    assert answer["persistence"] == pytest.approx({"u": 1.2 * 0.9991, "v": 1.2 * 0.9975}, rel=1e-9)
    assert (answer["outcome"], answer["survivors"]) == ("exclusion", ["u"])
    assert json.loads(Path("out/analysis.json").read_text()) == answer
    assert Path("out/analysis.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("changes", "outcome", "survivors"),
    [
        ({"mu": 1.5, "nu": 0.08}, "exclusion", ["v"]),  # Theorem 5 of Adan et al.
        ({"mu": 1.5, "nu": 1.2}, "extinction", []),  # Theorem 6
        ({"mu": 0.1, "nu": 0.1}, "undecided", None),
        ({"mu": 0, "nu": 0, "species.u.diffusion": 0.3}, "exclusion", ["u"]),  # the slower wins
        ({"mu": 0, "nu": 0.035, "species.v.diffusion": 0.01}, "coexistence", ["u", "v"]),
    ],
)
def test_outcomes_in_a_varying_habitat(changes, outcome, survivors):
    answer = ecotone.analyse(ecotone.load("two-harvests", SMALL | changes))
    assert (answer["outcome"], answer["survivors"]) == (outcome, survivors)


@pytest.mark.parametrize("domain", [POINT, LINE])
@pytest.mark.parametrize(
    ("b12", "b21", "outcome", "survivors"),
    [
        (0.5, 0.5, "coexistence", ["u", "v"]),
        (1.5, 0.5, "exclusion", ["v"]),
        (0.5, 1.5, "exclusion", ["u"]),
        (4, 2, "depends on the start", None),
    ],
)
def test_bauer_and_gifford_cases(domain, b12, b21, outcome, survivors):
    changes = {
        "b12": b12,
        "b21": b21,
        "domain": domain,
        "species.u.diffusion": 1,
        "species.v.diffusion": 1,
    }
    answer = ecotone.analyse(ecotone.load("well-mixed", changes))
    assert (answer["outcome"], answer["survivors"]) == (outcome, survivors)
    assert answer["invasion"] == pytest.approx({"u": 1 - b12, "v": 1 - b21})
    *edges, interior = answer.get("well_mixed", answer["equilibria"])
    expected = np.array([1 - b12, 1 - b21]) / (1 - b12 * b21)
    assert list(interior["densities"].values()) == pytest.approx(expected)
    assert interior["feasible"] == (expected.min() > 0)
    assert [edge["type"] for edge in edges] == [
        "unstable node",
        *("stable node" if b > 1 else "saddle" for b in (b21, b12)),
    ]


@pytest.mark.parametrize(
    ("model", "prey", "stable"),
    [
        ({"alpha": 0.5, "beta": 2, "gamma": 0.8}, 1 / 3, True),
        ({"alpha": 0.3, "beta": 2, "gamma": 0.8}, 1 / 5, False),
        ({"response": "ivlev", "alpha": 1.5, "beta": 1, "gamma": 5}, np.log(3) / 5, False),
    ],
)
def test_predator_and_prey_equilibria(model, prey, stable):
    species = {"prey": {"initial": 0.5}, "predator": {"initial": 0.3}}
    tables = {"model": {"kind": "predator-prey"} | model, "domain": POINT, "species": species}
    answer = ecotone.analyse(tables | {"time": {"end": 1, "step": 0.1}})
    feasible = [root for root in answer["equilibria"] if root["feasible"]]
    assert [root["type"] for root in feasible] == [
        "saddle",
        "saddle",
        "stable focus" if stable else "unstable focus",
    ]
    assert feasible[-1]["densities"]["prey"] == pytest.approx(prey)
    assert answer["outcome"] == "coexistence"
    assert ("without settling" in answer["sentence"]) != stable


def test_the_brusselator_onset():
    def turing(d):
        answer = ecotone.analyse(
            ecotone.load("turing", {"domain": POINT, "d": d, "species.u.initial": 3})
        )
        return next(root["turing"] for root in answer["equilibria"] if root["feasible"])

    assert turing(2.24)["onset_ratio"] == pytest.approx(2.25)
    assert turing(2.24)["wavenumbers"] is None
    low, high = turing(2.26)["wavenumbers"]
    assert low < np.sqrt(3 / np.sqrt(2.25)) < high < 1.2 * low


def test_a_turing_pattern_is_found_as_a_steady_state():
    answer = ecotone.analyse(
        ecotone.load("turing", {"domain": {"shape": "interval", "x": [0, 5], "cells": 40}})
    )
    (state,) = answer["equilibria"]
    assert state["stable"]
    assert state["densities"]["u"] == pytest.approx(3)  # its mean always is a
    assert abs(state["densities"]["v"] - 3) > 0.05  # so this is not the uniform state


@pytest.mark.parametrize("domain", [POINT, LINE])
@pytest.mark.parametrize("start", [0.1, 0.6])
def test_an_allee_effect_depends_on_the_start(domain, start):
    answer = ecotone.analyse(
        custom(domain, u={"reaction": "u*(1 - u)*(u - 0.25)", "initial": start})
    )
    assert answer["persistence"]["u"] == pytest.approx(-0.25)
    assert answer["outcome"] == "depends on the start"


def test_a_food_chain_says_what_its_rates_do_not_prove():
    answer = ecotone.analyse(ecotone.load("food-chain", {"domain.cells": 6}))
    assert answer["invasion"] == pytest.approx({"algae": 1, "grazers": 0.4, "fish": 0.22}, rel=1e-6)
    assert answer["outcome"] == "coexistence"
    assert "does not prove" in answer["sentence"]


def test_a_stocked_species_has_no_rate_when_rare():
    answer = ecotone.analyse(
        custom(LINE, u={"reaction": "-2*u", "source": 3}, v={"reaction": "v*(2 - u - v)"})
    )
    assert answer["invasion"] == {"u": None, "v": pytest.approx(0.5)}
    assert answer["equilibria"][-1]["densities"] == pytest.approx({"u": 1.5, "v": 0.5})


@pytest.mark.parametrize(
    ("habitat", "key", "size"),
    [
        ("patch", "domain.x.1", np.pi),
        ("stream", "domain.x.1", 2.418399),
        ("disc", "domain.radius", 2.404826),
    ],
)
def test_critical_sizes(habitat, key, size):
    answer = ecotone.threshold(critical(habitat, 1), "u", key, (2, 4), out="out")
    assert (answer["value"], answer["positive"]) == (pytest.approx(size, rel=1e-3), "above")
    assert json.loads(Path("out/threshold.json").read_text())["value"] == answer["value"]


def test_no_change_of_sign_is_explained():
    with pytest.raises(ecotone.InputError, match="does not change sign: it is positive"):
        ecotone.threshold(critical("patch", 1), "u", "domain.x.1", (4, 5))


@pytest.mark.parametrize("seasonal", [False, True])
def test_invasion_rates_match_a_forward_run(seasonal):
    seasons = " * (1 + 0.5*cos(t))" * seasonal
    changes = {
        "domain.cells": 6,
        "model.capacity": f"(2.1 + cos(pi*x)*cos(pi*y)){seasons}",
        "mu": 0,
        "nu": 0.02,
    }
    changes |= {
        "species.v.diffusion": 0.05,
        "time.period": "2*pi",
        "method.scheme": "dbdf2",
        "time.step": "pi/100",
    }
    scenario = ecotone.load(
        "two-harvests", changes | {"time.end": "20*pi", "output.series_every": "2*pi"}
    )
    answer = ecotone.analyse(scenario)
    for name in "uv":
        total = ecotone.run(scenario.replace({f"species.{name}.initial": 1e-12})).series[
            f"{name}_total"
        ]
        assert answer["invasion"][name] == pytest.approx(
            np.log(total[-1] / total[-2]) / (2 * np.pi), rel=0.01
        )


def test_a_closed_season_and_a_long_year():
    keys = {"reaction": "u*(3 + sin(2*pi*t/365) - u)", "effort": "where(mod(t, 365) < 100, 0.8, 0)"}
    answer = ecotone.analyse(custom(POINT, changes={"time.period": 365}, u=keys))
    rate = 3 - 0.8 * 100 / 365  # exp(rate * 365) is far beyond a double
    assert answer["persistence"]["u"] == pytest.approx(rate, rel=1e-5)
    assert answer["equilibria"][-1]["densities"]["u"] == pytest.approx(rate, rel=5e-3)


def test_a_periodic_state_is_reached_without_waiting():
    """Waiting would take some 100,000 seasons. Averaging the rates per capita gives the state."""
    species = {
        "u": {"reaction": "u*(1 + sin(2*pi*t) - u - 0.9999*v)", "initial": 0.9},
        "v": {"reaction": "v*(1 + sin(2*pi*t) - 0.9997*u - v)", "initial": 0.1},
    }
    answer = ecotone.analyse(
        custom(POINT, changes={"time.period": 1, "time.tolerance": 1e-9}, **species)
    )
    both = answer["equilibria"][-1]
    assert list(both["densities"].values()) == pytest.approx(
        np.linalg.solve([[1, 0.9999], [0.9997, 1]], [1, 1]), rel=1e-3
    )
    assert both["eigenvalues"][0][0] == pytest.approx(-7.5e-5, rel=0.05)


@pytest.mark.parametrize(
    ("period", "cause"), [(None, "time.period: missing"), (5, "does not repeat")]
)
def test_time_without_its_period_is_refused(period, cause):
    with pytest.raises(ecotone.InputError, match=cause):
        ecotone.analyse(ecotone.load("harvesting", SMALL | {"time.period": period}))


def fishery(**changes):
    fish = {"diffusion": 0.1, "growth": 1.5, "harvesting": 0.1, "initial": 1}
    tables = {"model": {"kind": "competition", "capacity": 4}, "species": {"fish": fish}}
    domain = {"shape": "rectangle", "x": [0, 3], "cells": 3}
    return ecotone.load(tables | {"domain": domain, "time": {"end": 30, "step": 0.1}}, changes)


@pytest.mark.parametrize(("floor", "mu"), [(None, 0.5), (3, 0.25)])
def test_the_largest_yield(floor, mu):
    answer = ecotone.optimise(
        fishery(), {"species.fish.harvesting": (0.03, 1.3)}, floor=floor, out="out"
    )
    assert answer["values"] == pytest.approx({"species.fish.harvesting": mu}, rel=1e-3)
    assert answer["objective"] == pytest.approx(1.5 * 4 * 3 * mu * (1 - mu), rel=1e-3)
    assert answer["forward"]["objective"] == pytest.approx(answer["objective"], rel=1e-5)
    assert json.loads(Path("out/optimum.json").read_text())["values"] == answer["values"]


def test_the_largest_seasonal_yield():
    """With a constant effort E, the mean density of u' = u (r(t) - E - u) is mean(r) - E."""
    scenario = custom(
        POINT,
        end=20,
        changes={"time.period": 1},
        u={"reaction": "u*(2 + sin(2*pi*t) - u)", "effort": 0},
    )
    answer = ecotone.optimise(scenario, {"species.u.effort": (0.1, 1.7)})
    assert (*answer["values"].values(), answer["objective"]) == pytest.approx((1, 1), rel=1e-3)
    assert answer["forward"]["objective"] == pytest.approx(1, rel=1e-4)


def test_the_safest_coexistence():
    """The rates are 1 - E - 0.5 and 1 - 0.9 (1 - E), which are equal at E = 4/19."""
    scenario = ecotone.load("well-mixed", {"b21": 0.9, "species.u.effort": 0})
    answer = ecotone.optimise(scenario, {"species.u.effort": (0, 0.6)}, "coexistence")
    assert (*answer["values"].values(), answer["objective"]) == pytest.approx(
        (4 / 19, 11 / 38), rel=1e-3
    )
    assert answer["forward"]["objective"] == pytest.approx(11 / 38, rel=0.01)


def test_a_reserve_against_a_boundary_value_solver():
    x = np.linspace(0, 10, 2001)

    def slopes(x, y):
        effort = 2 * np.clip(0.5 + 10 * (x - 4), 0, 1)
        return np.array([y[1], -y[0] * (1 - y[0] - effort), 2 * effort * y[0]])

    guess = np.array([x < 4, 0 * x, 0 * x])
    caught = solve_bvp(
        slopes, lambda a, b: np.array([a[1], b[0], a[2]]), x, guess, tol=1e-6, max_nodes=1e5
    ).y[2, -1]
    assert ecotone.analyse("reserve")["equilibria"][-1]["yield"]["fish"] == pytest.approx(
        caught, rel=1e-5
    )


def test_a_sweep_marks_failures_and_resumes():
    scenario = fishery()
    vary = {"species.fish.harvesting": [0.25, 1.5], "species.fish.diffusion": [1, -1]}
    ecotone.sweep(scenario, vary, analyse=True, out="out")
    rows = rows_of("out/sweep.csv")
    assert [row["status"] for row in rows] == ["finished", "failed"] * 2
    assert "species.fish.diffusion" in rows[1]["error"]
    assert [row["outcome"] for row in rows[::2]] == ["persistence", "extinction"]
    assert float(rows[0]["fish_mean"]) == pytest.approx(3)
    assert float(rows[0]["fish_mean_average"]) == pytest.approx(
        3 - 3 * np.log(3) / 1.125 / 30, rel=1e-3
    )
    seen, vary["species.fish.harvesting"] = [], [0.25, 0.5, 1.5]
    again = ecotone.sweep(
        scenario, vary, analyse=True, out="out", resume=True, progress=lambda *p: seen.append(p)
    )
    assert len(seen) == 4  # one new case and three that fail
    assert again["rows"][2]["fish_mean"] == pytest.approx(2)
    with pytest.raises(ecotone.InputError, match=r"model\.capacity: was 4"):
        ecotone.sweep(
            scenario.replace({"model.capacity": 5}), vary, analyse=True, out="out", resume=True
        )
    with pytest.raises(ecotone.InputError, match="did you mean 'harvesting'"):
        ecotone.sweep(scenario, {"species.fish.harvestng": [1, 2]})


def test_a_threshold_at_zero_is_confirmed():
    """With equal diffusion, the invasion rate of v is r (mu - nu)."""
    scenario = ecotone.load("two-harvests", {"mu": 0, "domain.cells": 8})
    answer = ecotone.threshold(scenario, "v", "nu", (-0.05, 0.2))
    assert (answer["value"], answer["positive"]) == (pytest.approx(0, abs=1e-7), "below")
