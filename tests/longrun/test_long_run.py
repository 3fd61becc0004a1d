"""Textbook models whose long run is known: groups, cycles, drift, cliffs and singular origins."""

import numpy as np
import pytest
from helpers import LINE, POINT, custom, in_full
from scipy.optimize import brentq

import ecotone
from ecotone.longrun.flows.flow import Rate
from ecotone.longrun.flows.point import PointFlow

BOTH = pytest.mark.parametrize("domain", [POINT, {**LINE, "cells": 4}], ids=["point", "line"])
SLOW_ON_A_LINE = pytest.mark.parametrize(
    "domain", [POINT, in_full({**LINE, "cells": 4})], ids=["point", "line"]
)


def model(domain=POINT, changes=None, **species):
    """Each species is (reaction, start), or (reaction, start, more keys)."""
    tables = {n: {"reaction": s[0], "initial": s[1]} | dict(*s[2:]) for n, s in species.items()}
    return custom(domain, end=200, changes={"parameters": {"p": 0.1}} | (changes or {}), **tables)


def river(length, cells, drift="p", reaction="u*(1 - u)", **changes):
    keys = {"velocity": drift, "boundary": {"right": {"value": 0}}}
    domain = {"shape": "interval", "x": [0, length], "cells": cells}
    changes = {key.replace("__", "."): value for key, value in changes.items()}
    return model(domain, changes, u=(reaction, 0.5, keys))


def speirs_gurney(drift, length):
    k = brentq(lambda k: k * length + np.arctan(2 * k / drift) - np.pi, 0, np.pi / length)
    return 1 - drift**2 / 4 - k**2


@pytest.mark.parametrize(
    ("length", "cells", "changes"),
    [
        (100, 1000, {}),
        (300, 1500, {}),
        (100, 40, {}),  # drift dominates these cells
        (150, 400, {"method__scheme": "dbdf2", "time__step": 1}),
    ],
)
def test_a_long_river_washes_out(length, cells, changes):
    answer = ecotone.analyse(river(length, cells, 2.5, **changes))
    gap = abs(answer["persistence"]["u"] - speirs_gurney(2.5, length))
    assert gap < answer["persistence_error"]["u"] + 1e-6 < 0.15
    assert answer["outcome"] == "extinction"


def test_a_wide_river_washes_out():
    domain = {"shape": "rectangle", "x": [0, 60], "cells": [400, 3]}
    keys = {"velocity": [2.5, 0], "boundary": {"right": {"value": 0}}}
    answer = ecotone.analyse(model(domain, u=("u*(1 - u)", 0.5, keys)))
    assert answer["persistence"]["u"] == pytest.approx(speirs_gurney(2.5, 60), rel=0.03)


def test_a_seasonal_river_washes_out():
    scenario = river(60, 400, 2.5, "u*(1 + 0.8*sin(t) - u)", time__period="2*pi")
    assert ecotone.analyse(scenario)["persistence"]["u"] == pytest.approx(
        speirs_gurney(2.5, 60), rel=0.03
    )


def test_the_washout_speed():
    answer = ecotone.threshold(river(100, 1000), "u", "p", (0.5, 4))
    assert abs(answer["value"] - 1.99903) < answer["error"] < 0.02
    assert answer["positive"] == "below"


def test_the_drift_paradox():
    """Pachepsky et al.: the bed keeps a population that grows faster than it is swept up."""
    drifting = {"velocity": 3, "boundary": {"right": {"value": 0}}}
    scenario = model(
        {"shape": "interval", "x": [0, 80], "cells": 800},
        bed=("0.3*bed*(1 - bed) - bed + drift", 1, {"diffusion": 0}),
        drift=("bed - drift", 0, drifting),
    )
    loss = 2 - speirs_gurney(3, 80)
    rate = np.linalg.eigvalsh([[-0.7, 1], [1, -loss]]).max()
    assert ecotone.analyse(scenario)["persistence"]["bed"] == pytest.approx(rate, rel=0.01)


def test_upwinding_does_not_pass_for_persistence():
    scenario = river(100, 50, 0.1, species__u__diffusion=1e-5)
    assert ecotone.analyse(scenario)["outcome"] == "undecided"


@BOTH
def test_stages_are_rare_together(domain):
    scenario = model(domain, J=("p*A - 0.7*J", 0.5), A=("0.5*J - 0.3*A - 0.1*A^2", 0.5))
    answer = ecotone.analyse(scenario.replace({"p": 0.3}))
    assert answer["persistence"] == pytest.approx(dict.fromkeys("JA", np.sqrt(0.19) - 0.5))
    assert (answer["outcome"], answer["groups"]) == ("extinction", [["J", "A"]])
    assert ecotone.threshold(scenario, "A", "p", (0.1, 2))["value"] == pytest.approx(0.42)


