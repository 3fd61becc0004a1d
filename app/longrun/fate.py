"""Where the densities end up, from one start.

Plain runs of doubling length follow the true dynamics. Once those are calm, implicit steps that
lengthen into Newton's method finish the way, however slow it is. A state is accepted only if it
is stable and those who were lost cannot come back; otherwise the plain runs go on. If they never
calm down, a cycle is accepted once two successive runs have the same averages.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from ecotone.longrun.descent import descend
from ecotone.longrun.flows.flow import HUGE, SCARCE, Averages, Flow, Group, Rate, Track
from ecotone.longrun.flows.spectra import NoEigenvalue
from ecotone.longrun.roles import Roles
from ecotone.parallel import largest

_ROUNDS = 64  # doublings of the plain run: enough to pass any spread of time scales in a double
_GLANCE = 4.0  # over the reactions' speed: the stretch in which calm is judged
_CALM, _VERY_CALM = 0.05, 1e-3  # relative change in that stretch; the second where runs are cheap
_HASTE = 4  # how much less calm will do for an estimate of error
_SMALL = 1e-2  # of its recent peak: a falling species below this no longer counts as moving
_FRONT = 1e-7  # of its peak: down to here, a species' growth counts wherever it happens
_FADED = 1e-9  # of its peak: a species that falls steadily below this is left out of a cycle
_LOST = 1e-100  # of its scale: below this a species has gone, whatever it does
_SWING = 1e-3  # in the logarithm: smaller ups and downs are no oscillation
_STEADY_DRIFT = 0.1  # in the logarithm, over the last run: what a fluctuating species may drift
_AGES = 1e9  # times time.end: what still grows by then, however slowly, has no bound
_RETURNS = 2  # how often a lost species may come back before the search gives up
_NUDGE = 0.02  # relative, to leave an unstable state


@dataclass(eq=False)
class State:
    """`kind` is "steady" (with seasons: periodic), "cycle", "irregular", "unbounded" or "unknown".

    Only a steady one's `fields` stay as they are; the others' are somewhere on the way.
    """

    kind: str
    fields: np.ndarray
    present: Group
    reason: str = ""  # of the last two kinds
    exponents: list[complex] = field(default_factory=list)  # among those present, largest first
    averages: Averages | None = None  # of one that does not settle, over its last run
    span: float = 0.0  # of that run, which is about half of the time that was followed
    entered: Group = ()  # those that were there at the start
    drawn: Group = ()  # absent, and drawn to 0 together, whatever each does when rare alone
    rates: dict[Group, Rate] = field(default_factory=dict)

    @property
    def known(self) -> bool:
        return self.kind in ("steady", "cycle", "irregular")


class Ecology(Protocol):
    roles: Roles
    states: dict[Group, State]  # that other starts have led to
    hasty: bool  # take any state that is found as stable

    def flow_for(self, present: Iterable[int]) -> Flow: ...

    def invaders(self, state: State, among: Group) -> list[int]: ...


def fate(ecology: Ecology, start: np.ndarray, budget: float = 1.0) -> State:
    """Collective. A species that is at 0 in `start`, and that nothing feeds, stays there."""
    search = _Search(ecology, start, budget)
    state = search.run()
    state.entered, state.span = search.entered, state.span or search.elapsed / 2
    return state


class _Search:
    def __init__(self, ecology: Ecology, start: np.ndarray, budget: float) -> None:
        self.ecology, self.roles, self.left, self.u = ecology, ecology.roles, budget, start.copy()
        self.peaks = self.roles.flow.sizes(start)
        self.entered = self.present = self.roles.closure(np.flatnonzero(self.peaks > 0).tolist())
        self.drawn: Group = ()
        self.returns, self.escape, self.elapsed = 0, math.inf, 0.0
        self.latest: Averages | None = None
        self.heading = 0 * self.peaks  # how the mean densities changed last
        self.gap = 0.0  # to the unstable state that was found last

    @property
    def flow(self) -> Flow:
        return self.ecology.flow_for(self.present)

    def names(self, species: Iterable[int]) -> str:
        return ", ".join(self.flow.names[i] for i in species)

    def run(self) -> State:
        if self.flow.singular:  # such as a predator whose capacity is its prey, with no prey
            with np.errstate(all="ignore"):
                rates = self.flow.reactions(self.u) / (self.peaks[:, None] + 1e-300)
            losses = largest(self.flow.space.comm, -rates.min(axis=1, initial=0))
            doomed = np.flatnonzero(losses * self.flow.clock.end * _LOST > 1).tolist()
            self.present = self.roles.drop(doomed, self.u, self.present)
        self.flow.equations.impose(0.0, self.u)
        span, before, track = 0.0, None, None
        for _ in range(_ROUNDS):
            if not self.present:
                if found := self.accepted(State("steady", self.u.copy(), ())):
                    return found
                continue
            flow, start, company = self.flow, self.u, self.present
            glance = flow.seasons(_GLANCE / flow.speed(start))
            span = flow.seasons(max(min(glance, 100 * span or math.inf), 2 * span))
            before, track = track, self.follow(span)
            if found := self.trouble(track):
                return found
            if self.present != company:
                track = None
                continue
            swinging = _turns(track) >= 2
            if self.left > 0 and not swinging and self.calm(start, track, glance):
                if found := self.settled():
                    return found
            elif before and swinging and (found := self.recurring(before, track)):
                return found
            if self.left <= 0 or self.returns > _RETURNS:
                break
        return self.last_word(before, track)

    def follow(self, span: float) -> Track:
        track = self.flow.follow(self.u, span, budget=self.left)
        self.u, self.left = track.end.copy(), self.left - track.cost
        flow, sizes, self.elapsed = self.flow, self.flow.sizes(track.end), self.elapsed + track.span
        self.peaks = np.maximum(self.peaks, sizes)
        if len(track.times) > 1:
            self.latest = track.averages()
            self.heading = np.diff(np.exp(np.minimum(track.logs[-2:], 700)), axis=0)[0] * (
                not flow.signed
            )
        if not flow.signed:
            sunk = [i for i in self.roles.drained if track.lowest[i] <= _LOST * flow.scales[i]]
            lost = [i for i in self.present if sizes[i] <= _LOST * flow.scales[i] or i in sunk]
            fading = [i for i in self.present if sizes[i] <= _FADED * self.peaks[i]]
            if lost and flow.singular and len(fading) > 1 and self.still_falls(fading, sizes):
                self.drawn = tuple(sorted({*self.drawn, *lost}))
            if set(sunk) & set(self.present):
                track.trouble = ""
            self.present = self.roles.drop(lost, self.u, self.present)
        return track

    def still_falls(self, fading: list[int], sizes: np.ndarray) -> bool:
        """Whether the rarest would go on falling, however rare the others became with it."""
        flow, u = self.flow, self.u.copy()
        shares = np.maximum(sizes[fading] / flow.scales[fading], 1e-300)
        shares = np.maximum(shares / shares.max(), _FADED)
        u[fading] = (SCARCE * shares * flow.scales[fading])[:, None]
        changes = flow.reactions(u)[fading[shares.argmin()]]
        return bool(largest(flow.space.comm, changes.max(initial=-np.inf)) < 0)

    def trouble(self, track: Track) -> State | None:
        sizes = self.flow.sizes(self.u) / max(1, self.flow.scales.max())
        # A blow-up in finite time is stopped by the clock's last digit, long before HUGE.
        large = np.flatnonzero(sizes > (HUGE**0.25 if track.trouble else HUGE))
        if large.size and (self.flow.signed or self.flow.means(self.u)[large].min() > 0):
            return self.unbounded(large.tolist())
        return State("unknown", self.u, self.present, track.trouble) if track.trouble else None

    def unbounded(self, species: list[int]) -> State:
        reason = f"{self.names(species)} grow{'s' * (len(species) == 1)} without bound"
        return State("unbounded", self.u, self.present, reason)

    def calm(self, start: np.ndarray, track: Track, glance: float) -> bool:
        """Over the last run or else, where runs are costly, over one more short stretch."""
        company, peaks, end = self.present, np.exp(track.logs.max(axis=0)), self.u
        if (still := self.still(start, peaks)) or self.flow.patient or track.span < 3 * glance:
            return still
        return (
            not self.follow(glance).trouble and self.present == company and self.still(end, peaks)
        )

    def still(self, start: np.ndarray, peaks: np.ndarray) -> bool:
        flow = self.flow
        sizes, most = flow.sizes(self.u), _VERY_CALM if flow.patient else _CALM
        most *= _HASTE if self.ecology.hasty else 1
        floors = np.maximum(flow.scales * flow.signed, _SMALL * peaks)
        moved = flow.sizes(self.u - start) / np.maximum(sizes, floors)
        if flow.patient:  # one that has fallen by orders of magnitude in this run alone has gone
            moved[sizes < _VERY_CALM * peaks] = 0
        elif not flow.signed:  # or that is far below what it was, and falls at a steady rate
            moved[(sizes < _SMALL * self.peaks) & (sizes < 4 * _SMALL * peaks)] = 0
        fronts = _FRONT * sizes[:, None] + flow.signed * flow.scales[:, None] + 1e-300
        rising = largest(
            flow.space.comm, ((self.u - start) / (np.abs(start) + fronts)).max(initial=0)
        )
        return bool(max(moved.max(), rising / 4) < most)

    def settled(self) -> State | None:
        """The stable state that implicit steps lead to, if they do."""
        found = descend(
            self.ecology.flow_for, self.roles, self.u, self.present, self.heading, self.escape
        )
        if not found:
            return None
        state = State("steady", *found)
        flow = self.ecology.flow_for(state.present)
        if twin := self.twin(flow, state):
            state.exponents, state.rates = twin.exponents, dict(twin.rates)
        elif state.present and not self.ecology.hasty:
            try:
                state.exponents = flow.exponents(state.fields, state.present)
            except NoEigenvalue:
                return None
        if state.exponents and (top := state.exponents[0]).real > flow.negligible:
            # Implicit steps also find unstable states. Leave this one, with leaps that it outruns;
            # with a nudge only if it is not being left, since a nudge may change the basin.
            gap = float((flow.sizes(self.u - state.fields) / (self.peaks + 1e-300)).max())
            if gap <= self.gap:
                units = np.abs(self.u) + flow.signed * flow.scales[:, None]
                self.u = self.u + _NUDGE * units * (flow.noise_field(self.returns) - 0.5)
            self.gap, self.escape = gap, math.inf if top.imag else 0.5 / top.real
            return None
        return self.accepted(state)

    def twin(self, flow: Flow, state: State) -> State | None:
        """The same state, if another start has led to it and its rates are known already."""
        for other in self.ecology.states.values():
            if (other.kind, other.present) == ("steady", state.present) and (
                flow.sizes(other.fields - state.fields) <= flow.accuracy * flow.sizes(state.fields)
            ).all():
                return other
        return None

    def accepted(self, state: State) -> State | None:
        """Unless somebody who was lost on the way can come back. Those at 0 are then let in."""
        state.drawn = self.drawn
        back = self.ecology.invaders(state, self.entered)
        if not back:
            return state
        if missing := [i for i in back if i not in self.present]:
            self.returns += 1
            self.u[missing] = _FADED * np.maximum(self.peaks[missing, None], 1e-300)
            self.present = self.roles.closure({*self.present, *missing})
            self.flow.equations.impose(0.0, self.u)
        return None

    def recurring(self, before: Track, track: Track) -> State | None:
        flow, present = self.flow, list(self.present)
        growth, earlier = track.rate_of(track.logs), before.rate_of(before.logs)
        highs = np.exp(track.logs.max(axis=0))
        falling = (np.maximum(growth, earlier) < 0) & (np.abs(growth - earlier) < -growth / 2)
        faded = np.flatnonzero(falling & (highs < _FADED * self.peaks) & (not flow.signed)).tolist()
        if faded and not (flow.singular and len(faded) > 1):
            self.present = self.roles.drop(faded, self.u, self.present)
            return None
        now, then = track.averages(), before.averages()
        sizes = np.exp(track.logs.max(axis=0)) if flow.signed else now.mean
        swings = [np.ptp(each.logs, axis=0) for each in (track, before)]
        gaps = [np.abs(now.mean - then.mean) / (sizes + 1e-300)]
        if not flow.signed:  # a swing that still shrinks is a damped one
            gaps += [
                np.abs(growth) * track.span,
                np.abs(np.subtract(*swings)) / swings[0].max() / 100,
            ]
        if _turns(before) < 4 or np.max(np.array(gaps)[:, present]) > flow.agreement:
            return None
        return self.accepted(
            State("cycle", self.u.copy(), self.present, averages=now, span=track.span)
        )

    def last_word(self, before: Track | None, track: Track | None) -> State:
        """Neither calm nor a cycle in the time there was."""
        reason = "the densities have not settled in the time that was followed"
        if self.returns > _RETURNS:
            reason = "a species that can grow when rare falls out of sight again and again"
        elif before and track and len(before.times) > 1:
            if track.span < before.span:  # it was cut short
                before, track = track, before
            present, drift = list(self.present), track.rate_of(track.logs) * track.span
            rising = [i for i in present if drift[i] > _STEADY_DRIFT]
            if rising and self.elapsed > _AGES * self.flow.clock.end and not _turns(track):
                return self.unbounded(rising)
            swings = [np.ptp(each.logs[:, present], axis=0).max() for each in (track, before)]
            if (not _turns(track) or swings[0] < 0.9 * swings[1]) and (found := self.settled()):
                return found
            averages = track.averages()
            level = np.abs(drift[present]) < _STEADY_DRIFT * (
                1 + np.ptp(track.logs[:, present], axis=0)
            )
            if self.flow.signed or (level.all() and swings[0] < 1.5 * swings[1] + _SWING):
                state = State(
                    "irregular", self.u.copy(), self.present, "", [], averages, track.span
                )
                if found := self.accepted(state):
                    return found
            return State(
                "unknown", self.u, self.present, reason, averages=averages, span=track.span
            )
        elif found := self.settled() if self.present else None:
            return found
        return State("unknown", self.u, self.present, reason, averages=self.latest)


def _turns(track: Track) -> int:
    """How often a mean density changes its direction, at most, in the second half of the run."""
    levels = np.round(track.logs[track.times >= track.span / 2] / (4 * _SWING))
    steps = [np.sign(change[change != 0]) for change in np.diff(levels, axis=0).T]
    return max(int(np.count_nonzero(np.diff(each))) for each in steps)
