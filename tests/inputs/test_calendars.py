"""Runs that start in a year or on a date, and tables with dates as people type them."""

import datetime as dt
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from helpers import POINT, assert_same_run, custom, last, rows_of

import ecotone
from ecotone.habitat.survey import survey
from ecotone.inputs.scenario import setup_of

NEW_YEAR = {"start": dt.date(2023, 12, 30), "unit": "day", "end": dt.date(2024, 1, 2)}
WINTER = {"start": "2023-12-01", "unit": "day", "end": "2024-03-01"}
DAYS = [dt.datetime(2023, 12, 30) + dt.timedelta(k) for k in range(4)]
MONTHS = [dt.date(2023, 12, 1), dt.date(2024, 1, 1), dt.date(2024, 2, 1)]


def fed(text, time, scheme="adaptive", file="heat.csv", **options):
    """A scenario whose one species is the integral of the table."""
    if text is not None:
        Path(file).write_text(text, "utf-8")
    changes = {"time": time, "tables.heat": {"file": file, **options}}
    return custom(POINT, scheme, changes=changes, u={"source": "heat", "initial": 0})


def table(*arguments, **options):
    return survey(setup_of(fed(*arguments, **options))).data.tables["heat"]


def lines(header, form, dates):
    return header + "\n" + "".join(f"{date:{form}},{k * k}\n" for k, date in enumerate(dates))


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("date,heat", form)
        for form in (
            "%Y-%m-%d", "%Y%m%d", "%Y/%m/%d", "%d.%m.%Y", "%d.%m.%y", "%d/%m/%Y", "%m/%d/%y",
            "%d-%b-%y", "%d%b%Y", '"%B %d, %Y"', "%a %d %b %Y", "%Y年%m月%d日", "%m/%d/%Y %I:%M %p",
            "%Y-%m-%dT01:00:00+01:00", "%d.%m.%Y 05:30 UTC+0530",
        )
    ]
    + [
        ("", "%d.%m.%Y"),
        ("Year,Month,Day,heat", "%Y,%m,%d"),
        ("year,day,heat", "%Y,%j"),
        ("date,time,heat", "%d/%m/%Y,%H:%M"),
        ("t,date,heat", "%j,%Y-%m-%d"),
        ("id,Sampled on,heat", "%j,%Y-%m-%d"),
        ("date,warmth\nUTC,degree_C", "%Y-%m-%d"),
    ],
)  # fmt: skip
def test_days_as_people_type_them(header, form):
    heat = table(lines(header, form, DAYS), NEW_YEAR)
    assert heat(np.array([0, 1.5, 3])) == pytest.approx([0, 2.5, 9])


@pytest.mark.parametrize(
    ("header", "form"),
    [("month,heat", form) for form in ("%b %Y", "%Y-%m", "%m/%Y", "%m.%Y", "%b-%y", "%Y%m")]
    + [("year,month,heat", form) for form in ("%Y,%m", "%Y,%B")],
)
def test_a_month_holds_for_its_own_days(header, form):
    found = ecotone.check(fed(lines(header, form, MONTHS), WINTER, between="constant"))
    assert found["data"]["heat"]["mean"] == pytest.approx((31 * 1 + 29 * 4) / (31 + 31 + 29))


def test_hours_and_minutes_in_columns():
    text = lines("year,month,day,hour,minute,heat", "%Y,%m,%d,12,30", DAYS)
    assert table(text, NEW_YEAR | {"unit": "hour"}).times == pytest.approx([12.5, 36.5, 60.5, 84.5])


def test_years_and_dates_meet_either_way():
    dated = table("date,heat\n2023-01-01,0\n2024-03-01,1\n", {"start": 2023, "end": 2024})
    assert dated.times == pytest.approx([0, 1 + 60 / 366])
    yearly = table("year,heat\n2023,0\n2024.5,1\n", NEW_YEAR)
    assert yearly.times == pytest.approx([-363, 2 + 183])


def test_named_months_repeat_each_year():
    text = "month,heat\n" + "".join(f"{dt.date(2001, m, 1):%b},{m}\n" for m in range(1, 13))
    heat = table(text, WINTER, between="constant", repeat=365.25)
    days = [(dt.date(2047, m, 3) - MONTHS[0]).days for m in range(1, 13)]
    assert heat(np.array(days)).tolist() == list(range(1, 13))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("date,heat\n03/04/2020,1\n03/05/2020,2\n", r'ambiguous.*heat\.dates to "dmy" or "mdy"'),
        ("date,heat\n23-12-30,1\n23-12-31,2\n", r'heat\.dates to "dmy" or "ymd"'),
        ("date,heat\n13/04/2020,1\n04/14/2020,2\n", "line 3.*not a date like the others"),
        ("date,heat\n2023-12-30 06:00 EST,1\n2024-01-05 06:00 EST,2\n", "line 2.*not a date"),
        ("date,heat\n45290,1\n45300,2\n", "45290 is not a date"),
        ("year,heat\n2001-02,1\n2002-03,2\n", "is a season"),
        ("year,month,day,heat\n2023,1,1,0\n2023,2,29,1\n", "line 3: there is no such date"),
        ("date,heat\n2023-12-30,1\n2024-01-01,2\n", "covers 2023-12-30 to 2024-01-01"),
    ],
)
def test_doubtful_dates_name_the_cause(text, cause):
    with pytest.raises(ecotone.InputError, match=cause):
        ecotone.check(fed(text, NEW_YEAR))


