"""The user's schemes and the coupled ones: their orders, their balances, and what is refused."""

import json
from dataclasses import replace

import numpy as np
import pytest
import ufl
from helpers import LINE, POINT, TESTS, assert_same_run, cli, custom, last, python
from petsc4py import PETSc
from scipy.integrate import solve_ivp

import ecotone
from core.extensions import EXAMPLES, ORDERS, OWN, avoiding, exact_in_space, orders
from ecotone.forms.schemes import dbdf2, dbe


@pytest.mark.parametrize("scheme", ORDERS)
def test_order(scheme):
    assert orders(scheme) == pytest.approx([ORDERS[scheme]] * 2, abs=0.1)


@pytest.mark.ranks
def test_orders_and_extensions_on_two_ranks(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(TESTS))
    found = json.loads(python(TESTS / "core" / "extensions.py", ranks=2).splitlines()[-1])
    for scheme, order in ORDERS.items():
        assert found[scheme] == pytest.approx([order] * 2, abs=0.1)
    for scheme in ("dbdf3", "adaptive"):
        alone = ecotone.run(avoiding(scheme))
        expected = [*last(alone), *last(alone, "catch")]
        assert found[f"avoiding, {scheme}"] == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("name", ["crank_nicolson", "dbdf3", "shared_matrix", "allee"])
def test_an_example_is_short_public_and_in_the_manual(name):
    text = (EXAMPLES / f"{name}.py").read_text()
    assert len(text.splitlines()) < 40
    assert "from ecotone" not in text and "ecotone._" not in text
    assert text in (EXAMPLES.parent / "docs" / "extending.md").read_text("utf-8")


def test_the_shared_matrix_is_factored_once_for_all_species():
    def factorings(scheme):
        event = PETSc.Log.Event("MatLUFactorNum")
        stage = PETSc.Log.Stage("solve")
        before = event.getPerfInfo(stage.id)["count"]
        changes = {"method.scheme": scheme, "method.solver": "lu", "time.end": 2}
        ecotone.run(ecotone.load("harvesting", changes | {"domain.cells": 4}))
        return event.getPerfInfo(stage.id)["count"] - before

    PETSc.Log.begin()
    assert factorings("dbdf2") == 3 * 20
    assert factorings(OWN["shared-matrix"]) == 3 + 1  # the first step is each species' own


@pytest.mark.parametrize("scheme", ORDERS)
def test_order_holds_through_events_and_outputs_between_steps(scheme):
    """Well mixed, with seasons, a rule, a cull that no step lands on, and the catch."""

    def slopes(t, state):
        u, _ = state
        taken = 0.2 * u * (1 + np.sin(3 * t)) * u
        return u * (1 - u) - taken, taken

    options = {"rtol": 1e-12, "atol": 1e-14}
    cull, end = 0.725 + 1 / 120, 1.975 + 1 / 120  # a third of the way through a step of either run
    u, catch = solve_ivp(slopes, (0, cull), [0.3, 0], **options).y[:, -1]
    truth = solve_ivp(slopes, (cull, end), [u / 2, catch + u / 2], **options).y[:, -1]
    keys = {"reaction": "u*(1 - u)", "initial": 0.3, "effort": "0.2*u*(1 + sin(3*t))"}
    errors = []
    for step in (1 / 40, 1 / 160):
        changes = {"events.cull": {"at": cull, "take": {"u": "u/2"}}, "output.series_every": 0.33}
        result = ecotone.run(custom(POINT, OWN.get(scheme, scheme), end, step, changes, u=keys))
        errors.append(np.abs([*last(result), *last(result, "catch")] - truth).max())
    assert np.log2(errors[0] / errors[1]) / 2 == pytest.approx(ORDERS[scheme], abs=0.15)


@pytest.mark.parametrize("scheme", ORDERS)
def test_stock_and_catch_sum_to_the_start(scheme):
    keys = {"initial": "1 + x", "velocity": 0.3, "effort": "x*(1 + t)", "diffusion": "0.2 + u/9"}
    result = ecotone.run(custom(LINE, OWN.get(scheme, scheme), 0.5, 0.02, u=keys))
    np.testing.assert_allclose(result.series["u_total"] + result.series["u_catch"], 1.5, rtol=1e-9)


def test_a_copy_of_dbdf2_gives_its_run():
    copy = ecotone.Scheme(dbdf2, order=2, levels=2, variable_steps=True, name="copy")
    built_in = exact_in_space("dbdf2")
    assert_same_run(
        ecotone.run(built_in.replace({"method.scheme": copy})), ecotone.run(built_in), 1e-9
    )


def test_coupled_backward_euler_solves_its_nonlinear_equation():
    """One long step of logistic growth: u - 0.2 = 3 u (1 - u)."""
    scenario = custom(POINT, "coupled-be", 3, 3, u={"reaction": "u*(1 - u)", "initial": 0.7})
    with pytest.warns(ecotone.EcotoneWarning, match="too long"):
        assert last(ecotone.run(scenario)) == pytest.approx((2 + np.sqrt(4 + 8.4)) / 6, rel=1e-12)


def test_newtons_failure_names_the_step():
    scenario = custom(POINT, "coupled-be", 1, 0.5, u={"reaction": "u^2", "initial": 1})
    with pytest.raises(ecotone.ComputationError, match=r"time\.step: Newton"):
        ecotone.run(scenario)


