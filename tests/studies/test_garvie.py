import re
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial import Delaunay

from ecotone.scenarios.garvie import TABLE_1, TABLE_2, describe_shift, judge_table
from studies.books import claims_of, verdicts


def errors(table, varied):
    return [
        {varied: count, "species": "prey", "h1_norm": xi[0] ** 0.5, "l2_max": xi[1] ** 0.5}
        for count, xi in table.items()
    ]


@pytest.mark.parametrize(
    ("number", "table", "varied"), [(1, TABLE_1, "cells"), (2, TABLE_2, "steps")]
)
def test_the_printed_ratios_follow_from_the_printed_errors(number, table, varied):
    assert verdicts(claims_of(judge_table, number, errors(table, varied))) == ["agrees"] * 3


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ({n: (2 * a, 2 * b) for n, (a, b) in TABLE_2.items()}, ["differs", "agrees", "agrees"]),
        ({n: (n**-2, n**-2) for n in TABLE_2}, ["differs", "differs", "agrees"]),
        ({n: (1 / n, 1 / n) for n in TABLE_2}, ["differs"] * 3),
    ],
    ids=["twice the errors", "exactly order 1", "order 1/2"],
)
def test_errors_ratios_and_order_are_judged_apart(table, expected):
    assert verdicts(claims_of(judge_table, 2, errors(table, "steps"))) == expected


def wave(arms, ahead=0.0):
    """Prey and predators that circle their equilibrium, at a wavelength of 50."""
    x, y = np.reshape(np.mgrid[0:400:161j, 0:400:161j], (2, -1))
    place = x + 1j * y - (203 + 196j)
    offsets = 0.1 * np.exp(1j * (arms * np.angle(place) + 2 * np.pi * (abs(place) / 50 + ahead)))
    fields = {"prey": 6 / 35 + offsets.real, "predator": 116 / 245 + offsets.imag}
    points = np.transpose([x, y])
    return SimpleNamespace(points=points, cells=Delaunay(points).simplices, fields=lambda t: fields)


def test_the_difference_of_two_schemes_is_described_from_their_fields():
    said = describe_shift(wave(1), wave(1, ahead=0.125), 150)
    assert "+0.125 of a turn" in said
    assert float(re.search(r"crosses (\S+)", said)[1]) == pytest.approx(97 / 50, abs=0.1)
    assert "crosses 0.00 waves" in describe_shift(wave(1), wave(0), 150)
