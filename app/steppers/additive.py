"""One implicit-explicit step, with its error estimate."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from ecotone.steppers.tableaus import ADDITIVE
from ecotone.stepping.coupled import Coupled
from ecotone.stepping.dynamics import Dynamics
from ecotone.stepping.solving import SpeciesSolver
from ecotone.stepping.stage import Stage, Times
from ecotone.stepping.trial import Trial, largest_values

_MIXING = np.dstack([ADDITIVE.explicit, ADDITIVE.explicit - ADDITIVE.implicit]).reshape(6, -1)


class AdditiveStep:
    """L u is implicit and F - L u explicit, which keeps the order whatever L is.

    L is the transport at the start of the step or, if `coupled`, the whole Jacobian there.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics, self.equations, self.space = dynamics, dynamics.equations, dynamics.space
        self.solvers: dict[tuple[int, bool], SpeciesSolver] = {}
        self._loaded: dict[tuple[int, bool], tuple[float, np.ndarray]] = {}
        self._frozen = np.zeros((0, 0))  # each species' transport at the start of the step

    def __call__(self, times: Times, h: float, u: np.ndarray, coupled: bool, judged: bool) -> Trial:
        """Unless `judged`, the errors and the catch are left out."""
        dynamics, everyone = self.dynamics, range(len(u))
        transport = dynamics.transport(Stage(times, 0, self.equations.index, u[None]))
        self._frozen, shift = transport.data.reshape(len(u), -1), h * ADDITIVE.implicit[1, 1]
        for i in everyone:
            if self.equations.transports[i].moving:
                self._loaded.pop((i, True), None)
        if not coupled:
            return self._stages(times, h, u, judged, transport, partial(self._solve_each, shift))
        system, jacobian = (
            Coupled(dynamics, everyone, u),
            dynamics.jacobian(times.values[0], u, everyone),
        )
        matrix = system.mass - shift * jacobian

        def solve(b: np.ndarray, x: np.ndarray) -> None:
            x += system.solve(b - (matrix @ x.ravel()).reshape(b.shape))

        try:
            system.factor(matrix)
            return self._stages(times, h, u, judged, -jacobian, solve)
        finally:
            system.close()

    def _stages(
        self, times: Times, h: float, u: np.ndarray, judged: bool, opposed: csr_array,
        solve: Callable[[np.ndarray, np.ndarray], None],
    ) -> Trial:  # fmt: skip
        equations, count = self.equations, len(ADDITIVE.weights)
        held = (self.dynamics.mass @ u.T).T
        slopes = np.zeros((2 * count, held.size))  # F and -L u of each stage, in turn
        fields, catch = u, np.zeros(len(u))
        for s in range(count):
            if s:
                fields = np.zeros_like(u)
                equations.impose(times.values[s], fields)
                solve(
                    held + (h * _MIXING[s, : 2 * s] @ slopes[: 2 * s]).reshape(held.shape), fields
                )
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
