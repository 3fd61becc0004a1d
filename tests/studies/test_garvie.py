import pytest

import ecotone
from ecotone.scenarios.garvie import TABLE_1, TABLE_2, judge_table
from studies.books import claims_of, differing, verdicts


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


@pytest.mark.full
@pytest.mark.parametrize(("study", "count"), [("garvie-tables", 6), ("garvie-1d", 4)])
def test_every_claim_agrees_at_full_size(study, count):
    answer = ecotone.reproduce(study, "out")
    assert (len(answer["claims"]), differing(answer)) == (count, [])
