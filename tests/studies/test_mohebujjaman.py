import pytest
from helpers import TESTS, rows_of

import ecotone
from ecotone.scenarios.mohebujjaman import COLUMNS, judge_column
from studies.books import claims_of, differing, notebook, verdicts

BY_LABEL = {column.label: column for column in COLUMNS}
EXTRAPOLATED = {
    (row["table"], int(row["steps"]), row["species"]): float(row["h1_seminorm"])
    for row in rows_of(TESTS / "data/competition-errors.csv")
    if row["inputs"] == "extrapolated"
}


def test_the_inferred_norm_gives_the_printed_errors_of_dbdf2():
    book = notebook({"domain.cells": 24})
    rows = judge_column(book, BY_LABEL["Table 4.3, dbdf2"])
    for row in rows:
        expected = EXTRAPOLATED["4.3", row["steps"], row["species"]]
        assert row["with inferred inputs"] == pytest.approx(expected, rel=5e-4)
    stated, inferred, _ = book.claims
    assert (len(rows), stated["verdict"], inferred["verdict"]) == (6, "differs", "agrees")


def test_other_inputs_do_not_give_them_and_a_dbe_start_hides_the_order():
    changes = {"domain.cells": 16, "species.u1.diffusion": 2, "method.start": "dbe"}
    claims = claims_of(judge_column, BY_LABEL["Table 4.3, dbdf2"], changes=changes)
    assert verdicts(claims) == ["differs"] * 3


@pytest.mark.parametrize(("changes", "verdict"), [({}, "agrees"), ({"time.end": 2e-4}, "differs")])
def test_the_verdict_on_a_table_in_space(changes, verdict):
    claims = claims_of(judge_column, BY_LABEL["Table 4.2, dbdf2"], changes=changes)
    assert verdicts(claims) == [verdict]


@pytest.mark.full
def test_all_six_tables_come_back():
    answer = ecotone.reproduce("mohebujjaman-tables", "out")
    assert differing(answer) == [c.label for c in COLUMNS if c.varied == "steps"]
    assert answer["claims"][-1]["computed"].startswith("110 entries")
    found = {
        (table, int(row["steps"]), row["species"]): float(row["with inferred inputs"])
        for table in ("4.3", "4.7")
        for row in rows_of(f"out/mohebujjaman-tables/table-{table}-dbdf2.csv")
    }
    assert found == pytest.approx(EXTRAPOLATED, rel=1e-4)
