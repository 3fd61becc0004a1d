"""A scheme or a mesh that is out of its depth is changed, or says so. `verify` says how far."""

import json
from pathlib import Path

import numpy as np
import pytest
from helpers import LINE, POINT, cli, custom, last
from meshes import obtuse_mesh, with_gmsh

import ecotone
from ecotone.inputs.scenario import bundled


def river(initial="where(20 < x < 40, 1, 0)", **changes):
    larvae = {"diffusion": 0.01, "growth": 0.5, "velocity": 5, "initial": initial}
    tables = {
        "model": {"kind": "competition", "capacity": 1},
        "domain": {"shape": "interval", "x": [0, 100], "cells": 50},
        "time": {"end": 100, "step": 0.1},
        "species": {"larvae": larvae | {"boundary": {"right": {"outflow": True}}}},
        "output": {"report": False},
    }
    return ecotone.load(tables, {key.replace("__", "."): value for key, value in changes.items()})


def front(cells):
    keys = {"reaction": "u*(1 - u)", "initial": "x < 50"}
    return custom({"shape": "interval", "x": [0, 1000], "cells": cells}, end=100, u=keys)


def said(work):
    with pytest.warns(ecotone.EcotoneWarning) as warnings:
        result = work()
    return result, " ".join(str(each.message) for each in warnings)


def test_the_default_washes_a_fast_river_out_and_resumes():
    result, text = said(lambda: ecotone.run(river(time__end=10, output__series_every=5), "out"))
    assert "no scheme was named" in text
    assert "use domain.cells = 25000" in text
    assert result.info["changed"]["method.upwind"]
    resumed = said(lambda: ecotone.run(river(output__series_every=5), "out", resume=True))[0]
    assert resumed.info["resumed_at_step"] > 0
    assert abs(last(resumed)) < 1e-30
    stored = said(lambda: ecotone.run(ecotone.load("out/scenario.toml")))[0]
    assert stored.series["larvae_total"][:5] == pytest.approx(
        resumed.series["larvae_total"][:5], rel=1e-4
    )


def test_a_smooth_cloud_keeps_the_default():
    cloud = river(
        "1e-9*exp(-((x - 40)/10)^2)", time__end=4, time__step=0.01, species__larvae__growth=0
    )
    result = ecotone.run(cloud)
    x, width = result.points[:, 0], 100 + 4 * 0.01 * 4
    truth = 1e-9 * np.exp(-((x - 60) ** 2) / width) * 10 / np.sqrt(width)
    assert result.info["scheme"] == "dbdf2"
    np.testing.assert_allclose(result.fields()["larvae"], truth, atol=3e-3 * truth.max())


@pytest.mark.parametrize("scheme", ["dbdf2", "imex", "adaptive", "positive"])
def test_a_named_scheme_warns_of_drift(scheme):
    text = said(lambda: ecotone.check(river(method__scheme=scheme)))[1]
    assert ("smears" if scheme == "positive" else "may oscillate") in text


def test_obtuse_cells():
    bump = "exp(-((x - 0.5)^2 + (y - 0.5)^2)/0.03)"
    tables = {
        "model": {"kind": "lotka-volterra"},
        "domain": {"file": obtuse_mesh()},
        "time": {"end": 0.005, "step": 1e-4},
        "species": {"u": {"diffusion": 1, "growth": 0, "initial": bump}},
    }
    result, text = said(lambda: ecotone.run(tables))
    assert "obtuse" in text
    assert last(result, "max") == pytest.approx(0.03 / (0.03 + 4 * 0.005), rel=0.05)
    assert "obtuse" in said(lambda: ecotone.check(tables | {"method": {"scheme": "positive"}}))[1]


def test_strong_mutual_taxis():
    """Two species that flee each other: a wave in their sum fades at (1 + 0.8) pi^2."""
    species = {
        a: {"diffusion": 1, "growth": 0, "taxis": {b: -0.8}, "initial": "1 + 1e-4*cos(pi*x)"}
        for a, b in ("uv", "vu")
    }
    tables = {"model": {"kind": "competition", "capacity": 1}, "domain": LINE, "species": species}
    tables["time"] = {"end": 0.2, "step": 0.005, "tolerance": 1e-10}
    result, text = said(lambda: ecotone.run(tables))
    assert "mutual taxis" in text
    assert last(result, "max") - 1 == pytest.approx(1e-4 * np.exp(-0.36 * np.pi**2), rel=1e-3)
    assert (
        "mutual taxis" in said(lambda: ecotone.check(tables | {"method": {"scheme": "dbdf2"}}))[1]
    )


