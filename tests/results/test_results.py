"""What a run leaves in its folder."""

import json
from pathlib import Path

import numpy as np
import pytest
import pyvista
from helpers import LINE, POINT, SQUARE, assert_same_run, custom, rows_of

import ecotone
from ecotone.pages import pictures
from ecotone.results.xdmf import Index

BOX = {"shape": "box", "cells": 2}


def through_pyvista(folder):
    reader = pyvista.get_reader(Path(folder) / "fields.xdmf")
    for t in reader.time_values:
        reader.set_active_time_value(t)
        yield t, reader.read()


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize(
    "domain", [LINE, {**SQUARE, "cells": 4}, BOX], ids=lambda domain: domain["shape"]
)
def test_xdmf_has_every_time_species_and_node(domain, degree):
    changes = {"method.degree": degree, "output.fields_every": 0.5}
    species = {
        "ørret": {"initial": f"x^{degree}", "source": 1, "diffusion": 0},
        "perch": {"initial": 2},
    }
    result = ecotone.run(custom(domain, "dbe", changes=changes, **species), "out")
    cells, dimension = (domain["cells"], result.info["dimension"])
    grids = dict(through_pyvista("out"))
    assert list(grids) == [0, 0.5, 1]
    for t, grid in grids.items():
        assert grid.n_points == (degree * cells + 1) ** dimension
        np.testing.assert_allclose(grid["ørret"], grid.points[:, 0] ** degree + t, atol=1e-12)
        np.testing.assert_allclose(grid["perch"], 2)
    sizes = grid.triangulate().compute_cell_sizes()[("Length", "Area", "Volume")[dimension - 1]]
    assert np.abs(sizes).sum() == pytest.approx(1)
    assert dimension < 3 or sizes.min() > 0  # or ParaView's integrals would cancel


def test_the_series_hold_their_integrals_at_full_precision():
    keys = {"initial": "1 + x", "effort": "y", "diffusion": 0}
    changes = {
        "regions.west": {"where": "x < 1"},
        "points.buoy": [0.3, 0.4],
        "output.series_every": 0.1,
    }
    result = ecotone.run(
        custom({**SQUARE, "x": [0, 2]}, "dbdf2", 0.35, changes=changes, u=keys), "out"
    )
    rows = rows_of("out/series.csv")
    assert [row["t"] for row in rows] == ["0.0", "0.1", "0.2", "0.3", "0.35"]
    assert {key: float(text) for key, text in rows[0].items()} == pytest.approx(
        {
            "t": 0,
            "u_total": 4,
            "u_mean": 2,
            "u_energy": 13 / 3,
            "u_min": 1,
            "u_max": 3,
            "u_yield": 2,
            "u_catch": 0,
            "u_yield_west": 0.75,
            "u_total_west": 1.5,
            "u_at_buoy": 1.3,
        },
        rel=1e-13,
    )
    assert_same_run(result, ecotone.run("out/scenario.toml"), 1e-14)
    info = json.loads(Path("out/run.json").read_text())
    assert (info["format_version"], info["status"], info["ranks"], info["steps"]) == (
        1,
        "finished",
        1,
        7,
    )


def test_the_index_is_not_rewritten_for_every_snapshot(monkeypatch):
    calls, original = [], Index._rewrite
    monkeypatch.setattr(
        Index, "_rewrite", lambda *args, **kw: (calls.append(1), original(*args, **kw))
    )
    result = ecotone.run(custom(LINE, "imex", 10, 0.01, {"output.fields_every": 0.01}, u={}), "out")
    assert len(result.times) == 1001
    assert len(calls) < 14


def test_only_ecotones_own_files_are_replaced_and_only_when_asked():
    scenario = custom(LINE, "imex", u={})
    ecotone.run(scenario, "out")
    mine = [Path("out/notes.txt"), Path("out/fields/mine.npy")]
    for path in mine:
        path.write_text("keep")
    before = Path("out/series.csv").read_text()
    with pytest.raises(ecotone.InputError, match="--overwrite"):
        ecotone.run(scenario, "out")
    with pytest.raises(ecotone.InputError, match="diffusion"):
        ecotone.run(scenario.replace({"species.u.diffusion": "-x"}), "out", overwrite=True)
    assert Path("out/series.csv").read_text() == before
    with Path("out/.ecotone").open("a") as ledger:
        ledger.write("run ../outside.txt\n")
    mine.append(Path("outside.txt"))
    mine[-1].write_text("keep")
    ecotone.run(scenario.replace({"output.fields_every": 1}), "out", overwrite=True)
    assert [path.read_text() for path in mine] == ["keep"] * 3
    assert sorted(path.name for path in Path("out/fields").glob("0*")) == [
        "000000.npy",
        "000001.npy",
    ]


