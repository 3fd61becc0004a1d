"""Multigrid for a bundle of species, built from one step's matrices and kept for many.

The levels are degree 1 on the same mesh, and then the aggregates that PETSc's GAMG finds there.
PETSc forms each species' coarse matrices; the cycle runs all species in one pass.
"""

from typing import Any

import numpy as np

from ecotone.kernels.native import LANES, aligned
from ecotone.parallel import Comm, global_max, reduced
from ecotone.solvers.factors import compressed, loops
from ecotone.solvers.petsc import Matrix, Solver, from_vertices
from ecotone.space.halo import Halo
from ecotone.space.space import Space

_DENSE = 400  # unknowns on the last level, at most, for it to be inverted
_MOSTLY_MASS = 0.8  # of a diagonal; the level above has then done all that is needed


def _localised(comm: Comm, matrix: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, Halo, int]:
    """A PETSc matrix's rows over local columns, with the halo and the length that those need."""
    indptr, columns, values = matrix.getValuesCSR()
    ranges = matrix.getOwnershipRangesColumn()
    first, owned = ranges[comm.rank], ranges[comm.rank + 1] - ranges[comm.rank]
    local = columns - first
    away = (local < 0) | (local >= owned)
    ghosts, slots = np.unique(columns[away], return_inverse=True)
    local[away] = owned + slots
    owners = np.searchsorted(ranges, ghosts, side="right") - 1
    halo = Halo(comm, owned, owners, ghosts, lambda names: names - first)
    return indptr.astype(np.uint32), local.astype(np.uint32), values, halo, owned + len(ghosts)


class _Smoother:
    """Gauss-Seidel in single precision. Rows that are `late` wait for the other ranks' values."""

    def __init__(
        self, indptr: np.ndarray, indices: np.ndarray, halo: Halo, late: np.ndarray
    ) -> None:
        self.halo, self.size, owned = halo, len(late), len(indptr) - 1
        rows = np.repeat(np.arange(owned, dtype=np.int32), np.diff(indptr))
        lower, diagonal, turns = indices < rows, indices == rows, [~late[:owned]]
        if global_max(halo.comm, late.any()):
            across = np.flatnonzero(late[rows] != late[indices])
            lower[across] = late[rows[across]]
            turns.append(late[:owned])
        self._turns = [np.flatnonzero(each).astype(np.int32) for each in turns]
        self._masks = lower, ~(lower | diagonal), diagonal
        self._starts = [np.searchsorted(rows[m], np.arange(owned + 1)) for m in self._masks[:2]]
        self._parts = [np.zeros((starts[-1], LANES), np.float32) for starts in self._starts]
        self.lower, self.upper = (
            compressed(starts, indices[mask], part)
            for starts, mask, part in zip(self._starts, self._masks, self._parts, strict=False)
        )
        self.diagonal, self.inverse = np.ones((2, owned, LANES))

    def load(self, lane: int, values: np.ndarray, active: np.ndarray) -> None:
        """Rows that are not `active` get no correction on this level."""
        self.diagonal[:, lane] = diagonal = values[self._masks[2]]
        self.inverse[:, lane] = inverse = active / diagonal
        for starts, mask, part in zip(self._starts, self._masks, self._parts, strict=False):
            part[:, lane] = values[mask] * np.repeat(inverse, np.diff(starts))

    def seal(self) -> None:
        """No more lanes will be loaded."""
        del self._masks, self._starts

    def forward(self, b: np.ndarray, x: np.ndarray) -> None:
        for rows in self._turns:
            loops.relax_forward(self.lower, self.inverse, rows, len(rows), b, x)
            self.halo.forward(x.T)

    def backward(self, b: np.ndarray, x: np.ndarray) -> None:
        for rows in self._turns[::-1]:
            self.halo.forward(x.T)
            loops.relax_backward(self.lower, self.upper, self.inverse, rows, len(rows), b, x)


class _Transfer:
    """From the next level's vector, `coarse`, which has the ghosts that these rows reach."""

    def __init__(self, comm: Comm, interpolation: Any) -> None:
        indptr, indices, shares, self.halo, size = _localised(comm, interpolation)
        self.rows, self.coarse = compressed(indptr, indices, shares), aligned(size, LANES)

    def averaged(self, fine: np.ndarray) -> np.ndarray:
        starts, columns, shares = (
            self.rows.held(0, key) for key in ("starts", "columns", "values")
        )
        weights = np.square(shares, dtype=float) * [
            np.repeat(fine, np.diff(starts)),
            shares * 0 + 1,
        ]
        sums = np.array([np.bincount(columns, each, len(self.coarse)) for each in weights], float)
        self.halo.reverse(sums)
        return np.asarray(sums[0] / np.maximum(sums[1], 1e-300))


