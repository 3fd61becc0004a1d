"""A scenario's equations on a space."""

import numpy as np

from ecotone.formulas.expression import leaf
from ecotone.formulas.timeline import Timeline
from ecotone.inputs.values import Method, System
from ecotone.space.operators.assembly import Assembly
from ecotone.space.operators.harvest import Harvest
from ecotone.space.operators.movement.transport import Transport
from ecotone.space.operators.reactions import totals_in
from ecotone.space.operators.state import Stage
from ecotone.space.operators.totals import Totals
from ecotone.space.space import Space

PROJECTION_DEGREE = 6  # of the rule by which initial densities are projected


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
        self.transports = [
            Transport(space, each, method, name, signed) for name, each in system.species.items()
        ]
        self.bounded = [pair for pair in enumerate(self.transports) if pair[1].species.boundary]
        self.fixed = np.zeros((len(self.names), space.size), bool)  # nodes, by species
        for i, transport in self.bounded:
            self.fixed[i, transport.dirichlet.nodes] = True
        self.totals = Totals(self.assembly, totals_in(system))
        self.harvest = Harvest(self.assembly, system, self.totals)

    def initial(self) -> np.ndarray:
        space = self.space
        formulas = [species.initial for species in self.system.species.values()]
        if self.method.initial == "project":
            rule = space.quadrature(PROJECTION_DEGREE)
            sampler = rule.sampler(space.data)
            return np.array([space.collected(rule.load(sampler(f))) / space.mass for f in formulas])
        return np.array([space.sampler().array(space.blended(f)) for f in formulas])

    def noise(self, seed: int) -> np.ndarray:
        """A field for each species, uniform on [0, 1), and the same on any number of ranks."""
        sampler = self.space.sampler()
        return np.array([sampler(leaf("random", seed + 1000 * i)) for i in range(len(self.names))])

    def stage(self, t: float, u: np.ndarray) -> Stage:
        return Stage.single(self.space.data, self.index, t, u)

    def impose(self, t: float, u: np.ndarray) -> None:
        for i, transport in self.bounded:
            transport.dirichlet.impose(t, u[i])
