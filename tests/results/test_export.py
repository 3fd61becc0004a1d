"""`export`, read back by other programs and compared with closed forms."""

import json
import xml.etree.ElementTree as ET
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx.io import XDMFFile
from helpers import LINE, POINT, cli, custom, python

import ecotone
from results.test_interop import WORLD, assert_equals, integral, polynomial, tables

DOMAINS = {
    1: {"shape": "interval", "x": [0, 2], "cells": 3},
    2: {"shape": "rectangle", "x": [0, 2], "cells": [3, 2]},
    3: {"shape": "box", "x": [0, 2], "cells": 2},
}
# In a process of its own, as h5py cannot be loaded beside PETSc.
READERS = """
import json, sys, meshio, pyvista
found = []
for name in sys.argv[1:]:
    with meshio.xdmf.TimeSeriesReader(f"{name}.xdmf") as reader:
        points = reader.read_points_cells()[0]
        steps = [reader.read_data(k) for k in range(reader.num_steps)]
    reader = pyvista.get_reader(f"{name}.xdmf")
    reader.set_active_time_value(0.5)
    grid, single = reader.read()["fields"], meshio.read(f"{name}-half.xdmf")
    seen = [(t, points, data["u"]) for t, data, _ in steps]
    seen += [(0.5, grid.points, grid["u"]), (0.5, single.points, single.point_data["u"])]
    found.append([(t, x.tolist(), u.tolist()) for t, x, u in seen])
print(json.dumps(found))
"""


def stored(dimension, degree, name="out"):
    scenario = tables(degree, initial=polynomial(dimension, degree)[0])
    return ecotone.run(scenario | {"domain": DOMAINS[dimension]}, name)


def test_other_programs_read_it():
    cases = {"line": (1, 2), "plane": (2, 3), "solid": (3, 2)}
    for name, (dimension, degree) in cases.items():
        stored(dimension, degree, name)
        ecotone.export(name, f"{name}.xdmf")
        ecotone.export(name, f"{name}-half.xdmf", time=0.5)
        for file in (f"{name}.xdmf", f"{name}-half.xdmf"):
            with XDMFFile(WORLD, file, "r") as opened:
                mesh = opened.read_mesh()
            assert mesh.topology.dim == dimension
            assert integral(1 * ufl.dx(mesh), mesh) == pytest.approx(2, rel=1e-12)
    for case, seen in zip(cases.values(), json.loads(python("-c", READERS, *cases)), strict=True):
        assert [t for t, _, _ in seen] == [0, 0.5, 1, 0.5, 0.5]
        for t, points, field in seen:
            exact = polynomial(*case)[1](np.transpose(points)) + t
            np.testing.assert_allclose(field, exact, rtol=1e-11)


def test_it_gives_the_same_habitat_as_a_file_and_as_a_mesh():
    first, (formula, start) = stored(2, 2), polynomial(2, 2)
    assert "new/a & b.h5" in cli("export", "out", "new/a & b.xdmf").stdout
    assert sorted(path.name for path in Path("new").iterdir()) == ["a & b.h5", "a & b.xdmf"]
    file, scenario = Path("new").rename("moved") / "a & b.xdmf", tables(2, initial=formula)
    with XDMFFile(WORLD, file, "r") as opened:
        mesh = opened.read_mesh()
    for again in (
        ecotone.run(scenario | {"domain": {"file": str(file)}}),
        ecotone.run(scenario, mesh=mesh),
    ):
        assert again.info["cells"] == first.info["cells"]
        np.testing.assert_allclose(again.series["u_total"], first.series["u_total"], rtol=1e-12)
        assert_equals(again.functions()["u"], lambda x: start(x) + 1)


def test_nothing_is_replaced_unasked_or_lost_on_failure():
    ecotone.run(custom(LINE, "dbe", step=0.5, żubr={}), "out")
    Path("a.h5").write_text("mine")
    with pytest.raises(ecotone.InputError, match=r"a\.h5 exists already.*--overwrite"):
        ecotone.export("out", "a.xdmf")
    assert Path("a.h5").read_text() == "mine"
    ecotone.export("out", "a.xdmf", overwrite=True)
    assert {each.get("Name") for each in ET.parse("a.xdmf").iter("Attribute")} == {"żubr"}
    before = {path: path.read_bytes() for path in Path().glob("*.*")}
    Path("out/fields/000001.npy").write_bytes(b"")
    with pytest.raises(ecotone.InputError, match=r"000001\.npy: is missing or incomplete"):
        ecotone.export("out", "a.xdmf", overwrite=True)
    assert {path: path.read_bytes() for path in Path().glob("*.*")} == before


@pytest.mark.parametrize(
    ("folder", "file", "time", "problem"),
    [
        ("out", "a.vtu", None, "does not end in .xdmf"),
        ("out", "a:b.xdmf", None, "rename it"),
        ("out", "out/fields.xdmf", None, "part of a run"),
        ("out", "out/run.json/a.xdmf", None, "cannot write"),
        ("out", "a.xdmf", 0.4, "--time: none at t = 0.4.* nearest, t = 0.5"),
        ("out", "a.xdmf", "2020-03-01", "--time: .* give a number"),
        ("point", "a.xdmf", None, "well-mixed"),
        (".", "a.xdmf", None, "not a run's folder"),
    ],
)
def test_bad_input_is_refused(folder, file, time, problem):
    stored(1, 2)
    ecotone.run(custom(POINT, u={}), "point")
    with pytest.raises(ecotone.InputError, match=problem):
        ecotone.export(folder, file, time=time, overwrite=True)
    assert sorted(path.name for path in Path().iterdir()) == ["out", "point"]
