"""Coefficients of movement that depend on densities: their values, their slopes and their sign."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import ufl

from ecotone.errors import InputError, warn
from ecotone.formulas.expression import DENSITY, Expr, density, evaluate
from ecotone.formulas.symbolic import derivative
from ecotone.habitat.sampling import Sampler
from ecotone.parallel import global_max, shared_errors
from ecotone.space.operators.reactions import RARE
from ecotone.space.operators.state import Stage
from ecotone.space.quadrature import Quadrature
from ecotone.space.space import Space

_OVERSHOOT = 0.01  # of a density: how far a scheme may carry it past where diffusion vanishes
_STEPS = 3  # in a row: densities extrapolated over a sudden change are wrong for two
_ROUNDING = 1e-12  # of the largest diffusion
_SPAN = 0.5  # the share of a cell that lies between its quadrature points, roughly
_EDGE = 0.5  # diffusion that falls by this share within a cell marks the edge of a range


class Crowded:
    """A formula at the points of `sampler`, to which `spread` takes a field.

    It gives 0 where it has no allowed value. A trial step may stray there, but a run must not:
    that is for `require` to see.
    """

    kind, remedy, lowest = "taxis", "make its strength finite at every density", -np.inf

    def __init__(
        self, expr: Expr, sampler: Sampler, spread: Callable[[np.ndarray], np.ndarray] = np.asarray
    ) -> None:
        self.expr, self.sampler, self.spread = expr, sampler, spread
        self.names = sorted(name for name, _ in expr.leaves("density"))
        self._faults = 0

    def _at(self, expr: Expr, u: dict[str, np.ndarray]) -> np.ndarray:
        def lookup(node: Expr) -> Any:
            if node.op == "density":
                return u[node.value[0]]
            return None if node.needs & DENSITY else self.sampler(node, self._t)

        values = evaluate(expr, lookup)
        return np.asarray(values) if np.ndim(values) else np.full(self.sampler.count, values)

    def _allowed(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(np.isfinite(values) & (values >= self.lowest))

    def _extended(self, u: dict[str, np.ndarray]) -> np.ndarray:
        """At a density of 0 it takes its limit. Below, it is mirrored, so that a dip fills in."""
        values = self._at(self.expr, u)
        if (allowed := self._allowed(values)).all():
            return values
        rare, scarce = (
            self._at(self.expr, {name: np.abs(field) + trace for name, field in u.items()})
            for trace in (RARE, math.sqrt(RARE))
        )
        unbounded = np.abs(rare) > (1 + _OVERSHOOT) * np.abs(scarce)
        return np.where(allowed, values, np.where(unbounded, np.inf, rare))

    def __call__(self, stage: Stage) -> np.ndarray:
        self._t = stage.t
        self._u = {name: self.spread(stage.value(density(name))) for name in self.names}
        self._values = self._extended(self._u)
        return np.where(self._allowed(self._values), self._values, 0)

    @cached_property
    def _derivatives(self) -> dict[str, Expr]:
        return {name: derivative(self.expr, density(name)) for name in self.names}

    def slope(self, name: str) -> np.ndarray:
        """Where it was last evaluated. That of a root at 0 multiplies no flux."""
        plain = self._allowed(self._at(self.expr, self._u))
        u = {key: np.where(plain, field, np.abs(field)) for key, field in self._u.items()}
        derivatives = np.nan_to_num(self._at(self._derivatives[name], u), posinf=0, neginf=0)
        return np.where(u[name] == self._u[name], derivatives, -derivatives) * self._allowed(
            self._values
        )

    def require(self, space: Space, species: str, signed: bool) -> None:
        """Collective, once a step. Unless `signed`, a density below 0 is the scheme's own error."""
        try:
            with shared_errors(space.comm):
                values = self._at(self.expr, self._u) if signed else self._values
                if not self._allowed(values).all():
                    self._judge(space, species, signed)
            self._faults = 0
        except InputError:
            self._faults += 1
            if self._faults >= _STEPS:
                raise

    def _smoothed(self, field: np.ndarray) -> np.ndarray:
        return field

    def _judge(self, space: Space, species: str, signed: bool) -> None:
        u = {name: self._smoothed(field) for name, field in self._u.items()}
        at = partial(self._at, self.expr) if signed else self._extended
        factors = 1, 1 - _OVERSHOOT, 1 + _OVERSHOOT
        tried = np.array([at({name: f * field for name, field in u.items()}) for f in factors])
        slack = _ROUNDING * np.abs(tried).max(where=np.isfinite(tried), initial=0)
        # Densities that are not finite are a blow-up, which the steppers report.
        wrong = ~self._allowed(tried + slack).any(axis=0) & np.isfinite(sum(u.values()))
        for k in np.flatnonzero(wrong)[:1]:
            where = ", ".join(f"{name} = {field[k]:.4g}" for name, field in u.items())
            raise InputError(
                f"species.{species}.{self.kind}: is {tried[0, k]:.3g} at"
                f" {space.data.calendar.spelt(self._t)}, where {where}; {self.remedy}"
            )


class Diffusion(Crowded):
    """At the points of a rule."""

    kind, lowest = "diffusion", 0.0
    remedy = "diffusion must be finite and not negative at every density; bound it, as max(0, ...)"

    def __init__(self, expr: Expr, sampler: Sampler, rule: Quadrature) -> None:
        super().__init__(expr, sampler, rule.interpolate)
        self._rule, self._outrun = rule, 0

    def _smoothed(self, field: np.ndarray) -> np.ndarray:
        """Each cell's mean: a polynomial swings about a sharp front."""
        rule = self._rule
        mean = rule.weights @ field.reshape(rule.shape)
        return np.broadcast_to(mean[:, None], rule.shape).ravel()

    def watch_edge(self, space: Space, species: str, dt: float, fixed: np.ndarray) -> None:
        """Collective. A range's edge moves at |grad D|, but by one cell a step at most."""
        if species not in self.names or self._outrun >= _STEPS:
            return
        values = self._values.reshape(self._rule.shape)
        high, low = (each.ravel()[: len(space.cells)] for each in (values.max(1), values.min(1)))
        edge = np.flatnonzero(low < _EDGE * high)
        edge = edge[~np.isin(space.cells[edge], fixed).any(axis=1)]
        squares = (math.factorial(space.dimension) * space.volumes[edge]) ** (2 / space.dimension)
        speeds = np.nan_to_num((high[edge] - low[edge]) / (_SPAN * squares), posinf=0)
        self._outrun += bool(global_max(space.comm, dt * speeds.max(initial=0)) > 1)
        if self._outrun == _STEPS:
            warn(
                f"time.step: steps of {dt:g} hold back the edge of the range of {species}, which"
                ' should cross more than a cell in each; take shorter ones, or scheme = "adaptive"'
            )


def mirrored(diffusion: Callable[[Mapping[str, Any]], Any], u: Mapping[str, Any]) -> Any:
    """A diffusion in UFL, extended below a density of 0 as `Crowded` extends it."""
    plain = diffusion(u)
    extended = diffusion({name: abs(field) + RARE for name, field in u.items()})
    return ufl.conditional(ufl.gt(plain, 0), plain, ufl.max_value(extended, 0))


def begins_step(stage: Stage) -> bool:
    """Whether the densities are a run's own, and not a trial within a step or a search's probe."""
    return "dt" in stage.times.inputs or (stage.k == 0 and len(stage.times.values) > 1)
