"""The gradient of a run, against Taylor's theorem, a closed form and plain runs."""

import json
import weakref

import numpy as np
import pytest
from helpers import LINE, POINT, TESTS, custom, in_full, python
from mpi4py import MPI

import ecotone
from ecotone.formulas.expression import ONE
from ecotone.inputs.parameters import Parameters
from ecotone.steppers.adjoint.checkpoints import Checkpoints
from ecotone.steppers.adjoint.gradient import Objective, gradient
from steppers import adjoints

SELF = MPI.COMM_SELF


def catch(setup):
    return Objective(prices=dict.fromkeys(setup.system.species, ONE))


@pytest.mark.parametrize(
    "case", ["point", "explicit", "split", in_full("crowded"), in_full("coupled")]
)
def test_the_remainder_has_order_two(case):
    assert adjoints.taylor(case, 1)["orders"] == pytest.approx([2], abs=0.02)


@pytest.mark.ranks
@pytest.mark.parametrize(
    "case", ["point explicit", in_full("split"), in_full("crowded"), in_full("coupled")]
)
def test_two_ranks_give_the_same_gradient(case):
    found = json.loads(python(TESTS / "steppers/adjoints.py", *case.split(), ranks=2))
    for name, two in found.items():
        one = gradient(*adjoints.problem(name), adjoints.objective, SELF)
        assert two["orders"] == pytest.approx([2], abs=0.02)
        np.testing.assert_allclose(two["gradient"], one.by_parameters, rtol=1e-6)


def test_the_gradient_of_a_catch_by_two_hundred_efforts():
    """The stock only falls, so the catch is 1 - exp(-the sum of the efforts times their times)."""
    scenario = custom(POINT, end=2, changes={"time.tolerance": 1e-10}, u={"effort": 1})
    key, edges = "species.u.effort", 2 * np.linspace(0, 1, 201) ** 2
    efforts = 1 + np.sin(np.arange(200))
    value, slopes = gradient(Parameters(scenario, [key], {key: edges}), efforts, catch, SELF)
    left = np.exp(-efforts @ np.diff(edges))
    assert value == pytest.approx(1 - left, rel=1e-8)
    np.testing.assert_allclose(slopes, left * np.diff(edges), rtol=1e-7)


@pytest.mark.parametrize("initial", ["interpolate", "project"])
def test_the_value_and_its_slope_are_those_of_plain_runs(initial):
    keys = {"reaction": "u*(1 + x - u)", "effort": 0.3, "initial": "1 + a*x^2", "diffusion": 0.01}
    changes = {"parameters.a": 0.5, "events.e": {"every": 0.5, "take": {"u": "a*u*x"}}}
    changes |= {"time.tolerance": 1e-10, "method.initial": initial}
    scenario = custom(LINE, changes=changes, u=keys)
    below, here, above = (
        ecotone.run(scenario.replace({"a": a})).series["u_catch"][-1] for a in (0.499, 0.5, 0.501)
    )
    value, (slope,) = gradient(Parameters(scenario, ["a"]), [0.5], catch, SELF)
    assert value == pytest.approx(here, rel=1e-8)
    assert slope == pytest.approx((above - below) / 0.002, rel=1e-5)


def test_few_checkpoints_give_the_same_gradient():
    problem = (*adjoints.problem("point"), adjoints.objective, SELF)
    few, all_kept = gradient(*problem, slots=3), gradient(*problem)
    np.testing.assert_allclose(few.by_parameters, all_kept.by_parameters, rtol=1e-12)


def test_checkpoints_give_every_state_from_a_few():
    alive, steps, most = weakref.WeakValueDictionary(), [], 0

    def advance(k, state):
        steps.append(k)
        alive[len(steps)] = new = state + 1
        return new

    checkpoints, state = Checkpoints(20), np.zeros(1)
    for k in range(5000):
        checkpoints.add(state)
        state = advance(k, state)
    for expected, (k, state) in zip(range(5000)[::-1], checkpoints.backwards(advance), strict=True):
        assert k == state[0] == expected
        most = max(most, len(alive))
    assert most <= 3 * 20
    assert len(steps) <= 3 * 5000


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"species.u.effort": "t < a"}, r"species\.u\.effort: jumps"),
        ({"species.u.effort": "a*(u > 0.5)"}, r"species\.u\.effort: jumps"),
        ({"species.u.velocity": ["a"], "method.upwind": True}, "upwinding has no gradient"),
        ({"events.e": {"at": ["a"], "add": {"u": 1}}}, "a: a derivative needs keys"),
    ],
)
def test_what_has_no_gradient_is_refused(changes, message):
    scenario = custom(LINE, changes={"parameters.a": 0.5} | changes, u={})
    with pytest.raises(ecotone.InputError, match=message):
        gradient(Parameters(scenario, ["a"]), [0.5], catch, SELF)
