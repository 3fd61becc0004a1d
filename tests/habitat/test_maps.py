"""Rasters and soundings that could be misread."""

from pathlib import Path

import numpy as np
import pyproj
import pytest
import rasterio
from helpers import LINE, custom
from PIL import Image

import ecotone
from habitat.test_geography import UTM, raster

POND = {"shape": "rectangle", "x": [0, 4], "y": [0, 3], "cells": [8, 6]}
HEADER = "ncols 4\nnrows 3\nxllcorner 0\nyllcorner 0\ncellsize 1\n"
ROW = "7.5 7.5 7.5 7.5\n"


def read(name, text=None, domain=POND, **options):
    """The least, the mean and the most."""
    if text is not None:
        Path(name).write_text(text)
    scenario = custom(domain, changes={"maps.depth": {"file": name, **options}}, u={})
    found = ecotone.check(scenario)["data"]["depth"]
    return found["low"], found["mean"], found["high"]


@pytest.mark.parametrize("gap", ["NA", "null", "nan", "*"])
def test_text_in_an_ascii_grid_is_a_gap(gap):
    text = f"{HEADER}{ROW}7.5 {gap} {gap} 7.5\n{ROW}"
    assert read("m.asc", text) == pytest.approx([7.5] * 3)


@pytest.mark.parametrize(
    ("row", "cause"),
    [("7.5 7.5 7.5", "12 values.*has 11; line 7 has 3"), ("7.5 deep 1 1", "line 7: 'deep'")],
)
def test_a_damaged_ascii_grid_is_refused(row, cause):
    with pytest.raises(ecotone.InputError, match=cause):
        read("m.asc", f"{HEADER}{ROW}{row}\n{ROW}")


def test_a_fill_value_that_is_not_declared():
    bed = np.full((3, 4), -12.0)
    bed[1, 1] = -9999
    with pytest.warns(ecotone.EcotoneWarning, match=r"-9999 looks like.*depth\.nodata"):
        assert read(raster("m.tif", bed, 0, 3, 1)) == pytest.approx([-12] * 3)
    assert read("m.tif", nodata=-9999) == pytest.approx([-12] * 3)
    assert read("m.tif", nodata=False)[0] == pytest.approx(-9999)


@pytest.mark.parametrize(
    ("low", "high", "fill"), [(0, 3500, -999), (-6000, 0, -9999), (0, 3500, 9999)]
)
def test_a_fill_value_among_mountains_and_trenches(low, high, fill):
    bed = np.linspace(low, high, 12).reshape(3, 4)
    bed[1, 1] = fill
    with pytest.warns(ecotone.EcotoneWarning, match="looks like a fill value"):
        assert read(raster("m.tif", bed, 0, 3, 1))[::2] == pytest.approx([low, high])


def test_a_real_depth_is_not_taken_for_a_fill_value():
    bed = np.linspace(-999, -100, 12).reshape(3, 4)
    assert read(raster("m.tif", bed, 0, 3, 1))[0] == pytest.approx(-999)


def test_classes_are_not_interpolated():
    cover = raster("m.tif", np.array([[1.0, 3, 1, 3]] * 3), 0, 3, 1)
    regions = {"weed": {"where": "cover == 3"}, "none": {"where": "1 < cover < 3"}}
    scenario = custom(POND, changes={"maps.cover": cover, "regions": regions}, u={})
    with pytest.warns(ecotone.EcotoneWarning, match="taken as classes"):
        assert ecotone.check(scenario)["regions"] == pytest.approx({"weed": 6, "none": 0})
    assert ecotone.check(scenario.replace({"maps.cover.between": "linear"}))["regions"]["none"] > 6


