"""Reading scenario files, right and wrong."""

import json
import re
import tomllib
from pathlib import Path

import pytest
from helpers import LINE, ROOT, custom
from hypothesis import given, settings
from hypothesis import strategies as st

import ecotone
from ecotone.inputs.scenario import bundled, setup_of
from ecotone.inputs.schema import json_schema

STARTER = bundled()["starter"].read_text("utf-8").replace("Two competing", "Côté: two competing")


def loaded(content):
    Path("mon lac é.toml").write_bytes(content.encode() if isinstance(content, str) else content)
    return ecotone.load("mon lac é.toml")


@pytest.mark.parametrize("name", bundled())
def test_bundled_scenarios_are_sound(name):
    assert ecotone.check(name)["unknowns"] > 0


@pytest.mark.filterwarnings("ignore:.*not UTF-8")
@pytest.mark.parametrize(
    "content",
    [
        STARTER.encode("utf-8-sig"),
        STARTER.encode("utf-16"),
        STARTER.encode("utf-16-le"),
        STARTER.encode("cp1252"),
        STARTER.replace("\n", "\r\n"),
        STARTER.replace("\n", "\r"),
        re.sub(r"(?m)^(?!fishing)\w+ =|^\[\w+", lambda m: m[0].upper(), STARTER),
        STARTER.replace('"competition"', '"Competition "').replace("rectangle", "RECTANGLE"),
        re.sub(r'"([^"\n]*)"', r"“\1”", STARTER),
        STARTER.replace(" = ", "\u00a0=\u00a0"),
        STARTER.replace("pi*", "π×").replace("= 0.05", "= .05"),
    ],
    ids=range(11),
)
def test_files_as_people_save_and_type_them(content):
    clean, other = loaded(STARTER), loaded(content)
    assert (other.title, setup_of(other)) == (clean.title, setup_of(clean))


@pytest.mark.parametrize(
    "path", [r"new data\table.csv", r"new data\\table.csv", "New Data/TABLE.CSV"]
)
def test_windows_paths(path):
    Path("new data").mkdir()
    Path("new data/table.csv").write_text("t,heat\n0,1\n40,2\n")
    scenario = loaded(f'{STARTER}\n[tables]\nheat = "{path}"\n')
    assert scenario.to_dict()["tables"]["heat"]["file"] == str(
        Path("new data/table.csv").absolute()
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"species.trout.difusion": 1},
            r"species\.trout\.difusion: unknown key; did you mean 'diffusion'",
        ),
        ({"species.trout.diffusion": -1}, r"species\.trout\.diffusion: is -1"),
        ({"species.trout.diffusion": "1 - x"}, r"species\.trout\.diffusion: is -3 at x = 4"),
        ({"model.capacity": 0}, r"model\.capacity: is 0; make it positive"),
        ({"model.capacity": "1 + 1.001*cos(t)"}, r"model\.capacity: is -.* at t = "),
        ({"species.trout.growth": float("nan")}, r"species\.trout\.growth: give a finite"),
        ({"species.trout.growth": "1/x"}, r"species\.trout\.growth: is inf at x = 0"),
        ({"species.trout.growth": True}, r"species\.trout\.growth: give one number"),
        ({"species.trout.growth": "fishng"}, r"unknown name 'fishng'.*did you mean 'fishing'"),
        ({"species.trout.growth": "perch"}, r"species\.trout\.growth: cannot depend on a species"),
        ({"species.trout.growth": "z"}, r"species\.trout\.growth: this habitat has no z"),
        ({"species.trout.initial": None}, r"species\.trout\.initial: missing"),
        ({"species.trout.initial": "cos(x)"}, "density cannot be negative"),
        ({"species.trout.velocity": [1]}, r"species\.trout\.velocity: give 2"),
        ({"species.trout.reaction": "1"}, "no meaning in a competition model"),
        ({"species.truot.growth": 1}, "no 'truot'.*did you mean 'trout'"),
        ({"parameters.fishin": 1}, "did you mean 'fishing'"),
        ({"parameters": {"fishing": "a", "a": "fishing"}}, "in terms of itself"),
        (
            {"method.scheme": "semi-implicit"},
            r"method\.scheme: semi-implicit does not fit a competition",
        ),
        ({"method.scheme": "bdf2"}, "did you mean 'dbdf2'"),
        ({"method.scheme": "positive", "method.degree": 2}, r"method\.degree"),
        ({"time.step": "t"}, r"time\.step: cannot depend on time"),
        ({"time.cells": 3}, r"belongs under \[domain\]"),
        ({"domain.x": [1, 0]}, r"domain\.x: give \[low, high\]"),
        ({"domain.cells": 2.5}, r"domain\.cells: .*whole number"),
        ({"domain": {"file": "nowhere.msh"}}, r"domain\.file: there is no file"),
        ({"species": {"brown trout": {}}}, "write brown_trout"),
        ({"time": 3}, "time: should be a table"),
    ],
)
def test_bad_input_names_its_key_and_a_remedy(changes, message):
    with pytest.raises(ecotone.InputError, match=message):
        ecotone.check(ecotone.load("starter", changes))


