"""Which columns of a file of observations hold the times and the values, and which rows count."""

from pathlib import Path

import numpy as np
import pytest
from helpers import POINT, custom

from ecotone import EcotoneWarning, InputError
from ecotone.habitat.observations import read_observations
from ecotone.habitat.survey import survey
from ecotone.inputs.scenario import setup_of


def read(text, start=0, **keys):
    Path("data.csv").write_text(text.replace(" / ", "\n"), encoding="utf-8")
    changes = {"observations.seen": {"file": "data.csv", "model": "u"} | keys, "time.start": start}
    setup = setup_of(custom(POINT, end=start + 10, changes=changes, u={}))
    return read_observations(setup, survey(setup))[0]


@pytest.mark.parametrize("keys", [{"where": "month == 10"}, {"model": "u*month"}])
def test_a_named_month_still_dates_its_row(keys):
    rows = read("year,month,n / 2010,10,5 / 2011,10,6", 2010, **keys)
    np.testing.assert_allclose(rows.times, np.array([0, 1]) + 273 / 365)
    assert rows.values.tolist() == [5, 6]


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("week,n / 1,4 / 2,5 / 3,6", {"where": "week > 1"}),
        ("age,n / 1,4 / 2,5 / 3,6", {"where": "age > 1"}),
        ("t,n / 1,0 / 2,5 / 3,6", {"where": "n > 0"}),
        ("t,n / 2,5 / 3,6", {"sigma": "0.1*n"}),
        ("t,site,n / 1,2,4 / 2,1,5 / 3,1,6", {"where": "site == 1"}),
        ("site,when,n / a,1,4 / b,2,5 / b,3,6", {"where": "site == 'b'"}),
    ],
)
def test_a_named_column_may_hold_the_times_or_the_values(text, keys):
    rows = read(text, **keys)
    assert (rows.times.tolist(), rows.values.tolist()) == ([2, 3], [5, 6])


def test_where_the_columns_are_in_doubt_that_is_said():
    with pytest.warns(EcotoneWarning, match="from 'temp', and not from 'n'"):
        read("t,n,temp / 1,4,9 / 2,5,8", where="n > 0")
    with pytest.raises(InputError, match=r"seen\.time: it is not clear"):
        read("hours,when,n / 1,4,9 / 2,5,8", model="hours*u")


@pytest.mark.parametrize(
    ("where", "values"),
    [
        ("site == 'north bay'", [1, 3]),
        ('"North Bay" == site and t > 1', [3]),
        ("site != ‘North Bay’", [2, 4]),
        ("site == 'St John's' or site == ''", [2, 4]),
    ],
)
def test_where_compares_text(where, values):
    text = "t,site,n / 1,North Bay,1 / 2,St John's,2 / 3, north\u00a0bay ,3 / 4,,4"
    assert read(text, where=where).values.tolist() == values


def test_text_that_is_misspelt_or_unquoted():
    with pytest.warns(EcotoneWarning, match="no row has 'nort'.*north"):
        read("t,site,n / 1,north,1", where="site != 'nort'")
    with pytest.raises(InputError, match="text goes in quotes"):
        read("t,site,n / 1,north,1", where="site == north")


@pytest.mark.parametrize("keys", [{"nodata": -999}, {}])
def test_a_gap_in_another_column_is_no_number(keys):
    with pytest.warns(EcotoneWarning) as said:
        rows = read("t,n,temp / 1,4,2 / 2,5,-999 / 3,6,1", model="u*temp", **keys)
    assert rows.values.tolist() == [4, 6] and "line 3: its temp is -999" in str(said[-1].message)
