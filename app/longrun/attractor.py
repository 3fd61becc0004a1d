"""The attractor that one start leads to.

Plain runs of doubling length follow the true dynamics. Once the densities change slowly,
pseudo-transient continuation finishes the way. A state is accepted only if it is stable and those
who were lost cannot invade it; otherwise the plain runs go on. If the densities keep oscillating,
a cycle is accepted once two successive runs have the same averages.
"""

import math
from collections.abc import Iterable
from typing import Protocol

import numpy as np

from ecotone.longrun import trends
from ecotone.longrun.flows.flow import HUGE, SCARCE, Averages, Flow, Group, Trajectory
from ecotone.longrun.pseudo_transient import pseudo_transient
from ecotone.longrun.roles import Roles
from ecotone.longrun.state import State
from ecotone.longrun.trends import FADED
from ecotone.parallel import global_max
from ecotone.solvers.operators import NoEigenvalue

_DOUBLINGS = 64  # of the plain run: enough to pass any spread of time scales in a double
_WINDOW = 4.0  # over the reactions' speed: the time in which the densities must change slowly
_SLOW = 0.05  # relative change in that time
_SLOW_IF_CHEAP = 1e-3  # the same, where plain runs cost little
_SLOW_IF_APPROXIMATE = 4  # times as much will do for an estimate of error
_SMALL = 1e-2  # of its recent peak: a falling species below this no longer counts as moving
_FRONT = 1e-7  # of its peak: down to here, a species' growth counts wherever it happens
_LOST = 1e-100  # of its scale: below this a species has gone, whatever it does
_AGES = 1e9  # times time.end: what still grows by then, however slowly, has no bound
_MOST_RETURNS = 2  # how often a lost species may come back before the search gives up
_PERTURBATION = 0.02  # relative, to leave an unstable state


class CommunityLike(Protocol):
    """What the search needs of a `Community`."""

    roles: Roles
    states: dict[Group, State]  # that other starts have led to
    approximate: bool  # take any state that is found as stable

    def flow_for(self, present: Iterable[int]) -> Flow: ...

    def invaders(self, state: State, among: Group) -> list[int]: ...


def attractor(community: CommunityLike, start: np.ndarray, budget: float = 1.0) -> State:
    """Collective. A species that is at 0 in `start`, and that nothing feeds, stays there.

    The start is first given the conserved totals of the scenario's own.
    """
    search = _Search(community, start, budget)
    state = search.run()
    state.entered = search.entered
    state.span = state.span or search.elapsed / 2
    return state


