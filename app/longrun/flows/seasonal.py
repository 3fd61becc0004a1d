"""Periodic habitats with space: the state that repeats, and Floquet exponents.

An adaptive pass over one season chooses the steps. Replaying them makes the season a smooth map,
which Newton-Krylov and SLEPc can then work on. They call it often, and so get a surrogate: far
fewer steps, and at each node the factor that makes them end where the full pass did. If it was off
by e before that correction, it is off by e d at a distance d from where it was made.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ecotone.inputs.values import Clock
from ecotone.longrun.flows.flow import Averages, Group, Rate, Trajectory
from ecotone.longrun.flows.spatial import Plan, Spatial, scaled_back
from ecotone.parallel import global_max
from ecotone.solvers.coupled import Coupled
from ecotone.solvers.operators import Eigenpairs, NoEigenvalue, Operator, eigenpairs, gmres
from ecotone.solvers.petsc import BlowUp
from ecotone.space.operators.equations import Equations
from ecotone.steppers.adaptive.replay import Replay
from ecotone.steppers.integration import Reason

_NUDGE = 1e-6  # of a state, for the derivative of the season's map
_RARE_NUDGE = 1e-2  # a rare group's map is linear, as long as its densities stay positive
_WIDEST = 450  # in logs: weights beyond this would underflow beside a rare density
_SAMPLES = 64  # of a season, for its mean and its lowest point
_LOOSER = 100  # times the tolerance, for a surrogate
_FEWEST = 16  # of its steps, since longer ones couple the species
_CORRECTION = 0.02  # the most that a surrogate may need, at any node
_MARGIN = 10  # how many times a surrogate's error must fit into whatever is read from it
_INEXACT, _PRODUCTS = 1e-2, 30  # tolerance and most iterations of GMRES, in an inexact Newton step
_MULTIPLIERS = 1e-4  # their tolerance, in a state's stability


class Season(NamedTuple):
    plan: Plan
    factors: np.ndarray | float = 1.0
    error: float = 0.0  # of a mean density, relative, before those `factors`


class Seasonal(Spatial):
    noise = 1e-6
    period: float

    def __init__(self, equations: Equations, clock: Clock) -> None:
        super().__init__(equations, clock)
        self.accuracy = 10 * clock.tolerance
        self._seasons: list[Season] = []  # a surrogate of the last season, if any, and then itself

    def linearise_at(self, u: np.ndarray) -> None:
        self._once(u)

    def _once(self, u: np.ndarray, rare: Group = (), **changes: float) -> Trajectory:
        """One season, with these `changes` to the clock."""
        self.stepper.clock = replace(clock := self.stepper.clock, **changes)
        try:
            return self.follow(u, self.period, rare, math.inf)
        finally:
            self.stepper.clock = clock

    def _loosely(self, u: np.ndarray, rare: Group) -> Trajectory:
        """Leaves the steps of the full pass as they were."""
        control, longest = replace(self.stepper.control), self.clock.longest_step or math.inf
        tolerance, longest = _LOOSER * self.clock.tolerance, min(longest, self.period / _FEWEST)
        self.stepper.control.h = longest
        trajectory = self._once(u, rare, tolerance=tolerance, longest_step=longest)
        self.stepper.control = control
        return trajectory

    def _with_surrogate(self, rare: Group = ()) -> list[Season]:
        if not self._seasons or self._seasons[-1].plan is not self.plan:
            full = Season(self.plan)
            surrogate = self._surrogate(rare) if len(full.plan.steps) > 2 * _FEWEST else None
            self.plan, self._seasons = full.plan, [surrogate, full] if surrogate else [full]
        return self._seasons

    def _surrogate(self, rare: Group) -> Season | None:
        count, end = len(self.plan.steps), self.stepper.fields
        gain = np.ones((len(self.names), 1))
        trajectory = self._loosely(self.began, rare)
        with np.errstate(all="ignore"):
            if members := list(rare):  # their map is linear, so a common factor is no error
                gain[members] = (
                    self.means(end)[members].sum() / self.means(trajectory.end)[members].sum()
                )
            seen = gain * trajectory.end
            factors = np.where(end == seen, 1, end / seen)
            errors = self.means(np.abs(end - seen)) / (self.means(np.abs(end)) + 1e-300)
        near = global_max(self.space.comm, np.abs(factors - 1).max(initial=0)) < _CORRECTION
        useful = near and not trajectory.trouble and len(self.plan.steps) < count
        return Season(self.plan, gain * factors, errors.max()) if useful else None

    def _replayed(self, season: Season, u: np.ndarray, rare: Group = ()) -> np.ndarray:
        replay = Replay(self.stepper, season.plan.steps, u, with_catch=False)
        integration, scalings = self.season(replay), dict(season.plan.scalings)
        if scalings:
            integration.pause_after = 1
        for reason, _ in integration.stops([self.period]):
            if reason is not Reason.BEFORE_EVENTS and replay.steps in scalings:
                replay.fields = scaled_back(replay.fields, rare, scalings.pop(replay.steps))
        return replay.fields * season.factors

    def _linearised(
        self, season: Season, system: Coupled, u: np.ndarray, weights: Any = 1.0, rare: Group = ()
    ) -> tuple[Operator, np.ndarray]:
        """The derivative of the season's map, in densities over `weights`; and the map's value."""
        end = self._replayed(season, u, rare)

        def apply(direction: np.ndarray) -> np.ndarray:
            size = float(global_max(self.space.comm, np.abs(direction).max(initial=0)))
            nudge, nudged = (_RARE_NUDGE if rare else _NUDGE) / (size or 1), u.copy()
            nudged[system.species] += system.unpack(nudge * direction) * weights
            moved = (self._replayed(season, nudged, rare) - end)[system.species]
            if not rare:
                moved = self.conserved.tangential(moved, u, system.species)
            return system.pack(moved / weights) / nudge

        return apply, end

    def implicit_step(self, u: np.ndarray, present: Sequence[int], span: float) -> np.ndarray:
        """By Newton-Krylov shooting."""
        system, change, inertia = Coupled(self.dynamics, present, u), 0 * u, self.period / span
        comm, (season, *finer) = self.space.comm, self._with_surrogate()
        try:
            slope, end = self._linearised(season, system, u)
            drift = system.pack(self.conserved.tangential((end - u)[present], u, present))
            step, _ = gmres(
                comm, lambda v: (1 + inertia) * v - slope(v), drift, _INEXACT, _PRODUCTS
            )
            change[present] = system.unpack(step)
            moved, drifted = global_max(comm, [np.abs(v).max(initial=0) for v in (step, drift)])
        except BlowUp:
            change, moved, drifted = change + np.nan, math.inf, 0.0
        too_slow_for_surrogate = _MARGIN * season.error * moved > drifted
        if finer and too_slow_for_surrogate:
            self._seasons = finer
            return self.implicit_step(u, present, span)
        return change

    def exponents(self, u: np.ndarray, present: Sequence[int]) -> list[complex]:
        system = Coupled(self.dynamics, present, u)
        start = system.pack((u * (0.5 + self.equations.noise(7)))[list(present)])
        for season in self._with_surrogate():
            slope = self._linearised(season, system, u)[0]
            if self.events and not global_max(self.space.comm, slope(start).any()):
                return []  # they leave nothing of a disturbance
            multipliers = self._dominant(slope, start, _MULTIPLIERS).values
            if abs(abs(multipliers[0]) - 1) > _MARGIN * season.error:
                break
        return [complex(np.log(m or 1e-300)) / self.period for m in multipliers[:2]]

    def _dominant(self, slope: Operator, start: np.ndarray, tolerance: float) -> Eigenpairs:
        comm = self.space.comm
        return eigenpairs(comm, slope, len(start), 1, tolerance, costly=True, start=start)

    def rare_rate(self, group: Group, u: np.ndarray) -> Rate:
        members, logs, size = list(group), self.logs(group, u), self.sizes(u[list(group)]).max()
        if global_max(self.space.comm, -logs.min(initial=0)) > _WIDEST:
            return Rate(math.nan, reason="the drift is too strong for a seasonal rate")
        weights, u = np.exp(logs), u.copy()
        u[members] *= weights
        self.equations.impose(0.0, u)
        system, shape = Coupled(self.dynamics, group, u), u.copy()
        sought = self.clock.tolerance / 10

        def rescaled(fields: np.ndarray) -> np.ndarray:
            return np.asarray(fields * size / (self.sizes(fields).max() or 1))

        def leading(season: Season, tolerance: float) -> tuple[complex, np.ndarray]:
            slope = self._linearised(season, system, u, weights, group)[0]
            start = system.pack(shape[members] / weights)
            multipliers, modes = self._dominant(slope, start, tolerance)
            # Year classes that take turns have several multipliers of one size. The modulus of
            # any of their modes is Perron's.
            return multipliers[0], rescaled(system.unpack(np.abs(modes[0])) * weights)

        # Loose steps find the group's lasting shape, near enough to make a surrogate there.
        shape[members] = rescaled(self._loosely(u, group).end[members])
        with suppress(NoEigenvalue, BlowUp):
            shape[members] = leading(Season(self.plan), math.sqrt(sought))[1]
        if trouble := self._once(shape, group).trouble:
            return Rate(math.nan, reason=trouble)
        scaled = sum(map(math.log, self.plan.scalings.values()))
        for season in self._with_surrogate(group):
            multiplier, mode = leading(season, sought)
            if season.error * self.sizes(mode - shape[members]).max() <= sought * size:
                break
        return Rate((math.log(abs(multiplier) or 1e-300) + scaled) / self.period, 0.0, mode)

    def averages(self, u: np.ndarray) -> Averages:
        return self._once(u, longest_step=self.period / _SAMPLES).averages()
