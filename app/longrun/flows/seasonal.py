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

_PERTURBATION = 1e-6  # of a state, for the derivative of the season's map
_RARE_PERTURBATION = 1e-2  # a rare group's map is linear, as long as its densities stay positive
_WIDEST = 450  # in logs: weights beyond this would underflow beside a rare density
_SAMPLES = 64  # of a season, for its mean and its lowest point
_LOOSER = 100  # times the tolerance, for a surrogate
_FEWEST = 16  # of its steps, since longer ones couple the species
_CORRECTION = 0.02  # the most that a surrogate may need, at any node
_MARGIN = 10  # how many times a surrogate's error must fit into whatever is read from it
_FORCING = 1e-2  # GMRES's relative tolerance, in an inexact Newton step
_GMRES_ITERATIONS = 30  # at most
_MULTIPLIER_TOLERANCE = 1e-4  # for the stability of a state
_NOISE_SEED = 7  # any: the noise gives Arnoldi's first vector a part in every mode


class Season(NamedTuple):
    """The period map: the steps to replay, and a correction of where they end."""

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
        self._one_season(u)

    def _one_season(self, u: np.ndarray, rare: Group = (), **changes: float) -> Trajectory:
        """One season, with these `changes` to the clock."""
        clock = self.stepper.clock
        self.stepper.clock = replace(clock, **changes)
        try:
            return self.follow(u, self.period, rare, math.inf)
        finally:
            self.stepper.clock = clock

    def _loose_season(self, u: np.ndarray, rare: Group) -> Trajectory:
        """One season at a loose tolerance. The step controller is put back afterwards."""
        control = replace(self.stepper.control)
        tolerance = _LOOSER * self.clock.tolerance
        longest = min(self.clock.longest_step or math.inf, self.period / _FEWEST)
        self.stepper.control.h = longest
        trajectory = self._one_season(u, rare, tolerance=tolerance, longest_step=longest)
        self.stepper.control = control
        return trajectory

    def _with_surrogate(self, rare: Group = ()) -> list[Season]:
        """The maps of the last season, the cheapest first: its surrogate, if any, and itself."""
        if self._seasons and self._seasons[-1].plan is self.plan:
            return self._seasons
        full = Season(self.plan)
        surrogate = self._surrogate(rare) if len(full.plan.steps) > 2 * _FEWEST else None
        self.plan = full.plan  # making a surrogate records its own
        self._seasons = [surrogate, full] if surrogate else [full]
        return self._seasons

    def _surrogate(self, rare: Group) -> Season | None:
        """Of the season just taken. None if it would be no cheaper, or too far off."""
        full_steps, full_end = len(self.plan.steps), self.stepper.fields
        loose = self._loose_season(self.began, rare)
        gain = np.ones((len(self.names), 1))
        with np.errstate(all="ignore"):
            if rare:  # their map is linear, so a common factor is no error
                members = list(rare)
                full_total = self.means(full_end)[members].sum()
                gain[members] = full_total / self.means(loose.end)[members].sum()
            loose_end = gain * loose.end
            factors = np.where(full_end == loose_end, 1, full_end / loose_end)
            gaps = self.means(np.abs(full_end - loose_end))
            errors = gaps / (self.means(np.abs(full_end)) + 1e-300)
        near = global_max(self.space.comm, np.abs(factors - 1).max(initial=0)) < _CORRECTION
        cheaper = len(self.plan.steps) < full_steps
        if near and cheaper and not loose.trouble:
            return Season(self.plan, gain * factors, errors.max())
        return None

    def _replayed(self, season: Season, u: np.ndarray, rare: Group = ()) -> np.ndarray:
        """The period map at `u`. A `rare` group is scaled back at the same steps as before."""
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
        """The monodromy operator, by forward differences; and the period map's value at `u`.

        The operator acts on densities over `weights`.
        """
        end = self._replayed(season, u, rare)

        def apply(direction: np.ndarray) -> np.ndarray:
            size = float(global_max(self.space.comm, np.abs(direction).max(initial=0)))
            step = (_RARE_PERTURBATION if rare else _PERTURBATION) / (size or 1)
            perturbed = u.copy()
            perturbed[system.species] += system.unpack(step * direction) * weights
            difference = (self._replayed(season, perturbed, rare) - end)[system.species]
            if not rare:
                difference = self.conserved.tangential(difference, u, system.species)
            return system.pack(difference / weights) / step

        return apply, end

    def implicit_step(self, u: np.ndarray, present: Sequence[int], span: float) -> np.ndarray:
        """The change of `u` in one step of pseudo-transient continuation, by Newton-Krylov.

        With the period map P, it solves ((1 + period / span) I - P') change = P(u) - u.
        """
        comm = self.space.comm
        system = Coupled(self.dynamics, present, u)
        shift = 1 + self.period / span
        season, *finer = self._with_surrogate()
        change = 0 * u
        try:
            monodromy, end = self._linearised(season, system, u)
            residual = system.pack(self.conserved.tangential((end - u)[present], u, present))
            step, _ = gmres(
                comm, lambda v: shift * v - monodromy(v), residual, _FORCING, _GMRES_ITERATIONS
            )
            change[present] = system.unpack(step)
            norms = [np.abs(step).max(initial=0), np.abs(residual).max(initial=0)]
            step_norm, residual_norm = global_max(comm, norms)
        except BlowUp:
            change = np.full_like(u, np.nan)
            step_norm, residual_norm = math.inf, 0.0
        # Near a multiplier of 1 the step is long, and magnifies the surrogate's error.
        too_slow_for_surrogate = _MARGIN * season.error * step_norm > residual_norm
        if finer and too_slow_for_surrogate:
            self._seasons = finer
            return self.implicit_step(u, present, span)
        return change

    def exponents(self, u: np.ndarray, present: Sequence[int]) -> list[complex]:
        """The leading Floquet exponents, two at most."""
        system = Coupled(self.dynamics, present, u)
        disturbance = u * (0.5 + self.equations.noise(_NOISE_SEED))
        start = system.pack(disturbance[list(present)])
        for season in self._with_surrogate():
            monodromy = self._linearised(season, system, u)[0]
            if self.events and not global_max(self.space.comm, monodromy(start).any()):
                return []  # they leave nothing of a disturbance
            multipliers = self._dominant(monodromy, start, _MULTIPLIER_TOLERANCE).values
            if abs(abs(multipliers[0]) - 1) > _MARGIN * season.error:
                break  # this map is exact enough to decide stability
        return [complex(np.log(m or 1e-300)) / self.period for m in multipliers[:2]]

    def _dominant(self, monodromy: Operator, start: np.ndarray, tolerance: float) -> Eigenpairs:
        comm = self.space.comm
        return eigenpairs(comm, monodromy, len(start), 1, tolerance, costly=True, start=start)

    def rare_rate(self, group: Group, u: np.ndarray) -> Rate:
        """The group's invasion rate: the dominant Floquet exponent while it is rare."""
        members = list(group)
        logs = self.logs(group, u)  # of weights that take the drift out
        size = self.sizes(u[members]).max()
        if global_max(self.space.comm, -logs.min(initial=0)) > _WIDEST:
            return Rate(math.nan, reason="the drift is too strong for a seasonal rate")
        weights, u = np.exp(logs), u.copy()
        u[members] *= weights
        self.equations.impose(0.0, u)
        system, shape = Coupled(self.dynamics, group, u), u.copy()
        accuracy = self.clock.tolerance / 10

        def rescaled(fields: np.ndarray) -> np.ndarray:
            return np.asarray(fields * size / (self.sizes(fields).max() or 1))

        def leading(season: Season, tolerance: float) -> tuple[complex, np.ndarray]:
            monodromy = self._linearised(season, system, u, weights, group)[0]
            start = system.pack(shape[members] / weights)
            multipliers, modes = self._dominant(monodromy, start, tolerance)
            # Year classes that take turns have several multipliers of one size. The modulus of
            # any of their modes is Perron's.
            return multipliers[0], rescaled(system.unpack(np.abs(modes[0])) * weights)

        # Loose steps find the group's lasting shape, near enough to make a surrogate there.
        shape[members] = rescaled(self._loose_season(u, group).end[members])
        with suppress(NoEigenvalue, BlowUp):
            shape[members] = leading(Season(self.plan), math.sqrt(accuracy))[1]
        trouble = self._one_season(shape, group).trouble
        if trouble:
            return Rate(math.nan, reason=trouble)
        # The group was scaled back on the way, to stay rare. That growth counts too.
        growth_removed = sum(map(math.log, self.plan.scalings.values()))
        for season in self._with_surrogate(group):
            multiplier, mode = leading(season, accuracy)
            if season.error * self.sizes(mode - shape[members]).max() <= accuracy * size:
                break
        growth = math.log(abs(multiplier) or 1e-300) + growth_removed
        return Rate(growth / self.period, 0.0, mode)

    def averages(self, u: np.ndarray) -> Averages:
        return self._one_season(u, longest_step=self.period / _SAMPLES).averages()
