"""`adaptive` on a point, by SciPy's LSODA, which changes between Adams' and BDF methods itself.

It runs in legs: stretches of time, at each of which the solver is restarted. A checkpoint holds the
start of the leg under way, so a resumed run takes the very steps of an unbroken one. Outputs are
read off the solver's interpolant.

Most legs are uneventful, and `odeint` takes the same steps through those in one call.
"""

import math
import warnings
from collections.abc import Callable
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
_FIRST_CHECK = 1024  # numbers that are worked out ahead before a check; then twice as many
_SHORT_TIME = 1e-3  # of the shortest time scale: how far ahead the size of a species at 0 is taken
_FIRST_STEP = 1e-3  # of that short time; cubed if a species starts at 0
_PERTURBATION = 1e-3  # relative, for the Jacobian's diagonal by differences
_INFLOW_SAMPLES = 5  # times in a leg at which the gain of a species at 0 is looked at
_ABSENT = 1e-280  # a density whose reciprocal leaves no room to compute

Rhs = Callable[[float, np.ndarray], list[float]]  # of the time since the leg's start, and a state


class _Counts(NamedTuple):
    steps: int
    implicit: int


class _Controls(NamedTuple):
    """Of the error and the step, in one leg."""

    rtol: float
    atol: np.ndarray
    first_step: float
    max_step: float | None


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
        self._expected: np.ndarray | None = None  # the only times that will be asked for
        fields = equations.initial()
        self.steps = self._implicit = 0
        # The rest is of the leg under way.
        self.t = 0.0  # its start
        self._state = np.append(fields, np.zeros(len(fields)))  # there: densities, then catches
        self._counts_at_start = _Counts(0, 0)
        self._solver: Any = None
        self._ended = False
        self._peaks = [0.0]  # the largest magnitude of each density

    def restart(self, moment: Moment) -> None:
        self.t = moment.t
        self._state = np.append(moment.fields, moment.catch)
        self._solver = None

    def expect(self, times: np.ndarray) -> None:
        self._expected = times

    def advance(self, target: float, budget: int) -> Moment | None:
        if not self._covers(target):
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                while not self._covers(target):
                    if budget <= 0:
                        return None
                    budget -= 1
                    self._step(target)
        count, solver = len(self.equations.names), self._solver
        if isinstance(solver, _PrecomputedRows) and target == self.barrier:
            return Moment(target, solver.y[:count, None], solver.y[count:])
        if isinstance(solver, _PrecomputedRows):
            remaining = solver.times >= target
            states = solver.states[:, remaining]
            return Moment(solver.times[remaining], states[:count], states[count:])
        state = self._state if self.t >= target else solver.dense_output()(target - self.t)
        return Moment(target, state[:count, None], state[count:])

    def current(self) -> Moment:
        """At the start of the leg under way."""
        densities, catch = np.split(self._state, 2)
        return Moment(self.t, densities[:, None], catch)

    def _covers(self, target: float) -> bool:
        """Whether the steps so far reach this time."""
        if self.t >= target:
            return True
        return self._solver is not None and bool(self._solver.t >= target - self.t)

    def _step(self, target: float) -> None:
        """Begin a leg, close one that has ended, or take one step in it."""
        solver = self._solver
        if solver is None:
            return self._begin_leg(LSODA, target)
        if self._ended:
            self.t = self._until if solver.status == "finished" else self.t + solver.t
            self._state, self._solver = solver.y, None
            return
        t_before, y_before = solver.t, solver.y
        try:
            solver.step()
        except ValueError:  # Radau's Jacobian is not finite
            solver.status = "failed"
        sizes = list(map(abs, solver.y.tolist()[: len(self._peaks)]))
        bounded = all(u < TOO_LARGE for u in sizes)
        if solver.status == "failed" or not bounded or solver.t == t_before:
            self.t += t_before
            self._state = y_before
            if isinstance(solver, Radau):
                raise self._failure()
            return self._begin_leg(Radau, target)  # slower, but it gets past a kink
        self.steps += 1
        if solver.njev:
            self._implicit += 1
        self._peaks = list(map(max, self._peaks, sizes))
        self._ended = (
            solver.status == "finished"
            or self.steps - self._counts_at_start.steps >= _LEG
            or any(0 < u < _FALLEN * peak for u, peak in zip(sizes, self._peaks, strict=True))
        )

    def _failure(self) -> Exception:
        return blow_up(self.equations, self.t, self.current().fields, "Try a larger time.tolerance")

    def _begin_leg(self, method: Any, target: float) -> None:
        """It goes at most to the next jump in the data, the next event, or the end.

        The solver's own clock starts at 0, where short steps keep their digits.
        """
        start = self.t
        first, last = self.equations.timeline.piece(start)  # the data are smooth between these
        end = max(self.clock.end, target)
        if self.barrier <= just_after(end):
            end = self.barrier
        self._until = last if last < end * (1 - SAME_TIME) else end
        span = self._until - start

        def rhs(t: float, state: np.ndarray) -> list[float]:
            t += start
            if t < first:
                t = first
            elif t > last:
                t = last
            return self._change(t, state.tolist())

        controls = self._controls(rhs, span)
        self._peaks = np.abs(self._state[: len(self.equations.names)]).tolist()
        self._counts_at_start = _Counts(self.steps, self._implicit)
        self._solver = None
        fits_in_one_leg = self.steps * span <= _LEG * start  # at the pace so far
        if method is LSODA and fits_in_one_leg and self._expected is not None:
            with suppress(_Eventful):
                self._solver = self._whole_leg(rhs, self._expected, controls)
                self.steps += self._solver.steps
                self._ended = True
                return
        self._ended = False
        self._solver = method(
            rhs,
            0.0,
            self._state,
            span,
            first_step=controls.first_step,
            max_step=controls.max_step or math.inf,
            rtol=controls.rtol,
            atol=controls.atol,
        )

    def _controls(self, rhs: Rhs, span: float) -> _Controls:
        """Tolerances in proportion to each species' size, for a leg that starts now."""
        count = len(self.equations.names)
        rates = np.abs(rhs(0.0, self._state))[:count]
        if not np.isfinite(rates).all():
            raise self._failure()
        present = np.abs(self._state[:count]) > 0
        short_time = _SHORT_TIME / max(1 / span, self._fastest_rate(rhs))
        sizes = self._typical_sizes(rhs, span, short_time)
        rtol = max(_STRICTER * self.clock.tolerance, _FINEST)
        # A species that dies out in finite time gets there once its error is time's own.
        from_rounding_of_time = np.where(present, SAME_TIME * self.t * rates, 0.0)
        density_atol = rtol * _DEPTH * sizes + from_rounding_of_time
        catch_atol = rtol * _CAUGHT * sizes
        atol = np.append(density_atol, catch_atol) + 1e-300
        first_step = short_time * (_FIRST_STEP if present.all() else _FIRST_STEP**3)
        return _Controls(rtol, atol, first_step, self.clock.longest_step)

    def _typical_sizes(self, rhs: Rhs, span: float, short_time: float) -> np.ndarray:
        """Each density's magnitude or, for one at 0, what it could gain in a `short_time`."""
        count = len(self.equations.names)
        densities = self._state[:count]
        sizes = np.abs(densities)
        present = sizes > 0
        if present.all():
            return sizes
        times = np.linspace(0, span, _INFLOW_SAMPLES).tolist()
        for _ in range(count):  # a species may be fed through a chain of others
            ahead = np.where(present, densities, sizes)
            gains = np.nan_to_num(np.abs([rhs(t, ahead) for t in times]))
            sizes = np.where(sizes > 0, sizes, short_time * gains.max(axis=0)[:count])
        return np.where(sizes > 0, sizes, sizes.max() or 1.0)

    def _whole_leg(self, rhs: Rhs, times: np.ndarray, controls: _Controls) -> _PrecomputedRows:
        """In one call of `odeint`.

        Raises _Eventful where `_step` might end the leg early, or count an implicit step.
        """
        start, span = self.t, self._until - self.t
        times = times[(times > start) & (times - start <= span)]
        times = times[just_after(times) < self.barrier]  # a row at an event comes after it
        seen = self._state.tolist()  # every state that `rhs` was given, end to end
        next_check = _FIRST_CHECK

        def check_states() -> None:
            states = np.fromiter(seen, float).reshape(-1, len(self._state))
            sizes = np.abs(states[:, : len(self._peaks)])
            # These are trial states, so keep a margin.
            fallen = (sizes > 0) & (sizes < 2 * _FALLEN * np.maximum.accumulate(sizes))
            if fallen.any() or not sizes.max() < TOO_LARGE or len(sizes) > 2 * _LEG:
                raise _Eventful

        def watched(state: np.ndarray, t: float) -> list[float]:
            nonlocal next_check
            seen.extend(state.tolist())
            if len(seen) > next_check:
                next_check *= 2
                check_states()
            return rhs(t, state)

        def jacobian(state: np.ndarray, t: float) -> None:
            raise _Eventful

        states, info = odeint(
            watched,
            self._state,
            np.concatenate([[0], times - start, [span]]),
            Dfun=jacobian,
            tcrit=[span],
            mxstep=_LEG,
            full_output=True,
            h0=controls.first_step,
            hmax=controls.max_step or 0.0,
            rtol=controls.rtol,
            atol=controls.atol,
        )
        seen.extend(states[-1])
        steps = int(info["nst"][-1])
        if "success" not in info["message"] or steps >= _LEG:
            raise _Eventful
        check_states()
        return _PrecomputedRows(span, states[-1], times, states[1:-1].T, steps)

    def _fastest_rate(self, rhs: Rhs) -> float:
        """The largest rate per head, or diagonal entry of the Jacobian, of the species present."""
        state, fastest = self._state, 0.0
        change = rhs(0.0, state)
        for i in np.flatnonzero(np.abs(state[: len(self.equations.names)]) > _ABSENT):
            perturbed = state.copy()
            perturbed[i] *= 1 + _PERTURBATION
            difference = rhs(0.0, perturbed)[i] - change[i]
            per_head = abs(change[i] / state[i])
            diagonal = abs(difference / state[i]) / _PERTURBATION
            for rate in (per_head, diagonal):
                if math.isfinite(rate):
                    fastest = max(fastest, rate)
        return fastest

    def save(self) -> Saved:
        counts = self._counts_at_start if self._solver else _Counts(self.steps, self._implicit)
        facts = {"steps": counts.steps, "t": self.t, "implicit_steps": counts.implicit}
        start = self.current()
        return Saved(facts, start.catch, start.fields)

    def restore(self, saved: Saved) -> None:
        self.steps, self.t = saved.facts["steps"], saved.facts["t"]
        self._implicit = saved.facts["implicit_steps"]
        self._state, self._solver = np.append(saved.fields, saved.sums), None

    def statistics(self) -> dict[str, int]:
        return {"iterations": 0, "rejected_steps": 0, "implicit_steps": self._implicit}

    def close(self) -> None:
        """It holds nothing of PETSc's."""
