"""The harvest per unit time, as weights on the densities."""

import numpy as np

from ecotone.formulas.expression import ONE, TIME, Expr, is_zero
from ecotone.formulas.terms import flows, separate
from ecotone.inputs.values import System
from ecotone.space.operators.assembly import Assembly
from ecotone.space.operators.reactions import harvest_of
from ecotone.space.operators.state import Stage


class Harvest:
    """Yield = sum over rows of factor(t) * weights . u, with the scheme's own quadrature.

    Every figure is this rank's share. `region` restricts it to those cells.
    """

    def __init__(self, assembly: Assembly, system: System, region: str | None = None) -> None:
        self.rule = assembly.rule
        self.sampler = self.rule.sampler() if assembly.method.lumped else assembly.sampler
        self._within = None if region is None else self.rule.membership(region)
        self._terms: list[tuple[Expr, Expr]] = []
        owners = []
        for i, name in enumerate(system.species):
            rate = harvest_of(system, name)
            for term in () if is_zero(rate) else separate(rate) or [(ONE, rate)]:
                self._terms.append(term)
                owners.append(i)
        self.species = np.array(owners, dtype=np.int64)
        self.factors = [factor for factor, _ in self._terms]
        self._owners = np.eye(len(system.species))[self.species]
        self.moving = any(flows(field) for _, field in self._terms)
        self._epoch = self.sampler.data.epoch(0.0)
        self._weights = np.zeros((len(owners), assembly.space.size))
        self._fill(0.0, everything=True)

    def _fill(self, t: float, everything: bool) -> None:
        for row, (_, field) in zip(self._weights, self._terms, strict=True):
            if everything or field.needs & TIME:
                values = self.sampler(field, t)
                row[:] = self.rule.load(values if self._within is None else values * self._within)

    def weights(self, t: float) -> np.ndarray:
        if (epoch := self.sampler.data.epoch(t)) != self._epoch or self.moving:
            self._fill(t, everything=False)
        self._epoch = epoch
        return self._weights

    def by_species(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray(rows @ self._owners)

    def products(self, t: float, u: np.ndarray) -> np.ndarray:
        rows = zip(self.weights(t), self.species, strict=True)
        return np.array([weights @ u[i] for weights, i in rows])

    def at(self, stage: Stage) -> np.ndarray:
        if not self.factors:
            return np.zeros(self._owners.shape[1])
        return self.by_species(stage.scalars(self.factors) * self.products(stage.t, stage.store[0]))

    def __call__(self, t: float, u: np.ndarray) -> np.ndarray:
        factors = np.array([self.sampler(factor, t) for factor in self.factors])
        return self.by_species(factors * self.products(t, u))
