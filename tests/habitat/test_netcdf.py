"""NetCDF maps, steady and changing. The fields are linear, so the right values are exact."""

import datetime as dt
import tracemalloc

import numpy as np
import pyproj
import pytest
import xarray as xr
from helpers import SQUARE, assert_same_run, cli, custom, last

import ecotone
from ecotone.formulas.expression import leaf
from ecotone.habitat.data import netcdf, spool
from ecotone.habitat.sampling import Sampler
from ecotone.habitat.survey import survey
from ecotone.inputs.formats import netcdf as headers
from ecotone.inputs.scenario import setup_of

LON, LAT = np.arange(0, 10.1, 0.5), np.arange(60, 49.9, -0.5)
AXES, GRID, FIELD = {"lon": LON, "lat": LAT}, ("lat", "lon"), LON + 2 * LAT[:, None]
SPOT, VALUE = (4.2, 54.1), 4.2 + 2 * 54.1
MARCH = {"start": "2020-03-01", "unit": "day", "end": 1}
POLAR = {
    "grid_mapping_name": "polar_stereographic",
    "straight_vertical_longitude_from_pole": -45.0,
    "latitude_of_projection_origin": 90.0,
    "standard_parallel": 70.0,
}
ROTATED = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 40.0,
    "grid_north_pole_longitude": -170.0,
}


@pytest.fixture(autouse=True)
def in_this_process(request, monkeypatch):
    """A process for each file costs a second. SciPy's reader needs no HDF5, and so no process."""
    if request.node.get_closest_marker("ranks"):
        return
    for module in (headers, spool):
        monkeypatch.setattr(module, "isolated", lambda function, *values: function(*values))
    options = {"engine": "scipy", "decode_times": False, "decode_timedelta": False}
    for module in (headers, netcdf):
        monkeypatch.setattr(module, "opened", lambda path, key: xr.open_dataset(path, **options))


def save(variables, axes=AXES, **encoding):
    xr.Dataset(variables, axes).to_netcdf("sea.nc", engine="scipy", encoding=encoding)


def sea(lon=4.5, time=None, u=None, **options):
    domain = {"shape": "rectangle", "x": [lon - 1.5, lon + 1.5], "y": [53, 56], "cells": 6}
    changes = {"maps.a": {"file": "sea.nc", **options}, "time": time or {"end": 1}}
    return custom(domain | {"crs": "EPSG:4326"}, changes=changes, u=u or {})


def sampler(scenario, spot=SPOT):
    habitat = survey(setup_of(scenario))
    point = habitat.geometry.frame.inward(np.array([spot]), "EPSG:4326")
    return Sampler(habitat.data, lambda: point, 1)


def value(scenario, spot=SPOT, t=None):
    return sampler(scenario, spot)(leaf("map" if t is None else "changing", "a"), t or 0.0)[0]


def records(times, values=None, **attributes):
    values = np.arange(len(times)) if values is None else np.asarray(values)
    axes = AXES | {"time": ("time", np.asarray(times, float), attributes)}
    save({"a": (("time", *GRID), values[:, None, None] + 0 * FIELD)}, axes)


def plane(crs, reach):
    """A grid around SPOT: its x and y, and the longitude and latitude of each node."""
    move = pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True).transform
    x, y = (middle + np.linspace(-reach, reach, 61) for middle in move(*SPOT))
    return x, y, *move(*np.meshgrid(x, y), direction="INVERSE")


def test_packing_and_fill_values():
    field = np.where((LON == 5.5) & (LAT[:, None] == 55.5), np.nan, FIELD)
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 100.0, "_FillValue": -32768}
    save({"heat": (GRID[::-1], field.T)}, heat=packing)
    assert value(sea()) == pytest.approx(VALUE)
    assert value(sea(), (5.5, 55.5)) == pytest.approx(116.5, abs=1.01)


@pytest.mark.parametrize("middle", [0, 180])
@pytest.mark.parametrize(
    "lon", [np.arange(0, 360.0), np.arange(-180, 181.0), np.r_[0:9.0, 170:190, 351:360]]
)
def test_the_seam_of_longitude(lon, middle):
    lon = lon[np.abs((lon - middle + 180) % 360 - 180) < 20] if len(lon) < 360 else lon
    east = (lon - middle + 180) % 360 - 180
    save({"a": (GRID, east + 0 * LAT[:, None])}, AXES | {"lon": lon})
    assert value(sea(middle), (middle - 0.4, 54)) == pytest.approx(-0.4)
    if len(lon) < 360:
        with pytest.raises(ecotone.InputError, match="no data for much"):
            ecotone.check(sea(90))


