import math

import numpy as np
import pytest
from helpers import LINE, POINT, SCHEMES, SQUARE, assert_same_run, cli, custom, last

import ecotone
from ecotone.errors import ComputationError, InputError, Interrupted

LOGISTIC = {"reaction": "u*(1 - u)", "initial": 0.5}
CULL = {"every": 1, "take": {"u": "0.3*u"}}
LAKE = {
    "regions.bay": {"where": "x < 0.25"},
    "events.release": {"at": [0, 0.33, 1], "add": {"u": "500*bay/total(bay)"}},
    "events.net": {"every": 0.25, "take": {"u": "100*x*u/total(x*u)"}},
    "output.series_every": 0.05,
}


def logistic(u, t):
    return u / (u + (1 - u) * math.exp(-t))


def lake(domain, scheme, **changes):
    fish = {"initial": 1000, "effort": "0.3*x", "diffusion": 0.1}
    return custom(domain, scheme, changes=LAKE | changes, u=fish)


@pytest.mark.parametrize(
    ("scheme", "start", "order"),
    [("dbe", "dbe", 1), ("imex", "dbe", 1), ("positive", "dbe", 1), ("dbdf2", "dbe", 2),
     ("dbdf2", "extrapolated", 2)],
)  # fmt: skip
def test_order_across_events_between_steps(scheme, start, order):
    exact = logistic(0.7 * logistic(0.7 * logistic(0.1, 1 / 3), 2 / 3), 1)
    changes = {"events.cull": {"at": [1 / 3, 1], "take": {"u": "0.3*u"}}, "method.start": start}
    errors = []
    for step in (1 / 50, 1 / 200):  # the first event cuts a step at the same share in both
        scenario = custom(LINE, scheme, 2, step, changes, u=LOGISTIC | {"initial": 0.1})
        errors.append(abs(last(ecotone.run(scenario))[0] - exact))
    assert math.log(errors[0] / errors[1], 4) == pytest.approx(order, abs=0.1)


def test_converge_measures_the_adaptive_order_across_events():
    scenario = custom(LINE, end=4, changes={"events.cull": CULL}, u=LOGISTIC)
    rows = ecotone.converge(scenario, steps=[16, 32])["rows"]
    assert rows[-1]["l2_final_rate"] == pytest.approx(4, abs=0.3)


@pytest.mark.parametrize("domain", [POINT, LINE])
def test_rows_at_events_show_the_state_after_them(domain):
    changes = {"events.cull": CULL, "output.series_every": 0.5}
    series = ecotone.run(custom(domain, end=6, changes=changes, u=LOGISTIC)).series
    expected = [0.5]
    for k in range(12):
        expected.append(logistic(expected[-1], 0.5) * (0.7 if k % 2 else 1))
    np.testing.assert_allclose(series["u_mean"], expected, rtol=1e-5)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_books_balance(scheme):
    series = ecotone.run(lake(SQUARE, scheme, **{"method.start": "extrapolated"})).series
    released = 500 * (1 + (series["t"] > 0.33) + (series["t"] == 1))
    np.testing.assert_allclose(series["u_total"] + series["u_catch"], 1000 + released, rtol=1e-8)


def test_formulas_see_the_state_before_and_events_act_in_file_order():
    events = {
        "swap": {"at": 0.3, "set": {"a": "b", "b": "a"}},
        "net": {"every": "0.1*3", "take": {"a": 5, "b": "mean(b)/4"}},
    }
    result = ecotone.run(custom(POINT, end=0.3, changes={"events": events}, a={}, b={"initial": 2}))
    assert [*last(result), *last(result, "catch")] == pytest.approx([0, 0.75, 2, 0.25])


@pytest.mark.parametrize("step", [0.5, 0.3])
def test_dbdf2_restarts_where_a_table_jumps(tmp_path, step):
    (path := tmp_path / "rain.csv").write_text("t,rain\n0,1\n1,2\n2,3\n3,4\n4,5\n")
    changes = {"tables.rain": {"file": str(path), "between": "constant"}}
    result = ecotone.run(custom(LINE, "dbdf2", 5, step, changes, u={"source": "rain"}))
    assert last(result) == pytest.approx(1 + 15, rel=1e-10)


