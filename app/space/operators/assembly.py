"""Three ways to assemble (keep u, v) and (load, v) from one UFL statement of keep and load."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Protocol

import numpy as np
import ufl

from ecotone.forms.movement import measure
from ecotone.formulas.symbolic import Builder, trace
from ecotone.habitat.sampling import Sampler
from ecotone.inputs.values import Method
from ecotone.kernels.cache import compile_form
from ecotone.kernels.pointwise import Kernel
from ecotone.space.operators.consistent import CellAssembler
from ecotone.space.operators.movement.coefficients import Coefficients
from ecotone.space.operators.movement.functions import cell_degree
from ecotone.space.operators.state import Stage
from ecotone.space.space import Space


class Assembler(Protocol):
    """For one equation, or for up to `LANES` side by side."""

    def add(
        self, stage: Stage, start: np.ndarray | None = None, values: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Put `start` plus the matrices in `values`, which also has room for the ghost rows.

        Both are (entries, width).

        Returns the vectors (nodes, width), and each lowest keep on this rank, or 0 if not known.
        """


class Assembly:
    """Makes the assemblers of one run, which share their tables and their formulas' values."""

    def __init__(self, space: Space, method: Method, index: Mapping[str, int]) -> None:
        self.space, self.method, self.index = space, method, index
        self.rule = space.quadrature(None if method.lumped else cell_degree(space))
        self.sampler = space.sampler() if method.lumped else self.rule.sampler(space.data)
        self.by_forms = method.solver == "lu" and space.dimension > 0

    @cached_property
    def rule_sampler(self) -> Sampler:
        """At the points of the `rule`, which know their cell's regions."""
        return self.rule.sampler(self.space.data) if self.method.lumped else self.sampler

    def node_kernel(self, builders: Sequence[Builder]) -> Kernel:
        terms = [term for builder in builders for term in trace(builder, self.space.blended)]
        return Kernel(terms, self.sampler, lambda node: node.op == "density")

    def assembler(self, builders: Sequence[Builder], width: int = 1) -> Assembler:
        if self.by_forms:
            (builder,) = builders
            return FormAssembler(self, builder)
        if self.method.lumped:
            return NodeAssembler(self, builders, width)
        return CellAssembler(self.space, self.rule, self.sampler, self.index, builders, width)


class FormAssembler:
    """DOLFINx assembles the UFL as it stands."""

    def __init__(self, assembly: Assembly, builder: Builder) -> None:
        self.space = space = assembly.space
        degree = None if assembly.method.lumped else cell_degree(space)
        self.coefficients = Coefficients(space, degree)
        keep, load = map(ufl.as_ufl, builder(self.coefficients.in_cells))
        dx = measure("dx", space.mesh, degree)
        self.a = self.L = None
        if not isinstance(keep, ufl.classes.Zero):
            self.a = compile_form(keep * space.u * space.v * dx, space.comm)
        if not isinstance(load, ufl.classes.Zero):
            self.L = compile_form(load * space.v * dx, space.comm)

    def add(
        self, stage: Stage, start: np.ndarray | None = None, values: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        space = self.space
        self.coefficients.update(stage)
        if start is not None and values is not None:
            matrix = 0 if self.a is None else space.assemble_matrix(self.a)[:, None]
            values[: space.pattern.count] = start + matrix
        vector = np.zeros(space.size) if self.L is None else space.assemble_vector(self.L)
        return vector[:, None], np.zeros(1)


class NodeAssembler:
    """With lumped mass, the terms are needed at the nodes only."""

    def __init__(self, assembly: Assembly, builders: Sequence[Builder], width: int) -> None:
        self.space, self.width = assembly.space, width
        self.kernel = assembly.node_kernel(builders)
        self._terms = np.empty((len(builders), 2, self.space.owned))

    def _evaluate(self, stage: Stage) -> np.ndarray:
        """Each species' keep and load at this rank's own nodes."""
        kernel = self.kernel
        states = [np.ascontiguousarray(stage.value(state)) for state in kernel.states]
        arrays = [*self._terms.reshape(kernel.outputs, -1), *states]
        addresses = [*(array.ctypes.data for array in arrays), *kernel.field_addresses(stage.t)]
        kernel(self.space.owned, np.array(addresses, np.int64), stage.scalars(kernel.scalars))
        return self._terms

    def add(
        self, stage: Stage, start: np.ndarray | None = None, values: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        space, mass = self.space, self.space.mass[: self.space.owned]
        vectors, lowest = np.zeros((space.size, self.width)), np.ones(self.width)
        if values is not None:
            values[: space.pattern.count] = start
        for lane, (keep, load) in enumerate(self._evaluate(stage)):
            if values is not None:
                values[space.pattern.diagonal, lane] += mass * keep
            vectors[: space.owned, lane], lowest[lane] = mass * load, keep.min(initial=np.inf)
        return vectors, lowest