@pytest.mark.parametrize(
    ("mapping", "crs", "reach", "unit"),
    [
        (POLAR, "EPSG:3413", 5e5, "km"),
        (ROTATED, "+proj=ob_tran +o_proj=longlat +o_lat_p=40 +lon_0=10 +datum=WGS84", 5, "degrees"),
    ],
)
def test_projected_and_curvilinear_grids(mapping, crs, reach, unit):
    x, y, lon, lat = plane(crs, reach)
    scale, dims = 1000 if unit == "km" else 1, ("y", "x")
    axes = {"x": ("x", x / scale, {"units": unit}), "y": ("y", y / scale, {"units": unit})}
    save({"a": (dims, lon + 2 * lat, {"grid_mapping": "crs"}), "crs": ((), 0, mapping)}, axes)
    assert value(sea(), (3.3, 55.2)) == pytest.approx(3.3 + 2 * 55.2, abs=2e-3)
    save({"a": (dims, lon + 2 * lat)}, {"lon": (dims, lon), "lat": (dims, lat)})
    assert value(sea(), (3.3, 55.2)) == pytest.approx(3.3 + 2 * 55.2, abs=2e-3)
    save({"a": (dims, lon)}, {"lon": (dims, 0 * lon), "lat": (dims, 0 * lat)})
    with pytest.raises(ecotone.InputError, match="no data for much"):
        ecotone.check(sea())


@pytest.mark.parametrize(
    ("name", "sea_and_land", "attributes"),
    [
        ("mask_rho", (1, 0), {"flag_values": [0, 1], "flag_meanings": "land water"}),
        ("mask", (1, 2), {"flag_masks": [1, 2, 4], "flag_meanings": "water land ice"}),
        ("m", (0, 1), {"standard_name": "land_binary_mask"}),
    ],
)
def test_land_does_not_cool_the_sea(name, sea_and_land, attributes):
    land = (LON > 5.6) & (FIELD > 0)
    flags = np.where(land, *sea_and_land[::-1])
    save({"a": (GRID, np.where(land, 3.5, 7)), name: (GRID, flags, attributes)})
    assert value(sea(), (5.9, 54)) == pytest.approx(7)
    assert value(sea(mask=False), (5.75, 54)) == pytest.approx(5.25)


def test_a_depth_is_chosen():
    depth = ("depth", [3000.0, 1000, 0], {"positive": "down", "units": "cm"})
    save({"a": (("depth", *GRID), FIELD + np.c_[[30, 10, 0]][..., None])}, AXES | {"depth": depth})
    choices = [{"depth": 25}, {"depth": "surface"}, {"depth": "bottom"}, {"level": 2}]
    assert [value(sea(**each)) - VALUE for each in choices] == pytest.approx([25, 0, 30, 10])
    with pytest.raises(ecotone.InputError, match=r"maps\.a\.depth: is 50; give 0 to 30"):
        value(sea(depth=50))
    with pytest.warns(ecotone.EcotoneWarning, match="top one is used"):
        value(sea())


def test_levels_that_follow_the_bed():
    """The variable is each level's own depth, by the formula of the CF conventions."""
    s, bed = np.linspace(-0.9, -0.1, 5), FIELD
    terms = {
        "standard_name": "ocean_s_coordinate_g2",
        "formula_terms": "s: s_rho C: Cs eta: zeta depth: h depth_c: hc",
    }
    depth = -bed * (20 * s[:, None, None] + bed * s[:, None, None] ** 3) / (20 + bed)
    variables = {"a": (("s_rho", *GRID), depth), "h": (GRID, bed), "Cs": ("s_rho", s**3), "hc": 20}
    save(variables, AXES | {"s_rho": ("s_rho", s, terms)})
    assert value(sea(depth=33)) == pytest.approx(33)


@pytest.mark.parametrize(
    ("times", "units", "calendar", "expected"),
    [
        (20 * 365 + np.arange(57, 62), "days since 2000-01-01", "noleap", 2),
        (20 * 360 + 30 * np.arange(5), "days since 2000-01-01", "360_day", 2),
        (720 + np.arange(5), "months since 1960-01-01", "360", 2),
        ([0, 24, 48, 72], "Hours Since 2020-02-29 00:00:00 -06:00", "standard", 0.75),
        ([2, 1, 0], "days since 2020-03-01", "gregorian", 2),
    ],
)
def test_calendars(times, units, calendar, expected):
    records(times, units=units, calendar=calendar)
    assert value(sea(time=MARCH), t=0) == pytest.approx(expected)


def test_records_must_cover_the_run():
    records([0, 10, 20, 30], units="days since 2019-01-01")
    with pytest.raises(ecotone.InputError, match=r"covers 2019-01-01 to 2019-01-31.*a\.repeat"):
        ecotone.check(sea(time=MARCH))
    with pytest.raises(ecotone.InputError, match=r"records have dates; give time\.start"):
        ecotone.check(sea())


def test_a_repeating_map_drives_growth():
    records([0, 1, 3], [0.1, 0.5, -0.2])
    scenario = sea(time={"end": 8, "tolerance": 1e-9}, u={"reaction": "a*u"}, repeat=4)
    season = np.trapezoid([0.1, 0.5, -0.2, 0.1], [0, 1, 3, 4])
    assert last(ecotone.run(scenario)) == pytest.approx(np.exp(2 * season), rel=1e-7)


