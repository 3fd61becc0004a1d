"""Whether a fit can be trusted, in words."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TypedDict

import numpy as np
from scipy.special import chdtr, chdtrc, fdtr, fdtrc, ndtr

from ecotone.habitat.observations import Rows
from ecotone.questions.fitting.estimate import Estimate
from ecotone.questions.fitting.likelihood import EXACT, Misfit
from ecotone.questions.fitting.periods import Scanned
from ecotone.questions.fitting.profiles import Reach, Z, acts_in_steps, pressing
from ecotone.questions.fitting.search import ROUGHLY, same
from ecotone.questions.fitting.trials import Trial
from ecotone.steppers.verification import refined

Verdict = tuple[bool | None, str]  # None: not checked
_TOLERATED = 0.1  # of a standard error, for the mesh and the steps
_UNLIKELY = 0.01  # the chance that a sound fit is faulted for its residuals
_AT_BOUND = 1e-3  # in x
_FEWEST = 6  # rows in which a pattern can show
_SHORT = 0.92  # intervals that hold the truth less often than this are said to
_NO_FREEDOM = 1e-3  # stands for none, where rows are fitted exactly


class Check(TypedDict):
    check: str
    passed: bool | None
    sentence: str


def checklist(
    estimate: Estimate, searched: Scanned, reaches: Mapping[str, Sequence[Reach]]
) -> list[Check]:
    finer = refined(estimate.setup, 2)
    adaptive = estimate.setup.method.scheme.adaptive
    steps = (
        ("With tighter steps", "time.tolerance")
        if adaptive
        else ("With half the step", "time.step")
    )
    verdicts = {
        "converged": _converged(estimate),
        "starts": _starts(estimate, *searched),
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


def _rivals(estimate: Estimate, optima: Sequence[Trial]) -> list[Trial]:
    """Other optima that the data allow, and that the standard errors do not foresee."""
    best = estimate.trial
    return [
        each
        for each in optima
        if (excess := each.deviance - optima[0].deviance) < Z**2
        and not same(each._replace(deviance=math.inf), optima[0])
        and np.sum((best.jacobian @ (each.x - best.x)) ** 2) > excess + Z**2
    ]


def _freedoms(estimate: Estimate) -> list[float]:
    """Of each set: its rows, less the fitted values that they bear."""
    pairs = zip(estimate.trials.sets, estimate.roots(), strict=True)
    return [len(rows) - float(np.sum(root[: len(rows)] ** 2)) for rows, root in pairs]


def few_rows(estimate: Estimate) -> list[str]:
    """The cut of a profile is that for many rows. Fisher's F says what it is worth with few.

    A quantity may rest on several estimated sigmas. Satterthwaite's rule says how many rows those
    are worth together, by their shares in its variance.
    """
    sets, directions = estimate.trials.sets, estimate.gradients @ estimate.spread
    pools: dict[object, list[int]] = {}  # the sets that share each estimated sigma
    for i, (rows, misfit) in enumerate(zip(sets, estimate.misfits, strict=True)):
        if misfit.estimated:
            pools.setdefault(estimate.setup.observations[rows.name].sigma or i, []).append(i)
    known = np.isfinite(estimate.errors) & (estimate.errors > 0)
    if not (pools and known.any()):
        return []
    pooling = np.array([np.isin(range(len(sets)), pool) for pool in pools.values()])
    variances = np.array([np.sum((r @ directions[known].T) ** 2, 0) for r in estimate.roots()])
    shares = pooling @ variances / variances.sum(axis=0)
    counts = pooling @ np.array([*map(len, sets)])
    freedoms = np.maximum(pooling @ np.array(_freedoms(estimate)), _NO_FREEDOM)
    count, freedom = (
        1 / np.maximum((1 / n) @ shares**2, _NO_FREEDOM**3) for n in (counts, freedoms)
    )
    held = fdtr(1, freedom, freedom * np.expm1(Z**2 / count))
    if held.min() > _SHORT:
        return []
    worst, which = held.argmin(), "intervals like these"
    if held.max() > _SHORT:
        which = f"intervals like that of {np.array(estimate.trials.unknowns.names)[known][worst]}"
    return [
        f"With the scatter estimated from only {counts[shares[:, worst].argmax()]} rows, {which}"
        f" hold the truth about {held[worst]:.0%} of the time, not 95%; give sigma if you know it."
    ]


def _converged(estimate: Estimate) -> Verdict:
    if estimate.gain < 10 * ROUGHLY:
        return True, "The search converged."
    return False, (
        "The search did not converge: it stopped where a step of"
        f" {math.sqrt(estimate.gain):.2g} standard errors still looks better. The model may fail"
        " or jump just there; start from other values, or vary fewer keys."
    )


def _starts(estimate: Estimate, optima: Sequence[Trial], unscanned: Sequence[str]) -> Verdict:
    hits = sum(same(each, optima[0]) for each in optima)
    if unscanned and len(optima) > 1:
        return False, (
            f"The fit has many optima along {_listed(unscanned)}, which sets a period, so there may"
            " be a better one; leave out --starts, and narrow that range until it is scanned."
        )
    if others := _rivals(estimate, optima):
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
    best = estimate.trial
    stepped = [
        key for key in idle if acts_in_steps(estimate.trials, best, unknowns.keys.index(key))
    ]
    idle, free = ([key for key in keys if key not in stepped] for keys in (idle, free))
    aside = ""
    if stepped:
        aside = (
            f" Predictions change with {_listed(stepped)} in steps, or only far from the fit, so"
            " there is no standard error."
        )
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
        return False, " ".join(said) + aside
    if stepped and not reaches:
        return False, f"{aside.strip()} Only profiles search for the best value; make them."
    if not reaches:
        return None, "No profiles were made, so the errors are only those of a linear model."
    return True, "The data determine every quantity, and each interval has both ends." + aside


def _listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _residuals(estimate: Estimate) -> Verdict:
    sets = estimate.trials.sets
    found = [
        (chance, f"The residuals of {rows.name} {what}.")
        for rows, misfit, freedom in zip(sets, estimate.misfits, _freedoms(estimate), strict=True)
        for chance, what in _patterns(rows, misfit, freedom)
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
    # Replicates have no order among themselves, so each time and place counts once.
    visits, visit, replicates = np.unique(
        np.column_stack([rows.times, rows.places]), axis=0, return_inverse=True, return_counts=True
    )
    pooled = np.bincount(visit, z) / np.sqrt(replicates)
    between, spare = pooled @ pooled, count - len(visits)
    if spare >= _FEWEST and (within := z @ z - between) > EXACT * between:
        ratio_of_squares = between / len(visits) / (within / spare)
        yield fdtrc(len(visits), spare, ratio_of_squares), f"agree among replicates{doubt}"
    # Under random signs, a sum of products has the sum of their squares as its variance.
    times, *places = visits.T
    orders = {"time": [times, *places]} | ({"space": [*places, times]} if places else {})
    for along, keys in orders.items():
        ordered = pooled[np.lexsort(keys)]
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