@pytest.mark.parametrize("middle", [-40, 0])
def test_longitudes_from_0_to_360(middle):
    east = (np.arange(0.5, 360) - middle + 180) % 360 - 180
    name = raster("m.tif", np.tile(east, (20, 1)), 0, 10, 1, "EPSG:4326")
    bank = POND | {"x": [middle - 2, middle + 3], "crs": "EPSG:4326"}
    assert read(name, domain=bank) == pytest.approx([-2, 0.5, 3], abs=1e-3)


def test_a_picture_without_a_place_is_refused():
    Image.fromarray(np.ones((3, 4), np.float32)).save("m.tif")
    with pytest.raises(ecotone.InputError, match="not georeferenced"):
        read("m.tif")


def test_a_local_system_shares_the_domains():
    Path("m.prj").write_text('LOCAL_CS["Site grid",UNIT["metre",1]]')
    text = HEADER.replace("xllcorner 0", "xllcorner 500000") + "1 2 3 4\n" * 3
    site = POND | {"x": [500_000, 500_004], "crs": UTM}
    assert read("m.asc", text, site) == pytest.approx([1, 2.5, 4])


def test_a_rotated_raster():
    column, row = np.meshgrid(np.arange(20) + 0.5, np.arange(20) + 0.5)
    x, y = 0.8 * column - 0.6 * row, 0.6 * column + 0.8 * row - 12
    profile = {"dtype": "float64", "transform": rasterio.Affine(0.8, -0.6, 0, 0.6, 0.8, -12)}
    with rasterio.open("m.tif", "w", "GTiff", 20, 20, 1, **profile) as file:
        file.write(x + 2 * y, 1)
    assert read("m.tif") == pytest.approx([0, 5, 10], abs=1e-9)


@pytest.mark.parametrize(
    ("header", "form"),
    [("x,y,depth", "{},{},{}"), ("", "{} {} {}"), ("id;Easting;Northing;Depth (m)", "A;{};{};{}")],
)
def test_soundings_of_a_slope_with_repeats(header, form):
    sites = np.vstack([np.random.default_rng(0).random((30, 2)), [[0, 0], [0, 1], [1, 0], [1, 1]]])
    rows = [(x, y, 10 + x + 2 * y + slip) for x, y in sites * [4, 3] for slip in (-1, 1)]
    text = "\n".join([header, *(form.format(*row) for row in rows)])
    assert read("m.csv", text) == pytest.approx([10, 15, 20])


def test_soundings_in_degrees_on_a_projected_habitat():
    move = pyproj.Transformer.from_crs(UTM, "EPSG:4326", always_xy=True).transform
    corners = [(*move(5e5 + x, 5e6 + y), x) for x in (-1, 5) for y in (-1, 4)]
    text = "lat,lon,depth\n" + "".join(f"{lat},{lon},{x}\n" for lon, lat, x in corners)
    site = POND | {"x": [5e5, 5e5 + 4], "y": [5e6, 5e6 + 3], "crs": UTM}
    assert read("m.csv", text, site) == pytest.approx([0, 2, 4], abs=1e-6)


def test_soundings_along_a_line():
    assert read("m.csv", "x,depth\n1,0\n0,0\n0.5,4\n", LINE) == pytest.approx([0, 2, 4])
    with pytest.raises(ecotone.InputError, match="lie in a line"):
        read("m.csv", "x,y,depth\n0,0,1\n1,1,2\n2,2,3\n")


def test_check_draws_every_map_and_table(monkeypatch):
    figures = []
    monkeypatch.setattr("ecotone.pages.habitat.save", lambda *given: figures.append(given[-1]))
    Path("m.asc").write_text(HEADER + "1 2 3 4\n" * 3)
    Path("heat.csv").write_text("t,heat\n0,5\n1,9\n")
    changes = {"maps.depth": "m.asc", "tables.heat": "heat.csv"}
    ecotone.check(custom(POND, changes=changes, u={}), "out")
    titles = [axes.get_title() for axes in figures[0].axes]
    assert {"depth: 1 to 4", "heat: 5 to 9 during the run"} <= set(titles)