def test_a_coarse_front_is_given_a_mesh_that_holds_it():
    for work in (ecotone.check, ecotone.run):
        text = said(lambda work=work: work(front(50)))[1]
        assert "too coarse for u" in text
    cells = int(text.partition("domain.cells = ")[2].split()[0])
    assert last(ecotone.run(front(cells)), "total") == pytest.approx(241, rel=0.02)


def test_a_patch_between_the_nodes_and_a_pattern_finer_than_the_cells():
    between = custom(LINE, u={"initial": "0.51 < x < 0.54"})
    assert "narrower than the cells" in said(lambda: ecotone.check(between))[1]
    assert (
        "too coarse" in said(lambda: ecotone.check(ecotone.load("turing", {"domain.cells": 15})))[1]
    )


def test_a_front_that_forms_later_is_seen_in_the_run():
    keys = {"reaction": "u*(1 - u)", "initial": 0, "source": "(x < 50)*(t < 1)"}
    late = custom({"shape": "interval", "x": [0, 1000], "cells": 50}, end=30, u=keys)
    assert "too coarse for u" in said(lambda: ecotone.run(late))[1]


@pytest.mark.parametrize("name", bundled())
def test_bundled_scenarios_raise_no_alarm(name):
    assert ecotone.check(name)["unknowns"]


@pytest.mark.parametrize(
    ("scheme", "order"), [("imex", 1), ("positive", 1), ("dbe", 1), ("dbdf2", 2), ("adaptive", 0)]
)
@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_verify_tells_both_errors_within_a_factor_of_two(scheme, order):
    def total(**changes):
        keys = {key.replace("__", "."): value for key, value in changes.items()}
        wave = ecotone.load("fisher-wave", base | keys)
        return ecotone.run(wave, verify=not changes)

    base = {"method.scheme": scheme, "method.degree": 1, "domain.cells": 40}
    base |= {"time.step": 0.05, "time.tolerance": 1e-4, "output.series_every": 4}
    result = total()
    finer = {"time__step": 1e-3, "time__tolerance": 1e-11}
    truths = {"space": total(domain__cells=1000), "time": total(**finer)}
    for kind, truth in truths.items():
        true = abs(last(result, "total") / last(truth, "total") - 1)
        assert 0.5 < result.info["error"]["u"][kind] / true < 2


def test_verify_on_a_mesh_far_too_coarse():
    result = said(lambda: ecotone.run(front(50), verify=True))[0]
    assert 0.5 < result.info["error"]["u"]["space"] / (last(result, "total") / 241 - 1) < 2


def test_verify_on_a_mesh_file():
    keys = {"initial": "sin(pi*x/2)*sin(pi*y)", "boundary": {"all": {"value": 0}}}
    result = ecotone.run(custom({"file": with_gmsh("m.msh", 4.1)}, end=0.1, u=keys), verify=True)
    true = last(result, "total") / (8 / np.pi**2 * np.exp(-0.125 * np.pi**2)) - 1
    assert 0.5 < result.info["error"]["u"]["space"] / abs(true) < 2


def test_verify_sees_a_season_that_the_steps_miss():
    scenario = custom(POINT, "dbe", 4, 1, u={"effort": "50*(1.31 < t < 1.32)"})
    Path("s.toml").write_text(scenario.replace({"output.report": True}).to_toml())
    assert "error in time" in cli("run", "s.toml", "--verify", "--out", "out").stdout
    error = json.loads(Path("out/run.json").read_text())["error"]["u"]
    assert error == pytest.approx({"space": 0, "time": np.exp(0.5) - 1})
    assert "error in time" in Path("out/report.html").read_text()


@pytest.mark.parametrize("start", ["extrapolated", "exact"])
def test_dbdf2_shows_its_order_from_a_better_start(start):
    changes = {"method.start": start, "domain.cells": 12, "method.degree": 3}
    rows = ecotone.converge(ecotone.load("manufactured", changes), steps=[16, 32])["rows"]
    assert [row["h1_seminorm_rate"] for row in rows[3:]] == pytest.approx([2] * 3, abs=0.15)


def test_an_extrapolated_start_keeps_the_books():
    keys = {"effort": "1 + t", "initial": "1 + x"}
    changes = {"method.start": "extrapolated", "output.series_every": 0.02}
    series = ecotone.run(custom(LINE, "dbdf2", changes=changes, u=keys)).series
    np.testing.assert_allclose(series["u_total"] + series["u_catch"], 1.5, rtol=1e-10)
    with pytest.raises(ecotone.InputError, match=r"method\.start.*exact"):
        custom(LINE, "dbdf2", changes={"method.start": "exact"}, u=keys)
