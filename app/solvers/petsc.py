"""PETSc solvers for one species' matrices."""

from collections.abc import Sequence
from itertools import count
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from ecotone.space.pattern import Pattern
from ecotone.space.space import Space

_prefixes = count()
_FACTORED = 20_000, 20_000, 20_000, 3_000  # nodes, by dimension, that one rank factors quickly
_AFFORDABLE = 0, 0, 400_000, 60_000  # the same for MUMPS, in about a gigabyte
_SMOOTHER = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}


class BlowUp(ArithmeticError):
    """A density is no longer a finite number."""


def pivoting() -> dict[str, Any]:
    """A factorisation for any matrix on any number of ranks."""
    options: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "lu"}
    for package in ("mumps", "superlu_dist"):
        if PETSc.Sys.hasExternalPackage(package):
            return options | {"pc_factor_mat_solver_type": package, "mat_mumps_icntl_14": 100}
    return options


def multigrid() -> dict[str, Any]:
    """A preconditioner from the matrix alone."""
    algebraic = _SMOOTHER | {"pc_type": "gamg", "pc_gamg_aggressive_coarsening": 0}
    return algebraic | {"pc_gamg_coarse_eq_limit": 200, "pc_gamg_threshold": 0.01}


def distributed(comm: Any, local: csr_array, numbers: np.ndarray, columns: int) -> Any:
    """A PETSc matrix from this rank's rows. Column j is global `numbers[j]`; it owns `columns`."""
    indices = numbers.astype(PETSc.IntType)[local.indices]
    sizes = (local.shape[0], PETSc.DECIDE), (columns, PETSc.DECIDE)
    parts = local.indptr.astype(PETSc.IntType), indices, local.data
    return PETSc.Mat().createAIJ(sizes, csr=parts, comm=comm)


class Options:
    """PETSc options under a prefix of their own, kept as long as their solver may read them."""

    def __init__(self, options: dict[str, Any]) -> None:
        self.prefix, self.names = f"ecotone{next(_prefixes)}_", list(options)
        self.database = PETSc.Options(self.prefix)
        for name, value in options.items():
            self.database[name] = value

    def close(self) -> None:
        for name in self.names:
            del self.database[name]


class Matrix:
    """A PETSc matrix over `values`, which one rank shares with PETSc without a copy."""

    def __init__(self, pattern: Pattern) -> None:
        self.values = np.zeros(len(pattern.indices))
        owned, indices = pattern.owned, pattern.indices[: pattern.count]
        self._parts: list[tuple[np.ndarray, np.ndarray]] = []
        if pattern.comm.size == 1:
            arrays: Any = (
                *(a.astype(PETSc.IntType, copy=False) for a in (pattern.indptr, indices)),
                self.values,
            )
        else:
            arrays, own, away = [], *map(np.flatnonzero, (indices < owned, indices >= owned))
            beyond = pattern.numbers[indices[away]]
            order = np.lexsort((beyond, pattern.rows[away]))
            for entries, columns in ((own, indices[own]), (away[order], beyond[order])):
                indptr = np.searchsorted(pattern.rows[entries], np.arange(owned + 1))
                self._parts.append((entries, np.zeros(len(entries))))
                numbering = (a.astype(PETSc.IntType) for a in (indptr, columns))
                arrays.append((*numbering, self._parts[-1][1]))
        sizes = ((owned, PETSc.DECIDE),) * 2
        self.petsc = PETSc.Mat().createAIJWithArrays(sizes, tuple(arrays), comm=pattern.comm)

    def changed(self) -> None:
        for entries, part in self._parts:
            np.take(self.values, entries, out=part, mode="wrap")
        if self._parts:
            self.petsc.getDiagonalBlock().stateIncrease()
        self.petsc.stateIncrease()


