"""Periodic sides."""

import numpy as np
import pytest
from helpers import SCHEMES, assert_same_run, cli, custom, last

import ecotone

RING = {"shape": "interval", "cells": 100, "periodic": ["x"]}
TORUS = {"shape": "rectangle", "cells": [24, 20], "periodic": ["x", "y"]}
WAVE = {"diffusion": 0.01, "velocity": [1], "initial": "1 + sin(2*pi*x)"}
SWIRL = {
    "diffusion": ["0.02*(1 + u)", 0.03],
    "velocity": [0.5, -0.3],
    "reaction": "u*(1 + sin(2*pi*y)/2 - u)",
    "initial": "1 + sin(2*pi*(x + y))/2",
}


@pytest.mark.parametrize(
    ("scheme", "solver"), [*((each, "auto") for each in SCHEMES), ("dbdf2", "lu")]
)
def test_a_wave_goes_round(scheme, solver):
    step = 0.002 if scheme == "dbdf2" else 0.0005
    result = ecotone.run(custom(RING, scheme, 1.25, step, {"method.solver": solver}, u=WAVE))
    x = result.points[:, 0]
    exact = 1 + np.exp(-0.04 * np.pi**2 * 1.25) * np.sin(2 * np.pi * (x - 1.25))
    assert (x.min(), x.max()) == (0, 1)
    assert np.abs(result.fields()["u"] - exact).max() < (1e-3 if scheme == "dbdf2" else 0.01)
    assert last(result, "total") == pytest.approx(1, 1e-10)


def test_long_steps_cross_the_seam():
    """Backward Euler damps a mode of the lumped ring by a known factor."""
    result = ecotone.run(custom(RING, "imex", 0.02, 0.01, u={"initial": "1 + sin(2*pi*x)"}))
    factor = 1 + 0.01 * (200 * np.sin(np.pi / 100)) ** 2
    exact = 1 + np.sin(2 * np.pi * result.points[:, 0]) / factor**2
    np.testing.assert_allclose(result.fields()["u"], exact, atol=1e-10)


@pytest.mark.parametrize("degree", [2, 3])
def test_a_channel_has_walls_and_a_probe_beside_the_seam(degree):
    channel = {"shape": "rectangle", "x": [-1, 1], "cells": [12, 6], "periodic": "x"}
    u = {"diffusion": 0.05, "initial": "sin(pi*x + 1)*sin(pi*y)", "boundary": {"all": {"value": 0}}}
    changes = {"method.degree": degree, "points.near": [0.97, 0.4]}
    result = ecotone.run(custom(channel, "dbdf2", 1, 0.01, changes, u=u))
    x, y = np.vstack([result.points, [0.97, 0.4]]).T
    exact = np.exp(-0.1 * np.pi**2) * np.sin(np.pi * x + 1) * np.sin(np.pi * y)
    (probed,) = (values[-1] for name, values in result.series.items() if "near" in name)
    np.testing.assert_allclose([*result.fields()["u"], probed], exact, atol=2e-3)


def test_a_box_carries_a_mode_through_all_its_sides():
    box = {"shape": "box", "cells": 6, "periodic": ["x", "y", "z"]}
    u = {
        "diffusion": 0.1,
        "velocity": [1, 1, -1],
        "initial": "sin(2*pi*x) + sin(2*pi*(y + 0.1)) + sin(2*pi*z)",
    }
    result = ecotone.run(custom(box, "dbdf2", 0.25, 0.005, u=u))
    moved = result.points - 0.25 * np.array([1, 1, -1]) + [0, 0.1, 0]
    exact = np.exp(-0.1 * np.pi**2) * np.sin(2 * np.pi * moved).sum(axis=1)
    assert np.abs(result.fields()["u"] - exact).max() < 0.03


@pytest.mark.parametrize("scheme", ["adaptive", "dbdf2", "positive"])
def test_the_tuned_path_agrees_with_the_plain_one(scheme):
    u, torus = SWIRL | {"diffusion": 0.02}, TORUS | {"cells": 50}
    tuned, plain = (
        ecotone.run(custom(torus, scheme, 0.05, 0.01, {"method.solver": solver}, u=u))
        for solver in ("auto", "lu")
    )
    assert_same_run(tuned, plain, 1e-6)


def test_a_ring_has_no_edge_to_be_washed_over():
    u = WAVE | {"reaction": "u*(0.3 - u)"}
    found = ecotone.analyse(custom(RING, u=u))
    assert found["persistence"]["u"] == pytest.approx(0.3, 1e-6)


@pytest.mark.parametrize(
    ("domain", "keys", "message"),
    [
        (RING | {"periodic": ["y"]}, {}, "domain.periodic: this habitat has only x"),
        (RING | {"cells": 2}, {}, "domain.cells: give 3 or more"),
        ({"shape": "disc", "periodic": ["x"]}, {}, "domain.periodic"),
        (RING, {"boundary": {"all": {"value": 0}}}, "boundary.all: every side is periodic"),
        (TORUS | {"periodic": "x"}, {"boundary": {"left": {"loss": 1}}}, "not periodic are bottom"),
        (RING, {"taxis": {"food": 1}}, "differs on the two periodic sides of x"),
    ],
)
def test_what_cannot_be_joined_is_refused(domain, keys, message):
    with pytest.raises(ecotone.InputError, match=message):
        ecotone.check(custom(domain, changes={"parameters": {"food": "x"}}, u=keys))


@pytest.mark.ranks
def test_two_ranks_resume_a_crowd_on_a_torus_and_store_it_whole(tmp_path):
    scenario, path, out = (
        custom(TORUS, "dbdf2", 0.2, 0.02, u=SWIRL),
        tmp_path / "a.toml",
        tmp_path / "out",
    )
    path.write_text(scenario.to_toml())
    cli("run", path, "--out", out, "--set", "time.end=0.1")
    cli("run", path, "--out", out, "--resume", "-n", 2)
    alone, shared = ecotone.run(scenario), ecotone.open_run(out)
    np.testing.assert_array_equal(shared.points, alone.points)
    np.testing.assert_allclose(shared.fields()["u"], alone.fields()["u"], rtol=1e-7)
    x, u = shared.points[:, 0], shared.fields()["u"]
    assert len(u) == 49 * 41
    np.testing.assert_array_equal(np.sort(u[x == 0]), np.sort(u[x == 1]))
