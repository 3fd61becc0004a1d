"""What the long run needs of a model: plain runs, long implicit steps, and rates near a state."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ecotone.formulas import zero
from ecotone.formulas.densities import jacobians_at, values_at
from ecotone.formulas.expression import Expr, evaluate
from ecotone.inputs.sections.events import just_after
from ecotone.inputs.values import Clock
from ecotone.longrun.flows.conservation import Conserved, conserved_weights
from ecotone.parallel import Comm, global_max, reduced
from ecotone.space.operators.equations import Equations
from ecotone.space.operators.reactions import reaction_of, unguarded_terms
from ecotone.steppers.events import Actions, Occasion, occasion_after
from ecotone.steppers.integration import Integration
from ecotone.steppers.interface import Stepper

Group = tuple[int, ...]  # of species that are rare together

SCARCE = 1e-40  # share of its scale at which a species affects nobody, itself included
HUGE = 1e30  # times its scale, or 1: a density beyond this grows without bound
INFINITE_RATE = 1e30  # stands for one in a search, which needs only its sign
_TRACE = 1e-12  # of the commonest member of a rare group
_PROBES, _MOMENTS = 2000, 12  # nodes and times of a season at which the reactions are sampled
_HORIZON = 1000  # speeds beyond this over time.end do not count when a rate is called 0
_SLOWEST = 1e-4  # of the speed: rounding in the fast species hides what a slower one would gain


@dataclass
class Rate:
    """Of growth when rare. Infinite where it has no bound, and NaN where there is none."""

    value: float
    error: float = 0.0
    shape: np.ndarray | None = None  # (members, nodes): how the group is spread as it grows
    reason: str = ""  # why it is not a number
    seen: tuple[float, float] | None = None  # in a plain run, and that run's length


class Averages(NamedTuple):
    """Per species: the mean density, the lowest that it gets, and the harvest per unit time."""

    mean: np.ndarray
    lowest: np.ndarray
    harvest: np.ndarray


@dataclass
class Trajectory:
    """A plain run, seen once a season or else along the way. Tables are (times, species)."""

    times: np.ndarray
    logs: np.ndarray  # of the mean densities
    held: np.ndarray  # the integral of the mean densities so far
    catch: np.ndarray
    lowest: np.ndarray
    end: np.ndarray  # the fields
    cost: float  # as a share of what the search for one state may spend
    trouble: str = ""  # why it ended early, unless that was the cost

    @property
    def span(self) -> float:
        return float(self.times[-1])

    def rate_of(self, table: np.ndarray) -> np.ndarray:
        """The mean slope, under a smooth window.

        On a cycle such a weighted Birkhoff average converges faster than any power of the span.
        """
        share = (self.times[1:] + self.times[:-1]) / (2 * self.span)
        weights = np.exp(-1 / (share * (1 - share) + 1e-300))
        return np.asarray(weights @ np.diff(table, axis=0) / (weights @ np.diff(self.times)))

    def averages(self) -> Averages:
        return Averages(self.rate_of(self.held), self.lowest, self.rate_of(self.catch))


def species_speeds(comm: Comm, jacobians: np.ndarray) -> np.ndarray:
    """How fast each species answers a nudge of any, from Jacobians at a spread of places."""
    return global_max(comm, np.abs(jacobians).sum(axis=2).max(axis=0, initial=0))


def speed_range(speed: float) -> tuple[float, float]:
    """For the speed of one species, beside that of all."""
    return _SLOWEST * speed, speed


class Flow(ABC):
    """Collective. Fields are (species, nodes); with seasons, those at the start of one."""

    noise: float  # rates below this share of the reactions' speed count as 0
    accuracy: float  # relative, of a steady or periodic state
    agreement: float  # relative, between averages over successive stretches of a cycle
    cheap = False  # whether plain runs are so cheap that they can go all the way

    def __init__(self, equations: Equations, clock: Clock) -> None:
        self.equations, self.space, self.clock = equations, equations.space, clock
        self.names, self.signed = equations.names, equations.signed
        self.events, self.act = equations.system.events, Actions(equations)
        self.period = clock.period if equations.timeline or self.events else None
        written = (term for name in self.names for term in unguarded_terms(equations.system, name))
        self.singular = not self.signed and any(map(zero.is_singular, written))
        self._typical: dict[Expr, float] = {}
        self.initial = equations.initial()
        if (first := occasion_after(self.events, -1.0)).t == 0:
            self.initial = self.act(first, self.initial)[0]
        sizes = self.sizes(self.initial)
        self.scales = np.where(sizes > 0, sizes, sizes.max() or 1.0)

    def sizes(self, fields: np.ndarray) -> np.ndarray:
        return global_max(self.space.comm, np.abs(fields).max(axis=-1, initial=0))

    def means(self, fields: np.ndarray) -> np.ndarray:
        return self.space.integrals(fields) / self.space.measure

    @cached_property
    def conserved(self) -> Conserved:
        own, mass = np.s_[:, : self.space.owned], self.space.mass

        def changes(k: int, u: np.ndarray) -> list[np.ndarray]:
            jumps = [((after - u) * mass)[own] for after in self.jumped(u)]
            return [self.change(self.moments[k % len(self.moments)], u), *jumps]

        weights = conserved_weights(self.equations, self.scales, changes, len(self.moments))
        return Conserved(self.equations, weights, self.initial)

    @cached_property
    def occasions(self) -> list[Occasion]:
        """The events of a season. Those between two seasons belong to the first."""
        found = [occasion_after(self.events, 0.0)]
        while found[-1].t <= just_after(self.period or 0.0):
            found.append(occasion_after(self.events, found[-1].t))
        return found[:-1]

    def season[S: Stepper](self, stepper: S) -> Integration[S]:
        """From t = 0, which is after the events between two seasons."""
        return Integration(stepper, self.events, self.act, passed=0.0)

    def jumped(self, u: np.ndarray) -> list[np.ndarray]:
        """What each of a season's occasions would make of these densities."""
        return [self.act(occasion, u)[0] for occasion in self.occasions]

    @cached_property
    def moments(self) -> list[float]:
        """Times that show every part of a season: its landings, and the middles between them."""
        if not self.period:
            return [0.0]
        edges = np.array([0, *self.equations.timeline.landings(_PROBES), self.period])
        times = np.append(edges[:-1], (edges[1:] + edges[:-1]) / 2)
        return np.union1d(times, np.linspace(0, self.period, 5)[:-1]).tolist()

    @cached_property
    def _probes(self) -> tuple[np.ndarray, list[Expr]]:
        space, system = self.space, self.equations.system
        stride = 1 + space.node_count * len(self.names) // _PROBES
        nodes = np.flatnonzero(space.ids[: space.owned] % stride == 0)
        return nodes, [space.blended(reaction_of(system, name)) for name in self.names]

    def _sampled(self, u: np.ndarray) -> tuple[partial[np.ndarray], np.ndarray]:
        """The inputs and the densities at a spread of places and times, along the last axis."""
        nodes, times = self._probes[0], self.moments[:: 1 + len(self.moments) // _MOMENTS]
        sampler = self.space.sampler(np.tile(nodes, len(times)))
        return partial(sampler, t=np.repeat(times, len(nodes))), np.tile(u[..., nodes], len(times))

    def typical(self, expr: Expr) -> float:
        """Of a formula without densities: its mean over a spread of places and times."""
        if not expr.needs:
            return float(evaluate(expr))
        if expr not in self._typical:
            nodes, times = self._probes[0], np.array(self.moments)
            edges = np.concatenate([[0], (times[1:] + times[:-1]) / 2, [self.period or 1]])
            weights = np.diff(edges)[:, None] * np.ones(len(nodes))
            values = self.space.sampler(nodes)(self.space.blended(expr), times[:, None])
            sums = reduced(self.space.comm, [np.sum(weights * values), weights.sum()])
            self._typical[expr] = float(sums[0] / sums[1])
        return self._typical[expr]

    def reactions(self, u: np.ndarray) -> np.ndarray:
        """(species, ..., samples), from fields that may have more axes in the middle."""
        return values_at(self._probes[1], self.names, *self._sampled(u))

    def local_jacobians(self, u: np.ndarray) -> np.ndarray:
        """The reactions' Jacobians, (samples, species, species), with the absent ones rare."""
        u = np.where(self.sizes(u)[:, None] > 0, u, SCARCE * self.scales[:, None])
        return jacobians_at(self._probes[1], self.names, *self._sampled(u), self.sizes(u))

    def speed(self, u: np.ndarray) -> float:
        """The fastest rate at which those that are there change, or would if nudged."""
        sizes = self.sizes(u)
        there = np.flatnonzero(sizes > 0)
        jacobians = self.local_jacobians(u)[:, there][:, :, there]
        rates = np.abs(np.linalg.eigvals(jacobians)).max(initial=0)
        own = np.abs(np.nan_to_num(self.reactions(u)[there])).max(axis=1, initial=0) / sizes[there]
        return max(float(global_max(self.space.comm, own.max(initial=rates))), 1 / self.clock.end)

    @cached_property
    def negligible(self) -> float:
        """A rate that cannot be told from 0."""
        speed = max(map(self.speed, self._common_and_scarce))
        return self.noise * min(speed, _HORIZON / self.clock.end)

    def negligible_for(self, group: Group) -> float:
        """The same for the growth of these species, which may be far slower than the others."""
        if self.period or len(group) == len(self.names):
            return self.negligible
        own = self.noise * self._species_speeds[list(group)].max()
        return float(np.clip(own or np.inf, *speed_range(self.negligible)))

    @property
    def _common_and_scarce(self) -> list[np.ndarray]:
        return [self.scales[:, None] * np.full_like(self.initial, share) for share in (1, 1e-6)]

    @cached_property
    def _species_speeds(self) -> np.ndarray:
        jacobians = np.concatenate([self.local_jacobians(u) for u in self._common_and_scarce])
        return species_speeds(self.space.comm, jacobians)

    def seasons(self, span: float) -> float:
        """The next whole number of seasons, as a time."""
        return math.ceil(span / self.period - 1e-9) * self.period if self.period else span

    def seeded(self, u: np.ndarray, group: Group, shape: np.ndarray | None = None) -> np.ndarray:
        """With the group rare, in this shape or else evenly."""
        members, u = list(group), u.copy()
        scales = self.scales[members, None]
        shape = np.ones_like(u[members]) if shape is None else shape / scales
        sizes = self.sizes(shape)[:, None]
        # A member that the shape leaves out gets a trace, so that it is there to be followed.
        traces = np.where(sizes < _TRACE * sizes.max(), _TRACE, 0)
        u[members] = SCARCE * scales * (shape / sizes.max() + traces)
        return u

    @abstractmethod
    def change(self, t: float, u: np.ndarray) -> np.ndarray:
        """F on this rank's own nodes, with any fixed values of the boundary in their places."""

    @abstractmethod
    def follow(
        self, u: np.ndarray, span: float, rare: Group = (), budget: float = 1.0
    ) -> Trajectory:
        """A plain run. The `rare` group is scaled back as it goes, which its logs leave out."""

    @abstractmethod
    def implicit_step(self, u: np.ndarray, present: Sequence[int], span: float) -> np.ndarray:
        """The change in one linearised implicit step. As `span` grows, this is Newton's method."""

    @abstractmethod
    def exponents(self, u: np.ndarray, present: Sequence[int]) -> list[complex]:
        """Of a steady or periodic state, among those present: the largest real parts first."""

    @abstractmethod
    def rare_rate(self, group: Group, u: np.ndarray) -> Rate:
        """In a steady or periodic state, which `u` is with the group `seeded`."""

    def averages(self, u: np.ndarray) -> Averages:
        """Of a steady or periodic state."""
        if self.period:
            return self.follow(u, self.period, budget=math.inf).averages()
        means, harvest = self.means(u), self.equations.harvest(0.0, u)
        return Averages(means, means, reduced(self.space.comm, harvest))

    def linearise_at(self, u: np.ndarray) -> None:  # noqa: B027
        """Implicit steps are about to be taken from near `u`."""

    def close(self) -> None:  # noqa: B027
        """Free what PETSc holds."""
