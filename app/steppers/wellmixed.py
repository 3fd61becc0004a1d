"""`adaptive` on a point, by SciPy's LSODA, which changes between Adams' and BDF methods itself.

It runs in legs, each started afresh. A checkpoint holds the start of the leg under way, so a
resumed run takes the very steps of an unbroken one. Outputs are read off its interpolant.

Most legs are uneventful, and `odeint` takes the same steps through those in one call.
"""

import math
import warnings
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import LSODA, Radau, odeint

from ecotone.formulas.expression import Expr, density
from ecotone.formulas.timeline import SAME_TIME
from ecotone.inputs.sections.events import just_after
from ecotone.inputs.values import Clock
from ecotone.kernels.scalar import scalar_function
from ecotone.solvers.single import TOO_LARGE
from ecotone.space.operators.equations import Equations
from ecotone.space.operators.reactions import harvest_of, reaction_of
from ecotone.steppers.failure import blow_up
from ecotone.steppers.interface import Moment, Resumable, Saved

_STRICTER = 0.01  # LSODA's errors add up to some hundred times those of a Runge-Kutta pair
_FINEST = 3e-14  # SciPy refuses a relative tolerance below 100 roundings
_LEG = 2000  # steps: starting afresh costs about 40
_DEPTH = 1e-12  # errors are relative down to this share of a density at the leg's start
_FALLEN = 1e-5  # a leg ends when a density has fallen to this share, to renew its tolerance
_CAUGHT = 1e-6  # share of a density down to which errors in its catch are relative
_FIRST_LOOK = 1024  # numbers that are worked out ahead before a check; then twice as many
_GLANCE = 1e-3  # of the shortest time scale: how far ahead a species at 0 is sized up


class _PrecomputedRows(NamedTuple):
    """A whole leg, which stands in for the solver that has finished it."""

    t: float
    y: np.ndarray
    times: np.ndarray
    states: np.ndarray
    steps: int
    status: str = "finished"


class _Eventful(Exception):
    """The leg has to be taken step by step."""


