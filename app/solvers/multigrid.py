"""A multigrid V-cycle, built from one step's matrices and kept as a preconditioner for many.

The levels are degree 1 on the same mesh, and then the aggregates that PETSc's GAMG finds there.
PETSc forms each species' Galerkin matrices. Each species has a SIMD lane, the last axis of an
array, so the cycle runs all of them in one pass.
"""

from typing import Any, NamedTuple

import numpy as np

from ecotone.kernels.native import LANES, aligned
from ecotone.parallel import Comm, global_max, reduced
from ecotone.solvers.factors import compressed, loops
from ecotone.solvers.petsc import Matrix, Solver, from_vertices
from ecotone.space.halo import Halo
from ecotone.space.space import Space

_DENSE = 400  # unknowns on the last level, at most, for it to be inverted
_MOSTLY_MASS = 0.8  # of a diagonal; the level above has then done all that is needed


class _LocalRows(NamedTuple):
    """This rank's rows of a matrix, as CSR. Its own columns come first, and then the ghosts."""

    indptr: np.ndarray
    indices: np.ndarray
    values: np.ndarray
    halo: Halo  # updates the ghosts
    columns: int


def _local_rows(comm: Comm, matrix: Any) -> _LocalRows:
    """Of a PETSc matrix."""
    indptr, columns, values = matrix.getValuesCSR()
    ranges = matrix.getOwnershipRangesColumn()
    first = ranges[comm.rank]
    owned = ranges[comm.rank + 1] - first
    local = columns - first
    is_ghost = (local < 0) | (local >= owned)
    ghosts, slots = np.unique(columns[is_ghost], return_inverse=True)
    local[is_ghost] = owned + slots
    owners = np.searchsorted(ranges, ghosts, side="right") - 1
    halo = Halo(comm, owned, owners, ghosts, lambda numbers: numbers - first)
    return _LocalRows(
        indptr.astype(np.uint32), local.astype(np.uint32), values, halo, owned + len(ghosts)
    )


class _StrictTriangle(NamedTuple):
    """The entries of a matrix on one side of its diagonal."""

    mask: np.ndarray  # among all the entries
    indptr: np.ndarray
    values: np.ndarray  # (entries, lanes), each over its row's diagonal


class _Smoother:
    """Gauss-Seidel in single precision.

    Rows that are `late` are relaxed in a second phase, after the other ranks' values have come.
    """

    def __init__(
        self, indptr: np.ndarray, indices: np.ndarray, halo: Halo, late: np.ndarray
    ) -> None:
        self.halo, self.size = halo, len(late)
        owned = len(indptr) - 1
        rows = np.repeat(np.arange(owned, dtype=np.int32), np.diff(indptr))
        self._on_diagonal = indices == rows
        relaxed_earlier = indices < rows  # an entry's column, than its row
        phases = [~late[:owned]]
        if global_max(halo.comm, late.any()):
            across_phases = np.flatnonzero(late[rows] != late[indices])
            relaxed_earlier[across_phases] = late[rows[across_phases]]
            phases.append(late[:owned])
        self._phases = [np.flatnonzero(phase).astype(np.int32) for phase in phases]

        def triangle(mask: np.ndarray) -> _StrictTriangle:
            starts = np.searchsorted(rows[mask], np.arange(owned + 1))
            return _StrictTriangle(mask, starts, np.zeros((starts[-1], LANES), np.float32))

        lower = triangle(relaxed_earlier)
        upper = triangle(~(relaxed_earlier | self._on_diagonal))
        self._triangles = lower, upper
        self.lower = compressed(lower.indptr, indices[lower.mask], lower.values)
        self.upper = compressed(upper.indptr, indices[upper.mask], upper.values)
        self.diagonal, self.inverse = np.ones((2, owned, LANES))

    def load(self, lane: int, values: np.ndarray, active: np.ndarray) -> None:
        """Set one species' matrix. Rows that are not `active` get no correction on this level."""
        diagonal = values[self._on_diagonal]
        inverse = np.where(active, 1.0, 0.0) / diagonal
        self.diagonal[:, lane] = diagonal
        self.inverse[:, lane] = inverse
        for triangle in self._triangles:
            by_entry = np.repeat(inverse, np.diff(triangle.indptr))
            triangle.values[:, lane] = values[triangle.mask] * by_entry

    def finish_loading(self) -> None:
        """Free what only `load` needs."""
        del self._triangles, self._on_diagonal

    def forward(self, b: np.ndarray, x: np.ndarray) -> None:
        for rows in self._phases:
            loops.relax_forward(self.lower, self.inverse, rows, len(rows), b, x)
            self.halo.forward(x.T)

    def backward(self, b: np.ndarray, x: np.ndarray) -> None:
        for rows in self._phases[::-1]:
            self.halo.forward(x.T)
            loops.relax_backward(self.lower, self.upper, self.inverse, rows, len(rows), b, x)


