"""The numbers of each row of series.csv."""

from functools import partial
from typing import Any

import numpy as np

from ecotone.errors import InputError
from ecotone.formulas.densities import values_at
from ecotone.parallel import global_max, reduced
from ecotone.space.operators.consistent import energies
from ecotone.space.operators.equations import Equations
from ecotone.space.operators.harvest import Harvest
from ecotone.space.operators.reactions import harvest_of
from ecotone.space.probe import probe
from ecotone.steppers.interface import Moment

_ALWAYS = ("total", "mean", "energy", "min", "max", "yield")


class Tally:
    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self.space = space = equations.space
        if space.dimension:
            rule = equations.assembly.rule
            weights = [rule.load(1.0), *(rule.load(rule.membership(r)) for r in space.regions)]
            if space.named_points:
                weights += list(probe(space, np.array([*space.named_points.values()])).toarray())
            self._weights = np.array(weights)
            exact = space.quadrature(2 * space.degree)
            self._element_mass = (exact.basis.T * exact.weights) @ exact.basis
            regional = (
                Harvest(equations.assembly, equations.system, equations.totals, r)
                for r in space.regions
            )
            self._harvests = [equations.harvest, *regional]
        else:
            self._sampler = space.sampler()
            self._rates = [harvest_of(equations.system, name) for name in equations.names]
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

    def rows(self, moment: Moment) -> np.ndarray:
        """Collective. One for each time of the `moment`."""
        measure = self._over_cells if self.space.dimension else self._on_point
        low, high, energy, catch, yields, weighed = measure(*moment)
        always = [weighed[0], weighed[0] / self.space.measure, energy, low, high, yields[0]]
        extras = [catch, *yields[1:], *weighed[1:]]
        times = list(map(self.space.data.calendar.shown, np.ravel(moment.t).tolist()))
        parts = (np.array(part).swapaxes(0, 1).reshape(-1, len(times)) for part in (always, extras))
        return np.concatenate([[times], *parts]).T

    def _on_point(self, t: Any, u: np.ndarray, catch: np.ndarray) -> tuple[np.ndarray, ...]:
        """Times stand where nodes would."""
        yields = u * values_at(self._rates, self.equations.names, partial(self._sampler, t=t), u)
        return u, u, 0.5 * u * u, catch.reshape(u.shape), np.array([yields]), u[None]

    def _over_cells(self, t: float, u: np.ndarray, catch: np.ndarray) -> tuple[np.ndarray, ...]:
        space = self.space
        own = u[:, : space.owned]
        high, low = global_max(
            space.comm, [own.max(1, initial=-np.inf), -own.min(1, initial=np.inf)]
        )
        energy = energies(space, self._element_mass, u)
        yields = np.array([harvest(t, u) for harvest in self._harvests])
        sums = reduced(space.comm, np.vstack([energy, catch, *yields, self._weights @ u.T]))
        return -low, high, sums[0], sums[1], sums[2 : 2 + len(yields)], sums[2 + len(yields) :]
