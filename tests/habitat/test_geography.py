"""Outlines, maps and regions from GIS files."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pyogrio
import pyproj
import pytest
import rasterio
import shapely
from helpers import SQUARE, custom, last

import ecotone

UTM = "EPSG:32632"
LAKE = shapely.Polygon(
    [(9.0, 50.0), (9.2, 50.0), (9.2, 50.1), (9.0, 50.1)],
    [[(9.05, 50.02), (9.1, 50.02), (9.1, 50.05)]],
)


def geodesic_km2(shape):
    dense = shapely.orient_polygons(shape.segmentize(0.001))
    return abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(dense)[0]) / 1e6


def write(name, shapes, crs="EPSG:4326", **options):
    if crs != "EPSG:4326":
        move = pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True).transform
        shapes = [shapely.transform(shape, move, interleaved=False) for shape in shapes]
    pyogrio.raw.write(
        name, shapely.to_wkb(shapes), [], [], geometry_type="Polygon", crs=crs, **options
    )
    return name


def plain(shape):
    Path("plain.geojson").write_text(json.dumps(shapely.geometry.mapping(shape)))
    return {"file": "plain.geojson", "crs": "none"}


def raster(name, values, west, north, pixel, crs=None, driver="GTiff"):
    profile = {"height": len(values), "width": values.shape[1], "count": 1, "dtype": "float64"}
    transform = rasterio.Affine(pixel, 0, west, 0, -pixel, north)
    with rasterio.open(
        name, "w", driver, crs=crs, transform=transform, nodata=-99, **profile
    ) as file:
        file.write(values, 1)
    return name


@pytest.mark.filterwarnings("ignore:domain.file. its projection")
@pytest.mark.parametrize(
    ("name", "crs"),
    [("a.geojson", "EPSG:4326"), ("a.shp", "EPSG:4326"), ("a.gpkg", UTM), ("a.shp", "EPSG:3857")],
)
def test_an_outline_has_its_true_area(name, crs):
    found = ecotone.check(custom({"file": write(name, [LAKE], crs), "size": 1, "unit": "km"}, u={}))
    assert found["measure"] == pytest.approx(geodesic_km2(LAKE), rel=3e-3)
    assert found["sides"] == ["shore", "islands", "all"]


@pytest.mark.parametrize("sides", [(179.5, -179.5), (-179.8, -179.2)])
def test_an_island_may_count_its_longitudes_in_another_way_than_the_shore(sides):
    shore, island = shapely.box(179, -18, 181, -16), shapely.box(sides[0], -17.5, sides[1], -16.5)
    name = write("a.geojson", [shapely.Polygon(shore.exterior, [island.exterior])])
    island = shapely.box(sides[0] % 360, -17.5, sides[1] % 360, -16.5)
    found = ecotone.check(custom({"file": name, "size": 20}, u={}))
    assert found["measure"] == pytest.approx(geodesic_km2(shore - island), rel=3e-3)


def test_touching_polygons_are_one_habitat():
    halves = [shapely.box(9, 50, 9.1, 50.1), shapely.box(9.1 + 1e-7, 50, 9.2, 50.1)]
    domain = {"file": write("a.shp", halves), "size": 1.5}
    result = ecotone.run(custom(domain, "imex", 2000, 100, u={"initial": "where(x < 0, 1, 0)"}))
    assert np.ptp(result.fields()["u"]) < 1e-6


@pytest.mark.parametrize("name", ["data/a.shp", "a.zip"])
def test_a_shapefile_cut_short_is_refused(name):
    Path("data").mkdir()
    path = Path(write("data/a.shp", [LAKE, shapely.box(8, 50, 8.1, 50.1)]))
    path.write_bytes(path.read_bytes()[:-8])
    shutil.make_archive("a", "zip", "data")
    with pytest.raises(ecotone.InputError, match=r"domain\.file: a\.shp is cut short"):
        ecotone.check(custom({"file": name, "size": 1}, u={}))


def test_detail_finer_than_the_mesh_is_smoothed():
    angle = np.linspace(0, 2 * np.pi, 5000).repeat(2)
    ragged = shapely.Polygon(
        ((10 + 0.03 * np.sin(700 * angle)) * np.exp(1j * angle)).view(float).reshape(-1, 2)
    )
    speck = shapely.Point(1, 1).buffer(0.01)
    found = ecotone.check(custom(plain(ragged.difference(speck)) | {"size": 1}, u={}))
    assert found["measure"] == pytest.approx(100 * np.pi, rel=3e-3)
    assert found["cells"] < 1500


def test_layers_must_be_chosen():
    write("a.gpkg", [LAKE], layer="lake")
    write("a.gpkg", [shapely.box(8, 50, 8.1, 50.1)], layer="pond", append=True)
    with pytest.raises(ecotone.InputError, match=r"domain\.layer.*lake, pond"):
        ecotone.check(custom({"file": "a.gpkg", "size": 1}, u={}))
    found = ecotone.check(custom({"file": "a.gpkg", "size": 1, "layer": "lake"}, u={}))
    assert found["measure"] == pytest.approx(geodesic_km2(LAKE), rel=3e-3)


def test_a_map_is_reprojected_and_written_back():
    east = 495_000 + 200 * (np.arange(130) + 0.5)
    name = raster("east.tif", np.tile(east / 1e5, (90, 1)), 495_000, 5_553_000, 200, UTM)
    changes = {"maps.east": name, "points.buoy": {"lon": 9.15, "lat": 50.07}}
    scenario = custom(
        {"file": write("a.geojson", [LAKE]), "size": 1},
        "imex",
        changes=changes,
        u={"initial": "east", "diffusion": 0},
    )
    expected = (
        pyproj.Transformer.from_crs("EPSG:4326", UTM, always_xy=True).transform(9.15, 50.07)[0]
        / 1e5
    )
    assert ecotone.run(scenario, "out").series["u_at_buoy"][0] == pytest.approx(expected, rel=1e-7)
    with rasterio.open("out/fields.tif") as image:
        to_image = pyproj.Transformer.from_crs("EPSG:4326", image.crs, always_xy=True).transform
        water, island = image.sample([to_image(9.15, 50.07), to_image(9.09, 50.03)])
        assert (water[0], image.descriptions) == (pytest.approx(expected, rel=1e-4), ("u",))
        assert np.isnan(island[0])


@pytest.mark.parametrize(("name", "driver"), [("m.tif", "GTiff"), ("m.asc", "AAIGrid")])
def test_gaps_at_the_shore_take_the_nearest_value(name, driver):
    values = np.full((20, 20), 7.25)
    values[0], values[:, -1] = -99, -99
    scenario = custom(
        SQUARE,
        changes={"maps.depth": raster(name, values, 0, 1, 0.05, driver=driver)},
        u={"initial": "depth"},
    )
    np.testing.assert_allclose(ecotone.run(scenario).fields(0)["u"], 7.25, rtol=1e-14)


@pytest.mark.parametrize("west", [0.5, 40])
def test_a_map_that_misses_the_habitat_is_refused(west):
    changes = {"maps.depth": raster("m.tif", np.ones((20, 20)), west, 1, 0.05)}
    with pytest.raises(ecotone.InputError, match=r"maps\.depth.*no data for much"):
        ecotone.check(custom(SQUARE, changes=changes, u={}))


@pytest.mark.parametrize("scheme", ["positive", "dbe"])
def test_nothing_is_caught_in_a_reserve(scheme):
    corners = [[2, 2], [7, 3], [4, 8]]
    changes = {"regions.reserve": {"polygon": corners}, "regions.everywhere": {"where": "x > -1"}}
    keys = {"effort": "where(reserve, 0, 0.3)"}
    result = ecotone.run(
        custom(plain(shapely.box(0, 0, 10, 10)) | {"size": 0.7}, scheme, changes=changes, u=keys)
    )
    series, area = result.series, shapely.Polygon(corners).area
    assert series["u_total_reserve"][0] == pytest.approx(area, rel=1e-9)
    assert series["u_yield"][0] == pytest.approx(0.3 * (100 - area), rel=1e-9)
    assert not series["u_yield_reserve"].any()
    np.testing.assert_allclose(series["u_yield_everywhere"], series["u_yield"], rtol=1e-12)
    assert last(result, "catch") + last(result, "total") == pytest.approx(100, rel=1e-9)


def test_a_point_on_land_is_refused():
    with pytest.raises(ecotone.InputError, match=r"points\.buoy: lies outside"):
        ecotone.check(ecotone.load("lake", {"points.buoy": [1.7, 0.1]}))


def test_random_data_follow_their_seed():
    def drawn(formula):
        return ecotone.run(
            custom({**SQUARE, "cells": 60}, "imex", 0.05, u={"initial": formula})
        ).fields(0)["u"]

    first = drawn("random(1)")
    assert np.array_equal(first, drawn("random(1)"))
    assert (first.mean(), first.var()) == pytest.approx((1 / 2, 1 / 12), rel=0.05)
    assert abs(np.corrcoef(first, drawn("random(2)"))[0, 1]) < 0.05
    assert abs(np.corrcoef(first[1:], first[:-1])[0, 1]) < 0.05


def test_without_the_gis_extra_the_error_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyogrio", None)
    with pytest.raises(ecotone.InputError, match=r"domain\.file.*pip install '\.\[gis\]'"):
        ecotone.check(ecotone.load("lake", {"domain.size": 0.777}))
