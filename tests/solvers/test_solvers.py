"""The tuned paths against the plain one, and what is asked of them besides."""

import gc

import numpy as np
import psutil
import pytest
from helpers import LINE, SQUARE, assert_same_run, custom, last
from zoo import ZOO

import ecotone
from ecotone.driver import Driver
from ecotone.habitat.survey import survey
from ecotone.inputs.scenario import setup_of
from ecotone.kernels import pointwise
from ecotone.kernels.cache import cache_folder
from ecotone.parallel import world
from ecotone.space.space import Space


# On a point, `adaptive` is LSODA whatever the solver.
@pytest.mark.parametrize("name", [name for name in ZOO if name != "stiff point"])
@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_auto_agrees_with_lu(name):
    scenario = ZOO[name]()
    assert_same_run(
        ecotone.run(scenario), ecotone.run(scenario.replace({"method.solver": "lu"})), 1e-8
    )


def test_the_stiff_point_follows_its_closed_form():
    series, k = ecotone.run(ZOO["stiff point"]()).series, 1e4
    forced = 2 + k * (k * np.cos(series["t"]) + np.sin(series["t"])) / (1 + k * k)
    truth = forced + (1 - forced[0]) * np.exp(-k * series["t"])
    np.testing.assert_allclose(series["u_mean"], truth, rtol=1e-6)


def test_lu_runs_the_driver_and_auto_does_not(monkeypatch):
    """Or their comparison could not fail."""
    steps, step = [], Driver.step
    monkeypatch.setattr(Driver, "step", lambda *given: steps.append(step(*given)))
    for name in ("point", "line", "spiral", "seasons"):
        scenario = ZOO[name]().replace({"time.end": 0.2})
        ecotone.run(scenario)
        assert not steps
        assert ecotone.run(scenario.replace({"method.solver": "lu"})).info["steps"] <= len(steps)
        assert steps
        steps.clear()


def test_errors_do_not_seed_empty_habitat():
    """Far ahead of a front the density is tiny, and would grow from any solver noise."""
    strip = {"shape": "rectangle", "x": [0, 150], "y": [0, 6], "cells": [450, 18]}
    keys = {"reaction": "u*(1 - u)", "diffusion": 0.25, "initial": "exp(-x^2)"}
    result = ecotone.run(custom(strip, "dbe", end=8, step=0.2, u=keys))
    assert result.info["nodes"] > 20_000  # multigrid's territory
    assert np.abs(result.fields()["u"][result.points[:, 0] > 100]).max() < 1e-30


def test_an_invasion_from_afar_arrives_on_time():
    """The front is pulled by densities of 1e-12 and less, which multigrid must get right too."""
    strip = {"shape": "rectangle", "x": [0, 60], "y": [0, 4.8], "cells": [250, 20]}
    keys = {"reaction": "u*(1 - u)", "diffusion": 0.25, "initial": "exp(-x^2)"}
    line = {"shape": "interval", "x": [0, 60], "cells": 250}
    wide, thin = (ecotone.run(custom(d, "dbe", end=30, step=0.4, u=keys)) for d in (strip, line))
    assert wide.info["nodes"] > 20_000
    assert 0.4 < last(thin) < 0.8
    np.testing.assert_allclose(last(wide), last(thin), rtol=1e-4)


def test_multigrid_iterations_do_not_grow_with_the_mesh():
    counts = [
        ecotone.run(ecotone.load("harvesting", {"domain.cells": n, "time.end": 0.5})).info[
            "iterations"
        ]
        for n in (72, 200)
    ]
    assert counts[1] < 1.25 * counts[0]