@pytest.mark.parametrize(
    ("domain", "births"),
    [
        (POINT, "0.02"),
        (POINT, "0.02*(S + E + I + R)"),
        in_full({**LINE, "cells": 4}, "0.02*(S + E + I + R)"),
    ],
)
def test_the_epidemic_threshold_is_where_r0_is_one(domain, births):
    force = "p*S*I/(S + E + I + R)"
    scenario = model(
        domain,
        I=("0.25*E - 0.12*I", 0.01),
        R=("0.1*I - 0.02*R", 0),
        S=(f"{births} - {force} - 0.02*S", 0.99),
        E=(f"{force} - 0.27*E", 0),
    )
    answer = ecotone.threshold(scenario, "I", "p", (0, 1))
    assert (answer["value"], answer["positive"]) == (pytest.approx(0.27 * 0.12 / 0.25), "above")
    assert ecotone.analyse(scenario)["survivors"] == ["S"]
    assert ecotone.analyse(scenario.replace({"p": 0.5}))["outcome"] == "coexistence"


@BOTH
@pytest.mark.parametrize(
    ("reaction", "start"),
    [
        ("u*(1 - u/1e6)*(u/2e5 - 1)", 10),
        ("0.01*u*(1 - u/1e5)*(u/10 - 1)", 15),
        ("u*(1 - u)*(u - 0.9)", 1e4),
    ],
)
def test_an_allee_effect_at_any_scale(domain, reaction, start):
    answer = ecotone.analyse(model(domain, u=(reaction, start)))
    assert answer["outcome"] == "depends on the start"
    assert answer["from_start"]["survivors"] == ["u"] * (start != 10)


def test_an_allee_effect_in_a_varying_habitat():
    answer = ecotone.analyse(model(LINE, u=("u*(1 - u/(1e6 + 1e5*x))*(u/2e5 - 1)", 10)))
    assert [end["survivors"] for end in answer["ends"]] == [[], ["u"]]


@BOTH
def test_budworm_stays_at_either_of_two_levels(domain):
    answer = ecotone.analyse(model(domain, u=("0.5*u*(1 - u/10) - u^2/(1 + u^2)", 1)))
    assert answer["survivors"] == ["u"]
    levels = sorted(end["densities"]["u"] for end in answer["ends"])
    assert levels == pytest.approx([4 - np.sqrt(11), 4 + np.sqrt(11)])


@BOTH
def test_rates_without_bound(domain):
    gompertz = ecotone.analyse(model(domain, u=("0.5*u*log(10/u)", 1, {"effort": 0.1})))
    assert (gompertz["outcome"], gompertz["persistence"]["u"]) == ("persistence", None)
    assert "without bound" in gompertz["reasons"]["persistence"]["u"]
    assert gompertz["from_start"]["densities"]["u"] == pytest.approx(10 * np.exp(-0.2))
    tanner = ecotone.analyse(
        model(domain, u=("u*(1 - u) - u*v/(u + 0.5)", 0.5), v=("0.5*v*(1 - v/u)", 0.3))
    )
    assert (tanner["invasion"]["v"], tanner["persistence"]["v"]) == (pytest.approx(0.5), None)
    assert tanner["from_start"]["densities"] == pytest.approx({"u": 0.5, "v": 0.5})


@SLOW_ON_A_LINE
def test_a_singular_origin_draws_both_in(domain):
    scenario = model(domain, u=("u*(1 - u) - 3*u*v/(u + v)", 0.5), v=("v*(u/(u + v) - 0.5)", 0.3))
    answer = ecotone.analyse(scenario)
    assert answer["invasion"] == pytest.approx({"u": 1, "v": 0.5})
    assert answer["outcome"] == "extinction"


@BOTH
def test_prey_without_a_capacity(domain):
    answer = ecotone.analyse(model(domain, u=("u*(1 - v)", 0.5), v=("v*(u - 1)", 0.5)))
    assert answer["persistence"] == pytest.approx({"u": 1, "v": -1})
    assert answer["reasons"]["invasion"] == {"v": "without it, u grows without bound"}
    assert answer["from_start"]["densities"] == pytest.approx({"u": 1, "v": 1}, rel=0.01)
    assert answer["outcome"] == "coexistence"


@pytest.mark.parametrize(
    ("domain", "reaction"),
    [
        *((POINT, f) for f in ("0.1*u", "u^2", "2", "sqrt(u)")),
        *(({**LINE, "cells": 4}, f) for f in ("0.1*u", "u^2")),
        *(in_full({**LINE, "cells": 4}, f) for f in ("2", "sqrt(u)")),
    ],
)
def test_growth_without_bound(domain, reaction):
    assert ecotone.analyse(model(domain, u=(reaction, 1)))["from_start"]["kind"] == "unbounded"


