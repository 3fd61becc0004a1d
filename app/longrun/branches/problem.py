"""A scenario's steady equations, F(u, p) = 0, for every value p of one key.

A vector here is the whole of the fields, on every rank, and then p. A key may stretch the mesh,
and so move nodes between ranks; this way, they all take the same decisions from the same numbers.
"""

import math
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
from ecotone.longrun.flows.flow import Group
from ecotone.longrun.flows.scaling import balancing
from ecotone.longrun.flows.spectra import around
from ecotone.longrun.meshing import for_drift
from ecotone.parallel import Comm, global_max, reduced
from ecotone.solvers.coupled import Coupled, drift_weights, rescaled
from ecotone.space.operators.dynamics import Correction, Dynamics
from ecotone.steppers.simulation import discretise

MOST_MODES = 12  # unstable ones, beyond which no more are sought
_SPARE = 3  # eigenvalues, beyond those that were unstable last
_INERTIA = 1e-9  # of the speed, times M: keeps a singular Jacobian from stopping Newton's method
_DAMPED = 0.05  # of its frequency: a local oscillation that dies faster starts none of the whole
_KEPT, _KEPT_NODES = (4, 200), 50_000  # sets of equations, at least and at most; and their nodes
_FAR = 4  # times a frequency: from a shift so far right, nearest is nearly rightmost


class BranchType(NamedTuple):
    """What stays the same along a branch."""

    present: Group
    pins: tuple[np.ndarray, ...] = ()  # whole fields, against which a step has no integral
    neutral: int = 0  # eigenvalues that are always 0: of a conserved sum, or a pattern that slides


def changing(setup: Setup) -> list[str]:
    """The keys that leave a scenario without steady states."""
    timed = [key for key in setup.formulas_with(TIME) if not key.endswith(".initial")]
    return [f"events.{event.name}" for event in setup.system.events] + timed


