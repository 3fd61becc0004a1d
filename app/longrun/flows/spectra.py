"""The rightmost eigenvalues of J v = lambda M v at a state, by shift and invert.

Under drift J is far from normal, and rounding alone makes false eigenvalues with small residuals,
to the right of the true ones (Trefethen and Embree, 2005). An eigenvalue then counts only if the
transposed problem has it too, which shows that it is well conditioned.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ecotone.errors import InputError
from ecotone.longrun.flows.flow import species_speeds, speed_range
from ecotone.parallel import global_max, reduced
from ecotone.solvers.coupled import Coupled, drift_weights, rescaled
from ecotone.solvers.operators import NoEigenvalue, eigenpairs
from ecotone.solvers.petsc import BlowUp
from ecotone.space.operators.dynamics import Correction, Dynamics

_SHARP = 1e-10  # a tolerance by which rounding has brought the twin of a double eigenvalue to light
_ITERATIVE = 1e-8  # the tolerance where each solve is iterative; a symmetric rate gains its square
_APPROACHES, _ROUGH = 2, 3e-3  # each solve to this tolerance brings the shift 30 times nearer
_MARGIN, _LEAST_MARGIN = 0.2, 1e-3  # of the shift beyond its bound: relative, and of the speed
_DAMPED = 0.05  # of its frequency: a local oscillation that dies faster starts none of the whole
_FAR = 4  # times a frequency: from a shift so far right, nearest is nearly rightmost
_MOST_WANTED = 48  # in the search for such an oscillation
_CONFIRMED = 1e-6  # of the speed: the gap to the transposed problem's eigenvalue
_SLIGHT_TOTALS = 1e-8  # of the speed: a part of the Jacobian that can move no rate


class Spectrum(NamedTuple):
    """Rightmost first. Of a complex pair, one mode is the real part and the other the imaginary."""

    values: list[complex]
    modes: list[np.ndarray]  # (species, nodes), over exp(logs)
    logs: np.ndarray

    def field(self, k: int) -> np.ndarray:
        return np.asarray(self.modes[k] * drift_weights(self.logs))


@dataclass
class Linearisation:
    """Collective. Of the equations of `species` about `u`, with the others held.

    `balanced` are logs at the nodes that take their drift out; see `scaling`. `slowest` is the
    least that counts as their speed.
    """

    dynamics: Dynamics
    u: np.ndarray
    species: Sequence[int]
    balanced: np.ndarray
    slowest: float
    constraints: Correction | None = None

    def rightmost(self, wanted: int, most_growing: int = 1, check_all: bool = True) -> Spectrum:
        """The `wanted` ones; and all that grow, unless they are over `most_growing`.

        Without `check_all`, a decaying one may be false, though the true ones then decay too.
        """
        decaying = False
        for logs in self._weightings():
            with suppress(NoEigenvalue, BlowUp):
                shift = self._shift(logs)
                found = self._covering(shift, logs, wanted, most_growing)
                growing = [value for value in found.values if value.real > 0][:most_growing]
                doubtful = growing or (found.values[:1] if check_all else [])
                if self._confirmed(doubtful, shift, logs, len(found.values)):
                    return found
                decaying = decaying or not growing
        raise Unconfirmed if decaying else NoEigenvalue

    @cached_property
    def _local(self) -> np.ndarray:
        """The reactions' Jacobians at a spread of places."""
        members = list(self.species)
        return self.dynamics.local_rates(0.0, self.u)[:, members][:, :, members]

    @cached_property
    def _local_rates(self) -> np.ndarray:
        return np.linalg.eigvals(self._local)

    def _largest(self, values: np.ndarray, least: float = -np.inf) -> float:
        return float(global_max(self.dynamics.space.comm, values.max(initial=least)))

    @cached_property
    def speed(self) -> float:
        return self._largest(np.abs(self._local_rates), self.slowest)

    @cached_property
    def least_speed(self) -> float:
        """That of the slowest species, against which an eigenvalue is small or not."""
        speeds = species_speeds(self.dynamics.space.comm, self._local)
        return float(
            np.clip(speeds.min(initial=np.inf, where=speeds > 0), *speed_range(self.speed))
        )

    @cached_property
    def _frequency(self) -> float:
        """The highest at which the whole might oscillate."""
        rates = self._local_rates
        return self._largest(rates[rates.real > -_DAMPED * np.abs(rates)].imag, 0.0)

    @cached_property
    def totals_matter(self) -> bool:
        """Whether their part of the Jacobian can move a rate. For a rare species it seldom can."""
        space = self.dynamics.space
        if not (found := self.dynamics.correction(0.0, self.u, self.species)):
            return False
        sizes = global_max(space.comm, np.abs(self.u[list(self.species)]).max(axis=1, initial=0))
        units = sizes[:, None] + 1e-300
        columns = reduced(space.comm, np.abs(found[0] / units).sum(axis=(1, 2)))
        rows = reduced(space.comm, np.abs(found[1] * units).sum(axis=(1, 2)))
        return bool(columns @ rows > _SLIGHT_TOTALS * self.speed * space.measure)

    @cached_property
    def _drifting(self) -> list[bool]:
        """An extra term may be a drift too."""
        transports = (self.dynamics.equations.transports[i] for i in self.species)
        return [not each.symmetric or bool(each.species.terms) for each in transports]

    def _weightings(self) -> Iterator[np.ndarray]:
        """The likelier first. One weight cannot serve a species that stays put, nor a total."""
        plain = np.zeros((len(self.species), self.dynamics.space.size))
        if not global_max(self.dynamics.space.comm, self.balanced.any()):
            yield plain
        elif all(self._drifting) and not (self.totals_matter or self.constraints):
            yield from (plain + self.balanced, plain)
        else:
            yield from (plain, plain + self.balanced)

    def _shift(self, logs: np.ndarray) -> float:
        """A number to the right of all eigenvalues. The nearer it is, the faster they are found."""
        # Diffusion lets no mode outgrow the numerical range of the reactions in the best place.
        symmetric_parts = (self._local + self._local.swapaxes(1, 2)) / 2
        bound = min(self._largest(np.linalg.eigvalsh(symmetric_parts)), self.speed)
        if any(self.dynamics.equations.transports[i].follows for i in self.species):
            bound = self.speed  # movement that heeds densities can
        bound += self.dynamics.growth_by_terms(self.u, self.species)
        shift = bound + _MARGIN * abs(bound) + _LEAST_MARGIN * self.speed
        if self._frequency:
            return max(shift, _FAR * self._frequency)
        # Drift leaves a cluster of eigenvalues far below the bound.
        for _ in range(_APPROACHES if any(self._drifting) else 0):
            with closing(self._factored(shift, logs)) as system:
                nearest = _nearest(system, shift, logs, 1, _ROUGH).values[0].real
            shift = nearest + 10 * _ROUGH * abs(shift - nearest)
        return shift

    def _factored(self, shift: float, logs: np.ndarray, adjoint: bool = False) -> Coupled:
        system = Coupled(self.dynamics, self.species, self.u, adjoint)
        if not self.dynamics.space.comm.allreduce(system.count):
            raise InputError("domain: every node has a fixed value; use more cells")
        try:
            system.factor_shifted(
                shift,
                0.0,
                self.u,
                tolerance=_ITERATIVE / 10,
                logs=logs,
                constraints=self.constraints,
                with_totals=self.totals_matter,
            )
        except BlowUp:
            system.close()
            raise
        return system

    def _covering(self, shift: float, logs: np.ndarray, wanted: int, most_growing: int) -> Spectrum:
        """Those nearest to the shift, in a disc that holds any growing oscillation."""
        radius = math.hypot(max(shift, 0), self._frequency)
        with closing(self._factored(shift, logs)) as system:
            while True:
                found = _nearest(system, shift, logs, wanted)
                covered = any(abs(value - shift) > radius for value in found.values)
                enough = sum(value.real > 0 for value in found.values) >= most_growing
                exhausted = len(found.values) < wanted or wanted >= _MOST_WANTED
                if covered or enough or exhausted:
                    return found
                wanted = 2 * len(found.values)

    def _confirmed(self, values: list[complex], shift: float, logs: np.ndarray, count: int) -> bool:
        """Whether they are among the `count` nearest of the transposed problem."""
        if not (values and any(self._drifting)):
            return True
        with closing(self._factored(shift, logs, adjoint=True)) as system:
            others = np.array(_nearest(system, shift, -logs, min(count, _MOST_WANTED)).values)
        return all(np.abs(others - value).min() < _CONFIRMED * self.speed for value in values)


class Unconfirmed(NoEigenvalue):
    """Nothing grows, but how fast it decays is lost in rounding."""


def _nearest(
    system: Coupled, shift: float, logs: np.ndarray, wanted: int, tolerance: float = _SHARP
) -> Spectrum:
    """To the `shift`, where `system` holds the factors of shift M - J."""
    mass, shape = rescaled(system.mass, logs), (len(system.species), -1)

    def apply(x: np.ndarray) -> np.ndarray:
        return system.pack(system.solve((mass @ system.unpack(x).ravel()).reshape(shape)))

    if system.iterative:
        tolerance = max(tolerance, _ITERATIVE)
    comm = system.space.comm
    inverses, vectors = eigenpairs(comm, apply, system.count, wanted, tolerance)
    # Each constraint takes one eigenvalue away, to infinity.
    finite = np.flatnonzero(inverses[: comm.allreduce(system.count) - system.constraint_count])
    values = shift - 1 / inverses[finite]
    order = np.argsort(-values.real, kind="stable")
    modes = [vectors[k].imag if inverses[k].imag < 0 else vectors[k].real for k in finite[order]]
    return Spectrum(values[order].tolist(), list(map(system.unpack, modes)), logs)
