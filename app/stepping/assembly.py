"""Three ways to assemble (keep u, v) and (load, v) from one UFL statement of keep and load."""

from functools import cached_property
from typing import Protocol

import numpy as np
import ufl

from ecotone.forms import weak
from ecotone.scenario.expression import DENSITY, SPACE, Expr
from ecotone.scenario.values import Method
from ecotone.stepping.cache import compile_form, compiled
from ecotone.stepping.coefficients import Coefficients
from ecotone.stepping.kernel import Kernel
from ecotone.stepping.machine import call
from ecotone.stepping.quadrature import BLOCK
from ecotone.stepping.space import Space
from ecotone.stepping.stage import Stage
from ecotone.stepping.symbolic import Builder, trace
from ecotone.stepping.transport import cell_degree


class Assembler(Protocol):
    def add(self, stage: Stage, values: np.ndarray | None) -> tuple[np.ndarray, bool]:
        """Add the matrix to `values`, which has room for ghost rows.

        Returns the vector, and whether keep is known to be positive on this rank.
        """


class Assembly:
    """Makes the assemblers of one run, which share their tables and their formulas' values."""

    def __init__(self, space: Space, method: Method) -> None:
        self.space, self.method = space, method
        self.rule = space.quadrature(None if method.lumped else cell_degree(space))
        self.sampler = space.sampler() if method.lumped else self.rule.sampler()
        self.by_forms = method.solver == "lu" and space.dimension > 0

    def assembler(self, builder: Builder) -> Assembler:
        if self.by_forms:
            return FormAssembler(self, builder)
        return NodeAssembler(self, builder) if self.method.lumped else CellAssembler(self, builder)

    @cached_property
    def element_tables(self) -> tuple[np.ndarray, ...]:
        rule, cells = self.rule, self.rule.cells
        rows, columns = np.triu_indices(cells.shape[1])
        weighted = rule.basis.T * rule.weights
        products = np.ascontiguousarray(weighted[rows] * rule.basis.T[columns])
        pairs = np.zeros((cells.shape[1],) * 2, dtype=np.int32)
        pairs[rows, columns] = pairs[columns, rows] = np.arange(len(rows))
        positions = self.space.pattern.find(cells[:, :, None], cells[:, None, :])
        positions = positions.reshape(len(cells), pairs.size, BLOCK).view(np.uint32)
        basis = rule.basis, np.ascontiguousarray(weighted), products, pairs.ravel()
        return cells.view(np.uint32), rule.volumes, positions, *basis


class FormAssembler:
    """The yardstick: DOLFINx assembles the UFL as it stands."""

    def __init__(self, assembly: Assembly, builder: Builder) -> None:
        self.space = space = assembly.space
        degree = None if assembly.method.lumped else cell_degree(space)
        self.coefficients = Coefficients(space, degree)
        keep, load = map(ufl.as_ufl, builder(self.coefficients.in_cells))
        dx = weak.measure("dx", space.mesh, degree)
        forms = weak.local(keep, space.u, space.v, dx), weak.supplied(load, space.v, dx)
        self.a, self.L = (None if f.empty() else compile_form(f, space.comm) for f in forms)

    def add(self, stage: Stage, values: np.ndarray | None) -> tuple[np.ndarray, bool]:
        space = self.space
        self.coefficients.update(stage)
        if values is not None and self.a is not None:
            values[: space.pattern.count] += space.assemble_matrix(self.a)
        return np.zeros(space.size) if self.L is None else space.assemble_vector(self.L), False


class NodeAssembler:
    """With lumped mass, the terms are needed at the nodes only."""

    def __init__(self, assembly: Assembly, builder: Builder) -> None:
        self.space = assembly.space
        terms = trace(builder, self.space.blended)
        self.kernel = Kernel(terms, assembly.sampler, lambda node: node.op == "density")
        self._terms = np.empty((2, self.space.size))

    def evaluate(self, stage: Stage) -> np.ndarray:
        """keep and load at this rank's own nodes."""
        kernel, data = self.kernel, self.space.data
        arrays = [*self._terms, *(stage.nodal(state, data) for state in kernel.states)]
        addresses = [*(array.ctypes.data for array in arrays), *kernel.field_addresses(stage.t)]
        scalars = kernel.scalar_values(stage.t, stage.inputs)
        _run(kernel.address, self.space.owned, np.array(addresses, dtype=np.int64), scalars)
        return self._terms[:, : self.space.owned]

    def add(self, stage: Stage, values: np.ndarray | None) -> tuple[np.ndarray, bool]:
        space, (keep, load) = self.space, self.evaluate(stage)
        mass, vector = space.mass[: space.owned], np.zeros(space.size)
        if values is not None:
            values[space.pattern.diagonal] += mass * keep
        vector[: space.owned] = mass * load
        return vector, bool(np.all(keep > 0))