@pytest.mark.parametrize("scheme", ["dbdf2", "adaptive"])
def test_stretched_cells_are_factored_once_multigrid_crawls(scheme):
    river = {"shape": "rectangle", "x": [0, 100], "y": [0, 0.1], "cells": [12, 420]}
    u = {"diffusion": 10, "reaction": "-u", "initial": "1 + sin(pi*x/100)^2"}
    changes = {"method.degree": 2, "output.series_every": 0.2}
    result = ecotone.run(custom(river, scheme, 0.2, 0.005, changes, u=u))
    assert last(result) == pytest.approx(1.5 * np.exp(-0.2), rel=1e-4)
    assert result.info["iterations"] < 2000  # by multigrid alone, tens of thousands


@pytest.mark.parametrize("scheme", ["dbdf2", "positive"])
@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_changing_numbers_compiles_nothing(scheme):
    def compiled():
        return pointwise._compile.cache_info().currsize, len(forms)

    from dolfinx import jit

    forms, original = set(), jit.ffcx_jit

    def noting(*args, **options):
        result = original(*args, **options)
        forms.add(result[1].__name__)
        return result

    base = ecotone.load("harvesting", {"domain.cells": 4, "time.end": 0.3, "method.scheme": scheme})
    changed = {
        "species.u1.harvesting": -0.5,
        "species.u2.diffusion": 3,
        "time.step": 0.07,
        "time.end": 2,
    }
    changed["parameters.r"] = "(2.5 + sin(x)*sin(y)) * (1.1 + sin(t))"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jit, "ffcx_jit", noting)
        for solver in ("auto", "lu"):
            ecotone.run(base.replace({"method.solver": solver}))
            before = compiled()
            ecotone.run(base.replace({"method.solver": solver} | changed))
            assert compiled() == before
    assert forms
    assert (cache_folder() / "kernels").is_dir()


def test_petsc_options_are_used_and_checked():
    base = ecotone.load("harvesting", {"domain.cells": 8, "time.end": 0.5})
    result = ecotone.run(base.replace({"method.petsc": {"ksp_type": "cg", "pc_type": "jacobi"}}))
    assert result.info["iterations"] > 200
    assert_same_run(result, ecotone.run(base), 1e-8)
    with pytest.raises(ecotone.InputError, match=r"method\.petsc.*nonsense"):
        ecotone.run(base.replace({"method.petsc.pc_type": "nonsense"}))
    with pytest.raises(ecotone.ComputationError, match=r"method\.petsc"):
        ecotone.run(base.replace({"method.petsc": {"ksp_max_it": 1, "pc_type": "none"}}))
    with pytest.warns(ecotone.EcotoneWarning, match="ksp_typo"):
        ecotone.run(base.replace({"method.petsc.ksp_typo": "cg"}))


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize(
    "domain", [LINE, SQUARE, {"shape": "box", "cells": 2}, {"shape": "disc", "size": 0.3}]
)
def test_nodes_are_where_dolfinx_has_them(domain, degree):
    space = Space(world(), survey(setup_of(custom(domain, u={}))), degree)
    theirs = space.V.tabulate_dof_coordinates()[space.dofs, : space.dimension]
    np.testing.assert_allclose(space.points, theirs, atol=1e-13)


def test_adaptive_goes_implicit_only_where_that_pays():
    assert ecotone.run(ZOO["spiral, adaptive"]()).info["implicit_steps"] == 0
    # Explicit steps would number about 70,000 and 27,000.
    assert ecotone.run(ZOO["stiff diffusion"]()).info["steps"] < 1500
    stiff = ecotone.run(ZOO["stiff reactions"]())
    assert stiff.info["steps"] < 1500
    np.testing.assert_allclose(last(stiff), 1.5 * np.exp(-4 / 2), rtol=2e-4)


@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_memory_is_level_over_many_runs():
    scenarios = [
        ZOO[name]().replace({"time.end": 0.1}) for name in ("seasons", "line", "stiff diffusion")
    ]

    def resident_after(rounds):
        for k in range(rounds):
            ecotone.run(scenarios[k % 3].replace({"domain.cells": 8 + k % 7}))
        gc.collect()
        return psutil.Process().memory_info().rss

    warm = resident_after(42)
    assert resident_after(126) - warm < 10e6
