"""Linear systems over several species at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from ecotone.parallel import global_max, reduced
from ecotone.solvers.petsc import BlowUp, Options, distributed, multigrid, pivoting
from ecotone.space.operators.dynamics import Correction, Dynamics

_FACTORED = np.inf, np.inf, 400_000, 20_000  # unknowns, by dimension: about a gigabyte of factors
_TOLERANCE = 1e-10


def drift_weights(logs: np.ndarray) -> np.ndarray:
    """exp(logs), but never so small that a quotient by it overflows."""
    return np.asarray(np.exp(np.maximum(logs, -300)))


def rescaled(matrix: csr_array, logs: np.ndarray) -> csr_array:
    """`logs` are (species, nodes), ghosts included; `matrix` has this rank's rows of those."""
    if not logs.any():
        return matrix
    own = logs[:, : matrix.shape[0] // len(logs)].ravel()
    exponents = logs.ravel()[matrix.indices] - np.repeat(own, np.diff(matrix.indptr))
    data = matrix.data * np.exp(np.minimum(exponents, 700))
    return csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


class Coupled:
    """The unknowns are the free nodes of `species`, each in units of its own size in `u`.

    Without `u`, they are all the nodes, as they stand. An `adjoint` one is transposed, and its
    unknowns have the inverse units.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        species: Sequence[int],
        u: np.ndarray | None,
        adjoint: bool = False,
    ) -> None:
        self.dynamics, self._adjoint = dynamics, adjoint
        self.space = space = dynamics.space
        self.species = list(species)
        free = ~dynamics.equations.fixed[self.species] | (u is None)
        self._free, self._own = free, free[:, : space.owned]
        self.free = self._free, self._own  # with the ghosts, and without
        self.count = int(self._own.sum())
        numbers = np.zeros(free.shape, dtype=np.int64)
        first = space.comm.exscan(self.count) or 0
        numbers[:, : space.owned][self._own] = first + np.arange(self.count)
        space.halo.forward(numbers)
        self._numbers = numbers[free]
        given = free if u is None else u[self.species]
        sizes = global_max(space.comm, np.abs(given).max(axis=1, initial=0))
        self._sizes = np.where(sizes > 1e-280, sizes, 1.0)[:, None]
        self._units = 1 / self._sizes if adjoint else self._sizes  # of the unknowns
        self.mass = dynamics.masses(len(species))
        self._ksp: Any = None
        self._update: Correction | None = None
        self.constraint_count = 0

    def pack(self, fields: np.ndarray) -> np.ndarray:
        """From (these species, nodes) to the unknowns."""
        return np.asarray((fields[:, : self.space.owned] / self._units)[self._own])

    def unpack(self, unknowns: np.ndarray) -> np.ndarray:
        fields = np.zeros(self._free.shape)
        fields[:, : self.space.owned][self._own] = unknowns
        self.space.halo.forward(fields)
        return np.asarray(fields * self._units)

    def matrix(self, local: csr_array) -> Any:
        rows, columns = (np.broadcast_to(self._sizes, m.shape)[m] for m in (self._own, self._free))
        chosen = local if self._free.all() else local[self._own.ravel()][:, self._free.ravel()]
        data = columns[chosen.indices]  # in place from here: a box has little room for copies
        data *= chosen.data
        data /= np.repeat(rows, np.diff(chosen.indptr))
        scaled = csr_array((data, chosen.indices, chosen.indptr), shape=chosen.shape)
        if not global_max(self.space.comm, abs(scaled.data.sum())) < np.inf:
            raise BlowUp
        matrix = distributed(self.space.comm, scaled, self._numbers, self.count)
        return matrix.transpose() if self._adjoint else matrix

    @property
    def iterative(self) -> bool:
        """Where factors would fill the memory, or PETSc has none that work across ranks."""
        space = self.space
        unfactored = space.comm.size > 1 and "pc_factor_mat_solver_type" not in pivoting()
        return unfactored or space.node_count * len(self.species) > _FACTORED[space.dimension]

    def options(self, tolerance: float) -> dict[str, Any]:
        """Of a KSP for these systems, which must then be `split`."""
        if not self.iterative:
            # MUMPS's own choice of ordering takes longer than the factors of a flat mesh.
            return pivoting() | ({"mat_mumps_icntl_7": 0} if self.space.dimension < 3 else {})
        cycle = multigrid() | {"pc_gamg_aggressive_coarsening": 1}
        krylov = {"ksp_type": "fgmres", "ksp_rtol": tolerance, "ksp_atol": 0, "ksp_max_it": 400}
        if len(self.species) == 1:
            return krylov | cycle
        # Multigrid for each species in turn; the Krylov method makes up for their coupling.
        blocks = (f"fieldsplit_{k}_" for k in range(len(self.species)))
        each = {block + key: value for block in blocks for key, value in cycle.items()}
        return krylov | {"pc_type": "fieldsplit"} | each

    def split(self, ksp: Any) -> None:
        if not self.iterative or len(self.species) == 1:
            return
        counts = self._own.sum(axis=1)
        firsts = (self.space.comm.exscan(self.count) or 0) + np.cumsum(counts) - counts
        for k, (count, first) in enumerate(zip(counts.tolist(), firsts.tolist(), strict=True)):
            rows = PETSc.IS().createStride(count, first, 1, comm=self.space.comm)
            ksp.getPC().setFieldSplitIS((str(k), rows))
            rows.destroy()

    def factor(self, local: csr_array, tolerance: float = _TOLERANCE) -> None:
        """`tolerance` is that of each `solve`, where it is iterative."""
        self.close()
        matrix, self._options = self.matrix(local), Options(self.options(tolerance))
        self._ksp = PETSc.KSP().create(self.space.comm)
        self._ksp.setOptionsPrefix(self._options.prefix)
        self._ksp.setOperators(matrix)
        self._ksp.setFromOptions()
        self.split(self._ksp)
        self._vectors = matrix.createVecs()
        matrix.destroy()

    def factor_shifted(
        self,
        shift: float,
        t: float,
        u: np.ndarray,
        *,
        tolerance: float = _TOLERANCE,
        logs: np.ndarray | None = None,
        constraints: Correction | None = None,
        with_totals: bool = True,
    ) -> None:
        """shift M - dF/du at `u`, with the dense part that the totals in F add.

        `constraints` border the matrix: each solution then has no product with their rows, and
        their columns take up what is left of the right-hand side.

        With `logs` the unknowns are the densities times exp(-logs), which takes out a drift.
        """
        dynamics, weights = self.dynamics, None
        matrix = shift * self.mass - dynamics.jacobian(t, u, self.species)
        if logs is not None:
            matrix, weights = rescaled(csr_array(matrix), logs), drift_weights(logs)
        self.factor(matrix, tolerance)
        self.constraint_count = len(constraints[0]) if constraints else 0
        correction = dynamics.correction(t, u, self.species) if with_totals else None
        if not (parts := [part for part in (correction, constraints) if part]):
            return
        columns, rows = (np.concatenate(each) for each in zip(*parts, strict=True))
        if weights is not None:
            columns, rows = columns / weights[:, : self.space.owned], rows * weights
        if self._adjoint:
            ghosts = [(0, 0), (0, 0), (0, self.space.size - self.space.owned)]
            columns, rows = self.space.collected(rows), np.pad(columns, ghosts)
        self._eliminate(columns, rows, totals=len(correction[0]) if correction else 0)

    def _eliminate(self, columns: np.ndarray, rows: np.ndarray, totals: int) -> None:
        """By Woodbury's formula, at one more solve for each column. Those of `totals` are first."""
        solved = np.array([self.solve(column) for column in columns])
        corner = np.diag(1.0 * (np.arange(len(rows)) < totals))
        small = corner - reduced(self.space.comm, np.einsum("kij,lij->kl", rows, solved))
        try:
            self._update = np.tensordot(np.linalg.inv(small).T, solved, 1), rows
        except np.linalg.LinAlgError:
            raise BlowUp from None

    def solve(self, b: np.ndarray) -> np.ndarray:
        """(these species, nodes), with 0 on the fixed nodes."""
        x, right = self._vectors
        right.array[:] = self.pack(b)
        try:
            self._ksp.solve(right, x)
        except PETSc.Error:
            raise BlowUp from None
        if self._ksp.getConvergedReason() < 0:
            raise BlowUp
        found = self.unpack(x.array_r)
        if self._update:
            columns, rows = self._update
            found += np.tensordot(reduced(self.space.comm, np.tensordot(rows, found)), columns, 1)
        return found

    def close(self) -> None:
        if self._ksp is not None:
            for item in (self._ksp, *self._vectors):
                item.destroy()
            self._options.close()
        self._ksp = self._update = None
