"""The numbers of each row of series.csv."""

import numpy as np

from ecotone.errors import InputError
from ecotone.parallel import largest, reduced
from ecotone.space.operators.consistent import energies
from ecotone.space.operators.equations import Equations
from ecotone.space.operators.harvest import Harvest
from ecotone.space.probe import probe
from ecotone.steppers.interface import Moment

_ALWAYS = ("total", "mean", "energy", "min", "max", "yield")


class Tally:
    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self.space = space = equations.space
        rule, exact = equations.assembly.rule, space.quadrature(2 * space.degree)
        self._element_mass = (exact.basis.T * exact.weights) @ exact.basis
        weights = [rule.load(1.0), *(rule.load(rule.membership(name)) for name in space.regions)]
        if space.named_points:
            weights += list(probe(space, np.array(list(space.named_points.values()))).toarray())
        self._weights = np.array(weights)
        self._harvests = [
            equations.harvest,
            *(Harvest(equations.assembly, equations.system, name) for name in space.regions),
        ]
        extras = [
            "catch",
            *(f"yield_{name}" for name in space.regions),
            *(f"total_{name}" for name in space.regions),
            *(f"at_{name}" for name in space.named_points),
        ]
        self.columns = ["t"] + [
            f"{name}_{what}"
            for group in (_ALWAYS, extras)
            for name in equations.names
            for what in group
        ]
        if twice := {name for name in self.columns if self.columns.count(name) > 1}:
            raise InputError(f"species: two columns would be called {min(twice)}; rename one part")

    def row(self, moment: Moment) -> np.ndarray:
        """Collective."""
        space, (t, u, catch) = self.space, moment
        own = u[:, : space.owned]
        high, low = largest(space.comm, [own.max(1, initial=-np.inf), -own.min(1, initial=np.inf)])
        energy = energies(space, self._element_mass, u)
        yields = np.array([harvest(t, u) for harvest in self._harvests])
        sums = reduced(space.comm, np.vstack([energy, catch, *yields, self._weights @ u.T]))
        yields, weighed = sums[2 : 2 + len(yields)], sums[2 + len(yields) :]
        always = [weighed[0], weighed[0] / space.measure, sums[0], -low, high, yields[0]]
        extras = [sums[1], *yields[1:], *weighed[1:]]
        return np.concatenate(
            [[space.data.calendar.shown(t)], np.ravel(always, "F"), np.ravel(extras, "F")]
        )