class _Transfer:
    """Interpolation from the next level's vector, `coarse`, which has the ghosts that it needs."""

    def __init__(self, comm: Comm, interpolation: Any) -> None:
        local = _local_rows(comm, interpolation)
        self.halo = local.halo
        self.rows = compressed(local.indptr, local.indices, local.values)
        self.coarse = aligned(local.columns, LANES)

    def averaged(self, fine: np.ndarray) -> np.ndarray:
        """At each coarse node, the mean of `fine`, weighted by the interpolation's squares."""
        starts = self.rows.held(0, "starts")
        columns = self.rows.held(0, "columns")
        weights = np.square(self.rows.held(0, "values"), dtype=float)
        weighted = weights * np.repeat(fine, np.diff(starts))
        size = len(self.coarse)
        sums = np.array([np.bincount(columns, each, size) for each in (weighted, weights)], float)
        self.halo.reverse(sums)
        total, total_weight = sums
        return np.asarray(total / np.maximum(total_weight, 1e-300))


class Multigrid:
    """`values` are the matrices' entries, as (entries, lanes). Level 0 is the finest."""

    def __init__(self, space: Space, values: np.ndarray, species: int) -> None:
        self.comm, pattern = space.comm, space.pattern
        indptr, indices = pattern.indptr[: space.owned + 1], pattern.indices[: pattern.count]
        self.smoothers = [_Smoother(indptr, indices, space.halo, _next_to_lower_rank(space))]
        fine = Matrix(pattern)
        interpolations = _interpolations(space, fine, values[:, :species])
        self.transfers = [_Transfer(self.comm, each) for each in interpolations]
        self._coarsest_inverses = []  # by lane; with none, the last level is only smoothed
        deepest = 0
        matrices: list[Any] = [fine.petsc, *(None for _ in interpolations)]
        for lane in range(species):
            fine.values[:] = values[:, lane]
            fine.changed()
            for k, interpolation in enumerate(interpolations):  # later lanes reuse the pattern
                matrices[k + 1] = matrices[k].ptap(interpolation, matrices[k + 1])
            used, active = self._load(space, lane, values[: pattern.count, lane], matrices)
            deepest = max(deepest, used)
            coarsest = matrices[-1]
            if coarsest.size[0] <= _DENSE:
                self._coarsest_inverses.append(_own_columns_of_inverse(self.comm, coarsest, active))
            self._own_coarsest = slice(*coarsest.getOwnershipRange())
        for matrix in (*matrices, *interpolations):
            matrix.destroy()
        if deepest < len(self.transfers):  # no species needs the levels below
            del self.transfers[deepest:]
            del self.smoothers[deepest + 1 :]
            self._coarsest_inverses.clear()
        for smoother in self.smoothers:
            smoother.finish_loading()
        self._corrections = [aligned(smoother.size, LANES) for smoother in self.smoothers[1:]]

    def _load(
        self, space: Space, lane: int, entries: np.ndarray, matrices: list[Any]
    ) -> tuple[int, np.ndarray]:
        """Give each level's smoother one species' matrix. `entries` are those of the finest.

        Returns the deepest level that this species uses, and its active rows on the last.
        A row is active where movement reaches about as far as its neighbours within a step.
        Elsewhere it would only carry errors into empty habitat, where they grow like a population.
        """
        indptr = space.pattern.indptr[: space.owned + 1]
        degree_1_level = 1 if space.degree > 1 else 0
        deepest = 0
        mass_share = np.zeros(0)
        for level, matrix in enumerate(matrices):
            if level > 0:
                local = _local_rows(self.comm, matrix)
                indptr, entries = local.indptr, local.values
                if lane == 0:
                    none_late = np.zeros(local.columns, bool)
                    self.smoothers.append(_Smoother(indptr, local.indices, local.halo, none_late))
            smoother = self.smoothers[level]
            active = np.ones(len(indptr) - 1, bool)
            if level > degree_1_level:
                # Mass grows against stiffness as the square of the spacing of the nodes.
                coarsening = matrices[level - 1].size[0] / matrix.size[0]
                growth = coarsening ** (2 / space.dimension)
                above = self.transfers[level - 1].averaged(mass_share)[: len(active)]
                mass_share = growth * above / (1 + (growth - 1) * above)
                active = mass_share < _MOSTLY_MASS
            smoother.load(lane, entries, active)
            if level == degree_1_level:
                mass_share = _mass_share(indptr, entries, smoother.diagonal[:, lane])
            if global_max(self.comm, active.any()):
                deepest = level
        return deepest, active

    def apply(self, b: np.ndarray, x: np.ndarray, level: int = 0) -> None:
        """One V(1,1) cycle from a guess of 0, into `x`."""
        smoother = self.smoothers[level]
        is_coarsest = level == len(self.transfers)
        if is_coarsest and self._coarsest_inverses:
            self._solve_coarsest(b, x)
        else:
            smoother.forward(b, x)
            if not is_coarsest:
                self._add_coarse_correction(x, level)
            smoother.backward(b, x)
        if level == 0:
            smoother.halo.forward(x.T)

    def _solve_coarsest(self, b: np.ndarray, x: np.ndarray) -> None:
        """Each rank multiplies by its own columns of the inverse, and the ranks' parts add up."""
        owned = len(self.smoothers[-1].inverse)
        inverses = self._coarsest_inverses
        parts = np.array([inverse @ b[:owned, lane] for lane, inverse in enumerate(inverses)])
        x[:owned, : len(parts)] = reduced(self.comm, parts)[:, self._own_coarsest].T

    def _add_coarse_correction(self, x: np.ndarray, level: int) -> None:
        """After a forward sweep from 0, whose residual is the upper triangle's part alone."""
        smoother, transfer = self.smoothers[level], self.transfers[level]
        correction = self._corrections[level]
        transfer.coarse[:] = 0
        loops.coarsen(smoother.upper, smoother.diagonal, transfer.rows, x, transfer.coarse)
        transfer.halo.reverse(transfer.coarse.T)
        self.apply(transfer.coarse, correction, level + 1)
        owned = len(self.smoothers[level + 1].inverse)
        transfer.coarse[:owned] = correction[:owned]
        transfer.halo.forward(transfer.coarse.T)
        loops.prolong(transfer.rows, transfer.coarse, x)


