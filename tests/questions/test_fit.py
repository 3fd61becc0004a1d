"""Fits to simulated data, against SciPy's fits of closed forms and against textbook estimates."""

import json
from pathlib import Path

import numpy as np
import pytest
from helpers import POINT, cli, custom
from scipy import optimize, stats

import ecotone
from ecotone import InputError
from ecotone.questions.fitting.trials import Trials

pytestmark = pytest.mark.filterwarnings("ignore::ecotone.EcotoneWarning")  # the checklist has them
CUT = stats.chi2.ppf(0.95, 1)
BOX = {"r": (0.01, 10), "K": (1, 1000), "species.u.initial": (0.1, 50)}


def write(name="data.csv", **columns):
    rows = (",".join(map(str, row)) for row in zip(*columns.values(), strict=True))
    Path(name).write_text("\n".join([",".join(columns), *rows]))


def observed(parameters, sets, domain=POINT, end=12, more=None, **keys):
    sets = {name: {"file": f"{name}.csv"} | each for name, each in sets.items()}
    changes = {"parameters": parameters, "observations": sets} | (more or {})
    return custom(domain, end=end, changes=changes, u=keys)


def failed(answer):
    return {
        each["check"]: each["sentence"] for each in answer["checklist"] if each["passed"] is False
    }


def logistic(t, r, K, start):
    return K / (1 + (K / start - 1) * np.exp(-r * t))


def growing(seed=1, count=25, error="normal"):
    t, noise = np.linspace(0, 12, count), np.random.default_rng(seed).normal(size=count)
    y = logistic(t, 0.7, 80, 4)
    write(t=t, y=(y := y + 2 * noise if error == "normal" else y * np.exp(0.1 * noise)))
    parameters = {"r": 2.1, "K": 27, "most": "r*K/4"}
    sets = {"data": {"model": "u", "error": error}}
    return observed(parameters, sets, reaction="r*u*(1 - u/K)", initial=12), t, y


@pytest.mark.parametrize("error", ["normal", "lognormal"])
def test_logistic_growth_with_the_interval_of_its_yield(error):
    scenario, t, y = growing(error=error)
    answer, scale = ecotone.fit(scenario, BOX), np.log if error == "lognormal" else np.asarray
    tight = {"xtol": 1e-13, "ftol": 1e-13}
    values, covariance = optimize.curve_fit(
        lambda t, *p: scale(logistic(t, *p)), t, scale(y), (0.7, 80, 4), **tight
    )
    errors = np.sqrt(np.diag(covariance))
    assert list(answer["values"].values()) == pytest.approx(values, rel=1e-4)
    assert list(answer["errors"].values()) == pytest.approx(errors, rel=1e-3)
    link = covariance[0, 1] / errors[0] / errors[1]
    assert answer["correlation"]["r"]["K"] == pytest.approx(link, abs=1e-3)
    misses = scale(logistic(t, *values)) - scale(y)
    sigma, mean = np.sqrt(np.mean(misses**2)), logistic(t, *values)
    law = stats.lognorm(sigma, scale=mean) if error == "lognormal" else stats.norm(mean, sigma)
    assert answer["aic"] == pytest.approx(2 * 4 - 2 * law.logpdf(y).sum(), abs=1e-3)

    def excess(most):
        def misfit(p):
            return scale(logistic(t, 4 * most / p[0], *p)) - scale(y)

        rss = 2 * optimize.least_squares(misfit, values[1:], **tight).cost
        return len(t) * np.log(rss / (misses @ misses)) - CUT

    most = values[0] * values[1] / 4
    ends = [optimize.brentq(excess, most, factor * most) for factor in (0.7, 1.4)]
    assert answer["derived"]["most"]["interval"] == pytest.approx(ends, rel=1e-3)
    assert not failed(answer)


def test_counts_with_unequal_effort_and_a_gap():
    t, hours = np.arange(8.0), np.array([1, 3, 2, 1, 4, 2, 2, 5])
    counts = np.random.default_rng(0).poisson(3 * hours * np.exp(-0.2 * t))
    write(t=[*t, 9], hours=[*hours, 1], count=[*counts, ""])
    sets = {"data": {"model": "q*hours*u", "column": "count", "error": "poisson"}}
    answer = ecotone.fit(observed({"q": 1}, sets, reaction="-0.2*u"), {"q": (0.01, 100)})
    total = counts.sum()
    best = total / (hours @ np.exp(-0.2 * t))
    assert answer["values"]["q"] == pytest.approx(best, rel=1e-4)
    assert answer["errors"]["q"] == pytest.approx(best / np.sqrt(total), rel=1e-3)
    for end in answer["intervals"]["q"]:
        assert 2 * total * (end / best - 1 - np.log(end / best)) == pytest.approx(CUT, rel=1e-2)


