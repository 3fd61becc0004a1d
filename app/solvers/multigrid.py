"""Multigrid for a bundle of species, built from one step's matrices and kept for many.

The levels are degree 1 on the same mesh, and then the aggregates that PETSc's GAMG finds there.
PETSc forms each species' coarse matrices; the cycle runs all species in one pass.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ecotone.kernels.native import LANES, Struct, aligned
from ecotone.parallel import Comm, largest, reduced
from ecotone.solvers.factors import compressed, loops
from ecotone.solvers.petsc import Matrix, Solver, from_vertices
from ecotone.space.halo import Halo
from ecotone.space.space import Space

_DENSE = 400  # unknowns on the last level, at most, for it to be inverted
_STIFF = 0.8  # a diagonal over its row's sum; mass alone gives about a half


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
    halo = Halo(comm, owned + np.arange(len(ghosts)), owners, ghosts, lambda names: names - first)
    return indptr.astype(np.uint32), local.astype(np.uint32), values, halo, owned + len(ghosts)


class _Smoother:
    """Gauss-Seidel within a rank, in single precision."""

    def __init__(self, indptr: np.ndarray, indices: np.ndarray, halo: Halo, size: int) -> None:
        self.halo, self.size, owned = halo, size, len(indptr) - 1
        rows = np.repeat(np.arange(owned, dtype=np.int32), np.diff(indptr))
        self._masks = indices < rows, indices > rows, indices == rows
        self._starts = [np.searchsorted(rows[m], np.arange(owned + 1)) for m in self._masks[:2]]
        self._parts = [np.zeros((starts[-1], LANES), np.float32) for starts in self._starts]
        self.lower, self.upper = (
            compressed(starts, indices[mask], part)
            for starts, mask, part in zip(self._starts, self._masks, self._parts, strict=False)
        )
        self.diagonal, self.inverse = np.ones((2, owned, LANES))

    def load(self, lane: int, values: np.ndarray, active: np.ndarray | bool = True) -> None:
        """Rows that are not `active` get no correction on this level."""
        self.diagonal[:, lane] = diagonal = values[self._masks[2]]
        self.inverse[:, lane] = inverse = active / diagonal
        for starts, mask, part in zip(self._starts, self._masks, self._parts, strict=False):
            part[:, lane] = values[mask] * np.repeat(inverse, np.diff(starts))


@dataclass
class _Transfer:
    rows: Struct
    halo: Halo
    coarse: np.ndarray  # the next level's vector, with the ghosts that these rows reach


class Multigrid:
    def __init__(self, space: Space, values: np.ndarray, species: int) -> None:
        self.comm, pattern = space.comm, space.pattern
        own = pattern.indptr[: space.owned + 1], pattern.indices[: pattern.count]
        self.smoothers = [_Smoother(*own, space.halo, space.size)]
        fine = Matrix(pattern)
        interpolations = _interpolations(space, fine, values[:, :species])
        self.transfers = []
        for interpolation in interpolations:
            indptr, indices, shares, halo, size = _localised(self.comm, interpolation)
            self.transfers.append(
                _Transfer(compressed(indptr, indices, shares), halo, aligned(size, LANES))
            )
        self._inverses, depth = [], 0
        for lane in range(species):
            self.smoothers[0].load(lane, values[: pattern.count, lane])
            fine.values[:] = values[:, lane]
            fine.changed()
            matrices, active = [fine.petsc], np.ones(space.owned, bool)
            for level, interpolation in enumerate(interpolations, start=1):
                matrices.append(matrices[-1].ptap(interpolation))
                indptr, indices, entries, halo, size = _localised(self.comm, matrices[-1])
                if lane == 0:
                    self.smoothers.append(_Smoother(indptr, indices, halo, size))
                active = _is_stiff(matrices[-1]) | (level == 1 and space.degree > 1)
                self.smoothers[level].load(lane, entries, active)
                depth = max(depth, level * bool(largest(self.comm, active.any())))
            if matrices[-1].size[0] <= _DENSE:
                self._inverses.append(_own_columns_of_inverse(self.comm, matrices[-1], active))
            self._own_last = slice(*matrices[-1].getOwnershipRange())
            for matrix in matrices[1:]:
                matrix.destroy()
        for matrix in (fine.petsc, *interpolations):
            matrix.destroy()
        if depth < len(self.transfers):
            del self.transfers[depth:], self.smoothers[depth + 1 :], self._inverses[:]
        self._solutions = [aligned(smoother.size, LANES) for smoother in self.smoothers[1:]]

    def apply(self, b: np.ndarray, x: np.ndarray, level: int = 0) -> None:
        smoother, last = self.smoothers[level], level == len(self.transfers)
        owned = len(smoother.inverse)
        if last and self._inverses:
            parts = np.array([inverse @ b[:owned, k] for k, inverse in enumerate(self._inverses)])
            x[:owned, : len(parts)] = reduced(self.comm, parts)[:, self._own_last].T
        else:
            loops.relax_forward(smoother.lower, smoother.inverse, b, x)
            smoother.halo.forward(x.T)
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
                smoother.halo.forward(x.T)
            loops.relax_backward(smoother.lower, smoother.upper, smoother.inverse, b, x)
        if level == 0:
            smoother.halo.forward(x.T)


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


def _is_stiff(matrix: Any) -> np.ndarray:
    """For each row, whether movement reaches as far as its neighbours within a step.

    Where it does not, the level above has done all, and this one would only carry errors into
    empty habitat, where they grow like a population.
    """
    diagonal, sums = matrix.getDiagonal(), matrix.getRowSum()
    stiff = np.array(diagonal.array_r > _STIFF * sums.array_r)
    diagonal.destroy()
    sums.destroy()
    return stiff


def _own_columns_of_inverse(comm: Comm, matrix: Any, active: np.ndarray) -> np.ndarray:
    indptr, columns, values = matrix.getValuesCSR()
    first, end = matrix.getOwnershipRange()
    dense = np.zeros(matrix.size)
    dense[np.repeat(np.arange(first, end), np.diff(indptr)), columns] = values
    dense, chosen = reduced(comm, dense), np.concatenate(comm.allgather(active))
    inverse, block = np.zeros_like(dense), np.ix_(chosen, chosen)
    inverse[block] = np.linalg.inv(dense[block])
    return np.ascontiguousarray(inverse[:, first:end])
