"""Reactions that are singular at zero density, stiff, or explosive."""

import numpy as np
import pytest
from helpers import LINE, POINT, assert_same_run, custom, last
from scipy.integrate import solve_ivp

import ecotone


def line(length, cells):
    return {"shape": "interval", "x": [0, length], "cells": cells}


def frequency_dependent(scheme="adaptive", **changes):
    return custom(
        line(20, 100), scheme, 5, 0.002, changes,
        S={"diffusion": 0.1, "reaction": "-2*S*I/(S + I)", "initial": "max(0, 1 - x/5)"},
        I={"diffusion": 0.1, "reaction": "2*S*I/(S + I) - 0.5*I", "initial": "0.1*max(0, 1 - x/2)"},
    )  # fmt: skip


ROBERTSON = {
    "a": {"reaction": "-0.04*a + 1e4*b*c"},
    "b": {"reaction": "0.04*a - 1e4*b*c - 3e7*b^2", "initial": 0},
    "c": {"reaction": "3e7*b^2", "initial": 0},
}


# The means are those of finite differences on the same nodes, with SciPy's DOP853 at 1e-10.
@pytest.mark.parametrize("scheme", ["adaptive", "positive", "dbdf2"])
@pytest.mark.filterwarnings("ignore:.*(went negative|too long for the growth)")
def test_growth_into_empty_habitat(scheme):
    theta = {"reaction": "u*(1 - u^1.5)", "initial": "max(0, 1 - x/4)"}
    gompertz = {"reaction": "0.5*u*log(10/u)", "initial": "max(0, 2 - x)", "diffusion": 0.2}
    runs = [
        custom(line(40, 200), scheme, 8, 0.002, u=theta),
        custom(line(10, 100), scheme, 1, 0.002, u=gompertz),
        frequency_dependent(scheme),
    ]
    means = np.concatenate([last(ecotone.run(each)) for each in runs])
    np.testing.assert_allclose(
        means,
        [0.365901, 0.5031928, 0.009022197, 0.03644035],
        1e-5 if scheme == "adaptive" else 0.02,
    )


def test_the_assembled_forms_take_the_same_limits():
    short = {"time.end": 0.1}
    tuned, plain = (
        ecotone.run(frequency_dependent("imex", **short, **{"method.solver": s}))
        for s in ("auto", "lu")
    )
    assert_same_run(tuned, plain, 1e-8)


@pytest.mark.parametrize("domain", [POINT, LINE])
@pytest.mark.parametrize("power", [0.5, 0.2])
def test_extinction_in_finite_time(domain, power):
    series = ecotone.run(custom(domain, end=3, u={"reaction": f"-u^{power}"})).series
    truth = np.maximum(0, 1 - (1 - power) * series["t"]) ** (1 / (1 - power))
    np.testing.assert_allclose(series["u_mean"], truth, atol=2e-6)


@pytest.mark.parametrize("domain", [POINT, LINE])
@pytest.mark.parametrize(
    ("supply", "gained"),
    [
        ("(1 - exp(-2*v))/v", 2),
        ("log(1 + 3*v)/v", 3),
        ("v^2/(v + w)", 0),
        ("sqrt(v)", 0),
        ("v*log(v)", 0),
    ],
)
def test_the_limit_at_zero_is_exact(domain, supply, gained):
    absent = {"initial": 0}
    result = ecotone.run(custom(domain, u={"reaction": supply} | absent, v=absent, w=absent))
    assert last(result)[0] == pytest.approx(gained, rel=1e-12, abs=0)


def test_a_rare_species_feeds_at_its_true_rate():
    result = ecotone.run(custom(POINT, u={"reaction": "2*(1 - exp(-u)) - u", "initial": 1e-30}))
    assert last(result) == pytest.approx(np.e * 1e-30, rel=1e-6, abs=0)


def test_a_signed_model_is_taken_as_written():
    result = ecotone.run(custom(POINT, u={"reaction": "1/u", "initial": -1}))
    assert last(result) == pytest.approx(-np.sqrt(3))


@pytest.mark.parametrize("domain", [POINT, LINE])
@pytest.mark.parametrize(
    ("reaction", "named"),
    [
        ("0.1*v + 2*v^2", r"t = 0\.4879.*in v, at the term 2\*v\*v"),
        ("1 + sqrt(2 - v)", r"in v, at the term sqrt\(2 - v\)"),
        ("v*(1 - v) - 0.5", "in v.*collapsed"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*went negative")
def test_a_blow_up_names_its_species_and_term(domain, reaction, named):
    with pytest.raises(ecotone.ComputationError, match=named):
        ecotone.run(custom(domain, end=20, u={"reaction": "-u"}, v={"reaction": reaction}))


@pytest.mark.parametrize("domain", [POINT, {**LINE, "cells": 4}])
def test_robertson(domain):
    result = ecotone.run(custom(domain, end=4e8, **ROBERTSON))
    np.testing.assert_allclose(last(result)[::2], [5.207702e-06, 0.9999948], rtol=2e-5)
    assert result.info["steps"] < 4000


def test_the_oregonator():
    def kinetics(t, y):
        a, b, c = y
        return 77.27 * (b + a * (1 - 8.375e-6 * a - b)), (c - (1 + a) * b) / 77.27, 0.161 * (a - c)

    truth = solve_ivp(kinetics, (0, 360), [1, 2, 3], "Radau", rtol=1e-10, atol=1e-12).y[:, -1]
    species = {
        "a": {"reaction": "77.27*(b + a*(1 - 8.375e-6*a - b))"},
        "b": {"reaction": "(c - (1 + a)*b)/77.27", "initial": 2},
        "c": {"reaction": "0.161*(a - c)", "initial": 3},
    }
    np.testing.assert_allclose(
        last(ecotone.run(custom(POINT, end=360, **species))), truth, rtol=1e-5
    )


def test_stiff_steps_in_space_have_order_four():
    from ecotone.inputs.scenario import setup_of
    from ecotone.parallel import world
    from ecotone.steppers.simulation import discretise, integrating

    errors = []
    for step in (0.1, 0.05):
        setup = setup_of(custom(LINE, changes={"time.step": step}, u={"reaction": "-u^2*cos(t)"}))
        with integrating(discretise(setup, world()), setup, equal=True) as integration:
            integration.stepper.control.mode = "coupled"
            errors.append(np.abs(integration.reach(1.0).fields - 1 / (1 + np.sin(1))).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.3)


def test_a_well_mixed_run_resumes_step_for_step():
    keys = {"reaction": "u*(1 - u)", "effort": "0.5*(mod(t, 3) < 1)"}
    scenario, calls = custom(POINT, end=30, changes={"output.checkpoint_seconds": 0}, u=keys), []

    def stop(done, total):
        calls.append(done)
        if done > 14.3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ecotone.run(scenario, "out", progress=stop)
    resumed, whole = ecotone.run(scenario, "out", resume=True), ecotone.run(scenario)
    assert 0 < resumed.info["resumed_at_step"] < resumed.info["steps"] == whole.info["steps"]
    assert_same_run(resumed, whole, 0)
