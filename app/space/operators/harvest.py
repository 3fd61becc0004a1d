"""The harvest per unit time, as weights on the densities."""

from functools import cached_property

import numpy as np

from ecotone.formulas.expression import DENSITY, ONE, TIME, ZERO, Expr, density, is_zero
from ecotone.formulas.terms import flows, separate
from ecotone.inputs.values import System
from ecotone.space.operators.assembly import Assembly
from ecotone.space.operators.reactions import harvest_of
from ecotone.space.operators.splitting import harvest_in_step
from ecotone.space.operators.state import Stage
from ecotone.space.operators.totals import Integrand, Totals


class Harvest:
    """Yield = sum over rows of factor(t) * weights . u, with the scheme's own quadrature.

    Every figure is this rank's share. `region` restricts it to those cells. A harvest that answers
    to densities or totals has no fixed weights: its row is `ruled`, and is integrated as it stands.
    """

    def __init__(
        self, assembly: Assembly, system: System, totals: Totals, region: str | None = None
    ) -> None:
        self.rule, self.sampler = assembly.rule, assembly.rule_sampler
        self._assembly, self._system, self._totals = assembly, system, totals
        self._within = 1.0 if region is None else self.rule.membership(region)
        self.ruled: dict[int, Integrand] = {}  # by row
        self.step: Stage | None = None  # the fixed step under way, which `products` is about
        self._terms: list[tuple[Expr, Expr]] = []
        owners: list[int] = []
        for i, name in enumerate(system.species):
            rate = harvest_of(system, name)
            if rate.needs & DENSITY:
                self.ruled[len(owners)] = Integrand(rate * density(name), assembly, self._within)
                self._terms.append((ONE, ZERO))
                owners.append(i)
                continue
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
                row[:] = self.rule.load(values * self._within)

    def weights(self, t: float) -> np.ndarray:
        if (epoch := self.sampler.data.epoch(t)) != self._epoch or self.moving:
            self._fill(t, everything=False)
        self._epoch = epoch
        return self._weights

    def by_species(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray(rows @ self._owners)

    def _weighed(self, t: float, u: np.ndarray) -> np.ndarray:
        return np.asarray(np.vecdot(self.weights(t), u.take(self.species, axis=0)))

    @cached_property
    def stepped(self) -> dict[int, Integrand]:
        """The ruled rows just as a fixed step takes them, so that the catch balances the totals."""
        scheme, names, found = self._assembly.method.scheme, list(self._system.species), {}
        for row in self.ruled:
            name = names[self.species[row]]
            rate = harvest_in_step(self._system, scheme, name)
            taken = density(name, "now" if scheme.explicit else "new")
            found[row] = Integrand(rate * taken, self._assembly)
        return found

    def fill(self, products: np.ndarray, stage: Stage) -> np.ndarray:
        """Collective. Puts in the ruled rows: of a fixed step just taken, or else of one state."""
        for row, part in (self.stepped if len(stage.store) > 1 else self.ruled).items():
            products[row] = part(self._totals.measure(stage))
        return products

    def products(self, t: float, u: np.ndarray) -> np.ndarray:
        """Of the fixed step just taken, which harvests `u`."""
        return self.fill(self._weighed(t, u), self.step) if self.step else self._weighed(t, u)

    def at(self, stage: Stage) -> np.ndarray:
        if not self.factors:
            return np.zeros(self._owners.shape[1])
        products = self.fill(self._weighed(stage.t, stage.store[0]), stage)
        return self.by_species(stage.scalars(self.factors) * products)

    def __call__(self, t: float, u: np.ndarray) -> np.ndarray:
        return self.at(Stage.single(self.sampler.data, self._assembly.index, t, u))
