"""Maps of effort and reserves, against closed forms, Neubert's optimum and plain runs."""

import json
from pathlib import Path

import numpy as np
import pytest
import rasterio.warp
import shapely
from helpers import LINE, POINT, TESTS, cli, custom, in_full, python, rows_of
from mpi4py import MPI

import ecotone
from ecotone import InputError
from ecotone.longrun.design.designed import DesignedScenario
from longrun import taylor

NEUBERT = 4.2669  # by SLSQP on the equivalent concave problem in the density


@pytest.mark.parametrize("closing", [False, True])
def test_gradients_have_order_2(closing):
    assert taylor.orders(closing)["orders"] == pytest.approx([2] * 3, abs=0.05)


@pytest.mark.ranks
def test_gradients_on_two_ranks():
    found = json.loads(python(TESTS / "longrun/taylor.py", ranks=2))
    for two, closing in zip(found, (False, True), strict=True):
        assert two["orders"] == pytest.approx([2] * 3, abs=0.05)
        assert two["slope"] == pytest.approx(taylor.orders(closing)["slope"], rel=1e-6)


def test_neuberts_optimum_in_as_many_iterations_on_any_mesh():
    coarse, fine = (
        ecotone.design(ecotone.load("reserve", {"domain.cells": cells}), "fish", most=2)
        for cells in (100, 400)
    )
    assert fine["yield"] == pytest.approx(NEUBERT, rel=3e-3)
    assert fine["iterations"] < 1.5 * coarse["iterations"]
    assert fine["uniform_yield"] < fine["yield"] and fine["closed_share"] > 0


def varied(**keys):
    fish = {"reaction": "(1 + x)*fish*(1 - fish/(2 + cos(pi*x)))", "diffusion": 0.01}
    return custom(LINE, end=30, fish=fish | keys)


def test_a_closed_habitat_yields_rK_over_4_and_the_design_runs():
    answer = ecotone.design(varied(), "fish", most=5, out="out")
    assert answer["yield"] == pytest.approx((3 - 2 / np.pi**2) / 4, rel=3e-3)
    plain = ecotone.run("out/designed.toml")
    assert plain.series["fish_yield"][-1] == pytest.approx(answer["yield"], rel=2e-3)
    half = 1 + np.cos(np.pi * plain.points[:, 0]) / 2
    assert plain.fields()["fish"] == pytest.approx(half, rel=0.02)


def test_a_floor_binds():
    scenario = custom(LINE, end=30, fish={"reaction": "fish*(1 - fish)"})
    answer = ecotone.design(scenario, "fish", most=2, floor=0.8)
    assert answer["yield"] == pytest.approx(0.8 * 0.2, rel=3e-3) and answer["means"]["fish"] >= 0.8


def test_a_reserve_is_open_or_closed_in_wide_enough_pieces():
    scenario = ecotone.load("reserve", {"domain.cells": 100, "species.fish.effort": 2})
    answer = ecotone.design(scenario, "fish", reserve=0.4, patch=3, out="out")
    x, closed = np.array(sorted([*map(float, r.values())] for r in rows_of("out/design.csv"))).T
    assert set(closed) == {0, 1} and closed.mean() == pytest.approx(0.4, abs=0.011)
    edges = np.flatnonzero(np.diff([0, *closed, 0])).reshape(-1, 2)
    assert (np.diff(edges) * (x[1] - x[0]) >= 3 - 1e-9).all()
    central = ecotone.run(scenario.replace({"species.fish.effort": "2*(abs(x) > 4)"}))
    assert answer["yield"] > central.series["fish_yield"][-1]
    plain = ecotone.run("out/designed.toml").series["fish_yield"][-1]
    assert plain == pytest.approx(answer["yield"], rel=2e-3)


