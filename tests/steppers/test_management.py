"""Events, rules, quotas, crowds and periodic sides, all in one run."""

import numpy as np
import pytest
from helpers import SCHEMES, assert_same_run, custom, last

import ecotone


def everything(scheme, **changes):
    events = {"every": 0.25, "take": {"u": "0.1*u"}, "add": {"v": "0.2*(x < 0.5)/total(x < 0.5)"}}
    return custom(
        {"shape": "rectangle", "cells": [12, 6], "periodic": ["x"]},
        scheme,
        end=0.6,
        step=0.02,
        changes={"events.season": events, "output.series_every": 0.2} | changes,
        u={"diffusion": ["0.02*(1 + v)", 0.01], "quota": 0.2, "initial": "1 + 0.3*sin(2*pi*x)"},
        v={"diffusion": 0.1, "velocity": [0.3, 0], "effort": "0.5*min(1, total(u))"},
    )


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_books_balance_and_lu_agrees(scheme):
    result = ecotone.run(everything(scheme))
    np.testing.assert_allclose(last(result, "total") + last(result, "catch"), [1, 1.4], rtol=1e-7)
    # The quota takes 0.05 between the culls, and 0.02 after the second.
    assert last(result, "total")[0] == pytest.approx((0.95 * 0.9 - 0.05) * 0.9 - 0.02, rel=1e-3)
    assert_same_run(result, ecotone.run(everything(scheme, **{"method.solver": "lu"})), 1e-7)


def test_the_managed_lake_is_stocked_and_fished_in_season():
    scenario = ecotone.load("managed", {"time.end": 2021, "output.series_every": 0.01})
    series = ecotone.run(scenario).series
    season = np.mod(series["t"], 1)
    assert not series["trout_yield"][(season < 0.44) | (season > 0.71)].any()
    assert series["trout_yield"][(season > 0.46) & (season < 0.69)].all()
    assert np.diff(series["trout_total"])[29] == pytest.approx(4, rel=0.05)
