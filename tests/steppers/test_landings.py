"""Nothing in time is stepped over."""

import math
from pathlib import Path

import numpy as np
import pytest
from helpers import LINE, POINT, custom, last
from hypothesis import given, settings
from hypothesis import strategies as st

import ecotone
from ecotone.formulas.expression import FUNCTIONS
from ecotone.formulas.intervals import Bounds, enclosed

PULSES = {  # each with its integral from 0 to 50
    "where(6.41 < t < 6.43, 50, 0)": 1,
    "20*(mod(t, 7) > 3.3 and mod(t, 7) < 3.31)": 1.4,
    "1e4*exp(-((t - 31.7)/1e-4)^2)": math.sqrt(math.pi),
    "0.01*t + 1e3*max(0, 1 - abs(t - 11.1)/1e-3)": 13.5,
    "500*(tanh((t - 9.3)/1e-5) - tanh((t - 9.301)/1e-5))": 1,
    "1e5/(1 + ((t - 20.2)/1e-6)^2)": math.pi / 10,
    "100*(floor(100*t) == 1234)": 1,
    "10*(sin(t) > 0.9999)": 160 * math.acos(0.9999),
    "exp(-(t*t - 14.2*t + 7.1^2)/1e-4)": 0.01 * math.sqrt(math.pi),
    "min(1e3, 1e7*max(0, t - 40.1), 1e7*max(0, 40.101 - t))": 0.9,
}


@pytest.mark.parametrize("domain", [POINT, LINE])
@pytest.mark.parametrize("pulse", PULSES)
def test_a_pulse_of_any_shape_is_caught(pulse, domain):
    scenario = custom(domain, end=50, changes={"output.series_every": 50}, u={"source": pulse})
    assert last(ecotone.run(scenario)) - 1 == pytest.approx(PULSES[pulse], rel=1e-4)


@pytest.mark.parametrize("domain", [POINT, LINE])
def test_a_short_season_is_fished_and_booked(domain):
    result = ecotone.run(custom(domain, end=50, u={"effort": "where(6.41 < t < 6.43, 50, 0)"}))
    assert (*last(result), *last(result, "catch")) == pytest.approx(
        (math.exp(-1), 1 - math.exp(-1)), rel=1e-5
    )


@pytest.mark.parametrize("repeat", [None, 365])
def test_rows_of_a_table(repeat):
    Path("s.csv").write_text(
        "t,fry\n0,0\n100,0\n101,3000\n102,0\n365,0\n" + "3650,0\n" * (not repeat)
    )
    table = {"tables.fry": {"file": "s.csv", "repeat": repeat}}
    result = ecotone.run(custom(POINT, end=3650, changes=table, u={"source": "fry"}))
    assert last(result) == pytest.approx(30_001 if repeat else 3001, rel=1e-7)


def test_a_season_that_opens_at_another_time_in_each_place():
    keys = {"diffusion": 0, "effort": "where(0 < t - 3 - 9*x < 0.002, 500, 0)"}
    fields = ecotone.run(custom(LINE, end=20, changes={"output.series_every": 20}, u=keys)).fields()
    np.testing.assert_allclose(fields["u"], math.exp(-1), rtol=1e-5)


def test_a_boundary_that_lets_in_one_short_pulse():
    keys = {"boundary": {"left": {"flux": "300*(7.1 < t < 7.11)"}}}
    assert last(ecotone.run(custom(LINE, end=30, u=keys))) == pytest.approx(4, rel=1e-6)


@pytest.mark.parametrize(
    "effort",
    [
        "3*(0.4 < mod(t, 1) < 0.6)",
        "1 + sin(t/9) + exp(-((t - 7.5)/0.01)^2)",
        "1 + cos(2*pi*t)",
    ],
)
def test_fixed_steps_say_what_they_miss(effort):
    scenario = custom(POINT, "dbe", end=20, step=1, u={"effort": effort})
    with pytest.warns(ecotone.EcotoneWarning, match=r"time\.step.*miss.*species\.u\.effort"):
        ecotone.check(scenario)
    assert ecotone.check(scenario.replace({"time.step": 0.002}))["steps"] == 10_000


def test_one_pulse_is_not_a_season():
    keys = {"reaction": "u*(1 - u)", "effort": "9*(13.2 < t < 13.201)"}
    with pytest.raises(ecotone.InputError, match="does not repeat"):
        ecotone.analyse(custom(POINT, end=20, changes={"time.period": 1}, u=keys))


@settings(max_examples=300)
@given(st.sampled_from(sorted(FUNCTIONS)), st.integers(0, 2**32))
def test_bounds_enclose_every_value(op, seed):
    rng = np.random.default_rng(seed)
    count = {"where": 3}.get(op, 1 + (op in "+ * / ^ < <= == min max mod atan2".split()))  # noqa: SIM905
    ends = np.sort(rng.normal(0, 3, (count, 1)) + rng.normal(0, 1, (count, 2)) ** 3, axis=1)
    if op in ("log", "sqrt", "^"):
        ends[0] -= min(ends[0, 0], 0)
    elif op in ("asin", "acos"):
        ends = np.tanh(ends)
    inside = [rng.uniform(*pair, 50) for pair in ends]
    with np.errstate(all="ignore"):
        low, high = enclosed(op, *(Bounds(*pair) for pair in ends))
        values = FUNCTIONS[op](*inside)
    assert (low - 1e-12 <= values).all()
    assert (values <= high + 1e-12).all()
