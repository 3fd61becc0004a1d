"""A scenario's steady equations, F(u, p) = 0, for every value p of one key.

A vector here is the whole of the fields, on every rank, and then p. A key may stretch the mesh,
and so move nodes between ranks; this way, they all take the same decisions from the same numbers.
"""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ecotone.errors import InputError
from ecotone.forms.schemes import ADAPTIVE
from ecotone.formulas.expression import TIME
from ecotone.habitat.mesh.shapes import cell_count
from ecotone.inputs.values import Setup
from ecotone.longrun.community import Community
from ecotone.longrun.flows.conservation import Conserved, conserved_weights
from ecotone.longrun.flows.flow import Group
from ecotone.longrun.flows.scaling import drift_logs
from ecotone.longrun.flows.spectra import Linearisation
from ecotone.longrun.meshing import for_drift
from ecotone.parallel import Comm, global_max
from ecotone.solvers.coupled import Coupled
from ecotone.space.operators.dynamics import Correction, Dynamics
from ecotone.steppers.simulation import discretise

MOST_MODES = 12  # unstable ones, beyond which no more are sought
_SPARE = 3  # eigenvalues, beyond those that were unstable last
_INERTIA = (
    1e-9  # of the least speed, times M: keeps a singular Jacobian from stopping Newton's method
)
_KEPT = 4  # values of the key: a step, its difference for dF/dp, and the ends of a bracket


class BranchType(NamedTuple):
    """What stays the same along a branch."""

    present: Group
    pins: tuple[np.ndarray, ...] = ()  # phase conditions: a step has no integral against these
    neutral: int = 0  # eigenvalues that are always 0, since a pattern can slide


def changing(setup: Setup) -> list[str]:
    """The keys that leave a scenario without steady states."""
    timed = [key for key in setup.formulas_with(TIME) if not key.endswith(".initial")]
    return [f"events.{event.name}" for event in setup.system.events] + timed