class Solver:
    """A PETSc KSP, set up for `matrix` as it is at each `refresh`.

    kind: "factor" (no pivoting), "pivot", "multigrid", "algebraic" (multigrid from the matrix
    alone) or "local" (incomplete factors).
    """

    def __init__(self, space: Space, matrix: Any, kind: str, symmetric: bool) -> None:
        self.space = space
        self.kind = "algebraic" if kind == "multigrid" and space.degree == 1 else kind
        self.options = Options(self._choose(symmetric))
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self.ksp = PETSc.KSP().create(space.comm)
        self.ksp.setOptionsPrefix(self.options.prefix)
        self.ksp.setOperators(matrix)
        self.pc = self.ksp.getPC()
        if self.kind == "multigrid":
            self.pc.setType("mg")
            self.pc.setMGLevels(2)
            self.pc.setMGInterpolation(1, prolongation := from_vertices(space))
            prolongation.destroy()
        self._arrays = np.zeros((2, matrix.getLocalSize()[0]))  # PETSc's views are slow to get
        self._x, self._b = (PETSc.Vec().createWithArray(a, comm=space.comm) for a in self._arrays)
        self.ksp.setFromOptions()

    def _choose(self, symmetric: bool) -> dict[str, Any]:
        krylov = {"ksp_type": "gmres", "ksp_rtol": 1e-13, "ksp_atol": 0}
        shared, flat = self.space.comm.size > 1, self.space.dimension < 2
        if self.kind == "pivot" or (self.kind == "factor" and shared and _is_large(self.space)):
            return pivoting()
        if self.kind == "factor":
            factors = {
                "pc_type": "cholesky" if symmetric else "lu",
                "pc_factor_mat_ordering_type": ("rcm" if shared else "natural") if flat else "nd",
            }
            if shared:  # each rank solves it all: that is quicker than any talk between them
                factors = {f"redundant_{name}": value for name, value in factors.items()}
            return {"ksp_type": "preonly", "pc_type": "redundant"} | factors
        krylov |= {"ksp_type": "cg" if symmetric else "gmres", "ksp_max_it": 1000}
        if self.kind == "local":
            return krylov | {"pc_type": "bjacobi", "sub_pc_type": "icc" if symmetric else "ilu"}
        if self.kind == "algebraic":
            return krylov | multigrid()
        coarse = {f"mg_coarse_{name}": value for name, value in multigrid().items()}
        return krylov | _SMOOTHER | coarse | {"pc_mg_galerkin": "both"}

    def refresh(self) -> None:
        self.pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
        self.ksp.setUp()
        self.pc.setUpOnBlocks()

    def solve(self, b: np.ndarray) -> np.ndarray | None:
        """The solution on this rank's own nodes, or None if PETSc did not get there."""
        self._arrays[1] = b
        self._b.stateIncrease()
        self.ksp.solve(self._b, self._x)
        return self._arrays[0] if self.ksp.getConvergedReason() > 0 else None

    def cycle(self, b: np.ndarray) -> np.ndarray:
        """Roughly the same: the preconditioner, applied once."""
        self._arrays[1] = b
        self._b.stateIncrease()
        self.pc.apply(self._b, self._x)
        return np.asarray(self._arrays[0])

    def close(self) -> None:
        for item in (self.ksp, self.pc, self._x, self._b):
            item.destroy()
        self.options.close()


class Preconditioners:
    """PETSc's, of this `kind`, for each lane of `values` in turn."""

    def __init__(
        self, space: Space, values: np.ndarray, symmetric: Sequence[bool], kind: str
    ) -> None:
        self.space, self._lanes = space, list[tuple[Matrix, Solver]]()
        for lane, flag in enumerate(symmetric):
            (matrix := Matrix(space.pattern)).values[:] = values[:, lane]
            matrix.changed()
            self._lanes.append((matrix, Solver(space, matrix.petsc, kind, flag)))
            self._lanes[-1][1].refresh()

    def apply(self, b: np.ndarray, x: np.ndarray) -> None:
        owned = self.space.owned
        for lane, (_, solver) in enumerate(self._lanes):
            x[:owned, lane] = solver.cycle(b[:owned, lane])
        self.space.halo.forward(x.T)

    def close(self) -> None:
        for matrix, solver in self._lanes:
            solver.close()
            matrix.petsc.destroy()


def _is_large(space: Space) -> bool:
    return space.node_count > _FACTORED[space.dimension]


def fitting_kind(space: Space) -> str:
    """Factors while their fill is small, and multigrid beyond."""
    return "multigrid" if space.dimension > 1 and _is_large(space) else "factor"


def can_factor(space: Space) -> bool:
    """Where multigrid crawls, as it does on stretched cells or with diffusion along one axis."""
    return space.node_count <= _AFFORDABLE[space.dimension]


def from_vertices(space: Space) -> Any:
    """Interpolation from degree 1 on the same mesh."""
    owned, degree = space.owned, space.degree
    vertex = space.ids[:owned] < space.vertex_count
    numbers = np.zeros(space.size, dtype=np.int64)
    numbers[:owned] = (space.comm.exscan(int(vertex.sum())) or 0) + np.cumsum(vertex) - 1
    space.halo.forward(numbers)
    columns = space.parents.ravel().astype(np.int64)
    parts = np.full(len(columns), 1 / degree), columns, degree * np.arange(owned + 1)
    local = csr_array(parts, shape=(owned, space.size))
    local.sum_duplicates()
    return distributed(space.comm, local, numbers, int(vertex.sum()))
