"""Movement that depends on densities, and diffusion by axis."""

import numpy as np
import pytest
from helpers import LINE, SCHEMES, assert_same_run, custom, last
from mpi4py import MPI

import ecotone
from ecotone.inputs.scenario import setup_of
from ecotone.space.operators.dynamics import Dynamics
from ecotone.steppers.simulation import discretise

pytestmark = pytest.mark.filterwarnings("ignore:.*went negative")
PAIR = {
    "u": {
        "diffusion": "0.1*(u + v^2)",
        "taxis": {"v": "0.05*(2 - u)"},
        "initial": "1 + cos(pi*x)/2",
    },
    "v": {"diffusion": "0.1*exp(-u)*(1 + x)", "initial": "1 - cos(2*pi*x)/3"},
}


def line(low, high, cells):
    return {"shape": "interval", "x": [low, high], "cells": cells}


@pytest.mark.parametrize("scheme", ["adaptive", "dbdf2", "positive"])
def test_the_porous_fisher_wave_keeps_its_shape_and_speed(scheme):
    u = {"diffusion": "u", "reaction": "u*(1 - u)", "initial": "max(0, 1 - exp(x/sqrt(2)))"}
    result = ecotone.run(custom(line(-15, 5, 400), scheme, 4, 0.005, u=u))
    exact = np.maximum(0, 1 - np.exp((result.points[:, 0] - 4 / 2**0.5) / 2**0.5))
    assert np.abs(result.fields()["u"] - exact).max() < 0.02
    assert (last(result, "total") - result.series["u_total"][0]) / 4 == pytest.approx(2**-0.5, 5e-3)


@pytest.mark.parametrize("scheme", ["adaptive", "positive"])
def test_barenblatts_solution_in_the_plane(scheme):
    """u_t = div(2 u grad u), from t = 1 to 2."""
    square = {"shape": "rectangle", "x": [-3, 3], "y": [-3, 3], "cells": 40}
    u = {"diffusion": "2*u", "initial": "max(0, 1/4 - (x^2 + y^2)/16)"}
    result = ecotone.run(custom(square, scheme, 1, 0.02, u=u))
    exact = np.maximum(0, 1 / 4 - (result.points**2).sum(axis=1) / (16 * 2**0.5)) / 2**0.5
    assert np.abs(result.fields()["u"] - exact).mean() < 0.01 * exact.mean()
    np.testing.assert_allclose(result.series["u_total"], result.series["u_total"][0], rtol=1e-9)
    assert scheme != "positive" or result.series["u_min"].min() >= 0


@pytest.mark.parametrize("scheme", SCHEMES)
def test_cross_dependence_conserves_mass_on_both_paths(scheme):
    tuned, plain = (
        ecotone.run(custom(LINE, scheme, 0.5, 0.02, {"method.solver": solver}, **PAIR))
        for solver in ("auto", "lu")
    )
    assert_same_run(tuned, plain, 1e-6)
    np.testing.assert_allclose(last(tuned, "total"), 1, rtol=1e-10)


@pytest.mark.parametrize(
    ("scheme", "order"), [("dbe", 1), ("imex", 1), ("positive", 1), ("dbdf2", 2)]
)
def test_the_schemes_keep_their_orders(scheme, order):
    a, b, c = (
        ecotone.run(custom(LINE, scheme, 0.5, 0.5 / steps, **PAIR)).fields()["u"]
        for steps in (20, 40, 80)
    )
    assert np.log2(np.abs(a - b).max() / np.abs(b - c).max()) == pytest.approx(order, abs=0.15)


def test_the_jacobian_agrees_with_differences():
    leaving = {"diffusion": ["u*v", "0.1 + sqrt(u)"], "boundary": {"right": {"outflow": True}}}
    scenario = custom(
        {"shape": "rectangle", "cells": 3}, changes={"method.degree": 2},
        u=PAIR["u"] | leaving, v=PAIR["v"] | {"initial": "1 + x + y^2"},
    )  # fmt: skip
    dynamics = Dynamics(discretise(setup_of(scenario), MPI.COMM_WORLD, advise=False))
    u = dynamics.equations.initial()
    nudge = 1e-6 * np.random.default_rng(0).normal(size=u.shape)
    above, below = (dynamics.rhs(dynamics.stage(0, u + sign * nudge)) for sign in (1, -1))
    expected = (above - below).ravel() / 2
    found = dynamics.jacobian(0, u, [0, 1]) @ nudge.ravel()
    np.testing.assert_allclose(found, expected, atol=1e-7 * np.abs(expected).max())


