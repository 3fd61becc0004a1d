"""Eigenvalues, by SLEPc; and solves with an operator that has no matrix."""

from collections.abc import Callable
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

Operator = Callable[[np.ndarray], np.ndarray]
Found = tuple[list[complex], np.ndarray]  # eigenvalues, and this rank's part of the first's vector

_DENSE, _DENSE_SEASONS = 60, 12  # unknowns up to which the whole matrix costs less than Arnoldi
_ITERATIVE = 1e-8  # tolerance where each solve is iterative; a symmetric rate gains its square
_SHARP = 1e-10  # by then, rounding has brought the twin of a double eigenvalue to light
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


def _solved(solver: Any, matrix: Any) -> tuple[list[complex], list[np.ndarray]]:
    """The eigenvalues that converged, and their vectors, as `around` gives them."""
    try:
        solver.solve()
    except PETSc.Error:
        return [], []
    values = [complex(solver.getEigenvalue(k)) for k in range(solver.getConverged())]
    parts, vectors = matrix.createVecs(), []
    for k, value in enumerate(values):
        solver.getEigenvector(k, *parts)
        vectors.append(np.array(parts[value.imag < 0].array_r))
    for part in parts:
        part.destroy()
    return values, vectors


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
        values, vectors = _solved(solver, matrices[0])
        return values, vectors[0] if values else np.zeros(0)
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


def around(
    system: Coupled, mass: csr_array, shift: float, wanted: int
) -> tuple[list[complex], list[np.ndarray]]:
    """At least so many eigenvalues, those nearest to `shift`, rightmost first; and their fields.

    `system` holds the factors of shift M - J, in which totals may add a dense part of low rank.
    Of a complex pair of fields, one is the real part and the other the imaginary.
    """
    comm, shape = system.space.comm, (len(system.species), -1)

    def apply(x: np.ndarray) -> np.ndarray:
        return system.pack(system.solve((mass @ system.unpack(x).ravel()).reshape(shape)))

    if comm.allreduce(system.count) <= max(_DENSE, 3 * wanted):
        inverses, whole = eig(_dense(comm, system.count, apply))
        first = comm.exscan(system.count) or 0
        vectors = list(
            np.where(inverses.imag < 0, whole.imag, whole.real)[first:][: system.count].T
        )
    else:
        matrix, solver = _shell(comm, system.count, apply), SLEPc.EPS().create(comm)
        solver.setOperators(matrix)
        solver.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        solver.setDimensions(wanted, 2 * wanted + 16)
        solver.setTolerances(_ITERATIVE if system.iterative else _SHARP, 100)
        try:
            inverses, vectors = _solved(solver, matrix)
        finally:
            _release(matrix, solver)
    pairs = [(shift - 1 / complex(m), v) for m, v in zip(inverses, vectors, strict=True) if m]
    if not pairs:
        raise NoEigenvalue
    pairs.sort(key=lambda pair: -pair[0].real)
    return [value for value, _ in pairs], [system.unpack(vector) for _, vector in pairs]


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
        values, modes = _solved(solver, matrix)
    finally:
        _release(matrix, solver, vector)
    if not values:
        raise NoEigenvalue
    return values, modes[0]
