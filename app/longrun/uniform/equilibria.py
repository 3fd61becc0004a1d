"""Equilibria of the reactions alone."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from ecotone.formulas.densities import values_at
from ecotone.formulas.expression import DENSITY, SPACE, TIME, TOTAL, Expr, density, is_zero
from ecotone.formulas.integrals import evenly
from ecotone.formulas.symbolic import derivative
from ecotone.inputs.values import Setup
from ecotone.longrun.answers import Equilibrium, Turing
from ecotone.longrun.flows.flow import SCARCE, Group
from ecotone.longrun.roles import Roles
from ecotone.longrun.uniform.turing import fastest_waves
from ecotone.solvers.newton import newton
from ecotone.solvers.operators import dense_eigenpairs
from ecotone.space.operators.reactions import per_capita_of, reaction_of

MOST_SPECIES = 10  # every subset is searched
_STARTS = 60  # near the scenario's own densities, of either sign; as many again far from them
_DECADES = 14  # below each species' ceiling, over which the far ones are spread
_ITERATIONS = 80
_LONGEST_STEP, _LEAST_LEFT = 2, 0.1  # of a density: what one step may change it by, and cut it to
_CONVERGED, _SAME = 1e-9, 1e-5  # relative: Newton's last step, and the gap between two roots


def is_uniform(setup: Setup) -> bool:
    """Whether densities that are the same everywhere stay so, and each place minds only itself."""
    keys = setup.formulas_with(SPACE | TIME | TOTAL)
    varying = [key for key in keys if not key.endswith(".initial")]
    if setup.place.domain.shape != "point":
        varying += [name for name, each in setup.system.species.items() if each.quota]
    open_ = any(each.boundary or each.velocity for each in setup.system.species.values())
    return not (varying or open_ or setup.system.has_terms)


def _without_moduli(expr: Expr) -> Expr:
    if expr.op == "abs" and expr.needs & DENSITY:
        return _without_moduli(expr.args[0])
    return Expr(expr.op, *map(_without_moduli, expr.args)) if expr.args else expr


def _classified(eigenvalues: list[complex], tiny: float) -> str:
    """Parts up to `tiny` count as 0."""
    signs = {int(np.sign(value.real)) if abs(value.real) > tiny else 0 for value in eigenvalues}
    shape = "focus" if any(abs(value.imag) > tiny for value in eigenvalues) else "node"
    if signs == {-1}:
        return f"stable {shape}"
    if signs == {1}:
        return f"unstable {shape}"
    if signs == {-1, 1}:
        return "saddle"
    return "centre" if signs == {0} and shape == "focus" else "non-hyperbolic"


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

    def values(self, trees: Sequence[Expr], u: np.ndarray) -> np.ndarray:
        """(points, trees) at the densities `u`, which are (points, species)."""
        return values_at(trees, self.names, self.flow.typical, u.T).T

    def jacobians(self, u: np.ndarray) -> np.ndarray:
        return self.values(self._derivatives, u).reshape(len(u), *[len(self.names)] * 2)

    def on_totals(self, u: np.ndarray) -> bool:
        return self.flow.conserved.holds(u[:, None] + np.zeros_like(self.flow.initial))

    def equilibria(self, seen: Sequence[np.ndarray] = ()) -> list[Equilibrium]:
        """Newton's method also starts from the densities `seen`."""
        free, closure = list(self.roles.groups), self.roles.closure
        subsets = (each for size in range(len(free) + 1) for each in combinations(free, size))
        return [
            self._described(u, continuum)
            for present in dict.fromkeys(closure({*s, *self.roles.supplied}) for s in subsets)
            for u, continuum in self._roots(list(present), self._starts(present, seen))
        ]

    def _starts(self, present: Group, seen: Sequence[np.ndarray]) -> np.ndarray:
        """Random ones: near the scenario's own densities, and then far below the ceilings."""
        rng, shape = np.random.default_rng(0), (_STARTS, len(self.names))
        chance_of_negative = np.linspace(-1, 0.7, _STARTS)[:, None]  # none, for over half of them
        signs = np.where(rng.random(shape) < chance_of_negative, -1, 1)
        near = 10 ** (rng.uniform(-2, 2, (_STARTS, 1)) + rng.uniform(-1, 1, shape))
        # A limit at 0 is taken by sizes, which would mirror the roots.
        starts = [self.scales * near * (1 if self.flow.singular else signs), *seen]
        for spread in (2, _DECADES):  # in decades, between the species of one start
            depths = np.linspace(0, _DECADES - spread, _STARTS)[:, None]
            starts.append(self.roles.ceilings * 10 ** -(depths + spread * rng.random(shape)))
        u = np.vstack(starts) * np.isin(self.roles.everyone, present)
        return np.asarray(u[(u[:, present] != 0).all(axis=1)])

    def _roots(self, present: list[int], starts: np.ndarray) -> list[tuple[np.ndarray, bool]]:
        """Each with whether it is one of a continuum. All `starts` are taken at once."""
        if not present:
            return [(starts[0], False)] if self.on_totals(starts[0]) else []
        steps = _DampedSteps(self, present, starts)
        with np.errstate(all="ignore"):
            u = newton(starts, steps.correction, _ITERATIONS, steps.largest, _CONVERGED**1.5).x
        jacobians = steps.jacobians
        good = (steps.lengths < _CONVERGED) & (
            np.abs(steps.residuals).max(axis=1) < 10 * _CONVERGED
        )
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

    def _described(self, u: np.ndarray, continuum: bool) -> Equilibrium:
        jacobian = np.nan_to_num(self.jacobians(np.where(u == 0, SCARCE * self.scales, u)[None])[0])
        kept = [i for i in self.roles.everyone if u[i] or i not in self.roles.drained]
        # Only changes that keep the conserved totals count.
        units = self.scales[kept]
        directions = self.flow.conserved.directions(units, kept)
        in_units = jacobian[kept][:, kept] * units / units[:, None]
        values = dense_eigenpairs(directions.T @ in_units @ directions).values.tolist()
        values = sorted(values, key=lambda v: (-v.real, -v.imag))
        tiny = min(_CONVERGED * max(map(abs, values), default=0), self.flow.negligible)
        kind = "one of a continuum" if continuum else _classified(values, tiny)
        stable = all(value.real < -tiny for value in values)
        feasible = bool(u.min() >= 0 or self.flow.signed)
        if len(kept) < len(u):
            kind = "collapse"
        elif self.flow.singular and not u.all() and not self._has_slopes(u, jacobian):
            kind, values, stable = "singular", [], False
        may_pattern = stable and feasible and bool(values) and len(u) > 1
        return {
            "densities": dict(zip(self.names, u.tolist(), strict=True)),
            "eigenvalues": [[v.real, v.imag] for v in values],
            "type": kind,
            "stable": stable,
            "feasible": feasible,
            "turing": self._turing(u, jacobian) if may_pattern else None,
        }

    def _has_slopes(self, u: np.ndarray, jacobian: np.ndarray) -> bool:
        """Whether they are the same however the absent species tend to 0."""
        rarer = SCARCE * self.scales * 1e-3 ** (1 + np.arange(len(u)))
        other = self.jacobians(np.where(u == 0, rarer, u)[None])[0]
        return bool(np.allclose(other.diagonal(), jacobian.diagonal(), 1e-3, self.flow.negligible))

    def _turing(self, u: np.ndarray, jacobian: np.ndarray) -> Turing | None:
        everyone, at = self.system.species.values(), np.where(u == 0, SCARCE * self.scales, u)[None]
        axes = max(len(each.by_axis) for each in everyone) or 1
        diffusion, taxis = np.zeros((axes, len(u))), np.zeros_like(jacobian)
        for i, species in enumerate(everyone):
            diffusion[:, i] = self.values(species.by_axis or [species.diffusion], at)[0]
            for strength, cue in species.taxis:
                if cue.op == "density":
                    j = self.names.index(cue.value[0])
                    taxis[i, j] += self.values([strength], at).item() * u[i]
        return fastest_waves(jacobian, diffusion, taxis)


