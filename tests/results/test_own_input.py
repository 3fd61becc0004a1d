"""A command keeps what it reads, notices when that changes, and finds it again after a move."""

import json
import shutil
from pathlib import Path

import numpy as np
import pyogrio
import pytest
import shapely
from helpers import LINE, POINT, cli, custom, last

import ecotone
from ecotone import InputError
from ecotone.inputs.formats.companions import digest_of_companions
from ecotone.results.checkpoint import physics, require_same

UTM = "EPSG:32632"


def heat(path, level):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(f"t,heat\n0,{level}\n9,{level}\n")
    return str(path)


def heated(file):
    """It ends at 1 + the table's level."""
    return custom(POINT, "imex", changes={"tables.heat": file}, u={"source": "heat"})


def everything_in(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.parametrize("file", ["out/series.csv", "link.csv"])
@pytest.mark.parametrize("how", ["overwrite", "resume"])
def test_a_run_does_not_replace_its_own_data(file, how):
    ecotone.run(custom(POINT, u={}), "out")
    Path("link.csv").symlink_to("out/series.csv")
    before, again = everything_in("out"), heated(file).replace({"tables.heat.column": "u_mean"})
    with pytest.raises(InputError, match=r"tables\.heat\.file: .*would replace"):
        ecotone.run(again, "out", **{how: True})
    assert everything_in("out") == before
    assert last(ecotone.run(again, "other")) == pytest.approx(2)
    ecotone.run("out", "out", overwrite=True)  # the lock is free, and its own scenario is no loss


@pytest.mark.ranks
def test_two_ranks_refuse_it_once():
    ecotone.run(custom(POINT, u={}), "out")
    table = {"tables.heat": {"file": "out/series.csv", "column": "u_mean"}}
    Path("s.toml").write_text(custom(LINE, changes=table, u={"source": "heat"}).to_toml())
    said = cli("run", "s.toml", "--out=out", "--overwrite", "-n2", status=2).stderr
    assert said.count("would replace") == 1


def test_a_second_design_keeps_the_first_which_may_move():
    logistic = {name: {"reaction": f"{name}*(1 - {name})"} for name in ("trout", "perch")}
    ecotone.design(custom(LINE | {"cells": 2}, end=40, **logistic), "trout", most=2, out="a/trout")
    before = everything_in("a")
    with pytest.raises(InputError, match=r"design\.csv is one of the results"):
        ecotone.design("a/trout/designed.toml", "perch", most=2, out="a/trout", overwrite=True)
    assert everything_in("a") == before
    shutil.copy("a/trout/designed.toml", "alone.toml")
    assert last(ecotone.run("alone.toml", "a/run"), "yield") == pytest.approx([0.25, 0], rel=1e-3)
    Path("a").rename("b")
    for moved in ("b/trout/designed.toml", "b/run"):
        assert last(ecotone.run(moved), "yield") == pytest.approx([0.25, 0], rel=1e-3)


def test_a_sweep_keeps_the_old_results_until_a_case_can_be_read():
    scenario = heated(heat("a.csv", 1))
    ecotone.sweep(scenario, {"time.end": [1, 2]}, out="out")
    before = everything_in("out")
    with pytest.raises(ecotone.ComputationError, match=r"tables\.heat: covers"):
        ecotone.sweep(scenario, {"time.end": [20, 30]}, out="out", overwrite=True)
    with pytest.raises(InputError, match=r"sweep\.csv is one of the results"):
        files = {"tables.heat.file": ["a.csv", "out/sweep.csv"]}
        ecotone.sweep(scenario, files, out="out", overwrite=True)
    assert everything_in("out") == before


def test_a_command_that_is_stopped_keeps_the_scenario_that_it_was_given():
    def stop(*_):
        raise KeyboardInterrupt

    vary, stored = {"time.end": [1, 2]}, "out/sweep-scenario.toml"
    ecotone.sweep(custom(POINT, u={}), vary, out="out")
    with pytest.raises(KeyboardInterrupt):
        ecotone.sweep(stored, vary, out="out", overwrite=True, progress=stop)
    assert len(ecotone.sweep(stored, vary, out="out", resume=True)["rows"]) == 2


def test_a_sweep_runs_again_only_the_case_whose_file_was_edited():
    scenario, seen = heated(heat("base.csv", 0)), []
    vary = {"tables.heat.file": [heat("a.csv", 1), heat("b.csv", 2)]}
    ecotone.sweep(scenario, vary, out="out")
    heat("b.csv", 50)
    again = ecotone.sweep(
        scenario, vary, out="out", resume=True, progress=lambda *p: seen.append(p)
    )
    assert [row["u_mean"] for row in again["rows"]] == pytest.approx([2, 51])
    assert len(seen) == 1


def test_a_shapefile_counts_with_its_companions():
    def write(name):
        shape, columns = shapely.to_wkb([shapely.box(0, 0, 0.5, 1)]), [np.array([name], object)]
        pyogrio.raw.write("a.shp", shape, columns, ["name"], geometry_type="Polygon", crs=UTM)
        return Path("a.shp").read_bytes()

    shapes = write("bay")
    square = {"shape": "rectangle", "cells": 4, "crs": UTM, "unit": "m"}
    scenario = custom(square, changes={"regions.bay.file": "a.shp"}, u={})
    then = json.loads(json.dumps(physics(scenario)))
    ecotone.run(scenario, "out")
    assert write("cove") == shapes
    with pytest.raises(InputError, match=r"regions\.bay\.file \(the files beside it\): was"):
        ecotone.run(scenario, "out", resume=True)
    require_same({k: v for k, v in then.items() if "beside" not in k}, physics(scenario))


@pytest.mark.parametrize(
    ("name", "companion", "content", "counts"),
    [
        ("a.asc", "a.PRJ", "PROJCS[]", True),
        ("a.tif", "a.tfw", "1", True),
        ("a.xdmf", "mesh.h5", "1", True),
        ("a.tif", "a.tif.aux.xml", "<PAMDataset><SRS>4326</SRS></PAMDataset>", True),
        ("a.tif", "a.tif.aux.xml", "<PAMDataset><Histograms/></PAMDataset>", False),
        ("a.shp", "a.qml", "a style", False),
    ],
)
def test_which_companions_count(name, companion, content, counts):
    Path(name).write_text('<Xdmf><DataItem Format="HDF">mesh.h5:/points</DataItem></Xdmf>')
    before = digest_of_companions(Path(name))
    Path(companion).write_text(content)
    assert (digest_of_companions(Path(name)) != before) == counts


@pytest.fixture
def project():
    ecotone.run(heated(heat('the "é" lake/data/heat.csv', 1)), 'the "é" lake/results/run')
    return Path('the "é" lake')


def test_a_moved_project_resumes_and_moves_again(project):
    for end, place in enumerate(["b", "deeper/c"], 2):
        Path(place).parent.mkdir(exist_ok=True)
        project = project.rename(place)
        longer = ecotone.load(project / "results/run", {"time.end": end})
        result = ecotone.run(longer, project / "results/run", resume=True)
        assert result.info["resumed_at_step"] > 0
        assert last(result) == pytest.approx(1 + end)


def test_a_copied_project_reads_its_own_data(project):
    shutil.copytree(project, "copy")
    heat("copy/data/heat.csv", 5)
    with pytest.warns(ecotone.EcotoneWarning, match="came with this folder"):
        assert last(ecotone.run("copy/results/run")) == pytest.approx(6)


def test_what_leaves_without_its_data_reads_the_old(project):
    heat("other/data/heat.csv", 5)
    Path("other/results/run").mkdir(parents=True)
    shutil.copy(project / "results/run/scenario.toml", "other/results/run")
    assert last(ecotone.run("other/results/run")) == pytest.approx(2)
    assert last(ecotone.run((project / "results/run").rename("run"))) == pytest.approx(2)


def test_a_fitted_scenario_moves():
    Path("a").mkdir()
    Path("a/seen.csv").write_text("t,u\n0.2,1.61\n0.4,2.19\n0.6,2.79\n0.8,3.41\n")
    seen = {"file": "a/seen.csv", "column": "u", "model": "total(u)"}
    changes = {"parameters.k": 1, "observations.seen": seen, "species.u.source": "k"}
    scenario = custom(POINT, changes=changes, u={})
    ecotone.fit(scenario, {"k": (0, 9)}, starts=1, profiles=False, out="a/fit")
    Path("a").rename("b")
    assert last(ecotone.run("b/fit/fitted.toml")) == pytest.approx(4, rel=0.01)