class SteadyProblem:
    """Collective. `own` is the scenario's value of the key, or NaN.

    `speed` is that of the reactions, and `least_speed` that of the slowest species, in
    the state that was looked at last.
    """

    def __init__(
        self,
        setup_at: Callable[[float], Setup],
        low: float,
        high: float,
        comm: Comm,
        own: float,
        refine: bool = True,
    ) -> None:
        self._setup_at, self.low, self.high, self.comm = setup_at, low, high, comm
        self.own = own
        ends = [for_drift(setup_at(value), comm, refine) for value in (low, high)]
        self.finest, self.upwinded = max(ends, key=lambda end: _fineness(end[0]))
        self._nodes = discretise(self.setup(low), comm, advise=False).space.node_count
        self.dynamics = lru_cache(_KEPT)(self._dynamics)
        self.conserved = lru_cache(_KEPT)(self._conserved)
        with self.community((low + high) / 2) as found:
            self.roles, self.names, self.signed = found.roles, found.names, found.flow.signed
            self.speed = self.least_speed = found.flow.speed(found.flow.initial)

    def setup(self, value: float) -> Setup:
        """With one set of cells for all values, and time left continuous."""
        setup, cut = self._setup_at(value), self.finest.place.domain
        size = cut.size * (setup.place.domain.radius / cut.radius if cut.radius else 1)
        domain = replace(setup.place.domain, cells=cut.cells, refine=cut.refine, size=size)
        method = replace(self.finest.method, scheme=ADAPTIVE)
        return replace(setup, place=replace(setup.place, domain=domain), method=method)

    def _dynamics(self, value: float) -> Dynamics:
        equations = discretise(self.setup(value), self.comm, advise=False)
        if equations.space.node_count != self._nodes:
            raise InputError("--vary: this key changes the mesh; use `ecotone sweep`")
        return Dynamics(equations)

    def _conserved(self, value: float) -> Conserved:
        """The totals of the scenario's start. Both they and their weights may follow the key."""
        dynamics, flow = self.dynamics(value), self.roles.flow
        weights = conserved_weights(
            dynamics.equations, flow.scales, lambda _, u: [dynamics.change(0.0, u)]
        )
        if len(weights) != len(flow.conserved.weights):  # some rate is 0 at just this value
            weights = flow.conserved.weights
        return Conserved(dynamics.equations, weights, dynamics.equations.initial())

    def community(self, value: float) -> closing[Community]:
        equations = self.dynamics(value).equations
        return closing(Community(equations, self.finest.clock, False, self.upwinded))

    def fields(self, x: np.ndarray) -> np.ndarray:
        return x[:-1].reshape(len(self.names), -1)

    def local(self, x: np.ndarray) -> tuple[Dynamics, np.ndarray]:
        """The equations at a vector's value, and this rank's fields.

        Those have the fixed values of the boundary, and the conserved totals.
        """
        value, fields = float(x[-1]), self.fields(x)
        dynamics = self.dynamics(value)
        u = fields.take(dynamics.space.ids, axis=1)
        if self.roles.flow.conserved:
            there = np.flatnonzero(fields.any(axis=1) | self.signed).tolist()
            u = self.conserved(value).restored(u, there)
        dynamics.equations.impose(0.0, u)
        return dynamics, u

    def whole(self, value: float, u: np.ndarray, last: float) -> np.ndarray:
        return np.append(self.dynamics(value).space.gathered(u), last)

    def rhs(self, x: np.ndarray) -> np.ndarray:
        """F; and then what the boundary and the totals make of `x`."""
        dynamics, u = self.local(x)
        rhs = dynamics.rhs(dynamics.stage(0.0, u))
        return np.array([self.whole(x[-1], rhs, 0), self.whole(x[-1], u, x[-1])])

    def correction(
        self, x: np.ndarray, kind: BranchType, aside: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Newton's at this value of the key; and du/dp, by a difference with the value `aside`."""
        residual, imposed = self.rhs(x)
        differences = self.rhs(np.append(x[:-1], aside)) - [residual, imposed]
        by_key, imposed_by_key = differences / (aside - x[-1])
        if not (present := list(kind.present)):
            return imposed - x, imposed_by_key
        dynamics, u = self.local(x)

        def solved(load: np.ndarray) -> np.ndarray:
            change = np.zeros_like(u)
            change[present] = system.solve(self.fields(load)[present][:, dynamics.space.ids])
            return self.whole(x[-1], change, 0)

        borders = [*filter(None, [self._totals(x, u, present)]), *self._phases(dynamics, u, kind)]
        constraints = None
        if borders:
            columns, rows = zip(*borders, strict=True)
            constraints = np.concatenate(columns), np.concatenate(rows)
        with closing(Coupled(dynamics, present, u)) as system:
            system.factor_shifted(_INERTIA * self.least_speed, 0.0, u, constraints=constraints)
            return imposed - x + solved(residual), imposed_by_key + solved(by_key)

    def _totals(self, x: np.ndarray, u: np.ndarray, present: list[int]) -> Correction | None:
        if not self.roles.flow.conserved:
            return None
        return self.conserved(float(x[-1])).constraints(u, present)

    def _phases(self, dynamics: Dynamics, u: np.ndarray, kind: BranchType) -> list[Correction]:
        """The constraints that keep a pattern from sliding."""
        space, present, borders = dynamics.space, list(kind.present), []
        sizes = global_max(space.comm, np.abs(u[present]).max(axis=1, initial=0))[:, None]
        for pin in kind.pins:
            if pin[present].any():
                row = pin[present][:, space.ids] * space.own_mass
                borders.append(((sizes**2 * row)[None, :, : space.owned], row[None]))
        return borders

    def spectrum(
        self, x: np.ndarray, kind: BranchType, unstable: int
    ) -> tuple[list[complex], list[np.ndarray]]:
        """Among those present: all eigenvalues that grow, then some that do not; and their modes.

        `unstable` is how many to expect.
        """
        (dynamics, u), present = self.local(x), list(kind.present)
        if not present:
            return [], []
        balanced, slowest = drift_logs(dynamics, u, present), 1 / self.finest.clock.end
        linear = Linearisation(dynamics, u, present, balanced, slowest, self._totals(x, u, present))
        found = linear.rightmost(unstable + kind.neutral + _SPARE, MOST_MODES + 1, check_all=False)
        self.speed, self.least_speed = linear.speed, linear.least_speed
        kept = np.sort(np.argsort(np.abs(found.values), kind="stable")[kind.neutral :]).tolist()
        fields = np.zeros((len(kept), *u.shape))
        for field, k in zip(fields, kept, strict=True):
            field[present] = found.field(k)
        return [found.values[k] for k in kept], list(fields)


def _fineness(setup: Setup) -> tuple[float, ...]:
    domain = setup.place.domain
    return setup.method.upwind, cell_count(domain), domain.refine, -domain.size