class _DampedSteps:
    """Newton's steps on the rates per capita of those `present`, for many points at once.

    The `residuals` and `jacobians` of the last are in each species' unit, with rows of size 1.
    """

    def __init__(self, model: WellMixed, present: list[int], starts: np.ndarray) -> None:
        self.model, self.present, self.signed = model, present, model.flow.signed
        self.units = np.abs(starts[:, present])
        self.keeps_sign = (model.fed[present] | model.flow.singular) & (not self.signed)

    def correction(self, u: np.ndarray) -> np.ndarray:
        own, change = u[:, self.present], np.zeros_like(u)
        self.units = np.abs(own) + self.units / 4  # a memory, so that a density can pass through 0
        self._linearise(u)
        # The pseudo-inverse finds the nearest root of a continuum.
        step = -(np.linalg.pinv(self.jacobians, rcond=1e-10) @ self.residuals[..., None])[..., 0]
        self.lengths = np.abs(step).max(axis=1)
        step = self.units * step / np.maximum(1, self.lengths[:, None] / _LONGEST_STEP)
        too_low = self.keeps_sign & (1 + step / own < _LEAST_LEFT)
        change[:, self.present] = np.where(too_low, (_LEAST_LEFT - 1) * own, step)
        return change

    def _linearise(self, u: np.ndarray) -> None:
        present = self.present
        divisors = self.units if self.signed else u[:, present]
        residuals = self.model.values(self.model.reactions, u)[:, present] / divisors
        jacobians = self.model.jacobians(u)[:, present][:, :, present]
        if not self.signed:  # the divisor changes too
            jacobians = jacobians - np.eye(len(present)) * residuals[:, None]
        jacobians = jacobians * self.units[:, None] / divisors[..., None]
        jacobians = np.nan_to_num(jacobians, posinf=0, neginf=0)
        if conserved := self.model.flow.conserved:  # each total is one more equation
            gaps = u @ conserved.weights.T - conserved.totals / self.model.flow.space.measure
            slopes = conserved.weights[:, present] * self.units[:, None]
            residuals = np.concatenate([residuals, gaps], axis=1)
            jacobians = np.concatenate(
                [jacobians, np.nan_to_num(slopes, posinf=0, neginf=0)], axis=1
            )
        rows = np.abs(jacobians).max(axis=2) + 1e-300
        self.jacobians, self.residuals = jacobians / rows[..., None], residuals / rows

    def largest(self, u: np.ndarray, change: np.ndarray) -> float:
        """Of the steps before damping. A point that has left the finite numbers is given up."""
        return float(self.lengths.max(initial=0, where=np.isfinite(self.lengths)))
