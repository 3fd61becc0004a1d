"""What is connected to what, the antimeridian, coordinate systems, and archives."""

import zipfile
from pathlib import Path

import numpy as np
import pyogrio
import pytest
import shapely
from helpers import SQUARE, custom
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from shapely import LineString, MultiPolygon, Polygon, box

import ecotone
from ecotone.habitat.survey import survey
from ecotone.inputs import limits
from ecotone.inputs.scenario import setup_of
from habitat.test_geography import LAKE, UTM, geodesic_km2, plain, write

POND, DISC = box(0, 0, 10, 6), shapely.Point(5, 3).buffer(5, 64)
SHAPEFILE = ("shp", "shx", "dbf", "prj")


def area(name, size=3, **keys):
    return ecotone.check(custom({"file": name, "size": size, **keys}, u={}))["measure"]


def bodies(cells):
    """How many groups of cells share no corner."""
    links = coo_array((np.ones(cells.size), (cells.ravel(), np.roll(cells, 1, 1).ravel())))
    links.resize(cells.max() + 1, cells.max() + 1)
    return len(np.unique(connected_components(links, directed=False)[1][cells]))


@pytest.mark.parametrize(
    ("shape", "count"),
    [
        (DISC - LineString([(3, -4), (5, 3), (4, 10)]).buffer(0.001), 2),
        (POND - box(5, 0.02, 5.01, 7), 1),
        (box(0, 0, 4, 4) | box(6, 0, 10, 4) | box(3, 2, 7, 2.01), 1),
        (MultiPolygon([box(0, 0, 4, 4), box(4, 4, 8, 8)]), 2),
        (Polygon([(0, 0), (9, 3), (9, 10), (0, 10)], [[(3, 1), (5, 5), (2, 5)]]), 1),
        (Polygon([(0, 0), (9, 0), (9, 5), (14, 7), (9, 5 + 1e-9), (9, 9), (0, 9)]), 1),
    ],
    ids=["dam", "jetty", "channel", "corners that touch", "island on the shore", "spike"],
)
def test_a_mesh_connects_what_the_outline_does(shape, count):
    geometry = survey(setup_of(custom(plain(shape) | {"size": 1}, u={}))).geometry
    assert bodies(geometry.cells) == count
    assert geometry.volumes.sum() == pytest.approx(shape.area, rel=2e-3)


def test_a_fence_that_ends_on_the_shore_holds():
    fence = DISC & box(3, -9, 3.02, 19)
    regions = {
        "fence": {"polygon": list(map(list, fence.exterior.coords))},
        "east": {"where": "x > 4"},
    }
    keys = {"diffusion": "where(fence, 0, 10)", "initial": "x < 2"}
    scenario = custom(plain(DISC) | {"size": 1}, "imex", 5, changes={"regions": regions}, u=keys)
    series = ecotone.run(scenario).series
    assert series["u_total"][-1] > 5
    assert series["u_total_east"][-1] == pytest.approx(0, abs=1e-9)


def test_a_fence_that_the_mesh_cannot_follow_is_named():
    changes = {"regions.fence": {"polygon": [[0.2, -1], [0.23, -1], [0.73, 2], [0.7, 2]]}}
    with pytest.warns(ecotone.EcotoneWarning, match=r"regions\.fence: is thinner than the mesh"):
        ecotone.check(custom(SQUARE, changes=changes, u={"diffusion": "1 - fence"}))


@pytest.mark.parametrize(
    "shapes",
    [[box(179.5, -17, -179.5, -16)], [box(179.5, -17, 180, -16), box(-180, -17, -179.5, -16)]],
    ids=["jumps", "cut"],
)
def test_a_reef_across_the_antimeridian(shapes):
    scenario = custom({"file": write("a.geojson", shapes), "size": 20}, u={})
    geometry = survey(setup_of(scenario)).geometry
    assert geometry.volumes.sum() == pytest.approx(geodesic_km2(box(0, -17, 1, -16)), rel=2e-3)
    assert bodies(geometry.cells) == 1


def test_distortion_away_from_the_centre():
    ocean = box(-30, -26, -20, 26)
    with pytest.warns(ecotone.EcotoneWarning, match="distorts areas"):
        found = area(write("a.shp", [ocean], "EPSG:3857"), 300, unit="km")
    assert found == pytest.approx(geodesic_km2(ocean), rel=3e-3)


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
@pytest.mark.parametrize(
    ("name", "options"), [("a.shp", {}), ("a.gpkg", {"layer_options": {"SRID": "0"}})]
)
def test_a_missing_coordinate_system_is_named(name, options):
    pyogrio.raw.write(name, shapely.to_wkb([POND]), [], [], geometry_type="Polygon", **options)
    with pytest.warns(ecotone.EcotoneWarning, match=r"domain\.crs.*no coordinate system"):
        assert area(name) == pytest.approx(60)


def zipped(stem, parts=SHAPEFILE):
    write("a.shp", [LAKE], UTM)
    with zipfile.ZipFile("lake.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("__MACOSX/._a.shp", "resource fork")
        for part in parts:
            archive.writestr(f"{stem}.{part}", Path(f"a.{part}").read_bytes())
    return "lake.zip"


@pytest.mark.parametrize("stem", ["../out/side", "GIS data\\Lac Léman"])
def test_an_archive_is_not_unpacked_by_its_names(stem, tmp_path):
    name = zipped(stem)
    before = set(tmp_path.iterdir())
    assert area(name, unit="km") == pytest.approx(geodesic_km2(LAKE), rel=3e-3)
    assert set(tmp_path.iterdir()) == before
    assert not (tmp_path.parent / "out").exists()


def test_bad_archives_are_refused(monkeypatch):
    with pytest.raises(ecotone.InputError, match=r"lacks its \.shx"):
        area(zipped("a", ["shp"]))
    with zipfile.ZipFile("pointer.zip", "w") as archive:
        source = "<OGRVRTLayer name='a'><SrcDataSource>a.shp</SrcDataSource></OGRVRTLayer>"
        archive.writestr("a.kml", f"<OGRVRTDataSource>{source}</OGRVRTDataSource>")
    with pytest.raises(ecotone.InputError, match="is not KML"):
        area("pointer.zip")
    monkeypatch.setattr(limits, "ARCHIVE_BYTES", 100)
    with pytest.raises(ecotone.InputError, match="unpacks to more than 100 bytes"):
        area(zipped("a"))
