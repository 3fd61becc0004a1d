"""Diffusion, drift, taxis and boundaries."""

import numpy as np
import pytest
from helpers import LINE, SCHEMES, SQUARE, custom, last
from meshes import obtuse_mesh

import ecotone


def budget_case(scheme):
    """Closed but for a known inflow, and a harvest that the catch counts."""
    return custom(
        SQUARE,
        scheme,
        end=0.5,
        step=0.01,
        changes={"parameters.food": "sin(3*x)*y"},
        u={
            "diffusion": "0.05*(1 + x*y + 0.5*sin(5*t))",
            "velocity": ["0.3*y", "0.2*cos(t)"],
            "taxis": {"food": 0.1, "v": -0.005},
            "initial": "1 + 0.5*cos(pi*x)",
            "effort": "0.4*x*(1 + t)",
            "boundary": {"left": {"flux": "0.6*y"}},
        },
        v={"diffusion": 0.04, "taxis": {"u": 0.01}, "initial": "1 + y"},
    )


def assert_budget(series):
    gained = series["u_total"] - series["u_total"][0]
    assert series["u_catch"][-1] > 0.05
    np.testing.assert_allclose(gained, 0.3 * series["t"] - series["u_catch"], rtol=0, atol=1e-9)
    np.testing.assert_allclose(series["v_total"], 1.5, rtol=0, atol=1e-9)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_mass_changes_by_inflow_less_losses(scheme):
    assert_budget(ecotone.run(budget_case(scheme)).series)


@pytest.mark.parametrize("scheme", ["dbe", "imex", "positive"])
def test_mass_leaves_by_loss_and_outflow_exactly(scheme):
    keys = {
        "velocity": 0.5,
        "diffusion": 0.1,
        "boundary": {"left": {"loss": 2}, "right": {"outflow": True}},
    }
    points = {"points": {"a": 0, "b": 1}}
    series = ecotone.run(custom(LINE, scheme, changes=points, u=keys)).series
    leaving = 2 * series["u_at_a"] + 0.5 * series["u_at_b"]
    np.testing.assert_allclose(np.diff(series["u_total"]), -0.05 * leaving[1:], atol=1e-11)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("keys", "profile"),
    [
        ({"velocity": 2}, lambda x: 2 * np.exp(2 * x) / np.expm1(2)),
        ({"taxis": {"food": 2}}, lambda x: 2 * np.exp(2 * x) / np.expm1(2)),
        ({"boundary": {"left": {"flux": 3}, "right": {"loss": 2}}}, lambda x: 4.5 - 3 * x),
        (
            {"boundary": {"all": {"value": 1}, "RIGHT": {"value": 3}}, "diffusion": "1 + x"},
            lambda x: 1 + 2 * np.log2(1 + x),
        ),
        (
            {"velocity": 2, "boundary": {"left": {"flux": 3}, "right": {"outflow": True}}},
            lambda x: 1.5 + 0 * x,
        ),
    ],
)
def test_steady_profiles(scheme, keys, profile):
    scenario = custom(
        {**LINE, "cells": 100}, scheme, end=15, changes={"parameters": {"food": "x"}}, u=keys
    )
    result = ecotone.run(scenario)
    np.testing.assert_allclose(result.fields()["u"], profile(result.points[:, 0]), rtol=1e-4)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_seasonal_inflow_does_not_hold_back_implicit_steps(degree):
    u = {"diffusion": 1, "initial": 0, "boundary": {"left": {"flux": "1 + sin(t)"}}}
    changes = {"method.degree": degree, "output.series_every": 30}
    result = ecotone.run(custom({**LINE, "cells": 100}, end=30, changes=changes, u=u))
    assert last(result, "total") == pytest.approx(31 - np.cos(30), rel=1e-6)
    assert result.info["steps"] < 1000


