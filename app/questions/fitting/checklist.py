"""Whether a fit can be trusted, in words."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import chdtr, chdtrc, fdtr, ndtr

from ecotone.habitat.observations import Rows
from ecotone.questions.fitting.estimate import Estimate
from ecotone.questions.fitting.likelihood import Misfit
from ecotone.questions.fitting.profiles import Reach, Z, pressing
from ecotone.questions.fitting.search import ROUGHLY, same
from ecotone.questions.fitting.trials import Trial
from ecotone.steppers.verification import refined

Verdict = tuple[bool | None, str]  # None: not checked
_TOLERATED = 0.1  # of a standard error, for the mesh and the steps
_UNLIKELY = 0.01  # the chance that a sound fit is faulted for its residuals
_AT_BOUND = 1e-3  # in x
_FEWEST = 6  # rows in which a pattern can show
_SHORT = 0.92  # intervals that hold the truth less often than this are said to


def checklist(
    estimate: Estimate, optima: Sequence[Trial], reaches: Mapping[str, Sequence[Reach]]
) -> list[dict[str, Any]]:
    finer = refined(estimate.setup, 2)
    adaptive = estimate.setup.method.scheme.adaptive
    steps = (
        ("With tighter steps", "time.tolerance")
        if adaptive
        else ("With half the step", "time.step")
    )
    verdicts = {
        "converged": _converged(estimate),
        "starts": _starts(estimate, optima),
        "bounds": _bounds(estimate),
        "determined": _determined(estimate, reaches),
        "residuals": _residuals(estimate),
        "steps": _unmoved(estimate, estimate.step_shift, steps[0], f"lower {steps[1]}"),
    }
    if finer:
        shift = estimate.shift(finer)
        verdicts["mesh"] = _unmoved(
            estimate, shift, "On a mesh twice as fine", "raise domain.refine"
        )
    return [
        {"check": check, "passed": passed, "sentence": sentence}
        for check, (passed, sentence) in verdicts.items()
    ]


def rivals(estimate: Estimate, optima: Sequence[Trial]) -> list[Trial]:
    """Other optima that the data allow, and that the standard errors do not foresee."""
    best = estimate.trial
    return [
        each
        for each in optima
        if (excess := each.deviance - optima[0].deviance) < Z**2
        and not same(each._replace(deviance=math.inf), optima[0])
        and np.sum((best.jacobian @ (each.x - best.x)) ** 2) > excess + Z**2
    ]


def _freedom(estimate: Estimate, count: int) -> float:
    """Of so many rows, which bear their share of the fitted values."""
    return count * (1 - len(estimate.trial.x) / sum(map(len, estimate.trials.sets)))


def few_rows(estimate: Estimate) -> list[str]:
    """The cut of a profile is that for many rows. Fisher's F says what it is worth with few."""
    pairs = zip(estimate.trials.sets, estimate.misfits, strict=True)
    count = sum(len(rows) for rows, misfit in pairs if misfit.estimated)
    freedom = _freedom(estimate, count)
    if not count or (held := fdtr(1, freedom, freedom * math.expm1(Z**2 / count))) > _SHORT:
        return []
    return [
        f"With the scatter estimated from only {count} rows, intervals like these hold the truth"
        f" about {held:.0%} of the time, not 95%; give sigma if you know it."
    ]


def _converged(estimate: Estimate) -> Verdict:
    if estimate.gain < 10 * ROUGHLY:
        return True, "The search converged."
    return False, (
        "The search did not converge: it stopped where a step of"
        f" {math.sqrt(estimate.gain):.2g} standard errors still looks better. The model may fail"
        " or jump just there; start from other values, or vary fewer keys."
    )


def _starts(estimate: Estimate, optima: Sequence[Trial]) -> Verdict:
    hits = sum(same(each, optima[0]) for each in optima)
    if others := rivals(estimate, optima):
        where = estimate.trials.unknowns.spelt(others[0].x)
        return False, f"Other values fit about as well, and the errors do not show it: {where}."
    if len(optima) == 1:
        return None, "No other start was tried, so there may be a better fit."
    if hits == 1:
        return False, (
            f"Only one of {len(optima)} starts found this fit, so there may be a better one;"
            " raise --starts, or narrow the ranges."
        )
    rest = "; the rest ended in worse fits" * (hits < len(optima))
    return True, f"Other starts agree: {hits} of {len(optima)} found this fit{rest}."


