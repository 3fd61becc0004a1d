"""What every stepper has: the discretised equations, a state, and a way to save it."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from ecotone.formulas.timeline import Timeline
from ecotone.scenario.values import Method, System
from ecotone.stepping.assembly import Assembly
from ecotone.stepping.harvest import Harvest
from ecotone.stepping.space import Space
from ecotone.stepping.transport import Transport


class Equations:
    """A system of equations on a space. Collective.

    A `signed` one starts below 0 somewhere, so it is not about densities.
    """

    def __init__(
        self, space: Space, system: System, method: Method, timeline: Timeline, signed: bool
    ) -> None:
        self.space, self.system, self.method = space, system, method
        self.timeline, self.signed = timeline, signed
        self.names = list(system.species)
        self.index = {name: i for i, name in enumerate(self.names)}
        self.assembly = Assembly(space, method, self.index)
        self.transports = [Transport(space, each, method) for each in system.species.values()]
        self.harvest = Harvest(self.assembly, system)

    def initial(self) -> np.ndarray:
        space = self.space
        formulas = [species.initial for species in self.system.species.values()]
        if self.method.initial == "project":
            rule = space.quadrature(6)
            sampler = rule.sampler()
            return np.array([space.collected(rule.load(sampler(f))) / space.mass for f in formulas])
        return np.array([space.sampler().array(space.blended(f)) for f in formulas])

    def impose(self, t: float, u: np.ndarray) -> None:
        for transport, field in zip(self.transports, u, strict=True):
            transport.impose(t, field)


class Moment(NamedTuple):
    """The arrays belong to the stepper, and change when it goes on."""

    t: float
    fields: np.ndarray  # (species, nodes), ghosts up to date
    catch: np.ndarray  # this rank's share of each species' harvest so far


class Saved(NamedTuple):
    facts: dict[str, Any]  # the same on every rank
    sums: np.ndarray  # this rank's share
    fields: np.ndarray  # (rows, nodes)


class Stepper(ABC):
    t: float
    steps: int

    @abstractmethod
    def start(self, fields: np.ndarray) -> None:
        """Go back to t = 0, with these densities."""

    @abstractmethod
    def advance(self, target: float, budget: int) -> Moment | None:
        """The state at `target`, or None if `budget` steps did not reach it."""

    @abstractmethod
    def save(self) -> Saved: ...

    @abstractmethod
    def restore(self, saved: Saved) -> None: ...

    @abstractmethod
    def statistics(self) -> dict[str, int]: ...

    @abstractmethod
    def close(self) -> None:
        """Free PETSc's objects now: its garbage collection needs every rank at once."""