def test_a_manufactured_solution_covers_drift_and_taxis():
    scenario = custom(
        SQUARE,
        "dbdf2",
        end=0.02,
        step=0.001,
        u={
            "exact": "2 + sin(3*x + t)*cos(2*y)",
            "diffusion": "1 + x*t",
            "velocity": ["y", "t"],
            "taxis": {"v": 0.3},
        },
        v={"exact": "2 + cos(2*x*y + t)", "reaction": "u*v/(1 + u)"},
    )
    for row in ecotone.converge(scenario, cells=[8, 16])["rows"][2:]:
        assert row["h1_seminorm_rate"] == pytest.approx(2, abs=0.1)


@pytest.mark.filterwarnings("ignore:.*(drift dominates|obtuse cells)")
@pytest.mark.parametrize("step", [1e-3, 0.05, 10])
@pytest.mark.parametrize("mesh", ["line", "square", "obtuse"])
def test_positive_with_a_sharp_patch_and_strong_drift(mesh, step):
    domain = {"line": LINE, "square": SQUARE}.get(mesh) or {"file": obtuse_mesh()}
    keys = {
        "diffusion": 1e-3,
        "velocity": [1] if mesh == "line" else [1, 0.3],
        "initial": "where(0.1 < x < 0.3, 1, 0)",
    }
    series = ecotone.run(custom(domain, "positive", end=10 * step, step=step, u=keys)).series
    assert series["u_min"].min() >= 0
    np.testing.assert_allclose(series["u_total"], series["u_total"][0], rtol=1e-9)


@pytest.mark.filterwarnings("ignore:.*obtuse cells")
def test_only_positive_copes_with_obtuse_cells():
    domain, keys = (
        {"file": obtuse_mesh()},
        {"initial": "where(hypot(x - 0.5, y - 0.5) < 0.1, 1, 0)"},
    )
    assert ecotone.run(custom(domain, "positive", 1e-3, 1e-4, u=keys)).series["u_min"].min() >= 0
    with pytest.warns(ecotone.EcotoneWarning, match="went negative"):
        ecotone.run(custom(domain, "imex", 1e-3, 1e-4, u=keys))


def critical(habitat, factor, scheme="adaptive"):
    growth = {"reaction": "u*(1 - u)", "initial": 1e-6}
    if habitat == "disc":
        domain = {"shape": "disc", "radius": 2.404826 * factor, "size": 2.404826 * factor / 20}
        return custom(domain, scheme, 40, u=growth | {"boundary": {"all": {"value": 0}}})
    length = {"stream": 2.418399, "patch": np.pi}[habitat] * factor
    keys = {"boundary": {"all": {"value": 0}}}
    if habitat == "stream":
        keys = {"velocity": 1, "boundary": {"right": {"value": 0}}}
    return custom(
        {"shape": "interval", "x": [0, length], "cells": 100}, scheme, 40, u=growth | keys
    )


@pytest.mark.parametrize("scheme", ["positive", "dbdf2"])
@pytest.mark.parametrize("habitat", ["disc", "stream"])
def test_persists_just_above_the_critical_size_and_dies_just_below(habitat, scheme):
    for factor in (0.99, 1.01):
        total = ecotone.run(critical(habitat, factor, scheme).replace({"time.step": 0.2})).series[
            "u_total"
        ]
        assert (total[-1] > total[len(total) // 2]) == (factor > 1)


def test_an_unknown_side_lists_the_sides():
    with pytest.raises(ecotone.InputError, match=r"boundary\.north.*left, right, bottom, top, all"):
        ecotone.check(custom(SQUARE, u={"boundary": {"north": {"value": 0}}}))


def test_a_side_can_be_named_by_a_condition():
    changes = {"sides.inlet": "x < 1e-9 and y < 0.25"}
    scenario = custom(SQUARE, "imex", changes=changes, u={"boundary": {"inlet": {"flux": 2}}})
    assert last(ecotone.run(scenario), "total") == pytest.approx(1.5, rel=1e-9)
