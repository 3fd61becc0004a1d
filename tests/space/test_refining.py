"""Meshes that are made or refined on the ranks, and analysis without factors."""

import numpy as np
import pytest
from helpers import LINE, assert_same_run, cli, custom, in_full, last
from longrun.test_long_run import model, river
from meshes import with_gmsh

import ecotone
from ecotone.solvers import coupled


def lake(solid=False, **changes):
    keys = {"boundary": {"inlet": {"flux": 3}}, "effort": "0*east", "initial": "1 + x"}
    changes = {key.replace("__", "."): value for key, value in changes.items()}
    return custom({"file": with_gmsh("m.msh", 4.1, solid=solid)}, "dbe", 0.1, 0.05, changes, u=keys)


@pytest.mark.parametrize(("solid", "times"), [(False, 2), (True, 1)])
def test_refining_keeps_sides_and_regions(solid, times):
    coarse, fine = (ecotone.run(lake(solid, domain__refine=n)) for n in (0, times))
    size = ecotone.check(lake(solid, domain__refine=times))
    assert fine.info["cells"] == size["cells"] == coarse.info["cells"] * (8 if solid else 16)
    assert fine.info["nodes"] == size["unknowns"] == len(np.unique(fine.points, axis=0))
    for column, row in (("u_total", -1), ("u_total_east", 0)):
        assert fine.series[column][row] == pytest.approx(coarse.series[column][row], rel=1e-8)
    assert fine.series["u_total"][-1] > fine.series["u_total"][0] + 0.1


def test_each_halving_quarters_the_error():
    keys = {"initial": "sin(pi*x/2)*sin(pi*y)", "boundary": {"all": {"value": 0}}}
    scenario = custom({"file": with_gmsh("m.msh", 4.1)}, end=0.1, u=keys)
    truth = 8 / np.pi**2 * np.exp(-0.125 * np.pi**2)
    errors = [
        last(ecotone.run(scenario.replace({"domain.refine": n})), "total") - truth for n in (1, 2)
    ]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize(
    ("refine", "cause"), [(-1, "whole number"), (1.5, "whole number"), (15, "GB of memory")]
)
def test_a_bad_refinement_is_refused(refine, cause):
    with pytest.raises(ecotone.InputError, match=rf"domain\.refine.*{cause}"):
        ecotone.check(lake(domain__refine=refine))


def test_a_formula_is_checked_on_the_refined_mesh():
    with pytest.raises(ecotone.InputError, match="cannot be negative"):
        ecotone.run(
            custom(
                {"shape": "disc", "size": 1, "refine": 1},
                u={"diffusion": "abs(x^2 + y^2 - 0.25) - 0.1"},
            )
        )


def block():
    domain = {"shape": "rectangle", "x": [0, 3], "cells": [200, 65], "refine": 1}
    keys = {"initial": "random(1)", "effort": "park", "boundary": {"inlet": {"flux": 1}}}
    places = {
        "regions.park": {"where": "x + y < 1.1"},
        "sides.inlet": "y > 0.9",
        "points.p": [1, 0.3],
    }
    return custom(domain | {"cells": [200, 130]}, "imex", 1e-5, 5e-6, places, u=keys)


@pytest.mark.ranks
@pytest.mark.parametrize(
    "make", [in_full(lambda: lake(domain__refine=2)), lambda: lake(True, domain__refine=1), block]
)
def test_any_number_of_ranks_writes_the_same_files_and_resumes(make, tmp_path):
    scenario = make().replace({"output.fields_every": 1})
    end = scenario.to_dict()["time"]["end"]
    (tmp_path / "s.toml").write_text(scenario.replace({"time.end": end / 2}).to_toml())
    cli("run", "s.toml", "--out", "12:30", "-n", 3, "--quiet")
    cli("run", "12:30", "--resume", "--set", f"time.end={end}", "-n", 2, "--quiet")
    alone = ecotone.run(scenario, "alone")
    assert_same_run(ecotone.open_run("12:30"), alone, 1e-8)
    for name in ("points", "cells"):
        assert (
            len(
                {(tmp_path / f"{run}/fields/{name}.npy").read_bytes() for run in ("12:30", "alone")}
            )
            == 1
        )


def _pair():
    return ecotone.load(
        "two-harvests", {"domain": {"shape": "box", "cells": 3}, "species.v.diffusion": 0.05}
    )


def _stages():
    return model(
        {**LINE, "cells": 80}, J=("(1 + x)*A - 0.7*J", 0.5), A=("0.5*J - 0.3*A - 0.1*A^2", 0.5)
    )


@pytest.mark.parametrize("make", [_pair, _stages, lambda: river(10, 200, 1.5)])
def test_analysis_without_factors_agrees(make, monkeypatch):
    factored = ecotone.analyse(make())
    monkeypatch.setattr(coupled, "_FACTORED", (0, 0, 0, 0))
    iterated = ecotone.analyse(make())
    assert iterated["outcome"] == factored["outcome"] != "undecided"
    assert iterated["invasion"] == pytest.approx(factored["invasion"], rel=1e-5)
    assert iterated["from_start"]["densities"] == pytest.approx(factored["from_start"]["densities"])
