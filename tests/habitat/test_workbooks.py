"""Workbooks whose cells are not what they show: bare formulas, and numbers stored as text."""

import re
import zipfile
from pathlib import Path

import openpyxl
import pytest
from helpers import POINT, custom

import ecotone
from ecotone.habitat.survey import survey
from ecotone.inputs.scenario import setup_of

HALVES = [["t", "kg", "heat"], [0, 4, "=B2/2"], [1, 6, "=B3/2"], [2, 0, "=B4/2"]]


def save(rows, results=(), to_be_calculated=True):
    """`results` are stored for the formulas in turn, which openpyxl itself cannot do."""
    book, results = openpyxl.Workbook(), list(results)
    book.calculation.fullCalcOnLoad = to_be_calculated or None
    for row in rows:
        book.active.append(row)
    book.save("bare.xlsx")

    def calculated(cell):
        kind = ' t="str"' * isinstance(results[0], str)
        return f"<c {cell[1]}{kind}>{cell[2]}<v>{results.pop(0)}</v>"

    with zipfile.ZipFile("bare.xlsx") as bare, zipfile.ZipFile("heat.xlsx", "w") as archive:
        for name in bare.namelist():
            text = bare.read(name).decode()
            if results:
                text = re.sub(r'<c (r="\w+")>(<f>[^<]*</f>)<v(?: ?/>|></v>)', calculated, text)
            archive.writestr(name, text)


def values(**options):
    changes = {"tables.heat": {"file": "heat.xlsx", **options}}
    scenario = custom(POINT, end=1, changes=changes, u={})
    return survey(setup_of(scenario)).data.tables["heat"].values.tolist()


@pytest.mark.parametrize("results", [(), (0, 0, 0)], ids=["none", "zeros"])
def test_formulas_that_were_never_calculated_are_refused_where_they_are_used(results):
    save(HALVES, results)
    with pytest.raises(ecotone.InputError, match=r"heat.*line 2: the formula in C2.*recalculate"):
        values()
    assert values(column="kg") == [4, 6, 0]


def test_one_bare_formula_is_no_gap():
    save([["t", "heat"], [0, 4], [1, "=B2 + 1"], [2, 3]], to_be_calculated=False)
    with pytest.raises(ecotone.InputError, match="formula in B3"):
        values()


def test_stored_results_are_used():
    save(HALVES, (2, 3, 0))
    assert values() == [2, 3, 0]
    save(HALVES, (0, 0, 0), to_be_calculated=False)
    assert values() == [0, 0, 0]
    save(HALVES, (2, "", 1))
    with pytest.warns(ecotone.EcotoneWarning, match="1 gap"):
        assert values() == [2, 1]


@pytest.mark.parametrize(("text", "thousands"), [("1.200", ","), ("1,200", ".")])
def test_true_numbers_do_not_tell_the_decimal_mark_of_text(text, thousands):
    save([["t", "heat"], [0, 2.5], [1.125, text]])
    with pytest.raises(
        ecotone.InputError, match=r"line 3: .* thousands; set tables\.heat\.decimal"
    ):
        values()
    assert values(decimal=thousands) == [2.5, 1200]


def test_text_with_decimal_commas_may_stand_beside_true_numbers():
    save([["t", "heat"], [0, 1.125], [0.5, "1,91"], [1, "1.200"]])
    assert values() == [1.125, 1.91, 1200]


def test_decimal_commas_in_another_column_put_a_point_in_doubt():
    Path("heat.txt").write_text("t\train\theat\n0\t1,91\t1.200\n1\t0,5\t1.300\n")
    with pytest.raises(ecotone.InputError, match=r"1\.200 may be a decimal or thousands"):
        values(file="heat.txt")
