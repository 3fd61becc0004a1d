"""Habitats with space that do not change: growth rates are eigenvalues of the Jacobian."""

import math
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from typing import Self

import numpy as np

from ecotone.inputs.values import Clock
from ecotone.longrun.flows.coarse import FAITHFUL, CoarseLevel
from ecotone.longrun.flows.flow import Group, Rate, Trajectory
from ecotone.longrun.flows.scaling import perron
from ecotone.longrun.flows.spatial import Spatial
from ecotone.longrun.flows.spectra import Linearisation, Unconfirmed
from ecotone.parallel import global_max
from ecotone.solvers.coupled import Coupled
from ecotone.solvers.operators import Operator, gmres
from ecotone.solvers.petsc import BlowUp
from ecotone.space.operators.dynamics import Correction
from ecotone.space.operators.equations import Equations

# Tolerances of plain runs, which pick a basin or average a cycle. `competition` has no cycles.
_FOLLOWING, _COMPETING = 1e-4, 1e-3
_INEXACT = 1e-6  # of an iterative solve in an implicit step: the next step mends what it leaves
_CYCLED, _CYCLES = 1e-3, 8  # the same where multigrid measures the error itself; and its patience
_NUDGE = 1e-5  # of a state, for central differences
_ONE_SIGNED = 0.01  # of a mode's peak: how far below 0 elements of a higher degree may dip
_LEAST_SHIFT = 1e-8  # of the fastest movement: iterations fail on a matrix nearer to singular


