"""One step of Kennedy and Carpenter's additive Runge-Kutta pair, with its error estimate."""

import math
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from ecotone.parallel import global_max
from ecotone.solvers.coupled import Coupled
from ecotone.solvers.newton import newton
from ecotone.solvers.options import SolverOptions, given_options
from ecotone.solvers.single import SpeciesSolver, load_sizes
from ecotone.space.operators.dynamics import Dynamics
from ecotone.space.operators.state import Stage, Times
from ecotone.steppers.adaptive.attempt import StepAttempt
from ecotone.steppers.adaptive.tableaus import ADDITIVE

# Each stage's share of F and of what is `moved` at those before it, in turn.
_MIXING = np.dstack([ADDITIVE.explicit, ADDITIVE.explicit - ADDITIVE.implicit]).reshape(6, -1)
_NEWTON = 3  # iterations a stage: a fixed count keeps a replayed step smooth in its densities
_SLOTS, _SMALL = 31, 5000  # factors kept for replayed steps, on meshes up to so many nodes


class AdditiveStep:
    """The transport at the start of the step and the inflow are implicit, and the rest explicit.

    If `coupled`, everything is implicit: the pair's implicit half alone, by Newton's method.

    If it `keeps_stages`, `stages` are the states of the last step. A `transposed` one is only for
    an adjoint's solves.
    """

    def __init__(
        self, dynamics: Dynamics, keeps_stages: bool = False, transposed: bool = False
    ) -> None:
        self.keeps_stages, self.stages = keeps_stages, list[np.ndarray]()
        self.transposed, self.slot = transposed, 1  # the second is that of the last step's factors
        self.dynamics, self.equations, self.space = dynamics, dynamics.equations, dynamics.space
        self.solvers: dict[tuple[int, int], SpeciesSolver] = {}  # by species and slot
        self._loaded: dict[tuple[int, int], tuple[float, np.ndarray]] = {}

    def __call__(
        self, times: Times, h: float, u: np.ndarray, coupled: bool, judged: bool
    ) -> StepAttempt:
        """Unless `judged`, only the fields count."""
        self.stages = []
        if not coupled:
            return self._split(times, h, u, judged)
        system = Coupled(self.dynamics, range(len(u)), u)
        try:
            return self._whole(system, times, h, u)
        finally:
            system.close()

    def _whole(self, system: Coupled, times: Times, h: float, u: np.ndarray) -> StepAttempt:
        dynamics, equations, shift = self.dynamics, self.equations, h * ADDITIVE.implicit[1, 1]
        system.factor_shifted(1 / shift, times.values[0], u)
        held = (dynamics.mass @ u.T).T
        derivatives = np.zeros((len(ADDITIVE.weights), *held.shape))
        fields, catch, unsolved = u.copy(), np.zeros(len(u)), np.zeros_like(u)

        def stage_at(s: int, fields: np.ndarray) -> Stage:
            return Stage(times, s, equations.index, fields[None])

        def correction(s: int, known: np.ndarray, fields: np.ndarray) -> np.ndarray:
            change = (known - (dynamics.mass @ fields.T).T) / shift
            return system.solve(change + dynamics.rhs(stage_at(s, fields)))

        for s, row in enumerate(ADDITIVE.implicit):
            equations.impose(times.values[s], fields)
            if s:
                known = held + h * np.tensordot(row[:s], derivatives[:s], 1)
                fields, last, _ = newton(fields, partial(correction, s, known), _NEWTON)
                # F itself would magnify what Newton's method left, by the stiffness.
                derivatives[s] = ((dynamics.mass @ fields.T).T - known) / shift
                unsolved = np.maximum(unsolved, np.abs(last))
            else:
                derivatives[s] = dynamics.rhs(stage_at(s, fields))
            catch += h * ADDITIVE.weights[s] * equations.harvest.at(stage_at(s, fields))
            if self.keeps_stages:
                self.stages.append(fields.copy())
        # Through the same matrix, so that errors which die at once do not count.
        estimate = h * np.tensordot(ADDITIVE.weights - ADDITIVE.embedded, derivatives, 1)
        error = system.solve(estimate / shift)
        return StepAttempt.of(fields, np.abs(error) + unsolved, catch, self.space.owned)

    def freeze(self, stage: Stage) -> csr_array:
        """Solves are with the transport T at this stage, from now on."""
        transport = self.dynamics.transport(stage)
        self._frozen = transport.data.reshape(len(self.equations.names), -1)
        if self.transposed:
            self._frozen = np.array([self.space.pattern.transposed(row) for row in self._frozen])
        for i, each in enumerate(self.equations.transports):
            if each.moving:
                self._loaded.pop((i, 1), None)
        return transport

    def _split(self, times: Times, h: float, u: np.ndarray, judged: bool) -> StepAttempt:
        equations, count, shift = self.equations, len(ADDITIVE.weights), h * ADDITIVE.implicit[1, 1]
        dynamics, mixing = self.dynamics, h * _MIXING
        self.slot = slot = self._slot_for(h, replayed=not judged)
        opposed = self.freeze(stage := Stage(times, 0, equations.index, u[None]))
        held = np.concatenate([dynamics.mass @ row for row in u])
        derivatives, catch = np.empty((2 * count, len(held))), np.zeros(len(u))
        for s in range(count):
            if s:
                stage = Stage(times, s, equations.index, u[None])
                load = held + mixing[s, : 2 * s] @ derivatives[: 2 * s]
                dynamics.add_inflow(stage, shift, load)
                stage.store = self.solved(shift, load, stage.t, slot)[None]
            if self.keeps_stages:
                self.stages.append(stage.store[0])
            derivatives[2 * s + 1] = moved = dynamics.moved(stage, opposed)
            still_current = s == 0 or not dynamics.moving
            derivatives[2 * s] = dynamics.rhs(stage, moved if still_current else None).ravel()
            if judged and ADDITIVE.weights[s]:
                catch += h * ADDITIVE.weights[s] * equations.harvest.at(stage)
        new = self.solved(0, held + h * ADDITIVE.weights @ derivatives[::2], times.values[-1])
        if not judged:
            return StepAttempt(new, *np.zeros((3, len(u))))
        error = self.solved(0, h * (ADDITIVE.weights - ADDITIVE.embedded) @ derivatives[::2])
        return StepAttempt.of(new, error, catch, self.space.owned)

    def _slot_for(self, h: float, replayed: bool) -> int:
        """A replay comes to the same lengths again and again, so each keeps its own factors."""
        if replayed and not self.dynamics.moving and self.space.node_count <= _SMALL:
            return 2 + round(1e6 * math.log(h)) % _SLOTS
        return 1

    def solved(
        self, shift: float, b: np.ndarray, t: float | None = None, slot: int = 0
    ) -> np.ndarray:
        """(M + shift T)^-1 b, with the fixed values of time t, or else 0.

        The factors are kept in this `slot`. Slot 0 is for M itself.
        """
        equations, space = self.equations, self.space
        x, b = np.zeros(equations.fixed.shape), b.reshape(len(equations.names), space.owned)
        if t is not None:
            equations.impose(t, x)
        given = x[equations.fixed]
        if not shift and equations.method.lumped:
            x[:, : space.owned] = b / space.mass[: space.owned]
        else:
            for i, transport in equations.bounded:
                values = self._solver((i, slot), shift).matrix.values
                transport.dirichlet.lift(values, self._loaded[i, slot][1], x[i], b[i])
            for i, size in enumerate(load_sizes(space, b)):
                if size:
                    self._solver((i, slot), shift).solve(b[i], size, x[i])
        space.halo.forward(x)
        x[equations.fixed] = given
        return x

    def smoothed(self, span: float, b: np.ndarray) -> np.ndarray:
        """Roughly (M / span + T)^-1 b, with 0 on the fixed nodes."""
        fixed, owned = self.equations.fixed, self.space.owned
        x, loads = np.zeros(fixed.shape), np.where(fixed[:, :owned], 0, span * b)
        for i in np.flatnonzero(global_max(self.space.comm, b.any(axis=1))).tolist():
            x[i, :owned] = self._solver((i, 1), span).cycle(loads[i])
        x[fixed] = 0
        self.space.halo.forward(x)
        return x

    def _solver(self, key: tuple[int, int], shift: float) -> SpeciesSolver:
        transport = self.equations.transports[key[0]]
        if key not in self.solvers:
            symmetric = transport.symmetric or not shift
            method, names, options = self.equations.method, self.equations.names, None
            if given_options(method, names):
                options = SolverOptions(method, names, names[key[0]])
            self.solvers[key] = SpeciesSolver(self.space, method, symmetric, options)
        solver = self.solvers[key]
        if key not in self._loaded or abs(self._loaded[key][0] - shift) > 1e-12 * shift:
            values = solver.matrix.values
            values[: self.space.pattern.count] = (
                self.dynamics.mass.data + shift * self._frozen[key[0]]
            )
            self._loaded[key] = shift, transport.dirichlet.constrain(values)
            solver.changed()
        return solver

    def close(self) -> None:
        for solver in self.solvers.values():
            solver.close()
        self.solvers, self._loaded = {}, {}
