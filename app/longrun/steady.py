"""Habitats that do not change: steady states by SNES, and growth rates as eigenvalues."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from ecotone.longrun.regime import Regime
from ecotone.longrun.spectra import rightmost
from ecotone.parallel import largest, reduced
from ecotone.steppers.simulation import reach
from ecotone.stepping.coupled import Coupled
from ecotone.stepping.kinetics import RARE
from ecotone.stepping.linear import Options, pivoting


class Steady(Regime):
    noise = 1e-8

    def wait(self, fields: np.ndarray, patience: int) -> np.ndarray:
        stepper, span = self.stepper, 4 / self.speed
        stepper.clock = replace(self.clock, step=None, tolerance=1e-3, longest_step=None)
        stepper.start(fields)
        for k in range(1, 100 * 2**patience):
            before, fields = fields, reach(stepper, k * span * 2**patience).fields
            # Growth counts wherever it happens, as at a front; decline only where it is large.
            floors = 1e-7 * np.maximum(self.sizes(fields), 1e-3 * self.scales)[:, None]
            rising = ((fields - before) / (np.abs(before) + floors)).max(initial=0)
            moved = (
                self.sizes(fields - before) / np.maximum(self.sizes(before), self.scales)
            ).max()
            if largest(self.space.comm, max(rising, 4 * moved)) < 0.2 and k > 20 * patience:
                break
        return fields

    def leap(self, fields: np.ndarray, present: Sequence[int], span: float) -> np.ndarray:
        system, change = Coupled(self.dynamics, present, fields), np.zeros_like(fields)
        try:
            system.factor(system.mass / span - self.dynamics.jacobian(0.0, fields, present))
            change[present] = system.solve(
                self.dynamics.force(self.dynamics.stage(0.0, fields))[present]
            )
        finally:
            system.close()
        return change

    def polish(self, fields: np.ndarray, present: Sequence[int]) -> np.ndarray | None:
        system, dynamics = Coupled(self.dynamics, present, fields), self.dynamics
        # This trace of pseudo-time keeps the matrix regular on a continuum of steady states.
        inertia = 1e-9 * self.speed * system.mass

        def moved(x: Any) -> np.ndarray:
            result = fields.copy()
            result[present] += system.unpack(x.array_r)
            return result

        def residual(snes: Any, x: Any, f: Any) -> None:
            f.array[:] = -system.pack(dynamics.force(dynamics.stage(0.0, moved(x)))[present])

        def jacobian(snes: Any, x: Any, matrix: Any, _: Any) -> None:
            fresh = system.matrix(inertia - dynamics.jacobian(0.0, moved(x), present))
            fresh.copy(matrix, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            fresh.destroy()

        volumes = np.broadcast_to(dynamics.mass.diagonal(), (len(present), self.space.owned))
        enough = 1e-12 * self.speed * np.sqrt(reduced(self.space.comm, np.sum(volumes**2)))
        options = Options(pivoting() | {"snes_linesearch_type": "basic"})
        matrix = system.matrix(system.mass)
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        snes, (x, f) = PETSc.SNES().create(self.space.comm), matrix.createVecs()
        snes.setOptionsPrefix(options.prefix)
        snes.setFunction(residual, f)
        snes.setJacobian(jacobian, matrix)
        snes.setFromOptions()
        norms: list[float] = []

        def judge(snes: Any, iteration: int, sizes: tuple[float, float, float]) -> int:
            """Converged, or as far as round-off in the diffusion lets the residual fall."""
            norms.append(sizes[2])
            stalled = iteration and norms[-1] > 0.3 * norms[-2] and norms[-1] < 1e5 * enough
            reasons = PETSc.SNES.ConvergedReason
            if norms[-1] <= enough or stalled:
                return int(reasons.CONVERGED_FNORM_ABS)
            return int(reasons.CONVERGED_ITERATING if iteration < 12 else reasons.DIVERGED_MAX_IT)

        snes.setConvergenceTest(judge)
        snes.solve(None, x)
        result = moved(x) if snes.getConvergedReason() > 0 else None
        for item in (snes, matrix, x, f):
            item.destroy()
        options.close()
        return result

    def _rightmost(self, fields: np.ndarray, species: Sequence[int], wanted: int) -> list[complex]:
        species = list(species)
        local = self.dynamics.local_rates(0.0, fields)[:, species][:, :, species]
        radius = np.abs(np.linalg.eigvals(local)).max(initial=0)
        jacobian = self.dynamics.jacobian(0.0, fields, species)
        # No mode outgrows the best place, and the nearer the shift, the faster SLEPc is.
        top = local.max(initial=-np.inf) if len(species) == 1 else radius
        bound = float(largest(self.space.comm, top))
        bound += 0.2 * abs(bound) + 1e-3 * self.speed
        return rightmost(Coupled(self.dynamics, species, fields), jacobian, bound, wanted)

    def exponents(self, fields: np.ndarray, present: Sequence[int]) -> list[complex]:
        return self._rightmost(fields, present, 1 if len(present) == 1 else 2)

    def rare_rate(self, i: int, fields: np.ndarray) -> float:
        fields = fields.copy()
        fields[i] = RARE * self.scales[i]
        return self._rightmost(fields, [i], 1)[0].real

    def averages(self, fields: np.ndarray) -> dict[str, np.ndarray]:
        means, yields = self.means(fields), self.equations.harvest(0.0, fields)
        return {"mean": means, "lowest": means, "yield": reduced(self.space.comm, yields)}
