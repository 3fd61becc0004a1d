"""A well-mixed habitat. Plain runs follow the logarithms of the densities, so none is too rare."""

import math
import warnings
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.integrate import odeint

from ecotone.formulas.expression import density
from ecotone.formulas.symbolic import derivative
from ecotone.formulas.timeline import SAME_TIME
from ecotone.formulas.zero import FLOOR
from ecotone.inputs.values import Clock
from ecotone.kernels.scalar import Function, scalar_function
from ecotone.longrun.flows.flow import HUGE, SCARCE, Flow, Group, Rate, Trajectory
from ecotone.space.operators.equations import Equations
from ecotone.space.operators.reactions import harvest_of, per_capita_of, reaction_of
from ecotone.steppers.events import Occasion

_TOLERANCE, _EXACTING = 1e-8, 1e-10  # of a step, in the logarithm; the second for derivatives
_BUDGET = 300_000  # evaluations for one state: a few seconds
_SAMPLES, _SAMPLES_A_SEASON = 1024, 32
_SEED = 1e-30  # of its scale: where a species starts that is at 0 and fed
_DEEPEST = math.log(FLOOR) - 10  # formulas see no density below this
_PLUNGE = 1e6  # times the speed: the fastest fall, so that 0 is passed in steps that time resolves
_NUDGE = 1e-4  # for central differences, whose error is then 1e-8
_SEASONS = 12  # doublings of the run in which a group's make-up must settle


