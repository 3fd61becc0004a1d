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

_E_FOLDINGS = 20  # of the slowest exponent: what is left of the start is then 2e-9 of it
_LONGEST = 50  # times time.end, where steps cannot lengthen: with seasons, or a fixed step
_SAMPLES = 257  # a prime, which no whole number of seasons keeps in step with
_WINDOWS_IF_STEADY = 20  # in a run; otherwise there are two, to average over long swings


class PlainRun(NamedTuple):
    averages: Averages  # over its last stretch; NaN if it blew up
    end: float
    unsettled: float  # how far its yield may still be from its limit


def plain_run(setup: Setup, found: Community, state: State, comm: Comm, own: bool) -> PlainRun:
    """From the scenario's start, for long enough to reach `state`; by its `own` scheme, or not."""
    flow, steady = found.flow, state.kind == "steady"
    if not own:
        setup = replace(setup, method=replace(setup.method, scheme=ADAPTIVE))
    slowest = _slowest_rate(state, flow.negligible)
    end = _duration(setup, state, slowest, seasonal=bool(flow.period))
    window = flow.seasons(end / (_WINDOWS_IF_STEADY if steady else 2))
    end = max(flow.seasons(end), 2 * window)
    setup = replace(setup, clock=replace(setup.clock, end=end))

    # The last window is sampled. Of the one before it, only the catch is needed.
    times = np.linspace(0, window, _SAMPLES + 1)
    try:
        means, catch = _sampled(setup, comm, [end - 2 * window, *(end - window + times).tolist()])
    except Diverged:
        return PlainRun(Averages(*np.full((3, len(found.names)), np.nan)), end, 0.0)
    earlier_harvest = (catch[1] - catch[0]) / window
    means, catch = means[1:], catch[1:]
    harvest = (catch[-1] - catch[0]) / window
    change = abs(harvest.sum() - earlier_harvest.sum())
    lowest = means.min(axis=0)

    if steady:
        # From window to window the change falls off by the slowest exponent: a geometric series.
        remaining = change / -math.expm1(-slowest * window)
        return PlainRun(
            Averages(means[1:].mean(axis=0), lowest, harvest), end, 2 * float(remaining)
        )
    integrals = means.cumsum(axis=0) * times[1]
    trajectory = Trajectory(times, means, integrals, catch, lowest, means, 0)
    # On a cycle the windows differ by their phase, which the weighted averages remove.
    unsettled = 0.0 if state.kind == "cycle" else float(2 * change)
    return PlainRun(trajectory.averages(), end, unsettled)


def _slowest_rate(state: State, negligible: float) -> float:
    """The smallest magnitude among the state's exponents and invasion rates, apart from zeros."""
    rates = [value.real for value in state.exponents]
    rates += [rate.value for rate in state.rates.values()]
    return min((abs(rate) for rate in rates if abs(rate) > negligible), default=math.inf)


def _duration(setup: Setup, state: State, slowest: float, seasonal: bool) -> float:
    """Long enough for the start to be forgotten, if that is affordable."""
    needed = 2 * state.span + _E_FOLDINGS / slowest
    steps_can_lengthen = setup.method.scheme.adaptive and not seasonal
    if not steps_can_lengthen:
        needed = min(needed, _LONGEST * setup.clock.end)
    return max(setup.clock.end, 4 * state.span, needed)


def _sampled(setup: Setup, comm: Comm, times: list[float]) -> tuple[np.ndarray, np.ndarray]:
    """The mean densities and the catch so far, each as (times, species)."""
    equations = discretise(setup, comm, advise=False)
    space = equations.space
    means, catch = [], []
    with integrating(equations, setup) as integration:
        for t in times:
            moment = integration.reach(max(t, 0.0))
            means.append(space.integrals(moment.fields) / space.measure)
            catch.append(reduced(space.comm, moment.catch))
    return np.array(means), np.array(catch)
