"""Habitats with space that do not change: growth rates are eigenvalues of the Jacobian."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ecotone.inputs.values import Clock
from ecotone.longrun.flows.flow import Group, Rate
from ecotone.longrun.flows.scaling import perron, rescaled
from ecotone.longrun.flows.spatial import Spatial
from ecotone.longrun.flows.spectra import rightmost
from ecotone.parallel import largest
from ecotone.solvers.coupled import Coupled
from ecotone.solvers.single import BlowUp
from ecotone.space.operators.equations import Equations

# Tolerances of plain runs, which pick a basin or average a cycle. `competition` has no cycles.
_FOLLOWING, _COMPETING = 1e-4, 1e-3
_INEXACT = 1e-6  # of an iterative solve in a leap: the next leap mends what it leaves
_ONE_SIGNED = 0.01  # of a mode's peak: how far below 0 elements of a higher degree may dip
_EVEN = 1e-6  # relative spread of a state that is the same everywhere


class Steady(Spatial):
    noise, accuracy = 1e-8, 1e-7

    def __init__(self, equations: Equations, clock: Clock) -> None:
        tolerance = _COMPETING if equations.system.kind == "competition" else _FOLLOWING
        super().__init__(equations, replace(clock, tolerance=tolerance, longest_step=None))

    def leap(self, u: np.ndarray, present: Sequence[int], span: float) -> np.ndarray:
        system, change, dynamics = (
            Coupled(self.dynamics, present, u),
            np.zeros_like(u),
            self.dynamics,
        )
        try:
            system.factor(system.mass / span - dynamics.jacobian(0.0, u, present), _INEXACT)
            change[present] = system.solve(dynamics.force(dynamics.stage(0.0, u))[present])
        except BlowUp:
            change += np.nan
        finally:
            system.close()
        return change

    def _rightmost(
        self, u: np.ndarray, species: Group, wanted: int
    ) -> tuple[list[complex], np.ndarray]:
        """The eigenvalues, and the first one's mode over exp(`logs`)."""
        members = list(species)
        local = self.slopes(u)[:, members][:, :, members]
        # No mode outgrows the best place, and the nearer the shift, the faster SLEPc is.
        top = local if len(species) == 1 else np.abs(np.linalg.eigvals(local))
        bound = float(largest(self.space.comm, top.max(initial=-np.inf)))
        bound += 0.2 * abs(bound) + self.negligible / self.noise / 1000
        system, logs = (
            Coupled(self.dynamics, species, u),
            np.tile(self.logs(species, u), (len(species), 1)),
        )
        jacobian, mass = self.dynamics.jacobian(0.0, u, species), system.mass
        drifting = bool(largest(self.space.comm, logs.any()))
        return rightmost(
            system, rescaled(jacobian, logs), rescaled(mass, logs), bound, wanted, drifting
        )

    def exponents(self, u: np.ndarray, present: Sequence[int]) -> list[complex]:
        values = self._rightmost(u, tuple(present), 1 if len(present) == 1 else 2)[0]
        # SLEPc finds those nearest to a real shift, and may miss an oscillation of the whole.
        if (self.sizes(u - self.means(u)[:, None]) <= _EVEN * self.sizes(u)).all() and len(
            present
        ) > 1:
            local = np.linalg.eigvals(
                self.slopes(u)[:1, list(present)][:, :, list(present)]
            ).ravel()
            swings = [v for v in self.space.comm.bcast(local.tolist()) if v.imag and v.real > 0]
            values = sorted([*values, *swings], key=lambda value: -value.real)
        return values

    def rare_rate(self, group: Group, u: np.ndarray) -> Rate:
        comm, logs = self.space.comm, np.tile(self.logs(group, u), (len(group), 1))
        # One species that only diffuses has a symmetric operator, which cannot mislead.
        plain = len(group) == 1 and self.equations.transports[group[0]].symmetric
        if self.equations.method.lumped and not plain:
            system = Coupled(self.dynamics, group, np.ones_like(u))
            if found := perron(system, self.dynamics.jacobian(0.0, u, group), logs):
                low, high, logs = found
                return Rate(
                    high, high - low, np.exp(logs - largest(comm, logs.max(initial=-np.inf)))
                )
        (value, *_), mode = self._rightmost(u, group, 1)
        dips = largest(comm, [mode.max(axis=1, initial=0), -mode.min(axis=1, initial=0)]).max(
            axis=1
        )
        if not plain and (value.imag or dips.min() > _ONE_SIGNED * dips.max()):
            return Rate(math.nan, reason="its leading mode changes sign; use a finer mesh")
        return Rate(value.real, 0.0, (mode if dips[0] > dips[1] else -mode) * np.exp(logs))
