"""Nothing here depends on how long a run took."""

import pytest
from helpers import in_full

from ecotone.scenarios import cost
from studies.books import claims_of, notebook, verdicts


@pytest.mark.parametrize("count", [2, in_full(3), in_full(10)])
def test_every_way_shows_its_order_and_the_tuned_path_has_the_drivers_error(count):
    rows = cost.measure(notebook(), count)
    claims = claims_of(cost.judge, count, rows)
    assert [claims[f"{count} species, order {k}"]["verdict"] for k in (1, 2)] == ["agrees"] * 2
    errors = {(row["method"], row["steps"]): row["error"] for row in rows}
    for scheme in ("dbe", "dbdf2"):
        plain, tuned = (errors[f"{scheme}, {path}", 40] for path in ("driver and LU", "tuned"))
        assert tuned == pytest.approx(plain, abs=1e-7)


def invented(decoupled_error, lost_order=0):
    """A coupled step costs 4, a decoupled one 1, and a tuned one 1/4."""
    return [
        {
            "method": way.label,
            "steps": steps,
            "error": steps**-way.order
            * (1 if way.path == "coupled" else decoupled_error * steps**lost_order),
            "seconds": steps * {"coupled": 4, "plain": 1, "tuned": 0.25}[way.path],
        }
        for way in cost.WAYS
        for steps in (10, 20, 40, 80)[: 3 if way.path == "coupled" else 4]
    ]


def test_the_ways_are_compared_at_equal_error():
    """Five times the error takes 5 times the steps at order 1, and √5 times at order 2."""
    claims = claims_of(cost.judge, 2, invented(5))
    assert verdicts(claims) == ["agrees", "differs", "agrees", "agrees"]
    assert "error is 5 times the coupled" in claims["2 species, order 2"]["computed"]
    assert "takes 0.8 times" in claims["2 species, cost of dbe"]["computed"]
    assert "takes 1.79 times" in claims["2 species, cost of dbdf2"]["computed"]
    assert "and 7.16 times" in claims["2 species, cost of dbdf2"]["computed"]


def test_a_lost_order_differs_and_nothing_is_extrapolated():
    claims = claims_of(cost.judge, 2, invented(100, lost_order=0.5))
    assert verdicts(claims) == ["differs"] * 4
    assert "do not overlap" in claims["2 species, cost of dbe"]["computed"]