def _leapfrog_like(step):
    """Of third order, and the textbook's example of a formula that is not zero-stable."""
    i, v, dx = step.name, step.v, step.dx

    def slope(u, at):
        moved = step.inflow(u, at) - step.movement(u[i], u, at)
        return step.reaction(u, at).change(u[i]) * v * dx + moved

    u_n, u_before = step.past
    L = (
        (5 * u_before[i] - 4 * u_n[i]) / step.dt * v * dx
        + 4 * slope(u_n, 0)
        + 2 * slope(u_before, -1)
    )
    return step.u / step.dt * v * dx, L


def _no_movement(step):
    R = step.reaction(step.past[0])
    a = (1 / step.dt - R.rate) * step.u * step.v * step.dx
    return a, (step.past[0][step.name] / step.dt + R.supply) * step.v * step.dx


def _nonlinear(step):
    a, L = dbe(step)
    return a + step.u**2 * step.v * step.dx, L


@pytest.mark.parametrize(
    ("forms", "traits", "message"),
    [
        (dbe, {"order": 3}, "has order = 3, but its forms have order 1.0"),
        (dbdf2, {"order": 3, "levels": 2}, "its forms have order 2.0"),
        (dbdf2, {"order": 2}, "has levels = 1, which its use of step.past does not fit"),
        (dbe, {"order": 1, "levels": 9}, "give a whole number, 1 to 6"),
        (dbe, {"order": 0}, "has order = 0"),
        (
            OWN["crank-nicolson"].forms,
            {"order": 2, "levels": 2, "variable_steps": True},
            "step.ratio",
        ),
        (_leapfrog_like, {"order": 3, "levels": 2}, "is not zero-stable.* by 5;"),
        (_no_movement, {"order": 1}, "does not solve the equation"),
        (_nonlinear, {"order": 1}, "ArityMismatch"),
        (lambda step: ufl.nothing, {"order": 1}, r"AttributeError.*test_own_schemes.py, line \d+"),
    ],
)
def test_a_scheme_that_cannot_be_honoured_is_refused(forms, traits, message):
    scenario = custom(LINE, ecotone.Scheme(forms, name="mine", **traits), u={})
    with pytest.raises(ecotone.InputError, match=f"method.scheme: mine.*{message}"):
        ecotone.run(scenario)


def test_a_start_that_would_spoil_the_order_is_refused():
    with pytest.raises(ecotone.InputError, match=r"method\.start: first steps of order 1"):
        exact_in_space("dbdf3").replace({"method.start": "dbe"})


def test_a_built_in_name_cannot_be_taken():
    with pytest.raises(ecotone.InputError, match="'dbe' is built in"):
        custom(LINE, replace(OWN["dbdf3"], name="dbe"), u={})


def test_a_plugin_resumes_unless_it_was_edited(tmp_path):
    plugin = tmp_path / "mine.py"
    plugin.write_text(text := (EXAMPLES / "crank_nicolson.py").read_text())
    run = ["run", "starter", "--out", "a", "--plugin", plugin, "--resume"]
    changes = {"method.scheme": "crank-nicolson", "domain.cells": 6, "output.report": "false"}
    run += [f"--set={key}={value}" for key, value in changes.items()]
    cli(*run, "--set", "time.end=1")
    plugin.write_text(text.replace("R.supply * v", "(R.supply + 0 * dt) * v") + "# A remark.\n")
    cli(*run, "--set", "time.end=2")
    changes |= {"method.scheme": OWN["crank-nicolson"], "output.report": False, "time.end": 2}
    whole, resumed = ecotone.run(ecotone.load("starter", changes)), ecotone.open_run("a")
    assert resumed.info["resumed_at_step"] > 0
    np.testing.assert_allclose(last(resumed), last(whole), rtol=1e-12)

    plugin.write_text(text.replace("u_star, at=0.5)\n    a", "u_n, at=0.5)\n    a"))
    assert "--plugin: was code" in cli(*run, "--set", "time.end=3", status=2).stderr
    assert "needs --plugin" in cli("run", "a", "--resume", status=2).stderr


def test_three_levels_come_back_from_a_checkpoint():
    scenario = avoiding("dbdf3")
    ecotone.run(scenario.replace({"time.end": 0.5}), "a")
    resumed = ecotone.run(scenario, "a", resume=True)
    assert resumed.info["resumed_at_step"] == 25
    whole = ecotone.run(scenario)
    for what in ("mean", "catch"):
        np.testing.assert_allclose(last(resumed, what), last(whole, what), rtol=1e-12)


def test_a_scheme_keeps_its_results_when_it_is_built_in(monkeypatch):
    """The tuned path would take Crank-Nicolson's movement as wholly implicit."""
    keys = {"reaction": "0.5*u", "diffusion": 0.1, "initial": "2 + cos(pi*x)"}
    scenario = custom(LINE, OWN["crank-nicolson"], step=0.1, u=keys)
    as_plugin = ecotone.run(scenario)
    monkeypatch.setattr("ecotone.steppers.fixed.tuned.is_built_in", lambda scheme: True)
    assert_same_run(ecotone.run(scenario), as_plugin, 1e-12)
