"""Jumps that no mesh can hold are named, smooth things raise no alarm, and seasons are counted."""

from pathlib import Path

import numpy as np
import pytest
from helpers import LINE, POINT, SQUARE, custom, last

import ecotone

FINE = {"shape": "interval", "cells": 200}
LONG = {"shape": "interval", "x": [0, 100], "cells": 50}


def sheltering(cover, strength=1.5, domain=FINE, changes=None):
    tables = {"parameters.cover": cover, "species.u.taxis.cover": strength} | (changes or {})
    return custom(domain, end=5, changes=tables, u={})


@pytest.mark.parametrize(
    ("cover", "domain", "changes"),
    [
        ("where(x > 0.5, 1, 0)", FINE, {}),
        ("floor(3.5*x) + 20*x", FINE, {}),
        ("(x > 0.3)*(t > 2)", LINE, {"method.degree": 2}),
        ("x^2 + y^2 < 0.3", {"shape": "rectangle", "cells": 8}, {}),
        ("x > 0.5", {"shape": "rectangle", "cells": 8}, {"species.u.diffusion": [1, 50]}),
        ("wood", LINE, {"regions.wood.where": "x > 0.5"}),
        ("kind", LINE, {"maps.kind": {"file": "kind.csv", "between": "nearest"}}),
    ],
)
def test_taxis_up_a_jump_is_named(cover, domain, changes):
    Path("kind.csv").write_text("x,kind\n0,0\n0.3,0\n0.63,1\n1,1\n")
    with pytest.warns(ecotone.EcotoneWarning, match=r"taxis\.cover: .* jumps .* is 1\.5 times"):
        ecotone.check(sheltering(cover, 1.5, domain, changes))
    with pytest.raises(ecotone.InputError, match=r"taxis\.cover: .* jumps .* is 4 times"):
        ecotone.run(sheltering(cover, -4, domain, changes))


def test_a_change_between_two_nodes_is_named_and_the_remedy_is_right():
    with pytest.warns(ecotone.EcotoneWarning, match="abruptly"):
        ecotone.check(sheltering("tanh((x - 0.5025)/1e-4)/2"))
    result = ecotone.run(sheltering("tanh((x - 0.5)/0.04)/2"))
    assert last(result, "max") / last(result, "min") == pytest.approx(np.exp(1.5), rel=2e-3)


@pytest.mark.parametrize("cover", ["0.1*(x > 0.5)", "20*x", "20*abs(x - 0.51)", "3*sqrt(x)"])
def test_slopes_kinks_and_slight_jumps_pass(cover):
    assert ecotone.check(sheltering(cover, 1.5, LINE))["warnings"] == []


def test_the_crest_of_a_smooth_hill_is_no_jump():
    hill = sheltering("exp(-20*((x - 0.47)^2 + (y - 0.52)^2))", 1000, SQUARE)
    with pytest.warns(ecotone.EcotoneWarning, match="Péclet") as warnings:
        ecotone.check(hill)
    assert len(warnings) == 1


def test_verify_does_not_vouch_for_a_jump():
    with pytest.warns(ecotone.EcotoneWarning, match="jump"):
        error = ecotone.run(sheltering("x > 0.5", 1, LINE), verify=True).info["error"]["u"]
    assert (error["space"], error["field"]) == (None, None)


@pytest.mark.parametrize(("scheme", "cells"), [("adaptive", 8), ("dbe", 64)])
def test_verify_sees_a_wrong_field_whose_total_is_right(scheme, cells):
    domain, degree = {"shape": "interval", "cells": cells}, {"method.degree": 1}
    scenario = custom(domain, scheme, 0.04, 0.01, degree, u={"initial": "1 + cos(2*pi*x)"})
    result = ecotone.run(scenario, verify=True)
    x, error = result.points[:, 0], result.info["error"]["u"]
    wrong = result.fields()["u"] - 1 - np.exp(-0.16 * np.pi**2) * np.cos(2 * np.pi * x)
    true = np.trapezoid(np.abs(wrong)[np.argsort(x)], np.sort(x))
    assert error["space"] + error["time"] < 1e-6
    assert error["field"] == pytest.approx(true, rel=0.15)


def growing(initial, reaction="u*(1 - u)", end=3):
    return custom(LONG, end=end, u={"diffusion": 0.01, "reaction": reaction, "initial": initial})


