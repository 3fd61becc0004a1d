"""The finer rules of the CF conventions. Each right value follows from the rule alone."""

import datetime as dt
import os
from pathlib import Path

import numpy as np
import pyproj
import pytest
from helpers import last, python

import ecotone
from ecotone.inputs.formats.classic import require_whole
from habitat.test_netcdf import (
    AXES,
    FIELD,
    GRID,
    LAT,
    LON,
    MARCH,
    SPOT,
    VALUE,
    in_this_process,  # noqa: F401
    plane,
    records,
    save,
    sea,
    value,
)

UTM_31 = {
    "grid_mapping_name": "transverse_mercator",
    "longitude_of_central_meridian": 3.0,
    "latitude_of_projection_origin": 0.0,
    "scale_factor_at_central_meridian": 0.9996,
}
IN_FEET = pyproj.CRS("+proj=utm +zone=31 +datum=WGS84 +units=us-ft").to_wkt()
SATELLITE = {
    "grid_mapping_name": "geostationary",
    "perspective_point_height": 35785831.0,
    "longitude_of_projection_origin": 0.0,
    "sweep_angle_axis": "y",
}


def means(bounds, stamps, values, methods="area: time: mean", since="2020-03-01"):
    time = "time", np.asarray(stamps, float), {"units": f"days since {since}", "bounds": "edges"}
    attributes = {"cell_methods": methods} if methods else {}
    field = ("time", *GRID), np.asarray(values)[:, None, None] + 0 * FIELD, attributes
    save({"a": field, "edges": (("time", "two"), np.asarray(bounds, float))}, AXES | {"time": time})


@pytest.mark.parametrize("stamps", [[0, 10, 20], [5, 15, 25], [10, 20, 30]])
def test_means_cover_their_bounds_wherever_they_are_stamped(stamps):
    means([[0, 10], [10, 20], [20, 30]], stamps, [1, 2, 6])
    time = MARCH | {"end": 30, "tolerance": 1e-9}
    result = ecotone.run(sea(time=time, u={"source": "a", "initial": 0}))
    assert last(result, "mean") == pytest.approx(10 * (1 + 2 + 6), rel=1e-7)
    assert value(sea(time=time), t=15) == pytest.approx(2)
    with pytest.raises(ecotone.InputError, match="covers 2020-03-01 to 2020-03-31"):
        ecotone.check(sea(time=MARCH | {"end": 31}))


@pytest.mark.parametrize("repeat", [False, 30])
def test_classes_change_at_their_bounds(repeat):
    means([[0, 2], [2, 30]], [2, 30], [1, 7], "time: mode")
    scenario = sea(time=MARCH | {"end": 30}, between="nearest", repeat=repeat)
    assert [value(scenario, t=t) for t in (0.1, 1.9, 2.1, 29.9)] == [1, 1, 7, 7]


def test_instants_and_climatologies_keep_their_stamps():
    tens = [[-10, 0], [0, 10], [10, 20]]
    means(tens, [0, 10, 20], [1, 2, 6], "time: point")
    assert value(sea(time=MARCH), t=0) == pytest.approx(1)
    decades = [[-3653, 10], [-3643, 20], [-3633, 30]]
    means(decades, [0, 10, 20], [3, 2, 6])
    assert value(sea(time=MARCH), t=0) == pytest.approx(3)
    means(tens, [0, 10, 20], [4, 2, 6], methods=None)
    with pytest.warns(ecotone.EcotoneWarning, match="taken as instants.*cell_methods"):
        assert value(sea(time=MARCH), t=0) == pytest.approx(4)
    means(np.add(tens, 900), [0, 10, 20], [5, 2, 6])
    with pytest.warns(ecotone.EcotoneWarning, match="outside their bounds"):
        assert value(sea(time=MARCH), t=0) == pytest.approx(5)


@pytest.mark.parametrize(
    ("units", "calendar", "expected"),
    [
        ("hours since 2020-02-29 12", "standard", 12),
        ("hr since 2020-02-29T18Z", "standard", 6),
        ("hours since 2020-02-29 12", "all_leap", 12),
        ("hours since 2020-02-29  06:30:00.0 UTC", "standard", 17.5),
        ("hours since 2020-02-29_12:00:00", "standard", 12),
        ("hours since 20200229T1200", "standard", 12),
        ("hours since 2020-02-29 +02:00", "standard", 26),
        ("hours since 2020-2-29 0:0:0 -6", "standard", 18),
        ("weeks since 2020-02", "standard", 29 / 7),
        ("3 hours since 2020-02-29", "standard", 8),
    ],
)
def test_the_origin_of_time(units, calendar, expected):
    records([0, 100], [0, 100], units=units, calendar=calendar)
    assert value(sea(time=MARCH), t=0) == pytest.approx(expected)


