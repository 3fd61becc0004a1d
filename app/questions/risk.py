"""`risk`: the chance of falling below a floor, and how far the stock may stray."""

import math
import numbers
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
from ecotone.steppers.draws.ensemble import Ensemble, Outcome, topic

_QUANTILES = 5, 25, 50, 75, 95
_QUICK_DRAWS, _SLOW_DRAWS = 10_000, 200  # by default: in one loop, and each as a run of its own
_MOST_DRAWS = 10_000_000
_TOPICS = 3  # kinds of failure or warning that are spelt out


def risk(
    scenario: ScenarioLike,
    floor: float,
    draws: int | None = None,
    seed: int = 0,
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
    comm: Comm | None = None,
) -> dict[str, Any]:
    """The chance that each species' mean density is ever below `floor`: risk.json's content.

    Its `rows` are those of risk.csv.
    """
    comm = world(comm)
    scenario = on_root(comm, lambda: load(scenario))
    require_sound(floor, draws, seed)
    options: dict[str, Any] = {"--floor": floor, "--draws": draws, "--seed": seed}
    names = ["risk.json", "risk.csv", "risk.png", "chance.png"]
    with answering(comm, out, "risk", scenario, options, names, overwrite) as record:
        ensemble = Ensemble(scenario, comm)
        options["--draws"] = draws = draws or usual_draws(ensemble)
        outcome = ensemble(draws, [seed], floor, fan=True)
        answer = summary(ensemble, outcome, floor, seed)
        calendar, told = ensemble.setup.place.calendar, []
        for name in scenario.species:
            told.append(f"{name} is {in_words(*(answer[key][name] for key in CHANCE))}")
        answer["sentence"] = (
            f"By {calendar.spelt(ensemble.rows[-1])}, the chance that the mean density has been"
            f" below {floor:g} for {'; for '.join(told)}, from {draws:,} draws."
        )
        if failed := len(outcome.failures):
            answer["sentence"] += f" {failed:,} of them failed, and count as below it."
        rows = on_root(comm, lambda: _fan(ensemble, outcome))
        kept = record.keep(answer | calendar.facts(), {"risk.csv": rows})
        kept["rows"] = rows
        return kept


def require_sound(floor: Any, draws: Any, seed: Any) -> None:
    if not (isinstance(floor, numbers.Real) and 0 < float(floor) < math.inf):
        raise InputError("--floor: give the density, above 0, that a stock should stay over")
    if not (
        draws is None or (isinstance(draws, numbers.Integral) and 0 < int(draws) <= _MOST_DRAWS)
    ):
        raise InputError(f"--draws: give a whole number from 1 to {_MOST_DRAWS:,}")
    if not (isinstance(seed, numbers.Integral) and int(seed) >= 0):
        raise InputError("--seed: give a whole number, 0 or more")


def usual_draws(ensemble: Ensemble) -> int:
    return _QUICK_DRAWS if ensemble.together else _SLOW_DRAWS


CHANCE = "probability", "probability_error", "probability_interval"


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


def summary(ensemble: Ensemble, outcome: Outcome, floor: float, seed: int) -> dict[str, Any]:
    """Warns of the draws that failed, or that warned."""
    names, count, failures = ensemble.scenario.species, len(outcome.lowest), outcome.failures
    if len(failures) == count and not (outcome.lowest < floor).any():
        raise ComputationError(f"every draw failed; the first said: {failures[0]}")
    for verb, said in (
        ("failed", [[message] for message in failures.values()]),
        ("warned", list(outcome.notes.values())),
    ):
        for times, message in _by_topic(said):
            warn(f"{times:,} of {count:,} draws {verb}; the first said: {message}")
    chances = zip(*(chance(low < floor, failures) for low in outcome.lowest.T), strict=True)
    yields = outcome.yields.mean(axis=0).tolist()
    return {
        "floor": float(floor),
        "draws": count,
        "seed": int(seed),
        "failed": len(failures),
        **{
            key: dict(zip(names, values, strict=True))
            for key, values in zip((*CHANCE, "yield"), (*chances, yields), strict=True)
        },
    }


def _by_topic(said: list[list[str]]) -> Iterator[tuple[int, str]]:
    found: dict[str, list[str]] = {}
    for messages in said:
        for about, message in {topic(each): each for each in messages}.items():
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
        below = ((outcome.fell <= k) | np.isnan(means)).mean(axis=0).tolist()
        for name, own, share in zip(ensemble.scenario.species, quantiles, below, strict=True):
            for level, value in zip(_QUANTILES, own, strict=True):
                row[f"{name}_mean_q{level:02}"] = None if math.isnan(value) else value
            row[f"{name}_probability"] = share
        rows.append(row | {"failed": int(np.isnan(means).any(axis=1).sum())})
    return rows
