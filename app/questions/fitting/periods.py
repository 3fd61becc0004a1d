"""A key that sets a period has an optimum for every turn that the cycle slips over the data.

Starts find only the wide ones, and may all agree on a wrong one. So such a key is scanned, as in
a periodogram, and the best places become further starts.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ecotone.errors import InputError
from ecotone.formulas.expression import TIME, Expr, evaluate
from ecotone.inputs.sections.events import formulas_of
from ecotone.inputs.values import Setup
from ecotone.parallel import Comm
from ecotone.questions.fitting.profiles import moved
from ecotone.questions.fitting.search import SAME, local_minimum, shared
from ecotone.questions.fitting.trials import Trial, Trials

_KNOTS = 33  # values along a range, between which the turns are interpolated
_FEWEST_TURNS = 2  # over a range: a phase makes one, and the starts cope with that
_A_TURN, _MOST_POINTS = 3, 400  # of a scan
_PEAKS = 3  # of a scan, that become starts


class Scanned(NamedTuple):
    optima: list[Trial]  # the best first
    unscanned: list[str]  # the keys that set a period, and were not scanned


def scan_periods(trials: Trials, optima: list[Trial], wanted: bool, comm: Comm) -> Scanned:
    """Collective. Unless a scan is `wanted`, this only names the keys."""
    unscanned = []
    for k, key in enumerate(trials.unknowns.keys):
        if (points := _points(trials, optima[0].x, k)) is None:
            continue
        if wanted and len(points):
            found = _scan(trials, optima[0], k, points, comm)
            optima = sorted([*optima, *found], key=lambda trial: trial.deviance)
        else:
            unscanned.append(key)
    return Scanned(optima, unscanned)


def _points(trials: Trials, x: np.ndarray, k: int) -> np.ndarray | None:
    """Evenly spaced in turns; empty if that takes too many. None if the key sets no period."""
    unknowns = trials.unknowns
    span = np.array([0, trials.observer().times[-1]])
    if not list(_turns(unknowns.at(x), span)):
        return None
    knots, turns = [], []
    for knot in np.linspace(unknowns.box[0, k], unknowns.box[1, k], _KNOTS):
        try:
            turns.append(list(_turns(unknowns.at(moved(x, k, knot)), span)))
        except InputError:
            continue  # such values make a bad trial
        knots.append(knot)
    if len(knots) < 2 or len({*map(len, turns)}) > 1:
        return None
    slips = np.nan_to_num(abs(np.diff(turns, axis=0)), posinf=_MOST_POINTS).max(axis=(1, 2))
    slipped = np.append(0, slips.cumsum())
    if slipped[-1] < _FEWEST_TURNS:
        return None
    count = math.ceil(_A_TURN * slipped[-1])
    shares = np.linspace(0, slipped[-1], count if count <= _MOST_POINTS else 0)
    return moved(x, k, np.interp(shares, slipped, knots)[:, None])


def _turns(setup: Setup, times: np.ndarray) -> Iterator[np.ndarray]:
    """How far each cycle in the formulas and events has gone by these times."""

    def lookup(node: Expr) -> np.ndarray | float | None:
        return times if node.op == "time" else None if node.args else 1.0

    trees = [*setup.formulas.values(), *(each.model for each in setup.observations.values())]
    trees += [tree for event in setup.system.events for _, tree in formulas_of(event)]
    for node in (node for tree in trees for node in tree.nodes()):
        if node.op in ("sin", "cos", "mod") and node.args[0].needs & TIME:
            period = evaluate(node.args[1], lookup) if node.op == "mod" else 2 * math.pi
            with np.errstate(all="ignore"):
                yield np.broadcast_to(np.divide(evaluate(node.args[0], lookup), period), len(times))
    for event in setup.system.events:
        if event.every:
            yield times / event.every


def _scan(trials: Trials, best: Trial, k: int, points: np.ndarray, comm: Comm) -> list[Trial]:
    most = best.patience * _A_TURN  # short periods take more steps

    def promise(x: np.ndarray) -> float:
        """The deviance after a Gauss-Newton step in the other keys, such as the amplitude."""
        if (trial := trials(x, most)).failure:
            return math.inf
        others = np.delete(trial.jacobian, k, axis=1)
        gained = others @ np.linalg.lstsq(others, trial.residuals)[0]
        return float(trial.deviance - gained @ gained)

    def descend(j: int) -> Trial:
        first = trials(points[j], most)
        return first if first.failure else local_minimum(trials, first, SAME / 10)

    name = trials.unknowns.keys[k]
    promises = np.array(shared(comm, f"Scanning {name}", promise, list(points)))
    before, after = np.append(np.inf, promises[:-1]), np.append(promises[1:], np.inf)
    peaks = np.flatnonzero((promises < before) & (promises <= after))
    peaks = peaks[np.argsort(promises[peaks], kind="stable")][:_PEAKS]
    # A second start beside each peak can confirm it.
    beside = np.where(before[peaks] < after[peaks], peaks - 1, peaks + 1).clip(0, len(points) - 1)
    ends = shared(comm, "Fitting from each peak", descend, np.union1d(peaks, beside).tolist())
    return [end for end in ends if not end.failure]
