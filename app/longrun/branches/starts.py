"""The steady states that branches are followed from."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ecotone.longrun.attractor import attractor
from ecotone.longrun.branches.continuation import BranchState, Continuation, ContinuationFailed
from ecotone.longrun.branches.problem import MOST_MODES, BranchType, SteadyProblem
from ecotone.longrun.community import Community
from ecotone.longrun.uniform.equilibria import MOST_SPECIES, WellMixed, is_uniform

# Shares of the range. None is round, or at an end, since that is where special points often lie.
_SHARES = 0.47137, 0.999863, 0.017137, 1.137e-5
_MORE = np.arange(0.07137, 1, 0.1)  # where the reactions alone give all states, at little cost
_FEW = 3  # species, up to which that holds: every subset is searched
_OFF_OWN = 1.37e-3  # relative: how far from the key's own value another is put
_OFF_ZERO = 1.37e-9  # the same where that is 0, as a share of the range
_DECADES = 30  # high over low, from which those are shares of the logarithm
_BUDGET = 0.1  # of the usual search for where a start leads
_FADED = 1e-6  # of its guess: Newton's method is taking this species to 0
_FIRST = 3e-3  # the length of the first step from a branching point
_TRIES = 6  # each with a tenth of the last


def stops(problem: SteadyProblem) -> list[float]:
    """The values of the key at which states are sought."""
    low, high, own = problem.low, problem.high, problem.own
    cheap = len(problem.names) <= _FEW and is_uniform(problem.finest)
    cheap = cheap and not problem.roles.flow.conserved
    shares = np.union1d(_SHARES, _MORE.round(5)) if cheap else _SHARES
    if 0 < _DECADES * low < high:
        values = [low * (high / low) ** float(share) for share in shares]
    else:
        values = [low + (high - low) * float(share) for share in shares]
    offset = own * _OFF_OWN or (high - low) * _OFF_ZERO
    beside_own = [value for value in (own + offset, own - offset) if low < value < high]
    return values + beside_own[:1]


def kind_of(problem: SteadyProblem, x: np.ndarray) -> BranchType:
    fields, roles = problem.fields(x), problem.roles
    there = np.flatnonzero(fields.any(axis=1) | problem.signed).tolist()
    return BranchType(roles.closure({*there, *roles.supplied}))


def states_at(continuation: Continuation, value: float) -> Iterator[np.ndarray]:
    """The steady states that Newton's method finds from the guesses at this value of the key."""
    problem = continuation.problem
    with problem.community(value) as found:
        guesses = _guesses(found, is_uniform(problem.setup(value)))
    for guess in (problem.whole(value, u, value) for u in guesses):
        kind = kind_of(problem, guess)
        with suppress(ContinuationFailed):
            x = continuation.solve(guess, kind, far=True)[0]
            faded = (continuation.sizes(x) < _FADED * continuation.sizes(guess)).any()
            collapsed = set(problem.roles.drained) - set(kind.present)
            if not collapsed and (problem.signed or not faded):
                yield x


def _guesses(found: Community, uniform: bool) -> list[np.ndarray]:
    """The equilibria of the reactions alone; and, unless those are all states, ends of runs."""
    roles, conserved = found.roles, found.flow.conserved
    initial, empty = found.flow.initial, np.zeros_like(found.flow.initial)
    guesses, starts = [empty], [initial]
    if conserved:  # on its totals, with each group absent in turn
        guesses = []
        for group in sorted(set(roles.groups.values())):
            rest = [i for i in roles.starting if i not in group]
            start = conserved.restored(initial * np.isin(roles.everyone, rest)[:, None], rest)
            if conserved.holds(start):
                starts.append(start)
    elif len(found.names) <= MOST_SPECIES:
        roots = (root["densities"] for root in WellMixed(roles).equilibria() if root["feasible"])
        fields = [np.array(list(root.values()))[:, None] + empty for root in roots]
        if uniform:
            return fields
        guesses += fields
        starts.append(roles.ceilings[:, None] + empty)
    ends = (attractor(found, start, _BUDGET) for start in starts)
    return guesses + [end.fields for end in ends if end.known]


def departures(
    continuation: Continuation, state: BranchState, tests: list[int]
) -> Iterator[BranchState]:
    """A first state on each branch that leaves a branching point, where these `tests` are 0."""
    problem, x = continuation.problem, state.x
    if tests[0] >= MOST_MODES:  # a group invades: only its one-signed mode is a density
        i, u = tests[0] - MOST_MODES, np.zeros_like(problem.local(x)[1])
        invaders = [j for j in problem.roles.groups[i] if j not in state.kind.present]
        u[invaders] = state.rates[i].shape
        way = problem.whole(state.value, np.abs(u), 0)
        yield from _first(continuation, state, kind_of(problem, x + way), way)
        return
    modes = np.array([problem.whole(state.value, state.modes[k], 0) for k in tests])
    units, kind = continuation.units(x), state.kind
    basis = np.linalg.qr((modes / units).T)[0].T
    # The mode that peaks at one node shares that node's symmetries, which Newton's method keeps.
    heights = np.sum(basis**2, axis=0)
    peaked = basis[:, np.flatnonzero(heights > (1 - 1e-6) * heights.max())[0]]
    ways = [peaked @ basis * units]
    others = np.linalg.svd(peaked[None])[2][1:] @ basis
    if sliding := min(len(tests) // 2, len(problem.finest.place.domain.periodic)):
        pins = tuple(problem.fields(other / units) for other in others)
        kind = BranchType(kind.present, kind.pins + pins, kind.neutral + sliding)
    else:
        ways += list(others * units)
    for way in (sign * way for way in ways for sign in (1, -1)):
        along = continuation.dual(x, state.tangent)
        across = way - state.tangent * (along @ way) / (along @ state.tangent)
        yield from _first(continuation, state, kind, across)


def _first(
    continuation: Continuation, state: BranchState, kind: BranchType, way: np.ndarray
) -> Iterator[BranchState]:
    way = _FIRST * way / continuation.length(state.x, way)
    for _ in range(_TRIES):
        with suppress(ContinuationFailed):
            normal = continuation.dual(state.x + way, way)
            x, slope = continuation.solve(state.x + way, kind, normal)
            if continuation.length(state.x, x - state.x) < 2 * _FIRST:
                yield continuation.examined(x, kind, slope * np.sign(normal @ slope))
                return
        way = way / 10
