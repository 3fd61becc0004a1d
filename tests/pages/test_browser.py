"""The pages in Chromium, used with pointer and keyboard, against the stored files."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from helpers import LINE, POINT, custom, rows_of
from playwright.sync_api import expect

import ecotone

DRAWN = {"output.report": True, "output.fields_every": 0.25, "output.series_every": 0.05}
NASTY = "</script><b>\"a\" 'b' $\\frac{1}{2}$ %{x} &amp; <img src=x onerror=alert(1)>"
PIXEL = """(plot, [x, y]) => {
  plot.scrollIntoView({ block: "center" });
  const [box, { xaxis, yaxis }] = [plot.getBoundingClientRect(), plot._fullLayout];
  const down = y === null ? yaxis._length / 2 : yaxis.d2p(y);
  return [box.x + xaxis._offset + xaxis.d2p(x), box.y + yaxis._offset + down];
}"""


def hover(plot, x, y=None):
    """The lines of the label that appears."""
    plot.page.mouse.move(0, 0)
    expect(plot.locator(".hoverlayer text")).to_have_count(0, timeout=60_000)
    plot.page.mouse.move(*plot.evaluate(PIXEL, [x, y]))
    return label(plot)


def label(plot):
    plot.locator(".hoverlayer text").first.wait_for()
    return plot.locator(".hoverlayer :is(tspan.line, text:not(:has(tspan)))").all_text_contents()


def click(plot, x, y=None):
    hover(plot, x, y)
    plot.page.mouse.down()
    plot.page.mouse.up()


def values(lines):
    pairs = re.findall(r"(\w+) [=:] ([-\d.e+]+)", " ".join(lines).replace("−", "-"))
    return {name: float(text) for name, text in pairs}


def stored(folder, frame, place):
    """Each species' density, straight from the files."""
    points = np.load(f"{folder}/fields/points.npy")[:, : len(place)]
    (node,) = np.flatnonzero(np.abs(points - place).max(axis=1) < 1e-9)
    return np.load(f"{folder}/fields/{frame:06}.npy")[:, node]


def traces(plot, key):
    return plot.evaluate(f"plot => plot.data.map(trace => Array.from(trace.{key}))")


def test_a_plane_run_shows_its_stored_numbers(visit):
    u = {"initial": "1 + x + 3*y^2", "reaction": "-u*v", "diffusion": 0.02}
    domain = {"shape": "rectangle", "x": [0, 2], "cells": [8, 4]}
    ecotone.run(custom(domain, "imex", changes=DRAWN, u=u, v={"initial": "1 + x*y"}), "out")
    page, rows = visit("out/report.html"), rows_of("out/series.csv")
    maps, series = page.locator(".maps .panels .plot"), page.locator(".chart .plot").first
    assert f"{float(rows[-1]['u_mean']):#.4g} for u" in page.locator(".answer").inner_text()

    slider = page.get_by_label("Time", exact=True)
    slider.press("Home")
    slider.press("ArrowRight")
    expect(page.locator(".clock output")).to_have_text("t = 0.25")
    assert series.evaluate("plot => plot.layout.shapes[0].x0") == 0.25
    for k, name in enumerate("uv"):
        truth = {"x": 1.5, "y": 0.25, name: stored("out", 1, [1.5, 0.25])[k]}
        assert values(hover(maps.nth(k), 1.5, 0.25)) == pytest.approx(truth, rel=1e-4)
    means = [[float(row[f"{name}_mean"]) for row in rows] for name in "uv"]
    assert traces(series, "y") == means
    assert values(hover(series, 0.6)) == pytest.approx({"u": means[0][12], "v": means[1][12]}, 1e-5)

    click(maps.first, 0.5, 0.75)
    page.locator(".history .trace").first.wait_for()
    history = np.array([stored("out", frame, [0.5, 0.75]) for frame in range(5)]).T
    np.testing.assert_allclose(traces(page.locator(".history"), "y"), history, rtol=1e-4)
    click(series, 0.7)
    expect(slider).to_have_value("3")

    page.get_by_label("log scale").check()
    shown = values(hover(maps.first, 1.5, 0.25))["u"]
    assert shown == pytest.approx(stored("out", 3, [1.5, 0.25])[0], rel=1e-4)
    assert maps.first.evaluate("plot => plot.data[0].z[1][6]") == pytest.approx(
        np.log10(shown), abs=1e-4
    )
    page.get_by_label("log y").check()
    assert series.evaluate("plot => plot.layout.yaxis.type") == "log"
    page.get_by_role("checkbox", name="u", exact=True).first.press("Space")
    expect(maps.first).to_be_hidden()
    assert traces(series, "y") == means[1:]
    page.get_by_role("button", name="Play").press("Enter")
    expect(slider).to_have_value("4", timeout=60_000)

    page.emulate_media(media="print")
    assert [each.is_visible() for each in page.locator("figure > img").all()] == [True, True]
    assert not slider.is_visible()


