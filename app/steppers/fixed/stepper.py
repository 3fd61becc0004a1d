"""The schemes with a fixed step: their start, and times that fall between two steps.

Steps stay on the grid 0, dt, 2 dt, ... A time between two is reached by a shorter step aside,
which is then dropped, so the solution does not depend on which outputs were asked for. At an
event that step is kept, and a second short one leads back to the grid.
"""

import math
from functools import cache
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from ecotone.forms.schemes import starter
from ecotone.forms.step import Scheme
from ecotone.formulas.timeline import SAME_TIME
from ecotone.space.operators.equations import Equations
from ecotone.space.operators.state import Times
from ecotone.steppers.fixed import tuned
from ecotone.steppers.fixed.consistency import difference_weights
from ecotone.steppers.fixed.history import History, Steps
from ecotone.steppers.interface import Moment, Resumable, Saved

if TYPE_CHECKING:
    from ecotone.driver import WeakForms
    from ecotone.steppers.fixed.plain import DriverSteps

_MOST_AT_ONCE = 2000  # steps whose formulas of time are worked out together
_STEP_ROUNDING = 1e-9  # of a step: times that are this near are one
_TIME_ROUNDING = 1e-14  # the same, of the time itself


class FixedStepper(Resumable):
    def __init__(self, equations: Equations, dt: float) -> None:
        self.equations, self.dt = equations, dt
        self.scheme = equations.method.scheme
        self.history = History(self.scheme.levels, len(equations.names), equations.space.size)
        self._by_scheme: dict[Scheme, Steps] = {}
        self.steps, self.t = 0, 0.0
        self.restart(Moment(0.0, equations.initial(), np.zeros(len(equations.names))))
        if tuned.supports(equations):
            self._by_scheme[self.scheme] = tuned.TunedSteps(equations, self.history.past(), dt)
        self._steps_of(self.scheme)

    def _steps_of(self, scheme: Scheme) -> Steps:
        if scheme not in self._by_scheme:
            from ecotone.steppers.fixed.plain import DriverSteps

            self._by_scheme[scheme] = DriverSteps(self.equations, scheme)
        return self._by_scheme[scheme]

    def starting_forms(self) -> "WeakForms":
        """The driver's, as it left them after a step with too few levels behind."""
        return cast("DriverSteps", self._steps_of(starter(self.scheme))).driver.forms

    def restart(self, moment: Moment) -> None:
        if not self._is_at(moment.t):
            self.t = moment.t
        self.history.store[:] = moment.fields
        # The catch is stepped like a species, so that it balances the totals exactly.
        self.catch = np.array([moment.catch] * (len(self.history.store) - 1))  # the newest first
        self._history_steps = 0  # whole steps that can serve as history
        self._plan_steps()
        for steps in self._by_scheme.values():
            steps.restart()

    def _slack(self, t: float) -> float:
        """In steps, for the rounding of times."""
        return _STEP_ROUNDING + _TIME_ROUNDING * t / self.dt

    def _is_at(self, t: float) -> bool:
        if self.t == 0:
            return t == 0
        return t - self.t <= self._slack(t) * self.dt

    @property
    def _off_grid(self) -> bool:
        return self.t > self.steps * self.dt

    @property
    def _starting(self) -> bool:
        """Whether the scheme still lacks some of its past levels."""
        return self._history_steps < self.scheme.levels - 1

    def _plan_steps(self) -> None:
        """Works out the times of the next steps that are alike."""
        count = _MOST_AT_ONCE if self._history_steps and not self._starting else 1
        ends = (self.steps + 1 + np.arange(count)) * self.dt
        dt = ends[0] - self.t if self._off_grid else self.dt
        self._first_planned = self.steps
        self._planned = self._times_for(ends, dt)

    def _times_for(self, ends: Any, dt: float, starting: bool = False) -> Times:
        """For steps of `dt` that end at `ends`. A ratio of 0 says that there is no last step."""
        several_levels = self.scheme.levels > 1 and not (starting or self._starting)
        inputs = {"dt": dt, "ratio": dt / self.dt if several_levels else 0.0}
        data = self.equations.space.data
        # A step that ends on a jump in the data must see its own side of it.
        just_before = 1 - 2 * SAME_TIME if data.jumps else 1.0
        return Times(data, np.multiply(ends, just_before), inputs)

    def advance(self, target: float, budget: int) -> Moment | None:
        last = math.floor(target / self.dt + self._slack(target))
        stop = min(last, self.steps + budget)
        while self.steps < stop:
            if self.steps >= self._first_planned + len(self._planned.values):
                self._plan_steps()
            done = self.steps - self._first_planned
            count = min(stop - self.steps, len(self._planned.values) - done)
            self.catch = self._take(self._planned, done, count, aside=False)
            self._history_steps = 0 if self._off_grid else self._history_steps + count
            self.steps += count
            self.t = self.steps * self.dt
        if self.steps < last:
            return None
        if self._is_at(target):
            return Moment(target, self.history.past(), self.catch[0])
        # A shorter step reaches the target, and is then undone.
        catch = self._take(self._times_for([target], target - self.t), 0, 1, aside=True)
        self.history.rotate(-1)
        return Moment(target, self.history.new, catch[0])

    def current(self) -> Moment:
        return Moment(self.t, self.history.past(), self.catch[0])

    def _take(self, times: Times, first: int, count: int, aside: bool) -> np.ndarray:
        """Step to `count` of the `times`. Returns what the catch then is.

        A multistep scheme that lacks its history takes one step by `method.start` instead. So
        does one that cannot vary its step, for a shorter step `aside` from the grid.
        """
        scheme, start = self.scheme, self.equations.method.start
        history_serves = not self._starting and (scheme.variable_steps or not aside)
        if scheme.levels == 1 or history_serves:
            return self._take_by(scheme, times, first, count, self.catch)
        dt = times.inputs["dt"]
        if start == "dbe":
            times = Times(times.data, times.values, {"dt": dt, "ratio": 0.0})
            return self._take_by(starter(scheme), times, 0, 1, self.catch)
        at_the_start = self._starting and self._history_steps == self.steps and not self._off_grid
        if start == "exact" and at_the_start:
            new, caught = self._exact_step(dt)
        else:
            new, caught = self._richardson_step(dt)
        self.history.new[:] = new
        self.history.rotate(1)
        return np.array([self.catch[0] + caught, *self.catch[:-1]])

    def _exact_step(self, dt: float) -> tuple[np.ndarray, np.ndarray]:
        """The exact solution after a step, and the step's catch by the trapezoidal rule."""
        equations, space, t = self.equations, self.equations.space, self.t
        formulas = [each.exact for each in equations.system.species.values() if each.exact]
        new = np.array([space.sampler().array(space.blended(f), t + dt) for f in formulas])
        yield_before = equations.harvest(t, self.history.past())
        yield_after = equations.harvest(t + dt, new)
        return new, dt * (yield_before + yield_after) / 2

    def _richardson_step(self, dt: float) -> tuple[np.ndarray, np.ndarray]:
        """The densities after a step, and its catch, by Richardson extrapolation.

        A one-step scheme takes the step in 1, 2, ... parts, until the multistep order is reached.
        """
        one_step, history = starter(self.scheme), self.history
        lowest_order = 1 if one_step is self.scheme else one_step.order
        weights = _richardson_weights(lowest_order, self.scheme.order)
        old = history.past().copy()
        new, caught = np.zeros_like(old), np.zeros(len(old))
        for parts, weight in enumerate(weights, start=1):
            catch = np.zeros_like(self.catch)
            for part in range(1, parts + 1):
                times = self._times_for([self.t + dt * part / parts], dt / parts, starting=True)
                catch = self._take_by(one_step, times, 0, 1, catch)
                # The result replaces u^n, so that the older levels stay as they are.
                history.rotate(-1)
                history.past()[:] = history.new
            new += weight * history.new
            caught += weight * catch[0]
            history.past()[:] = old
        return new, caught

    def _take_by(
        self, scheme: Scheme, times: Times, first: int, count: int, catch: np.ndarray
    ) -> np.ndarray:
        """Step by this scheme. Returns what `catch` then is."""
        harvests = self._steps_of(scheme).take(self.history, times, first, count)
        if not (harvests.any() or catch.any()):
            return catch
        weights = difference_weights(scheme, times.inputs["dt"], times.inputs["ratio"])
        return _integrated_catch(catch, harvests, weights)

    def save(self) -> Saved:
        fields = np.concatenate([self.history.past(back) for back in range(self.scheme.levels)])
        facts = {
            "steps": self.steps,
            "t": self.t,
            "fresh": not self._history_steps,
            "behind": self._history_steps,
        }
        return Saved(facts, self.catch, fields)

    def restore(self, saved: Saved) -> None:
        self.steps, self.t, self.catch = saved.facts["steps"], saved.facts["t"], saved.sums
        # Older checkpoints lack these two facts.
        fresh = saved.facts.get("fresh", not self.steps)
        self._history_steps = saved.facts.get("behind", 0 if fresh else 1)
        self._plan_steps()
        levels = saved.fields.reshape(-1, *self.history.new.shape)
        self.history.store[:] = levels[-1]
        for back, fields in enumerate(levels):
            self.history.past(back)[:] = fields

    def statistics(self) -> dict[str, int]:
        return {"iterations": sum(steps.iterations for steps in self._by_scheme.values())}

    def close(self) -> None:
        for steps in self._by_scheme.values():
            steps.close()