def test_commands_share_a_folder_and_bad_input_costs_no_result():
    scenario = custom(POINT, u={"reaction": "u*(1 - u)", "effort": 0})
    ecotone.threshold(scenario, "u", "species.u.effort", (0, 3), out="out")
    ecotone.run(scenario, "out")
    ecotone.run(scenario, "out", overwrite=True)
    with pytest.raises(ecotone.InputError, match="does not change sign"):
        ecotone.threshold(scenario, "u", "species.u.effort", (2, 3), out="out", overwrite=True)
    assert json.loads(Path("out/threshold.json").read_text())["value"] == pytest.approx(1)


def test_a_users_file_of_the_same_name_is_never_replaced():
    Path("scenario.toml").write_text("# mine")
    with pytest.raises(ecotone.InputError, match="not Ecotone's to replace"):
        ecotone.run(custom(LINE, u={}), ".", overwrite=True)
    assert Path("scenario.toml").read_text() == "# mine"


@pytest.mark.parametrize("scheme", ["imex", "positive", "adaptive"])
def test_a_blow_up_keeps_what_it_had(scheme):
    with pytest.raises(ecotone.ComputationError, match=r"blew up.*at t = (0\.99|1)"):
        ecotone.run(custom(LINE, scheme, end=3, step=0.01, u={"reaction": "u^2"}), "out")
    result = ecotone.open_run("out")
    assert result.info["status"] == "failed"
    assert result.series["t"][-1] > 0.95
    assert np.isfinite(result.fields()["u"]).all()


@pytest.mark.parametrize(
    ("domain", "drawn"),
    [
        (POINT, ["phase.png", "series.png"]),
        (LINE, ["fields.png", "series.png", "spacetime.png"]),
        (SQUARE, ["animation.gif", "fields.png", "relief.png", "series.png"]),
        (BOX, ["fields.png", "series.png"]),
    ],
)
def test_the_report_is_self_contained_and_keeps_text_as_text(domain, drawn):
    changes = {
        "title": "<script>alert('$\\frac$')</script>",
        "output.report": True,
        "output.fields_every": 0.25,
    }
    ecotone.run(custom(domain, "imex", changes=changes, u={"reaction": "-u*v"}, v={}), "out")
    assert sorted(path.name for path in Path("out").glob("*.[pg][ni][gf]")) == drawn
    page = Path("out/report.html").read_text()
    assert "<script>alert" not in page
    assert "&lt;script&gt;" in page
    assert page.count(" src=") == page.count(' src="data:image') > 1


def test_a_report_is_drawn_again_even_without_3d_rendering(monkeypatch):
    def fail(*_):
        raise pictures.HelperFailed

    ecotone.run(custom(BOX, "imex", u={}), "out")
    assert not Path("out/report.html").exists()
    monkeypatch.setattr(pictures, "isolated", fail)
    with pytest.warns(ecotone.EcotoneWarning, match="3-D rendering"):
        page = ecotone.report("out")
    assert "3-D rendering is not available" in page.read_text()


def test_a_spreadsheet_cannot_run_a_users_text():
    ecotone.sweep(
        custom(POINT, u={}), {"title": ["=1+1", "@x"], "species.u.reaction": [-1, "-u"]}, out="out"
    )
    rows = rows_of("out/sweep.csv")
    assert [row["title"] for row in rows] == ["'=1+1"] * 2 + ["'@x"] * 2
    assert [row["species.u.reaction"] for row in rows[:2]] == ["-1", "'-u"]


def test_other_numbers_in_the_same_formulas_give_their_own_run():
    """Traces and compiled code are shared between models of one shape."""
    for rate, capacity, effort in ((1, 2, 0.5), (2, 2, 0), (0.5, 0.5, 0.25), (3, 1, 1)):
        keys = {"reaction": f"{rate}*u*(1 - u/{capacity})", "effort": effort, "initial": 0.1}
        series = ecotone.run(custom(POINT, end=4, u=keys)).series
        net = rate - effort
        level = capacity * net / rate
        truth = level / (1 + (level / 0.1 - 1) * np.exp(-net * series["t"]))
        for column, value in (("mean", truth), ("energy", truth**2 / 2), ("yield", effort * truth)):
            np.testing.assert_allclose(series[f"u_{column}"], value, rtol=1e-6)


@pytest.mark.parametrize("reaction", ["u*(1 - u)", "-3*u", "1e4*(2 + cos(t) - u)"])
def test_a_point_takes_the_same_steps_in_one_call_as_one_by_one(reaction, monkeypatch):
    keys = {"reaction": reaction, "effort": "0.5*(mod(t, 6) < 1)"}
    scenario = custom(POINT, end=14, changes={"output.fields_every": 0.77}, u=keys)
    at_once = ecotone.run(scenario, "out")
    monkeypatch.setattr("ecotone.steppers.wellmixed.WellMixedStepper.expect", lambda *_: None)
    stepwise = ecotone.run(scenario)
    for count in ("steps", "implicit_steps"):
        assert at_once.info[count] == stepwise.info[count]
    assert_same_run(at_once, stepwise, 1e-8)