@pytest.mark.filterwarnings("ignore:domain. is too coarse")
def test_a_lakes_reserve_beats_the_drawn_one_and_lies_on_the_lake():
    lake = ecotone.load("lake", {"domain.size": 0.6})
    first = ecotone.run(lake.replace({"time.end": 1})).series
    share = first["trout_total_reserve"][0] / first["trout_total"][0]
    answer = ecotone.design(lake, "trout", reserve=share, patch=1, out="out")
    assert answer["yield"] > answer["scenario_yield"]
    assert answer["closed_share"] == pytest.approx(share, abs=0.01)
    outline = shapely.from_geojson(Path(lake.to_dict()["domain"]["file"]).read_text())
    zones = json.loads(Path("out/design.geojson").read_text())["features"]
    shapes = [(shapely.geometry.shape(z["geometry"]), z["properties"]["closed"]) for z in zones]
    whole = shapely.union_all([shape for shape, _ in shapes])
    assert whole.intersection(outline).area > 0.95 * max(whole.area, outline.area)
    shut = shapely.union_all([shape for shape, closed in shapes if closed])
    assert shut.area / whole.area == pytest.approx(answer["closed_share"], abs=0.01)
    with rasterio.open("out/design.tif") as image:
        for area, value in ((shut, 1), (whole - shut, 0)):
            lon, lat = shapely.maximum_inscribed_circle(area).coords[0]
            place = rasterio.warp.transform("EPSG:4326", image.crs, [lon], [lat])
            assert next(image.sample(zip(*place, strict=True)))[0] == value


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {}, "give either --most"),
        ({}, {"reserve": 1.2, "patch": 0.1}, "--reserve: give a share"),
        ({}, {"reserve": 0.2, "patch": 0.1}, "species.fish.effort: missing"),
        ({"species.fish.effort": 1}, {"reserve": 0.2, "patch": 0.5}, "--patch: one piece"),
        ({"species.fish.reaction": "fish*(2 + sin(t) - fish)"}, {"most": 1}, "reaction: changes"),
        ({"events.cull": {"every": 1, "take": {"fish": 0.1}}}, {"most": 1}, "events.cull"),
    ],
)
def test_what_is_refused(changes, options, message):
    with pytest.raises(InputError, match=message):
        ecotone.design(varied().replace(changes), "fish", **options)


@pytest.mark.parametrize(
    ("domain", "best"),
    [
        ({"shape": "interval", "cells": 20}, 0),
        in_full({"shape": "interval", "cells": 60}, 9.5),
        in_full({"shape": "rectangle", "cells": [30, 6], "y": [0, 2]}, 0),
    ],
)
@pytest.mark.filterwarnings("ignore:domain.*too coarse")
def test_where_a_periodic_seam_lies_does_not_matter(domain, best):
    def designed(middle):
        fish = {"reaction": f"u*(1 + 0.8*cos(pi*(x - {middle})/5) - u)", "effort": 2}
        ring = domain | {"x": [0, 10], "periodic": ["x"]}
        scenario = custom(ring, end=20, u=fish | {"diffusion": 0.1})
        return ecotone.design(scenario, "u", reserve=0.2, patch=2)["yield"]

    assert designed(best) == pytest.approx(designed(5), rel=1e-3)


def test_a_point_has_no_map():
    with pytest.raises(InputError, match=r"domain\.shape"):
        ecotone.design(custom(POINT, fish={}), "fish", most=1)


@pytest.mark.ranks
def test_two_ranks_find_the_same_design():
    Path("s.toml").write_text((scenario := varied(effort=1.5)).to_toml())
    cli("design", "s.toml", "--species=fish", "--reserve=0.3", "--patch=0.15", "--out=2", "-n2")
    one = ecotone.design(scenario, "fish", reserve=0.3, patch=0.15, out="1")
    assert json.loads(Path("2/design.json").read_text())["yield"] == pytest.approx(one["yield"])
    assert rows_of("1/design.csv") == rows_of("2/design.csv")


def test_a_map_has_its_own_values_at_its_sites_along_a_shore():
    fishery = DesignedScenario(ecotone.load("lake"), "trout", False, MPI.COMM_SELF).fishery()
    values, space = np.sin(np.arange(len(fishery.sites))), fishery.space
    np.testing.assert_allclose(fishery.sampled(values, space.points), values[space.ids], atol=1e-9)
