"""The pinned versions of both builds agree with pyproject.toml."""

import re
import tomllib

import pytest
from helpers import ROOT
from packaging.requirements import Requirement

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
NEEDED = [*PROJECT["dependencies"], *PROJECT["optional-dependencies"]["gis"]]
CONDA_NAMES = {"gmsh": "python-gmsh", "matplotlib": "matplotlib-base"}


@pytest.mark.parametrize(
    ("file", "pin", "names"),
    [
        ("environment.yml", r"^  - ([\w-]+)=([\w.]+)", CONDA_NAMES),
        ("requirements.txt", r"^([\w-]+)==([\w.]+)", {}),
    ],
    ids=["conda", "wheel"],
)
def test_every_dependency_is_pinned_within_its_bounds(file, pin, names):
    pinned = dict(re.findall(pin, (ROOT / file).read_text(), re.M))
    for needed in map(Requirement, NEEDED):
        name = needed.name.lower()
        assert pinned[names.get(name, name)] in needed.specifier, name
