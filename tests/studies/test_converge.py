import re
from pathlib import Path

import pytest
from helpers import LINE, POINT, custom, rows_of

import ecotone

NORMS = ["l2_final", "h1_norm", "h1_seminorm", "l2_max"]


def test_the_latex_table_has_the_numbers_of_the_csv():
    species = {"brown_trout": {"reaction": "-brown_trout"}, "still": {}}
    ecotone.converge(custom(POINT, "dbe", **species), steps=[4, 8], out="out")
    rows = rows_of("out/errors.csv")
    rates = [f"{norm}_rate" for norm in NORMS]
    assert list(rows[0]) == ["cells", "steps", "species", *NORMS, *rates, "seconds"]
    text = Path("out/errors.tex").read_text("utf-8")
    header, *lines = (line[:-3].split(" & ") for line in text.splitlines() if line.endswith(r" \\"))
    columns = re.match(r"\\begin\{tabular\}\{(\w+)\}", text)[1]
    assert {len(line) for line in (header, *lines)} == {len(columns)}
    assert [line[:3] for line in lines] == [
        [name, "--", steps] for name in (r"brown\_trout", "still") for steps in "48"
    ]
    for line, row in zip(lines[:2], rows[::2], strict=True):
        for cell, norm in zip(line[3:9:2], ("l2_final", "l2_max", "h1_norm"), strict=True):
            digits, power = re.fullmatch(r"\$(.*) \\times 10\^\{(.*)\}\$", cell).groups()
            assert float(f"{digits}e{power}") == pytest.approx(float(row[norm]), rel=5e-4)
    assert [lines[0][4], lines[1][4]] == ["--", f"${float(rows[2]['l2_final_rate']):.2f}$"]
    assert lines[3][3:5] == ["$0$", "--"]


def test_the_extrapolated_error_of_a_parabola():
    """BDF-2 is exact here, and 2 u^n - u^(n-1) is short of u^(n+1) by 2 dt^2 (1 + x)."""
    parabola = {"exact": "(1 + t^2) * (1 + x)"}
    scenario = custom(LINE, "dbdf2", changes={"method.start": "exact"}, u=parabola)
    for row in ecotone.converge(scenario, steps=[4, 10], extrapolated=True)["rows"]:
        dt = 1 / row["steps"]
        assert row["h1_seminorm"] < 1e-9
        assert row["h1_extrapolated"] == pytest.approx(2 * dt**2 * (1 - dt) ** 0.5, rel=1e-7)