def _linear(node: Expr) -> bool:
    """Sums of densities are formed once, at the nodes, rather than at every quadrature point."""
    if node.op in ("+", "neg"):
        return all(map(_linear, node.args))
    if node.op == "*":
        factors = [arg for arg in node.args if arg.needs & (SPACE | DENSITY)]
        return len(factors) == 1 and _linear(factors[0])
    return node.op == "density"


class CellAssembler:
    def __init__(self, assembly: Assembly, builder: Builder) -> None:
        self.space, self.tables = assembly.space, assembly.element_tables
        self.kernel = Kernel(trace(builder), assembly.sampler, _linear)

    def add(self, stage: Stage, values: np.ndarray | None) -> tuple[np.ndarray, bool]:
        space, kernel = self.space, self.kernel
        states = np.empty((len(kernel.states), space.size))
        for row, state in zip(states, kernel.states, strict=True):
            row[:] = stage.nodal(state, space.data)
        vector, matrix = np.zeros(space.size), np.zeros(0) if values is None else values
        matrix[space.pattern.count :] = 0
        fields, scalars = (
            kernel.field_addresses(stage.t),
            kernel.scalar_values(stage.t, stage.inputs),
        )
        doubtful = _assemble(kernel.address, states, fields, scalars, *self.tables, matrix, vector)
        if values is not None:
            space.pattern.ghost_rows.reverse(values)
        space.halo.reverse(vector)
        return vector, doubtful == 0


@compiled
def _run(kernel: int, count: int, addresses: np.ndarray, scalars: np.ndarray) -> None:
    call(kernel, count, addresses.ctypes.data, scalars.ctypes.data)


@compiled
def _assemble(
    kernel: int, states: np.ndarray, fields: np.ndarray, scalars: np.ndarray,
    cells: np.ndarray, volumes: np.ndarray, positions: np.ndarray,
    basis: np.ndarray, weighted: np.ndarray, products: np.ndarray, pairs: np.ndarray,
    matrix: np.ndarray, vector: np.ndarray,
) -> int:  # fmt: skip
    """Block by block, so that everything between nodes and matrix stays in the first cache."""
    points, nodes = basis.shape
    at_points = np.empty((2 + len(states), points, BLOCK))
    keep, load = at_points[0], at_points[1]
    at_nodes, entries = np.empty((nodes, BLOCK)), np.empty((len(products), BLOCK))
    addresses = np.empty(len(at_points) + len(fields), np.int64)
    for k in range(len(at_points)):
        addresses[k] = at_points[k].ctypes.data
    doubtful = 0
    for block in range(len(cells)):
        for k in range(len(states)):
            for j in range(nodes):
                for c in range(BLOCK):
                    at_nodes[j, c] = states[k, cells[block, j, c]]
            np.dot(basis, at_nodes, at_points[2 + k])
        for k in range(len(fields)):
            addresses[len(at_points) + k] = fields[k] + 8 * block * points * BLOCK
        call(kernel, points * BLOCK, addresses.ctypes.data, scalars.ctypes.data)
        np.dot(weighted, load, at_nodes)
        for j in range(nodes):
            for c in range(BLOCK):
                vector[cells[block, j, c]] += at_nodes[j, c] * volumes[block, c]
        if len(matrix):
            for q in range(points):
                for c in range(BLOCK):
                    doubtful += not keep[q, c] > 0
                    keep[q, c] *= volumes[block, c]
            np.dot(products, keep, entries)
            for j in range(len(pairs)):
                pair = np.uint32(pairs[j])
                for c in range(BLOCK):
                    matrix[positions[block, j, c]] += entries[pair, c]
    return doubtful
