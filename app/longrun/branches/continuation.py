"""Along one branch, by Keller's pseudo-arclength continuation; and where its stability changes.

Lengths are in `units`: the key's range and each species' largest density, except where one of them
is far smaller than that. It is then measured against itself, so that no scale is stepped over.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ecotone.longrun.branches.problem import MOST_MODES, BranchType, SteadyProblem
from ecotone.longrun.flows.flow import INFINITE_RATE, Rate
from ecotone.longrun.state import State
from ecotone.solvers.newton import newton
from ecotone.solvers.operators import NoEigenvalue
from ecotone.solvers.petsc import BlowUp
from ecotone.solvers.searches import root

_LONGEST_ON_POINT, _LONGEST_IN_SPACE = 0.035, 0.07  # step
_MOST_GROWTH = 3  # of the step, from one to the next
_OVERSHOOT = 1.2  # of the way to where a rate will be 0, so that the next step brackets it
_KEY_LEADS = 0.4  # its share of the tangent, from which it can serve as the arclength
_STRAIGHT_BACK = -0.9999  # a cosine
_SHORTEST, _SHORT = 1e-6, 5e-3  # the least step; and the first, which also nears a point
_OWN = 10  # times itself: the unit of what is small, which a step may thus change by 70%
_NEAR_ZERO = 1e-3  # of the range: where that holds 0, the key counts as at least this large
_BRINK = 2e-5  # relative: so near an end of the range, a branch may run off and never reach it
_NUDGE = 1e-6  # of the key's unit, for dF/dp
_ITERATIONS, _ITERATIONS_IF_FAR = 8, 32  # Newton's: as a corrector, and from a rough guess
_SOLVED = 3e-7  # the length of the last
_BEND = 0.25  # radians: the most that a step may turn
_CORNER = 30  # times the shortest step: the jump round a corner, such as a rule's min() makes
_NOISE = 1e-8  # of the least speed: a rate that has no sign
_UPRIGHT = 1e-6  # of the tangent: a change in the key that has none
_DIP_IF_LUMPED, _DIP = 1e-3, 1e-2  # of its peak: how far a density may stray below 0
_PLACED = 1e-6  # of a step: how closely a point is placed


@dataclass(eq=False)
class BranchState:
    """A steady state on a branch.

    `tests` change sign at its special points. They are the largest real parts among those present,
    the rate when rare of each absent species, and the key's share of the tangent.
    """

    x: np.ndarray
    kind: BranchType
    tangent: np.ndarray
    tests: np.ndarray
    signs: np.ndarray  # of the tests; one within its noise keeps the sign that it had
    values: list[complex]
    modes: list[np.ndarray]  # this rank's part
    rates: dict[int, Rate]

    @property
    def value(self) -> float:
        return float(self.x[-1])

    @property
    def unstable(self) -> int:
        return int(np.sum(self.signs[:MOST_MODES] > 0))


class ContinuationFailed(Exception):
    """The branch cannot be followed further. `negative`: it goes on, but below 0."""

    def __init__(self, negative: bool = False) -> None:
        self.negative = negative


class Continuation:
    """Collective. `peaks` are the largest densities that are known."""

    def __init__(self, problem: SteadyProblem) -> None:
        self.problem, self.peaks = problem, problem.roles.flow.scales.copy()

    def sizes(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(np.abs(self.problem.fields(x)).max(axis=1))

    def unit(self, value: float) -> float:
        """Of the key: its range, or less where the key is small beside that."""
        low, high, size = self.problem.low, self.problem.high, abs(value)
        if low <= 0 <= high:
            size += min(_NEAR_ZERO * (high - low), abs(self.problem.own) or np.inf)
        return min(high - low, _OWN * size)

    def units(self, x: np.ndarray) -> np.ndarray:
        """Of each entry of x. A species' is its peak, but at most `_OWN` times its present size."""
        sizes, peaks = self.sizes(x), self.peaks
        sizes = np.where(self.problem.signed | (sizes == 0), np.maximum(sizes, peaks), sizes)
        each = sizes * np.minimum(_OWN, np.maximum(sizes / peaks, peaks / sizes))
        nodes = self.problem.fields(x).shape[1]
        return np.append(np.repeat(each, nodes), self.unit(x[-1]))

    def length(self, x: np.ndarray, change: np.ndarray) -> float:
        return float(np.abs(change / self.units(x)).max())

    def dual(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Its product with a change is the length of that change along this direction."""
        weights = self.units(x) ** -2.0
        weights[:-1] /= self.problem.fields(x).shape[1]
        return np.asarray(weights * direction / np.sqrt(weights @ direction**2))

    def cosine(self, x: np.ndarray, a: np.ndarray, b: np.ndarray) -> float:
        return float(self.dual(x, a) @ b / (self.dual(x, b) @ b))

    def solve(
        self,
        guess: np.ndarray,
        kind: BranchType,
        normal: np.ndarray | None = None,
        far: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The state in the plane through `guess`, or else at its value of the key; and du/dp."""
        problem, slope = self.problem, guess
        aside = self._aside(guess[-1], _NUDGE)  # one for all iterations

        def correction(x: np.ndarray) -> np.ndarray:
            nonlocal slope
            self._require_in_range(x)
            step, slope = problem.correction(x, kind, aside)
            return step if normal is None else step - slope * (normal @ step) / (normal @ slope)

        most = _ITERATIONS_IF_FAR if far else _ITERATIONS
        with np.errstate(all="ignore"), suppress(BlowUp):
            found = newton(guess, correction, most, self.length, _SOLVED, monotone=not far)
            if found.converged:
                self._require_in_range(found.x)
                return self._feasible(found.x, kind), slope
        raise ContinuationFailed

    def _require_in_range(self, x: np.ndarray) -> None:
        if not self.problem.low <= x[-1] <= self.problem.high:
            raise ContinuationFailed

    def _aside(self, value: float, share: float) -> float:
        nudge = share * self.unit(value)
        return float(value + nudge if value + nudge <= self.problem.high else value - nudge)

    def _feasible(self, x: np.ndarray, kind: BranchType) -> np.ndarray:
        fields = self.problem.fields(x)
        dip = _DIP_IF_LUMPED if self.problem.finest.method.lumped else _DIP
        if not self.problem.signed and (fields.min(axis=1) < -dip * fields.max(axis=1)).any():
            raise ContinuationFailed(negative=True)
        return x

    def examined(
        self,
        x: np.ndarray,
        kind: BranchType,
        tangent: np.ndarray,
        before: BranchState | None = None,
    ) -> BranchState:
        """With its spectrum, and the test functions that change sign at special points."""
        problem = self.problem
        try:
            values, modes = problem.spectrum(x, kind, before.unstable if before else 0)
        except (NoEigenvalue, BlowUp):
            raise ContinuationFailed from None
        tests = np.full(MOST_MODES + len(problem.names) + 1, -problem.speed)
        tests[: min(len(values), MOST_MODES)] = np.real(values[:MOST_MODES])
        noise = np.full(len(tests), _NOISE * problem.least_speed)
        rates = self._rates_when_rare(x, kind)
        for i, rate in rates.items():
            tests[MOST_MODES + i] = np.clip(rate.value, -INFINITE_RATE, INFINITE_RATE)
            noise[MOST_MODES + i] = rate.error
        tangent = tangent / self.length(x, tangent)
        tests[-1], noise[-1] = tangent[-1] / self.unit(x[-1]), _UPRIGHT
        signs = np.where(np.abs(tests) > noise, np.sign(tests), before.signs if before else 0)
        return BranchState(x, kind, tangent, tests, signs, values, modes, rates)

    def _rates_when_rare(self, x: np.ndarray, kind: BranchType) -> dict[int, Rate]:
        """Of each absent group, by its first member."""
        problem, rates = self.problem, {}
        if absent := [i for i in problem.roles.everyone if i not in kind.present]:
            state = State("steady", problem.local(x)[1], kind.present)
            with problem.community(x[-1]) as found:
                for i in absent:
                    group = [j for j in found.roles.groups.get(i, ()) if j in absent]
                    if group and group[0] == i:
                        rates[i] = found.rate(i, state)
        return rates

    def follow(
        self, a: BranchState, stops: Sequence[float]
    ) -> Iterator[tuple[BranchState, BranchState]]:
        """Step by step to the end of the range, landing on each of the `stops`."""
        low, high, h = self.problem.low, self.problem.high, _SHORT
        longest = (
            _LONGEST_IN_SPACE if self.problem.roles.flow.space.dimension else _LONGEST_ON_POINT
        )
        while a.value != (edge := high if a.tangent[-1] > 0 else low):
            try:
                b, bend = self._step(a, h, [*stops, low, high])
            except ContinuationFailed as lost:
                if abs(a.value - edge) < _BRINK * min(high - low, abs(edge) or np.inf):
                    return
                if h > _SHORTEST:
                    h /= 4
                    continue
                if lost.negative:
                    raise
                b, bend = self._round_corner(a), 0
            yield a, b
            h *= min(_MOST_GROWTH, _BEND / 2 / max(bend, _NUDGE))  # aims at half the allowed bend
            # Do not overshoot a rate that is heading for 0, or it may be back before it is seen.
            h = min(h, longest, max(_OVERSHOOT * self._distance_to_zero(a, b), _SHORT))
            a = b

    def _distance_to_zero(self, a: BranchState, b: BranchState) -> float:
        """From `b` to where the first rate would be 0, if all go on as they did since `a`."""
        rates = b.tests[:-1]
        slopes = (rates - a.tests[:-1]) / max(self.length(a.x, b.x - a.x), _SHORTEST)
        heading = slopes * rates < 0
        return float(np.abs(rates[heading] / slopes[heading]).min(initial=1))

    def _normal(self, a: BranchState) -> np.ndarray | None:
        """Where the key leads the way it is simply held, as in natural continuation."""
        return None if abs(a.tests[-1]) > _KEY_LEADS else self.dual(a.x, a.tangent)

    def _step(self, a: BranchState, h: float, stops: Sequence[float]) -> tuple[BranchState, float]:
        """Euler's predictor and Newton's corrector. Also gives the angle that it turns by."""
        x = a.x + h * a.tangent
        if _first_stop(a.x, x, stops) is None:
            x, slope = self.solve(x, a.kind, self._normal(a))
        if (on_stop := _first_stop(a.x, x, stops)) is not None:
            x, slope = self.solve(on_stop, a.kind)
        if self.length(a.x, x - a.x) < _SHORTEST / 10:  # too short to have a direction
            return self.examined(x, a.kind, a.tangent, a), 0
        slope *= np.sign(self.cosine(a.x, x - a.x, slope))
        bend = np.arccos(min(1, *(self.cosine(a.x, a.tangent, v) for v in (slope, x - a.x))))
        if not bend < _BEND or self.length(a.x, x - a.x) > 2 * h:
            raise ContinuationFailed
        return self.examined(x, a.kind, slope, a), float(bend)

    def _round_corner(self, a: BranchState) -> BranchState:
        """Just beyond a kink, the Jacobian shows the new direction, but not which way is on."""
        jump = _CORNER * _SHORTEST
        beyond = a.x + jump / 10 * a.tangent
        self._require_in_range(beyond)
        try:
            with np.errstate(all="ignore"):
                aside = self._aside(beyond[-1], _NUDGE / 100)
                way = self.problem.correction(beyond, a.kind, aside)[1]
                way *= jump / self.length(a.x, way)
        except BlowUp:
            raise ContinuationFailed from None
        for guess in (beyond + way, beyond - way):
            with np.errstate(all="ignore"), suppress(ContinuationFailed):
                x, slope = self.solve(guess, a.kind, self.dual(a.x, way))
                slope *= np.sign(self.cosine(a.x, x - a.x, slope))
                leads_back = self.cosine(a.x, a.tangent, slope) < _STRAIGHT_BACK
                if not leads_back and self.length(a.x, x - guess) < jump:
                    return self.examined(x, a.kind, slope, a)
        raise ContinuationFailed

    def located(self, a: BranchState, b: BranchState, k: int) -> BranchState:
        """Where test `k` is 0, by Brent's method."""
        known = {0.0: a, 1.0: b}
        normal = None if self._normal(a) is None else self.dual(a.x, b.x - a.x)
        if not a.tests[k] * b.tests[k] < 0 or self.length(a.x, b.x - a.x) < 2 * _CORNER * _SHORTEST:
            return a

        def test(share: float) -> float:
            if share not in known:
                below = max(s for s in known if s < share)
                above = min(s for s in known if s > share)
                weight = (share - below) / (above - below)
                guess = (1 - weight) * known[below].x + weight * known[above].x
                x, slope = guess, b.x - a.x
                # All but on a branching point, Newton's method is lost in rounding, and the slope
                # could be that of either branch. The chord is right to second order there.
                with suppress(ContinuationFailed):
                    x, slope = self.solve(guess, a.kind, normal)
                along = self.cosine(a.x, b.x - a.x, slope)
                tangent = slope * along if abs(along) > np.cos(_BEND) else b.x - a.x
                less_stable = max(a, b, key=lambda state: state.unstable)
                known[share] = self.examined(x, a.kind, tangent, less_stable)
            return float(known[share].tests[k])

        root(test, 0, 1, _PLACED)
        return min(known.values(), key=lambda state: abs(state.tests[k]))


def _first_stop(start: np.ndarray, end: np.ndarray, stops: Sequence[float]) -> np.ndarray | None:
    """Where the straight line between two vectors first meets one of these values of the key."""
    passed = [s for s in stops if s != start[-1] and (s - start[-1]) * (end[-1] - s) >= 0]
    if not passed:
        return None
    stop = min(passed, key=lambda value: abs(value - start[-1]))
    between = start + (end - start) * (stop - start[-1]) / (end[-1] - start[-1])
    return np.append(between[:-1], stop)
