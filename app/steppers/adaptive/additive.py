"""One implicit-explicit step, with its error estimate."""

import math

import numpy as np
from scipy.sparse import csr_array

from ecotone.parallel import largest
from ecotone.solvers.coupled import Coupled
from ecotone.solvers.single import SpeciesSolver
from ecotone.space.operators.dynamics import Dynamics
from ecotone.space.operators.state import Stage, Times
from ecotone.steppers.adaptive.attempt import Trial
from ecotone.steppers.adaptive.tableaus import ADDITIVE

_MIXING = np.dstack([ADDITIVE.explicit, ADDITIVE.explicit - ADDITIVE.implicit]).reshape(6, -1)
_NEWTON = 3  # iterations a stage: a fixed count keeps a replayed step smooth in its densities
_SHELVES, _SMALL = 31, 5000  # factors kept for replayed steps, on meshes up to so many nodes


class AdditiveStep:
    """The transport at the start of the step is implicit, and the rest explicit.

    If `coupled`, everything is implicit: the pair's implicit half alone, by Newton's method.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics, self.equations, self.space = dynamics, dynamics.equations, dynamics.space
        self.solvers: dict[tuple[int, int], SpeciesSolver] = {}  # by species and shelf
        self._loaded: dict[tuple[int, int], tuple[float, np.ndarray]] = {}

    def __call__(self, times: Times, h: float, u: np.ndarray, coupled: bool, judged: bool) -> Trial:
        """Unless `judged`, the errors and the catch are left out."""
        if not coupled:
            return self._split(times, h, u, judged)
        system = Coupled(self.dynamics, range(len(u)), u)
        try:
            return self._whole(system, times, h, u)
        finally:
            system.close()

    def _whole(self, system: Coupled, times: Times, h: float, u: np.ndarray) -> Trial:
        dynamics, equations, shift = self.dynamics, self.equations, h * ADDITIVE.implicit[1, 1]
        system.factor(system.mass - shift * dynamics.jacobian(times.values[0], u, system.species))
        system.subtract(dynamics.correction(times.values[0], u, system.species), shift)
        held = (dynamics.mass @ u.T).T
        slopes = np.zeros((len(ADDITIVE.weights), *held.shape))
        fields, catch, unsolved = u.copy(), np.zeros(len(u)), np.zeros_like(u)
        for s, row in enumerate(ADDITIVE.implicit):
            stage = Stage(times, s, equations.index, fields[None])
            equations.impose(stage.t, fields)
            known = held + h * np.tensordot(row[:s], slopes[:s], 1)
            for _ in range(_NEWTON if s else 0):
                residual = known + shift * dynamics.force(stage) - (dynamics.mass @ fields.T).T
                fields += (correction := system.solve(residual))
                stage.totals = {}
            if s:  # F itself would magnify what Newton's method left, by the stiffness
                slopes[s] = ((dynamics.mass @ fields.T).T - known) / shift
                unsolved = np.maximum(unsolved, np.abs(correction))
            else:
                slopes[s] = dynamics.force(stage)
            catch += h * ADDITIVE.weights[s] * equations.harvest.at(stage)
        # Through the same matrix, so that errors which die at once do not count.
        error = system.solve(h * np.tensordot(ADDITIVE.weights - ADDITIVE.embedded, slopes, 1))
        return Trial.of(fields, np.abs(error) + unsolved, catch, self.space.owned)

    def freeze(self, stage: Stage) -> csr_array:
        """Solves are with the transport T at this stage, from now on."""
        transport = self.dynamics.transport(stage)
        self._frozen = transport.data.reshape(len(self.equations.names), -1)
        for i, each in enumerate(self.equations.transports):
            if each.moving:
                self._loaded.pop((i, 1), None)
        return transport

    def _split(self, times: Times, h: float, u: np.ndarray, judged: bool) -> Trial:
        equations, count, shift = self.equations, len(ADDITIVE.weights), h * ADDITIVE.implicit[1, 1]
        dynamics = self.dynamics
        kept = not judged and not dynamics.moving and self.space.node_count <= _SMALL
        shelf = 1 + kept * (1 + round(1e6 * math.log(h)) % _SHELVES)
        opposed = self.freeze(Stage(times, 0, equations.index, u[None]))
        held = np.array([dynamics.mass @ row for row in u])
        slopes = np.empty((2 * count, held.size))  # F and the transport of each stage, in turn
        fields, catch = u, np.zeros(len(u))
        for s in range(count):
            if s:
                fields = np.zeros(u.shape)
                equations.impose(times.values[s], fields)
                known = (h * _MIXING[s, : 2 * s] @ slopes[: 2 * s]).reshape(held.shape)
                self.solve_each(shift, held + known, fields, shelf)
            stage = Stage(times, s, equations.index, fields[None])
            slopes[2 * s + 1] = moved = opposed @ fields.ravel()
            slopes[2 * s] = dynamics.force(stage, None if dynamics.moving else moved).ravel()
            if judged:
                catch += h * ADDITIVE.weights[s] * equations.harvest.at(stage)
        new, error = np.zeros((2, *u.shape))
        equations.impose(times.values[-1], new)
        self.solve_each(0, held + (h * ADDITIVE.weights @ slopes[::2]).reshape(held.shape), new)
        if judged:
            difference = h * (ADDITIVE.weights - ADDITIVE.embedded) @ slopes[::2]
            self.solve_each(0, difference.reshape(held.shape), error)
        return Trial.of(new, error, catch, self.space.owned)

    def solve_each(self, shift: float, b: np.ndarray, x: np.ndarray, shelf: int = 0) -> None:
        """(M + shift T) x = b, where `x` is 0 but for its fixed values. Shelf 0 is M's own."""
        space, lumped = self.space, not shift and self.equations.method.lumped
        for i, (transport, load, field) in enumerate(
            zip(self.equations.transports, b, x, strict=True)
        ):
            fixed = field[transport.fixed]
            if lumped:
                field[: space.owned] = load / space.mass[: space.owned]
                space.halo.forward(field)
            elif space.comm.size > 1 or load.any() or fixed.any():
                solver = self._solver((i, shelf), shift)
                transport.lift(solver.matrix.values, self._loaded[i, shelf][1], field, load)
                solver.solve(load, field)
            field[transport.fixed] = fixed

    def smoothed(self, span: float, b: np.ndarray) -> np.ndarray:
        """Roughly (M / span + T)^-1 b, with 0 on the fixed nodes."""
        x = np.zeros((len(b), self.space.size))
        for i in np.flatnonzero(largest(self.space.comm, b.any(axis=1))).tolist():
            load, fixed = span * b[i], self.equations.transports[i].own_fixed
            load[fixed] = 0
            x[i, : self.space.owned] = self._solver((i, 1), span).cycle(load)
            x[i, fixed] = 0
        self.space.halo.forward(x)
        return x

    def _solver(self, key: tuple[int, int], shift: float) -> SpeciesSolver:
        transport = self.equations.transports[key[0]]
        if key not in self.solvers:
            symmetric = transport.symmetric or not shift
            self.solvers[key] = SpeciesSolver(self.space, self.equations.method, symmetric)
        solver = self.solvers[key]
        if key not in self._loaded or abs(self._loaded[key][0] - shift) > 1e-12 * shift:
            values = solver.matrix.values
            values[: self.space.pattern.count] = (
                self.dynamics.mass.data + shift * self._frozen[key[0]]
            )
            self._loaded[key] = shift, transport.constrain(values)
            solver.changed()
        return solver

    def close(self) -> None:
        for solver in self.solvers.values():
            solver.close()
        self.solvers, self._loaded = {}, {}
