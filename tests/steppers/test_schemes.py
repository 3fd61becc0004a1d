"""Each scheme's order and promises, against closed forms."""

import numpy as np
import pytest
from helpers import FIXED_STEP, LINE, POINT, SCHEMES, SQUARE, custom, last
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import ecotone
from ecotone import forms
from ecotone.scenarios.garvie import TABLE_1, TABLE_2
from ecotone.steppers.adaptive.tableaus import ADDITIVE, EXPLICIT, WIDE

ORDERS = {name: scheme.order for name, scheme in forms.SCHEMES.items()} | {
    "adaptive": ADDITIVE.order
}
STEPS = st.floats(-4, 3).map(lambda power: 10.0**power)
RATES = st.floats(0.1, 3)


def final_rates(answer, count=1, norm="l2_final"):
    return [row[f"{norm}_rate"] for row in answer["rows"][-count:]]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_fisher_wave_in_time(scheme):
    cells = 8000 if scheme in ("imex", "positive") else 400
    degree = 1 if scheme in ("imex", "positive") else 3
    wave = ecotone.load(
        "fisher-wave",
        {"method.scheme": scheme, "time.step": 1, "domain.cells": cells, "method.degree": degree},
    )
    answer = ecotone.converge(wave, steps=[16, 32] if scheme == "adaptive" else [320, 640])
    assert final_rates(answer) == pytest.approx([ORDERS[scheme]], abs=0.1)
    assert answer["rows"][-1]["l2_final"] < {1: 1e-2, 2: 2e-4, 4: 1e-6}[ORDERS[scheme]]


@pytest.mark.parametrize(
    ("scheme", "degree"),
    [
        ("dbdf2", 1),
        ("dbdf2", 2),
        ("dbdf2", 3),
        ("imex", 1),
        ("positive", 1),
        ("adaptive", 1),
        ("adaptive", 2),
    ],
)
def test_fisher_wave_in_space(scheme, degree):
    changes = {"method.scheme": scheme, "method.degree": degree, "time.end": 0.5}
    wave = ecotone.load("fisher-wave", changes | {"time.step": 2.5e-4, "time.tolerance": 1e-10})
    answer = ecotone.converge(wave, cells=[40, 80])
    assert final_rates(answer) == pytest.approx([degree + 1], abs=0.1)
    assert final_rates(answer, norm="h1_seminorm") == pytest.approx([degree], abs=0.1)


@pytest.mark.parametrize("response", ["holling", "ivlev"])
@pytest.mark.parametrize("scheme", ORDERS)
def test_predator_and_prey_tend_to_their_kinetics(scheme, response):
    alpha, beta, gamma = (0.4, 2, 0.6) if response == "holling" else (1.5, 1, 5)

    def kinetics(t, state):
        u, v = state
        if response == "holling":
            return u * (1 - u) - u * v / (u + alpha), beta * u * v / (u + alpha) - gamma * v
        eaten = 1 - np.exp(-gamma * u)
        return u * (1 - u) - v * eaten, beta * v * (alpha * eaten - 1)

    truth = solve_ivp(kinetics, (0, 2), [0.5, 0.3], rtol=1e-12, atol=1e-14).y[:, -1]
    model = {
        "kind": "predator-prey",
        "response": response,
        "alpha": alpha,
        "beta": beta,
        "gamma": gamma,
    }
    species = {"prey": {"initial": 0.5}, "predator": {"initial": 0.3}}
    tables = {"model": model, "domain": POINT, "method": {"scheme": scheme}, "species": species}
    errors = [
        np.abs(
            last(ecotone.run(tables | {"time": {"end": 2, "step": step, "tolerance": 1e-9}}))
            - truth
        ).max()
        for step in (0.004, 0.002)
    ]
    if scheme == "adaptive":
        assert max(errors) < 1e-8
    else:
        assert np.log2(errors[0] / errors[1]) == pytest.approx(ORDERS[scheme], abs=0.1)


@pytest.mark.parametrize("tableau", [EXPLICIT, WIDE, ADDITIVE])
def test_tableaus_have_their_order(tableau):
    """On y' = -y^2 cos t, explicitly, with the embedded weights one order lower."""

    def error(weights, steps):
        y, h = 1.0, 1 / steps
        for n in range(steps):
            slopes = np.zeros(len(weights))
            for s, row in enumerate(tableau.explicit):
                slopes[s] = -((y + h * row @ slopes) ** 2) * np.cos(h * (n + tableau.times[s]))
            y += h * weights @ slopes
        return abs(y - 1 / (1 + np.sin(1)))

    for weights, order in ((tableau.weights, tableau.order), (tableau.embedded, tableau.order - 1)):
        assert np.log2(error(weights, 40) / error(weights, 80)) > order - 0.25


