"""Equilibria of the reactions alone, and where diffusion destabilises them."""

from collections.abc import Sequence
from itertools import combinations, product
from typing import Any

import numpy as np

from ecotone.formulas.densities import values_at
from ecotone.formulas.expression import DENSITY, SPACE, TIME, TOTAL, Expr, density, is_zero
from ecotone.formulas.integrals import evenly
from ecotone.formulas.symbolic import derivative
from ecotone.inputs.values import Setup
from ecotone.longrun.flows.flow import SCARCE, Group
from ecotone.longrun.roles import Roles
from ecotone.space.operators.reactions import per_capita_of, reaction_of

MOST_SPECIES = 10  # every subset is searched
_STARTS = 60  # near the scenario's own densities, of either sign; as many again far from them
_DECADES = 14  # below each species' ceiling, over which the far ones are spread
_ITERATIONS = 80
_TURNS = 8  # directions of a wave from one axis to the next, where diffusion differs by axis
_CONVERGED, _SAME = 1e-9, 1e-5  # relative: Newton's last step, and the gap between two roots


def is_uniform(setup: Setup) -> bool:
    """Whether densities that are the same everywhere stay so, and each place minds only itself."""
    keys = setup.formulas_with(SPACE | TIME | TOTAL)
    varying = [key for key in keys if not key.endswith(".initial")]
    if setup.place.domain.shape != "point":
        varying += [name for name, each in setup.system.species.items() if each.quota]
    open_ = any(each.boundary or each.velocity for each in setup.system.species.values())
    return not varying and not open_


def _without_moduli(expr: Expr) -> Expr:
    if expr.op == "abs" and expr.needs & DENSITY:
        return _without_moduli(expr.args[0])
    return Expr(expr.op, *map(_without_moduli, expr.args)) if expr.args else expr


