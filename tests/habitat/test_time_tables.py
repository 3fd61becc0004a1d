from pathlib import Path

import numpy as np
import pytest
from helpers import POINT, custom, last

import ecotone

CLEAN = "day,heat\n0,1.5\n1,2.25\n2,0.5\n"


def integral(content, end=2, **options):
    Path("heat.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    changes = {
        "tables.heat": {"file": "heat.csv", **options},
        "time.tolerance": 1e-10,
        "time.period": 3,
    }
    return last(
        ecotone.run(custom(POINT, end=end, changes=changes, u={"source": "heat", "initial": 0}))
    )[0]


@pytest.mark.filterwarnings("ignore:heat.csv is not UTF-8")
@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("heat", "Heat (°C)").encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.upper(),
        CLEAN.replace("heat\n", "heat\nd,°C\n"),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Readings, 2024\n\n" + CLEAN.replace("\n", "\n,\n"),
        CLEAN.partition("\n")[2],
        'day,heat\n0,"1,5"\n1,"2,25"\n2,"0,5"\n',
        "heat,note,time\n0.5,late,2\n1.5,,0\n2.25,x,1\n",
    ],
)
def test_tables_as_people_save_them(content):
    assert integral(content) == pytest.approx(np.trapezoid([1.5, 2.25, 0.5]), rel=1e-8)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("day;heat\n0;1,500\n2;2,250\n", r"line 2: 1,500 may be a decimal or thousands.*decimal"),
        ("day,heat\n0,1,5\n2,2,25\n", "line 2: more cells than columns"),
        ("day,heat\n2024-01-01,1\n2024-01-02,2\n", r"line 2: .2024-01-01. is a date.*time\.start"),
        ("day,heat\n0,1\n0,2\n2,3\n", "time 0 twice"),
        ("day,a,b\n0,1,2\n2,3,4\n", r"tables\.heat\.column.*day, a, b"),
        ("day,heat\n0,1\n1,2\n", r"covers t = 0 to 1.*repeat"),
        ("day,heat\n1,1\n2,2\n", r"covers t = 1 to 2, and the run 0 to 2.*repeat$"),
        (CLEAN + "total,4.25\n", "line 5: 'total' is not a number"),
        ("", "no columns of numbers"),
    ],
)
def test_doubtful_tables_name_the_cause(content, cause):
    with pytest.raises(ecotone.InputError, match=cause):
        integral(content)


def test_the_decimal_mark_can_be_stated():
    assert integral("day;heat\n0;1,500\n2;2,500\n", decimal=",") == pytest.approx(4)
    assert integral("day;heat\n0;1,500\n2;2,500\n", decimal=".") == pytest.approx(4000)


def test_a_table_repeats_each_season():
    season = np.trapezoid([1.5, 2.25, 0.5, 1.5])
    assert integral(CLEAN, end=9, repeat=True) == pytest.approx(3 * season, rel=1e-7)