@pytest.mark.parametrize("solver", ["auto", "lu"])
def test_steps_that_diffusion_holds_back_pass_the_usual_pairs_limit(solver):
    """From a jump, against the exponential of the lumped matrix, whose fastest rate is 4 n^2."""
    n, end = 40, 0.15
    changes = {"method.solver": solver, "time.tolerance": 1e-6, "output.series_every": end / 100}
    u = {"reaction": "2*u", "initial": "where(x < 0.31, 1, 0)"}
    result = ecotone.run(custom({"shape": "interval", "cells": n}, end=end, changes=changes, u=u))
    matrix = np.eye(n + 1, k=1) + np.eye(n + 1, k=-1) - 2 * np.eye(n + 1)
    matrix[0, 1] = matrix[-1, -2] = 2
    exact = expm(end * n**2 * matrix) @ (np.linspace(0, 1, n + 1) < 0.31) * np.exp(2 * end)
    found = [result.series[f"u_{what}"][-1] for what in ("min", "max")]
    assert found == pytest.approx([exact.min(), exact.max()], abs=1e-6)
    assert result.info["implicit_steps"] == 0
    assert result.info["steps"] < end * 4 * n**2 / 3.4


@pytest.mark.parametrize("domain", [POINT, LINE])
def test_adaptive_errors_follow_the_tolerance(domain):
    for tolerance in (1e-4, 1e-7, 1e-10):
        logistic = custom(
            domain,
            end=8,
            changes={"time.tolerance": tolerance, "output.series_every": 4},
            u={"reaction": "u*(1 - u)", "initial": 0.01},
        )
        series = ecotone.run(logistic).series
        np.testing.assert_allclose(
            series["u_mean"], 1 / (1 + 99 * np.exp(-series["t"])), rtol=10 * tolerance
        )


def test_adaptive_meets_a_stocking_that_starts_from_nothing():
    stocked = custom(POINT, end=2, u={"source": "where(t > 0.737, 1, 0)", "initial": 0})
    assert last(ecotone.run(stocked)) == pytest.approx(2 - 0.737, rel=1e-4)


@settings(max_examples=30)
@given(STEPS, RATES, RATES, RATES, RATES, RATES)
def test_positive_on_a_point_is_bauer_and_gifford_14(dt, b12, b21, rho, u, v):
    changes = {"b12": b12, "b21": b21, "rho": rho, "species.u.initial": u, "species.v.initial": v}
    result = ecotone.run(
        ecotone.load("well-mixed", changes | {"time.step": dt, "time.end": 7 * dt})
    )
    for _ in range(7):
        u, v = (
            (1 + dt) * u / (1 + u * dt + b12 * v * dt),
            (1 + rho * dt) * v / (1 + rho * v * dt + rho * b21 * u * dt),
        )
    np.testing.assert_allclose(last(result), [u, v], rtol=1e-12)


@settings(max_examples=40)
@given(STEPS, RATES, RATES, RATES, st.sampled_from([LINE, SQUARE, {"shape": "box", "cells": 4}]))
def test_positive_stays_within_its_bounds(dt, c1, c2, height, domain):
    changes = {"c1": c1, "c2": c2, "time.step": dt, "time.end": 12 * dt, "domain": domain}
    changes["species.p.initial"] = f"where(x < 0.3, {height}, 0)"
    series = ecotone.run(ecotone.load("diffusive-competition", changes)).series
    assert min(series["p_min"].min(), series["q_min"].min()) >= 0
    assert series["p_max"].max() <= max(1, height) * (1 + 1e-9)
    assert series["q_max"].max() <= 1 + 1e-9


def test_positive_is_first_order_in_time_and_second_in_space():
    scenario = ecotone.load("diffusive-competition", {"time.end": 2, "time.step": 0.01})
    in_time = ecotone.converge(scenario, steps=[40, 80], reference=5120)
    in_space = ecotone.converge(scenario, cells=[20, 40], reference=640)
    assert final_rates(in_time, 2) == pytest.approx([1, 1], abs=0.1)
    assert final_rates(in_space, 2) == pytest.approx([2, 2], abs=0.1)