class Steady(Spatial):
    noise, accuracy = 1e-8, 1e-7

    def __init__(self, equations: Equations, clock: Clock) -> None:
        system = equations.system
        competing = system.model.one_resource and not (system.ruled or system.has_terms)
        tolerance = _COMPETING if competing else _FOLLOWING
        super().__init__(equations, replace(clock, tolerance=tolerance, longest_step=None))

    def _rhs(self, u: np.ndarray) -> np.ndarray:
        return self.dynamics.rhs(self.dynamics.stage(0.0, u))

    def _smoothed(self, u: np.ndarray, span: float, b: np.ndarray) -> np.ndarray:
        """Roughly what a load `b` comes to in this time, as it is moved about.

        The time is rounded up to a power of 4, so that the smoother is seldom set up again.
        """
        self.stepper.additive.freeze(self.dynamics.stage(0.0, u))
        return self.stepper.additive.smoothed(4.0 ** math.ceil(math.log(span, 4)), b)

    def follow(
        self, u: np.ndarray, span: float, rare: Group = (), budget: float = 1.0
    ) -> Trajectory:
        """On the coarser mesh, where that errs by less than a step in time may."""
        coarse_level = None if rare else self.coarse_level
        if coarse_level and self._resolved(coarse_level, v := coarse_level.restrict(u), span, u):
            trajectory = coarse_level.flow.follow(v, span, budget=budget)
            if not trajectory.trouble and self._resolved(coarse_level, trajectory.end, span):
                self.equations.impose(0.0, end := coarse_level.prolong(trajectory.end))
                self.stepper.control.h = coarse_level.flow.stepper.control.h
                return replace(trajectory, end=end)
        return super().follow(u, span, rare, budget)

    def _resolved(
        self,
        coarse_level: CoarseLevel[Self],
        v: np.ndarray,
        span: float,
        u: np.ndarray | None = None,
    ) -> bool:
        """Whether `v` stands for `u`, and moves as this mesh's own equations would have it."""
        coarse, tolerance, seen = coarse_level.flow, self.clock.tolerance, coarse_level.prolong(v)
        if u is not None and not coarse_level.near(u, seen - u, tolerance):
            return False
        try:
            coarse.stepper.additive.freeze(coarse.dynamics.stage(0.0, v))
            slope = coarse.stepper.additive.solved(0, coarse._rhs(v))
            self.equations.impose(0.0, seen)
            defect = self._rhs(seen) - (self.dynamics.mass @ coarse_level.prolong(slope).T).T
            return coarse_level.near(seen, self._smoothed(seen, span, defect), tolerance)
        except BlowUp:
            return False

    def implicit_step(self, u: np.ndarray, present: Sequence[int], span: float) -> np.ndarray:
        change, rhs = np.zeros_like(u), self._rhs(u)
        system = Coupled(self.dynamics, present, u)
        with ExitStack() as stack, suppress(BlowUp):
            if cycle := self._cycle(stack, u, present, span):
                start = system.pack(cycle(rhs)[present])

                def apply(direction: np.ndarray) -> np.ndarray:
                    change[present] = system.unpack(direction)
                    return system.pack(cycle(self._product(u, span, change))[present])

                found, met = gmres(self.space.comm, apply, start, _CYCLED, _CYCLES)
                change[present] = system.unpack(found)
                if met:
                    return change
        with ExitStack() as stack, suppress(BlowUp):
            return self._factored(stack, u, present, span)(rhs)
        return change + np.nan

    def _product(self, u: np.ndarray, span: float, x: np.ndarray) -> np.ndarray:
        """(M / span - J) x, by central differences."""
        nudge = _NUDGE / (np.max(self.sizes(x) / (self.sizes(u) + 1e-300)) or 1)
        slope = (self._rhs(u + nudge * x) - self._rhs(u - nudge * x)) / (2 * nudge)
        return np.asarray(np.array([self.dynamics.mass @ row for row in x]) / span - slope)

    def _factored(
        self, stack: ExitStack, u: np.ndarray, present: Sequence[int], span: float
    ) -> Operator:
        """(M / span - J)^-1 among those present."""
        system = stack.enter_context(closing(Coupled(self.dynamics, present, u)))
        shift, constraints = 1 / span, self.conserved.constraints(u, present)
        if constraints and system.iterative:
            transport = self.dynamics.transport(self.dynamics.stage(0.0, u))
            fastest = global_max(self.space.comm, abs(transport).max() / self.dynamics.mass.max())
            shift = max(shift, _LEAST_SHIFT * float(fastest))
        system.factor_shifted(shift, 0.0, u, tolerance=_INEXACT, constraints=constraints)

        def solve(b: np.ndarray) -> np.ndarray:
            x = np.zeros_like(u)
            x[present] = system.solve(b[present])
            return x

        return solve

    def _cycle(
        self, stack: ExitStack, u: np.ndarray, present: Sequence[int], span: float
    ) -> Operator | None:
        """Roughly the same, by multigrid: only the coarsest mesh couples the species."""
        if not (coarse_level := self.coarse_level):
            return None
        v, coarse = coarse_level.restrict(u), coarse_level.flow
        if not coarse_level.near(u, coarse_level.prolong(v) - u, FAITHFUL):
            return None
        solve = coarse._cycle(stack, v, present, span) or coarse._factored(stack, v, present, span)
        brief = 1 / self.speed(u)  # the smoother's time, in which the reactions do little

        def cycle(b: np.ndarray) -> np.ndarray:
            x = coarse_level.prolong(solve(coarse_level.loads(b)))
            return np.asarray(x + self._smoothed(u, brief, b - self._product(u, span, x)))

        return cycle

    def _linearisation(
        self, u: np.ndarray, species: Group, constraints: Correction | None = None
    ) -> Linearisation:
        balanced = self.logs(species, u)
        return Linearisation(self.dynamics, u, species, balanced, 1 / self.clock.end, constraints)

    def exponents(self, u: np.ndarray, present: Sequence[int]) -> list[complex]:
        wanted = min(len(present), 2)
        linear = self._linearisation(u, tuple(present), self.conserved.constraints(u, present))
        try:
            return linear.rightmost(wanted).values[:wanted]
        except Unconfirmed:
            return []

    def rare_rate(self, group: Group, u: np.ndarray) -> Rate:
        linear, comm = self._linearisation(u, group), self.space.comm
        # One species that only diffuses has a symmetric operator, which cannot mislead.
        first = self.equations.transports[group[0]]
        symmetric = len(group) == 1 and first.symmetric and not first.species.terms
        if self.equations.method.lumped and not symmetric and not linear.totals_matter:
            system = Coupled(self.dynamics, group, np.ones_like(u))
            logs = np.tile(linear.balanced, (len(group), 1))
            if found := perron(system, self.dynamics.jacobian(0.0, u, group), logs):
                low, high, logs = found
                top = global_max(comm, logs.max(initial=-np.inf))
                return Rate(high, high - low, np.exp(logs - top))
        spectrum = linear.rightmost(1)
        value, mode = spectrum.values[0], spectrum.modes[0]
        above, below = global_max(comm, [mode.max(initial=0), -mode.min(initial=0)])
        if not symmetric and (value.imag or min(above, below) > _ONE_SIGNED * max(above, below)):
            return Rate(math.nan, reason="its leading mode changes sign; use a finer mesh")
        return Rate(value.real, 0.0, spectrum.field(0) * (1 if above > below else -1))
