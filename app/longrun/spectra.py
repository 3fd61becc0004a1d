"""Eigenvalues, by SLEPc."""

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.linalg import eigvals
from scipy.sparse import csr_array
from slepc4py import SLEPc

from ecotone.errors import ComputationError
from ecotone.parallel import Comm
from ecotone.stepping.coupled import Coupled
from ecotone.stepping.linear import Options, pivoting

Operator = Callable[[np.ndarray], np.ndarray]


class _Shell:
    def __init__(self, apply: Operator) -> None:
        self.apply = apply
        self.failure: Exception | None = None

    def mult(self, matrix: Any, x: Any, y: Any) -> None:
        try:
            y.array[:] = 0 if self.failure else self.apply(np.array(x.array_r))
        except (ComputationError, ArithmeticError) as error:  # PETSc would bury it
            self.failure, y.array[:] = error, 0


def shell(comm: Comm, count: int, apply: Operator) -> Any:
    """`apply` as a PETSc matrix. Finish with `release`."""
    matrix = PETSc.Mat().createPython(((count, PETSc.DECIDE),) * 2, _Shell(apply), comm=comm)
    matrix.setUp()
    return matrix


def release(matrix: Any, *others: Any) -> None:
    failure = matrix.getPythonContext().failure
    for item in (*others, matrix):
        item.destroy()
    if failure:
        raise failure


def _dense(comm: Comm, count: int, apply: Operator) -> np.ndarray:
    first = comm.exscan(count) or 0
    units = np.eye(comm.allreduce(count))[:, first : first + count]
    return np.concatenate(comm.allgather(np.column_stack([apply(unit) for unit in units])))


def _converged(solver: Any) -> list[complex]:
    solver.solve()
    return [complex(solver.getEigenvalue(k)) for k in range(solver.getConverged())]


def _required(values: list[complex]) -> list[complex]:
    if not values:
        raise ComputationError("SLEPc found no eigenvalue; try a finer mesh, or less drift")
    return values


def rightmost(system: Coupled, jacobian: csr_array, bound: float, wanted: int) -> list[complex]:
    """Of J v = lambda M v, rightmost first. No real part exceeds `bound`."""
    comm = system.space.comm
    size = comm.allreduce(system.count)
    if size == 0:
        raise ComputationError("every node has a fixed value; use more cells")
    matrices = system.matrix(jacobian), system.matrix(system.mass)
    if size <= 60:

        def times(matrix: Any) -> Operator:
            def apply(vector: np.ndarray) -> np.ndarray:
                x, y = matrix.createVecs()
                x.array[:] = vector
                matrix.mult(x, y)
                result = np.array(y.array_r)
                x.destroy(), y.destroy()
                return result

            return apply

        values = eigvals(*(_dense(comm, system.count, times(m)) for m in matrices)).tolist()
    else:
        options = Options({f"st_{name}": value for name, value in pivoting().items()})
        solver = SLEPc.EPS().create(comm)
        solver.setOptionsPrefix(options.prefix)
        solver.setOperators(*matrices)
        solver.setProblemType(SLEPc.EPS.ProblemType.GNHEP)
        solver.getST().setType(SLEPc.ST.Type.SINVERT)
        solver.setTarget(bound)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_REAL)
        solver.setDimensions(wanted, 20 if wanted == 1 else 40)
        solver.setTolerances(1e-11 if wanted == 1 else 1e-8, 300)
        solver.setFromOptions()
        values = _converged(solver)
        solver.destroy()
        options.close()
    for matrix in matrices:
        matrix.destroy()
    return sorted(_required(values), key=lambda value: -value.real)[:wanted]


def dominant(comm: Comm, start: np.ndarray, apply: Operator, tolerance: float) -> list[complex]:
    """The eigenvalues of largest magnitude, with as few calls of `apply` as can be."""
    if comm.allreduce(len(start)) <= 12:
        values = np.linalg.eigvals(_dense(comm, len(start), apply)).astype(complex).tolist()
    else:
        matrix, solver = shell(comm, len(start), apply), SLEPc.EPS().create(comm)
        vector = matrix.createVecRight()
        vector.array[:] = start
        solver.setOperators(matrix)
        solver.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        solver.setDimensions(1, 8)
        solver.setTolerances(tolerance, 200)
        solver.setInitialSpace([vector])
        try:
            values = _converged(solver)
        finally:
            release(matrix, solver, vector)
    return sorted(_required(values), key=abs, reverse=True)