class Multigrid:
    def __init__(self, space: Space, values: np.ndarray, species: int) -> None:
        self.comm, pattern = space.comm, space.pattern
        own = pattern.indptr[: space.owned + 1], pattern.indices[: pattern.count]
        self.smoothers = [_Smoother(*own, space.halo, _bordering(space))]
        fine = Matrix(pattern)
        interpolations = _interpolations(space, fine, values[:, :species])
        self.transfers = [_Transfer(self.comm, each) for each in interpolations]
        self._inverses, depth = [], 0
        matrices: list[Any] = [fine.petsc, *(None for _ in interpolations)]
        for lane in range(species):
            fine.values[:] = values[:, lane]
            fine.changed()
            for k, interpolation in enumerate(interpolations):  # later lanes reuse the pattern
                matrices[k + 1] = matrices[k].ptap(interpolation, matrices[k + 1])
            used, active = self._load(space, lane, values[: pattern.count, lane], matrices)
            if matrices[-1].size[0] <= _DENSE:
                self._inverses.append(_own_columns_of_inverse(self.comm, matrices[-1], active))
            self._own_last, depth = slice(*matrices[-1].getOwnershipRange()), max(depth, used)
        for matrix in (*matrices, *interpolations):
            matrix.destroy()
        if depth < len(self.transfers):
            del self.transfers[depth:], self.smoothers[depth + 1 :], self._inverses[:]
        for smoother in self.smoothers:
            smoother.seal()
        self._solutions = [aligned(smoother.size, LANES) for smoother in self.smoothers[1:]]

    def _load(
        self, space: Space, lane: int, entries: np.ndarray, matrices: list[Any]
    ) -> tuple[int, np.ndarray]:
        """Returns the deepest level that this species uses, and its active rows on the last.

        A row is active where movement reaches about as far as its neighbours within a step.
        Elsewhere it would only carry errors into empty habitat, where they grow like a population.
        """
        indptr, linear, depth = space.pattern.indptr[: space.owned + 1], int(space.degree > 1), 0
        share = np.zeros(0)
        for level, matrix in enumerate(matrices):
            if level:
                indptr, indices, entries, halo, size = _localised(self.comm, matrix)
                if lane == 0:
                    self.smoothers.append(_Smoother(indptr, indices, halo, np.zeros(size, bool)))
            smoother, active = self.smoothers[level], np.ones(len(indptr) - 1, bool)
            if level > linear:
                wider = (matrices[level - 1].size[0] / matrix.size[0]) ** (2 / space.dimension)
                share = self.transfers[level - 1].averaged(share)[: len(active)]
                share = wider * share / (1 + (wider - 1) * share)
                active = share < _MOSTLY_MASS
            smoother.load(lane, entries, active)
            if level == linear:
                share = _mass_share(indptr, entries, smoother.diagonal[:, lane])
            depth = max(depth, level * bool(global_max(self.comm, active.any())))
        return depth, active

    def apply(self, b: np.ndarray, x: np.ndarray, level: int = 0) -> None:
        smoother, last = self.smoothers[level], level == len(self.transfers)
        owned = len(smoother.inverse)
        if last and self._inverses:
            parts = np.array([inverse @ b[:owned, k] for k, inverse in enumerate(self._inverses)])
            x[:owned, : len(parts)] = reduced(self.comm, parts)[:, self._own_last].T
        else:
            smoother.forward(b, x)
            if not last:
                transfer, below = self.transfers[level], self._solutions[level]
                transfer.coarse[:] = 0
                loops.coarsen(smoother.upper, smoother.diagonal, transfer.rows, x, transfer.coarse)
                transfer.halo.reverse(transfer.coarse.T)
                self.apply(transfer.coarse, below, level + 1)
                count = len(self.smoothers[level + 1].inverse)
                transfer.coarse[:count] = below[:count]
                transfer.halo.forward(transfer.coarse.T)
                loops.prolong(transfer.rows, transfer.coarse, x)
            smoother.backward(b, x)
        if level == 0:
            smoother.halo.forward(x.T)


def _bordering(space: Space) -> np.ndarray:
    """The nodes next to a lower rank's. Relaxed after those, they cost no more iterations than
    on one rank. Coarser levels gain nothing from this.
    """
    pattern, late = space.pattern, np.zeros(space.size)
    away = np.flatnonzero(pattern.indices[: pattern.count] >= space.owned)
    below = pattern.owners[pattern.indices[away] - space.owned] < space.comm.rank
    late[pattern.rows[away[below]]] = 1
    space.halo.forward(late)
    return late > 0


def _interpolations(space: Space, fine: Matrix, values: np.ndarray) -> list[Any]:
    """From each level to the one above, fitted to the species that diffusion rules most."""
    pattern = space.pattern
    diagonals = reduced(space.comm, values[pattern.diagonal].sum(axis=0))
    stiffness = diagonals / reduced(space.comm, values[: pattern.count].sum(axis=0))
    fine.values[:] = values[:, np.argmax(stiffness)]
    fine.changed()
    interpolations = [from_vertices(space)] if space.degree > 1 else []
    matrix = fine.petsc.ptap(interpolations[0]) if interpolations else fine.petsc.copy()
    solver = Solver(space, matrix, "algebraic", symmetric=False)
    solver.refresh()
    levels = range(solver.pc.getMGLevels() - 1, 0, -1)
    interpolations += [solver.pc.getMGInterpolation(level) for level in levels]
    solver.close()
    matrix.destroy()
    return interpolations


def _mass_share(indptr: np.ndarray, values: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """Of each row's diagonal, for linear elements: near 1 where movement hardly counts."""
    sums = np.diff(np.append(0, values.cumsum())[indptr])
    return np.asarray(np.clip(sums / diagonal, 0, 1))


def _own_columns_of_inverse(comm: Comm, matrix: Any, active: np.ndarray) -> np.ndarray:
    indptr, columns, values = matrix.getValuesCSR()
    first, end = matrix.getOwnershipRange()
    dense = np.zeros(matrix.size)
    dense[np.repeat(np.arange(first, end), np.diff(indptr)), columns] = values
    dense, chosen = reduced(comm, dense), np.concatenate(comm.allgather(active))
    inverse, block = np.zeros_like(dense), np.ix_(chosen, chosen)
    inverse[block] = np.linalg.inv(dense[block])
    return np.ascontiguousarray(inverse[:, first:end])
