"""Equilibria of the reactions alone, and where diffusion destabilises them."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from ecotone.formulas.expression import DENSITY, SPACE, TIME, Expr, density, evaluate
from ecotone.scenario.values import Setup, System
from ecotone.stepping.kinetics import RARE, reaction_of
from ecotone.stepping.symbolic import derivative

MOST_SPECIES = 10  # every subset is searched
_STARTS = 60


def is_uniform(setup: Setup) -> bool:
    """Whether densities that are the same everywhere stay so."""
    varying = [key for key in setup.formulas_with(SPACE | TIME) if not key.endswith(".initial")]
    open_ = any(each.boundary or each.velocity for each in setup.system.species.values())
    return not varying and not open_


def _without_moduli(expr: Expr) -> Expr:
    if expr.op == "abs" and expr.needs & DENSITY:
        return _without_moduli(expr.args[0])
    return Expr(expr.op, *map(_without_moduli, expr.args)) if expr.args else expr


class WellMixed:
    def __init__(self, system: System, scales: np.ndarray, supplied: Sequence[int]) -> None:
        self.system, self.names = system, list(system.species)
        self.scales, self.supplied = scales, tuple(supplied)
        self.reactions = [reaction_of(system, name) for name in self.names]
        if system.kind == "predator-prey":  # its moduli are a device, and would mirror the roots
            self.reactions = list(map(_without_moduli, self.reactions))
        self.slopes = [derivative(f, density(name)) for f in self.reactions for name in self.names]

    def _values(self, trees: Sequence[Expr], u: np.ndarray) -> np.ndarray:
        """(points, trees) at the densities `u`, which are (points, species)."""
        known = {density(name): column for name, column in zip(self.names, u.T, strict=True)}
        return np.column_stack([np.broadcast_to(evaluate(f, known.get), len(u)) for f in trees])

    def jacobians(self, u: np.ndarray) -> np.ndarray:
        return self._values(self.slopes, u).reshape(len(u), *[len(self.names)] * 2)

    def equilibria(self) -> list[dict[str, Any]]:
        free = [i for i in range(len(self.names)) if i not in self.supplied]
        subsets = [each for size in range(len(free) + 1) for each in combinations(free, size)]
        return [
            self._described(u, continuum)
            for subset in subsets
            for u, continuum in self._roots(sorted({*subset, *self.supplied}))
        ]

    def _roots(self, present: list[int]) -> list[tuple[np.ndarray, bool]]:
        """Newton's method on the rates per capita, from many starts at once."""
        u, rng = np.zeros((_STARTS, len(self.names))), np.random.default_rng(0)
        if not present:
            return [(u[0], False)]
        shape, scales = (_STARTS, len(present)), self.scales[present]
        signs = np.where(rng.random(shape) < np.linspace(-1, 0.7, _STARTS)[:, None], -1, 1)
        u[:, present] = (
            scales * signs * 10 ** (rng.uniform(-2, 2, (_STARTS, 1)) + rng.uniform(-1, 1, shape))
        )
        per_capita = np.array([i not in self.supplied for i in present])
        with np.errstate(all="ignore"):
            for _ in range(80):
                own = u[:, present]
                units = np.where(per_capita, own, scales)
                f = self._values(self.reactions, u)[:, present] / units
                slopes = self.jacobians(u + 1e-300)[:, present][:, :, present]
                slopes = (
                    (slopes - np.eye(len(present)) * (per_capita * f)[:, None])
                    * scales
                    / units[..., None]
                )
                slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
                step = -(np.linalg.pinv(slopes, rcond=1e-10) @ f[..., None])[..., 0] * scales
                reach = np.max(np.abs(step) / (np.abs(own) + scales), axis=1, keepdims=True)
                u[:, present] += step / np.maximum(1, reach / 2)
                if not (reach > 1e-13).any():
                    break
            size = np.abs(slopes).max(axis=(1, 2)) * np.abs(u[:, present] / scales).max(axis=1)
            good = (reach[:, 0] < 1e-7) & (np.abs(f).max(axis=1) <= 1e-8 * size) & (size > 0)
            good &= (np.abs(u[:, present] / scales)[:, per_capita] > 1e-9).all(axis=1)
        roots: list[tuple[np.ndarray, bool]] = []
        for k in sorted(np.flatnonzero(good), key=lambda k: (u[k].min() < 0, *u[k])):
            root = np.where(np.abs(u[k]) < 1e-12 * self.scales, 0, u[k])
            continuum = bool(np.linalg.matrix_rank(slopes[k], rtol=1e-9) < len(present))
            same = (np.allclose(root / self.scales, r / self.scales, 1e-5, 1e-9) for r, _ in roots)
            if not any(same) and not (continuum and any(flag for _, flag in roots)):
                roots.append((root, continuum))
        return roots

    def _described(self, u: np.ndarray, continuum: bool) -> dict[str, Any]:
        jacobian = np.nan_to_num(self.jacobians(np.where(u == 0, RARE * self.scales, u)[None])[0])
        values = sorted(
            np.linalg.eigvals(jacobian).astype(complex), key=lambda v: (-v.real, -v.imag)
        )
        tiny = 1e-9 * max(map(abs, values))
        signs = {int(np.sign(v.real)) if abs(v.real) > tiny else 0 for v in values}
        shape = "focus" if any(abs(v.imag) > tiny for v in values) else "node"
        kinds = {(-1,): f"stable {shape}", (1,): f"unstable {shape}", (-1, 1): "saddle"}
        neutral = "centre" if signs == {0} and shape == "focus" else "non-hyperbolic"
        stable, feasible = signs == {-1}, bool(u.min() >= 0)
        return {
            "densities": dict(zip(self.names, u.tolist(), strict=True)),
            "eigenvalues": [[v.real, v.imag] for v in map(complex, values)],
            "type": "one of a continuum" if continuum else kinds.get(tuple(sorted(signs)), neutral),
            "stable": stable,
            "feasible": feasible,
            "turing": self._turing(u, jacobian) if stable and feasible and len(u) > 1 else None,
        }

    def _turing(self, u: np.ndarray, jacobian: np.ndarray) -> dict[str, Any] | None:
        """Waves cos(k x) grow at the largest real part of the eigenvalues of J - k^2 D."""
        from scipy.optimize import brentq, minimize_scalar

        movement = np.zeros_like(jacobian)
        for i, species in enumerate(self.system.species.values()):
            movement[i, i] = evaluate(species.diffusion)
            for strength, cue in (pair for pair in species.taxis if pair[1].op == "density"):
                movement[i, self.names.index(cue.value[0])] -= evaluate(strength) * u[i]

        def growth(k: Any) -> Any:
            return np.linalg.eigvals(jacobian - np.multiply.outer(k * k, movement)).real.max(
                axis=-1
            )

        result: dict[str, Any] = dict.fromkeys(("wavenumbers", "wavelength", "rate", "onset_ratio"))
        if len(u) == 2 and jacobian.diagonal().max() > 0:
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
