"""Conserved totals: weighted sums of the species' totals that the equations never change.

Other totals would be another problem. So every analysis stays on those of the scenario's start:
a state that was changed by hand is `restored`, and each linear solve is constrained to keep them.
"""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
from scipy.linalg import null_space

from ecotone.parallel import global_max, reduced
from ecotone.solvers.newton import newton
from ecotone.space.operators.dynamics import Correction
from ecotone.space.operators.equations import Equations

_BALANCED = 1e-10  # of the gross change: a sum that changes less is conserved
_NO_PART = 1e-5  # a smaller weight, beside the largest, is the noise of that test
_SPARE_SAMPLES = 3  # beyond one for each species, so that no sum balances by chance
_RESTORED, _MOST_SCALINGS = 1e-9, 200  # the last of them, whose square is the error; and how many
_ON_TOTALS = 1e-4  # relative: the drift of a plain run stays below this

# For the k-th sample of the densities: changes of each species' amount at this rank's own nodes.
Changes = Callable[[int, np.ndarray], Iterable[np.ndarray]]


def conserved_weights(
    equations: Equations, scales: np.ndarray, changes: Changes, samples: int = 0
) -> np.ndarray:
    """Collective. A row for each total: the null vectors of net changes at random densities."""
    count, rng, found = len(scales), np.random.default_rng(0), list[np.ndarray]()
    for k in range(count + _SPARE_SAMPLES + samples):
        levels = scales * rng.uniform(0.1, 2, count)
        found += changes(k, levels[:, None] * (0.5 + equations.noise(k)))
    amounts = np.nan_to_num(found)
    net, gross = reduced(equations.space.comm, [amounts.sum(axis=2), np.abs(amounts).sum(axis=2)])
    sizes = np.where(gross.any(axis=0), gross.max(axis=0), 1)
    _, strengths, sums = np.linalg.svd(net / sizes, full_matrices=False)
    return _row_echelon(sums[strengths < _BALANCED]) / sizes


def _row_echelon(rows: np.ndarray) -> np.ndarray:
    """Reduced, which parts the total of the hosts, say, from that of their vectors."""
    if not len(rows):
        return rows
    pivots: list[int] = []
    for column in range(rows.shape[1]):
        if np.linalg.matrix_rank(rows[:, [*pivots, column]], _NO_PART) > len(pivots):
            pivots.append(column)
    rows = np.linalg.solve(rows[:, pivots], rows)
    return np.asarray(rows * (np.abs(rows) > _NO_PART * np.abs(rows).max(axis=1, keepdims=True)))


class Conserved:
    """Collective. The sums with these `weights` keep the `totals` that they have at the `start`."""

    def __init__(self, equations: Equations, weights: np.ndarray, start: np.ndarray) -> None:
        self.space, self.signed, self.weights = equations.space, equations.signed, weights
        self.species = tuple(np.flatnonzero(weights.any(axis=0)).tolist())
        self.totals = weights @ self.space.integrals(start)
        self._gross = np.abs(weights) @ self.space.integrals(np.abs(start))

    def __bool__(self) -> bool:
        return bool(self.species)

    def holds(self, u: np.ndarray) -> bool:
        gaps = self.totals - self.weights @ self.space.integrals(u)
        return bool((np.abs(gaps) <= _ON_TOTALS * self._gross).all())

    def restored(self, u: np.ndarray, present: Iterable[int]) -> np.ndarray:
        """With what is missing from each total shared among those `present`, as they have it now.

        A total that none of them is part of stays lost.
        """
        weights = self.weights * np.isin(range(len(u)), list(present))
        kept = weights.any(axis=1) & (self.signed | (self._gross > 0))
        if not kept.any():
            return u
        weights, totals, amounts = weights[kept], self.totals[kept], self.space.integrals(u)
        if self.signed:  # no scaling can change a sign
            shifts = np.linalg.lstsq(weights, totals - weights @ amounts)[0]
            return np.asarray(u + shifts[:, None] / self.space.measure)
        empty = weights[~(weights * amounts).any(axis=1)].any(axis=0)
        u, amounts = u + empty[:, None], amounts + empty * self.space.measure
        return np.asarray(u * _scalings(weights, amounts, totals)[:, None])

    def _normals(self, units: np.ndarray, present: Sequence[int]) -> np.ndarray:
        """Orthonormal rows that span the totals among those `present`, each species in its unit."""
        rows = self.weights[:, list(present)] * units
        rows = rows[rows.any(axis=1)]
        rows = rows / np.abs(rows).max(axis=1, keepdims=True, initial=0)
        _, strengths, normals = np.linalg.svd(rows, full_matrices=False)
        return np.asarray(normals[strengths > _BALANCED])

    def _units(self, u: np.ndarray, present: Sequence[int]) -> np.ndarray:
        sizes = global_max(self.space.comm, np.abs(u[list(present)]).max(axis=1, initial=0))
        return np.where(sizes > 0, sizes, 1)

    def directions(self, units: np.ndarray, present: Sequence[int]) -> np.ndarray:
        """For dense matrices: orthonormal columns that span the changes which keep the totals."""
        normals = self._normals(units, present) if self else ()
        return np.asarray(null_space(normals)) if len(normals) else np.eye(len(present))

    def constraints(self, u: np.ndarray, present: Sequence[int]) -> Correction | None:
        """For `Coupled`, whose solutions then change no total."""
        if not self:
            return None
        normals = self._normals(units := self._units(u, present), present)
        own = self.space.own_mass
        columns = (normals * units)[..., None] * own[: self.space.owned]
        return (columns, (normals / units)[..., None] * own) if len(normals) else None

    def tangential(self, change: np.ndarray, u: np.ndarray, present: Sequence[int]) -> np.ndarray:
        """A change in those `present`, less the part of it that would change a total."""
        if not self:
            return change
        normals = self._normals(units := self._units(u, present), present)
        means = self.space.integrals(change) / self.space.measure
        return np.asarray(change - (units * (normals @ (means / units) @ normals))[:, None])


def _scalings(weights: np.ndarray, amounts: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Of each species: the product of one factor for each total that it is part of."""
    parts = np.sign(weights)

    def correction(logs: np.ndarray) -> np.ndarray:
        terms = weights * amounts * np.exp(logs)
        gross = np.abs(terms).sum(axis=1, keepdims=True)
        gaps = (totals - terms.sum(axis=1)) / gross[:, 0]
        step = np.linalg.lstsq(terms @ parts.T / gross, gaps)[0] @ parts
        return np.asarray(step / max(1, np.abs(step).max()))

    found = newton(
        0 * amounts, correction, _MOST_SCALINGS, lambda _, step: np.abs(step).max(), _RESTORED
    )
    return np.exp(found.x) if found.converged else np.ones_like(amounts)