@pytest.mark.parametrize("origin", ["2020-02-29 01:00 PM", "2020-02-29 12:00 EST", "01-02-2020"])
def test_no_part_of_an_origin_is_dropped(origin):
    records([0, 100], units=f"days since {origin}")
    with pytest.raises(ecotone.InputError, match=r"maps\.a: its times are in.*write them like"):
        ecotone.check(sea(time=MARCH))


def test_years_keep_their_decimals():
    save({"a": (("year", *GRID), [0 * FIELD, 0 * FIELD + 1])}, AXES | {"year": [2019.5, 2020.5]})
    first, second = dt.datetime(2019, 7, 2, 12), dt.datetime(2020, 7, 2)
    share = (dt.datetime(2020, 3, 1) - first) / (second - first)
    assert value(sea(time=MARCH), t=0) == pytest.approx(share)


def layers(levels, values, **attributes):
    field = np.asarray(values, float)[:, None, None] + 0 * FIELD
    save({"a": (("z", *GRID), field)}, AXES | {"z": ("z", np.asarray(levels, float), attributes)})


@pytest.mark.parametrize(
    ("unit", "metres"),
    [
        ("feet", 0.3048),
        ("US survey foot", 1200 / 3937),
        ("fathoms", 7200 / 3937),
        ("KM", 1000),
        ("Meters below surface", 1),
        ("dbar", 1),
    ],
)
def test_depths_are_in_metres(unit, metres):
    layers([0, 100], [0, 100], units=unit, positive="down")
    assert value(sea(depth=25)) == pytest.approx(25 / metres)


@pytest.mark.parametrize(
    "attributes",
    [{"units": "level"}, {"units": "hPa"}, {"standard_name": "height_above_sea_floor"}],
)
def test_a_depth_needs_lengths_from_the_surface(attributes):
    layers([0, 100], [0, 100], **attributes)
    with pytest.raises(ecotone.InputError, match=r"maps\.a\.level: give 1 to 2"):
        value(sea(depth=25))


@pytest.mark.parametrize(
    ("levels", "attributes", "surface", "bottom"),
    [
        ([0, 10, 20], {"positive": "up", "standard_name": "height_above_sea_floor"}, 2, 1),
        ([0, 10, 20], {"long_name": "Distance from the lake bed"}, 2, 1),
        ([-9, -1, 2], {"positive": "up"}, 2, 1),
        ([0, -10, -20], {"positive": "up"}, 1, 2),
        ([2, 10, 50], {"positive": "up", "standard_name": "height"}, 1, 2),
        ([0, 10, 20], {"positive": "up", "standard_name": "depth"}, 1, 2),
    ],
)
def test_which_end_is_the_surface(levels, attributes, surface, bottom):
    """The third level has no data: it is above the water, or below the bed."""
    layers(levels, [1, 2, np.nan], units="m", **attributes)
    assert value(sea(depth="surface")) == pytest.approx(surface)
    assert value(sea(depth="bottom")) == pytest.approx(bottom)


def test_levels_on_both_sides_of_the_datum():
    layers([-9, -1, 2], [9, 1, -2], units="m", positive="up")
    assert value(sea(depth=3)) == pytest.approx(3)


def test_levels_that_may_be_in_the_air_are_warned_of():
    layers([372, 380], [1, 2], units="m", positive="up", standard_name="altitude")
    with pytest.warns(ecotone.EcotoneWarning, match=r"counts upward.*maps\.a\.level"):
        assert value(sea(depth="surface")) == pytest.approx(2)


def test_a_bed_in_feet():
    terms = {"standard_name": "ocean_sigma_coordinate", "formula_terms": "sigma: z depth: h"}
    bed, sigma = (GRID, 100 + 0 * FIELD, {"units": "ft"}), ("z", [0.0, -1], terms)
    save({"a": (("z", *GRID), [0 * FIELD, 1 + 0 * FIELD]), "h": bed}, AXES | {"z": sigma})
    assert value(sea(depth=15.24)) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("mapping", "crs", "unit", "metres"),
    [
        (UTM_31 | {"false_easting": 500.0}, "EPSG:32631", "km", 1000),
        (UTM_31 | {"false_easting": 500_000.0}, "EPSG:32631", "km", 1000),
        (UTM_31 | {"false_easting": 500_000 / 0.3048}, "EPSG:32631", "feet", 0.3048),
        (UTM_31 | {"false_easting": 5.0}, "EPSG:32631", "100 km", 1e5),
        ({"crs_wkt": IN_FEET}, "EPSG:32631", "US_survey_foot", 1200 / 3937),
        ({"crs_wkt": IN_FEET}, "EPSG:32631", "km", 1000),
        (SATELLITE, "+proj=geos +h=35785831 +datum=WGS84", "rad", 35785831),
    ],
)
def test_the_unit_of_a_projection(mapping, crs, unit, metres):
    x, y, lon, lat = plane(crs, 2e5 if unit != "rad" else 1.2e5)
    axes = {name: (name, at / metres, {"units": unit}) for name, at in (("x", x), ("y", y))}
    field = ("y", "x"), lon + 2 * lat, {"grid_mapping": "crs"}
    save({"a": field, "crs": ((), 0, mapping)}, axes)
    assert value(sea()) == pytest.approx(VALUE, abs=1e-3)


