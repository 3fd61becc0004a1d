"""Fits whose likelihood is far from a normal one, against closed forms and sums over grids."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import cli, in_full
from scipy import optimize, stats

import ecotone
from ecotone import ComputationError, InputError
from ecotone.inputs.scenario import setup_of

from .test_fit import CUT, failed, logistic, observed, write

pytestmark = pytest.mark.filterwarnings("ignore::ecotone.EcotoneWarning")  # the checklist has them
LOGS = {"data": {"model": "u", "error": "lognormal"}}
QUICK = {"starts": 1, "profiles": False}


def noise(count, sigma, seed=0):
    return np.exp(sigma * np.random.default_rng(seed).normal(size=count))


def samples(answer):
    Path("copy.toml").write_text(answer.files["fitted.toml"])
    uncertain = setup_of(ecotone.load("copy.toml")).uncertain
    return {name: np.array(each.sample) for name, each in uncertain.items()}


def pond(more=None):
    """Arrivals that the data cannot tell from none."""

    def exact(loss, arrivals):
        return arrivals / loss + (100 - arrivals / loss) * np.exp(-loss * t)

    t = np.arange(12.0)
    write(t=t, n=(y := exact(0.15, 0.3) * noise(12, 0.06)))
    sets = {"data": LOGS["data"] | {"sigma": 0.06}}
    parameters = {"loss": 0.1, "arrivals": 1, "level": "arrivals/(loss - 0.16)"}
    scenario = observed(parameters, sets, more=more, reaction="arrivals - loss*u", initial=100)
    return scenario, {"loss": (0.01, 1), "arrivals": (0.001, 10)}, exact, y


@pytest.mark.parametrize("more", [None, in_full({"method.scheme": "dbdf2", "time.step": 0.25})])
def test_the_fitted_scenario_has_the_shape_of_the_likelihood(more, monkeypatch):
    if more:  # as for a model in space
        monkeypatch.setattr("ecotone.steppers.observed.together.suits", lambda setup: False)
    scenario, box, exact, y = pond(more)
    answer = ecotone.fit(scenario, box, starts=1)
    loss, arrivals = np.meshgrid(np.linspace(0.1, 0.25, 300), np.linspace(0.001, 4, 300))
    misses = np.log(exact(loss[..., None], arrivals[..., None]) / y) / 0.06
    weights = np.exp(-np.sum(misses**2, axis=-1) / 2)
    found = samples(answer)
    assert found["arrivals"].min() >= 0.001
    for drawn, grid in (
        (found["arrivals"], arrivals),
        (found["loss"] - found["arrivals"] / 50, loss - arrivals / 50),
    ):
        for level in (0.05, 0.5, 0.95):
            share = weights[grid < np.quantile(drawn, level)].sum() / weights.sum()
            assert share == pytest.approx(level, abs=0.08 if more else 0.03)
    central = setup_of(ecotone.load("copy.toml")).uncertain["arrivals"].median
    assert central == answer["values"]["arrivals"]


def test_keys_that_trade_off_stay_in_their_ranges_and_on_their_ridge():
    t = np.arange(15.0)
    write(t=t, n=(y := 200 * np.exp(-0.1 * t) * noise(15, 0.1)))
    scenario = observed({"b": 0.15, "d": 0.25}, LOGS, end=15, reaction="(b - d)*u", initial=200)
    found = samples(ecotone.fit(scenario, {"b": (0.01, 3), "d": (0.01, 3)}, starts=1))
    assert min(map(min, found.values())) >= 0.01 and 2 < found["d"].max() <= 3
    (rate,), (rss,), *_ = np.linalg.lstsq(t[:, None], np.log(y / 200))
    student = stats.t(14, rate, np.sqrt(rss / 14 / (t @ t)))
    assert stats.kstest(found["b"] - found["d"], student.cdf).statistic < 0.06
    answer = ecotone.risk(ecotone.load("copy.toml", {"time.end": 30}), 30, 1000, out="risk")
    assert answer["probability"]["u"] == 1 and "sample" in Path("risk/report.html").read_text()


@pytest.mark.full
@pytest.mark.ranks
def test_two_ranks_give_the_same_sample():
    scenario, box, *_ = pond()
    Path("s.toml").write_text(scenario.to_toml())
    vary = [f"--vary={key}={low}:{high}" for key, (low, high) in box.items()]
    cli("fit", "s.toml", *vary, "--starts=1", "--out=2", "-n2")
    one = ecotone.fit("s.toml", box, starts=1)
    assert Path("2/fitted.toml").read_text() == one.files["fitted.toml"]


def test_a_key_that_fits_with_either_sign():
    write(t=range(10), n=4 * noise(10, 0.1))
    answer = ecotone.fit(observed({"a": 1}, LOGS, initial="a^2"), {"a": (-5, 5)})
    assert "fit about as well" in failed(answer)["starts"]
    assert np.mean(samples(answer)["a"] > 0) == pytest.approx(0.5, abs=0.03)


def test_a_formula_that_has_no_value_in_mid_range():
    write(t=(t := np.arange(12.0)), n=logistic(t, 0.4, 120, 10))
    parameters = {"start": 12, "midpoint": "log(120/start - 1)/0.4"}
    scenario = observed(parameters, LOGS, reaction="0.4*u*(1 - u/120)", initial="start")
    answer = ecotone.fit(scenario, {"start": (1, 500)}, **QUICK)
    assert answer["derived"]["midpoint"]["value"] == pytest.approx(np.log(11) / 0.4, rel=1e-4)


@pytest.mark.parametrize(("size", "low"), [(2e-7, 0), (3e-11, -1)])
def test_a_tiny_key_in_a_range_that_holds_zero(size, low):
    write(t=range(10), n=(y := size * noise(10, 0.1)))
    sets = {"data": {"model": "q*u", "error": "lognormal", "sigma": 0.1}}
    answer = ecotone.fit(observed({"q": 1}, sets), {"q": (low, 1)}, starts=1)
    ends = np.exp(stats.norm(np.log(y).mean(), 0.1 / np.sqrt(10)).interval(0.95))
    assert answer["intervals"]["q"] == pytest.approx(ends, rel=1e-3) and not failed(answer)


def test_a_period_is_scanned():
    t = np.sort(np.random.default_rng(1).uniform(0, 12, 25))
    write(t=t, n=(y := np.exp(0.3 * np.sin(2 * np.pi * t / 0.62)) * noise(25, 0.05)))
    sets = {"data": {"model": "u*exp(a*sin(2*pi*t/P))", "error": "lognormal"}}
    scenario, box = observed({"a": 0.3, "P": 5}, sets), {"a": (0.01, 5), "P": (0.58, 12)}
    best, _ = optimize.curve_fit(
        lambda t, a, P: a * np.sin(2 * np.pi * t / P), t, np.log(y), (0.3, 0.62)
    )
    answer = ecotone.fit(scenario, box, profiles=False)
    assert list(answer["values"].values()) == pytest.approx(best, rel=1e-4)
    answer = ecotone.fit(scenario, box, starts=3, profiles=False)
    assert "P, which sets a period" in failed(answer)["starts"]


def test_a_key_that_acts_in_steps():
    write(t=(t := np.arange(13.0)), n=np.where(t < 7.5, 1, 2) * noise(13, 0.05))
    sets = {"data": {"model": "where(t < change, q, 2)*u", "error": "lognormal"}}
    scenario = observed({"q": 0.5, "change": 3.5, "idle": 1}, sets)
    answer = ecotone.fit(scenario, {"q": (0.1, 5), "change": (1, 11)}, starts=1)
    assert answer["intervals"]["change"] == pytest.approx([7, 8], abs=0.01)
    assert "determined" not in failed(answer)
    answer = ecotone.fit(scenario, {"q": (0.1, 5), "idle": (1, 11)}, **QUICK)
    assert "idle: no prediction changes" in failed(answer)["determined"]


def test_a_span_holds_the_take_at_its_start():
    write(t=range(6), bag=0.3 * 100 * (0.7 * np.exp(0.2)) ** np.arange(6))
    hunt = {"events.hunt": {"every": 1, "first": 0, "take": {"u": "0.3*u"}}}
    sets = {"data": {"model": "u_catch", "span": 1, "error": "lognormal", "sigma": 0.1}}
    scenario = observed({"r": 0.5}, sets, end=6, more=hunt, reaction="r*u", initial=100)
    answer = ecotone.fit(scenario, {"r": (0, 1)}, **QUICK)
    assert answer["values"]["r"] == pytest.approx(0.2, rel=1e-4)


def test_a_stage_that_is_absent_between_surveys_has_not_collapsed():
    write(t=np.arange(4) + 0.5, n=20 * np.exp(-0.5) * (3 * np.exp(-0.7)) ** np.arange(4))
    more = {
        "method.scheme": "dbdf2",
        "time.step": 0.002,
        "species.eggs": {"reaction": 0, "initial": 0},
        "events.lay": {"every": 1, "first": 0.7, "set": {"eggs": "b*u", "u": 0}},
        "events.hatch": {"every": 1, "set": {"u": "eggs", "eggs": 0}},
    }
    sets = {"data": LOGS["data"] | {"sigma": 0.1}}
    scenario = observed({"b": 2.9}, sets, end=4, more=more, reaction="-u", initial=20)
    answer = ecotone.fit(scenario, {"b": (1, 9)}, **QUICK)
    assert answer["values"]["b"] == pytest.approx(3, rel=1e-4)


def test_the_order_of_replicates_is_no_pattern_but_their_agreement_is():
    t, random = np.arange(8).repeat(10), np.random.default_rng(0)
    scatter = np.sort(random.normal(size=(8, 10)), axis=1).ravel()
    write(t=t, n=10 + scatter)
    scenario = observed({"n": 1}, {"data": {"model": "u"}}, initial="n")
    assert not failed(ecotone.fit(scenario, {"n": (1, 99)}, **QUICK))
    write(t=t, n=10 + scatter + (-1) ** t)
    assert "among replicates" in failed(ecotone.fit(scenario, {"n": (1, 99)}, **QUICK))["residuals"]


def test_two_rows_that_alone_set_a_key_are_said_to_be_few():
    write("a.csv", t=np.linspace(0, 12, 60), y=noise(60, 0.1))
    write("b.csv", t=[0, 1], y=[1040, 950])
    sets = {"a": {"model": "q"}, "b": {"model": "u"}}
    answer = ecotone.fit(
        observed({"q": 1, "n": 900}, sets, initial="n"), {"q": (0.1, 9), "n": (9, 1e4)}, starts=1
    )
    held = stats.f.cdf(np.expm1(CUT / 2), 1, 1)
    assert f"2 rows, intervals like that of n hold the truth about {held:.0%}" in answer["notes"][0]


def test_what_is_uncertain_is_held_and_cannot_be_fitted():
    write(t=range(6), n=noise(6, 0.1))
    more = {"uncertain.w": {"normal": [0, "sd"], "every": 1}}
    scenario = observed({"n": 1, "sd": 0.1}, LOGS, more=more, reaction="w*u", initial="n")
    assert "at its median (w)" in " ".join(
        ecotone.fit(scenario, {"n": (0.1, 9)}, **QUICK)["warnings"]
    )
    for key in ("sd", "uncertain.w.normal.0"):
        with pytest.raises(InputError, match="holds w at its median"):
            ecotone.fit(scenario, {key: (0.01, 1)})


def test_a_finished_fit_is_kept_until_another_can_replace_it():
    write(t=range(6), n=noise(6, 0.1))
    scenario, box = observed({"n": 1}, LOGS, initial="n"), {"n": (0.1, 9)}
    ecotone.fit(scenario, box, out="out", **QUICK)
    before = {path: path.read_bytes() for path in Path("out").rglob("*.*")}
    hopeless = scenario.replace({"observations.data.model": "-u"})
    with pytest.raises(ComputationError, match="no values"):
        ecotone.fit(hopeless, box, out="out", overwrite=True, **QUICK)
    assert {path: path.read_bytes() for path in Path("out").rglob("*.*")} == before
    shutil.rmtree("out/trials")
    with pytest.raises(InputError, match=r"finished fit.*--overwrite"):
        ecotone.fit(scenario, {"n": (2, 9)}, out="out", resume=True)
    assert json.loads(Path("out/fit.json").read_text())["values"]["n"] < 2