@pytest.mark.parametrize("scheme", ["adaptive", "dbdf2", "positive"])
def test_diffusion_that_turns_negative_is_refused(scheme):
    u = {"diffusion": "1 - u", "reaction": "u*(2 - u)", "initial": "0.5 + cos(pi*x)/10"}
    with pytest.raises(ecotone.InputError, match=r"diffusion: is -.* where u = 1\..*max\(0"):
        ecotone.run(custom(LINE, scheme, 5, u=u))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"diffusion": "1/u", "initial": "x < 0.3"}, "u.diffusion: is inf"),
        ({"diffusion": "sqrt(1.5 - u)", "reaction": "u"}, "u.diffusion: is nan"),
        ({"diffusion": "u", "initial": "x - 0.3"}, "u.diffusion: is -"),
        ({"taxis": {"v": "1/v"}}, "u.taxis: is inf"),
    ],
)
def test_movement_that_has_no_value_is_refused(keys, message):
    with pytest.raises(ecotone.InputError, match=message):
        ecotone.run(custom(LINE, u=keys, v={"diffusion": 0, "initial": "x"}))


def test_a_step_that_holds_an_edge_back_is_warned_of():
    with pytest.warns(ecotone.EcotoneWarning, match="hold back the edge"):
        ecotone.run(custom(LINE, "positive", u={"diffusion": "u", "initial": "x < 0.3"}))


def test_analysis_finds_a_threshold_that_only_movement_makes():
    """The rare stray over the edge faster than they breed; a crowd stays put."""
    u = {"diffusion": "0.15/(1 + 20*u)", "reaction": "u*(1 - u)", "boundary": {"all": {"value": 0}}}
    found = ecotone.analyse(custom(LINE, u=u))
    assert found["persistence"]["u"] == pytest.approx(1 - 0.15 * np.pi**2, abs=0.01)
    assert found["outcome"] == "depends on the start"


@pytest.mark.parametrize("scheme", ["adaptive", "dbdf2"])
def test_diffusion_may_vanish_at_the_capacity(scheme):
    u = {"diffusion": "1 - u", "reaction": "u*(1 - u)", "initial": "x"}
    assert last(ecotone.run(custom(LINE, scheme, 20, 0.2, u=u))) == pytest.approx(1, 1e-4)


@pytest.mark.parametrize(
    ("diffusion", "message"),
    [
        ("0.5 - u", "diffusion: is -0.5 at t = 0"),
        ([1, -1], "diffusion.1: is -1"),
        (["x - 0.5", 1], "diffusion.0: is -0.5"),
        ([1, 1, 1], "diffusion: give one value, or 2"),
    ],
)
def test_bad_diffusion_is_refused_before_a_run(diffusion, message):
    with pytest.raises(ecotone.InputError, match=message):
        ecotone.check(custom({"shape": "rectangle", "cells": 4}, u={"diffusion": diffusion}))


@pytest.mark.parametrize("scheme", ["adaptive", "dbdf2", "positive"])
def test_modes_decay_at_the_rate_of_their_own_axis(scheme):
    modes = {
        name: {"diffusion": [0.1, "0.02*t"], "initial": f"1 + cos(pi*{axis})"}
        for name, axis in (("u", "x"), ("v", "y"))
    }
    result = ecotone.run(custom({"shape": "rectangle", "cells": 20}, scheme, 1, 0.01, **modes))
    for field, along, D in zip(result.fields().values(), result.points.T, (0.1, 0.01), strict=True):
        shape = np.cos(np.pi * along)
        assert -np.log(field @ shape / (shape @ shape)) == pytest.approx(D * np.pi**2, 0.02)


def test_turing_waves_take_the_diffusion_at_the_equilibrium_along_the_best_axis():
    """Schnakenberg's model rests at u = 1, v = 0.9."""

    def turing(diffusion):
        u = {"reaction": "0.1 - u + u^2*v", "initial": 1}
        v = {"reaction": "0.9 - u^2*v", "initial": 0.9, "diffusion": diffusion}
        found = ecotone.analyse(custom({"shape": "rectangle", "cells": 3}, u=u, v=v))
        return found["well_mixed"][0]["turing"]["wavenumbers"]

    # The roots in k^2 of det(J - k^2 D), for J = [[0.8, 1], [-1.8, -1]] and D = diag(1, 20).
    expected = np.sqrt(np.sort(np.roots([20, -15, 1])))
    np.testing.assert_allclose(turing([2, "20*u"]), expected, rtol=1e-6)