@pytest.mark.parametrize("scheme", ["dbdf2", "imex", "positive", "adaptive"])
def test_a_changing_map_drives_a_step_as_its_formula_would(scheme):
    """Through records that the loops hold, in a current, a capacity and an effort.

    The current keeps its direction: where it turns, `positive` upwinds each record by itself.
    """
    records([0, 1, 3], [0.1, 0.5, 0.2])

    def run(a):
        keys = {
            "reaction": f"u*(1 - u/(1 + {a}*sin(x)))",
            "velocity": [f"{a}*cos(y)", 0],
            "effort": f"0.3 + {a}*y/400",
            "diffusion": 0.5,
        }
        scenario = sea(time={"end": 2.5, "step": 0.07, "tolerance": 1e-9}, u=keys)
        plane = {"domain": SQUARE | {"x": [3, 6], "y": [53, 56], "cells": 6}}
        return ecotone.run(scenario.replace(plane | {"method.scheme": scheme, "method.degree": 1}))

    formula = "(0.1 + 0.4*min(t, 1) - 0.15*max(t - 1, 0))"
    assert_same_run(run("a"), run(formula), 1e-7)


def test_a_repeating_map_is_analysed():
    records([0, 1, 3], [0.1, 0.5, -0.2])
    keys = {"reaction": "a*u - u^2", "diffusion": 5000}
    answer = ecotone.analyse(sea(time={"end": 8, "period": 4}, u=keys, repeat=True))
    season = np.trapezoid([0.1, 0.5, -0.2, 0.1], [0, 1, 3, 4])
    assert answer["persistence"]["u"] == pytest.approx(season / 4, rel=1e-4)


def test_only_the_records_in_use_are_held():
    records(np.arange(400))
    at = sampler(sea(time={"end": 399}))
    tracemalloc.start()
    values = [at(leaf("changing", "a"), t)[0] for t in np.arange(0.5, 399, 10)]
    held = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert values == pytest.approx(np.arange(0.5, 399, 10))
    assert isinstance(at.data.maps["a"].records, spool.Spool)
    assert held < 400 * FIELD.nbytes / 10


@pytest.mark.parametrize("axes", ["compass", "grid"])
def test_a_current_is_turned_into_the_plane(axes):
    """The habitat's plane is UTM, in which north is some degrees off y."""
    *_, lon, lat = plane("EPSG:3413", 5e5)
    dims, move = ("j", "i"), pyproj.Transformer.from_crs(4326, 32632, always_xy=True).transform
    ones = np.ones(lon.shape)
    save({"a": (dims, 3 * ones), "b": (dims, 4 * ones)}, {"lon": (dims, lon), "lat": (dims, lat)})
    x, y = move(*SPOT)
    domain = SQUARE | {"x": [x - 1e4, x + 1e4], "y": [y - 1e4, y + 1e4], "crs": "EPSG:32632"}
    changes = {"domain": domain, "maps.b": "sea.nc", "species.u.velocity": ["a", "b"]}
    scenario = sea().replace(changes)
    with pytest.raises(ecotone.InputError, match=r"maps\.a\.axes"):
        ecotone.check(scenario)
    scenario = scenario.replace({"maps.a.axes": axes})
    # Grid north of this polar projection lies (longitude + 45°) east of true north.
    bearing = np.degrees(np.arctan2(3, 4)) + (axes == "grid") * (SPOT[0] + 45)
    ahead = np.subtract(move(*pyproj.Geod(ellps="WGS84").fwd(*SPOT, bearing, 10)[:2]), (x, y))
    velocity = [sampler(scenario)(v)[0] for v in setup_of(scenario).system.species["u"].velocity]
    assert velocity == pytest.approx(5 * ahead / np.hypot(*ahead), abs=2e-3)


@pytest.mark.ranks
def test_a_changing_map_on_two_ranks():
    """Through the real reader, in its own process."""
    time = ("time", [0.0, 1, 2], {"units": "days since 2020-03-01"})
    field = np.multiply.outer([0, 1, -1], FIELD - 113) / 10
    save({"a": (("time", *GRID), field)}, AXES | {"time": time})
    keys = {"reaction": "a*u", "diffusion": 5000}
    scenario = sea(time=MARCH | {"end": dt.date(2020, 3, 3), "step": 0.1}, u=keys)
    alone = ecotone.run(scenario.replace({"method.scheme": "imex"}), "one")
    cli("run", "one/scenario.toml", "-n", 2, "--out", "two")
    both = ecotone.open_run("two")
    assert np.array_equal(both.series.pop("date"), alone.series.pop("date"))
    assert np.ptp(alone.fields()["u"]) > 0.01
    assert_same_run(both, alone, 1e-9)
