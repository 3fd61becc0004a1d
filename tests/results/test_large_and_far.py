"""Files at the edges of their formats: offsets beyond 2 GiB, and zones across longitude 180."""

import json
import xml.etree.ElementTree as ET
from pathlib import Path

import numpy as np
import pyproj
import pytest
import shapely
from helpers import LINE, custom

import ecotone
from ecotone.habitat.frame import DEGREES
from ecotone.habitat.survey import survey
from ecotone.inputs.scenario import setup_of
from ecotone.results import atlas, xdmf
from results.test_results import through_pyvista


def test_only_species_that_start_beyond_a_32_bit_offset_are_copied():
    nodes = (2**31 - xdmf.HEADER_BYTES) // 16  # the third species starts at 2**31 exactly
    assert list(xdmf.copy_names(0, 4, nodes)) == [2, 3]
    assert list(xdmf.copy_names(0, 4, nodes - 1)) == [3]


def test_far_species_are_indexed_in_files_of_their_own(monkeypatch):
    """With the limit scaled down, from the middle of a run that was begun without copies."""

    def run(end, **options):
        species = {name: {"initial": k, "source": "x"} for k, name in enumerate("abc")}
        changes = {"output.fields_every": 1, "output.report": False}
        return ecotone.run(custom(LINE, "imex", end, changes=changes, **species), "out", **options)

    limit = xdmf.HEADER_BYTES + 8 * len(run(1).points)
    monkeypatch.setattr(xdmf, "_FURTHEST_SEEK", limit)
    result = run(2, resume=True)
    newest = ET.parse("out/fields.xdmf").findall(".//Grid/Grid")[-1]
    assert max(int(item.get("Seek")) for item in newest.iter("DataItem")) == limit
    assert result.times.tolist() == [0, 1, 2]
    for t, grid in through_pyvista("out"):
        for name, field in result.fields(t).items():
            assert np.array_equal(grid.point_data[name], field)
    run(1, overwrite=True)
    assert not list(Path("out/fields").glob("000002*"))


@pytest.mark.parametrize(
    ("crs", "x", "y"),
    [(DEGREES, [179, 181], [-18, -16]), ("EPSG:6931", [-1e5, 1e5], [-1e5, 1e5])],
    ids=["Fiji", "the North Pole"],
)
def test_zones_are_cut_at_the_antimeridian(crs, x, y):
    """A closed middle, which is a hole in the open water around it."""
    domain = {"shape": "rectangle", "x": x, "y": y, "cells": 21, "crs": crs, "unit": "km"}
    mesh = survey(setup_of(custom(domain, u={}))).geometry
    closed = 1.0 * (np.hypot(*mesh.points.T) < 60)
    features = json.loads(atlas.zones(mesh, mesh.points, closed, {"closed": closed}))["features"]
    assert len(features) == 2
    assert sum(each["properties"]["share"] for each in features) == pytest.approx(1)
    whole = mesh.volumes.sum()
    for feature in features:
        shape = shapely.geometry.shape(feature["geometry"])
        assert shape.is_valid
        assert shape.bounds[::2] == (-180, 180)
        area = pyproj.Geod(ellps="WGS84").geometry_area_perimeter(shape.segmentize(0.1))[0] / 1e6
        assert area == pytest.approx(feature["properties"]["share"] * whole, rel=5e-3)