class WellMixed:
    """Inputs that vary take a typical value, which makes the roots no more than good starts."""

    def __init__(self, roles: Roles) -> None:
        self.roles, self.flow, self.names = roles, roles.flow, roles.flow.names
        self.system, self.scales = self.flow.equations.system, self.flow.scales
        self.reactions = [evenly(reaction_of(self.system, name)) for name in self.names]
        if not self.system.model.signed:  # moduli of densities would only mirror the roots
            self.reactions = list(map(_without_moduli, self.reactions))
        self._derivatives = [
            derivative(f, density(name)) for f in self.reactions for name in self.names
        ]
        self.fed = np.array([not is_zero(per_capita_of(self.system, n)[1]) for n in self.names])

    def _values(self, trees: Sequence[Expr], u: np.ndarray) -> np.ndarray:
        """(points, trees) at the densities `u`, which are (points, species)."""
        return values_at(trees, self.names, self.flow.typical, u.T).T

    def jacobians(self, u: np.ndarray) -> np.ndarray:
        return self._values(self._derivatives, u).reshape(len(u), *[len(self.names)] * 2)

    def equilibria(self, seen: Sequence[np.ndarray] = ()) -> list[dict[str, Any]]:
        """Newton's method also starts from the densities `seen`."""
        free, closure = list(self.roles.groups), self.roles.closure
        subsets = (each for size in range(len(free) + 1) for each in combinations(free, size))
        return [
            self._described(u, continuum)
            for present in dict.fromkeys(closure({*s, *self.roles.supplied}) for s in subsets)
            for u, continuum in self._roots(list(present), self._starts(present, seen))
        ]

    def _starts(self, present: Group, seen: Sequence[np.ndarray]) -> np.ndarray:
        rng, shape = np.random.default_rng(0), (_STARTS, len(self.names))
        signs = np.where(rng.random(shape) < np.linspace(-1, 0.7, _STARTS)[:, None], -1, 1)
        near = 10 ** (rng.uniform(-2, 2, (_STARTS, 1)) + rng.uniform(-1, 1, shape))
        # A limit at 0 is taken by sizes, which would mirror the roots.
        starts = [self.scales * near * (1 if self.flow.singular else signs), *seen]
        for spread in (2, _DECADES):
            depths = np.linspace(0, _DECADES - spread, _STARTS)[:, None] + spread * rng.random(
                shape
            )
            starts.append(self.roles.ceilings * 10**-depths)
        u = np.vstack(starts) * np.isin(self.roles.everyone, present)
        return np.asarray(u[(u[:, present] != 0).all(axis=1)])

    def _roots(self, present: list[int], u: np.ndarray) -> list[tuple[np.ndarray, bool]]:
        """Newton's method on the rates per capita, from many starts at once."""
        if not present:
            return [(u[0], False)]
        units, identity = np.abs(u[:, present]), np.eye(len(present))
        keeps_sign = (self.fed[present] | self.flow.singular) & (not self.flow.signed)
        with np.errstate(all="ignore"):
            for _ in range(_ITERATIONS):
                own = u[:, present]
                units = np.abs(own) + units / 4  # a memory, so that a density can pass through 0
                below = units if self.flow.signed else own
                f = self._values(self.reactions, u)[:, present] / below
                jacobians = self.jacobians(u)[:, present][:, :, present]
                jacobians = jacobians - identity * f[:, None] * (not self.flow.signed)
                jacobians = np.nan_to_num(
                    jacobians * units[:, None] / below[..., None], posinf=0, neginf=0
                )
                rows = np.abs(jacobians).max(axis=2) + 1e-300
                jacobians, f = jacobians / rows[..., None], f / rows
                step = -(np.linalg.pinv(jacobians, rcond=1e-10) @ f[..., None])[..., 0]
                reach = np.abs(step).max(axis=1, keepdims=True)
                new = own + units * step / np.maximum(1, reach / 2)
                u[:, present] = np.where(keeps_sign & (new / own < 0.1), own / 10, new)
                if not (reach > _CONVERGED**1.5).any():
                    break
        good = (reach[:, 0] < _CONVERGED) & (np.abs(f).max(axis=1) < 10 * _CONVERGED)
        if not self.flow.signed:  # one that is on its way to 0 belongs to a smaller subset
            good &= (np.abs(u[:, present]) > np.sqrt(SCARCE) * self.scales[present]).all(axis=1)
        roots: list[tuple[np.ndarray, bool]] = []
        for k in sorted(np.flatnonzero(good), key=lambda k: (u[k].min() < 0, *u[k])):
            continuum = bool(np.linalg.matrix_rank(jacobians[k], rtol=_CONVERGED) < len(present))
            slack = _CONVERGED * self.scales * self.flow.signed
            same = (np.allclose(u[k], root, _SAME, slack) for root, _ in roots)
            if not any(same) and not (continuum and any(flag for _, flag in roots)):
                roots.append((u[k], continuum))
        return roots

    def _described(self, u: np.ndarray, continuum: bool) -> dict[str, Any]:
        jacobian = np.nan_to_num(self.jacobians(np.where(u == 0, SCARCE * self.scales, u)[None])[0])
        kept = [i for i in self.roles.everyone if u[i] or i not in self.roles.drained]
        values = np.linalg.eigvals(jacobian[kept][:, kept]).astype(complex).tolist()
        values = sorted(values, key=lambda v: (-v.real, -v.imag))
        tiny = min(1e-9 * max(map(abs, values), default=0), self.flow.negligible)
        signs = {int(np.sign(v.real)) if abs(v.real) > tiny else 0 for v in values}
        shape = "focus" if any(abs(v.imag) > tiny for v in values) else "node"
        kinds = {(-1,): f"stable {shape}", (1,): f"unstable {shape}", (-1, 1): "saddle"}
        neutral = "centre" if signs == {0} and shape == "focus" else "non-hyperbolic"
        kind = "one of a continuum" if continuum else kinds.get(tuple(sorted(signs)), neutral)
        stable, feasible = signs <= {-1}, bool(u.min() >= 0 or self.flow.signed)
        if len(kept) < len(u):
            kind = "collapse"
        elif self.flow.singular and not u.all() and not self._has_slopes(u, jacobian):
            kind, values, stable = "singular", [], False
        return {
            "densities": dict(zip(self.names, u.tolist(), strict=True)),
            "eigenvalues": [[v.real, v.imag] for v in values],
            "type": kind,
            "stable": stable,
            "feasible": feasible,
            "turing": self._turing(u, jacobian)
            if stable and feasible and values and len(u) > 1
            else None,
        }

    def _has_slopes(self, u: np.ndarray, jacobian: np.ndarray) -> bool:
        """Whether they are the same however the absent species tend to 0."""
        rarer = SCARCE * self.scales * 1e-3 ** (1 + np.arange(len(u)))
        other = self.jacobians(np.where(u == 0, rarer, u)[None])[0]
        return bool(np.allclose(other.diagonal(), jacobian.diagonal(), 1e-3, self.flow.negligible))

    def _turing(self, u: np.ndarray, jacobian: np.ndarray) -> dict[str, Any] | None:
        """For the direction in which waves grow fastest."""
        everyone, at = self.system.species.values(), np.where(u == 0, SCARCE * self.scales, u)[None]
        axes = max(len(each.by_axis) for each in everyone) or 1
        diffusion, taxis = np.zeros((axes, len(u))), np.zeros_like(jacobian)
        for i, species in enumerate(everyone):
            diffusion[:, i] = self._values(species.by_axis or [species.diffusion], at)[0]
            for strength, cue in (pair for pair in species.taxis if pair[1].op == "density"):
                taxis[i, self.names.index(cue.value[0])] += (
                    self._values([strength], at).item() * u[i]
                )
        shares = (each for each in product(range(_TURNS + 1), repeat=axes) if sum(each) == _TURNS)
        found = (
            self._waves(jacobian, np.diag(each @ diffusion / _TURNS) - taxis) for each in shares
        )
        return max(filter(None, found), key=lambda waves: waves["rate"] or 0, default=None)

    def _waves(self, jacobian: np.ndarray, movement: np.ndarray) -> dict[str, Any] | None:
        """Waves cos(k x) grow at the largest real part of the eigenvalues of J - k^2 D."""
        from scipy.optimize import brentq, minimize_scalar

        def growth(k: Any) -> Any:
            return np.linalg.eigvals(jacobian - np.multiply.outer(k * k, movement)).real.max(
                axis=-1
            )

        result: dict[str, Any] = dict.fromkeys(("wavenumbers", "wavelength", "rate", "onset_ratio"))
        if len(jacobian) == 2 and jacobian.diagonal().max() > 0:
            # The ratio of the inhibitor's diffusion to the activator's at which a wave first grows.
            roots = np.sqrt([np.linalg.det(jacobian), -jacobian[0, 1] * jacobian[1, 0]])
            result["onset_ratio"] = float((roots.sum() / jacobian.diagonal().max()) ** 2)
        if movement.any():
            typical = np.sqrt(np.abs(np.linalg.eigvals(jacobian)).max() / np.abs(movement).max())
            ks = typical * np.logspace(-4, 6, 2001)
            rates = growth(ks)
            best = int(np.clip(rates.argmax(), 1, len(ks) - 2))
            peak = minimize_scalar(
                lambda k: -growth(k),
                bounds=ks[[best - 1, best + 1]],
                options={"xatol": 1e-9 * ks[best]},
            )
            if peak.fun < 0:
                below, above = ks[(rates < 0) & (ks < peak.x)], ks[(rates < 0) & (ks > peak.x)]
                low = brentq(growth, below[-1], peak.x) if len(below) else 0.0
                high = brentq(growth, peak.x, above[0]) if len(above) else None
                result |= {
                    "wavenumbers": [low, high],
                    "wavelength": 2 * np.pi / peak.x,
                    "rate": -peak.fun,
                }
        return result if any(result.values()) else None