@pytest.mark.parametrize(
    ("domain", "scheme"), [(LINE, "dbdf2"), (LINE, "adaptive"), (POINT, "adaptive")]
)
def test_a_run_stopped_anywhere_applies_each_event_once(tmp_path, domain, scheme):
    changes = {
        "events.cull": CULL | {"every": 0.125},
        "output.series_every": 0.25,
        "output.fields_every": 0.25,
        "output.checkpoint_seconds": 0,
    }
    scenario = custom(domain, scheme, 0.5, changes=changes, u=LOGISTIC)
    stops = [0.0]

    def stop(done, total):
        if stops[-1] < done < total:
            stops.append(done)
            raise Interrupted("stopped")

    while True:
        try:
            resumed = ecotone.run(scenario, tmp_path / "out", resume=True, progress=stop)
            break
        except Interrupted:
            continue
    assert 0.25 in stops
    whole = ecotone.run(scenario, tmp_path / "whole")
    for column in ("t", "u_total", "u_catch"):
        np.testing.assert_allclose(resumed.series[column], whole.series[column], rtol=1e-9)


@pytest.mark.ranks
def test_two_ranks_agree_with_one(tmp_path):
    (path := tmp_path / "lake.toml").write_text(lake(SQUARE, "dbdf2").to_toml())
    cli("run", path, "--out", tmp_path / "two", "-n", 2)
    two = ecotone.run(path, tmp_path / "two", resume=True)
    assert_same_run(two, ecotone.run(path, tmp_path / "one"), 1e-7)
    bad = "events.net.take.u=where(x > 0.99, sqrt(-u), 0)"
    done = cli("run", path, "--out", tmp_path / "bad", "-n", 2, "--set", bad, status=1)
    assert "events.net.take.u: is not finite" in done.stderr


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"at": [0.5, 3], "add": {"u": 1}}, "e.at: t = 3 is outside the run"),
        ({"at": -1, "add": {"u": 1}}, "e.at: t = -1 is outside the run"),
        ({"at": [1, 1], "add": {"u": 1}}, "twice"),
        (CULL | {"take": {"v": 1}}, "unknown species 'v'"),
        (CULL | {"take": {"u": -1}}, "give 0 or more"),
        (CULL | {"take": {"u": "z*u"}}, "e.take.u"),
        (CULL | {"every": 1e-9}, "more than 1,000,000 events"),
        (CULL | {"every": 0}, "above 0"),
        (CULL | {"at": 1}, "e.at: has no meaning"),
        (CULL | {"set": {"u": 0}}, "two events"),
        ({"every": 1}, "does nothing"),
        ({"add": {"u": 1}}, "e.at: missing"),
    ],
)
def test_bad_events_are_refused(event, message):
    with pytest.raises(InputError, match=message):
        ecotone.check(custom(LINE, changes={"events.e": event}, u={}))


def test_an_event_may_not_make_a_density_negative():
    with pytest.raises(ComputationError, match=r"e\.set\.u: makes the density negative at t = 1"):
        ecotone.run(custom(LINE, changes={"events.e": {"at": 1, "set": {"u": "u - 2"}}}, u={}))


def test_best_periodic_cull():
    changes = {"parameters.share": 0.1, "events.cull": {"every": 2, "take": {"u": "share*u"}}}
    best = ecotone.optimise(custom(POINT, end=20, changes=changes, u=LOGISTIC), {"share": (0, 1)})
    assert best["values"]["share"] == pytest.approx(1 - math.exp(-1), abs=3e-3)
    assert best["objective"] == pytest.approx(math.tanh(1 / 2) / 2, rel=1e-4)


