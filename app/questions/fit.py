"""`fit`: the values that make the observations most likely, and how sure they are."""

import math
import time
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, TypedDict

import numpy as np
from mpi4py import MPI

from ecotone.errors import ComputationError, EcotoneWarning, InputError, collected_warnings
from ecotone.habitat.observations import read_observations
from ecotone.habitat.survey import survey
from ecotone.inputs.scenario import Scenario, ScenarioLike, load, setup_of
from ecotone.parallel import Comm, on_root, shared_errors, world
from ecotone.progress import doing, tell
from ecotone.questions.answering import Answer, Files, answering, checked_range, ranges
from ecotone.questions.fitting.checklist import Check, checklist, few_rows
from ecotone.questions.fitting.estimate import Estimate, settled
from ecotone.questions.fitting.fitted import fitted_scenario
from ecotone.questions.fitting.joint import Normal, Sample, joint_distribution
from ecotone.questions.fitting.journal import Journal
from ecotone.questions.fitting.periods import Scanned, scan_periods
from ecotone.questions.fitting.profiles import Reach, Z, reach
from ecotone.questions.fitting.search import SAME, batch_size, explore, local_minimum, shared
from ecotone.questions.fitting.tables import curve_rows, residual_rows
from ecotone.questions.fitting.trials import Trial, Trials
from ecotone.questions.fitting.unknowns import Unknowns
from ecotone.questions.run import run
from ecotone.results.folder import PathLike, require_resumable
from ecotone.signals import stop_requests

_FILES = [
    "fit.json", "fitted.toml", "residuals.csv", "curves.csv", "profiles.csv",
    "fit.png", "residuals.png", "profiles.png",
]  # fmt: skip
_RESCALINGS = 4  # each lowers the scale of a key by a factor of 100 or more
_TELLING = 10  # sigmas by which each prediction moves, in a step that is large for a key near 0
_RESTARTS = 3  # from a better fit that a profile has come upon
_PER_START, _PER_END = 12, 5  # trials, roughly
_LOPSIDED = 1.5  # an interval this much longer on one side than the error implies is worth a note
_COSTLY = 20  # seconds, from which the cost is announced


class Derived(TypedDict):
    value: float
    error: float | None
    interval: list[float | None] | None


class Scatter(TypedDict):
    rows: int
    rss: float
    sigma: float | None


class FitAnswer(TypedDict):
    """fit.json."""

    sentence: str
    values: dict[str, float]
    errors: dict[str, float | None]
    intervals: dict[str, list[float | None] | None]
    derived: dict[str, Derived]
    correlation: dict[str, dict[str, float | None]]
    rss: float
    log_likelihood: float
    aic: float
    observations: dict[str, Scatter]
    checklist: list[Check]
    notes: list[str]
    warnings: list[str]


def fit(
    scenario: ScenarioLike,
    vary: Mapping[str, Sequence[float]],
    *,
    starts: int | None = None,
    profiles: bool = True,
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    comm: Comm | None = None,
) -> Answer:
    """Fit the keys in `vary`, each between (low, high), to [observations]: fit.json's content.

    The first of `starts` is the scenario's own values; by default, more are tried until they agree.
    `resume` goes on from the trials that `out` holds.
    """
    comm = world(comm)
    scenario = on_root(comm, lambda: load(scenario))
    if not vary:
        raise InputError("--vary: give at least one key, like --vary r=0.01:10")
    if starts is not None and not (isinstance(starts, int | np.integer) and starts > 0):
        raise InputError("--starts: give a whole number, 1 or more")
    vary = {key: checked_range(ends, f"--vary {key}") for key, ends in vary.items()}
    require_resumable(out, resume, overwrite)
    with shared_errors(comm):
        trials = _trials(Unknowns(scenario, vary))
    options = {"--vary": ranges(vary), "--starts": starts, "--no-profiles": not profiles}
    with (
        answering(comm, out, "fit", scenario, options, _FILES, resume or overwrite) as record,
        stop_requests(comm.size == 1) as trials.stop,
    ):
        journal = Journal(record, out, "trials", {"--vary": " ".join(ranges(vary))}, resume)
        trials.recall(journal)
        with warnings.catch_warnings(action="ignore", category=EcotoneWarning):
            first = on_root(comm, lambda: _first_trial(trials, starts, profiles, comm.size))
            if not first.failure:  # an earlier fit's trials stay until this one is seen to run
                journal.open()
            optima = explore(trials, first, starts, comm)
            journal.open()
            optima = _on_their_own_scale(trials, optima, starts, comm)
            optima, unscanned = scan_periods(trials, optima, starts is None, comm)
            estimate, optima, reaches = _conclude(trials, optima, profiles, comm)
            joint = joint_distribution(trials, estimate, optima, reaches, comm)
            searched = Scanned(optima, unscanned)
            answer, files = on_root(comm, lambda: _answer(estimate, searched, reaches, joint))
        if record.folder and not profiles:
            record.folder.remove("profiles.png")  # of an earlier fit
        return record.keep(answer, files)


