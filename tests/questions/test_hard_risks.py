"""Draws at the edges: on the floor, past the end, on a coarse mesh, and after a stop."""

import math
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

import ecotone
from ecotone import EcotoneWarning, InputError
from ecotone.steppers.draws import ensemble

from .test_risk import STRIP, WEATHER, fishery, unsure

GROWTH = {"r": {"lognormal": [0.5, 0.2]}}


def test_a_harvest_down_to_the_floor_is_no_fall():
    uncertain = GROWTH | {"K": {"lognormal": [100, 0.2]}}
    harvest = {"events.e": {"every": 1, "take": {"u": "u - 0.3*K"}}}
    scenario = unsure(uncertain, changes=harvest, reaction="r*u*(1 - u/K)", initial="K")
    assert ecotone.risk(scenario, "0.3*K", 200)["probability"]["u"] == 0
    assert ecotone.risk(scenario, "0.3001*K", 200)["probability"]["u"] == 1


def test_a_rule_that_holds_some_draws_at_its_switch(monkeypatch):
    monkeypatch.setattr(ensemble, "run_alone", None)  # which would crawl
    keys = {"reaction": "r*u*(1 - u/100)", "effort": "where(u > 40, 0.25, 0)", "initial": 41}
    scenario = unsure(GROWTH, 30, **keys)
    assert ecotone.risk(scenario, 40, 64)["probability"]["u"] == 0
    answer = ecotone.risk(scenario, 40.3, 256)
    assert answer["rows"][-1]["u_mean_q05"] == pytest.approx(40, rel=1e-3)
    assert 0.15 < answer["probability"]["u"] < 0.22  # r < 0.25/0.6 has the chance 0.18


@pytest.mark.parametrize("times", [{"at": "a"}, {"first": "a", "every": 50}, {"every": "a - 2000"}])
def test_an_event_that_is_drawn_past_the_end_is_not_seen(times):
    changes = {"time.start": 2000, "events.e": times | {"set": {"u": 0.5}}}
    answer = ecotone.risk(unsure({"a": {"uniform": [2001, 2013]}}, 2010, changes=changes), 0.7, 16)
    assert (answer["failed"], answer["probability"]["u"]) == (0, 0.75)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"floor": "sqrt(r - 0.45)"}, "--floor: is not a finite number in a draw with r = 0"),
        ({"floor": "mean(r)"}, "--floor: .*take that out$"),
        ({"since": 9.9999999999}, "--from"),
    ],
)
def test_floors_and_times_that_are_refused(arguments, message):
    scenario = unsure(GROWTH, initial="r")
    with pytest.raises(InputError, match=message):
        ecotone.risk(scenario, **{"floor": 1, "draws": 64, "out": "out"} | arguments)
    assert not list(Path("out").rglob("*.json*"))


@pytest.mark.parametrize(("risk", "message"), [(1e-9, "the most are"), (1e-6, "with --draws")])
def test_a_tiny_risk_is_refused(risk, message):
    with pytest.raises(InputError, match=f"--risk.*{message}"):
        ecotone.optimise(fishery(), {"E": (0, 1)}, floor=0.5, risk=risk)


def test_samples_are_drawn_entry_by_entry_and_limit_what_is_known():
    a = np.linspace(1, 2, 20)
    uncertain = {"a": {"sample": a}, "b": {"sample": 3 - a}}
    assert not ecotone.risk(unsure(uncertain, initial="a + b"), 2.99, 256)["probability"]["u"]
    answer = ecotone.risk(unsure(uncertain, initial="a", effort="0*b"), 1.24, 1024)
    assert answer["probability"]["u"] == pytest.approx(0.25, abs=0.002)
    assert answer["probability_interval"]["u"] == pytest.approx([0.0866, 0.491], abs=0.003)
    with pytest.raises(InputError, match=r"uncertain\.b\.sample: has 2 values"):
        unsure(uncertain | {"b": {"sample": [1, 2]}})


def test_the_error_of_long_steps_is_told():
    scenario = unsure({"m": {"uniform": [0, 0.4]}}, 4, scheme="imex", reaction="-m*u")
    with pytest.warns(EcotoneWarning, match="error of the steps.*time.step"):
        answer = ecotone.risk(scenario.replace({"time.step": 2}), math.exp(-1), 128)
    miss = answer["probability"]["u"] - (1 - 0.25 / 0.4)
    assert answer["numerical_error"]["u"]["steps"] == pytest.approx(miss, rel=0.25)


@pytest.mark.full
def test_the_error_of_a_coarse_mesh_is_told():
    """The first mode decays at the rate D, from a mean of 2/pi."""
    keys = {"initial": "sin(x)", "boundary": {"all": {"value": 0}}, "diffusion": "D"}
    domain = STRIP | {"x": [0, "pi"], "cells": 3}
    scenario = unsure({"D": {"uniform": [0.1, 0.4]}}, 1, domain, **keys)
    with pytest.warns(EcotoneWarning) as said:
        answer = ecotone.risk(scenario, 2 / math.pi * math.exp(-0.3), 32)
    assert any("error of the mesh" in str(each.message) for each in said)
    miss = abs(answer["probability"]["u"] - 1 / 3)
    assert 0.1 < miss <= answer["numerical_error"]["u"]["mesh"] < 2 * miss


def test_a_stopped_risk_goes_on_without_repeating_a_draw(monkeypatch):
    scenario, calls = unsure({"w": WEATHER}, 2, reaction="w*u"), []
    monkeypatch.setattr(ensemble, "suits", lambda setup: False)  # as for a model in space
    run_alone, stop = ensemble.run_alone, None

    def counted(*arguments):
        if len(calls) == stop:
            raise KeyboardInterrupt
        calls.append(run_alone(*arguments))

    monkeypatch.setattr(ensemble, "run_alone", counted)
    whole, count = ecotone.risk(scenario, 0.9, 6), len(calls)
    stop = count + 4
    with pytest.raises(KeyboardInterrupt):
        ecotone.risk(scenario, 0.9, 6, out="out")
    stop = None
    assert ecotone.risk(scenario, 0.9, 6, out="out", resume=True) == whole
    assert len(calls) == 2 * count
    with pytest.raises(InputError, match="--seed: was 0"):
        ecotone.risk(scenario, 0.9, 6, seed=1, out="out", resume=True)


def test_little_is_held_beside_the_means(monkeypatch):
    monkeypatch.setattr(ensemble, "_AT_ONCE", 1000)
    scenario = unsure(GROWTH, changes={"output.series_every": 0.25}, reaction="-r*u")
    draws = ensemble.Ensemble(scenario, 0.01, None, MPI.COMM_SELF)
    tracemalloc.start()
    outcome = draws(np.arange(16384), [0], fan=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.4 * outcome.means.nbytes
