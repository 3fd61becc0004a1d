"""Linear systems over several species at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from ecotone.parallel import largest
from ecotone.stepping.dynamics import Dynamics
from ecotone.stepping.linear import Options, distributed, pivoting
from ecotone.stepping.solving import BlowUp


class Coupled:
    """The unknowns are the free nodes of `species`, each in units of its own size in `u`.

    Without `u`, they are all the nodes, as they stand.
    """

    def __init__(self, dynamics: Dynamics, species: Sequence[int], u: np.ndarray | None) -> None:
        self.space = space = dynamics.space
        self.species = list(species)
        free = np.ones((len(species), space.size), dtype=bool)
        for row, i in zip(free, species, strict=True):
            row[dynamics.equations.transports[i].fixed] = u is None
        self._free, self._own = free, free[:, : space.owned]
        self.free = self._free, self._own  # with the ghosts, and without
        self.count = int(self._own.sum())
        numbers = np.zeros(free.shape, dtype=np.int64)
        first = space.comm.exscan(self.count) or 0
        numbers[:, : space.owned][self._own] = first + np.arange(self.count)
        space.halo.forward(numbers)
        self._numbers = numbers[free]
        given = free if u is None else u[self.species]
        sizes = largest(space.comm, np.abs(given).max(axis=1, initial=0))
        self._sizes = np.where(sizes > 1e-280, sizes, 1.0)[:, None]
        self.mass = dynamics.masses(len(species))
        self._ksp: Any = None

    def pack(self, fields: np.ndarray) -> np.ndarray:
        """From (these species, nodes) to the unknowns."""
        return np.asarray((fields[:, : self.space.owned] / self._sizes)[self._own])

    def unpack(self, unknowns: np.ndarray) -> np.ndarray:
        fields = np.zeros(self._free.shape)
        fields[:, : self.space.owned][self._own] = unknowns
        self.space.halo.forward(fields)
        return np.asarray(fields * self._sizes)

    def matrix(self, local: csr_array) -> Any:
        rows, columns = (np.broadcast_to(self._sizes, m.shape)[m] for m in (self._own, self._free))
        chosen = local if self._free.all() else local[self._own.ravel()][:, self._free.ravel()]
        data = chosen.data * columns[chosen.indices] / np.repeat(rows, np.diff(chosen.indptr))
        scaled = csr_array((data, chosen.indices, chosen.indptr), shape=chosen.shape)
        if not largest(self.space.comm, abs(scaled.data.sum())) < np.inf:
            raise BlowUp
        return distributed(self.space.comm, scaled, self._numbers, self.count)

    def factor(self, local: csr_array) -> None:
        self.close()
        matrix, options = self.matrix(local), Options(pivoting())
        self._ksp = PETSc.KSP().create(self.space.comm)
        self._ksp.setOptionsPrefix(options.prefix)
        self._ksp.setOperators(matrix)
        self._ksp.setFromOptions()
        self._ksp.setUp()
        self._vectors = matrix.createVecs()
        matrix.destroy()
        options.close()

    def solve(self, b: np.ndarray) -> np.ndarray:
        """(these species, nodes), with 0 on the fixed nodes."""
        x, right = self._vectors
        right.array[:] = self.pack(b)
        self._ksp.solve(right, x)
        if self._ksp.getConvergedReason() < 0:
            raise BlowUp
        return self.unpack(x.array_r)

    def close(self) -> None:
        if self._ksp is not None:
            for item in (self._ksp, *self._vectors):
                item.destroy()
        self._ksp = None
