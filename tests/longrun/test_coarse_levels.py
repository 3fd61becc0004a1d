"""Coarser meshes and surrogates of a season save time, and must not change an answer."""

import numpy as np
import pytest
from helpers import LINE, custom
from scipy.integrate import solve_ivp

import ecotone
from ecotone.errors import EcotoneWarning
from ecotone.longrun import meshing
from ecotone.longrun.flows.steady import Steady

SQUARE = {"shape": "rectangle", "x": [0, 1], "y": [0, 1], "cells": 16}


@pytest.fixture
def factored(monkeypatch):
    """Coarsens even small meshes, and collects the sizes of those that were factored."""
    sizes, original = set(), Steady._factored

    def watched(flow, *args):
        sizes.add(flow.space.node_count)
        return original(flow, *args)

    monkeypatch.setattr(meshing, "_FEW_NODES", 100)
    monkeypatch.setattr(Steady, "_factored", watched)
    return sizes


@pytest.mark.parametrize("boundary", [{}, {"left": {"value": 0}}], ids=["closed", "hostile"])
def test_a_coarse_level_leaves_the_state_as_it_is(factored, monkeypatch, boundary):
    species = {"reaction": "u*(2 + x*y - u)", "initial": 0.1, "boundary": boundary}
    scenario = custom(SQUARE, end=10, u=species | {"diffusion": 0.3})
    nested, coarsest = ecotone.analyse(scenario)["from_start"], min(factored)
    monkeypatch.setattr(meshing, "_FEW_NODES", np.inf)
    factored.clear()
    plain = ecotone.analyse(scenario)["from_start"]
    assert coarsest < min(factored)
    assert nested["densities"]["u"] == pytest.approx(plain["densities"]["u"], rel=1e-7)


def test_a_refuge_that_only_the_fine_mesh_sees_still_counts(factored):
    """The start is below the threshold, but for one node from which the species spreads."""
    reaction = "u*(1 - u)*(u - 0.2) + 100*u*(1 - u)*(hypot(x - 7/16, y - 7/16) < 0.01)"
    species = {"reaction": reaction, "initial": 0.1, "diffusion": 0.02}
    scenario = custom(SQUARE, "positive", end=200, step=0.1, u=species)
    with pytest.warns(EcotoneWarning, match="too coarse"):
        assert ecotone.run(scenario).series["u_mean"][-1] == pytest.approx(1, abs=1e-3)
    assert ecotone.analyse(scenario)["from_start"]["densities"]["u"] == pytest.approx(1)


def test_a_drafted_season_has_the_full_accuracy():
    """In a uniform habitat, the rate is the mean growth along the cycle that SciPy finds."""
    resident = {"reaction": "u*(1 + 0.8*sin(t) - u - v)", "initial": 1}
    invader = {"reaction": "v*(1.5 - u^2 - v)", "initial": 0}
    line, changes = {**LINE, "cells": 16}, {"time.period": "2*pi"}
    scenario = custom(line, end=50, changes=changes, u=resident, v=invader)
    answer = ecotone.analyse(scenario)

    def change(t, y):
        return [y[0] * (1 + 0.8 * np.sin(t) - y[0]), 1.5 - y[0] ** 2]

    times = 2 * np.pi * np.array([9, 10])
    logs = solve_ivp(change, (0, times[1]), [1, 0], t_eval=times, rtol=1e-11, atol=1e-12).y[1]
    assert answer["invasion"]["v"] == pytest.approx(np.diff(logs)[0] / (2 * np.pi), abs=2e-5)
