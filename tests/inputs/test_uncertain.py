import math
import tomllib

import pytest
from helpers import POINT, custom

import ecotone
from ecotone.errors import EcotoneWarning, InputError
from ecotone.inputs.scenario import setup_of

LINKED = {
    "r": {"lognormal": [0.3, 0.2], "with": {"K": -0.9}},
    "K": {"uniform": [1, 5]},
    "weather": {"normal": [0.1, "sigma"], "every": 0.25, "correlation": 0.5},
}


def growing(uncertain=LINKED, **parameters):
    changes = {"uncertain": uncertain, "parameters": {"sigma": 0.2} | parameters}
    return custom(POINT, changes=changes, u={"reaction": "(r + weather)*u", "initial": "K"})


def final(scenario):
    return ecotone.run(scenario).series["u_mean"][-1]


def test_a_run_takes_the_medians():
    scenario = growing(r=0.3)
    assert final(scenario) == pytest.approx(3 * math.exp(0.4), rel=1e-6)
    assert ecotone.load(tomllib.loads(scenario.to_toml())) == scenario
    assert setup_of(scenario).uncertain["K"].links == {"r": -0.9}


def test_the_median_sets_a_parameter_aside():
    with pytest.warns(EcotoneWarning, match="parameters.r: is set aside for 0.3"):
        assert final(growing(r=1)) == pytest.approx(3 * math.exp(0.4), rel=1e-6)


@pytest.mark.parametrize("key", ["K", "parameters.K", "k"])
def test_a_value_pins_a_name(key):
    scenario = growing().replace({key: 2, "weather": 0})
    assert final(scenario) == pytest.approx(2 * math.exp(0.3), rel=1e-6)
    assert {name: each.links for name, each in setup_of(scenario).uncertain.items()} == {"r": {}}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"r": {}}, "uncertain.r: give one of normal"),
        ({"r": 0.3}, "uncertain.r: should be a table"),
        ({"r": {"normal": [1]}}, r"uncertain.r.normal: give \[mean, sd\]"),
        ({"r": {"normal": [1, -1]}}, "uncertain.r.normal: give"),
        ({"r": {"lognormal": [-1.2, 1]}}, "median above 0"),
        ({"r": {"uniform": [2, 1]}}, "low first"),
        ({"r": {"normal": [1, 1], "wiht": {}}}, "did you mean 'with'"),
        ({"r": {"normal": [1, 1], "correlation": 0.5}}, "add `every`"),
        ({"r": {"normal": [1, 1], "every": 0}}, "above 0"),
        ({"r": {"normal": [1, "2*K"]}}, "depend on another uncertain name"),
        ({"r": {"normal": [1, "twice"]}}, "depend on another uncertain name"),
        ({"r": {"normal": [1, "r"]}}, "in terms of itself"),
        ({"r": {"normal": [1, "t"]}}, "cannot depend on time"),
        ({"r": {"normal": [1, 1], "with": {"Q": 0.5}}}, "not another name"),
        ({"r": {"normal": [1, 1], "with": {"K": 2}}}, "from -1 to 1"),
        ({"r": {"normal": [1, 1], "with": {"weather": 0.5}}}, "one `every`"),
        ({"K": {"normal": [1, 1], "with": {"r": 0.9}}}, "differs from uncertain.r.with.K"),
        ({"q": {"normal": [1, 1], "with": {"r": 0.9, "K": 0.9}}}, "cannot all hold"),
        ({"u": {"normal": [1, 1]}}, r"also under \[species\]"),
    ],
)
def test_what_is_refused(changes, message):
    with pytest.raises(InputError, match=message) as caught:
        growing(LINKED | changes, twice="2*K")
    assert len(caught.value.problems) == 1
