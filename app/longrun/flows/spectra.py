"""Eigenvalues, by SLEPc; and solves with an operator that has no matrix."""

from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.linalg import eig
from scipy.sparse import csr_array
from slepc4py import SLEPc

from ecotone.errors import ComputationError, InputError
from ecotone.parallel import Comm
from ecotone.solvers.coupled import Coupled
from ecotone.solvers.petsc import Options
from ecotone.space.operators.dynamics import Correction

Operator = Callable[[np.ndarray], np.ndarray]
Found = tuple[list[complex], np.ndarray]  # eigenvalues, and this rank's part of the first's vector

_DENSE, _DENSE_SEASONS = 60, 12  # unknowns up to which the whole matrix costs less than Arnoldi
_ITERATIVE = 1e-8  # tolerance where each solve is iterative; a symmetric rate gains its square
_APPROACHES, _ROUGH = 2, 3e-3  # each solve to this tolerance brings the shift 30 times nearer


class NoEigenvalue(ArithmeticError):
    """SLEPc did not converge."""


class _Shell:
    def __init__(self, apply: Operator) -> None:
        self.apply = apply
        self.failure: Exception | None = None

    def mult(self, matrix: Any, x: Any, y: Any) -> None:
        try:
            y.array[:] = 0 if self.failure else self.apply(np.array(x.array_r))
        except (ComputationError, ArithmeticError) as error:  # PETSc would bury it
            self.failure, y.array[:] = error, 0


def _shell(comm: Comm, count: int, apply: Operator) -> Any:
    """`apply` as a PETSc matrix. Finish with `_release`."""
    matrix = PETSc.Mat().createPython(((count, PETSc.DECIDE),) * 2, _Shell(apply), comm=comm)
    matrix.setUp()
    return matrix


def _release(matrix: Any, *others: Any) -> None:
    failure = matrix.getPythonContext().failure
    for item in (*others, matrix):
        item.destroy()
    if failure:
        raise failure


def krylov(
    comm: Comm, apply: Operator, b: np.ndarray, tolerance: float, most: int
) -> tuple[np.ndarray, bool]:
    """By GMRES, with at `most` so many calls; and whether it met the `tolerance`."""
    matrix = _shell(comm, len(b), apply)
    solver, (x, right) = PETSc.KSP().create(comm), matrix.createVecs()
    right.array[:] = b
    solver.setOperators(matrix)
    solver.getPC().setType("none")
    solver.setTolerances(rtol=tolerance, atol=1e-13, max_it=most)
    try:
        solver.solve(right, x)
        return np.array(x.array_r), solver.getConvergedReason() > 0
    finally:
        _release(matrix, solver, x, right)


def _dense(comm: Comm, count: int, apply: Operator) -> np.ndarray:
    first = comm.exscan(count) or 0
    units = np.eye(comm.allreduce(count))[:, first : first + count]
    return np.concatenate(comm.allgather(np.column_stack([apply(unit) for unit in units])))


def _solved(solver: Any, matrix: Any) -> tuple[list[complex], np.ndarray]:
    """The eigenvalues that converged, and the first one's vector."""
    solver.solve()
    values = [complex(solver.getEigenvalue(k)) for k in range(solver.getConverged())]
    vector = matrix.createVecRight()
    if values:
        solver.getEigenvector(0, vector)
    mode = np.array(vector.array_r)
    vector.destroy()
    return values, mode


def _from_dense(comm: Comm, count: int, matrices: list[np.ndarray], key: Any) -> Found:
    values, vectors = eig(*matrices)
    order, first = np.argsort(-key(values), kind="stable"), comm.exscan(count) or 0
    return values[order].tolist(), vectors[first : first + count, order[0]].real


def _product(matrix: Any, vector: np.ndarray) -> np.ndarray:
    x, y = matrix.createVecs()
    x.array[:] = vector
    matrix.mult(x, y)
    result = np.array(y.array_r)
    x.destroy(), y.destroy()
    return result