def test_a_line_with_dates_on_a_phone(visit):
    time = {"start": "2020-03-01", "unit": "day", "end": 4, "step": 0.25}
    changes = {"time": time, "output.report": True, "output.fields_every": 1}
    u = {"initial": "1 + x^2", "reaction": "u*(" + " - ".join(["0.01*sin(x + t)"] * 9) + ")"}
    ecotone.run(custom(LINE, "imex", changes=changes, u=u | {"diffusion": 0.01}), "out")
    page = visit("out/report.html", width=360)
    wide = "all => all.filter(each => each.scrollWidth > each.clientWidth + 1).length"
    assert page.locator("html, .equation").evaluate_all(wide) == 0
    space_time = page.locator(".maps .panels .plot")
    shown = values(hover(space_time, 0.3, "2020-03-03"))["u"]
    assert shown == pytest.approx(stored("out", 2, [0.3])[0], rel=1e-4)
    click(space_time, 0.3, "2020-03-03")
    expect(page.locator(".clock output")).to_have_text("2020-03-03")
    profile = [stored("out", 2, [x])[0] for x in np.linspace(0, 1, 21)]
    np.testing.assert_allclose(traces(page.locator(".maps .plot").first, "y")[0], profile, 1e-4)

    page.mouse.move(0, 0)
    series = page.locator(".chart .plot").first
    for _ in range(3):
        series.press("ArrowRight")
    expect(series.locator(".hoverlayer")).to_contain_text("12:00")
    truth = float(rows_of("out/series.csv")[2]["u_mean"])
    assert values(label(series)) == pytest.approx({"u": truth}, rel=1e-5), label(series)


def test_a_slice_moves_through_a_solid(visit):
    box = {"shape": "box", "cells": [2, 4, 5]}
    u = {"initial": "1 + x + 10*y + 100*z", "source": 1, "diffusion": 0}
    ecotone.run(custom(box, "imex", changes=DRAWN, u=u), "out")
    page = visit("out/report.html")
    plot = page.locator(".maps .panels .plot")
    page.get_by_label("Slice", exact=True).press("ArrowRight")
    assert values(hover(plot, 0.5, 0.25))["u"] == pytest.approx(2 + 0.5 + 2.5 + 60)
    page.get_by_label("Slice across").select_option("x")
    assert values(hover(plot, 0.75, 0.2)) == pytest.approx({"y": 0.75, "z": 0.2, "u": 30})
    for name, value in zip("xyz", "101", strict=True):
        page.get_by_label(name, exact=True).fill(value)
    page.keyboard.press("Enter")
    expect(page.locator(".reading")).to_have_text("u = 103")


def test_a_lake_has_its_shore_reserve_and_scale_and_text_stays_text(visit):
    file = Path("a \"b\" <i> $x$ 'c'.geojson")
    outer = [[0, 0], [8000, 0], [8000, 2000], [3000, 4000], [0, 4000], [0, 0]]
    file.write_text(json.dumps({"type": "Polygon", "coordinates": [outer]}))
    domain = {"file": str(file), "size": 700, "crs": "none", "unit": "m"}
    changes = DRAWN | {"title": NASTY, "regions.reserve": {"where": "x < 3000"}}
    u = {"initial": "1 + x/1000 + y/100", "diffusion": 0}
    ecotone.run(custom(domain, "imex", 0.25, changes=changes, u=u), "out")
    page = visit("out/report.html")
    assert page.title() == page.locator("h1").inner_text() == NASTY
    assert file.name in page.locator("table").last.inner_text()
    plot = page.locator(".maps .panels .plot")
    assert plot.locator(".annotation").all_text_contents() == ["reserve", "2000 m"]
    x, y = (np.array(traces(plot, axis)[1], float).reshape(-1, 3)[:, :2] for axis in "xy")
    shore = np.hypot(*np.diff(outer, axis=0).T).sum()
    assert np.hypot(np.diff(x), np.diff(y)).sum() == pytest.approx(shore)
    at = values(hover(plot, 5000, 1000))
    assert at["u"] == pytest.approx(1 + at["x"] / 1000 + at["y"] / 100, rel=1e-4)
    page.get_by_label("x (m)").fill("7500")
    page.get_by_label("y (m)").fill("3500")
    page.keyboard.press("Enter")
    expect(page.locator(".reading")).to_have_text("That is outside the habitat.")


def test_a_users_text_stays_text_in_a_charts_labels(visit):
    ecotone.sweep(custom(POINT, u={}), {"title": [NASTY, "<br>"]}, out="out")
    page = visit("out/report.html")
    plot = page.locator(".plot").first
    assert "".join(plot.locator(".xtick").all_text_contents()) == f"{NASTY}<br>"
    plot.press("Home")
    assert NASTY in "".join(label(plot))
    assert page.locator("td", has_text="script").inner_text() == NASTY
