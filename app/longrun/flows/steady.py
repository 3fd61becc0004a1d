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
from ecotone.longrun.flows.spectra import Operator, around, krylov, rightmost
from ecotone.parallel import global_max, reduced
from ecotone.solvers.coupled import Coupled, rescaled
from ecotone.solvers.petsc import BlowUp
from ecotone.space.operators.equations import Equations

# Tolerances of plain runs, which pick a basin or average a cycle. `competition` has no cycles.
_FOLLOWING, _COMPETING = 1e-4, 1e-3
_INEXACT = 1e-6  # of an iterative solve in an implicit step: the next step mends what it leaves
_CYCLED, _CYCLES = 1e-3, 8  # the same where multigrid measures the error itself; and its patience
_NUDGE = 1e-5  # of a state, for central differences
_ONE_SIGNED = 0.01  # of a mode's peak: how far below 0 elements of a higher degree may dip
_EVEN = 1e-6  # relative spread of a state that is the same everywhere


class Steady(Spatial):
    noise, accuracy = 1e-8, 1e-7

    def __init__(self, equations: Equations, clock: Clock) -> None:
        competing = equations.system.model.one_resource and not equations.system.ruled
        tolerance = _COMPETING if competing else _FOLLOWING
        super().__init__(equations, replace(clock, tolerance=tolerance, longest_step=None))

    def _rhs(self, u: np.ndarray) -> np.ndarray:
        return self.dynamics.rhs(self.dynamics.stage(0.0, u))

    def _smoothed(self, u: np.ndarray, span: float, b: np.ndarray) -> np.ndarray:
        """Roughly what a load `b` comes to in this time, as it is moved about."""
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

                found, met = krylov(self.space.comm, apply, start, _CYCLED, _CYCLES)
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
        system.factor_shifted(1 / span, 0.0, u, tolerance=_INEXACT)

        def solve(b: np.ndarray) -> np.ndarray:
            x = np.zeros_like(u)
            x[present] = system.solve(b[present])
            return x

        return solve

    def _cycle(
        self, stack: ExitStack, u: np.ndarray, present: Sequence[int], span: float
    ) -> Operator | None:
        """Roughly the same, by multigrid: only the coarsest mesh couples the species."""
        coarse_level = self.coarse_level
        if not coarse_level or not coarse_level.near(
            u, coarse_level.prolong(v := coarse_level.restrict(u)) - u, FAITHFUL
        ):
            return None
        below = coarse_level.flow._cycle(stack, v, present, span)
        solve, brief = (
            below or coarse_level.flow._factored(stack, v, present, span),
            1 / self.speed(u),
        )

        def cycle(b: np.ndarray) -> np.ndarray:
            x = coarse_level.prolong(solve(coarse_level.loads(b)))
            return np.asarray(x + self._smoothed(u, brief, b - self._product(u, span, x)))

        return cycle

    def _totals_matter(self, u: np.ndarray, species: Group) -> bool:
        """Whether their part of the Jacobian can move a rate. For a rare species it seldom can."""
        if not (found := self.dynamics.correction(0.0, u, species)):
            return False
        sizes = self.sizes(u)[list(species), None] + 1e-300
        columns, rows = (
            reduced(self.space.comm, np.abs(each).sum(axis=(1, 2)))
            for each in (found[0] / sizes, found[1] * sizes)
        )
        return bool(columns @ rows > self.negligible * self.space.measure)

    def _rightmost(
        self, u: np.ndarray, species: Group, wanted: int
    ) -> tuple[list[complex], np.ndarray]:
        """The eigenvalues, and the first one's mode over exp(`logs`)."""
        members = list(species)
        local = (
            self.dynamics.local_rates(0.0, u)
            if self.equations.totals.nodes
            else self.local_jacobians(u)
        )
        local = local[:, members][:, :, members]
        # No mode outgrows the best place, and the nearer the shift, the faster SLEPc is.
        top = local if len(species) == 1 else np.abs(np.linalg.eigvals(local))
        bound = float(global_max(self.space.comm, top.max(initial=-np.inf)))
        bound += 0.2 * abs(bound) + self.negligible / self.noise / 1000
        system, logs = (
            Coupled(self.dynamics, species, u),
            np.tile(self.logs(species, u), (len(species), 1)),
        )
        if self._totals_matter(u, species):
            with closing(system):
                system.factor_shifted(bound, 0.0, u)
                values, modes = around(system, system.mass, bound, wanted)
            return values[:wanted], modes[0] * np.exp(-logs)
        jacobian, mass = self.dynamics.jacobian(0.0, u, species), system.mass
        drifting = bool(global_max(self.space.comm, logs.any()))
        return rightmost(
            system, rescaled(jacobian, logs), rescaled(mass, logs), bound, wanted, drifting
        )

    def exponents(self, u: np.ndarray, present: Sequence[int]) -> list[complex]:
        values = self._rightmost(u, tuple(present), 1 if len(present) == 1 else 2)[0]
        # SLEPc finds those nearest to a real shift, and may miss an oscillation of the whole.
        if (self.sizes(u - self.means(u)[:, None]) <= _EVEN * self.sizes(u)).all() and len(
            present
        ) > 1:
            local = np.linalg.eigvals(
                self.local_jacobians(u)[:1, list(present)][:, :, list(present)]
            ).ravel()
            swings = [v for v in self.space.comm.bcast(local.tolist()) if v.imag and v.real > 0]
            values = sorted([*values, *swings], key=lambda value: -value.real)
        return values

    def rare_rate(self, group: Group, u: np.ndarray) -> Rate:
        comm, logs = self.space.comm, np.tile(self.logs(group, u), (len(group), 1))
        # One species that only diffuses has a symmetric operator, which cannot mislead.
        plain = len(group) == 1 and self.equations.transports[group[0]].symmetric
        if self.equations.method.lumped and not plain and not self._totals_matter(u, group):
            system = Coupled(self.dynamics, group, np.ones_like(u))
            if found := perron(system, self.dynamics.jacobian(0.0, u, group), logs):
                low, high, logs = found
                return Rate(
                    high, high - low, np.exp(logs - global_max(comm, logs.max(initial=-np.inf)))
                )
        (value, *_), mode = self._rightmost(u, group, 1)
        dips = global_max(comm, [mode.max(axis=1, initial=0), -mode.min(axis=1, initial=0)]).max(
            axis=1
        )
        if not plain and (value.imag or dips.min() > _ONE_SIGNED * dips.max()):
            return Rate(math.nan, reason="its leading mode changes sign; use a finer mesh")
        return Rate(value.real, 0.0, (mode if dips[0] > dips[1] else -mode) * np.exp(logs))