def _trials(unknowns: Unknowns) -> Trials:
    setup = setup_of(unknowns.scenario)
    if not setup.observations:
        raise InputError(
            'observations: missing; add a table such as [observations.survey], with file = "..."'
            ' and model = "total(fish)"'
        )
    trials = Trials(unknowns, sets := read_observations(setup, survey(setup)))
    if (count := sum(map(len, sets))) < len(unknowns.keys) + (sigmas := trials.sigmas):
        files = "; ".join(
            f"{setup.place.observations[rows.name].file.name}, line {rows.lines[0]}"
            f" to line {rows.lines[-1]}"
            for rows in sets
        )
        raise InputError(
            f"--vary: there are more parameters than data: {len(unknowns.keys)} keys"
            f"{f' and {sigmas} sigma' * bool(sigmas)}, but only {count} observation(s) ({files});"
            " vary fewer keys, or add data"
        )
    return trials


def _first_trial(trials: Trials, starts: int | None, profiles: bool, ranks: int) -> Trial:
    x = trials.unknowns.start
    with doing("Running from the first values"):
        first = trials(x, jacobian=False)  # this one also meshes and compiles
        began = time.perf_counter()
        first = first if first.failure else trials(x)
        seconds = time.perf_counter() - began
    further = math.ceil((starts or 1 + batch_size(len(x))) / ranks) - 1
    ends = math.ceil(2 * len(trials.unknowns.names) / ranks) * profiles
    costs = {
        "the fit itself": _PER_START,
        "further starts (--starts 1 leaves them out)": _PER_START * further,
        "profiles (--no-profiles leaves them out)": _PER_END * ends,
    }
    if seconds * sum(costs.values()) > _COSTLY:
        parts = (f"{_duration(seconds * n)} for {what}" for what, n in costs.items() if n)
        tell(f"One trial takes {seconds:.2g} s. Expect about {', '.join(parts)}.")
    return first


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"


def _on_their_own_scale(
    trials: Trials, optima: list[Trial], starts: int | None, comm: Comm
) -> list[Trial]:
    """Collective. A range that holds 0 hides a key's size, so search again if it is tiny."""
    large = _TELLING * math.sqrt(sum(map(len, trials.sets)))
    for _ in range(_RESCALINGS):
        with np.errstate(divide="ignore"):
            reach = large / np.linalg.norm(optima[0].jacobian, axis=0)
        if not trials.unknowns.rescale(optima[0].x, reach):
            break
        first = on_root(comm, lambda: trials(trials.unknowns.start))
        optima = explore(trials, first, starts, comm)
    return optima


def _conclude(
    trials: Trials, optima: list[Trial], profiles: bool, comm: Comm
) -> tuple[Any, list[Trial], dict[str, list[Reach]]]:
    """Collective. The estimate is rank 0's."""
    names, near = trials.unknowns.names * profiles, optima[0]
    for _ in range(_RESTARTS + 1):
        with shared_errors(comm), doing("Settling the best fit"):
            estimate = settled(trials, local_minimum(trials, near)) if comm.rank == 0 else None
        best, trials.tolerance = comm.bcast(estimate and (estimate.trial, trials.tolerance))
        sides = [(k, side) for k in range(len(names)) for side in (-1, 1)]
        found = shared(comm, "Profiling", partial(reach, trials, best), sides)
        near = min([best, *(each.lowest for each in found)], key=lambda trial: trial.deviance)
        if near.deviance > best.deviance - SAME:
            break
        optima = [near, *optima]
    return estimate, optima, {name: found[2 * k : 2 * k + 2] for k, name in enumerate(names)}