@pytest.mark.parametrize("domain", [POINT, LINE])
def test_positive_survives_a_sharp_holling_sink(domain):
    sink = {"reaction": "u*(1 - u) - 2*u/(u + 6e-4)", "initial": 0.5}
    result = ecotone.run(custom(domain, "positive", end=5, step=0.1, u=sink))
    assert result.series["u_min"].min() >= 0
    assert last(result) < 1e-6
    with pytest.warns(ecotone.EcotoneWarning) as said:
        ecotone.run(custom(domain, "imex", end=0.5, step=0.1, u=sink))
    assert (
        sum("went negative" in str(w.message) and "positive" in str(w.message) for w in said) == 1
    )


def test_positive_refuses_a_quota():
    with pytest.raises(ecotone.InputError, match=r"species\.u\.reaction.*adaptive"):
        ecotone.check(custom(POINT, "positive", u={"reaction": "u*(1 - u) - 0.1"}))


@pytest.mark.filterwarnings("ignore:time.step")
def test_garvie_and_trenchea_tables_on_a_smaller_fine_run():
    """The coarsest rows hardly depend on how fine the fine run is."""
    fine = ecotone.load("predator-prey-order", {"domain.cells": 1600, "time.step": "10/7/40960"})
    by_steps = ecotone.converge(fine, steps=[10, 20], reference=40960)["rows"][::2]
    by_cells = ecotone.converge(
        fine.replace({"time.step": "10/7/5120"}), cells=[50], reference=6400
    )["rows"][:1]
    for row, paper in zip(
        [*by_steps, *by_cells], [TABLE_2[10], TABLE_2[20], TABLE_1[50]], strict=True
    ):
        assert (row["h1_norm"] ** 2, row["l2_max"] ** 2) == pytest.approx(paper, rel=1e-3)


def test_theorem_1_is_watched():
    with pytest.warns(ecotone.EcotoneWarning, match=r"not below 0\.1429.*Theorem 1"):
        ecotone.check(ecotone.load("predator-prey-order", {"time.step": 0.15}))
    with pytest.warns(ecotone.EcotoneWarning, match=r"not below 0\.05"):
        ecotone.check(ecotone.load("predator-prey-order", {"time.step": 0.06, "model.beta": 5.55}))


def test_projected_initial_data_keep_their_integral():
    scenario = custom(LINE, "imex", changes={"method.initial": "project"}, u={"initial": "x^4"})
    assert ecotone.run(scenario).series["u_total"][0] == pytest.approx(0.2, rel=1e-13)


@pytest.mark.parametrize("scheme", FIXED_STEP)
def test_outputs_land_on_their_times_and_do_not_change_the_run(scheme):
    def run(**output):
        changes = {f"output.{key}": value for key, value in output.items()}
        return ecotone.run(
            custom(
                LINE,
                scheme,
                end=1.03,
                step=0.1,
                changes=changes,
                u={"source": 2, "initial": "1 + x"},
            )
        )

    result = run(series_every=0.25, fields_at=[0.137, 0.9])
    assert result.series["t"].tolist() == [0, 0.25, 0.5, 0.75, 1, 1.03]
    assert result.times.tolist() == [0, 0.137, 0.9, 1.03]
    np.testing.assert_allclose(result.series["u_total"], 1.5 + 2 * result.series["t"], rtol=1e-12)
    np.testing.assert_allclose(result.fields()["u"], run().fields()["u"], rtol=1e-12)


def test_bundled_examples_give_their_numbers():
    total = ecotone.run("allee").series["u_total"]
    assert (total[-1] - total[-41]) / 20 == pytest.approx(np.sqrt(2) / 4, rel=1e-3)
    chain = ecotone.run(ecotone.load("food-chain", {"domain.cells": 10}))
    np.testing.assert_allclose(last(chain), [0.75, 0.25, 0.275], rtol=1e-4)
    strip = {"domain.y": [0, 1], "domain.cells": [150, 1], "time.end": 150}
    spreads = [
        np.ptp(ecotone.run(ecotone.load("turing", strip | {"d": d})).fields()["u"])
        for d in (2.1, 2.4)
    ]
    assert spreads[0] < 1e-3 < 0.3 < spreads[1]
