"""The long run of a community: what steady and seasonal habitats have in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ecotone.formulas.expression import leaf
from ecotone.habitat.sampling import Sampler
from ecotone.parallel import largest, reduced
from ecotone.scenario.values import Clock
from ecotone.steppers.adaptive import AdaptiveStepper
from ecotone.stepping.solving import BlowUp
from ecotone.stepping.stepper import Equations
from ecotone.stepping.trial import largest_values

# Shares of its peak at which a falling species is taken out: first boldly, then carefully.
_EXTINCT = 1e-3, 1e-8, 1e-14


@dataclass(eq=False)
class State:
    """Steady, or the start of a periodic season. Not `settled`: only somewhere on the way."""

    fields: np.ndarray
    present: tuple[int, ...]
    settled: bool
    exponents: list[complex] = field(default_factory=list)  # among those present, largest first
    rates: dict[int, float] = field(default_factory=dict)  # of absent species, when rare


class Regime(ABC):
    """Collective. `speed` is a typical rate of the reactions, and sets every time scale."""

    noise: float  # rates below this share of `speed` count as 0

    def __init__(self, equations: Equations, clock: Clock) -> None:
        self.equations, self.space, self.clock = equations, equations.space, clock
        self.stepper = AdaptiveStepper(equations, replace(clock, step=None))
        self.dynamics, self.initial = self.stepper.dynamics, self.stepper.fields
        sizes = self.sizes(self.initial)
        self.scales = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        self.signed = bool(
            largest(self.space.comm, -self.initial.min(initial=0)) > 1e-9 * sizes.max()
        )
        states = [self.scales[:, None] * (0 * self.initial + level) for level in (1e-6, 1)]
        speeds = [self.dynamics.reaction_speed(t, u) for u in states for t in self.sample_times()]
        self.speed = max(speeds) or 1 / clock.end
        self.first_span = 10 / self.speed  # of pseudo-time
        self.trusting = False  # that a state which was found is stable

    def sample_times(self) -> Sequence[float]:
        return [0.0]

    def sizes(self, fields: np.ndarray) -> np.ndarray:
        return largest(self.space.comm, largest_values(fields, self.space.owned))

    def means(self, fields: np.ndarray) -> np.ndarray:
        space = self.space
        totals = reduced(space.comm, fields[:, : space.owned] @ space.mass[: space.owned])
        return totals / space.measure

    def noise_field(self, seed: int) -> np.ndarray:
        """Uniform on [0, 1) and the same on any number of ranks."""
        space = self.space
        sampler = Sampler(space.data, lambda: space.points, space.size)
        return np.array([sampler(leaf("random", seed + 1000 * i)) for i in range(len(self.scales))])

    @abstractmethod
    def wait(self, fields: np.ndarray, patience: int) -> np.ndarray:
        """Follow the true dynamics until they slow down, which decides the basin."""

    @abstractmethod
    def leap(self, fields: np.ndarray, present: Sequence[int], span: float) -> np.ndarray:
        """The change in one linearised implicit step of length `span`, in pseudo-time."""

    @abstractmethod
    def polish(self, fields: np.ndarray, present: Sequence[int]) -> np.ndarray | None:
        """Newton's method from near the state. None if it does not converge."""

    @abstractmethod
    def exponents(self, fields: np.ndarray, present: Sequence[int]) -> list[complex]: ...

    @abstractmethod
    def rare_rate(self, i: int, fields: np.ndarray) -> float:
        """The growth rate of species `i`, which is absent from `fields`, while it is rare."""

    @abstractmethod
    def averages(self, fields: np.ndarray) -> dict[str, np.ndarray]:
        """Per species: "mean" density and "yield" over a season, and the "lowest" mean in it."""

    def rate(self, i: int, state: State) -> float:
        if i not in state.rates:
            state.rates[i] = self.rare_rate(i, state.fields)
        return state.rates[i]

    def settle(self, start: np.ndarray, wanted: Sequence[int], supplied: Sequence[int]) -> State:
        """The stable state that `wanted` reach from `start`. `supplied` species cannot die out."""
        fields = np.zeros_like(start)
        if not wanted:
            return State(fields, (), settled=True)
        wanted, tiny = list(wanted), self.noise * self.speed
        fields[wanted] = start[wanted] + 1e-6 * self.scales[wanted, None]
        for patience in range(3):
            self.equations.impose(0.0, fields)
            waited = self.wait(fields, patience)
            state = self._descend(waited.copy(), wanted, supplied, _EXTINCT[patience])
            if state.settled and state.present and not self.trusting:
                state.exponents = self.exponents(state.fields, state.present)
            absent = [i for i in wanted if i not in state.present]
            growth = [value.real for value in state.exponents]
            if state.settled and max([*growth, *(self.rate(i, state) for i in absent), 0]) <= tiny:
                return state
            # Implicit steps also find unstable states. Leave this one, and wait for longer.
            fields = waited * (1 + 0.02 * (self.noise_field(patience) - 0.5))
            fields[absent] += 1e-3 * self.scales[absent, None]
        return State(waited, tuple(wanted), settled=False)

    def _descend(
        self, fields: np.ndarray, wanted: list[int], supplied: Sequence[int], extinct: float
    ) -> State:
        """Pseudo-time steps that lengthen into Newton's, but never carry a species through 0."""
        present, span = list(wanted), self.first_span
        peaks = np.maximum(self.sizes(fields), 1e-3 * self.scales)
        for _ in range(150):
            try:
                change = self.leap(fields, present, span)
            except BlowUp:
                change = np.full_like(fields, np.nan)
            new, sizes = fields + change, self.sizes(fields) + 1e-300
            below, was = (
                largest(self.space.comm, -u.min(axis=1, initial=0)) for u in (new, fields)
            )
            crossed = not self.signed and (below > 1e-3 * sizes + 2 * was).any()
            moved = self.sizes(change)
            if crossed or not (moved <= np.maximum(sizes, 1e-9 * peaks) * 1.001).all():
                span /= 4
                if span * self.speed < 1e-3:
                    break
                continue
            fields, peaks = new, np.maximum(peaks, sizes)
            gone = self.sizes(fields) <= np.minimum(extinct * peaks, 0.5 * sizes)
            for i in [
                i for i in present if gone[i] and (i not in supplied or self._unfed(i, fields))
            ]:
                fields[i] = 0
                present.remove(i)
            if not present:
                return State(fields, (), settled=True)
            progress = float((moved / sizes)[present].max())
            if span * self.speed > 1e5 and progress < 1e-2:
                if (found := self.polish(fields, present)) is not None:
                    return State(found, tuple(present), settled=True)
                break
            # A rising species must be let grow, and a falling one may fall at any pace.
            rising = (moved / sizes)[self.sizes(fields) > sizes].max(initial=0)
            span *= 30 if rising < 0.02 else 4 if rising < 0.2 else 1.5 if rising < 0.5 else 1
        return State(fields, tuple(present), settled=False)

    def _unfed(self, i: int, fields: np.ndarray) -> bool:
        """Whether those that supply species `i` have dwindled too."""
        return bool((self.sizes(fields) < 1e-6 * self.scales).all() or not fields[i].any())

    def close(self) -> None:
        self.stepper.close()