@pytest.mark.parametrize("domain", [POINT, LINE])
def test_a_cull_is_part_of_the_growth_rate(domain):
    changes = {"events.cull": CULL | {"first": 0.4}, "time.period": 2}
    answer = ecotone.analyse(custom(domain, end=20, changes=changes, u=LOGISTIC))
    assert answer["outcome"] == "persistence"
    assert answer["persistence"]["u"] == pytest.approx(1 + math.log(0.7), rel=1e-4)
    before = (0.7 * math.e - 1) / (0.7 * (math.e - 1))  # the fixed point of a season
    assert answer["from_start"]["yield"]["u"] == pytest.approx(0.3 * before, rel=1e-4)


@pytest.mark.parametrize("domain", [POINT, LINE])
def test_stocking_keeps_a_species_that_only_dies(domain):
    changes = {"events.release": {"every": 1, "add": {"u": 3}}}
    answer = ecotone.analyse(
        custom(domain, end=9, changes=changes, u={"reaction": "-2*u", "initial": 0})
    )
    assert answer["from_start"]["densities"]["u"] == pytest.approx(3 / 2, rel=1e-3)


def test_a_fixed_take_makes_the_end_depend_on_the_start():
    changes = {"events.cull": {"every": 1, "take": {"u": 0.1}}}
    answer = ecotone.analyse(custom(POINT, end=20, changes=changes, u=LOGISTIC))
    assert answer["outcome"] == "depends on the start"
    assert answer["from_start"]["yield"]["u"] == pytest.approx(0.1)


@pytest.mark.parametrize("domain", [POINT, LINE])
def test_a_stage_that_is_emptied_every_season(domain):
    changes = {"events.ageing": {"every": 1, "set": {"adult": "adult + young", "young": 0}}}
    stages = {
        "young": {"reaction": "2*adult - young"},
        "adult": {"reaction": "-adult*(0.5 + adult)"},
    }
    scenario = custom(domain, end=40, changes=changes | {"output.series_every": 1}, **stages)
    answer, run = ecotone.analyse(scenario), ecotone.run(scenario)
    assert answer["outcome"] == "coexistence"
    rate = math.log(5 * math.exp(-0.5) - 4 * math.exp(-1))
    assert answer["persistence"]["adult"] == pytest.approx(rate, rel=1e-4)
    mean = math.log(1 + 2 * last(run)[1] * (1 - math.exp(-0.5)))  # of the adults' decline
    assert answer["from_start"]["densities"]["adult"] == pytest.approx(mean, rel=1e-3)


@pytest.mark.parametrize("domain", [POINT, LINE])
def test_put_and_take(domain):
    events = {
        "put": {"every": 1, "first": 0.5, "add": {"u": 3}},
        "net": CULL | {"take": {"u": "u"}},
    }
    answer = ecotone.analyse(
        custom(domain, end=9, changes={"events": events}, u={"reaction": "-u"})
    )
    assert answer["from_start"]["yield"]["u"] == pytest.approx(3 * math.exp(-0.5), rel=1e-4)


def test_a_pulse_of_births_joins_two_stages():
    changes = {"events.births": {"every": 1, "add": {"young": "2*adult"}}}
    stages = {"young": {"reaction": "-young"}, "adult": {"reaction": "young - adult*(1 + adult)"}}
    answer = ecotone.analyse(custom(POINT, end=20, changes=changes, **stages))
    season = np.array([[1, 2], [0, 1]]) @ np.array([[1, 0], [1, 1]]) / math.e
    rate = math.log(np.linalg.eigvals(season).real.max())
    assert answer["persistence"]["adult"] == pytest.approx(rate, rel=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"events.e": {"at": 1, "add": {"u": 1}}}, "does not repeat"),
        ({"events.e": CULL | {"first": 3}}, "first seasons"),
        ({"events.e": CULL, "time.period": 1.5}, "whole number"),
        ({"events.e": CULL | {"take": {"u": "u*t/9"}}}, "changes with time"),
        ({"events.e": {"every": 1, "add": {"u": 1}}, "species.u.source": -0.1}, "restocks"),
    ],
)
def test_analysis_refuses_what_it_cannot_follow(changes, message):
    with pytest.raises(InputError, match=message):
        ecotone.analyse(custom(POINT, end=5, changes=changes, u=LOGISTIC))
