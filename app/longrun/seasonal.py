"""Periodic habitats: the state that repeats, and Floquet exponents.

An adaptive pass over one season chooses the steps. Replaying them makes the season a smooth map,
which Newton-Krylov and SLEPc can then work on.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from ecotone.formulas.expression import density, number
from ecotone.longrun.regime import Regime
from ecotone.longrun.spectra import Operator, dominant, release, shell
from ecotone.parallel import reduced
from ecotone.scenario.values import Clock, System
from ecotone.steppers.adaptive import AdaptiveStepper, Step
from ecotone.steppers.simulation import reach
from ecotone.stepping.coupled import Coupled
from ecotone.stepping.kinetics import RARE, reaction_of, without
from ecotone.stepping.stepper import Equations
from ecotone.stepping.symbolic import derivative

_NUDGE = 1e-6


class Seasonal(Regime):
    noise = 1e-6

    def __init__(self, equations: Equations, clock: Clock) -> None:
        assert clock.period
        self.period = clock.period
        longest = min(clock.longest_step or math.inf, self.period / 20)
        super().__init__(equations, replace(clock, step=None, longest_step=longest))
        self._plan: list[Step] = []
        self.first_span = max(self.first_span, 30 * self.period)

    def sample_times(self) -> Sequence[float]:
        return (self.period * np.arange(0.03, 1, 0.125)).tolist()

    def _pilot(self, fields: np.ndarray) -> np.ndarray:
        self.stepper.start(fields)
        self.stepper.control.h = self._plan[-1][1] if self._plan else 0.0
        self.stepper.history = self._plan = []
        return reach(self.stepper, self.period).fields

    def _season(self, fields: np.ndarray) -> np.ndarray:
        for step in self._plan:
            fields = self.stepper.replay(step, fields)
        return fields

    def wait(self, fields: np.ndarray, patience: int) -> np.ndarray:
        for k in range(30 * 2**patience):
            before, fields = fields, self._pilot(fields)
            sizes, old = self.sizes(fields), self.sizes(before)
            moved = self.sizes(fields - before) / np.maximum(old, 1e-2 * self.scales)
            slow = 0.05 * min(1, self.speed * self.period / 4)
            if (moved < slow).all() and (sizes <= (1 + 4 * slow) * old).all() and k > 10 * patience:
                break
        return fields

    def _linearised(self, system: Coupled, fields: np.ndarray, end: np.ndarray) -> Operator:
        def apply(direction: np.ndarray) -> np.ndarray:
            size = np.sqrt(reduced(self.space.comm, direction @ direction) / self.space.node_count)
            nudge, nudged = _NUDGE / (size or 1), fields.copy()
            nudged[system.species] += system.unpack(nudge * direction)
            return system.pack((self._season(nudged) - end)[system.species]) / nudge

        return apply

    def leap(self, fields: np.ndarray, present: Sequence[int], span: float) -> np.ndarray:
        system, end = Coupled(self.dynamics, present, fields), self._season(fields)
        season, inertia = self._linearised(system, fields, end), self.period / span
        matrix = shell(self.space.comm, system.count, lambda v: (1 + inertia) * v - season(v))
        solver, (x, b) = PETSc.KSP().create(self.space.comm), matrix.createVecs()
        b.array[:] = system.pack((end - fields)[present])
        solver.setOperators(matrix)
        solver.getPC().setType("none")
        solver.setTolerances(rtol=1e-2, atol=1e-13, max_it=30)
        solver.solve(b, x)
        change = np.zeros_like(fields)
        change[present] = system.unpack(x.array_r)
        release(matrix, solver, x, b)
        return change

    def polish(self, fields: np.ndarray, present: Sequence[int]) -> np.ndarray | None:
        self._pilot(fields)  # the steps that suit the state itself
        for _ in range(8):
            change = self.leap(fields, present, 1e6 * self.period)
            fields = fields + change
            if (self.sizes(change) <= 10 * self.clock.tolerance * self.sizes(fields)).all():
                return fields
        return None

    def exponents(self, fields: np.ndarray, present: Sequence[int]) -> list[complex]:
        system = Coupled(self.dynamics, present, fields)
        season = self._linearised(system, fields, self._season(fields))
        start = system.pack((fields * (0.5 + self.noise_field(7)))[list(present)])
        multipliers = dominant(self.space.comm, start, season, 1e-4)
        return [complex(np.log(m or 1e-300)) / self.period for m in multipliers[:2]]

    def rare_rate(self, i: int, fields: np.ndarray) -> float:
        equations = self.equations
        system = _linear_in(equations.system, equations.names[i], RARE * self.scales[i])
        stepper = AdaptiveStepper(Equations(self.space, system, equations.method), self.clock)
        try:
            return self._floquet(stepper, i, fields.copy())
        finally:
            stepper.close()

    def _floquet(self, stepper: AdaptiveStepper, i: int, start: np.ndarray) -> float:
        start[i] = 1
        for _ in range(2):  # the first season brings the invader near its lasting shape
            stepper.equations.impose(0.0, start)
            stepper.start(start)
            stepper.history, plan = [], []
            while stepper.t < self.period:
                stepper.advance(self.period, 1)
                if stepper.history:
                    # Scaling it back to 1 at each step keeps a long season from overflowing.
                    plan.append((stepper.history.pop(), size := self.sizes(stepper.fields)[i]))
                    stepper.fields = stepper.fields.copy()
                    stepper.fields[i] /= size
            start = start.copy()
            start[i] = stepper.fields[i]
        system = Coupled(stepper.dynamics, [i], start)

        def season(invader: np.ndarray) -> np.ndarray:
            fields = start.copy()
            fields[i] = system.unpack(invader)[0]
            for step, size in plan:
                fields = stepper.replay(step, fields).copy()
                fields[i] /= size
            return system.pack(fields[[i]])

        tolerance = 0.1 * self.clock.tolerance
        multiplier = abs(dominant(self.space.comm, system.pack(start[[i]]), season, tolerance)[0])
        return (math.log(multiplier) + sum(math.log(size) for _, size in plan)) / self.period

    def averages(self, fields: np.ndarray) -> dict[str, np.ndarray]:
        self.stepper.start(fields)
        self.stepper.history = None
        times = np.linspace(0, self.period, 65)[1:].tolist()
        means = np.array([self.means(reach(self.stepper, t).fields) for t in times])
        caught = reduced(self.space.comm, self.stepper.catch)
        return {
            "mean": means.mean(axis=0),
            "lowest": means.min(axis=0),
            "yield": caught / self.period,
        }


def _linear_in(system: System, invader: str, rare: float) -> System:
    """The same system with `invader` too rare to affect anyone, itself included."""
    species, own = {}, density(invader)
    for name, each in system.species.items():
        reaction = reaction_of(system, name)
        terms = {"rates": [], "supplies": [without(reaction, [invader])]}
        if name == invader:
            rate = without(derivative(reaction, own), [invader], number(rare))
            terms = {"rates": [rate], "supplies": []}
        taxis = tuple(pair for pair in each.taxis if pair[1] != own)
        boundary = each.boundary
        if not (taxis or each.velocity):
            boundary = {side: replace(item, outflow=False) for side, item in boundary.items()}
        species[name] = replace(
            each, kinetics=terms, effort=None, source=None, taxis=taxis, boundary=boundary
        )
    return System("custom", {}, species)
