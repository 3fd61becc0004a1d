"""What steady and seasonal habitats with space share: plain runs by the adaptive scheme."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from ecotone.inputs.values import Clock
from ecotone.longrun.flows.coarse import CoarseLevel
from ecotone.longrun.flows.flow import HUGE, Flow, Group, Trajectory
from ecotone.longrun.flows.scaling import balancing
from ecotone.parallel import global_max, reduced
from ecotone.space.operators.equations import Equations
from ecotone.steppers.adaptive.stepper import AdaptiveStepper, Step
from ecotone.steppers.events import Occasion
from ecotone.steppers.failure import Diverged
from ecotone.steppers.interface import Moment

_BUDGET = 6000  # steps for one state
_WANDER = 1e10  # how far a rare group may grow or fall before it is scaled back
_SUNK = 1e-3  # of its start: a mean density this far below 0 is no rounding

Plan = list[tuple[Step | Occasion, float]]  # steps and events, and any scaling back after each


class Spatial(Flow):
    agreement = 2e-3

    def __init__(self, equations: Equations, clock: Clock) -> None:
        super().__init__(equations, clock)
        self.stepper = AdaptiveStepper(equations, replace(clock, step=None))
        self.dynamics = self.stepper.dynamics
        moved = self.dynamics.transport(self.dynamics.stage(0.0, self.initial))
        rates = abs(moved).max() / self.dynamics.mass.diagonal().min() if moved.shape[0] else 0
        self.stiffness = float(global_max(self.space.comm, rates))
        self.plan: Plan = []  # of the last season
        self.began = self.initial  # and its start
        self.coarser: Callable[[], Self | None] = lambda: None  # makes it on a coarser mesh

    @cached_property
    def coarse_level(self) -> CoarseLevel[Self] | None:
        return CoarseLevel(self, flow) if (flow := self.coarser()) else None

    def change(self, t: float, u: np.ndarray) -> np.ndarray:
        self.equations.impose(t, u := u.copy())
        rhs, own = self.dynamics.rhs(self.dynamics.stage(t, u)), np.s_[:, : self.space.owned]
        return np.where(self.equations.fixed[own], u[own], rhs)

    def follow(
        self, u: np.ndarray, span: float, rare: Group = (), budget: float = 1.0
    ) -> Trajectory:
        stepper, members, leg = self.stepper, list(rare), self.period or span
        means, size = self.means(u), self.sizes(u[members]).max(initial=0)
        held, caught, shift, lowest, first = 0 * means, 0 * means, 0 * means, means, means
        rows, cost, trouble = [(0.0, np.log(np.abs(means) + 1e-300), held, caught)], 0.0, ""
        for lap in range(round(span / leg)):
            self._restart(u)
            due = self.occasions[::-1]
            # A season that is left half done would lose its events.
            while stepper.t < leg and (cost < budget or (due and stepper.t)) and not trouble:
                before, cost = stepper.t, cost + 1 / _BUDGET
                try:
                    stepper.advance(due[-1].t if due else leg, 1)
                except Diverged as error:
                    trouble = str(error).partition(". ")[0]
                if not stepper.history:
                    continue
                factor = self.sizes(stepper.fields[members]).max() / size if rare else 1.0
                factor = factor if factor and not 1 / _WANDER < factor < _WANDER else 1.0
                if factor != 1:
                    stepper.fields = stepper.fields.copy()
                    stepper.fields[members] /= factor
                    shift = shift + np.log(factor) * np.isin(range(len(u)), members)
                self.plan.append((stepper.history.pop(), factor))
                old, means = means, self.means(stepper.fields)
                held, lowest = (
                    held + (stepper.t - before) * (old + means) / 2,
                    np.minimum(lowest, means),
                )
                if due and stepper.t >= due[-1].t:
                    fields, taken = self.act(due[-1], stepper.fields)
                    stepper.restart(Moment(stepper.t, fields, stepper.catch + taken))
                    self.plan.append((due.pop(), 1.0))
                    means = self.means(fields)
                    lowest = np.minimum(lowest, means)
                if not self.period or stepper.t >= leg:
                    logs = np.log(np.abs(means) + 1e-300) + shift
                    rows.append((lap * leg + stepper.t, logs, held, caught + stepper.catch))
                if np.abs(means).max() > HUGE * max(1, self.scales.max()):
                    trouble = "a density grows without bound"
                elif not self.signed and (means < -_SUNK * np.maximum(first, self.scales)).any():
                    trouble = "a density falls below 0"
            u, caught = stepper.fields, caught + stepper.catch
            if stepper.t < leg:
                break
        times, logs, helds, catch = map(np.array, zip(*rows, strict=True))
        return Trajectory(
            times, logs, helds, reduced(self.space.comm, catch), lowest, u, cost, trouble
        )

    def _restart(self, u: np.ndarray) -> None:
        """At t = 0, but with the length and the kind of step that served last."""
        stepper, control = self.stepper, self.stepper.control
        stepper.start(u)
        stepper.history, self.plan, self.began = [], [], u
        stepper.control = replace(control, review_at=0, patience=stepper.control.patience)
        if self.period:  # so that one season is like the next
            stepper.control.h = min(control.h, self.period / 10)

    @cached_property
    def _balancings(self) -> dict[Group, np.ndarray]:
        return {}

    def logs(self, species: Group, u: np.ndarray) -> np.ndarray:
        """At each node, the logarithm of a weight that takes the drift out of these species."""
        transports = [self.equations.transports[i] for i in species]
        if all(each.symmetric for each in transports):
            return np.zeros(self.space.size)
        following = any(each.species.taxis for each in transports)
        if following or species not in self._balancings:
            times = np.linspace(0, self.period, 17)[:-1].tolist() if self.period else [0.0]
            stages = [self.dynamics.stage(t, u) for t in times]
            matrices = [np.mean([each.matrix(s) for s in stages], axis=0) for each in transports]
            self._balancings[species] = balancing(self.dynamics, matrices)
        return self._balancings[species]

    def close(self) -> None:
        self.stepper.close()
        if coarse_level := vars(self).get("coarse_level"):
            coarse_level.flow.close()