def test_a_smooth_start_has_no_front():
    result = ecotone.run(growing("0.5 + 0.46*cos(pi*x/100)"))
    assert result.info["warnings"] == []
    assert last(result) == pytest.approx(0.8721049, rel=1e-3)
    for initial in ("exp(-x/10)", "exp(-(x/30)^2)"):
        assert ecotone.check(growing(initial))["warnings"] == []


def test_smooth_rivals_have_a_front_only_if_either_can_keep_the_other_out():
    def rivals(strength):
        keys = {"diffusion": 0.01, "initial": "0.5 + 0.46*cos(pi*x/100)"}
        u = keys | {"reaction": f"u*(1 - u - {strength}*v)"}
        v = keys | {"reaction": f"v*(1 - v - {strength}*u)", "initial": "0.5 - 0.46*cos(pi*x/100)"}
        return custom(LONG, end=30, u=u, v=v)

    assert ecotone.check(rivals(0.2))["warnings"] == []
    with pytest.warns(ecotone.EcotoneWarning, match="too coarse"):
        ecotone.check(rivals(2))


@pytest.mark.parametrize(
    "scenario",
    [
        ("exp(-(x/10)^2)", "u*(1 - u)", 60),  # its tail is ever steeper
        ("0.5 + 0.46*cos(pi*x/100)", "4*u*(1 - u)*(u - 0.3)", 30),
        ("0.02 + (x < 30)",),
    ],
)
def test_a_front_that_will_form_is_still_foreseen(scenario):
    with pytest.warns(ecotone.EcotoneWarning, match="too coarse for u"):
        ecotone.check(growing(*scenario))


@pytest.mark.filterwarnings("ignore:.*(too coarse|too little is left)")
def test_a_quota_does_not_crawl_when_a_collapse_recurs():
    keys = {
        "reaction": "u*(1 - u)",
        "quota": {"amount": "20*(mod(t, 1) > 0.5)", "where": "1 - ark"},
    }
    changes = {"regions.ark.where": "x < 4", "time.tolerance": 1e-3, "method.degree": 1}
    scenario = custom(LINE | {"x": [0, 10], "cells": 10}, end=8, changes=changes, u=keys)
    info = ecotone.run(scenario).info
    assert "too little is left" in " ".join(info["warnings"])
    assert info["steps"] < 1000  # explicit steps at the effort's ceiling would be 20,000 a year


@pytest.mark.parametrize("scheme", ["adaptive", "dbe"])
def test_a_sweep_averages_over_all_seasons(scheme):
    scenario = custom(POINT, scheme, 1000, 0.1, u={"reaction": "-u", "initial": 3})
    wave = {"species.u.source": ["2 - 2*pi*sin(2*pi*t) + cos(2*pi*t)"]}  # u = 2 + cos(2 pi t)
    (row,) = ecotone.sweep(scenario, wave)["rows"]
    assert row["u_mean_average"] == pytest.approx(2, rel=3e-3)


def test_a_sweep_gives_a_seasonal_fishery_its_mean_yield():
    keys = {"reaction": "u*(1 - u)", "initial": 0.5}
    efforts = [f"{effort}*(0.4 < mod(t, 1) < 0.7)" for effort in (1, 1.5)]
    rows = ecotone.sweep(custom(POINT, end=200, u=keys), {"species.u.effort": efforts})["rows"]
    # By SciPy, season by season.
    assert [r["u_yield_average"] for r in rows] == pytest.approx([0.2077659, 0.2448671], rel=1e-4)


def test_a_sweep_counts_what_events_take():
    cull = {"events.cull": {"every": 1, "take": {"u": "0.3*u"}}}
    scenario = custom(POINT, end=200, changes=cull, u={"reaction": "u*(1 - u)"})
    (row,) = ecotone.sweep(scenario, {"species.u.initial": [0.5]})["rows"]
    u, caught, stock = 0.5, 0.0, 0.0
    for _ in range(200):
        stock += np.log(1 + u * (np.e - 1))
        u *= np.e / (1 + u * (np.e - 1))
        caught, u = caught + 0.3 * u, 0.7 * u
    assert row["u_yield_average"] == pytest.approx(caught / 200, rel=1e-4)
    assert row["u_mean_average"] == pytest.approx(stock / 200, rel=3e-3)
