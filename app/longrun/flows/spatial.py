"""What steady and seasonal habitats with space share: plain runs by the adaptive scheme."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ecotone.inputs.sections.events import together
from ecotone.inputs.values import Clock
from ecotone.longrun.flows.coarse import CoarseLevel
from ecotone.longrun.flows.flow import HUGE, Flow, Group, Trajectory
from ecotone.longrun.flows.scaling import drift_logs
from ecotone.parallel import reduced
from ecotone.space.operators.equations import Equations
from ecotone.steppers.adaptive.stepper import AdaptiveStepper, Step
from ecotone.steppers.failure import Diverged
from ecotone.steppers.integration import Reason

_BUDGET = 6000  # steps for one state
_WANDER = 1e10  # how far a rare group may grow or fall before it is scaled back
_SUNK = 1e-3  # of its start: a mean density this far below 0 is no rounding
_DRIFT_TIMES = 16  # of a season, over which a changing drift is averaged


class Plan(NamedTuple):
    """How a season was run."""

    steps: list[Step]
    scalings: dict[int, float]  # what the rare group was divided by, after so many steps


def scaled_back(u: np.ndarray, rare: Group, factor: float) -> np.ndarray:
    return np.asarray(u / np.where(np.isin(range(len(u)), rare), factor, 1)[:, None])


class Spatial(Flow):
    agreement = 2e-3

    def __init__(self, equations: Equations, clock: Clock) -> None:
        super().__init__(equations, clock)
        self.stepper = AdaptiveStepper(equations, replace(clock, step=None))
        self.dynamics = self.stepper.dynamics
        self.plan = Plan([], {})  # of the last season
        self.began = self.initial  # and its start
        self.coarser: Callable[[], Self | None] = lambda: None  # makes it on a coarser mesh
        self._logs: dict[Group, np.ndarray] = {}

    @cached_property
    def coarse_level(self) -> CoarseLevel[Self] | None:
        return CoarseLevel(self, flow) if (flow := self.coarser()) else None

    def change(self, t: float, u: np.ndarray) -> np.ndarray:
        return self.dynamics.change(t, u)

    def follow(
        self, u: np.ndarray, span: float, rare: Group = (), budget: float = 1.0
    ) -> Trajectory:
        run, leg = _PlainRun(self, u, rare, budget), self.period or span
        for _ in range(round(span / leg)):
            self._restart(run.fields)
            if not run.go_on(leg):
                break
        return run.trajectory()

    def _restart(self, u: np.ndarray) -> None:
        """At t = 0, but with the length and the kind of step that served last."""
        stepper, control = self.stepper, self.stepper.control
        stepper.start(u)
        self.plan, self.began = Plan([], {}), u
        stepper.history = self.plan.steps
        stepper.control = replace(control, review_at=0, patience=stepper.control.patience)
        if self.period:  # so that one season is like the next
            stepper.control.h = min(control.h, self.period / 10)

    def logs(self, species: Group, u: np.ndarray) -> np.ndarray:
        """See `drift_logs`. They depend on `u` only through taxis."""
        following = any(self.equations.transports[i].species.taxis for i in species)
        if following or species not in self._logs:
            count = _DRIFT_TIMES if self.period else 1
            times = np.linspace(0, self.period or 0, count, endpoint=False).tolist()
            self._logs[species] = drift_logs(self.dynamics, u, species, times)
        return self._logs[species]

    def close(self) -> None:
        self.stepper.close()
        if coarse_level := vars(self).get("coarse_level"):
            coarse_level.flow.close()


class _PlainRun:
    """Gathers a `Trajectory` from the flow's stepper, over one leg or season after another."""

    def __init__(self, flow: Spatial, u: np.ndarray, rare: Group, budget: float) -> None:
        self.flow, self.fields, self.rare, self.budget = flow, u, rare, budget
        self.means = self.lowest = flow.means(u)
        self.floor = -_SUNK * np.maximum(self.means, flow.scales)
        self.rare_size = flow.sizes(u[list(rare)]).max(initial=0)
        self.held = self.caught = self.taken_out = np.zeros(len(u))  # the last is a logarithm
        self.elapsed, self.cost, self.trouble = 0.0, 0.0, ""
        self.rows = [self._row(0.0, self.caught)]

    def _row(self, t: float, catch: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        logs = np.log(np.abs(self.means) + 1e-300) + self.taken_out
        return self.elapsed + t, logs, self.held, self.caught + catch

    def go_on(self, leg: float) -> bool:
        """Whether it got to the end of the leg."""
        if self.cost >= self.budget or self.trouble:
            return False
        try:
            self._integrate(leg)
        except Diverged as error:
            self.trouble = str(error).partition(". ")[0]
        t, self.fields, catch = self.flow.stepper.current()
        self.elapsed, self.caught = self.elapsed + leg, self.caught + catch
        return bool(t >= leg or together(t, leg))

    def _integrate(self, leg: float) -> None:
        flow, stepper, last = self.flow, self.flow.stepper, 0.0
        integration = flow.season(stepper)
        integration.pause_after = 1
        for reason, (t, _, catch) in integration.stops([leg]):
            self.cost += 1 / _BUDGET if reason is Reason.PAUSE or t > last else 0
            if reason is not Reason.BEFORE_EVENTS:
                self._keep_rare()
            before, self.means = self.means, flow.means(stepper.fields)
            self.held = self.held + (t - last) * (before + self.means) / 2
            self.lowest = np.minimum(self.lowest, self.means)
            if reason is Reason.OUTPUT or (t > last and not flow.period):
                self.rows.append(self._row(t, catch))
            last, self.trouble = t, self._trouble()
            # A season that is left half done would lose its events.
            if self.trouble or (self.cost >= self.budget and not flow.events):
                return

    def _keep_rare(self) -> None:
        flow, stepper, members = self.flow, self.flow.stepper, list(self.rare)
        factor = flow.sizes(stepper.fields[members]).max() / self.rare_size if members else 1.0
        if factor and not 1 / _WANDER < factor < _WANDER:
            stepper.fields = scaled_back(stepper.fields, self.rare, factor)
            self.taken_out = self.taken_out + np.log(factor) * np.isin(
                range(len(self.means)), members
            )
            flow.plan.scalings[stepper.steps] = factor

    def _trouble(self) -> str:
        if np.abs(self.means).max() > HUGE * max(1, self.flow.scales.max()):
            return "a density grows without bound"
        if not self.flow.signed and (self.means < self.floor).any():
            return "a density falls below 0"
        return ""

    def trajectory(self) -> Trajectory:
        times, logs, held, catch = map(np.array, zip(*self.rows, strict=True))
        catch = reduced(self.flow.space.comm, catch)
        return Trajectory(
            times, logs, held, catch, self.lowest, self.fields, self.cost, self.trouble
        )