def _next_to_lower_rank(space: Space) -> np.ndarray:
    """The nodes next to a lower rank's. Relaxed after those, they cost no more iterations than
    on one rank. Coarser levels gain nothing from this.
    """
    pattern, late = space.pattern, np.zeros(space.size)
    to_ghosts = np.flatnonzero(pattern.indices[: pattern.count] >= space.owned)
    owners = pattern.owners[pattern.indices[to_ghosts] - space.owned]
    to_lower_ranks = to_ghosts[owners < space.comm.rank]
    late[pattern.rows[to_lower_ranks]] = 1
    space.halo.forward(late)
    return late > 0


def _interpolations(space: Space, fine: Matrix, values: np.ndarray) -> list[Any]:
    """From each level to the one above, fitted to the species that diffusion rules most."""
    pattern = space.pattern
    diagonals = reduced(space.comm, values[pattern.diagonal].sum(axis=0))
    masses = reduced(space.comm, values[: pattern.count].sum(axis=0))  # diffusion sums to 0
    stiffness = diagonals / masses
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
    """The mass's share of each diagonal, for linear elements: near 1 where movement is slight."""
    running_total = np.append(0, values.cumsum())
    row_sums = np.diff(running_total[indptr])  # diffusion's rows sum to 0, which leaves the mass
    return np.asarray(np.clip(row_sums / diagonal, 0, 1))


def _own_columns_of_inverse(comm: Comm, matrix: Any, active: np.ndarray) -> np.ndarray:
    """Every rank inverts the block of the `active` rows and columns. The rest is 0."""
    indptr, columns, values = matrix.getValuesCSR()
    first, end = matrix.getOwnershipRange()
    rows = np.repeat(np.arange(first, end), np.diff(indptr))
    dense = np.zeros(matrix.size)
    dense[rows, columns] = values
    dense = reduced(comm, dense)
    all_active = np.concatenate(comm.allgather(active))
    block = np.ix_(all_active, all_active)
    inverse = np.zeros_like(dense)
    inverse[block] = np.linalg.inv(dense[block])
    return np.ascontiguousarray(inverse[:, first:end])