class _Search:
    """`u` are the densities so far, and `present` the species that have not been lost."""

    def __init__(self, community: CommunityLike, start: np.ndarray, budget: float) -> None:
        self.community, self.roles, self.budget = community, community.roles, budget
        flow = self.roles.flow
        self.entered = self.roles.closure(np.flatnonzero(flow.sizes(start) > 0).tolist())
        self.present = self.entered
        self.u = flow.conserved.restored(start, self.entered).copy()
        self.peaks = flow.sizes(self.u)  # each species' largest density so far
        self.lost_together: Group = ()
        self.elapsed = 0.0
        self.returns = 0  # how often a lost species was let in again
        self.averages: Averages | None = None  # over the last run
        self.direction = np.zeros_like(self.peaks)  # how the mean densities changed last
        self.distance = 0.0  # from the unstable state that was found last
        self.escaping_step = math.inf  # an implicit step short enough to leave that state

    @property
    def flow(self) -> Flow:
        return self.community.flow_for(self.present)

    def run(self) -> State:
        if self.flow.singular:
            self.drop_doomed()
        self.flow.equations.impose(0.0, self.u)
        span, earlier, later = 0.0, None, None
        for _ in range(_DOUBLINGS):
            if not self.present:
                if found := self.unless_invaded(State("steady", self.u.copy(), ())):
                    return found
                continue
            flow, start, present = self.flow, self.u, self.present
            window = flow.seasons(_WINDOW / flow.speed(start))
            at_least = min(window, 100 * span) if span else window
            span = flow.seasons(max(at_least, 2 * span))
            earlier, later = later, self.integrate(span)
            if found := self.failure(later):
                return found
            if self.present != present:
                later = None  # a run of other species is no use for comparison
                continue
            if trends.turning_points(later) >= 2:
                found = self.cycle(earlier, later) if earlier else None
            elif self.budget > 0 and self.has_slowed(start, later, window):
                found = self.steady_state()
            if found:
                return found
            if self.budget <= 0 or self.returns > _MOST_RETURNS:
                break
        return self.unsettled(earlier, later)

    def drop_doomed(self) -> None:
        """Those that die at once, such as a predator whose capacity is its prey, with no prey."""
        with np.errstate(all="ignore"):
            rates = self.flow.reactions(self.u) / (self.peaks[:, None] + 1e-300)
        losses = global_max(self.flow.space.comm, -rates.min(axis=1, initial=0))
        doomed = np.flatnonzero(losses * self.flow.clock.end * _LOST > 1).tolist()
        self.present = self.roles.drop(doomed, self.u, self.present)

    def integrate(self, span: float) -> Trajectory:
        """A plain run, from which `u` and `present` then go on."""
        flow = self.flow
        run = flow.follow(self.u, span, budget=self.budget)
        self.u = run.end.copy()
        self.budget -= run.cost
        self.elapsed += run.span
        sizes = flow.sizes(run.end)
        self.peaks = np.maximum(self.peaks, sizes)
        if len(run.times) > 1:
            self.averages = run.averages()
        if flow.signed:
            return run
        if len(run.times) > 1:
            before, after = np.exp(np.minimum(run.logs[-2:], 700))
            self.direction = after - before
        self.drop_lost(run, sizes)
        return run

    def drop_lost(self, run: Trajectory, sizes: np.ndarray) -> None:
        least = _LOST * self.flow.scales
        collapsed = [i for i in self.roles.drained if run.lowest[i] <= least[i]]
        lost = [i for i in self.present if sizes[i] <= least[i] or i in collapsed]
        fading = [i for i in self.present if sizes[i] <= FADED * self.peaks[i]]
        if lost and self.flow.singular and len(fading) > 1 and self.rarest_falls(fading, sizes):
            self.lost_together = tuple(sorted({*self.lost_together, *lost}))
        if set(collapsed) & set(self.present):
            run.trouble = ""  # it stopped because a fixed catch had taken the last of a stock
        self.present = self.roles.drop(lost, self.u, self.present)

    def rarest_falls(self, fading: list[int], sizes: np.ndarray) -> bool:
        """Whether the rarest would go on falling, however rare the others became with it."""
        flow, u = self.flow, self.u.copy()
        shares = np.maximum(sizes[fading] / flow.scales[fading], 1e-300)
        shares = np.maximum(shares / shares.max(), FADED)
        u[fading] = (SCARCE * shares * flow.scales[fading])[:, None]
        changes = flow.reactions(u)[fading[shares.argmin()]]
        return bool(global_max(flow.space.comm, changes.max(initial=-np.inf)) < 0)

    def failure(self, run: Trajectory) -> State | None:
        """If the run blew up, or could not go on."""
        flow = self.flow
        sizes = flow.sizes(self.u) / max(1, flow.scales.max())
        # A blow-up in finite time is stopped by the clock's last digit, long before HUGE.
        large = np.flatnonzero(sizes > (HUGE**0.25 if run.trouble else HUGE))
        if large.size and (flow.signed or flow.means(self.u)[large].min() > 0):
            return self.unbounded(large.tolist())
        return State("unknown", self.u, self.present, run.trouble) if run.trouble else None

    def unbounded(self, species: list[int]) -> State:
        names = ", ".join(self.flow.names[i] for i in species)
        verb = "grows" if len(species) == 1 else "grow"
        return State("unbounded", self.u, self.present, f"{names} {verb} without bound")

    def has_slowed(self, start: np.ndarray, run: Trajectory, window: float) -> bool:
        """Over the last run or else, where runs are costly, over one more `window`."""
        highest = trends.highest_means(run)
        if self.changed_little(start, highest):
            return True
        if self.flow.cheap or run.span < 3 * window:
            return False
        present, end = self.present, self.u
        if self.integrate(window).trouble or self.present != present:
            return False
        return self.changed_little(end, highest)

    def changed_little(self, start: np.ndarray, highest: np.ndarray) -> bool:
        """From `start` to `u`. `highest` are the largest mean densities of the last run."""
        flow, change = self.flow, self.u - start
        sizes, least_sizes = flow.sizes(self.u), flow.scales * flow.signed
        moved = flow.sizes(change) / np.maximum(sizes, np.maximum(least_sizes, _SMALL * highest))
        if flow.cheap:  # one that has fallen by orders of magnitude in this run alone has gone
            moved[sizes < _SLOW_IF_CHEAP * highest] = 0
        elif not flow.signed:  # or that is far below what it was, and falls at a steady rate
            moved[(sizes < _SMALL * self.peaks) & (sizes < 4 * _SMALL * highest)] = 0
        # A front that still advances shows only in the growth of thin densities.
        thin = (_FRONT * sizes + least_sizes)[:, None] + 1e-300
        local_rise = global_max(flow.space.comm, (change / (np.abs(start) + thin)).max(initial=0))
        allowed = _SLOW_IF_CHEAP if flow.cheap else _SLOW
        if self.community.approximate:
            allowed *= _SLOW_IF_APPROXIMATE
        return bool(max(moved.max(), local_rise / 4) < allowed)

    def steady_state(self) -> State | None:
        """The one that implicit steps lead to, if they do and it is stable."""
        flow_for = self.community.flow_for
        found = pseudo_transient(
            flow_for, self.roles, self.u, self.present, self.direction, self.escaping_step
        )
        if not found:
            return None
        state, flow = State("steady", found.fields, found.present), flow_for(found.present)
        if known := self.same_from_another_start(flow, state):
            state.exponents, state.rates = known.exponents, dict(known.rates)
        elif state.present and not self.community.approximate:
            try:
                state.exponents = flow.exponents(state.fields, state.present)
            except NoEigenvalue:
                return None
        if state.exponents and state.exponents[0].real > flow.negligible:
            self.leave(flow, state)
            return None
        return self.unless_invaded(state)

    def same_from_another_start(self, flow: Flow, state: State) -> State | None:
        for other in self.community.states.values():
            if other.kind == "steady" and other.present == state.present:
                gaps = flow.sizes(other.fields - state.fields)
                if (gaps <= flow.accuracy * flow.sizes(state.fields)).all():
                    return other
        return None

    def leave(self, flow: Flow, unstable: State) -> None:
        """A perturbation may change the basin, so one is made only if the runs do not leave."""
        distance = float((flow.sizes(self.u - unstable.fields) / (self.peaks + 1e-300)).max())
        if distance <= self.distance:
            units = np.abs(self.u) + flow.signed * flow.scales[:, None]
            perturbation = _PERTURBATION * units * (flow.equations.noise(self.returns) - 0.5)
            self.u = flow.conserved.restored(self.u + perturbation, self.present)
        self.distance, exponent = distance, unstable.exponents[0]
        # Backward Euler damps a growing mode, unless the step is short beside its growth.
        self.escaping_step = math.inf if exponent.imag else 0.5 / exponent.real

    def unless_invaded(self, state: State) -> State | None:
        """If a species that was lost on the way can invade the state, it is let in again."""
        state.lost_together = self.lost_together
        invaders = self.community.invaders(state, self.entered)
        if not invaders:
            return state
        if missing := [i for i in invaders if i not in self.present]:
            self.returns += 1
            self.u[missing] = FADED * np.maximum(self.peaks[missing, None], 1e-300)
            self.present = self.roles.closure({*self.present, *missing})
            self.flow.equations.impose(0.0, self.u)
        return None

    def cycle(self, earlier: Trajectory, later: Trajectory) -> State | None:
        flow = self.flow
        faded = [] if flow.signed else trends.faded(earlier, later, self.peaks)
        if faded and not (flow.singular and len(faded) > 1):  # those may keep each other alive
            self.present = self.roles.drop(faded, self.u, self.present)
            return None
        if not trends.is_cycle(flow, earlier, later, self.present):
            return None
        averages = later.averages()
        state = State("cycle", self.u.copy(), self.present, averages=averages, span=later.span)
        return self.unless_invaded(state)

    def unsettled(self, earlier: Trajectory | None, later: Trajectory | None) -> State:
        """What can be said when the budget is spent."""
        reason = "the densities have not settled in the time that was followed"
        if self.returns > _MOST_RETURNS:
            reason = "a species that can grow when rare falls out of sight again and again"
        elif earlier and later and len(earlier.times) > 1:
            if later.span < earlier.span:  # it was cut short
                earlier, later = later, earlier
            return self.from_last_runs(earlier, later, reason)
        elif self.present and (found := self.steady_state()):
            return found
        return State("unknown", self.u, self.present, reason, averages=self.averages)

    def from_last_runs(self, earlier: Trajectory, later: Trajectory, reason: str) -> State:
        present, monotone = self.present, not trends.turning_points(later)
        rising = trends.rising(later, present)
        if rising and monotone and self.elapsed > _AGES * self.flow.clock.end:
            return self.unbounded(rising)
        settling = monotone or trends.is_damped(earlier, later, present)
        if settling and (found := self.steady_state()):
            return found
        averages, span = later.averages(), later.span
        if self.flow.signed or trends.is_stationary(earlier, later, present):
            state = State("irregular", self.u.copy(), self.present, averages=averages, span=span)
            if found := self.unless_invaded(state):
                return found
        return State("unknown", self.u, self.present, reason, averages=averages, span=span)