class WellMixedStepper(Resumable):
    def __init__(self, equations: Equations, clock: Clock) -> None:
        self.equations, self.clock, system = equations, clock, equations.system
        trees = [reaction_of(system, name) for name in equations.names]
        trees += [harvest_of(system, name) * density(name) for name in equations.names]
        sampler, tables = equations.space.sampler(), equations.space.data.tables

        def given(node: Expr, t: float) -> Any:
            return tables[node.value].once(t) if node.op == "table" else sampler(node, t)

        self._change = scalar_function(trees, equations.index, given)
        self._expected: np.ndarray | None = None
        fields = equations.initial()
        self.t, self.steps, self._implicit = 0.0, 0, 0
        self._state = np.append(fields, np.zeros(len(fields)))  # densities, then catches
        self._solver: Any = None
        self._first, self._ended, self._peaks = (0, 0), False, [0.0]  # of the leg under way

    def restart(self, moment: Moment) -> None:
        self.t, self._state, self._solver = moment.t, np.append(moment.fields, moment.catch), None

    def expect(self, times: np.ndarray) -> None:
        self._expected = times

    def advance(self, target: float, budget: int) -> Moment | None:
        if not self._covers(target):
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                while not self._covers(target):
                    if (budget := budget - 1) < 0:
                        return None
                    self._step(target)
        count, solver = len(self.equations.names), self._solver
        if isinstance(solver, _PrecomputedRows) and target == self.barrier:
            return Moment(target, solver.y[:count, None], solver.y[count:])
        if isinstance(solver, _PrecomputedRows):
            states = solver.states[:, solver.times >= target]
            return Moment(solver.times[solver.times >= target], states[:count], states[count:])
        state = self._state if self.t >= target else solver.dense_output()(target - self.t)
        return Moment(target, state[:count, None], state[count:])

    def current(self) -> Moment:
        """At the start of the leg under way."""
        densities, catch = np.split(self._state, 2)
        return Moment(self.t, densities[:, None], catch)

    def _covers(self, target: float) -> bool:
        return self.t >= target or bool(self._solver and self._solver.t >= target - self.t)

    def _step(self, target: float) -> None:
        if (solver := self._solver) is None:
            return self._begin(LSODA, target)
        if self._ended:
            self.t = self._until if solver.status == "finished" else self.t + solver.t
            self._state, self._solver = solver.y, None
            return
        before = solver.t, solver.y
        try:
            solver.step()
        except ValueError:  # Radau's Jacobian is not finite
            solver.status = "failed"
        sizes = list(map(abs, solver.y.tolist()[: len(self._peaks)]))
        if (
            solver.status == "failed"
            or not all(u < TOO_LARGE for u in sizes)
            or solver.t == before[0]
        ):
            self.t, self._state = self.t + before[0], before[1]
            if isinstance(solver, Radau):
                raise self._failure()
            return self._begin(Radau, target)  # slower, but it keeps its head at a kink
        self.steps, self._implicit = self.steps + 1, self._implicit + bool(solver.njev)
        self._peaks = list(map(max, self._peaks, sizes))
        self._ended = (
            solver.status == "finished"
            or self.steps - self._first[0] >= _LEG
            or any(0 < u < _FALLEN * peak for u, peak in zip(sizes, self._peaks, strict=True))
        )

    def _failure(self) -> Exception:
        return blow_up(self.equations, self.t, self.current().fields, "Try a larger time.tolerance")

    def _begin(self, method: Any, target: float) -> None:
        """The solver's own clock starts at 0, where short steps keep their digits."""
        first, last = self.equations.timeline.piece(start := self.t)
        end = max(self.clock.end, target)
        end = self.barrier if self.barrier <= just_after(end) else end
        self._until = last if last < end * (1 - SAME_TIME) else end
        span, count = self._until - start, len(self.equations.names)

        def change(t: float, state: np.ndarray) -> list[float]:
            t += start
            return self._change(first if t < first else last if t > last else t, state.tolist())

        sizes, rates = np.abs(self._state[:count]), np.abs(change(0.0, self._state))[:count]
        if not np.isfinite(rates).all():
            raise self._failure()
        glance = _GLANCE / max(1 / span, self._speed(change))
        self._peaks, present = sizes.tolist(), sizes > 0
        for _ in range(0 if present.all() else count):  # a species may be fed through others
            ahead = np.where(present, self._state[:count], sizes)
            gains = np.abs([change(t, ahead) for t in np.linspace(0, span, 5).tolist()])
            sizes = np.where(sizes > 0, sizes, glance * np.nan_to_num(gains).max(axis=0)[:count])
        sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        rtol = max(_STRICTER * self.clock.tolerance, _FINEST)
        # A species that dies out in finite time gets there once its error is time's own.
        atol = rtol * _DEPTH * sizes + SAME_TIME * start * rates * present
        atol = np.append(atol, rtol * _CAUGHT * sizes) + 1e-300
        first_step = glance * (_GLANCE if present.all() else _GLANCE**3)
        longest = self.clock.longest_step
        self._first, self._solver = (self.steps, self._implicit), None
        short = self.steps * span <= _LEG * start  # at the pace so far
        if method is LSODA and short and self._expected is not None:
            options = {"h0": first_step, "hmax": longest or 0.0, "rtol": rtol, "atol": atol}
            with suppress(_Eventful):
                self._solver = self._ahead(change, self._expected, options)
                self.steps += self._solver.steps
        self._ended = self._solver is not None
        self._solver = self._solver or method(
            change, 0.0, self._state, span,
            first_step=first_step, max_step=longest or math.inf, rtol=rtol, atol=atol,
        )  # fmt: skip

    def _ahead(self, change: Any, times: np.ndarray, options: Any) -> _PrecomputedRows:
        """Raises _Eventful where `_step` might end the leg early, or count an implicit step."""
        start, span = self.t, self._until - self.t
        times = times[(times > start) & (times - start <= span)]
        times = times[just_after(times) < self.barrier]  # a row at an event comes after it
        seen, due = self._state.tolist(), _FIRST_LOOK

        def look() -> None:
            states = np.fromiter(seen, float).reshape(-1, len(self._state))
            sizes = np.abs(states[:, : len(self._peaks)])
            # These are trial states, so keep a margin.
            fallen = (sizes > 0) & (sizes < 2 * _FALLEN * np.maximum.accumulate(sizes))
            if fallen.any() or not sizes.max() < TOO_LARGE or len(sizes) > 2 * _LEG:
                raise _Eventful

        def watched(state: np.ndarray, t: float) -> list[float]:
            nonlocal due
            seen.extend(state.tolist())
            if len(seen) > due:
                due *= 2
                look()
            return change(t, state)

        def jacobian(state: np.ndarray, t: float) -> None:
            raise _Eventful

        states, facts = odeint(
            watched, self._state, np.concatenate([[0], times - start, [span]]), Dfun=jacobian,
            tcrit=[span], mxstep=_LEG, full_output=True, **options,
        )  # fmt: skip
        seen.extend(states[-1])
        if "success" not in facts["message"] or facts["nst"][-1] >= _LEG:
            raise _Eventful
        look()
        return _PrecomputedRows(span, states[-1], times, states[1:-1].T, int(facts["nst"][-1]))

    def _speed(self, change: Any) -> float:
        """Of the fastest species that is there, from how its own change answers a nudge."""
        state, speed = self._state, 0.0
        now = change(0.0, state)
        for i in np.flatnonzero(np.abs(state[: len(self.equations.names)]) > 1e-280):
            nudged = change(0.0, state * (1 + _GLANCE * (np.arange(len(state)) == i)))
            rates = abs(now[i] / state[i]), abs((nudged[i] - now[i]) / state[i]) / _GLANCE
            speed = max(speed, *(rate for rate in rates if rate < math.inf))
        return speed

    def save(self) -> Saved:
        steps, implicit = self._first if self._solver else (self.steps, self._implicit)
        _, fields, catch = self.current()
        return Saved({"steps": steps, "t": self.t, "implicit_steps": implicit}, catch, fields)

    def restore(self, saved: Saved) -> None:
        self.steps, self.t = saved.facts["steps"], saved.facts["t"]
        self._implicit = saved.facts["implicit_steps"]
        self._state, self._solver = np.append(saved.fields, saved.sums), None

    def statistics(self) -> dict[str, int]:
        return {"iterations": 0, "rejected_steps": 0, "implicit_steps": self._implicit}

    def close(self) -> None:
        """It holds nothing of PETSc's."""
