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
        if not self._at(moment.t):
            self.t = moment.t
        self.history.store[:] = moment.fields
        # The catch is stepped like a species, so that it balances the totals exactly.
        self.catch = np.array([moment.catch] * (len(self.history.store) - 1))  # the newest first
        self._behind = 0  # whole steps that can serve as history
        self._plan()
        for steps in self._by_scheme.values():
            steps.restart()

    def _slack(self, t: float) -> float:
        """In steps, for the rounding of times."""
        return 1e-9 + 1e-14 * t / self.dt

    def _at(self, t: float) -> bool:
        if self.t == 0:
            return t == 0
        return t - self.t <= self._slack(t) * self.dt

    @property
    def _between(self) -> bool:
        return self.t > self.steps * self.dt

    @property
    def _starting(self) -> bool:
        return self._behind < self.scheme.levels - 1

    def _plan(self) -> None:
        """Works out the times of the next steps that are alike."""
        count = _MOST_AT_ONCE if self._behind and not self._starting else 1
        ends = (self.steps + 1 + np.arange(count)) * self.dt
        dt = ends[0] - self.t if self._between else self.dt
        self._first, self._times = self.steps, self._table(ends, dt)

    def _table(self, ends: Any, dt: float, starting: bool = False) -> Times:
        several_levels = self.scheme.levels > 1 and not (starting or self._starting)
        inputs = {"dt": dt, "ratio": dt / self.dt if several_levels else 0.0}
        data = self.equations.space.data
        # A step that ends on a jump in the data must see its own side of it.
        return Times(data, np.multiply(ends, 1 - 2 * SAME_TIME * data.jumps), inputs)

    def advance(self, target: float, budget: int) -> Moment | None:
        last = math.floor(target / self.dt + self._slack(target))
        stop = min(last, self.steps + budget)
        while self.steps < stop:
            if self.steps >= self._first + len(self._times.values):
                self._plan()
            k = self.steps - self._first
            count = min(stop - self.steps, len(self._times.values) - k)
            self.catch = self._take(self._times, k, count, aside=False)
            self._behind = 0 if self._between else self._behind + count
            self.steps += count
            self.t = self.steps * self.dt
        if self.steps < last:
            return None
        if self._at(target):
            return Moment(target, self.history.past(), self.catch[0])
        catch = self._take(self._table([target], target - self.t), 0, 1, aside=True)
        self.history.rotate(-1)
        return Moment(target, self.history.new, catch[0])

    def current(self) -> Moment:
        return Moment(self.t, self.history.past(), self.catch[0])

    def _take(self, times: Times, first: int, count: int, aside: bool) -> np.ndarray:
        """Step to `count` of the `times`. Returns what the catch then is."""
        scheme, start = self.scheme, self.equations.method.start
        if scheme.levels == 1 or not (self._starting or (aside and not scheme.variable_steps)):
            return self._march(scheme, times, first, count, self.catch)
        dt = times.inputs["dt"]
        if start == "dbe":
            times = Times(times.data, times.values, {"dt": dt, "ratio": 0.0})
            return self._march(starter(scheme), times, 0, 1, self.catch)
        at_the_start = self._starting and self._behind == self.steps and not self._between
        new, caught = self._exact(dt) if start == "exact" and at_the_start else self._richardson(dt)
        self.history.new[:] = new
        self.history.rotate(1)
        return np.array([self.catch[0] + caught, *self.catch[:-1]])

    def _exact(self, dt: float) -> tuple[np.ndarray, np.ndarray]:
        """The densities after a step, and its catch by the trapezoidal rule."""
        equations, space, t = self.equations, self.equations.space, self.t
        formulas = [each.exact for each in equations.system.species.values() if each.exact]
        new = np.array([space.sampler().array(space.blended(f), t + dt) for f in formulas])
        yields = equations.harvest(t, self.history.past()), equations.harvest(t + dt, new)
        return new, dt * (yields[0] + yields[1]) / 2

    def _richardson(self, dt: float) -> tuple[np.ndarray, np.ndarray]:
        """The same from 1, 2, ... shorter steps of the starter, extrapolated to the order."""
        first, history = starter(self.scheme), self.history
        first_order = 1 if first is self.scheme else first.order
        old = history.past().copy()
        new, caught = np.zeros_like(old), np.zeros(len(old))
        for parts, weight in enumerate(_richardson_weights(first_order, self.scheme.order), 1):
            catch = np.zeros_like(self.catch)
            for part in range(1, parts + 1):
                times = self._table([self.t + dt * part / parts], dt / parts, starting=True)
                catch = self._march(first, times, 0, 1, catch)
                history.rotate(-1)
                history.past()[:] = history.new
            new += weight * history.new
            caught += weight * catch[0]
            history.past()[:] = old
        return new, caught

    def _march(
        self, scheme: Scheme, times: Times, first: int, count: int, catch: np.ndarray
    ) -> np.ndarray:
        harvests = self._steps_of(scheme).take(self.history, times, first, count)
        if not (harvests.any() or catch.any()):
            return catch
        newest, _, *older = difference_weights(scheme, times.inputs["dt"], times.inputs["ratio"])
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

    def save(self) -> Saved:
        fields = np.concatenate([self.history.past(back) for back in range(self.scheme.levels)])
        facts = {"steps": self.steps, "t": self.t, "fresh": not self._behind}
        return Saved(facts | {"behind": self._behind}, self.catch, fields)

    def restore(self, saved: Saved) -> None:
        self.steps, self.t, self.catch = saved.facts["steps"], saved.facts["t"], saved.sums
        fresh = saved.facts.get("fresh", not self.steps)
        self._behind = saved.facts.get("behind", int(not fresh))
        self._plan()
        levels = saved.fields.reshape(-1, *self.history.new.shape)
        self.history.store[:] = levels[-1]
        for back, fields in enumerate(levels):
            self.history.past(back)[:] = fields

    def statistics(self) -> dict[str, int]:
        return {"iterations": sum(steps.iterations for steps in self._by_scheme.values())}

    def close(self) -> None:
        for steps in self._by_scheme.values():
            steps.close()


@cache
def _richardson_weights(lowest: int, order: int) -> list[float]:
    """For 1, 2, ... parts of a step: they sum to 1, and cancel the errors below `order`."""
    powers = np.array([0, *range(lowest, order)])
    lengths = 1 / np.arange(1, len(powers) + 1)
    return list(np.linalg.solve(lengths ** powers[:, None], powers == 0))
