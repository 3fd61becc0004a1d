"""One implicit-explicit step, with its error estimate."""

import numpy as np

from ecotone.solvers.coupled import Coupled
from ecotone.solvers.single import SpeciesSolver
from ecotone.space.operators.dynamics import Dynamics
from ecotone.space.operators.state import Stage, Times
from ecotone.steppers.adaptive.attempt import Trial, largest_values
from ecotone.steppers.adaptive.tableaus import ADDITIVE

_MIXING = np.dstack([ADDITIVE.explicit, ADDITIVE.explicit - ADDITIVE.implicit]).reshape(6, -1)
_NEWTON = 3  # iterations a stage: a fixed count keeps a replayed step smooth in its densities


class AdditiveStep:
    """The transport at the start of the step is implicit, and the rest explicit.

    If `coupled`, everything is implicit: the pair's implicit half alone, by Newton's method.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics, self.equations, self.space = dynamics, dynamics.equations, dynamics.space
        self.solvers: dict[tuple[int, bool], SpeciesSolver] = {}
        self._loaded: dict[tuple[int, bool], tuple[float, np.ndarray]] = {}
        self._frozen = np.zeros((0, 0))  # each species' transport at the start of the step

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
            if s:  # F itself would magnify what Newton's method left, by the stiffness
                slopes[s] = ((dynamics.mass @ fields.T).T - known) / shift
                unsolved = np.maximum(unsolved, np.abs(correction))
            else:
                slopes[s] = dynamics.force(stage)
            catch += h * ADDITIVE.weights[s] * equations.harvest.at(stage)
        # Through the same matrix, so that errors which die at once do not count.
        error = system.solve(h * np.tensordot(ADDITIVE.weights - ADDITIVE.embedded, slopes, 1))
        return Trial(fields, largest_values(np.abs(error) + unsolved, self.space.owned), catch)

    def _split(self, times: Times, h: float, u: np.ndarray, judged: bool) -> Trial:
        equations, count, shift = self.equations, len(ADDITIVE.weights), h * ADDITIVE.implicit[1, 1]
        opposed = self.dynamics.transport(Stage(times, 0, equations.index, u[None]))
        self._frozen = opposed.data.reshape(len(u), -1)
        for i, transport in enumerate(equations.transports):
            if transport.moving:
                self._loaded.pop((i, True), None)
        held = (self.dynamics.mass @ u.T).T
        slopes = np.zeros((2 * count, held.size))  # F and the transport of each stage, in turn
        fields, catch = u, np.zeros(len(u))
        for s in range(count):
            if s:
                fields = np.zeros_like(u)
                equations.impose(times.values[s], fields)
                known = (h * _MIXING[s, : 2 * s] @ slopes[: 2 * s]).reshape(held.shape)
                self._solve_each(shift, held + known, fields)
            stage = Stage(times, s, equations.index, fields[None])
            slopes[2 * s] = self.dynamics.force(stage).ravel()
            slopes[2 * s + 1] = opposed @ fields.ravel()
            if judged:
                catch += h * ADDITIVE.weights[s] * equations.harvest.at(stage)
        new, error = np.zeros((2, *u.shape))
        equations.impose(times.values[-1], new)
        self._solve_each(0, held + (h * ADDITIVE.weights @ slopes[::2]).reshape(held.shape), new)
        if judged:
            difference = h * (ADDITIVE.weights - ADDITIVE.embedded) @ slopes[::2]
            self._solve_each(0, difference.reshape(held.shape), error)
        return Trial(new, largest_values(error, self.space.owned), catch)

    def _solve_each(self, shift: float, b: np.ndarray, x: np.ndarray) -> None:
        """(M + shift T) x = b, where `x` comes with its fixed values."""
        space = self.space
        for i, transport in enumerate(self.equations.transports):
            fixed, key = x[i, transport.fixed], (i, shift > 0)
            if not shift and self.equations.method.lumped:
                x[i, : space.owned] = b[i] / space.mass[: space.owned]
                space.halo.forward(x[i])
            else:
                solver = self._solver(key, shift)
                transport.lift(solver.matrix.values, self._loaded[key][1], x[i], b[i])
                solver.solve(b[i], x[i])
            x[i, transport.fixed] = fixed

    def _solver(self, key: tuple[int, bool], shift: float) -> SpeciesSolver:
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