def _nearest(
    system: Coupled, matrices: list[Any], shift: float, wanted: int, tolerance: float
) -> Found:
    tolerance = max(tolerance, _ITERATIVE * system.iterative)
    inner = system.options(tolerance / 10)
    options = Options({f"st_{name}": value for name, value in inner.items()})
    solver = SLEPc.EPS().create(system.space.comm)
    solver.setOptionsPrefix(options.prefix)
    solver.setOperators(*matrices)
    solver.setProblemType(SLEPc.EPS.ProblemType.GNHEP)
    solver.getST().setType(SLEPc.ST.Type.SINVERT)
    solver.setTarget(shift)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_REAL)
    solver.setDimensions(wanted, wanted * (6 if system.iterative else 20))
    solver.setTolerances(tolerance, 300)
    solver.setFromOptions()
    system.split(solver.getST().getKSP())
    try:
        return _solved(solver, matrices[0])
    except PETSc.Error:
        return [], np.zeros(0)
    finally:
        solver.destroy()
        options.close()


def rightmost(
    system: Coupled, jacobian: csr_array, mass: csr_array, bound: float, wanted: int, approach: bool
) -> Found:
    """Of J v = lambda M v, rightmost first, and the first one's field. None exceeds `bound`.

    Drift leaves a cluster of them far below the bound, which the shift must first `approach`.
    """
    comm = system.space.comm
    size = comm.allreduce(system.count)
    if size == 0:
        raise InputError("domain: every node has a fixed value; use more cells")
    matrices = [system.matrix(jacobian), system.matrix(mass)]
    try:
        if size <= _DENSE:
            whole = [_dense(comm, system.count, partial(_product, m)) for m in matrices]
            values, mode = _from_dense(comm, system.count, whole, np.real)
        else:
            for _ in range(_APPROACHES * approach):
                rough = [value.real for value in _nearest(system, matrices, bound, 1, _ROUGH)[0]]
                bound += (max(rough, default=bound) - bound) * (1 - 10 * _ROUGH)
            values, mode = _nearest(system, matrices, bound, wanted, 1e-11 if wanted == 1 else 1e-8)
    finally:
        for matrix in matrices:
            matrix.destroy()
    if not values:
        raise NoEigenvalue
    return sorted(values, key=lambda value: -value.real)[:wanted], system.unpack(mode)


def corrected(system: Coupled, jacobian: csr_array, correction: Correction, bound: float) -> Found:
    """As `rightmost`, where totals add a dense part of low rank, which is never formed."""
    comm = system.space.comm

    def apply(x: np.ndarray) -> np.ndarray:
        load = system.mass @ system.unpack(x).ravel()
        return system.pack(system.solve(load.reshape(len(system.species), -1)))

    with closing(system):
        system.factor(bound * system.mass - jacobian)
        system.subtract(correction)
        start = np.random.default_rng(comm.rank).uniform(size=system.count)
        inverses, mode = dominant(comm, start, apply, _ITERATIVE)
    return [bound - 1 / value for value in inverses if value], system.unpack(mode)


def dominant(comm: Comm, start: np.ndarray, apply: Operator, tolerance: float) -> Found:
    """The eigenvalues of largest magnitude, with as few calls of `apply` as can be."""
    if comm.allreduce(len(start)) <= _DENSE_SEASONS:
        whole = _dense(comm, len(start), apply)
        if not np.isfinite(whole).all():
            raise NoEigenvalue
        return _from_dense(comm, len(start), [whole], np.abs)
    matrix, solver = _shell(comm, len(start), apply), SLEPc.EPS().create(comm)
    vector = matrix.createVecRight()
    vector.array[:] = start
    solver.setOperators(matrix)
    solver.setProblemType(SLEPc.EPS.ProblemType.NHEP)
    # With no preconditioner, this is Arnoldi's method that looks at its error after every call.
    solver.setType(SLEPc.EPS.Type.GD)
    solver.setGDInitialSize(1)
    solver.getST().getKSP().getPC().setType("none")
    solver.setDimensions(1, 16)
    solver.setTolerances(tolerance, 800)
    solver.setInitialSpace([vector])
    try:
        values, mode = _solved(solver, matrix)
    except PETSc.Error:
        values = []
    finally:
        _release(matrix, solver, vector)
    if not values:
        raise NoEigenvalue
    return values, mode
