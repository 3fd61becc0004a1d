"""The schemes with a fixed step.

Steps stay on the grid 0, dt, 2 dt, ... A time between two is reached by a shorter step aside,
which is then dropped, so the solution does not depend on which outputs were asked for. At an
event that step is kept, and a second short one leads back to the grid.
"""

import math
from typing import Any

import numpy as np

from ecotone.forms import SCHEMES
from ecotone.forms.schemes import backward_difference, extrapolated
from ecotone.formulas.timeline import SAME_TIME
from ecotone.kernels.native import LANES, aligned
from ecotone.solvers.single import BlowUp
from ecotone.space.operators.equations import Equations
from ecotone.space.operators.reactions import solving_order
from ecotone.space.operators.state import LEVELS, Stage, Times
from ecotone.steppers.failure import blow_up
from ecotone.steppers.fixed.assembled import Bundle, suits_lanes
from ecotone.steppers.fixed.sweeps import Sweeps
from ecotone.steppers.interface import Moment, Restartable, Saved

_MOST_AT_ONCE = 2000


class FixedStepper(Restartable):
    def __init__(self, equations: Equations, dt: float) -> None:
        self.equations, self.dt = equations, dt
        system, method = equations.system, equations.method
        self.scheme = SCHEMES[method.scheme]
        order = [equations.index[name] for name in solving_order(system, method.scheme)]
        self.store = aligned(len(LEVELS), len(order), equations.space.size)
        self.start(equations.initial())
        self._following = any(each.follows for each in equations.transports)
        together = 1 if self.scheme.sequence or not suits_lanes(equations) else LANES
        self.bundles = [
            Bundle(equations, order[first : first + together])
            for first in range(0, len(order), together)
        ]
        # The catch is stepped like a species, so that it balances the totals exactly.
        self._harvested = "now" if self.scheme.explicit else "new"
        self.sweeps = None
        if method.lumped and not (method.petsc or equations.assembly.by_forms):
            self.sweeps = Sweeps(equations, self.store[0], order, self._harvested)

    def start(self, fields: np.ndarray) -> None:
        self.store[:], self.turn, self.steps, self.t = fields, 0, 0, 0.0
        self.catch = np.zeros((2, len(fields)))  # now and before
        self._fresh = True  # no whole step lies behind, to serve as history
        self._first, self._times = 0, self._coming()

    def restart(self, moment: Moment) -> None:
        if not self._at(moment.t):
            self.t = moment.t
        self.store[:], self.catch, self._fresh = moment.fields, np.array([moment.catch] * 2), True
        self._first, self._times = self.steps, self._coming()
        for bundle in self.bundles:
            bundle.restart()

    def _slack(self, t: float) -> float:
        """In steps, for the rounding of times."""
        return 1e-9 + 1e-14 * t / self.dt

    def _at(self, t: float) -> bool:
        return t - self.t <= self._slack(t) * self.dt and bool(self.t or not t)

    @property
    def _between(self) -> bool:
        return self.t > self.steps * self.dt

    def level(self, name: str) -> np.ndarray:
        return np.asarray(self.store[(self.turn + LEVELS.index(name)) % 3])

    def advance(self, target: float, budget: int) -> Moment | None:
        last = math.floor(target / self.dt + self._slack(target))
        stop = min(last, self.steps + budget)
        while self.steps < stop:
            if not self._first <= self.steps < self._first + len(self._times.values):
                self._first, self._times = self.steps, self._coming()
            k = self.steps - self._first
            count = min(stop - self.steps, len(self._times.values) - k)
            self.catch, self._fresh = self._steps(self._times, k, count), self._between
            self.steps, self.turn = self.steps + count, (self.turn + count) % 3
            self.t = self.steps * self.dt
        if self.steps < last:
            return None
        if self._at(target):
            return Moment(target, self.level("now"), self.catch[0])
        catch = self._steps(self._table([target], target - self.t), 0, 1)
        return Moment(target, self.level("new"), catch[0])

    def _coming(self) -> Times:
        ends = (self.steps + 1 + np.arange(1 if self._fresh else _MOST_AT_ONCE)) * self.dt
        return self._table(ends, ends[0] - self.t if self._between else self.dt)

    def _table(self, ends: Any, dt: float) -> Times:
        ratio = dt / self.dt if self.scheme.order == 2 and not self._fresh else 0.0
        data = self.equations.space.data
        return Times(
            data, np.multiply(ends, 1 - 2 * SAME_TIME * data.jumps), {"dt": dt, "ratio": ratio}
        )

    def _steps(self, times: Times, first: int, count: int) -> np.ndarray:
        """Step to `count` of `times`, leaving `turn` as it was. Returns the catch."""
        if not self._fresh or self.scheme.order == 1 or self.equations.method.start == "dbe":
            return self._march(times, first, count)
        start, dt, equations = self.level("now").copy(), times.inputs["dt"], self.equations
        caught, self.catch = self.catch[0], 0 * self.catch
        if equations.method.start == "exact" and not self.t:
            space, exact = equations.space, [s.exact for s in equations.system.species.values()]
            new = np.array([space.sampler().array(space.blended(f), dt) for f in exact if f])
            catch = dt * (equations.harvest(0.0, start) + equations.harvest(dt, new)) / 2
        else:  # twice two half steps, less a whole one: their first-order errors cancel
            catch, new = -self._march(times, first, 1)[0], -self.level("new")
            for end in (dt / 2, dt):
                catch += 2 * self._march(self._table([self.t + end], dt / 2), 0, 1)[0]
                self.level("now")[:] = self.level("new")
            new += 2 * self.level("new")
        self.level("now")[:], self.level("new")[:] = start, new
        self.catch = np.array([caught, caught])
        return np.array([caught + catch, caught])

    def _march(self, times: Times, first: int, count: int) -> np.ndarray:
        equations, harvest, sweeps = self.equations, self.equations.harvest, self.sweeps
        ratio, products, done = times.inputs["ratio"], np.empty((count, len(harvest.species))), 0
        while done < count:
            place = times, first + done, equations.index
            stage = movement = Stage(*place, self.store, (self.turn + done) % 3)
            if ratio and self._following:
                ahead = extrapolated(stage.level("now"), stage.level("before"), ratio)
                movement = Stage(*place, ahead[None])
            taken = sweeps.march(stage, movement, count - done, self.dt) if sweeps else products[:0]
            if not len(taken):
                try:
                    for bundle in self.bundles:
                        bundle.step(stage, movement)
                except BlowUp:
                    remedy = 'Shorten time.step, or try scheme = "positive"'
                    raise blow_up(equations, stage.t, stage.level("now"), remedy) from None
                taken = harvest.products(stage.t, stage.level(self._harvested))[None]
            products[done : done + len(taken)] = taken
            done += len(taken)
        factors = times.table(harvest.factors)[first : first + count]
        return self._caught(harvest.by_species(factors * products), times.inputs["dt"], ratio)

    def _caught(self, yields: np.ndarray, dt: float, ratio: float) -> np.ndarray:
        now, before = self.catch
        if not ratio:
            before = now + dt * yields[:-1].sum(axis=0)
            return np.array([before + dt * yields[-1], before])
        for each in yields if yields.any() or now.any() else ():
            a, history = backward_difference(now, before, ratio)
            now, before = (history + dt * each) / a, now
        return np.array([now, before])

    def save(self) -> Saved:
        fields = np.concatenate(
            [self.level(name) for name in ("now", "before")[: self.scheme.order]]
        )
        return Saved({"steps": self.steps, "t": self.t, "fresh": self._fresh}, self.catch, fields)

    def restore(self, saved: Saved) -> None:
        self.steps, self.t, self.catch = saved.facts["steps"], saved.facts["t"], saved.sums
        self._fresh = saved.facts.get("fresh", not self.steps)
        self._first, self._times = self.steps, self._coming()
        levels = saved.fields.reshape(-1, *self.store.shape[1:])
        self.level("now")[:], self.level("before")[:] = levels[0], levels[-1]

    def statistics(self) -> dict[str, int]:
        return {"iterations": sum(bundle.iterations for bundle in self.bundles)}

    def close(self) -> None:
        for bundle in self.bundles:
            bundle.close()
        if self.sweeps:
            self.sweeps.close()
        self.bundles, self.sweeps = [], None
