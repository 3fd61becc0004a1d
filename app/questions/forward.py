"""Plain runs of the scenario's own scheme, which confirm what the analysis found."""

import math
from dataclasses import replace

import numpy as np

from ecotone.longrun.community import Community
from ecotone.longrun.regime import State
from ecotone.parallel import reduced
from ecotone.scenario.values import Setup
from ecotone.steppers.simulation import reach, stepping


def _whole_seasons(setup: Setup, span: float) -> float:
    period = setup.clock.period
    return max(1, round(span / period)) * period if period else span


def run_averages(setup: Setup, found: Community, state: State) -> dict[str, np.ndarray]:
    """`Regime.averages`, from the scenario's start, over the end of a run that is long enough."""
    regime, end = found.regime, setup.clock.end
    rates = [abs(value.real) for value in (*state.exponents, *state.rates.values())]
    if not state.settled:
        end = max(end, 1000 / regime.speed)
    elif rates:
        end = max(end, min(20 / max(min(rates), 1e-300), 50 * end))
    window = _whole_seasons(setup, end / 20 if state.settled else end / 2)
    with stepping(regime.equations, replace(setup, clock=replace(setup.clock, end=end))) as stepper:
        start = max(0.0, end - window)
        before, means = reach(stepper, start).catch.copy(), []
        for t in np.linspace(start, start + window, 258)[1:].tolist():
            means.append(regime.means((moment := reach(stepper, t)).fields))
        yields = reduced(regime.space.comm, moment.catch - before) / window
    return {
        "mean": np.mean(means, axis=0),
        "lowest": np.min(means, axis=0),
        "yield": yields,
        "end": np.array(start + window),
    }


def measured_invasion(setup: Setup, found: Community, i: int) -> tuple[float, float]:
    """The growth of species `i` from a tiny density among the others, and that run's length."""
    regime, others = found.regime, found.long_run(set(found.everyone) - {i})
    half = _whole_seasons(
        setup, min(setup.clock.end / 2, 7 / max(abs(regime.rate(i, others)), 1e-300))
    )
    fields = others.fields.copy()
    fields[i] = 1e-13 * regime.scales[i]
    with stepping(regime.equations, setup) as stepper:
        stepper.start(fields)
        first, second = (regime.means(reach(stepper, k * half).fields)[i] for k in (1, 2))
    return math.log(abs(second / first)) / half, 2 * half