@SLOW_ON_A_LINE
def test_invasion_into_a_cycle(domain):
    """Over a cycle log v returns, so the mean of u/(1 + u) is 0.3."""
    scenario = model(
        domain,
        u=("u*(1 - u/3) - u*(v + w)/(1 + u)", 1),
        v=("v*(u/(1 + u) - 0.3)", 0.5),
        w=("w*(2*u/(1 + u) - p)", 0.1),
    )
    answer = ecotone.analyse(scenario.replace({"p": 0.8}))
    assert answer["invasion"]["w"] == pytest.approx(-0.2, rel=1e-4 if domain == POINT else 0.01)
    assert (answer["survivors"], answer["from_start"]["kind"]) == (["u", "v"], "cycle")
    if domain == POINT:
        assert ecotone.threshold(scenario, "w", "p", (0.4, 0.9))["value"] == pytest.approx(
            0.6, 1e-4
        )


def test_rivals_that_displace_each_other_in_turn_are_undecided():
    species = {
        a: (f"{a}*(1 - {a} - 0.8*{b} - 1.5*{c})", x)
        for (a, b, c), x in zip(("uvw", "vwu", "wuv"), (0.2, 0.3, 0.5), strict=True)
    }
    assert ecotone.analyse(model(**species))["outcome"] == "undecided"


@BOTH
@pytest.mark.parametrize(("quota", "outcome"), [(0.3, "extinction"), (0.2, "depends on the start")])
def test_a_quota(domain, quota, outcome):
    answer = ecotone.analyse(model(domain, u=(f"u*(1 - u) - {quota}", 1)))
    assert answer["outcome"] == outcome
    assert "collapse" in answer["sentence"]
    left = answer["from_start"]["densities"]["u"]
    assert left == pytest.approx((0.5 + np.sqrt(0.05)) * (quota < 0.25))


@pytest.mark.parametrize(("length", "fits"), [(1, False), (5, True)])
def test_a_turing_band_must_fit_the_habitat(length, fits):
    domain = {"shape": "interval", "x": [0, length], "cells": 40}
    answer = ecotone.analyse(ecotone.load("turing", {"domain": domain}))
    assert ("destabilises" in answer["sentence"]) == fits
    assert (answer["from_start"]["densities"]["v"] == pytest.approx(3)) != fits


def test_a_predator_that_starts_at_zero_stays_there():
    scenario = model(u=("u*(1 - u) - u*v", 0.5, {"effort": "p"}), v=("v*(u - 0.2)", 0))
    answer, best = ecotone.analyse(scenario), ecotone.optimise(scenario, {"p": (0, 1)})
    assert (answer["survivors"], answer["invasion"]["v"]) == (["u"], pytest.approx(0.7))
    assert "v starts at 0" in answer["sentence"]
    assert (best["values"]["p"], best["objective"]) == pytest.approx((0.5, 0.25), rel=1e-4)


@SLOW_ON_A_LINE
def test_short_seasons(domain):
    keys = {"effort": "p*(0.52 < mod(t, 1) < 0.54)"}
    scenario = model(domain, {"time.period": 1, "time.end": 40}, u=("u*(1 - u)", 0.5, keys))
    answer = ecotone.analyse(scenario.replace({"p": 60}))
    assert (answer["persistence"]["u"], answer["outcome"]) == (
        pytest.approx(-0.2, 1e-4),
        "extinction",
    )
    assert ecotone.threshold(scenario, "u", "p", (1, 100))["value"] == pytest.approx(50, rel=1e-4)
    best = ecotone.optimise(scenario, {"p": (0, 45)})  # 1/u is linear in and out of season
    assert (best["values"]["p"], best["objective"]) == pytest.approx((25, 0.24512), rel=2e-3)


@BOTH
@pytest.mark.parametrize("widest", [1, 1e6])
def test_a_wide_range_of_effort(domain, widest):
    scenario = model(domain, u=("0.1*u*(1 - u/1000)", 500, {"effort": "p"}))
    answer = ecotone.optimise(scenario, {"p": (0, widest)})
    assert (answer["values"]["p"], answer["objective"]) == pytest.approx((0.05, 25), rel=1e-4)


def test_the_higher_of_two_peaks():
    fished = {"effort": "p"}
    scenario = model(u=("u*(1 - u)", 0.5, fished), v=("20*v*(1 - v/0.045)", 0.02, fished))
    answer = ecotone.optimise(scenario, {"p": (0, 20)})
    assert (answer["values"]["p"], answer["objective"]) == pytest.approx((0.521327, 0.272393), 1e-4)


