"""`risk`: the chance of falling below a floor, and how far the stock may stray."""

import base64
import math
import numbers
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypedDict

import numpy as np
from scipy.special import betaincinv

from ecotone.errors import ComputationError, InputError, warn
from ecotone.inputs.scenario import ScenarioLike, load
from ecotone.inputs.uncertain import sample_size
from ecotone.parallel import Comm, on_root, world
from ecotone.questions.answering import Answer, Record, answering
from ecotone.questions.fitting.journal import Journal
from ecotone.results.folder import PathLike, Row, require_resumable
from ecotone.steppers.draws.accuracy import numerical_errors
from ecotone.steppers.draws.ensemble import Ensemble, Finished, Outcome

_QUANTILES = 5, 25, 50, 75, 95
_QUICK_DRAWS, _SLOW_DRAWS = 10_000, 200  # by default: in one loop, and each as a run of its own
MOST_DRAWS = 10_000_000
_TAIL = 0.025  # on each side of a 95% interval
_TOPICS = 3  # kinds of failure or warning that are spelt out
_REMEDIES = {"steps": "lower time.tolerance or time.step", "mesh": "raise domain.refine"}


class Chance(NamedTuple):
    share: float
    error: float  # standard
    interval: list[float]  # 95%


# The keys that risk.json and optimum.json share. Those that are tables go by species.
Summary = TypedDict(
    "Summary",
    {
        "floor": float,
        "from": float,
        "draws": int,
        "seed": int,
        "failed": int,
        "probability": dict[str, float],
        "probability_error": dict[str, float],
        "probability_interval": dict[str, list[float]],
        "numerical_error": dict[str, dict[str, float | None]],
        "yield": dict[str, float],
    },
)


def risk(
    scenario: ScenarioLike,
    floor: float | str,
    draws: int | None = None,
    seed: int = 0,
    *,
    since: Any = None,
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    comm: Comm | None = None,
) -> Answer:
    """The chance that each species' mean density is ever below `floor`: risk.json's content.

    `floor` may be a formula, like "0.2*K". Falls count from the time or date `since`. The answer's
    `rows` are those of risk.csv. `resume` goes on from the draws that `out` holds.
    """
    comm = world(comm)
    scenario = on_root(comm, lambda: load(scenario))
    require_sound(draws, seed)
    require_resumable(out, resume, overwrite)
    options: dict[str, Any] = {"--floor": floor, "--from": since, "--draws": draws, "--seed": seed}
    names = ["risk.json", "risk.csv", "risk.png", "chance.png"]
    with answering(comm, out, "risk", scenario, options, names, resume or overwrite) as record:
        ensemble = Ensemble(scenario, floor, since, comm)
        options["--draws"] = draws = draws or usual_draws(ensemble)
        journal = _journal(ensemble, record, out, seed, resume)
        try:
            outcome = ensemble(np.arange(draws), [seed], fan=True)
            found = summary(ensemble, outcome, [seed])
        except (InputError, ComputationError):
            journal.discard()
            raise
        answer = {**found, "sentence": _sentence(ensemble, found)}
        rows = on_root(comm, lambda: _fan(ensemble, outcome))
        kept = record.keep(answer | ensemble.setup.place.calendar.facts(), {"risk.csv": rows})
        kept["rows"] = rows
        return kept


def _journal(
    ensemble: Ensemble, record: Record, out: PathLike | None, seed: int, resume: bool
) -> Journal:
    """Of the draws that run alone. Those of the compiled loop are quicker to run again."""
    setup = ensemble.setup
    options = {
        "--floor": ensemble.floor.words,
        "--seed": int(seed),
        "--from": setup.place.calendar.shown(ensemble.floor.since),
        "time.end": setup.place.calendar.shown(setup.clock.end),
        "output.series_every": setup.output.series_every,
    }
    journal = Journal(record, out, "draws", options, resume)
    known = {draw: rest for draw, *rest in journal.entries()}

    def recalled(draw: int) -> Finished | None:
        if draw not in known:
            return None
        packed, failure, said = known.pop(draw)
        courses = np.frombuffer(base64.b64decode(packed), "<f8")
        return Finished(courses.reshape(3, len(ensemble.rows), -1), failure, said)

    def keep(draw: int, finished: Finished) -> None:
        packed = base64.b64encode(finished.courses.astype("<f8").tobytes()).decode()
        journal.add([draw, packed, finished.failure, finished.warnings])

    journal.open()
    ensemble.recalled, ensemble.keep = recalled, keep
    return journal


def _sentence(ensemble: Ensemble, found: Summary) -> str:
    told = (
        f"{in_words(share, found['probability_error'][name], found['probability_interval'][name])}"
        f" for {name}"
        for name, share in found["probability"].items()
    )
    sentence = (
        f"In {found['draws']:,} draws, the chance of a mean density below {ensemble.floor.words}"
        f" {period(ensemble)} is {' and '.join(told)}."
    )
    if failed := found["failed"]:
        sentence += f" {failed:,} of them failed, and count as below it."
    return f"{sentence} {_accuracy(ensemble, found)}"


