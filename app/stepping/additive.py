"""One implicit-explicit step, with its error estimate."""

import numpy as np

from ecotone.stepping.coupled import Coupled
from ecotone.stepping.dynamics import Dynamics
from ecotone.stepping.solving import SpeciesSolver
from ecotone.stepping.tableaus import ADDITIVE
from ecotone.stepping.trial import Trial, largest_values


class AdditiveStep:
    """L u is implicit and F - L u explicit, which keeps the order whatever L is.

    L is the transport at the start of the step or, if `coupled`, the whole Jacobian there.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics, self.equations, self.space = dynamics, dynamics.equations, dynamics.space
        self.solvers: dict[tuple[int, bool], SpeciesSolver] = {}
        self._loaded: dict[tuple[int, bool], tuple[float, np.ndarray]] = {}

    def _solve(self, i: int, shift: float, b: np.ndarray, x: np.ndarray) -> None:
        """(M + shift T) x = b, where `x` comes with its fixed values."""
        space, transport, key = self.space, self.equations.transports[i], (i, shift > 0)
        if not shift and self.equations.method.lumped:
            fixed = x[transport.fixed]
            x[: space.owned] = b / space.mass[: space.owned]
            space.halo.forward(x)
            x[transport.fixed] = fixed
            return
        if key not in self.solvers:
            symmetric = transport.symmetric or not shift
            self.solvers[key] = SpeciesSolver(space, self.equations.method, symmetric)
        solver = self.solvers[key]
        values = solver.matrix.values
        if key not in self._loaded or abs(self._loaded[key][0] - shift) > 1e-12 * shift:
            values[: space.pattern.count] = self.dynamics.mass.data + shift * self._frozen[i].data
            self._loaded[key] = shift, transport.constrain(values)
            solver.changed()
        fixed = x[transport.fixed]
        transport.lift(values, self._loaded[key][1], x, b)
        solver.solve(b, x)
        x[transport.fixed] = fixed

    def __call__(self, t: float, h: float, u: np.ndarray, coupled: bool) -> Trial:
        dynamics, equations, owned = self.dynamics, self.equations, self.space.owned
        everyone, start = range(len(u)), dynamics.stage(t, u)
        shift = h * ADDITIVE.implicit[1, 1]
        self._frozen = [dynamics.transport(i, start) for i in everyone]
        for i in everyone:
            if equations.transports[i].moving:
                self._loaded.pop((i, True), None)
        system = Coupled(dynamics, everyone, u) if coupled else None
        try:
            if system:
                jacobian = dynamics.jacobian(t, u, everyone)
                system.factor(matrix := system.mass - shift * jacobian)
            forces, linear = np.zeros((2, len(ADDITIVE.weights), len(u), owned))
            held, catch = np.array([dynamics.mass @ field for field in u]), np.zeros(len(u))
            stage = u
            for s, time in enumerate((t + h * ADDITIVE.times).tolist()):
                if s:
                    b = held + _weighted(h * ADDITIVE.explicit[s], forces)
                    b += _weighted(h * (ADDITIVE.implicit - ADDITIVE.explicit)[s, :s], linear)
                    stage = np.zeros_like(u)
                    equations.impose(time, stage)
                    if system:
                        stage += system.solve(b - (matrix @ stage.ravel()).reshape(b.shape))
                    else:
                        for i in everyone:
                            self._solve(i, shift, b[i], stage[i])
                forces[s] = dynamics.force(time, stage)
                if system:
                    linear[s] = (jacobian @ stage.ravel()).reshape(held.shape)
                else:
                    for i in everyone:
                        linear[s, i] = -(self._frozen[i] @ stage[i])
                catch += h * ADDITIVE.weights[s] * equations.harvest(time, stage)
        finally:
            if system:
                system.close()
        new, error = np.zeros((2, *u.shape))
        equations.impose(t + h, new)
        b = held + _weighted(h * ADDITIVE.weights, forces)
        difference = _weighted(h * (ADDITIVE.weights - ADDITIVE.embedded), forces)
        for i in everyone:
            self._solve(i, 0, b[i], new[i])
            self._solve(i, 0, difference[i], error[i])
        return Trial(new, largest_values(error, owned), catch)

    def close(self) -> None:
        for solver in self.solvers.values():
            solver.close()
        self.solvers, self._loaded = {}, {}


def _weighted(weights: np.ndarray, stages: np.ndarray) -> np.ndarray:
    flat = stages.reshape(len(stages), -1)[: len(weights)]
    return np.asarray(weights @ flat).reshape(stages.shape[1:])