def _bounds(estimate: Estimate) -> Verdict:
    unknowns, trial = estimate.trials.unknowns, estimate.trial
    on = (np.abs(unknowns.box - trial.x) < _AT_BOUND) | pressing(estimate.trials, trial)
    found = [
        f"{unknowns.keys[k]} sits on its {('lower', 'upper')[side]} bound,"
        f" {(unknowns.low, unknowns.high)[side][k]:g}"
        for side, k in np.argwhere(on)
    ]
    if found:
        return False, f"{'; '.join(found)}. All errors then rest on that; widen it if you can."
    return True, "Nothing sits on a bound."


def _determined(estimate: Estimate, reaches: Mapping[str, Sequence[Reach]]) -> Verdict:
    unknowns, said = estimate.trials.unknowns, []
    free = [key for key, e in zip(unknowns.keys, estimate.errors, strict=False) if math.isnan(e)]
    idle = [key for key in free if not estimate.root[:, unknowns.keys.index(key)].any()]
    if idle:
        said.append(f"The data do not determine {_listed(idle)}: no prediction changes with it.")
    if len(free := [key for key in free if key not in idle]) > 1:
        said.append(f"The data cannot tell {_listed(free)} apart; fix one, or add other data.")
    elif free:
        said.append(f"The data do not determine {free[0]}; fix it, or add other data.")
    for name, sides in reaches.items():
        for side, each in zip(("lower", "upper"), sides, strict=True):
            if each.end is None and name not in (*free, *idle):
                said.append(
                    f"The interval of {name} has no {side} end: the data allow it as far as"
                    f" {each.obstacle}, at about {each.furthest:.3g}."
                )
    if said:
        return False, " ".join(said)
    if not reaches:
        return None, "No profiles were made, so the errors are only those of a linear model."
    return True, "The data determine every quantity, and each interval has both ends."


def _listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _residuals(estimate: Estimate) -> Verdict:
    sets = estimate.trials.sets
    found = [
        (chance, f"The residuals of {rows.name} {what}.")
        for rows, misfit in zip(sets, estimate.misfits, strict=True)
        for chance, what in _patterns(rows, misfit, _freedom(estimate, len(rows)))
    ]
    if faults := [text for chance, text in found if chance * len(found) < _UNLIKELY]:
        return False, " ".join(faults)
    if not found:
        return None, "There are too few rows to see a trend in the residuals."
    return True, "The residuals show no trend."


def _patterns(rows: Rows, misfit: Misfit, freedom: float) -> Iterator[tuple[float, str]]:
    """Each with the chance of one so strong among independent errors."""
    z, count = misfit.residuals[: len(rows)], len(rows)
    if misfit.exact:
        yield 0, "vanish, so the data tell nothing of their errors; give sigma"
        return
    if not misfit.estimated and freedom >= 1:
        ratio = f"are {math.sqrt(z @ z / freedom):.3g} times as large as the stated errors allow"
        yield chdtrc(freedom, z @ z), f"{ratio}, so the intervals are too narrow"
        if misfit.sigma is not None:
            yield chdtr(freedom, z @ z), f"{ratio}, so the intervals are too wide"
    if count < _FEWEST or not z.any():
        return
    doubt = ": the model misses something, and the intervals are too narrow"
    # Under random signs, a sum of products has the sum of their squares as its variance.
    orders = {"time": [rows.times, *rows.places.T]}
    if rows.places.size:
        orders["space"] = [*rows.places.T, rows.times]
    for along, keys in orders.items():
        ordered = z[np.lexsort(keys)]
        pairs = ordered[1:] * ordered[:-1]
        yield ndtr(-pairs.sum() / (np.linalg.norm(pairs) or 1)), f"run alike along {along}{doubt}"
    for weights, what in (
        (rows.times - rows.times.mean(), "drift with time"),
        (1, "lie to one side"),
    ):
        terms = weights * z
        yield 2 * ndtr(-abs(terms.sum()) / (np.linalg.norm(terms) or 1)), what + doubt


def _unmoved(estimate: Estimate, shift: np.ndarray | str, change: str, remedy: str) -> Verdict:
    if isinstance(shift, str):
        return False, f"{change}, the run fails, so its effect is unknown: {shift}."
    if shift.max() < _TOLERATED:
        return True, f"{change}, no estimate moves by a tenth of its error."
    name = estimate.trials.unknowns.names[shift.argmax()]
    return False, f"{change}, {name} moves by {shift.max():.2g} of its standard error; {remedy}."