def test_two_files_of_known_precision_give_the_weighted_mean():
    write("a.csv", t=[1, 2, 3], y=[4.1, 3.8, 4.4], sd=[0.2, 0.4, 0.3])
    write("b.csv", t=[1.5, 7], y=[8.9, 7.7])
    sets = {"a": {"model": "u", "sigma": "sd"}, "b": {"model": "2*u", "sigma": 0.6}}
    answer = ecotone.fit(observed({"n": 1}, sets, initial="n"), {"n": (0, 10)})
    weights = np.array([0.2, 0.4, 0.3, 0.3, 0.3]) ** -2
    mean, error = np.average([4.1, 3.8, 4.4, 4.45, 3.85], weights=weights), weights.sum() ** -0.5
    assert [answer["values"]["n"], answer["errors"]["n"]] == pytest.approx([mean, error], rel=1e-4)
    assert answer["intervals"]["n"] == pytest.approx(stats.norm(mean, error).interval(0.95), 1e-3)


def test_few_rows_are_said_to_make_intervals_too_short():
    write(t=range(5), n=(found := [4.1, 3.8, 4.4, 4.0, 3.3]))
    answer = ecotone.fit(observed({"n": 1}, {"data": {"model": "u"}}, initial="n"), {"n": (0, 9)})
    student = stats.t(4, np.mean(found), stats.sem(found))
    assert f"about {np.ptp(student.cdf(answer['intervals']['n'])):.0%} of" in answer["notes"][0]


def spreading(cells, noise=0.01):
    def exact(places, D, r):
        t, x = places
        return np.exp(r * t) * (1 + np.exp(-D * np.pi**2 * t) * np.cos(np.pi * x) / 2)

    t, x = places = np.random.default_rng(3).uniform(size=(2, 40))
    write(
        t=t,
        x=x,
        n=(y := exact(places, 0.2, 0.5) + noise * np.random.default_rng(4).normal(size=40)),
    )
    scenario = observed(
        {"D": 0.6, "r": 0.17}, {"data": {"model": "u"}}, {"shape": "interval", "cells": cells}, 1,
        diffusion="D", reaction="r*u", initial="1 + cos(pi*x)/2",
    )  # fmt: skip
    return scenario, *optimize.curve_fit(exact, places, y, (0.2, 0.5))


SPREAD = {"D": (0.01, 10), "r": (-1, 2)}


def test_diffusion_from_densities_at_scattered_places_and_times():
    scenario, values, covariance = spreading(100)
    answer = ecotone.fit(scenario, SPREAD, starts=1, profiles=False)
    assert list(answer["values"].values()) == pytest.approx(values, rel=1e-3)
    assert list(answer["errors"].values()) == pytest.approx(np.diag(covariance) ** 0.5, rel=1e-2)
    assert not failed(answer)


def test_a_coarse_mesh_is_reported():
    answer = ecotone.fit(spreading(3, 1e-3)[0], SPREAD, starts=1, profiles=False)
    assert "raise domain.refine" in failed(answer)["mesh"]


def test_a_stock_that_collapses_at_the_first_values():
    """Quotas that hold for a year each make Riccati's equation, here with complex roots or not."""
    catches, stocks = np.array([5, 12, 18, 22, 16, 9, 6, 4, 4, 4.0]), [100.0]
    for catch in catches:
        root, x = np.emath.sqrt(2500 - 200 * catch), stocks[-1] - 50
        stocks.append(50 + (root * np.tanh(root / 200 + np.arctanh(x / root + 0j))).real)
    write("catch.csv", t=range(10), catch=catches)
    write(t=range(11), index=0.01 * np.array(stocks))
    sets = {"data": {"model": "q*u", "error": "lognormal", "sigma": 0.05}}
    table = {"tables": {"landings": {"file": "catch.csv", "between": "constant"}}}
    scenario = observed(
        {"r": 0.17, "K": 33, "q": 0.03}, sets, end=10, more=table,
        reaction="r*u*(1 - u/K)", initial="K", quota="landings",
    )  # fmt: skip
    answer = ecotone.fit(scenario, {"r": (0.01, 3), "K": (10, 1e4), "q": (1e-4, 1)}, profiles=False)
    assert list(answer["values"].values()) == pytest.approx([0.5, 100, 0.01], rel=1e-3)


def test_what_the_data_cannot_tell_gets_words_and_no_number():
    scenario = growing()[0].replace({"parameters.q": 1, "observations.data.model": "q*u"})
    answer = ecotone.fit(scenario, BOX | {"q": (0.1, 10)}, starts=1, profiles=False)
    assert "cannot tell K, species.u.initial and q apart" in failed(answer)["determined"]
    assert answer["errors"]["K"] is None and answer["errors"]["r"] > 0


