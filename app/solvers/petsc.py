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
# By the dimension: the most nodes that one rank factors quickly.
_QUICKLY_FACTORED = {0: 20_000, 1: 20_000, 2: 20_000, 3: 3_000}
# The most that MUMPS factors in about a gigabyte, in the dimensions that have multigrid.
_FACTORED_IN_MEMORY = {0: 0, 1: 0, 2: 400_000, 3: 60_000}
_MUMPS_EXTRA_SPACE = 100  # per cent over its estimate, for the fill that pivoting adds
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
            return options | {
                "pc_factor_mat_solver_type": package,
                "mat_mumps_icntl_14": _MUMPS_EXTRA_SPACE,
            }
    return options


def multigrid() -> dict[str, Any]:
    """A preconditioner from the matrix alone."""
    return _SMOOTHER | {
        "pc_type": "gamg",
        "pc_gamg_aggressive_coarsening": 0,
        "pc_gamg_coarse_eq_limit": 200,
        "pc_gamg_threshold": 0.01,
    }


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
        self._blocks: list[tuple[np.ndarray, np.ndarray]] = []  # places in `values`, and a copy
        arrays: Any
        if pattern.comm.size == 1:
            indptr = pattern.indptr.astype(PETSc.IntType, copy=False)
            indices = pattern.indices[: pattern.count].astype(PETSc.IntType, copy=False)
            arrays = indptr, indices, self.values
        else:
            arrays = self._split(pattern)
        size = pattern.owned, PETSc.DECIDE
        self.petsc = PETSc.Mat().createAIJWithArrays((size, size), arrays, comm=pattern.comm)

    def _split(self, pattern: Pattern) -> tuple[Any, Any]:
        """MPIAIJ's two CSR blocks: own columns by local number, and the others by global number."""

        def block(entries: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, ...]:
            indptr = np.searchsorted(pattern.rows[entries], np.arange(pattern.owned + 1))
            copy = np.zeros(len(entries))
            self._blocks.append((entries, copy))
            return indptr.astype(PETSc.IntType), columns.astype(PETSc.IntType), copy

        indices = pattern.indices[: pattern.count]
        own = np.flatnonzero(indices < pattern.owned)
        ghost = np.flatnonzero(indices >= pattern.owned)
        global_columns = pattern.numbers[indices[ghost]]
        order = np.lexsort((global_columns, pattern.rows[ghost]))
        return block(own, indices[own]), block(ghost[order], global_columns[order])

    def changed(self) -> None:
        """Tell PETSc that `values` were written to."""
        for entries, copy in self._blocks:
            np.take(self.values, entries, out=copy, mode="wrap")  # "raise" would buffer `out`
        if self._blocks:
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
        self.options = Options(self._chosen_options(symmetric))
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self.ksp = PETSc.KSP().create(space.comm)
        self.ksp.setOptionsPrefix(self.options.prefix)
        self.ksp.setOperators(matrix)
        self.pc = self.ksp.getPC()
        if self.kind == "multigrid":
            self.pc.setType("mg")
            self.pc.setMGLevels(2)
            prolongation = from_vertices(space)
            self.pc.setMGInterpolation(1, prolongation)
            prolongation.destroy()
        # PETSc's views are slow to get, so its vectors are made over arrays that are kept.
        self._x_array, self._b_array = np.zeros((2, matrix.getLocalSize()[0]))
        self._x = PETSc.Vec().createWithArray(self._x_array, comm=space.comm)
        self._b = PETSc.Vec().createWithArray(self._b_array, comm=space.comm)
        self.ksp.setFromOptions()

    def _chosen_options(self, symmetric: bool) -> dict[str, Any]:
        if self.kind == "pivot":
            return pivoting()
        if self.kind == "factor":
            return _without_pivoting(self.space, symmetric)
        krylov = {
            "ksp_type": "cg" if symmetric else "gmres",
            "ksp_rtol": 1e-13,
            "ksp_atol": 0,
            "ksp_max_it": 1000,
        }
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
        self._b_array[:] = b
        self._b.stateIncrease()
        self.ksp.solve(self._b, self._x)
        return self._x_array if self.ksp.getConvergedReason() > 0 else None

    def cycle(self, b: np.ndarray) -> np.ndarray:
        """An approximate solution: the preconditioner, applied once."""
        self._b_array[:] = b
        self._b.stateIncrease()
        self.pc.apply(self._b, self._x)
        return np.asarray(self._x_array)

    def close(self) -> None:
        for item in (self.ksp, self.pc, self._x, self._b):
            item.destroy()
        self.options.close()


def _without_pivoting(space: Space, symmetric: bool) -> dict[str, Any]:
    """Options for PETSc's own LU or Cholesky factors, unless the matrix is too large to gather."""
    parallel = space.comm.size > 1
    if parallel and _is_large(space):
        return pivoting()
    if space.dimension >= 2:
        ordering = "nd"
    elif parallel:
        ordering = "rcm"  # makes a line's matrix banded again
    else:
        ordering = "natural"
    factors = {
        "pc_type": "cholesky" if symmetric else "lu",
        "pc_factor_mat_ordering_type": ordering,
    }
    if not parallel:
        return {"ksp_type": "preonly"} | factors
    # Each rank solves it all: that is quicker than any communication between them.
    on_each_rank = {f"redundant_{name}": value for name, value in factors.items()}
    return {"ksp_type": "preonly", "pc_type": "redundant"} | on_each_rank


class Preconditioners:
    """PETSc's, of this `kind`, for each lane of `values` in turn."""

    def __init__(
        self, space: Space, values: np.ndarray, symmetric: Sequence[bool], kind: str
    ) -> None:
        self.space = space
        self._lanes: list[tuple[Matrix, Solver]] = []
        for lane, is_symmetric in enumerate(symmetric):
            matrix = Matrix(space.pattern)
            matrix.values[:] = values[:, lane]
            matrix.changed()
            solver = Solver(space, matrix.petsc, kind, is_symmetric)
            self._lanes.append((matrix, solver))
            solver.refresh()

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
    return space.node_count > _QUICKLY_FACTORED[space.dimension]


def fitting_kind(space: Space) -> str:
    """Factors while their fill is small, and multigrid beyond."""
    return "multigrid" if space.dimension > 1 and _is_large(space) else "factor"


def can_factor(space: Space) -> bool:
    """Whether factors fit in memory. Multigrid is slow on stretched cells, or if anisotropic."""
    return space.node_count <= _FACTORED_IN_MEMORY[space.dimension]


def from_vertices(space: Space) -> Any:
    """Interpolation from degree 1 on the same mesh."""
    owned, degree = space.owned, space.degree
    is_vertex = space.ids[:owned] < space.vertex_count
    own_vertices = int(is_vertex.sum())
    on_lower_ranks = space.comm.exscan(own_vertices) or 0
    vertex_numbers = np.zeros(space.size, dtype=np.int64)
    vertex_numbers[:owned] = on_lower_ranks + np.cumsum(is_vertex) - 1
    space.halo.forward(vertex_numbers)
    # Each node is the mean of `degree` vertices, its parents, which may repeat.
    columns = space.parents.ravel().astype(np.int64)
    weights = np.full(len(columns), 1 / degree)
    indptr = degree * np.arange(owned + 1)
    local = csr_array((weights, columns, indptr), shape=(owned, space.size))
    local.sum_duplicates()
    return distributed(space.comm, local, vertex_numbers, own_vertices)
