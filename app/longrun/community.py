"""The long-run states of a scenario's species and of their subsets."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from ecotone.errors import InputError
from ecotone.formulas.expression import DENSITY, TIME, Expr
from ecotone.longrun.regime import Regime, State
from ecotone.longrun.seasonal import Seasonal
from ecotone.longrun.steady import Steady
from ecotone.parallel import Comm, largest
from ecotone.scenario.values import Setup
from ecotone.steppers.simulation import discretise
from ecotone.stepping.stepper import Equations


class Community:
    def __init__(self, regime: Regime) -> None:
        self.regime, self.names = regime, regime.equations.names
        self.everyone = tuple(range(len(self.names)))
        # A species fed from outside, or by another, is never absent, and has no rate when rare.
        self.supplied = tuple(i for i in self.everyone if self._is_supplied(i))
        self.states: dict[tuple[int, ...], State] = {}

    def _is_supplied(self, i: int) -> bool:
        regime = self.regime
        fields, found = regime.scales[:, None] * (0.5 + regime.noise_field(3)), False
        times = np.linspace(0, regime.period, 50) if isinstance(regime, Seasonal) else [0.0]
        for t in map(float, times):
            fields[i] = 0
            regime.equations.impose(t, fields)
            found |= bool(
                fields[i].any() or regime.dynamics.force(regime.dynamics.stage(t, fields))[i].any()
            )
        return bool(largest(regime.space.comm, found))

    def long_run(self, species: Iterable[int]) -> State:
        """Of these species, and the supplied ones, from the scenario's initial densities."""
        key = tuple(sorted({*species, *self.supplied}))
        if key not in self.states:
            self.states[key] = self.regime.settle(self.regime.initial, key, self.supplied)
        return self.states[key]

    def rate_among(self, i: int, others: Iterable[int]) -> float | None:
        """None where there is no such rate, or the others never settle."""
        if i in self.supplied:
            return None
        state = self.long_run(others)
        return self.regime.rate(i, state) if state.settled else None

    def persistence(self, i: int) -> float | None:
        return self.rate_among(i, ())

    def invasion(self, i: int) -> float | None:
        return self.rate_among(i, set(self.everyone) - {i})


@contextmanager
def community(setup: Setup, comm: Comm, rough: bool = False) -> Iterator[Community]:
    """Collective. Time is continuous here: the scenario's scheme only decides how space is cut."""
    equations = discretise(setup, comm, advise=False)
    clock = replace(setup.clock, tolerance=min(1e-3, (50 if rough else 10) * setup.clock.tolerance))
    regime = (Seasonal if _is_seasonal(setup, equations) else Steady)(equations, clock)
    regime.trusting = rough
    try:
        yield Community(regime)
    finally:
        regime.close()


def _timed_parts(formula: Expr) -> Iterator[Expr]:
    if formula.needs & DENSITY:
        for arg in formula.args:
            yield from _timed_parts(arg)
    elif formula.needs & TIME:
        yield formula


def _is_seasonal(setup: Setup, equations: Equations) -> bool:
    timed = [key for key in setup.formulas_with(TIME) if not key.endswith(".initial")]
    period, space = setup.clock.period, equations.space
    if timed and period is None:
        raise InputError(
            f"time.period: missing, but {timed[0]} changes with time, so there is no steady state."
            " Give the length of the cycle of seasons, or take t out"
        )
    sampler = space.sampler(slice(None, None, 1 + space.size // 200))
    for key in timed:
        assert period
        times = period * (np.arange(200) * 0.6180339887498949 % 1)[:, None]
        for part in map(space.blended, _timed_parts(setup.formulas[key])):
            first, *later = (np.nan_to_num(sampler(part, times + k * period)) for k in (0, 1, 7))
            gap = max(np.abs(values - first).max(initial=0) for values in later)
            gap, size = largest(space.comm, [gap, np.abs(first).max(initial=0)])
            if gap > 1e-3 * size:
                raise InputError(
                    f"{key}: does not repeat every time.period = {period:g}; correct the period"
                )
    return bool(timed)