def test_the_order_of_a_date_can_be_stated():
    text = "date,heat\n01/02/2024,1\n01/03/2024,2\n"
    assert table(text, NEW_YEAR, dates="mdy").times.tolist() == [3, 4]
    assert table(text, NEW_YEAR, dates="dmy").times.tolist() == [33, 62]


def test_gaps_are_bridged_and_units_skipped():
    text = "t,heat\n,kg\n0,2\n1,\n2,6\n3,8\n4,NA\n5,-9999\n6,2\n"
    with pytest.warns(ecotone.EcotoneWarning) as caught:
        found = ecotone.check(fed(text, {"end": 6}))["data"]["heat"]
    assert 6 * found["mean"] == pytest.approx(np.trapezoid([2, 4, 6, 8, 6, 4, 2]))
    assert "3 gap(s), at line 4, 7, 8" in str(caught[-1].message)


def test_a_workbook_is_read_from_the_sheet_with_the_column():
    book = openpyxl.Workbook()
    for row in (["t", "rain"], [0, 1], [9, 2]):
        book.active.append(row)
    page = book.create_sheet("Log")
    for row in (["Lake log, 2023"], [], [None, "Date", "Time", "Heat (°C)"]):
        page.append(row)
    for k, day in enumerate(DAYS):
        page.append([None, day.date(), dt.time(6), k + 0.125])
    book.save("log.xlsx")
    heat = table(None, NEW_YEAR, file="log.xlsx")
    assert heat.times.tolist() == [0.25, 1.25, 2.25, 3.25]
    assert heat.values.tolist() == [0.125, 1.125, 2.125, 3.125]
    with pytest.raises(ecotone.InputError, match=r"heat\.sheet: no 'Logs'"):
        table(None, NEW_YEAR, file="log.xlsx", sheet="Logs")


@pytest.mark.parametrize("scheme", ["dbe", "imex", "positive", "adaptive"])
def test_yearly_rows_hold_through_their_years(scheme):
    time = {"start": 1967, "end": 1971, "step": 0.25}
    scenario = fed("year,heat\n1967,1\n1968,4\n1969,2\n1970,8\n", time, scheme, between="constant")
    early = {"reaction": 0, "initial": 0, "source": "t < 1970"}
    result = ecotone.run(scenario.replace({"species.early": early}))
    assert result.series["t"][[0, -1]].tolist() == [1967, 1971]
    assert last(result) == pytest.approx([15, 3], rel=1e-9)


def test_a_dated_run_speaks_in_dates_and_resumes():
    scenario = fed(lines("date,heat", "%b %Y", MONTHS), WINTER, between="constant").replace(
        {"output.series_every": 1, "species.u.source": "heat * (t >= 2024-01-22)"}
    )
    ecotone.run(scenario.replace({"time.end": "2024-01-25"}), "out")
    resumed, rows = ecotone.run(scenario, "out", resume=True), rows_of("out/series.csv")
    assert resumed.info["resumed_at_step"] > 0
    assert last(resumed) == pytest.approx(10 * 1 + 29 * 4, rel=1e-9)
    assert [row["date"][:10] for row in rows] == [
        str(MONTHS[0] + dt.timedelta(k)) for k in range(92)
    ]
    assert ecotone.open_run("out").series["date"][-1] == np.datetime64("2024-03-01")
    with pytest.raises(ecotone.InputError, match=r"time\.start: was"):
        ecotone.run(scenario.replace({"time.start": "2023-12-02"}), "out", resume=True)


def test_without_a_start_a_column_of_dates_is_passed_over():
    text = "date,day,heat\n2024-05-01,0,1\n2024-05-03,2,5\n"
    assert table(text, {"end": 2}).times.tolist() == [0, 2]


def test_a_start_of_zero_changes_nothing():
    scenario = custom(POINT, u={"source": "sin(t)"})
    plain = ecotone.run(scenario)
    assert_same_run(ecotone.run(scenario.replace({"time.start": 0})), plain, 0)
    assert "date" not in plain.series
    assert "start" not in plain.info


@pytest.mark.parametrize(
    "time", [{"start": 1967, "end": 1969}, {"start": "2020-03-01", "unit": "day", "end": 2}]
)
def test_a_sweep_averages_from_the_start(time):
    scenario = custom(POINT, changes={"time": time}, u={"source": 1})
    rows = ecotone.sweep(scenario, {"species.u.initial": [1, 3]})["rows"]
    assert [row["u_mean_average"] for row in rows] == pytest.approx([2, 4])
