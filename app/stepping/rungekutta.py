"""One step of either pair, with its error estimate."""

from typing import NamedTuple

import numpy as np

from ecotone.stepping.cache import compiled
from ecotone.stepping.coupled import Coupled
from ecotone.stepping.dynamics import Dynamics
from ecotone.stepping.machine import magnitude
from ecotone.stepping.solving import SpeciesSolver
from ecotone.stepping.tableaus import ADDITIVE, EXPLICIT


class Trial(NamedTuple):
    fields: np.ndarray
    errors: np.ndarray  # per species, the largest on this rank
    catch: np.ndarray


class ExplicitStep:
    """For lumped mass."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        shape = len(dynamics.assemblers), dynamics.space.size
        self.slopes, self.scratch = np.zeros((len(EXPLICIT.weights), *shape)), np.zeros(shape)
        self._rows = np.arange(len(EXPLICIT.weights))
        self._first: np.ndarray | None = None  # the fields whose slope is the first row
        self._last: np.ndarray | None = None

    def __call__(self, t: float, h: float, u: np.ndarray) -> Trial:
        """`u` must not change between calls: its slope may be known from the last one."""
        dynamics, equations, rows = self.dynamics, self.dynamics.equations, self._rows
        if u is self._last:
            rows[[0, -1]] = rows[[-1, 0]]
        elif u is not self._first:
            dynamics.slope(t, u, self.slopes[rows[0]])
        stage, catch = np.empty_like(u), EXPLICIT.weights[0] * equations.harvest(t, u)
        for s, time in enumerate((t + h * EXPLICIT.times).tolist()[1:], start=1):
            _combine(u, h * EXPLICIT.explicit[s, :s], rows, self.slopes, stage)
            dynamics.space.halo.forward(stage)
            equations.impose(time, stage)
            dynamics.slope(time, stage, self.slopes[rows[s]])
            if EXPLICIT.weights[s] and len(equations.harvest.species):
                catch += EXPLICIT.weights[s] * equations.harvest(time, stage)
        self._first, self._last = u, stage
        weights = h * (EXPLICIT.weights - EXPLICIT.embedded)
        _combine(u[:0], weights, rows, self.slopes, self.scratch)
        return Trial(stage, largest_values(self.scratch, dynamics.space.owned), h * catch)


@compiled
def _combine(
    base: np.ndarray, weights: np.ndarray, rows: np.ndarray, slopes: np.ndarray, out: np.ndarray
) -> None:
    """out = base, if it has rows, + sum of weights[k] slopes[rows[k]], a cached piece at a time."""
    for i in range(len(out)):
        for start in range(0, out.shape[1], 1024):
            piece = range(np.uint64(start), np.uint64(min(start + 1024, out.shape[1])))
            for j in piece:
                out[i, j] = base[i, j] if len(base) else 0.0
            for k in range(len(weights)):
                weight, slope = weights[k], slopes[rows[k], i]
                if weight != 0:
                    for j in piece:
                        out[i, j] += weight * slope[j]


@compiled
def largest_values(fields: np.ndarray, owned: int) -> np.ndarray:
    sizes = np.empty(len(fields), np.int64)
    for i in range(len(fields)):
        size = 0
        for j in range(owned):
            size = max(size, magnitude(fields[i, j]))
        sizes[i] = size
    return sizes.view(np.float64)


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