def test_all_problems_come_at_once():
    broken = STARTER.replace("diffusion = 0.02", "difusion = 0.02").replace(
        "step = 0.1", 'step = "0,1"'
    )
    with pytest.raises(ecotone.InputError) as refusal:
        loaded(broken.replace("initial = 0.2", 'initial = "2x"').replace("= 0.2\n", "= -0.2\n"))
    keys = {problem.partition(":")[0] for problem in refusal.value.problems}
    assert keys == {
        "species.trout.difusion",
        "time.step",
        "species.perch.initial",
        "species.perch.diffusion",
    }


def test_lines_that_are_not_toml_come_at_once_too():
    with pytest.raises(ecotone.InputError, match=r'(?s)write step = 0\.1.*growth = "2\*pi"'):
        loaded(STARTER.replace("step = 0.1", "step = 0,1").replace("growth = 1", "growth = 2*pi"))


NUMBERS = st.floats(1e-9, 1e9) | st.integers(1, 10**6)


@settings(max_examples=60)
@given(
    st.text(st.characters(codec="utf-8"), max_size=30),
    st.lists(st.sampled_from(["u", "Trout", "ørret", "lambda", "S_1"]), min_size=1, unique=True),
    NUMBERS,
    NUMBERS | st.just("1 + x^2"),
)
def test_a_scenario_survives_being_written_and_read(title, names, end, diffusion):
    import unicodedata

    title = unicodedata.normalize("NFC", title)
    scenario = custom(
        LINE, end=end, changes={"title": title}, **{n: {"diffusion": diffusion} for n in names}
    )
    again = loaded(scenario.to_toml())
    assert (again, again.title, again.species) == (scenario, title, tuple(names))
    assert setup_of(again) == setup_of(scenario)


def test_the_published_schema_is_current_and_fits_the_bundled_files():
    import jsonschema

    schema = json.loads((ROOT / "docs/scenario.schema.json").read_text())
    assert schema == json_schema()
    for path in bundled().values():
        jsonschema.validate(tomllib.loads(path.read_text("utf-8")), schema)
    assert not jsonschema.Draft202012Validator(schema).is_valid(
        tomllib.loads(STARTER.replace("growth", "grwth"))
    )


@pytest.mark.parametrize(
    ("title", "page"), [("Форель и окунь в озере", "cp1251"), ("湖のマスとスズキ", "cp932")]
)
def test_other_code_pages_are_named_in_a_warning(title, page):
    with pytest.warns(ecotone.EcotoneWarning, match=page):
        assert (
            loaded(re.sub("title = .*", f'title = "{title}"', STARTER).encode(page)).title == title
        )
