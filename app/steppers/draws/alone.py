"""One draw on one rank, by the scenario's own scheme."""

from collections.abc import Mapping

import numpy as np
from mpi4py import MPI

from ecotone.inputs import limits
from ecotone.inputs.sections.events import just_after
from ecotone.inputs.values import Setup
from ecotone.space.operators.equations import Equations
from ecotone.steppers.draws.courses import Courses
from ecotone.steppers.draws.sampling import Draws
from ecotone.steppers.failure import Diverged
from ecotone.steppers.integration import Reason
from ecotone.steppers.simulation import discretise, integrating
from ecotone.steppers.watch import Unsuited, Watch

_LOOKS = 1000  # at a point under the adaptive scheme, which shows its interpolant but no steps
_FEWEST_LOOKS = 30  # in space, where its steps may be too long for a parabola to find a trough


def run_alone(
    draws: Draws, values: Mapping[str, np.ndarray], rows: np.ndarray, into: Courses
) -> None:
    """Fills `into`, the courses of one draw, as far as the draw gets."""
    into.means[:], into.lows[:], into.catch[:] = np.nan, np.inf, 0
    try:
        _follow(draws.setup(values), rows, into)
    except Unsuited as found:
        suited = Draws(draws.scenario.replace(found.changes), change=draws.change)
        run_alone(suited, values, rows, into)


def _follow(setup: Setup, rows: np.ndarray, into: Courses) -> None:
    equations = discretise(setup, MPI.COMM_SELF)
    watch, space = Watch(equations, setup, not setup.method.named), equations.space
    adaptive = setup.method.scheme.adaptive
    interpolated = adaptive and not space.dimension
    looks, corners = _looks(equations, rows, adaptive)
    row_at = {t: row for row, t in enumerate(rows.tolist())}
    # A close look at the fields costs as much as several steps, so they grow rarer.
    watched = {*(2 ** np.arange(len(rows).bit_length())).tolist(), len(rows) - 1}
    times, means = [0.0], [_means(equations, equations.initial())]
    catches = [0 * means[0]]
    try:
        with integrating(equations, setup) as integration:
            if not interpolated:
                integration.pause_after = 1
            for reason, moment in integration.singly(looks):
                t, fields, catch = moment
                if reason is Reason.PAUSE and t <= just_after(times[-1]):
                    continue  # a step was rejected
                times.append(t)
                means.append(_means(equations, fields))
                catches.append(catch.copy())
                if reason is Reason.AFTER_EVENTS:
                    corners.append(t)
                elif reason is Reason.OUTPUT and t in row_at:
                    into.means[row_at[t]] = means[-1]
                    if space.dimension and (row_at[t] in watched or fields.min() < 0):
                        watch(moment, fields.min(1)[None], fields.max(1)[None])
    except Diverged:
        watch.failed()
        raise
    finally:
        seen, u = np.array(times), np.array(means)
        coming = np.searchsorted(just_after(rows), seen)
        np.fmin.at(into.lows, coming, _dips(seen, u, corners) if adaptive else u)
        np.add.at(into.catch, coming[1:], np.diff(catches, axis=0))


def _looks(
    equations: Equations, rows: np.ndarray, adaptive: bool
) -> tuple[np.ndarray, list[float]]:
    """The times to stop at; and those of them at which an input makes the course turn sharply."""
    landings = equations.timeline.landings(limits.STEPS)
    next_rows = rows[np.searchsorted(just_after(rows), landings)]
    on_row = just_after(landings) >= next_rows
    looks = np.union1d(rows, landings[~on_row])
    count = _FEWEST_LOOKS if equations.space.dimension else _LOOKS
    if adaptive and (len(looks) < count or not equations.space.dimension):
        spread = (np.arange(count) + np.pi / 6) * rows[-1] / count  # clear of round times
        looks = np.union1d(looks, spread)
    return looks, [*landings, *next_rows[on_row]]


def _means(equations: Equations, fields: np.ndarray) -> np.ndarray:
    space = equations.space
    return fields @ space.mass / space.measure if space.dimension else fields[:, 0].copy()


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
