"""`fit`: the values that make the observations most likely, and how sure they are."""

import json
import math
import time
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ecotone.errors import ComputationError, EcotoneWarning, InputError, collected_warnings
from ecotone.habitat.observations import read_observations
from ecotone.habitat.survey import survey
from ecotone.inputs.scenario import Scenario, ScenarioLike, load, setup_of
from ecotone.parallel import Comm, on_root, shared_errors, world
from ecotone.progress import doing, tell
from ecotone.questions.answering import Record, answering, checked_range, ranges
from ecotone.questions.fitting.checklist import checklist, few_rows, rivals
from ecotone.questions.fitting.estimate import Estimate, settled
from ecotone.questions.fitting.joint import fitted_scenario
from ecotone.questions.fitting.profiles import Reach, reach
from ecotone.questions.fitting.search import SAME, batch_size, explore, local_minimum, shared
from ecotone.questions.fitting.tables import curve_rows, residual_rows
from ecotone.questions.fitting.trials import Trial, Trials
from ecotone.questions.fitting.unknowns import Unknowns
from ecotone.questions.run import run
from ecotone.results.checkpoint import physics, require_same
from ecotone.results.folder import FORMAT_VERSION, PathLike, require_known_format, require_resumable
from ecotone.signals import stop_requests

_FILES = [
    "fit.json", "fitted.toml", "residuals.csv", "curves.csv", "profiles.csv",
    "fit.png", "residuals.png", "profiles.png",
]  # fmt: skip
_SUBJECT = "trials/subject.json"
_RESTARTS = 3  # from a better fit that a profile has come upon
_PER_START, _PER_END = 12, 5  # trials, roughly
_COSTLY = 20  # seconds, from which the cost is announced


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
) -> dict[str, Any]:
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
        trials.recall(on_root(comm, lambda: _journals(record, vary, resume)))
        trials.journal = None if out is None else Path(out) / f"trials/{comm.rank}.jsonl"
        with warnings.catch_warnings(action="ignore", category=EcotoneWarning):
            first = on_root(comm, lambda: _first_trial(trials, starts, profiles, comm.size))
            optima = explore(trials, first, starts, comm)
            estimate, optima, reaches = _conclude(trials, optima, profiles, comm)
            answer, files = on_root(comm, lambda: _answer(estimate, optima, reaches))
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


def _journals(record: Record, vary: Mapping[str, Sequence[float]], resume: bool) -> list[str]:
    """The lines of an earlier fit's, on however many ranks. Makes way for this one's."""
    if (folder := record.folder) is None:
        return []
    facts = physics(record.scenario) | {"--vary": " ".join(ranges(vary))}
    if resume and (path := folder.path / _SUBJECT).exists():
        require_known_format(stored := json.loads(path.read_text("utf-8")), path)
        require_same(stored["physics"], facts)
    else:
        folder.clear()
    folder.write_json(_SUBJECT, {"format_version": FORMAT_VERSION, "physics": facts})
    for rank in range(record.comm.size):
        folder.file(f"trials/{rank}.jsonl").touch()
    paths = (folder.path / name for name in folder.written if name.endswith(".jsonl"))
    return [line for path in paths if path.exists() for line in path.read_text("utf-8").split("\n")]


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
    estimate: Estimate, optima: list[Trial], reaches: dict[str, list[Reach]]
) -> tuple[dict[str, Any], dict[str, Any]]:
    unknowns, sets = estimate.trials.unknowns, estimate.trials.sets
    keys, names = unknowns.keys, unknowns.names
    others = [np.append(unknowns.values(t.x), t.derived) for t in rivals(estimate, optima)]
    plausible = [
        [*(each.furthest for each in reaches.get(name, ())), *(each[k] for each in others)]
        for k, name in enumerate(names)
    ]
    fitted, lopsided = fitted_scenario(estimate, plausible)
    with doing("Checking the fit"):
        checks = checklist(estimate, optima, reaches)
        doubts = [each["sentence"] for each in checks if each["passed"] is False]
        doubts += _said_by_a_run(fitted)
        files = {"residuals.csv": residual_rows(estimate), "curves.csv": curve_rows(estimate)}
    note = (
        f"The standard errors understate how far {', '.join(lopsided)} may go on one side; go by"
        " the intervals. fitted.toml is widened to hold them, so it errs towards doubt."
    )
    values = dict(zip(names, estimate.values.tolist(), strict=True))
    errors = dict(zip(names, _numbers(estimate.errors), strict=True))
    intervals = {name: [r.end for r in reaches[name]] if reaches else None for name in names}
    answer = {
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
        "notes": [note] * bool(lopsided) + (few_rows(estimate) if reaches else []),
        "warnings": doubts,
    }
    files["profiles.csv"] = [
        {"quantity": name, "value": value, "deviance": excess}
        for name, sides in reaches.items()
        for value, excess in sorted({*sides[0].points, *sides[1].points})
    ]
    return answer, files | {"fitted.toml": fitted.to_toml()}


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
    count: int, checks: Sequence[Mapping[str, Any]],
) -> str:  # fmt: skip
    def told(name: str) -> str:
        if errors[name] is None:
            return f"{name} is not determined"
        if intervals[name] is None:
            return f"{name} = {values[name]:.4g} ± {errors[name]:.2g}"
        low, high = ("no end" if end is None else f"{end:.4g}" for end in intervals[name])
        return f"{name} = {values[name]:.4g} (95%: {low} to {high})"

    failed = sum(each["passed"] is False for each in checks)
    verdict = f" {failed} of {len(checks)} checks failed." * bool(failed)
    return f"From {count:,} observations, {', '.join(map(told, values))}.{verdict}"
