"""A stepper for a point that follows the logarithms of the densities, so that none is too rare."""

import math
import warnings

import numpy as np
from scipy.integrate import odeint

from ecotone.formulas.timeline import SAME_TIME
from ecotone.formulas.zero import FLOOR
from ecotone.kernels.scalar import Function
from ecotone.longrun.flows.flow import HUGE, SCARCE, Flow, Group
from ecotone.steppers.interface import Moment, Stepper

_SAMPLES, _SAMPLES_A_SEASON = 1024, 32
_SEED = 1e-30  # of its scale: where a species starts that is at 0 and fed
_DEEPEST = math.log(FLOOR) - 10  # formulas see no density below this
_FEWEST_STEPS, _MOST_STEPS = 2000, 1_000_000  # that LSODA may take between two samples


class LogarithmicStepper(Stepper):
    """By LSODA. `terms` gives each species' rate per capita, then its supply, then its effort.

    The `state` holds each species' level, then the integrals of its density and its harvest. A
    level is the logarithm of the density or, in a signed model, the density itself. Formulas see
    the `rare` group as rare as it was at first. No logarithm falls faster than `plunge`, and the
    run is `halted` after `most_calls` of the terms.
    """

    def __init__(
        self,
        flow: Flow,
        terms: Function,
        u: np.ndarray,
        tolerance: float,
        *,
        rare: Group = (),
        plunge: float = math.inf,
        most_calls: float = math.inf,
    ) -> None:
        self.flow, self.terms, self.tolerance, self.count = flow, terms, tolerance, len(u)
        self.rare, self.plunge, self.most_calls = rare, plunge, most_calls
        self.t, self.calls, self.halted, self.trouble = 0.0, 0, False, ""
        self.logged, there = not flow.signed, self._there_or_fed(u) | flow.signed
        self.present = np.flatnonzero(there).tolist()
        self.emptied: list[int] = []  # by an event, just now
        if self.logged:
            seeds = _SEED * flow.scales * (SCARCE if rare else 1)
            levels = np.where(there, np.log(np.where(u > 0, u, seeds)), _DEEPEST)
            sizes = np.maximum(np.abs(u), _SEED * flow.scales)
            self._sizes = np.concatenate([np.ones(len(u)), sizes, sizes])
        else:
            levels, self._sizes = u, np.tile(flow.scales, 3)
        self.state = np.concatenate([levels, np.zeros(2 * len(u))])
        self._units = np.log(flow.scales).tolist()
        self._top = math.log(HUGE * max(1, flow.scales.max()))
        self._rarity = max((levels[i] - self._units[i] for i in rare), default=0.0)
        self.lowest = self._means(self.state)
        self.samples = np.zeros(1), self.state[None]  # the times and states of the last stretch

    def densities(self, state: list[float], deepest: float = _DEEPEST) -> list[float]:
        if not self.logged:
            return state[: self.count]
        u = [0.0] * self.count
        for i in self.present:
            u[i] = math.exp(min(max(state[i], deepest), self._top + 10))
        if self.rare:
            shift = self._shift(state)
            for i in self.rare:
                u[i] = math.exp(max(state[i] + shift, deepest))
        return u

    def _shift(self, state: list[float]) -> float:
        """In the logarithm: what keeps the rare group as rare as it was at first."""
        return float(self._rarity - max(state[i] - self._units[i] for i in self.rare))

    def _means(self, states: np.ndarray) -> np.ndarray:
        levels = states[..., : self.count]
        return np.exp(np.minimum(levels, self._top)) if self.logged else levels

    def _there_or_fed(self, u: np.ndarray) -> np.ndarray:
        flow, there = self.flow, u != 0
        for _ in range(0 if there.all() else len(u)):  # a species may be fed through others
            trial = np.where(there, np.where(u != 0, u, flow.scales), 0)[:, None]
            gains = [*(flow.change(t, trial) for t in flow.moments), *flow.jumped(trial)]
            there = there | np.any(np.array(gains)[..., 0] > 0, axis=0)
        return there

    def current(self) -> Moment:
        u = np.array(self.densities(self.state.tolist()))
        return Moment(self.t, u[:, None], self.state[2 * self.count :])

    def restart(self, moment: Moment) -> None:
        levels = self._levels(moment.fields[:, 0]) if self.logged else moment.fields[:, 0]
        self.state = np.concatenate([levels, self.state[self.count : 2 * self.count], moment.catch])
        self.lowest = np.minimum(self.lowest, self._means(self.state))

    def _levels(self, new: np.ndarray) -> np.ndarray:
        """After events. A species that they left alone keeps its level, however deep that is."""
        state = self.state.tolist()
        old, there = np.array(self.densities(state)), self._there_or_fed(np.maximum(new, 0))
        with np.errstate(divide="ignore"):
            levels = np.log(np.where(new > 0, new, _SEED * old * there))
        if self.rare:
            levels[list(self.rare)] -= self._shift(state)
        self.emptied = np.flatnonzero(new <= 0).tolist()
        self.present = np.flatnonzero(there).tolist()
        self.rare = tuple(i for i in self.rare if there[i])
        return np.where(new == old, state[: self.count], np.nan_to_num(levels, neginf=_DEEPEST))

    def advance(self, target: float, budget: int) -> Moment | None:
        """None once it has `halted`."""
        period = self.flow.period
        while self.t < target and not self.halted:
            piece = self.flow.equations.timeline.piece(self.t)
            end = piece[1] if piece[1] < target * (1 - SAME_TIME) else target
            count = 2 + int(_SAMPLES_A_SEASON * (end - self.t) / period) if period else _SAMPLES
            times = np.linspace(0, end - self.t, count)
            states = self._integrate(times, piece)
            self.samples = times[: len(states)], states
            self.t, self.lowest = end, np.minimum(self.lowest, self._means(states).min(axis=0))
        return None if self.halted else self.current()

    def _integrate(self, times: np.ndarray, smooth: tuple[float, float]) -> np.ndarray:
        """The states at these `times` from now, as far as it got."""
        terms, count, start, (first, last) = self.terms, self.count, self.t, smooth
        present, logged, plunge = self.present, self.logged, -self.plunge
        latest, self.emptied = self.state.tolist(), []

        def change(state: np.ndarray, t: float) -> list[float]:
            nonlocal latest
            self.calls += 1
            u = self.densities(latest := state.tolist())
            values, result = terms(min(max(start + t, first), last), u), [0.0] * (3 * count)
            for i in present:
                rate, supply = values[i], values[count + i]
                result[i] = max(rate + supply / u[i], plunge) if logged else rate * u[i] + supply
                result[count + i], result[2 * count + i] = u[i], values[2 * count + i] * u[i]
            return result

        # Each call of LSODA starts its clock at 0, where short steps keep their digits.
        atol = self.tolerance * self._sizes * np.repeat([1, times[-1], 1], count)
        rtol = np.repeat([1e-13 if logged else self.tolerance, *[self.tolerance] * 2], count)
        allowance = (self.most_calls - self.calls) / (4 if self.flow.period else 40)
        with warnings.catch_warnings(action="ignore"):
            states, facts = odeint(
                change,
                self.state,
                times,
                rtol=rtol,
                atol=atol,
                mxstep=int(np.clip(allowance, _FEWEST_STEPS, _MOST_STEPS)),
                full_output=True,
                tcrit=times[-1:],
                hmax=self.flow.clock.longest_step or 0.0,
            )
        reached = np.append(True, facts["tcur"] >= times[1:] * (1 - 1e-9))
        states = states[np.logical_and.accumulate(reached & np.isfinite(states).all(axis=1))]
        self.state = states[-1]
        if len(states) < len(times):
            self.trouble = "a plain run stalls, or a formula stops being finite"
            if not max(map(abs, self.densities(latest))) < math.exp(self._top / 4):
                self.state = np.nan_to_num(latest, nan=HUGE)  # it stalled on a blow-up
        unbounded = logged and max(self.densities(self.state.tolist())) > math.exp(self._top)
        self.halted = bool(self.trouble) or self.calls > self.most_calls or unbounded
        return np.asarray(states)
