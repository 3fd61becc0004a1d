"""`risk`: the chance of falling below a floor, and how far the stock may stray."""

import math
import numbers
import re
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy.stats import binomtest

from ecotone.errors import ComputationError, InputError, warn
from ecotone.inputs.scenario import ScenarioLike, load
from ecotone.parallel import Comm, on_root, world
from ecotone.questions.answering import answering
from ecotone.results.folder import PathLike
from ecotone.steppers.draws.ensemble import Ensemble, Outcome

_QUANTILES = 5, 25, 50, 75, 95
_QUICK_DRAWS, _SLOW_DRAWS = 10_000, 200  # by default: in one loop, and each as a run of its own
_MOST_DRAWS = 10_000_000
_TOPICS = 3  # kinds of failure or warning that are spelt out
_CHANCE = "probability", "probability_error", "probability_interval"


def risk(
    scenario: ScenarioLike,
    floor: float | str,
    draws: int | None = None,
    seed: int = 0,
    *,
    since: Any = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    comm: Comm | None = None,
) -> dict[str, Any]:
    """The chance that each species' mean density is ever below `floor`: risk.json's content.

    `floor` may be a formula, like "0.2*K". Falls count from the time or date `since`. The answer's
    `rows` are those of risk.csv.
    """
    comm = world(comm)
    scenario = on_root(comm, lambda: load(scenario))
    require_sound(draws, seed)
    options: dict[str, Any] = {"--floor": floor, "--from": since, "--draws": draws, "--seed": seed}
    names = ["risk.json", "risk.csv", "risk.png", "chance.png"]
    with answering(comm, out, "risk", scenario, options, names, overwrite) as record:
        ensemble = Ensemble(scenario, floor, since, comm)
        options["--draws"] = draws = draws or usual_draws(ensemble)
        outcome = ensemble(np.arange(draws), [seed], fan=True)
        answer = summary(ensemble, outcome, seed)
        told = (
            f"{in_words(*(answer[key][name] for key in _CHANCE))} for {name}"
            for name in scenario.species
        )
        answer["sentence"] = (
            f"In {draws:,} draws, the chance of a mean density below {ensemble.floor.words}"
            f" {period(ensemble)} is {' and '.join(told)}."
        )
        if failed := len(outcome.failures):
            answer["sentence"] += f" {failed:,} of them failed, and count as below it."
        rows = on_root(comm, lambda: _fan(ensemble, outcome))
        kept = record.keep(answer | ensemble.setup.place.calendar.facts(), {"risk.csv": rows})
        kept["rows"] = rows
        return kept


def require_sound(draws: Any, seed: Any) -> None:
    if not (
        draws is None or (isinstance(draws, numbers.Integral) and 0 < int(draws) <= _MOST_DRAWS)
    ):
        raise InputError(f"--draws: give a whole number from 1 to {_MOST_DRAWS:,}")
    if not (isinstance(seed, numbers.Integral) and int(seed) >= 0):
        raise InputError("--seed: give a whole number, 0 or more")


def usual_draws(ensemble: Ensemble) -> int:
    return _QUICK_DRAWS if ensemble.batch else _SLOW_DRAWS


def period(ensemble: Ensemble) -> str:
    start, end = map(ensemble.setup.place.calendar.spelt, ensemble.rows[[ensemble.first, -1]])
    return f"from {start} to {end.removeprefix('t = ')}"


def chance(fell: np.ndarray, failed: Iterable[int]) -> tuple[float, float, list[float]]:
    """With its standard error and its 95% interval, as if the draws were independent.

    A draw that failed before it fell counts as fallen, but might not have: all of that is error.
    """
    count, sure, unsure = len(fell), int(fell.sum()), int((~fell[list(failed)]).sum())
    # Agresti and Coull's two more of each kind, so that no fall at all is not certainty.
    share = (sure + unsure + 2) / (count + 4)
    error = math.sqrt(share * (1 - share) / count) + unsure / count
    low, high = (binomtest(k, count).proportion_ci() for k in (sure, sure + unsure))
    return (sure + unsure) / count, error, [float(low.low), float(high.high)]


def in_words(share: float, error: float, interval: list[float]) -> str:
    digits = max(0, -math.floor(math.log10(100 * error)))
    low, high = (f"{end:.{digits}%}" for end in interval)
    return f"{share:.{digits}%} (95% interval {low} to {high})"


def summary(ensemble: Ensemble, outcome: Outcome, seed: int) -> dict[str, Any]:
    """Warns of the draws that failed, or that warned."""
    names, count, failures = ensemble.scenario.species, len(outcome.margins), outcome.failures
    if len(failures) == count and not (outcome.margins < 0).any():
        raise ComputationError(f"every draw failed; the first said: {failures[0]}")
    for verb, said in (
        ("failed", [[message] for message in failures.values()]),
        ("warned", list(outcome.notes.values())),
    ):
        for times, message in _by_topic(said):
            warn(f"{times:,} of {count:,} draws {verb}; the first said: {message}")
    for i in np.flatnonzero((outcome.fell == 0).all(axis=0)):
        warn(
            f"species.{names[i]}: starts below the floor; to let it grow first, give --from a time"
        )
    chances = zip(*(chance(each < 0, failures) for each in outcome.margins.T), strict=True)
    yields = outcome.yields.mean(axis=0).tolist()
    return {
        "floor": ensemble.floor.median,
        "from": ensemble.setup.place.calendar.shown(ensemble.floor.since),
        "draws": count,
        "seed": int(seed),
        "failed": len(failures),
        **{
            key: dict(zip(names, values, strict=True))
            for key, values in zip((*_CHANCE, "yield"), (*chances, yields), strict=True)
        },
    }


def _by_topic(said: list[list[str]]) -> Iterator[tuple[int, str]]:
    found: dict[str, list[str]] = {}
    for messages in said:
        topics = {re.sub(r"-?\d[\d.:,e+-]*", "", each.partition(";")[0]): each for each in messages}
        for about, message in topics.items():
            found.setdefault(about, []).append(message)
    for messages in sorted(found.values(), key=len, reverse=True)[:_TOPICS]:
        yield len(messages), messages[0]


def _fan(ensemble: Ensemble, outcome: Outcome) -> list[dict[str, Any]]:
    calendar, rows = ensemble.setup.place.calendar, []
    for k, t in enumerate(ensemble.rows.tolist()):
        means = outcome.means[:, k]
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # none may be left
            quantiles = np.nanpercentile(means, _QUANTILES, axis=0).T.tolist()
        row: dict[str, Any] = {"t": calendar.shown(t)}
        if calendar.origin is not None:
            row["date"] = calendar.spelt(t)
        below = ((outcome.fell <= k) | (np.isnan(means) & (k >= ensemble.first))).mean(0).tolist()
        for name, own, share in zip(ensemble.scenario.species, quantiles, below, strict=True):
            for level, value in zip(_QUANTILES, own, strict=True):
                row[f"{name}_mean_q{level:02}"] = None if math.isnan(value) else value
            row[f"{name}_probability"] = share
        rows.append(row | {"failed": int(np.isnan(means).any(axis=1).sum())})
    return rows