class PointFlow(Flow):
    agreement = 1e-4

    def __init__(self, equations: Equations, clock: Clock) -> None:
        super().__init__(equations, clock)
        self.noise, self.accuracy = (1e-7, 1e-6) if self.period else (1e-8, 1e-9)
        self._speeds: dict[bytes, float] = {}
        self.cheap, system = not self.period, equations.system
        rates, supplies = zip(*(per_capita_of(system, name) for name in self.names), strict=True)
        self._terms = self._function(
            [*rates, *supplies, *(harvest_of(system, n) for n in self.names)]
        )

    def _function(self, trees: list) -> Function:
        return scalar_function(trees, self.equations.index, self.space.sampler())

    def change(self, t: float, u: np.ndarray) -> np.ndarray:
        rates, supplies, _ = np.reshape(self._terms(t, u[:, 0].tolist()), (3, -1, 1))
        with np.errstate(all="ignore"):
            return np.asarray(np.where(u == 0, 0, u * rates) + supplies)

    @cached_property
    def _pieces(self) -> list[tuple[float, float, tuple[float, float], Occasion | None]]:
        """Of a season: start, length, the times between which it is smooth, events at its end."""
        timeline, period = self.equations.timeline, self.period or 0.0
        due = {occasion.t: occasion for occasion in self.occasions}
        edges = sorted({0.0, *timeline.landings(_BUDGET).tolist(), *due, period})
        return [
            (a, b - a, timeline.piece(a), due.get(b))
            for a, b in pairwise(edges)
            if b - a > SAME_TIME * b or b in due
        ]

    def speed(self, u: np.ndarray) -> float:
        if (key := u.tobytes()) not in self._speeds:
            self._speeds = {key: super().speed(u)}
        return self._speeds[key]

    def follow(
        self, u: np.ndarray, span: float, rare: Group = (), budget: float = 1.0
    ) -> Trajectory:
        plunge = _PLUNGE * max(self.speed(u), 1 / span)
        exacting = rare and span == self.period
        return self._follow(
            _Run(self, u[:, 0], rare, plunge, _EXACTING if exacting else _TOLERANCE), span, budget
        )

    def _follow(self, run: "_Run", span: float, budget: float) -> Trajectory:
        pieces = self._pieces if self.period else [(0.0, span, (0.0, 0.0), None)]
        times, rows, lowest = [0.0], [run.state], run.means(run.state)
        most = math.inf if self.events else budget * _BUDGET  # or a season might lose its events
        for lap in range(round(span / (self.period or span))):
            for start, length, smooth, occasion in pieces:
                count = (
                    2 + int(_SAMPLES_A_SEASON * length / self.period) if self.period else _SAMPLES
                )
                seen = run.go(start, np.linspace(0, length, count), smooth, most)
                lowest = np.minimum(lowest, run.means(seen).min(axis=0))
                if not self.period:
                    times, rows = np.linspace(0, length, count)[: len(seen)].tolist(), list(seen)
                if run.halted:
                    break
                if occasion:
                    run.jump(occasion)
                    lowest = np.minimum(lowest, run.means(run.state))
            if self.period and not run.halted:
                times, rows = [*times, (lap + 1) * self.period], [*rows, run.state]
            if run.halted or run.calls > budget * _BUDGET:
                break
        levels, held, catch = np.split(np.array(rows), 3, axis=1)
        logs = np.log(np.abs(levels) + 1e-300) if self.signed else levels
        end = np.array(run.densities(run.state.tolist(), deepest=-math.inf))[:, None]
        end[run.emptied] = 0
        return Trajectory(
            np.array(times), logs, held, catch, lowest, end, run.calls / _BUDGET, run.trouble
        )

    def _drift(self, u: np.ndarray) -> np.ndarray:
        """The change per unit time, over a season."""
        if not self.period:
            return self.change(0.0, u)[:, 0]
        trajectory = self._follow(
            _Run(self, u[:, 0], (), math.inf, _EXACTING), self.period, math.inf
        )
        return (trajectory.end - u)[:, 0] / self.period * (np.nan if trajectory.trouble else 1)

    def _jacobian(self, u: np.ndarray, present: list[int], base: np.ndarray | None) -> np.ndarray:
        """In units of the densities. With the drift at `base`, by one-sided differences."""
        sizes, columns = self._units(u, present), []
        for i, size in zip(present, sizes, strict=True):
            nudge = _NUDGE * size * (np.arange(len(u)) == i)[:, None]
            ahead = self._drift(u + nudge)
            behind = (ahead + self._drift(u - nudge)) / 2 if base is None else base
            columns.append((ahead - behind)[present] / (_NUDGE * sizes))
        return np.column_stack(columns)

    def _units(self, u: np.ndarray, present: list[int]) -> np.ndarray:
        return np.maximum(np.abs(u[present, 0]), self.scales[present] * self.signed + 1e-300)

    def _carried(self, u: np.ndarray, present: Sequence[int]) -> list[int]:
        """Those that events leave empty between seasons are no unknowns."""
        return [i for i in present if u[i, 0] or self.signed or not self.events]

    def implicit_step(self, u: np.ndarray, present: Sequence[int], span: float) -> np.ndarray:
        drift, change = self._drift(u), np.zeros_like(u)
        if not (present := self._carried(u, present)):
            return change
        jacobian = self._jacobian(u, present, drift if self.period else None)
        sizes = self._units(u, present)
        try:
            step = np.linalg.solve(np.eye(len(present)) / span - jacobian, drift[present] / sizes)
        except np.linalg.LinAlgError:
            step = np.nan * sizes
        change[present, 0] = step * sizes
        return change

    def exponents(self, u: np.ndarray, present: Sequence[int]) -> list[complex]:
        if not (present := self._carried(u, present)):
            return []
        values = np.linalg.eigvals(np.nan_to_num(self._jacobian(u, present, None))) + 0j
        if self.period:
            values = np.log(1 + self.period * values + 1e-300) / self.period
        return sorted(values.tolist(), key=lambda value: -value.real)

    def rare_rate(self, group: Group, u: np.ndarray) -> Rate:
        return self._floquet(group, u) if self.period else self._eigenvalue(group, u)

    def _eigenvalue(self, group: Group, u: np.ndarray) -> Rate:
        system, names = self.equations.system, [self.names[i] for i in group]
        trees = [derivative(reaction_of(system, a), density(b)) for a in names for b in names]
        matrix = np.reshape(self._function(trees)(0.0, u[:, 0].tolist()), (len(group), -1))
        if not np.isfinite(matrix).all():
            return Rate(math.nan, reason="its reaction has no slope there")
        values, vectors = np.linalg.eig(matrix)
        return Rate(float(values.real.max()), 0.0, np.abs(vectors[:, [values.real.argmax()]]))

    def _floquet(self, group: Group, u: np.ndarray) -> Rate:
        """The slowest and the fastest member bracket the rate (Collatz and Wielandt)."""
        assert self.period
        members = list(group)
        for k in range(_SEASONS):
            trajectory = self.follow(u, 2**k * self.period, group)
            if trajectory.trouble or len(trajectory.times) < 2:
                return Rate(
                    math.nan, reason=trajectory.trouble or "one season costs too many steps"
                )
            rates = (trajectory.logs[-1] - trajectory.logs[-2])[members] / self.period
            u = u.copy()
            u[members] = trajectory.end[members]
            if np.ptp(rates) <= self.negligible or trajectory.cost >= 1:
                break
        # A member that only receives, and dies slowly, sets the rate of the whole.
        return Rate(float(rates.max()), float(np.ptp(rates)), u[members])


