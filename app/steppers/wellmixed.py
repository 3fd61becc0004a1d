"""`adaptive` on a point, by SciPy's LSODA, which changes between Adams' and BDF methods itself.

It runs in legs, each started afresh. A checkpoint holds the start of the leg under way, so a
resumed run takes the very steps of an unbroken one. Outputs are read off its interpolant.
"""

import math
import warnings
from typing import Any

import numpy as np
from scipy.integrate import LSODA, Radau

from ecotone.formulas.expression import density
from ecotone.formulas.timeline import SAME_TIME
from ecotone.inputs.values import Clock
from ecotone.kernels.scalar import scalar_function
from ecotone.solvers.single import TOO_LARGE
from ecotone.space.operators.equations import Equations
from ecotone.space.operators.reactions import harvest_of, reaction_of
from ecotone.steppers.failure import blow_up
from ecotone.steppers.interface import Moment, Saved, Stepper

_STRICTER = 0.01  # LSODA's errors add up to some hundred times those of a Runge-Kutta pair
_FINEST = 3e-14  # SciPy refuses a relative tolerance below 100 roundings
_LEG = 2000  # steps: starting afresh costs about 40
_DEPTH = 1e-12  # errors are relative down to this share of a density at the leg's start
_FALLEN = 1e-5  # a leg ends when a density has fallen to this share, to renew its tolerance
_CAUGHT = 1e-6  # share of a density down to which errors in its catch are relative
_GLANCE = 1e-3  # of the shortest time scale: how far ahead a species at 0 is sized up


class WellMixedStepper(Stepper):
    def __init__(self, equations: Equations, clock: Clock) -> None:
        self.equations, self.clock, system = equations, clock, equations.system
        trees = [reaction_of(system, name) for name in equations.names]
        trees += [harvest_of(system, name) * density(name) for name in equations.names]
        self._change = scalar_function(trees, equations.index, equations.space.sampler())
        self.start(equations.initial())

    def start(self, fields: np.ndarray) -> None:
        self.t, self.steps, self._implicit = 0.0, 0, 0
        self._state = np.append(fields, np.zeros(len(fields)))  # densities, then catches
        self._solver: Any = None
        self._first, self._ended, self._peaks = (0, 0), False, np.zeros(0)  # of the leg under way

    def advance(self, target: float, budget: int) -> Moment | None:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            while self.t < target and not (self._solver and self._solver.t >= target - self.t):
                if (budget := budget - 1) < 0:
                    return None
                self._step(target)
        state = self._state if self.t >= target else self._solver.dense_output()(target - self.t)
        densities, catch = np.split(state, 2)
        return Moment(target, densities[:, None], catch)

    def _step(self, target: float) -> None:
        if self._solver is None:
            self._begin(LSODA, target)
        solver, count = self._solver, len(self.equations.names)
        if self._ended:
            self.t = self._until if solver.status == "finished" else self.t + solver.t
            self._state, self._solver = solver.y, None
            return
        before = solver.t, solver.y
        try:
            solver.step()
        except ValueError:  # Radau's Jacobian is not finite
            solver.status = "failed"
        sizes = np.abs(solver.y[:count])
        if solver.status == "failed" or not sizes.max() < TOO_LARGE or solver.t == before[0]:
            self.t, self._state = self.t + before[0], before[1]
            if isinstance(solver, Radau):
                raise self._failure()
            return self._begin(Radau, target)  # slower, but it keeps its head at a kink
        self.steps, self._implicit = self.steps + 1, self._implicit + bool(solver.njev)
        self._peaks = np.maximum(self._peaks, sizes)
        self._ended = (
            solver.status == "finished"
            or self.steps - self._first[0] >= _LEG
            or bool(((sizes < _FALLEN * self._peaks) & (sizes > 0)).any())
        )

    def _failure(self) -> Exception:
        densities = np.split(self._state, 2)[0][:, None]
        return blow_up(self.equations, self.t, densities, "Try a larger time.tolerance")

    def _begin(self, method: Any, target: float) -> None:
        """The solver's own clock starts at 0, where short steps keep their digits."""
        first, last = self.equations.timeline.piece(start := self.t)
        end = max(self.clock.end, target)
        self._until = last if last < end * (1 - SAME_TIME) else end
        span, count = self._until - start, len(self.equations.names)

        def change(t: float, state: np.ndarray) -> list[float]:
            return self._change(min(max(start + t, first), last), state.tolist())

        sizes, slopes = np.abs(self._state[:count]), np.abs(change(0.0, self._state))[:count]
        if not np.isfinite(slopes).all():
            raise self._failure()
        glance = _GLANCE / max(1 / span, self._speed(change))
        self._peaks = sizes
        for _ in range(count if not sizes.all() else 0):  # a species may be fed through others
            ahead = np.where(self._peaks > 0, self._state[:count], sizes)
            gains = np.abs([change(t, ahead) for t in np.linspace(0, span, 5).tolist()])
            sizes = np.where(sizes > 0, sizes, glance * np.nan_to_num(gains).max(axis=0)[:count])
        sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        rtol = max(_STRICTER * self.clock.tolerance, _FINEST)
        # A species that dies out in finite time gets there once its error is time's own.
        atol = rtol * _DEPTH * sizes + SAME_TIME * start * slopes * (self._peaks > 0)
        self._solver = method(
            change, 0.0, self._state, span,
            first_step=glance * (_GLANCE if self._peaks.all() else _GLANCE**3),
            max_step=self.clock.longest_step or math.inf,
            rtol=rtol, atol=np.append(atol, rtol * _CAUGHT * sizes) + 1e-300,
        )  # fmt: skip
        self._first, self._ended = (self.steps, self._implicit), False

    def _speed(self, change: Any) -> float:
        """Of the fastest species that is there, from how its own change answers a nudge."""
        state, speed = self._state, 0.0
        now = change(0.0, state)
        for i in np.flatnonzero(np.abs(np.split(state, 2)[0]) > 1e-280):
            nudged = change(0.0, state * (1 + _GLANCE * (np.arange(len(state)) == i)))
            rates = abs(now[i] / state[i]), abs((nudged[i] - now[i]) / state[i]) / _GLANCE
            speed = max(speed, *(rate for rate in rates if rate < math.inf))
        return speed

    def save(self) -> Saved:
        steps, implicit = self._first if self._solver else (self.steps, self._implicit)
        densities, catch = np.split(self._state, 2)
        facts = {"steps": steps, "t": self.t, "implicit_steps": implicit}
        return Saved(facts, catch, densities[:, None])

    def restore(self, saved: Saved) -> None:
        self.steps, self.t = saved.facts["steps"], saved.facts["t"]
        self._implicit = saved.facts["implicit_steps"]
        self._state, self._solver = np.append(saved.fields, saved.sums), None

    def statistics(self) -> dict[str, int]:
        return {"iterations": 0, "rejected_steps": 0, "implicit_steps": self._implicit}

    def close(self) -> None:
        """It holds nothing of PETSc's."""