def _answer(
    estimate: Estimate, searched: Scanned, reaches: dict[str, list[Reach]], joint: Normal | Sample
) -> tuple[FitAnswer, Files]:
    unknowns, sets = estimate.trials.unknowns, estimate.trials.sets
    keys, names = unknowns.keys, unknowns.names
    fitted = fitted_scenario(estimate, joint)
    with doing("Checking the fit"):
        checks = checklist(estimate, searched, reaches)
        doubts = [each["sentence"] for each in checks if each["passed"] is False]
        doubts += _held_at_medians(estimate) + _said_by_a_run(fitted)
        doubts += [joint.doubt] if isinstance(joint, Sample) and joint.doubt else []
        files = {"residuals.csv": residual_rows(estimate), "curves.csv": curve_rows(estimate)}
    values = dict(zip(names, estimate.values.tolist(), strict=True))
    errors = dict(zip(names, _numbers(estimate.errors), strict=True))
    intervals = {name: [r.end for r in reaches[name]] if reaches else None for name in names}
    answer: FitAnswer = {
        "sentence": _sentence(values, errors, intervals, sum(map(len, sets)), checks),
        "values": {key: values[key] for key in keys},
        "errors": {key: errors[key] for key in keys},
        "intervals": {key: intervals[key] for key in keys},
        "derived": {
            name: {"value": values[name], "error": errors[name], "interval": intervals[name]}
            for name in unknowns.derived
        },
        "correlation": {
            key: dict(zip(keys, _numbers(row), strict=True))
            for key, row in zip(keys, estimate.correlations(), strict=True)
        },
        "rss": float(sum(each.rss for each in estimate.misfits)),
        "log_likelihood": -estimate.trial.deviance / 2,
        "aic": estimate.trial.deviance + 2 * (len(keys) + estimate.trials.sigmas),
        "observations": {
            rows.name: {"rows": len(rows), "rss": float(each.rss), "sigma": each.sigma}
            for rows, each in zip(sets, estimate.misfits, strict=True)
        },
        "checklist": checks,
        "notes": few_rows(estimate) + _lopsided(estimate, reaches) if reaches else [],
        "warnings": doubts,
    }
    files["profiles.csv"] = [
        {"quantity": name, "value": value, "deviance": excess}
        for name, sides in reaches.items()
        for value, excess in sorted({*sides[0].points, *sides[1].points})
    ]
    return answer, files | {"fitted.toml": fitted.to_toml()}


def _lopsided(estimate: Estimate, reaches: Mapping[str, Sequence[Reach]]) -> list[str]:
    names = [
        name
        for name, value, error in zip(reaches, estimate.values, estimate.errors, strict=True)
        if any(abs(each.furthest - value) > _LOPSIDED * Z * error for each in reaches[name])
    ]
    note = f"The standard errors understate how far {', '.join(names)} may go on one side"
    return [f"{note}; go by the intervals."] * bool(names)


def _held_at_medians(estimate: Estimate) -> list[str]:
    names = ", ".join(estimate.setup.uncertain)
    return [
        f"The fit holds what is under [uncertain] at its median ({names}), so the intervals leave"
        " out that doubt. To estimate such a name, add it to --vary."
    ] * bool(names)


def _numbers(values: np.ndarray) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in values.tolist()]


def _said_by_a_run(fitted: Scenario) -> list[str]:
    """Trials are not watched for negative densities, coarse cells and the like."""
    with collected_warnings() as said:
        try:
            run(fitted, comm=MPI.COMM_SELF)
        except (InputError, ComputationError) as error:
            said.append(str(error))
    return [f"In a run at the fitted values, {message}." for message in said]


def _sentence(
    values: Mapping[str, float], errors: Mapping[str, Any], intervals: Mapping[str, Any],
    count: int, checks: Sequence[Check],
) -> str:  # fmt: skip
    def told(name: str) -> str:
        if errors[name] is None and None in (intervals[name] or [None]):
            return f"{name} is not determined"
        if intervals[name] is None:
            return f"{name} = {values[name]:.4g} ± {errors[name]:.2g}"
        low, high = ("no end" if end is None else f"{end:.4g}" for end in intervals[name])
        return f"{name} = {values[name]:.4g} (95%: {low} to {high})"

    failed = sum(each["passed"] is False for each in checks)
    verdict = f" {failed} of {len(checks)} checks failed." * bool(failed)
    return f"From {count:,} observations, {', '.join(map(told, values))}.{verdict}"