def _integrated_catch(catch: np.ndarray, harvests: np.ndarray, weights: list[float]) -> np.ndarray:
    """Solve d(catch)/dt = harvest over several steps, by the scheme's own difference formula.

    `catch`, the result and the formula's `weights` have a row for each level, the newest first.
    """
    newest, _, *older = weights
    if not any(older):
        totals = catch[0] + np.cumsum(harvests, axis=0) / newest
        return np.concatenate([totals[::-1], catch])[: len(catch)]
    levels = list(catch)
    for harvest in harvests:
        # The weights sum to 0, so differences serve, and rounding cannot make the catch drift.
        for weight, earlier in zip(older, levels[1:], strict=True):
            harvest = harvest - weight * (earlier - levels[0])
        levels = [levels[0] + harvest / newest, *levels[:-1]]
    return np.array(levels)


@cache
def _richardson_weights(lowest: int, order: int) -> list[float]:
    """For 1, 2, ... parts of a step: they sum to 1, and cancel the errors below `order`."""
    powers = np.array([0, *range(lowest, order)])
    lengths = 1 / np.arange(1, len(powers) + 1)
    vandermonde = lengths ** powers[:, None]
    moments = np.where(powers == 0, 1.0, 0.0)
    return list(np.linalg.solve(vandermonde, moments))
