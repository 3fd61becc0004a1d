"""Periodic habitats with space: the state that repeats, and Floquet exponents.

An adaptive pass over one season chooses the steps. Replaying them makes the season a smooth map,
which Newton-Krylov and SLEPc can then work on.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from ecotone.inputs.values import Clock
from ecotone.longrun.flows.flow import Averages, Group, Rate
from ecotone.longrun.flows.spatial import Spatial
from ecotone.longrun.flows.spectra import Operator, dominant, release, shell
from ecotone.parallel import largest
from ecotone.solvers.coupled import Coupled
from ecotone.solvers.single import BlowUp
from ecotone.space.operators.equations import Equations

_NUDGE = 1e-6  # of a state, for the derivative of the season's map
_RARE_NUDGE = 1e-2  # a rare group's map is linear, as long as its densities stay positive
_WIDEST = 450  # in logs: weights beyond this would underflow beside a rare density
_SAMPLES = 64  # of a season, for its mean and its lowest point


class Seasonal(Spatial):
    noise = 1e-6
    period: float

    def __init__(self, equations: Equations, clock: Clock) -> None:
        super().__init__(equations, clock)
        self.accuracy = 10 * clock.tolerance

    def refit(self, u: np.ndarray) -> None:
        self.follow(u, self.period, budget=math.inf)

    def _season(self, u: np.ndarray, rare: Group = ()) -> np.ndarray:
        for step, factor in self.plan:
            u = self.stepper.replay(step, u)
            if factor != 1:
                u = u / np.where(np.isin(range(len(u)), rare), factor, 1)[:, None]
        return u

    def _linearised(
        self, system: Coupled, u: np.ndarray, weights: np.ndarray | float = 1.0, rare: Group = ()
    ) -> tuple[Operator, np.ndarray]:
        """The derivative of the season's map, in densities over `weights`; and the map's value."""
        end = self._season(u, rare)

        def apply(direction: np.ndarray) -> np.ndarray:
            size = float(largest(self.space.comm, np.abs(direction).max(initial=0)))
            nudge, nudged = (_RARE_NUDGE if rare else _NUDGE) / (size or 1), u.copy()
            nudged[system.species] += system.unpack(nudge * direction) * weights
            return system.pack((self._season(nudged, rare) - end)[system.species] / weights) / nudge

        return apply, end

    def leap(self, u: np.ndarray, present: Sequence[int], span: float) -> np.ndarray:
        system, change, inertia = Coupled(self.dynamics, present, u), 0 * u, self.period / span
        try:
            season, end = self._linearised(system, u)
            matrix = shell(self.space.comm, system.count, lambda v: (1 + inertia) * v - season(v))
            solver, (x, b) = PETSc.KSP().create(self.space.comm), matrix.createVecs()
            b.array[:] = system.pack((end - u)[present])
            solver.setOperators(matrix)
            solver.getPC().setType("none")
            solver.setTolerances(rtol=1e-2, atol=1e-13, max_it=30)  # Newton's method does the rest
            solver.solve(b, x)
            change[present] = system.unpack(x.array_r)
            release(matrix, solver, x, b)
        except BlowUp:
            change += np.nan
        return change

    def exponents(self, u: np.ndarray, present: Sequence[int]) -> list[complex]:
        system = Coupled(self.dynamics, present, u)
        start = system.pack((u * (0.5 + self.noise_field(7)))[list(present)])
        multipliers = dominant(self.space.comm, start, self._linearised(system, u)[0], 1e-4)[0]
        return [complex(np.log(m or 1e-300)) / self.period for m in multipliers[:2]]

    def rare_rate(self, group: Group, u: np.ndarray) -> Rate:
        members, logs, size = list(group), self.logs(group, u), self.sizes(u[list(group)]).max()
        if largest(self.space.comm, -logs.min(initial=0)) > _WIDEST:
            return Rate(math.nan, reason="the drift is too strong for a seasonal rate")
        weights, u = np.exp(logs), u.copy()
        u[members] *= weights
        self.equations.impose(0.0, u)
        shape = u.copy()
        for _ in range(2):  # the first season brings the group near its lasting shape
            track = self.follow(shape, self.period, group, math.inf)
            if track.trouble:
                return Rate(math.nan, reason=track.trouble)
            shape[members] = track.end[members] * size / (self.sizes(track.end[members]).max() or 1)
        system = Coupled(self.dynamics, group, u)
        season, start = self._linearised(system, u, weights, group)[0], shape[members] / weights
        multipliers, mode = dominant(
            self.space.comm, system.pack(start), season, self.clock.tolerance / 10
        )
        scaled = sum(math.log(factor) for _, factor in self.plan)
        rate = (math.log(abs(multipliers[0]) or 1e-300) + scaled) / self.period
        return Rate(rate, 0.0, np.abs(system.unpack(mode)) * weights)

    def averages(self, u: np.ndarray) -> Averages:
        clock = self.stepper.clock
        self.stepper.clock = replace(clock, longest_step=self.period / _SAMPLES)
        try:
            return super().averages(u)
        finally:
            self.stepper.clock = clock