class SteadyProblem:
    """Collective. `own` is the scenario's value of the key, or NaN.

    `speed` is that of the reactions, in the state that was looked at last.
    """

    def __init__(
        self, setup_at: Callable[[float], Setup], low: float, high: float, comm: Comm,
        own: float, refine: bool = True,
    ) -> None:  # fmt: skip
        self._setup_at, self.low, self.high, self.comm = setup_at, low, high, comm
        self.own = own
        ends = [for_drift(setup_at(value), comm, refine) for value in (low, high)]
        self.finest, self.upwinded = max(ends, key=lambda end: _fineness(end[0]))
        self._nodes = discretise(self.setup(low), comm, advise=False).space.node_count
        # Building the equations for a value costs more than solving them, so branches share them.
        self.dynamics = lru_cache(int(np.clip(_KEPT_NODES // self._nodes, *_KEPT)))(self._dynamics)
        with self.community((low + high) / 2) as found:
            self.roles, self.names, self.signed = found.roles, found.names, found.flow.signed
            self.speed = found.flow.speed(found.flow.initial)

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

    def community(self, value: float) -> closing[Community]:
        equations = self.dynamics(value).equations
        return closing(Community(equations, self.finest.clock, False, self.upwinded))

    def fields(self, x: np.ndarray) -> np.ndarray:
        return x[:-1].reshape(len(self.names), -1)

    def local(self, x: np.ndarray) -> tuple[Dynamics, np.ndarray]:
        """The equations at a vector's value, and this rank's fields, with their fixed values."""
        dynamics = self.dynamics(float(x[-1]))
        dynamics.equations.impose(0.0, u := self.fields(x).take(dynamics.space.ids, axis=1))
        return dynamics, u

    def whole(self, value: float, u: np.ndarray, last: float) -> np.ndarray:
        return np.append(self.dynamics(value).space.gathered(u), last)

    def rhs(self, x: np.ndarray) -> np.ndarray:
        """F; and then what the boundary makes of `x`."""
        dynamics, u = self.local(x)
        rhs = dynamics.rhs(dynamics.stage(0.0, u))
        return np.array([self.whole(x[-1], rhs, 0), self.whole(x[-1], u, x[-1])])

    def newton(self, x: np.ndarray, kind: BranchType, aside: float) -> np.ndarray:
        """Newton's step at this value of the key, and du/dp, by a difference with one `aside`."""
        here = self.rhs(x)
        slope = (self.rhs(np.append(x[:-1], aside)) - here) / (aside - x[-1])
        steps, (dynamics, u) = np.array([here[1] - x, slope[1]]), self.local(x)
        if not (present := list(kind.present)):
            return steps
        with closing(Coupled(dynamics, present, u)) as system:
            pulls = self._pulls(dynamics, u, kind)
            system.factor_shifted(_INERTIA * self.speed, 0.0, u, constraints=pulls)
            for step, load in zip(steps, (here[0], slope[0]), strict=True):
                change = np.zeros_like(u)
                change[present] = system.solve(self.fields(load)[present][:, dynamics.space.ids])
                step += self.whole(x[-1], change, 0)
        return steps

    def _pulls(self, dynamics: Dynamics, u: np.ndarray, kind: BranchType) -> list[Correction]:
        """For each pin, a term of rank one that makes the Jacobian regular."""
        space, present, parts = dynamics.space, list(kind.present), []
        sizes = global_max(space.comm, np.abs(u[present]).max(axis=1, initial=0))[:, None]
        for pin in (pin[present][:, space.ids] for pin in kind.pins if pin[present].any()):
            row = pin * space.mass * (np.arange(space.size) < space.owned)
            pull = -self.speed * sizes**2 / reduced(space.comm, np.sum(row * pin * sizes**2))
            parts.append(((pull * row)[None, :, : space.owned], row[None]))
        return parts

    def spectrum(
        self, x: np.ndarray, kind: BranchType, unstable: int
    ) -> tuple[list[complex], list[np.ndarray]]:
        """Among those present: all eigenvalues that grow, then some that do not; and their modes.

        `unstable` is how many to expect.
        """
        (dynamics, u), present = self.local(x), list(kind.present)
        if not present:
            return [], []
        shift, frequency = self._shift(dynamics, u, present)
        logs, transports = np.zeros_like(u[present]), dynamics.equations.transports
        if any(transports[i].species.velocity for i in present):
            logs += balancing(
                dynamics, [transports[i].matrix(dynamics.stage(0, u)) for i in present]
            )
        wanted = unstable + kind.neutral + _SPARE
        with closing(Coupled(dynamics, present, u)) as system:
            mass = rescaled(system.mass, logs)
            system.factor_shifted(shift, 0.0, u, logs=logs)
            while True:
                values, modes = around(system, mass, shift, wanted)
                covered = max(abs(v - shift) for v in values) > 1.001 * math.hypot(shift, frequency)
                growing = sum(value.real > 0 for value in values)
                if covered or growing > MOST_MODES or not len(values) >= wanted < 4 * MOST_MODES:
                    break
                wanted = 2 * len(values)
        kept = np.sort(np.argsort(np.abs(values), kind="stable")[kind.neutral :])
        fields = np.zeros((len(kept), *u.shape))
        fields[:, present] = np.array(modes)[kept] * drift_weights(logs)
        return [values[k] for k in kept], list(fields)

    def _shift(self, dynamics: Dynamics, u: np.ndarray, present: list[int]) -> tuple[float, float]:
        """A number to the right of all eigenvalues, and the highest frequency of one that grows."""
        rates = np.linalg.eigvals(dynamics.local_rates(0.0, u)[:, present][:, :, present])
        lively = rates[rates.real > -_DAMPED * np.abs(rates)]
        speed, top, frequency = global_max(
            dynamics.space.comm,
            [each.max(initial=0) for each in (np.abs(rates), lively.real, lively.imag)],
        ).tolist()
        self.speed = max(speed, 1 / self.finest.clock.end)
        # Movement that heeds densities can outgrow the reactions.
        steered = any(dynamics.equations.transports[i].follows for i in present)
        return max(2 * top, _FAR * frequency, self.speed * (1 if steered else 0.01)), frequency


def _fineness(setup: Setup) -> tuple[float, ...]:
    domain = setup.place.domain
    return setup.method.upwind, cell_count(domain), domain.refine, -domain.size