def test_two_efforts_over_wide_ranges():
    scenario = model(u=("u*(1 - u)", 0.5, {"effort": 0}), v=("0.02*v*(1 - v/30)", 9, {"effort": 0}))
    answer = ecotone.optimise(scenario, {"species.u.effort": (0, 50), "species.v.effort": (0, 50)})
    assert (*answer["values"].values(), answer["objective"]) == pytest.approx(
        (0.5, 0.01, 0.4), 2e-3
    )


@BOTH
def test_the_safe_side_of_a_cliff(domain):
    """From 0.3 the stock grows only while the effort is below 0.7 * 0.1."""
    scenario = model(domain, u=("u*(1 - u)*(u - 0.2)", 0.3, {"effort": "p"}))
    answer = ecotone.optimise(scenario, {"p": (0, 0.2)}, out="out")
    assert 0.0695 < answer["values"]["p"] < 0.0699
    assert answer["cliffs"] == [{"key": "p", "value": pytest.approx(0.07, 2e-4), "objective": 0}]
    assert answer["forward"]["objective"] == pytest.approx(0.063, rel=0.01)
    assert "A cliff is 0.3% away" in answer["sentence"]


def test_every_change_of_sign_is_reported():
    answer = ecotone.threshold(model(u=("u*((p - 1)*(p - 3)*(6 - p) - u)", 1)), "u", "p", (0, 7.5))
    assert (answer["value"], *answer["others"]) == pytest.approx((1, 3, 6))


def test_a_rate_that_a_plain_run_contradicts_is_not_printed(monkeypatch):
    true = PointFlow.rare_rate
    monkeypatch.setattr(PointFlow, "rare_rate", lambda *a: Rate(true(*a).value + 0.5))
    scenario = model(u=("u*(1 - u)", 0.5, {"effort": "p"}))
    answer = ecotone.analyse(scenario, out="a")
    assert (answer["outcome"], answer["persistence"]["u"]) == ("undecided", None)
    assert ecotone.threshold(scenario, "u", "p", (0, 3), out="t")["value"] is None


def test_an_optimum_that_a_plain_run_contradicts_is_not_printed(monkeypatch):
    true = PointFlow.averages
    monkeypatch.setattr(
        PointFlow, "averages", lambda *a: (x := true(*a))._replace(harvest=2 * x.harvest)
    )
    answer = ecotone.optimise(model(u=("u*(1 - u)", 0.5, {"effort": "p"})), {"p": (0, 1)}, out="o")
    assert (answer["values"], answer["objective"]) == (None, None)
    assert answer["sentence"].startswith("Undecided")


def test_two_sexes_invade_together():
    species = {a: (f"M*F/(M + F) - 0.2*{a} - {a}*(M + F)", x) for a, x in (("M", 1), ("F", 0.3))}
    answer = ecotone.analyse(model(**species))
    assert [end["densities"] for end in answer["ends"]] == [pytest.approx({"M": 0.15, "F": 0.15})]


@BOTH
def test_a_total_that_never_changes(domain):
    answer = ecotone.analyse(model(domain, S=("I - 2*S*I", 0.99), I=("2*S*I - I", 0.01)))
    assert answer["from_start"]["densities"] == pytest.approx({"S": 0.5, "I": 0.5}, rel=1e-4)
    assert answer["outcome"] == "coexistence"


def test_a_product_does_not_bring_back_its_maker():
    answer = ecotone.analyse(model(u=("u*(1 - u)", 1), scent=("u - scent", 1)))
    assert (answer["outcome"], answer["invasion"]["u"]) == ("coexistence", pytest.approx(1))


def test_a_deep_crash_is_no_extinction():
    """The prey falls far below any double, but nothing holds it there once the predator starves."""
    scenario = model(u=("u*(1 - u^1.5) - u*v", 1), v=("v*(0.2*u - 0.1)", 200))
    assert ecotone.analyse(scenario)["from_start"]["survivors"] == ["u", "v"]


def test_a_ridge_that_starts_in_the_low_corner():
    """Both rates are 0.1 + p along p = 3 q, and one falls steeply to either side."""
    scenario = model(
        changes={"parameters": {"p": 0, "q": 0}},
        u=("u*(0.1 + 10*(p - 3*q) + p - u)", 1),
        v=("v*(0.1 - 10*(p - 3*q) + p - v)", 1),
    )
    answer = ecotone.optimise(scenario, {"p": (0, 1), "q": (0, 30)}, "coexistence")
    assert answer["objective"] == pytest.approx(1.1, rel=1e-3)
