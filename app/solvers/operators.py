"""Linear operators that have no matrix: their eigenvalues by SLEPc, and solves by GMRES.

An operator takes this rank's part of a vector, and gives this rank's part of the product.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from ecotone.errors import ComputationError
from ecotone.parallel import Comm

Operator = Callable[[np.ndarray], np.ndarray]
_DENSE, _DENSE_IF_COSTLY = 60, 12  # unknowns up to which the whole matrix costs less than Arnoldi
_SPARE_VECTORS = 16  # of the Krylov space, beyond two for each eigenvalue
_RESTARTS, _DAVIDSON_STEPS = 300, 800


class NoEigenvalue(ArithmeticError):
    """None was found that can be trusted."""


class Eigenpairs(NamedTuple):
    """Both are complex, with the largest eigenvalue by magnitude first."""

    values: np.ndarray
    vectors: np.ndarray  # one in each row: this rank's part


def dense_eigenpairs(matrix: np.ndarray) -> Eigenpairs:
    """All of them, by LAPACK."""
    if not np.isfinite(matrix).all():
        raise NoEigenvalue
    values, vectors = np.linalg.eig(matrix)
    order = np.argsort(-np.abs(values), kind="stable")
    return Eigenpairs(values[order] + 0j, vectors.T[order] + 0j)


def eigenpairs(
    comm: Comm,
    apply: Operator,
    count: int,
    wanted: int,
    tolerance: float,
    *,
    costly: bool = False,
    start: np.ndarray | None = None,
) -> Eigenpairs:
    """Collective. The `wanted` largest by magnitude, or more. This rank has `count` unknowns.

    The method is Krylov-Schur (Stewart, 2001). If each product is `costly` it is Davidson's with no
    preconditioner, which is Arnoldi's that looks at its residual after every product.
    """
    if comm.allreduce(count) <= (_DENSE_IF_COSTLY if costly else max(_DENSE, 3 * wanted)):
        first = comm.exscan(count) or 0
        own = slice(first, first + count)
        columns = np.column_stack([apply(unit) for unit in np.eye(comm.allreduce(count))[:, own]])
        values, vectors = dense_eigenpairs(np.concatenate(comm.allgather(columns)))
        return Eigenpairs(values, vectors[:, own])
    with _shell(comm, count, apply) as matrix, ExitStack() as stack:
        solver, (real, imaginary) = SLEPc.EPS().create(comm), matrix.createVecs()
        for item in (solver, real, imaginary):
            stack.callback(item.destroy)
        solver.setOperators(matrix)
        solver.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        solver.setDimensions(wanted, 2 * wanted + _SPARE_VECTORS)
        solver.setTolerances(tolerance, _DAVIDSON_STEPS if costly else _RESTARTS)
        if costly:
            solver.setType(SLEPc.EPS.Type.GD)
            solver.setGDInitialSize(1)
            solver.getST().getKSP().getPC().setType("none")
        if start is not None:
            real.array[:] = start
            solver.setInitialSpace([real])
        try:
            solver.solve()
        except PETSc.Error:
            raise NoEigenvalue from None
        pairs = []
        for k in range(solver.getConverged()):
            # Krylov-Schur only estimates its residuals, which inexact products can make too small.
            if costly or solver.computeError(k) < math.sqrt(tolerance):
                value = solver.getEigenpair(k, real, imaginary)
                pairs.append((complex(value), real.array_r + 1j * imaginary.array_r))
    if not pairs:
        raise NoEigenvalue
    return Eigenpairs(*map(np.array, zip(*pairs, strict=True)))


def gmres(
    comm: Comm, apply: Operator, b: np.ndarray, tolerance: float, most: int
) -> tuple[np.ndarray, bool]:
    """Collective. With at `most` so many products; and whether it met the `tolerance`."""
    with _shell(comm, len(b), apply) as matrix, ExitStack() as stack:
        solver, (x, right) = PETSc.KSP().create(comm), matrix.createVecs()
        for item in (solver, x, right):
            stack.callback(item.destroy)
        right.array[:] = b
        solver.setOperators(matrix)
        solver.getPC().setType("none")
        solver.setTolerances(rtol=tolerance, atol=1e-13, max_it=most)
        solver.solve(right, x)
        return np.array(x.array_r), solver.getConvergedReason() > 0


class _Product:
    def __init__(self, apply: Operator) -> None:
        self.apply = apply
        self.failure: Exception | None = None

    def mult(self, matrix: Any, x: Any, y: Any) -> None:
        try:
            y.array[:] = 0 if self.failure else self.apply(np.array(x.array_r))
        except (ComputationError, ArithmeticError) as error:  # PETSc would bury it
            self.failure, y.array[:] = error, 0


@contextmanager
def _shell(comm: Comm, count: int, apply: Operator) -> Iterator[Any]:
    """`apply` as a PETSc matrix. An error in it is raised at the end."""
    product = _Product(apply)
    matrix = PETSc.Mat().createPython(((count, PETSc.DECIDE),) * 2, product, comm=comm)
    matrix.setUp()
    try:
        yield matrix
    finally:
        matrix.destroy()
        if product.failure:
            raise product.failure
