"""What a diagram keeps of its states, and the bifurcation points between two of them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ecotone.longrun.branches.continuation import BranchState, Continuation
from ecotone.longrun.branches.problem import MOST_MODES
from ecotone.longrun.branches.starts import kind_of
from ecotone.longrun.flows.flow import Group
from ecotone.parallel import reduced

_ZERO = 1e-4**3  # of the key's unit: a smaller value is rounding of 0
_REAL = 1e-5  # of the least speed: a slower oscillation is rounding in a double eigenvalue
_DOUBLE = 100  # real parts are equal if they are so many times closer than that


@dataclass(eq=False)
class Row:
    """What is kept of a state. `shape` is the same for patterns that mirror each other."""

    value: float  # of the key
    present: Group
    stable: bool
    shape: np.ndarray  # by species: the mean, the spread about it, the least and the most
    harvest: np.ndarray
    point: "Point | None" = None

    @property
    def means(self) -> np.ndarray:
        return np.asarray(self.shape[0])

    @property
    def spreads(self) -> np.ndarray:
        """The standard deviation of each density over the habitat."""
        return np.asarray(self.shape[1])


@dataclass(eq=False)
class Point:
    """A bifurcation point: "fold", "hopf" or "branching"."""

    type: str
    state: BranchState
    row: Row
    tests: list[int]  # the test functions that are 0 there; see `BranchState`
    pace: float = math.nan  # the change of the key per unit of the first of those
    open: bool = False  # whether the branches that leave it are yet to be followed

    @property
    def is_invasion(self) -> bool:
        """Whether an absent species' rate is 0 there, rather than an eigenvalue of the others."""
        return self.tests[0] >= MOST_MODES


@dataclass(eq=False)
class Branch:
    rows: list[Row] = field(default_factory=list)
    ends: list[tuple[str, Row]] = field(default_factory=list)  # those inside the range, and why


def row_of(continuation: Continuation, x: np.ndarray, state: BranchState | None = None) -> Row:
    """Collective. Without its `state`, it does not count as stable."""
    problem = continuation.problem
    dynamics, u = problem.local(x)
    space, fields = dynamics.space, problem.fields(x)

    def mean(u: np.ndarray) -> np.ndarray:
        return reduced(space.comm, (u * space.mass)[:, : space.owned].sum(1)) / space.measure

    means = mean(u)
    spreads = np.sqrt(np.abs(mean((u - means[:, None]) ** 2)))
    value = float(x[-1]) if abs(x[-1]) > _ZERO * continuation.unit(x[-1]) else 0.0
    kind = state.kind if state else kind_of(problem, x)
    return Row(
        value=value,
        present=kind.present,
        stable=state is not None and bool((state.signs[:-1] < 0).all()),
        shape=np.array([means, spreads, fields.min(axis=1), fields.max(axis=1)]),
        harvest=reduced(space.comm, dynamics.equations.harvest(0.0, u)),
    )


def turns_back(a: BranchState, b: BranchState) -> bool:
    """Whether the key changes its direction between two states. The last test is its slope."""
    return bool(a.signs[-1] * b.signs[-1] < 0)


def sign_changes(a: BranchState, b: BranchState) -> list[int]:
    """The tests of stability that have a zero between two states."""
    return np.flatnonzero((a.signs * b.signs)[:-1] < 0).tolist()


def points_between(
    continuation: Continuation, a: BranchState, b: BranchState, inside: Callable[[float], bool]
) -> list[Point]:
    """Collective. In order from `a` to `b`, those whose value of the key is `inside`."""
    negligible = _REAL * continuation.problem.least_speed
    points: list[Point] = []
    remaining = sign_changes(a, b)
    while remaining:
        k = remaining[0]
        state = continuation.located(a, b, k)
        tests, oscillating = [k], False
        if k < MOST_MODES:  # a complex pair, or a multiple eigenvalue, makes one point
            gaps = {j: abs(state.tests[j] - state.tests[k]) for j in remaining if j < MOST_MODES}
            tests = [j for j, gap in gaps.items() if gap < negligible / _DOUBLE]
            oscillating = k < len(state.values) and abs(state.values[k].imag) > negligible
        remaining = [j for j in remaining if j not in tests]
        row = replace(row_of(continuation, state.x, state), stable=False)
        if inside(state.value):
            pace = (b.value - a.value) / (b.tests[k] - a.tests[k])
            kind = "hopf" if oscillating else "branching"
            points.append(Point(kind, state, row, tests, pace, open=not oscillating))
    real_crossings = [p for p in points if p.type == "branching" and not p.is_invasion]
    if real_crossings and turns_back(a, b):  # the one at which the key goes furthest is the fold
        fold = max(real_crossings, key=lambda point: a.signs[-1] * point.row.value)
        fold.type = "fold"
        fold.pace = 0.0
        fold.open = False
    secant = continuation.dual(a.x, b.x - a.x)
    return sorted(points, key=lambda point: secant @ point.state.x)