def _accuracy(ensemble: Ensemble, found: Summary) -> str:
    finer = "Finer steps" + " and cells" * (ensemble.setup.place.domain.shape != "point")
    errors = [list(each.values()) for each in found["numerical_error"].values()]
    worst = np.array(errors, float).sum(axis=1).max()
    if math.isnan(worst):
        return f"{finer} could not be tried."
    if not worst:
        return f"{finer} would not change that."
    return f"{finer} could move that by {100 * worst:.2g} percentage points."


def require_sound(draws: Any, seed: Any) -> None:
    if not (
        draws is None or (isinstance(draws, numbers.Integral) and 0 < int(draws) <= MOST_DRAWS)
    ):
        raise InputError(f"--draws: give a whole number from 1 to {MOST_DRAWS:,}")
    if not (isinstance(seed, numbers.Integral) and int(seed) >= 0):
        raise InputError("--seed: give a whole number, 0 or more")


def usual_draws(ensemble: Ensemble) -> int:
    return _QUICK_DRAWS if ensemble.batch else _SLOW_DRAWS


def period(ensemble: Ensemble) -> str:
    start, end = map(ensemble.setup.place.calendar.spelt, ensemble.rows[[ensemble.first, -1]])
    return f"from {start} to {end.removeprefix('t = ')}"


def chance(fell: np.ndarray, failed: Iterable[int], sample: float = math.inf) -> Chance:
    """As if the draws were independent. Drawn from a `sample` of some size, they know no more.

    A draw that failed before it fell counts as fallen, but might not have: all of that is error.
    """
    count, sure, unsure = len(fell), int(fell.sum()), int((~fell[list(failed)]).sum())
    size = min(count, sample)
    least, most = size * sure / count, size * (sure + unsure) / count
    # Agresti and Coull's two more of each kind, so that no fall at all is not certainty.
    share = (most + 2) / (size + 4)
    error = math.sqrt(share * (1 - share) / size) + unsure / count
    # Clopper and Pearson's interval, whose counts need not be whole.
    low = betaincinv(least, size - least + 1, _TAIL) if sure else 0
    high = betaincinv(most + 1, size - most, 1 - _TAIL) if sure + unsure < count else 1
    return Chance((sure + unsure) / count, error, [float(low), float(high)])


def in_words(share: float, error: float, interval: list[float]) -> str:
    digits = max(0, -math.floor(math.log10(100 * error)))
    low, high = (f"{end:.{digits}%}" for end in interval)
    return f"{share:.{digits}%} (95% interval {low} to {high})"


def summary(ensemble: Ensemble, outcome: Outcome, seed: Sequence[int]) -> Summary:
    """Collective. Warns of the draws that failed or warned, and of a coarse mesh or steps."""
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
    sample = sample_size(ensemble.setup.uncertain)
    chances = {
        name: chance(each < 0, failures, sample)
        for name, each in zip(names, outcome.margins.T, strict=True)
    }
    numerical: dict[str, dict[str, float | None]] = {name: {} for name in names}
    for kind, errors in numerical_errors(ensemble, outcome, seed).items():
        for name, error in zip(names, errors.tolist(), strict=True):
            numerical[name][kind] = None if math.isnan(error) else error
            if error > max(chances[name].error, 1 / count):
                warn(
                    f"species.{name}: the error of the {kind} could move its chance by"
                    f" {100 * error:.2g} percentage points; {_REMEDIES[kind]}"
                )
    return {
        "floor": ensemble.floor.median,
        "from": ensemble.setup.place.calendar.shown(ensemble.floor.since),
        "draws": count,
        "seed": int(seed[0]),
        "failed": len(failures),
        "probability": {name: each.share for name, each in chances.items()},
        "probability_error": {name: each.error for name, each in chances.items()},
        "probability_interval": {name: each.interval for name, each in chances.items()},
        "numerical_error": numerical,
        "yield": dict(zip(names, outcome.yields.mean(axis=0).tolist(), strict=True)),
    }


def _by_topic(said: list[list[str]]) -> Iterator[tuple[int, str]]:
    found: dict[str, list[str]] = {}
    for messages in said:
        topics = {re.sub(r"-?\d[\d.:,e+-]*", "", each.partition(";")[0]): each for each in messages}
        for about, message in topics.items():
            found.setdefault(about, []).append(message)
    for messages in sorted(found.values(), key=len, reverse=True)[:_TOPICS]:
        yield len(messages), messages[0]


def _fan(ensemble: Ensemble, outcome: Outcome) -> list[Row]:
    calendar, rows = ensemble.setup.place.calendar, []
    for k, t in enumerate(ensemble.rows.tolist()):
        means = outcome.means[:, k]
        # The one that skips failed draws is much the slower.
        percentile = np.nanpercentile if outcome.failures else np.percentile
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # none may be left
            quantiles = percentile(means, _QUANTILES, axis=0).T.tolist()
        row: Row = {"t": calendar.shown(t)}
        if calendar.origin is not None:
            row["date"] = calendar.spelt(t)
        below = ((outcome.fell <= k) | (np.isnan(means) & (k >= ensemble.first))).mean(0).tolist()
        for name, own, share in zip(ensemble.scenario.species, quantiles, below, strict=True):
            for level, value in zip(_QUANTILES, own, strict=True):
                row[f"{name}_mean_q{level:02}"] = None if math.isnan(value) else value
            row[f"{name}_probability"] = share
        rows.append(row | {"failed": int(np.isnan(means).any(axis=1).sum())})
    return rows
