"""A plain run, as `run` would take it, to set beside what the analysis found."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ecotone.forms.schemes import ADAPTIVE
from ecotone.inputs.values import Setup
from ecotone.longrun.community import Community
from ecotone.longrun.flows.flow import Averages, Trajectory
from ecotone.longrun.state import State
from ecotone.parallel import Comm, reduced
from ecotone.steppers.failure import Diverged
from ecotone.steppers.simulation import discretise, integrating

_FOLDS = 20  # of the slowest exponent: what is left of the start is then 2e-9 of it
_LONGEST = 50  # times time.end, where steps cannot lengthen: with seasons, or a fixed step
_SAMPLES = 257  # a prime, which no whole number of seasons keeps in step with


class PlainRun(NamedTuple):
    averages: Averages  # over its last stretch; NaN if it blew up
    end: float
    unsettled: float  # how far its yield may still be from its limit


def plain_run(setup: Setup, found: Community, state: State, comm: Comm, own: bool) -> PlainRun:
    """From the scenario's start, for long enough to reach `state`; by its `own` scheme, or not."""
    flow, end = found.flow, max(setup.clock.end, 4 * state.span)
    rates = [value.real for value in state.exponents] + [r.value for r in state.rates.values()]
    slowest = min((abs(rate) for rate in rates if abs(rate) > flow.negligible), default=math.inf)
    if not own:
        setup = replace(setup, method=replace(setup.method, scheme=ADAPTIVE))
    free = setup.method.scheme.adaptive and not flow.period
    end = max(
        end,
        min(2 * state.span + _FOLDS / slowest, math.inf if free else _LONGEST * setup.clock.end),
    )
    window = flow.seasons(end / (20 if state.kind == "steady" else 2))
    end = max(flow.seasons(end), 2 * window)
    setup = replace(setup, clock=replace(setup.clock, end=end))
    equations, rows = discretise(setup, comm, advise=False), []
    space, times = equations.space, np.linspace(0, window, _SAMPLES + 1)
    with integrating(equations, setup) as integration:
        try:
            for t in [end - 2 * window, *(end - window + times).tolist()]:
                moment = integration.reach(max(t, 0.0))
                means = space.integrals(moment.fields) / space.measure
                rows.append([means, reduced(space.comm, moment.catch)])
        except Diverged:
            return PlainRun(Averages(*np.full((3, len(found.names)), np.nan)), end, 0.0)
    means, catch = np.swapaxes(rows[1:], 0, 1)
    harvest, earlier = (catch[-1] - catch[0]) / window, (catch[0] - rows[0][1]) / window
    if state.kind != "steady":
        trajectory = Trajectory(
            times, means, means.cumsum(axis=0) * times[1], catch, means.min(axis=0), means, 0
        )
        spread = abs(harvest.sum() - earlier.sum()) * (state.kind != "cycle")
        return PlainRun(trajectory.averages(), end, float(2 * spread))
    # What it still gains from one stretch to the next falls off by the slowest exponent.
    left = abs(harvest.sum() - earlier.sum()) / -math.expm1(-slowest * window)
    return PlainRun(
        Averages(means[1:].mean(axis=0), means.min(axis=0), harvest), end, 2 * float(left)
    )