def test_early_growth_bounds_the_capacity_from_below_only():
    scenario, t, y = growing()
    answer = ecotone.fit(scenario.replace({"observations.data.where": "t <= 3"}), BOX, starts=1)
    assert "K has no upper end" in failed(answer)["determined"]

    def excess(K):
        found = optimize.least_squares(lambda p: (logistic(t, p[0], K, p[1]) - y)[:7], (1, 4))
        return 7 * np.log(2 * found.cost / answer["rss"]) - CUT

    assert answer["intervals"]["K"] == [pytest.approx(optimize.brentq(excess, 20, 70), 2e-3), None]


def test_a_bound_and_a_wrong_model_are_reported():
    answer = ecotone.fit(growing()[0], BOX | {"K": (1, 60)}, starts=1, profiles=False)
    assert "K sits on its upper bound, 60" in failed(answer)["bounds"]
    assert "run alike along time" in failed(answer)["residuals"]


def test_the_fitted_scenario_runs_and_carries_the_joint_error(tmp_path):
    answer = ecotone.fit(growing(count=200)[0], BOX, starts=1, out="out")
    fitted, values = ecotone.load("out/fitted.toml"), answer["values"].values()
    assert ecotone.run(fitted).series["u_mean"][-1] == pytest.approx(logistic(12, *values), 1e-5)
    links = np.array([list(row.values()) for row in answer["correlation"].values()])
    errors = np.array(list(answer["errors"].values()))
    draws = np.random.default_rng(0).multivariate_normal(
        list(values), links * np.outer(errors, errors), 100_000
    )
    row = ecotone.risk(fitted.replace({"time.end": 4}), 1, 4000)["rows"][-1]
    spread = row["u_mean_q95"] - row["u_mean_q05"]
    assert spread == pytest.approx(np.ptp(np.quantile(logistic(4, *draws.T), [0.05, 0.95])), 0.05)


def test_a_stopped_fit_goes_on_without_repeating_a_trial(monkeypatch):
    scenario, calls, trial = growing()[0], [], Trials._trial

    def counted(self, *arguments):
        calls.append(arguments)
        if len(calls) == stop:
            self.stop.set()
        return trial(self, *arguments)

    monkeypatch.setattr(Trials, "_trial", counted)
    stop = None
    whole, count = ecotone.fit(scenario, BOX, starts=2), len(calls)
    stop = count + count // 2
    with pytest.raises(ecotone.Interrupted):
        ecotone.fit(scenario, BOX, starts=2, out="out")
    resumed = ecotone.fit(scenario, BOX, starts=2, out="out", resume=True)
    assert len(calls) == 2 * count and resumed["intervals"] == whole["intervals"]
    with pytest.raises(InputError, match="--vary"):
        ecotone.fit(scenario, BOX | {"r": (0.1, 5)}, out="out", resume=True)


@pytest.mark.parametrize(
    ("row", "keys", "message"),
    [
        ("0.5,1.2,3", {}, "line 3: lies outside the habitat"),
        ("1.5,0.5,3", {}, "line 3: lies outside the run"),
        ("0.5,0.5,0", {"error": "lognormal"}, "line 3: lognormal errors need values above 0"),
        ("0.5,0.5,2.5", {"error": "poisson"}, "line 3: poisson errors need whole counts"),
        ("0.5,0.5,3", {"column": "cout"}, "line 1: no column 'cout'.*count"),
        ("0.5,0.5,3", {"where": "t < 0.6"}, "line 2 to line 3"),
    ],
)
def test_a_bad_row_is_named_by_file_and_line(row, keys, message):
    scenario = spreading(4)[0]
    Path("data.csv").write_text(f"t,x,count\n0.1,0.1,2\n{row}\n0.9,0.9,4\n1,1,5\n")
    with pytest.raises(InputError, match=f"data.csv.*{message}"):
        ecotone.fit(
            scenario.replace({f"observations.data.{k}": v for k, v in keys.items()}), SPREAD
        )


@pytest.mark.ranks
def test_two_ranks_give_the_same_fit():
    Path("s.toml").write_text(growing()[0].to_toml())
    vary = [f"--vary={key}={low}:{high}" for key, (low, high) in BOX.items()]
    cli("fit", "s.toml", *vary, "--starts=3", "--out=2", "-n2")
    one, two = ecotone.fit("s.toml", BOX, starts=3), json.loads(Path("2/fit.json").read_text())
    for key in ("values", "errors", "intervals", "derived", "checklist"):
        assert one[key] == two[key]


@pytest.mark.full
def test_intervals_hold_the_truth_19_times_in_20():
    truth, held = {"r": 0.7, "K": 80, "species.u.initial": 4, "most": 14}, []
    for seed in range(400):
        answer = ecotone.fit(growing(seed, 40, "lognormal")[0], BOX, starts=1)
        found = answer["intervals"] | {"most": answer["derived"]["most"]["interval"]}
        held.append([found[name][0] <= value <= found[name][1] for name, value in truth.items()])
    print(shares := np.mean(held, axis=0))
    assert ((shares >= 0.91) & (shares <= 0.98)).all()