@pytest.mark.parametrize("mapping", [{"grid_mapping_name": "latitude_longitude"}, UTM_31])
def test_the_numbers_of_rows_and_columns_place_nothing(mapping):
    *_, lon, lat = plane("EPSG:3413", 5e5)
    dims, numbers = ("y", "x"), np.arange(61.0)
    axes = {"x": numbers, "y": numbers, "lon": (dims, lon), "lat": (dims, lat)}
    save({"a": (dims, lon + 2 * lat, {"grid_mapping": "crs"}), "crs": ((), 0, mapping)}, axes)
    assert value(sea()) == pytest.approx(VALUE, abs=2e-3)


def test_longitudes_keep_their_datum():
    mapping = pyproj.CRS("EPSG:4230").to_cf()  # ED50, about 100 m from WGS 84 here
    save({"a": (GRID, FIELD, {"grid_mapping": "crs"}), "crs": ((), 0, mapping)})
    lon, lat = pyproj.Transformer.from_crs(4326, 4230, always_xy=True).transform(*SPOT)
    assert abs(lon + 2 * lat - VALUE) > 1e-3
    assert value(sea()) == pytest.approx(lon + 2 * lat, abs=2e-4)


def test_of_two_grid_mappings_the_one_for_x_is_used():
    x, y, lon, lat = plane("EPSG:32631", 2e5)
    mappings = {"wgs": pyproj.CRS(4326).to_cf(), "utm": pyproj.CRS(32631).to_cf()}
    variables = {name: ((), 0, each) for name, each in mappings.items()}
    variables["a"] = ("y", "x"), lon + 2 * lat, {"grid_mapping": "wgs: lat lon utm: x y"}
    save(variables, {"x": x, "y": y})
    assert value(sea()) == pytest.approx(VALUE, abs=1e-3)


def test_an_unknown_grid_mapping_is_warned_of():
    variables = {"a": (("y", "x"), FIELD, {"grid_mapping": "crs"})}
    save(variables | {"crs": ((), 0, {"grid_mapping_name": "mine"})}, {"x": LON, "y": LAT})
    with pytest.warns(ecotone.EcotoneWarning, match=r"not understood.*maps\.a\.crs"):
        value(sea())


@pytest.mark.parametrize(
    ("kind", "limits"),
    [
        ("f4", {"valid_range": np.float32([0, 1230])}),
        ("f4", {"valid_max": "1230"}),
        ("i2", {"valid_max": np.int16(1230)}),
        ("i2", {"valid_range": np.float32([0, 17.3])}),
    ],
)
def test_the_valid_range_is_of_stored_values(kind, limits):
    """The real values lie on the limit itself, where rounding must not lose them."""
    field = np.where((LON == 4) & (LAT[:, None] == 54), 4500, 1230).astype(kind)
    packing = {"scale_factor": np.float32(0.01), "add_offset": np.float32(5)}
    save({"a": (GRID, field, packing | limits)})
    assert value(sea()) == pytest.approx(17.3)


def test_a_classic_file_that_lacks_its_last_value_is_refused():
    """In each version, with no records, with one variable in them, and with several."""
    python(
        "-c",
        """
import netCDF4
for version in "CLASSIC", "64BIT_OFFSET", "64BIT_DATA":
    for count in range(3):
        with netCDF4.Dataset(f"{version}-{count}.nc", "w", format=f"NETCDF3_{version}") as file:
            file.title, file.levels = "a lake", [1.5, 2.5]
            file.createDimension("time", None), file.createDimension("x", 3)
            file.createVariable("x", "f4", "x")[:] = 1, 2, 3
            for name, kind in [("a", "i2"), ("b", "f8")][:count]:
                file.createVariable(name, kind, ("time", "x"))[:] = [[1, 2, 3]] * 4
                file[name].units = "degC"
""",
    )
    paths = list(Path().glob("*.nc"))
    assert len(paths) == 9
    for path in paths:
        require_whole(path, "maps.a")
        for size in path.stat().st_size - 4, 50:
            os.truncate(path, size)
            with pytest.raises(ecotone.InputError, match=r"maps\.a: .* is cut short.*again"):
                require_whole(path, "maps.a")


def test_a_map_cut_short_is_not_read_as_zeros():
    save({"a": (GRID, FIELD)})
    os.truncate("sea.nc", Path("sea.nc").stat().st_size - 8)
    with pytest.raises(ecotone.InputError, match=r"maps\.a: sea\.nc is cut short"):
        ecotone.check(sea())
