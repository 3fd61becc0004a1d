"""A well-mixed habitat, where every matrix is small and dense."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ecotone.formulas.expression import Expr, density
from ecotone.formulas.symbolic import derivative
from ecotone.inputs.values import Clock
from ecotone.kernels.scalar import Function, scalar_function
from ecotone.longrun.flows.flow import Flow, Group, Rate, Trajectory
from ecotone.longrun.flows.logarithmic import LogarithmicStepper
from ecotone.solvers.operators import dense_eigenpairs
from ecotone.space.operators.equations import Equations
from ecotone.space.operators.reactions import harvest_of, per_capita_of, reaction_of
from ecotone.steppers.integration import Reason

_TOLERANCE, _EXACTING = 1e-8, 1e-10  # of a step, in the logarithm; the second for derivatives
_BUDGET = 300_000  # evaluations for one state: a few seconds
_PLUNGE = 1e6  # times the speed: the fastest fall, so that 0 is passed in steps that time resolves
_NUDGE = 1e-4  # for central differences of a season, whose error is then 1e-8
_RARE_NUDGE = 1e-2  # a rare group's season is linear, or nearly so
_MAKE_UPS = 12  # Newton steps, in which a rare group's make-up must settle
_LEAST_SHARE = 1e-8  # by which one of those may cut a member: the differences see no less


class PointFlow(Flow):
    agreement = 1e-4

    def __init__(self, equations: Equations, clock: Clock) -> None:
        super().__init__(equations, clock)
        self.noise, self.accuracy = (1e-7, 1e-6) if self.period else (1e-8, 1e-9)
        self._speeds: dict[bytes, float] = {}
        self.cheap, system = not self.period, equations.system
        rates, supplies = zip(*(per_capita_of(system, name) for name in self.names), strict=True)
        efforts = [harvest_of(system, name) for name in self.names]
        self._terms = self._function([*rates, *supplies, *efforts])

    def _function(self, trees: list[Expr]) -> Function:
        return scalar_function(trees, self.equations.index, self.space.sampler())

    def change(self, t: float, u: np.ndarray) -> np.ndarray:
        rates, supplies, _ = np.reshape(self._terms(t, u[:, 0].tolist()), (3, -1, 1))
        with np.errstate(all="ignore"):
            return np.asarray(np.where(u == 0, 0, u * rates) + supplies)

    def speed(self, u: np.ndarray) -> float:
        if (key := u.tobytes()) not in self._speeds:
            self._speeds = {key: super().speed(u)}
        return self._speeds[key]

    def follow(
        self, u: np.ndarray, span: float, rare: Group = (), budget: float = 1.0
    ) -> Trajectory:
        stepper = LogarithmicStepper(
            self,
            self._terms,
            u[:, 0],
            _EXACTING if rare and span == self.period else _TOLERANCE,
            rare=rare,
            plunge=_PLUNGE * max(self.speed(u), 1 / span),
            # A season that is left half done would lose its events.
            most_calls=math.inf if self.events else budget * _BUDGET,
        )
        return self._trajectory(stepper, span, budget)

    def _trajectory(self, stepper: LogarithmicStepper, span: float, budget: float) -> Trajectory:
        leg, ends = self.period or span, [stepper.state]
        for _ in range(round(span / leg)):
            stepper.t = 0.0
            if any(stop.reason is Reason.PAUSE for stop in self.season(stepper).stops([leg])):
                break
            ends.append(stepper.state)
            if stepper.calls > budget * _BUDGET:
                break
        times, states = (leg * np.arange(len(ends)), np.array(ends))
        if not self.period:
            times, states = stepper.samples
        levels, held, catch = np.split(states, 3, axis=1)
        logs = np.log(np.abs(levels) + 1e-300) if self.signed else levels
        end = np.array(stepper.densities(stepper.state.tolist(), deepest=-math.inf))[:, None]
        end[stepper.emptied] = 0
        cost = stepper.calls / _BUDGET
        return Trajectory(times, logs, held, catch, stepper.lowest, end, cost, stepper.trouble)

    def _drift(self, u: np.ndarray) -> np.ndarray:
        """The change per unit time; with seasons, over a whole one."""
        if not self.period:
            return self.change(0.0, u)[:, 0]
        stepper = LogarithmicStepper(self, self._terms, u[:, 0], _EXACTING)
        season = self._trajectory(stepper, self.period, math.inf)
        return (season.end - u)[:, 0] / self.period * (np.nan if season.trouble else 1)

    @cached_property
    def _derivatives(self) -> Function:
        reactions = (reaction_of(self.equations.system, name) for name in self.names)
        return self._function([derivative(f, density(u)) for f in reactions for u in self.names])

    def _reaction_jacobian(self, u: np.ndarray, species: list[int]) -> np.ndarray:
        whole = np.reshape(self._derivatives(0.0, u[:, 0].tolist()), (len(u), len(u)))
        return np.asarray(whole[species][:, species])

    def _jacobian(
        self, u: np.ndarray, present: list[int], drift: np.ndarray | None = None
    ) -> np.ndarray:
        """Of the drift, with each species in its unit.

        That of a season is by differences, which are one-sided if the `drift` at `u` is given.
        """
        units, columns = self._units(u, present), []
        if not self.period:
            return np.asarray(self._reaction_jacobian(u, present) * units / units[:, None])
        for i, unit in zip(present, units, strict=True):
            nudge = _NUDGE * unit * (np.arange(len(u)) == i)[:, None]
            ahead = self._drift(u + nudge)
            change = (ahead - self._drift(u - nudge)) / 2 if drift is None else ahead - drift
            columns.append(change[present] / (_NUDGE * units))
        return np.column_stack(columns)

    def _units(self, u: np.ndarray, present: list[int]) -> np.ndarray:
        return np.maximum(np.abs(u[present, 0]), self.scales[present] * self.signed + 1e-300)

    def _unknowns(self, u: np.ndarray, present: Sequence[int]) -> list[int]:
        """Those that events leave empty between seasons are none."""
        return [i for i in present if u[i, 0] or self.signed or not self.events]

    def implicit_step(self, u: np.ndarray, present: Sequence[int], span: float) -> np.ndarray:
        drift, change = self._drift(u), np.zeros_like(u)
        if not (present := self._unknowns(u, present)):
            return change
        units = self._units(u, present)
        directions = self.conserved.directions(units, present)
        matrix = np.eye(len(present)) / span - self._jacobian(u, present, drift)
        load = drift[present] / units
        try:
            step = np.linalg.solve(directions.T @ matrix @ directions, directions.T @ load)
        except np.linalg.LinAlgError:
            return change + np.nan
        change[present, 0] = directions @ step * units
        return change

    def exponents(self, u: np.ndarray, present: Sequence[int]) -> list[complex]:
        if not (present := self._unknowns(u, present)):
            return []
        jacobian = np.nan_to_num(self._jacobian(u, present))
        directions = self.conserved.directions(self._units(u, present), present)
        values = dense_eigenpairs(directions.T @ jacobian @ directions).values
        if self.period:
            values = np.log(1 + self.period * values + 1e-300) / self.period
        return sorted(values.tolist(), key=lambda value: -value.real)

    def rare_rate(self, group: Group, u: np.ndarray) -> Rate:
        if self.period:
            return self._floquet(group, u, self.period)
        if not np.isfinite(matrix := self._reaction_jacobian(u, list(group))).all():
            return Rate(math.nan, reason="its reaction has no slope there")
        value, mode = _perron(matrix)
        return Rate(value, 0.0, mode[:, None])

    def _floquet(self, group: Group, u: np.ndarray, period: float) -> Rate:
        """From the group's monodromy matrix, whose mode is the make-up at which it is taken next.

        Whatever the make-up, the fastest member's growth is at least the group's (Collatz and
        Wielandt). The two meet at the true mode.
        """
        members, u, enough = list(group), u.copy(), self.negligible * period
        try:
            for _ in range(_MAKE_UPS):
                growth = self._season_growth(group, u, period)
                gap = float(np.ptp(growth))
                if gap <= enough:
                    break
                # Relative to the fastest member, which keeps the entries from overflowing.
                factors = np.exp(growth - growth.max())
                monodromy = factors[:, None] * self._elasticities(group, u, period, growth)
                multiplier, mode = _perron(monodromy)
                # A member that only receives, and dies slowly, sets the rate of the whole.
                gap = min(gap, abs(math.log(multiplier or 1e-300)))
                if gap <= enough:
                    break
                u[members] *= np.maximum(mode / mode.max(), _LEAST_SHARE)[:, None]
        except _SeasonFailed as failure:
            return Rate(math.nan, reason=str(failure))
        return Rate(float(growth.max()) / period, gap / period, u[members])

    def _season_growth(self, group: Group, u: np.ndarray, period: float) -> np.ndarray:
        """The logarithm of what one season multiplies each member of a rare group by."""
        season = self.follow(u, period, group)
        if season.trouble or len(season.times) < 2:
            raise _SeasonFailed(season.trouble or "one season costs too many steps")
        return np.asarray((season.logs[-1] - season.logs[0])[list(group)])

    def _elasticities(
        self, group: Group, u: np.ndarray, period: float, growth: np.ndarray
    ) -> np.ndarray:
        """Entry (i, j) is the share of member i at the season's end that came from member j."""
        shares = np.empty((len(group), len(group)))
        for k, member in enumerate(group):
            nudged = u.copy()
            nudged[member] *= 1 + _RARE_NUDGE
            log_changes = self._season_growth(group, nudged, period) - growth
            log_changes[k] += np.log1p(_RARE_NUDGE)  # its growth counts from the nudged start
            shares[:, k] = np.maximum(np.expm1(log_changes) / _RARE_NUDGE, 0)
        # A row sums to 1 but for noise, or to 0 if the season leaves that member empty.
        return np.asarray(shares / np.maximum(shares.sum(axis=1, keepdims=True), 0.5))


class _SeasonFailed(Exception):
    pass


def _perron(matrix: np.ndarray) -> tuple[float, np.ndarray]:
    """The rightmost eigenvalue and its mode. No entry off the diagonal may be negative."""
    values, vectors = dense_eigenpairs(matrix)
    k = values.real.argmax()
    return float(values[k].real), np.abs(vectors[k])
