"""A new value of the parameters, against the scenario read again with it."""

import pytest
from helpers import LINE, POINT, assert_same_run, custom

import ecotone
from ecotone.inputs import parameters, reader
from ecotone.inputs.parameters import Parameters
from ecotone.kernels import pointwise
from ecotone.steppers import simulation

KEYS = {
    "reaction": "r*u*(1 - u^power) - 0.1*u*mean(r*u)",
    "diffusion": "0.01*r",
    "initial": "0.5 + 0.1*r*x",
    "effort": 0.1,
    "boundary": {"left": {"value": "r/4"}},
}
CHANGES = {"parameters": {"r": 1, "power": 2}, "events.e": {"at": [0.5], "take": {"u": "u*r/9"}}}


@pytest.mark.parametrize("scheme", ["adaptive", "dbdf2"])
def test_new_values_give_the_run_of_the_scenario_with_them(scheme):
    scenario = custom(LINE, scheme, changes=CHANGES, u=KEYS)
    vector = Parameters(scenario, ["r", "power", "species.u.effort"])
    for p in ([1.5, 1.3, 0.2], [0.7, 3, 0]):
        read = scenario.replace(dict(zip(vector.keys, p, strict=True)))
        assert vector.scenario_at(p) == read
        assert_same_run(ecotone.run(vector.scenario_at(p)), ecotone.run(read), 1e-13)


def test_a_new_value_costs_no_parsing_meshing_or_compilation(monkeypatch):
    vector = Parameters(custom(LINE, changes=CHANGES, u=KEYS), ["r", "power"])
    first = ecotone.run(vector.scenario_at([1.1, 1.5])).series["u_mean"][-1]
    for module, name in ((reader, "parse"), (simulation, "Space"), (pointwise, "build")):
        monkeypatch.setattr(module, name, None)
    monkeypatch.setattr(parameters, "resolve", None)
    assert ecotone.run(vector.scenario_at([1.7, 2.5])).series["u_mean"][-1] > first


@pytest.mark.parametrize(
    "changes",
    [
        {"time.end": "a"},
        {"domain.x": [0, "a"]},
        {"events.e": {"at": ["a/4"], "add": {"u": 1}}},
        {"species.u.initial": "random(a)"},
        {"regions.near.where": "x < a/4", "species.u.effort": "near"},
    ],
)
def test_a_key_that_is_not_of_the_equations_is_read_again(changes):
    scenario = custom(LINE, changes={"parameters.a": 1} | changes, u={"reaction": "-u"})
    vector = Parameters(scenario, ["a"])
    vector.at([1])
    assert_same_run(
        ecotone.run(vector.scenario_at([2])), ecotone.run(scenario.replace({"a": 2})), 0
    )


@pytest.mark.parametrize(
    ("changes", "value", "message"),
    [
        ({"species.u.quota": "a"}, -1, r"species\.u\.quota: is -1"),
        ({"events.e": {"at": [1], "add": {"u": "a"}}}, -1, r"events\.e\.add\.u: is -1"),
        ({"parameters.b": "1/a", "species.u.reaction": "b*u"}, 0, "not a finite number"),
    ],
)
def test_a_value_that_is_not_allowed_is_refused_as_in_a_file(changes, value, message):
    vector = Parameters(custom(POINT, changes={"parameters.a": 1} | changes, u={}), ["a"])
    vector.at([1])
    with pytest.raises(ecotone.InputError, match=message):
        vector.at([value])
