"""One draw on one rank, by the scenario's own scheme."""

import sys
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from mpi4py import MPI

from ecotone.inputs.scenario import Scenario, drawn_setup
from ecotone.inputs.sections.events import just_after
from ecotone.inputs.values import Setup
from ecotone.space.operators.equations import Equations
from ecotone.steppers.draws.courses import Courses, stops
from ecotone.steppers.failure import Diverged
from ecotone.steppers.interface import Moment, Stepper
from ecotone.steppers.simulation import discretise, reach, stepping
from ecotone.steppers.watch import Unsuited, Watch

_BEFORE = 1 - 1e-9  # of an event's time: far enough to count as another, and too near to matter
_LOOKS = 1000  # at a point under the adaptive scheme, which shows its interpolant but no steps
_FEWEST_LOOKS = 30  # in space, where its steps may be too long for a parabola to find a trough


def run_alone(
    scenario: Scenario, values: Mapping[str, Any], rows: np.ndarray, into: Courses
) -> None:
    """Fills `into`, the courses of one draw, as far as the draw gets."""
    into.means[:], into.lows[:], into.catch[:] = np.nan, np.inf, 0
    try:
        _follow(drawn_setup(scenario, values), rows, into)
    except Unsuited as found:
        run_alone(scenario.replace(found.changes), values, rows, into)


def _follow(setup: Setup, rows: np.ndarray, into: Courses) -> None:
    equations = discretise(setup, MPI.COMM_SELF)
    watch, space = Watch(equations, setup, not setup.method.named), equations.space
    found = list(stops(rows, equations.timeline, setup.system.events))
    before = [stop.t * _BEFORE for stop in found if stop.events]
    looks = np.union1d([stop.t for stop in found], before)
    # Where the course may jump or turn sharply.
    corners = [*before, *(s.t for s in found if s.events or just_after(s.t) >= s.smooth[1])]
    adaptive = setup.method.scheme.adaptive
    dense = adaptive and not space.dimension
    if dense or (adaptive and len(looks) < _FEWEST_LOOKS):
        count = _LOOKS if dense else _FEWEST_LOOKS
        spread = (np.arange(count) + np.pi / 6) * rows[-1] / count  # clear of round times
        looks = np.union1d(looks, spread)
    row_at = {stop.t: stop.row for stop in found if stop.row is not None}
    # A close look at the fields costs as much as several steps, so they grow rarer.
    watched = {*(2 ** np.arange(len(rows).bit_length())).tolist(), len(rows) - 1}
    times, means = [0.0], [_means(equations, equations.initial())]
    catches = [0 * means[0]]
    try:
        with stepping(equations, setup) as stepper:
            for t, fields, catch in _moments(stepper, looks, dense):
                times.append(t)
                means.append(_means(equations, fields))
                catches.append(catch.copy())
                if t in row_at:
                    into.means[row_at[t]] = means[-1]
                    if space.dimension and (row_at[t] in watched or fields.min() < 0):
                        watch(Moment(t, fields, catch), fields.min(1)[None], fields.max(1)[None])
    except Diverged:
        watch.failed()
        raise
    finally:
        t, u = np.array(times), np.array(means)
        coming = np.searchsorted(just_after(rows), t)
        np.fmin.at(into.lows, coming, _dips(t, u, corners) if adaptive else u)
        np.add.at(into.catch, coming[1:], np.diff(catches, axis=0))


def _means(equations: Equations, fields: np.ndarray) -> np.ndarray:
    space = equations.space
    return fields @ space.mass / space.measure if space.dimension else fields[:, 0].copy()


def _moments(stepper: Stepper, looks: np.ndarray, dense: bool) -> Iterator[Moment]:
    """At each of the `looks` and, unless those are `dense`, after each step."""
    seen = -1.0
    if dense:
        stepper.expect(looks)
    for target in (t for t in looks.tolist() if t > seen):
        while (moment := stepper.advance(target, sys.maxsize if dense else 1)) is None:
            if just_after(seen) < stepper.t < target:
                yield reach(stepper, seen := stepper.t)
        if np.ndim(moment.t):
            several = moment.t.tolist(), moment.fields.T[:, :, None], moment.catch.T
            yield from map(Moment, *several)
        else:
            yield moment
        seen = np.max(moment.t)


def _dips(t: np.ndarray, u: np.ndarray, corners: list[float]) -> np.ndarray:
    """`u`, with each smooth trough taken to the bottom of the parabola through its neighbours."""
    with np.errstate(all="ignore"):
        gaps = np.diff(t)[:, None]
        slopes = np.diff(u, axis=0) / gaps
        bend = np.diff(slopes, axis=0) / (gaps[:-1] + gaps[1:])
        bottom = u[1:-1] - (slopes[:-1] + bend * gaps[:-1]) ** 2 / (4 * bend)
    smooth = ~np.isin(t[1:-1], [0, *corners])[:, None] & (bottom > 0)
    troughs = (slopes[:-1] < 0) & (slopes[1:] > 0) & smooth
    return np.concatenate([u[:1], np.where(troughs, bottom, u[1:-1]), u[1:][-1:]])