class _Run:
    """The state holds each species' level, then the integrals of its density and its harvest.

    A level is the logarithm of the density or, in a signed model, the density itself.
    """

    def __init__(
        self, flow: PointFlow, u: np.ndarray, rare: Group, plunge: float, tolerance: float
    ) -> None:
        self.flow, self.rare, self.plunge, self.count = flow, rare, plunge, len(u)
        self.tolerance, self.calls, self.halted, self.trouble = tolerance, 0, False, ""
        there, self.logged = self._reached(u), not flow.signed
        self.emptied: list[int] = []  # by an event, just now
        self.present = np.flatnonzero(there | flow.signed).tolist()
        levels = (
            np.log(np.where(u > 0, u, _SEED * flow.scales * (SCARCE if rare else 1)))
            if self.logged
            else u
        )
        self.state = np.append(np.where(there | flow.signed, levels, _DEEPEST), [0] * 2 * len(u))
        self.units = np.log(flow.scales).tolist()
        self.top = math.log(HUGE * max(1, flow.scales.max()))
        self.level = max((self.state[i] - self.units[i] for i in rare), default=0.0)
        sizes = np.maximum(np.abs(u), _SEED * flow.scales) if self.logged else flow.scales
        self.sizes = np.concatenate([0 * u + 1 if self.logged else sizes, sizes, sizes])

    def densities(self, state: list[float], deepest: float = _DEEPEST) -> list[float]:
        if not self.logged:
            return state[: self.count]
        u = [0.0] * self.count
        for i in self.present:
            u[i] = math.exp(min(max(state[i], deepest), self.top + 10))
        if self.rare:
            shift = self._shift(state)
            for i in self.rare:
                u[i] = math.exp(max(state[i] + shift, deepest))
        return u

    def _shift(self, state: list[float]) -> float:
        """In the logarithm: what keeps the rare group as rare as it was at first."""
        return float(self.level - max(state[i] - self.units[i] for i in self.rare))

    def _reached(self, u: np.ndarray) -> np.ndarray:
        """Whether each species is there, or is fed."""
        flow, there = self.flow, u != 0
        for _ in range(len(u) if not there.all() else 0):
            trial = np.where(there, np.where(u != 0, u, flow.scales), 0)[:, None]
            gains = [*(flow.change(t, trial) for t in flow.moments), *flow.jumped(trial)]
            there = there | np.any(np.array(gains)[..., 0] > 0, axis=0)
        return there

    def jump(self, occasion: Occasion) -> None:
        state = self.state.tolist()
        u = np.array(self.densities(state))
        after, catch = self.flow.act(occasion, u[:, None])
        levels = new = after[:, 0]
        if self.logged:
            self.emptied = np.flatnonzero(new <= 0).tolist()
            shifts = np.isin(range(len(u)), self.rare) * (self._shift(state) if self.rare else 0)
            there = self._reached(np.maximum(new, 0))
            with np.errstate(divide="ignore"):
                levels = np.log(np.where(new > 0, new, _SEED * u * there)) - shifts
            levels = np.where(new == u, state[: self.count], np.nan_to_num(levels, neginf=_DEEPEST))
            self.present = np.flatnonzero(there).tolist()
            self.rare = tuple(i for i in self.rare if there[i])
        held, caught = np.split(self.state[self.count :], 2)
        self.state = np.concatenate([levels, held, caught + catch])

    def means(self, states: np.ndarray) -> np.ndarray:
        levels = states[..., : self.count]
        return np.exp(np.minimum(levels, self.top)) if self.logged else levels

    def go(
        self, start: float, times: np.ndarray, smooth: tuple[float, float], most: float
    ) -> np.ndarray:
        """The states at these `times` after `start`, as far as it got."""
        terms, count, (first, last) = self.flow._terms, self.count, smooth
        present, logged, plunge = self.present, self.logged, -self.plunge
        last_seen, self.emptied = [self.state.tolist()], []

        def change(state: np.ndarray, t: float) -> list[float]:
            self.calls += 1
            last_seen[0] = state.tolist()
            u = self.densities(last_seen[0])
            values, result = terms(min(max(start + t, first), last), u), [0.0] * (3 * count)
            for i in present:
                rate, supply = values[i], values[count + i]
                result[i] = max(rate + supply / u[i], plunge) if logged else rate * u[i] + supply
                result[count + i], result[2 * count + i] = u[i], values[2 * count + i] * u[i]
            return result

        # Each call of LSODA starts its clock at 0, where short steps keep their digits.
        atol = self.tolerance * self.sizes * np.repeat([1, times[-1], 1], count)
        rtol = np.repeat([1e-13 if logged else self.tolerance, *[self.tolerance] * 2], count)
        steps = int(np.clip((most - self.calls) / (4 if self.flow.period else 40), 2000, 1e6))
        with warnings.catch_warnings(action="ignore"):
            seen, info = odeint(
                change, self.state, times, rtol=rtol, atol=atol, mxstep=steps, full_output=True,
                tcrit=times[-1:], hmax=self.flow.clock.longest_step or 0.0,
            )  # fmt: skip
        done = np.append(True, info["tcur"] >= times[1:] * (1 - 1e-9)) & np.isfinite(seen).all(
            axis=1
        )
        seen = seen[np.logical_and.accumulate(done)]
        self.state = seen[-1]
        if len(seen) < len(times):
            self.trouble = "a plain run stalls, or a formula stops being finite"
            if not max(map(abs, self.densities(last_seen[0]))) < math.exp(self.top / 4):
                self.state = np.nan_to_num(last_seen[0], nan=HUGE)  # it stalled on a blow-up
        unbounded = logged and max(self.densities(self.state.tolist())) > math.exp(self.top)
        self.halted = bool(self.trouble) or self.calls > most or unbounded
        return np.asarray(seen)
