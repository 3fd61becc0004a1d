"""The schemes with a fixed step.

Steps stay on the grid 0, dt, 2 dt, ... A time between two is reached by a shorter step aside,
which is then dropped, so the solution does not depend on which outputs were asked for.
"""

import math
from typing import Any

import numpy as np

from ecotone.forms import SCHEMES
from ecotone.forms.schemes import backward_difference, extrapolated
from ecotone.stepping.assembly import NodeAssembler
from ecotone.stepping.kinetics import solving_order, step_terms
from ecotone.stepping.solving import BlowUp, SpeciesSolver
from ecotone.stepping.stage import Stage
from ecotone.stepping.stepper import Equations, Moment, Saved, Stepper, blow_up
from ecotone.stepping.sweeps import LEVELS, Sweeps

_MOST_AT_ONCE = 20_000


class FixedStepper(Stepper):
    def __init__(self, equations: Equations, dt: float) -> None:
        self.equations, self.dt, self.steps, self.t = equations, dt, 0, 0.0
        space, system, method = equations.space, equations.system, equations.method
        self.scheme = SCHEMES[method.scheme]
        self.order = [equations.index[name] for name in solving_order(system, method.scheme)]
        self.assemblers = [
            equations.assembly.assembler(step_terms(system, method.scheme, name))
            for name in equations.names
        ]
        self.store, self.turn = np.array([equations.initial()] * 3), 0
        self.catch = np.zeros((2, len(self.order)))  # now and before
        self._solvers: dict[int, tuple[SpeciesSolver, Any]] = {}
        self.sweeps = None
        nodal = [each for each in self.assemblers if isinstance(each, NodeAssembler)]
        if nodal and not method.petsc:
            positive, index, transports = (
                method.scheme == "positive",
                equations.index,
                equations.transports,
            )
            self.sweeps = Sweeps(space, self.order, index, nodal, transports, self.store, positive)
        # The catch is stepped like a species, so that it balances the totals exactly.
        self._harvested = "now" if self.scheme.explicit else "new"
        species = equations.harvest.species
        self._weighed = np.column_stack([0 * species + LEVELS.index(self._harvested), species])

    def level(self, name: str) -> np.ndarray:
        return np.asarray(self.store[(self.turn + LEVELS.index(name)) % 3])

    def advance(self, target: float, budget: int) -> Moment | None:
        position = target / self.dt
        slack = 1e-9 + 1e-14 * position
        last = math.floor(position + slack)
        stop = min(last, self.steps + budget)
        while self.steps < stop:
            count = 1 if self.steps == 0 else min(stop - self.steps, _MOST_AT_ONCE)
            taken, self.catch = self._step((self.steps + 1 + np.arange(count)) * self.dt, self.dt)
            self.steps, self.turn = self.steps + taken, (self.turn + taken) % 3
            self.t = self.steps * self.dt
        if self.steps < last:
            return None
        if position - last <= slack and (last or not target):
            return Moment(target, self.level("now"), self.catch[0])
        catch = self._step(np.array([target]), target - self.t)[1]
        return Moment(target, self.level("new"), catch[0])

    def _step(self, times: np.ndarray, dt: float) -> tuple[int, np.ndarray]:
        """Step to the first of `times`, and to more if that can be done at once."""
        equations, harvest, t = self.equations, self.equations.harvest, float(times[0])
        ratio = dt / self.dt if self.scheme.order == 2 and self.steps else 0.0
        inputs = {"dt": dt, "ratio": ratio}
        levels = {name: self.level(name) for name in LEVELS}
        stage = movement = Stage(t, equations.index, levels, inputs)
        if ratio and any(each.species.taxis for each in equations.transports):
            ahead = extrapolated(levels["now"], levels["before"], ratio)
            movement = Stage(t, equations.index, {"now": ahead})
        yields = np.zeros((0, 0))
        if self.sweeps and self.sweeps.prepare(movement, self.dt):
            times = times if self.sweeps.steady and not harvest.moving else times[:1]
            products = self.sweeps.march(
                times, inputs, self.turn, harvest.weights(t), self._weighed
            )
            yields = harvest.combine(times[: len(products)], products)
        if not len(yields):
            try:
                for i in self.order:
                    self._solve(i, stage, movement)
            except BlowUp:
                raise blow_up(t, 'Shorten time.step, or try scheme = "positive"') from None
            yields = harvest(t, levels[self._harvested])[None]
        now, before = self.catch
        if not ratio:
            before = now + dt * yields[:-1].sum(axis=0)
            return len(yields), np.array([before + dt * yields[-1], before])
        for each in yields if len(harvest.species) else ():
            a, history = backward_difference(now, before, ratio)
            now, before = (history + dt * each) / a, now
        return len(yields), np.array([now, before])

    def _solve(self, i: int, stage: Stage, movement: Stage) -> None:
        space, transport = self.equations.space, self.equations.transports[i]
        if i not in self._solvers:
            free = np.setdiff1d(np.arange(space.owned), transport.fixed)
            solver = SpeciesSolver(space, self.equations.method, transport.symmetric)
            self._solvers[i] = solver, free if len(transport.fixed) else slice(None)
        solver, free = self._solvers[i]
        values, new = solver.matrix.values, stage.levels["new"][i]
        values[: space.pattern.count] = transport.matrix(movement)
        b, definite = self.assemblers[i].add(stage, values)
        if (inflow := transport.inflow(stage)) is not None:
            b += inflow
        transport.impose(stage.t, new)
        transport.lift(values, transport.constrain(values), new, b)
        solver.changed()
        solver.solve(b, new, free, definite)
        transport.impose(stage.t, new)

    def save(self) -> Saved:
        fields = np.concatenate(
            [self.level(name) for name in ("now", "before")[: self.scheme.order]]
        )
        return Saved({"steps": self.steps, "t": self.t}, self.catch, fields)

    def restore(self, saved: Saved) -> None:
        self.steps, self.t, self.catch = saved.facts["steps"], saved.facts["t"], saved.sums
        levels = saved.fields.reshape(-1, *self.store.shape[1:])
        self.level("now")[:], self.level("before")[:] = levels[0], levels[-1]

    def statistics(self) -> dict[str, int]:
        return {"iterations": sum(solver.iterations for solver, _ in self._solvers.values())}

    def close(self) -> None:
        for solver, _ in self._solvers.values():
            solver.close()
        self._solvers, self.sweeps = {}, None
