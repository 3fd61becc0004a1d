"""The equations with time left continuous: M du/dt = F(t, u)."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.sparse import block_array, block_diag, csr_array, get_index_dtype

from ecotone.formulas.densities import jacobians_at
from ecotone.formulas.expression import (
    DENSITY,
    REGION,
    ZERO,
    Expr,
    density,
    is_zero,
    number,
    substitute,
)
from ecotone.formulas.symbolic import Builder, Formulas, derivative, trace
from ecotone.kernels.native import LANES
from ecotone.parallel import global_max
from ecotone.space.operators.assembly import Assembler
from ecotone.space.operators.equations import Equations
from ecotone.space.operators.extra import ExtraTerms
from ecotone.space.operators.reactions import change_terms, reaction_of
from ecotone.space.operators.state import Stage
from ecotone.space.operators.totals import Integrand

# dF/dT on this rank's own nodes and its share of dT/du, each (totals, species, nodes)
Correction = tuple[np.ndarray, np.ndarray]


class Dynamics:
    """Fields are (species, nodes) with fixed values imposed and ghosts up to date."""

    def __init__(self, equations: Equations) -> None:
        self.equations, self.space, self.stage = equations, equations.space, equations.stage
        system, assembly = equations.system, equations.assembly
        terms: list[Builder] = [Formulas(ZERO, tree) for tree in self.sampled_reactions]
        if assembly.by_forms:  # the plain route, against which the trees are tested
            terms = [change_terms(system, name) for name in equations.names]
        self._width = width = 1 if assembly.by_forms or len(terms) == 1 else LANES
        self.assemblers = [
            assembly.assembler(terms[first : first + width], width)
            for first in range(0, len(terms), width)
        ]
        self.moving = any(transport.moving for transport in equations.transports)
        self.extra = ExtraTerms(self.space, system) if system.has_terms else None
        self._derivatives: dict[tuple[int, Expr], Assembler | None] = {}
        self._masses: dict[int, csr_array] = {}
        self._transport: csr_array | None = None

    @cached_property
    def mass(self) -> csr_array:
        space = self.space
        if not self.equations.method.lumped:
            return space.pattern.matrix(space.assemble_matrix(space.mass_form))
        values = np.zeros(space.pattern.count)
        values[space.pattern.diagonal] = space.mass[: space.owned]
        return space.pattern.matrix(values)

    def masses(self, count: int) -> csr_array:
        """For so many species, block by block."""
        if count not in self._masses:
            self._masses[count] = block_diag([self.mass] * count, format="csr")
        return self._masses[count]

    def transport(self, stage: Stage) -> csr_array:
        """Of all species, block by block. Its data follow the space's pattern for each."""
        if self._transport is None or self.moving:
            values = np.concatenate([each.matrix(stage) for each in self.equations.transports])
            # A copy is far quicker than SciPy's checks of a new matrix.
            self._transport = (
                self._blocks(values) if self._transport is None else copy(self._transport)
            )
            self._transport.data = values
        return self._transport

    def _blocks(self, values: np.ndarray) -> csr_array:
        pattern, block = self.space.pattern, np.arange(len(self.equations.names))[:, None]
        starts = pattern.indptr[: pattern.owned] + pattern.count * block
        columns = pattern.indices[: pattern.count] + pattern.size * block
        kind = get_index_dtype(maxval=columns.size)
        rows = columns.ravel().astype(kind), np.append(starts, columns.size).astype(kind)
        return csr_array((values, *rows), (len(block) * pattern.owned, len(block) * pattern.size))

    def add_inflow(self, stage: Stage, weight: float, loads: np.ndarray) -> np.ndarray:
        """In place, on this rank's own nodes of each species in turn."""
        owned = self.space.owned
        for i, transport in self.equations.bounded:
            if (inflow := transport.inflow(stage)) is not None:
                loads[i * owned : (i + 1) * owned] += weight * inflow[:owned]
        return loads

    def moved(self, stage: Stage, transport: csr_array) -> np.ndarray:
        """T u less the inflow: what movement takes from each node."""
        return self.add_inflow(stage, -1, transport @ stage.store.ravel())

    def rhs(self, stage: Stage, moved: np.ndarray | None = None) -> np.ndarray:
        """F on this rank's own nodes, 0 on the fixed ones. `moved` may be known already."""
        equations, owned, width = self.equations, self.space.owned, self._width
        equations.totals.measure(stage)
        moved = self.moved(stage, self.transport(stage)) if moved is None else moved
        result = -moved.reshape(len(equations.names), owned)
        for k, assembler in enumerate(self.assemblers):
            rows = result[k * width : (k + 1) * width]
            rows += assembler.add(stage)[0][:owned, : len(rows)].T
        for name, load in self.extra.loads(stage).items() if self.extra else ():
            result[equations.index[name]] += load[:owned]
        for i, transport in equations.bounded:
            result[i, transport.dirichlet.own_nodes] = 0
        return result

    def change(self, t: float, u: np.ndarray) -> np.ndarray:
        """F for any densities, with the boundary's values in place of its zeros on fixed nodes."""
        self.equations.impose(t, u := u.copy())
        own = np.s_[:, : self.space.owned]
        return np.where(self.equations.fixed[own], u[own], self.rhs(self.stage(t, u)))

    @cached_property
    def reactions(self) -> list[Expr]:
        return [reaction_of(self.equations.system, name) for name in self.equations.names]

    @cached_property
    def sampled_reactions(self) -> list[Expr]:
        """Just as F has them. With lumped mass, each key is blended where regions meet."""
        system, lumped = self.equations.system, self.equations.method.lumped
        if not (lumped and any(tree.needs & REGION for tree in self.reactions)):
            return self.reactions
        return [trace(change_terms(system, n), self.space.blended)[1] for n in system.species]

    @cached_property
    def _probes(self) -> tuple[np.ndarray, Any, list[Expr]]:
        space, system = self.space, self.equations.system
        stride = 1 + space.node_count * len(system.species) // 4000
        nodes = np.flatnonzero(space.ids[: space.owned] % stride == 0)
        return nodes, space.sampler(nodes), list(map(space.blended, self.sampled_reactions))

    def local_rates(self, t: float, u: np.ndarray) -> np.ndarray:
        """The reactions' Jacobians at a spread of nodes, as `jacobians_at` gives them.

        With totals, each node comes twice: for a change everywhere, and for one that leaves them.
        """
        nodes, sampler, trees = self._probes
        sizes = global_max(self.space.comm, np.abs(u).max(axis=1, initial=0))
        place = self.equations.names, partial(sampler, t=t), u[:, nodes], sizes
        if not self.equations.totals.nodes:
            return jacobians_at(trees, *place)
        totals = self.equations.totals.measure(self.stage(t, u)).totals
        held = [substitute(tree, {node: number(v) for node, v in totals.items()}) for tree in trees]
        return np.concatenate([jacobians_at(each, *place) for each in (trees, held)])

    def reaction_speed(self, t: float, u: np.ndarray) -> float:
        rates = np.abs(np.linalg.eigvals(self.local_rates(t, u)))
        return float(global_max(self.space.comm, rates.max(initial=0)))

    def growth_by_terms(self, u: np.ndarray, species: Sequence[int]) -> float:
        """Collective. A bound on what the extra terms add to a growth rate, by Gershgorin."""
        if not self.extra:
            return 0.0
        pattern, index = self.space.pattern, self.equations.index
        sizes = global_max(self.space.comm, np.abs(u).max(axis=1, initial=0)) + 1e-300
        discs = np.zeros((len(u), self.space.owned))
        for (row, column), values in self.extra.jacobian(self.stage(0.0, u)).items():
            if (i := index[row]) in species and (j := index[column]) in species:
                entries = np.abs(values) * sizes[j] / sizes[i]
                if i == j:
                    entries[pattern.diagonal] = values[pattern.diagonal]
                discs[i] += pattern.matrix(entries).sum(axis=1)
        return float(global_max(self.space.comm, (discs / self.mass.diagonal()).max(initial=0)))

    def _derivative(self, i: int, j: Expr) -> Assembler | None:
        """By a density it is a matrix, and by a total a vector."""
        if (i, j) not in self._derivatives:
            slope = derivative(self.sampled_reactions[i], j)
            terms = Formulas(slope, ZERO) if j.op == "density" else Formulas(ZERO, slope)
            assembly = self.equations.assembly
            self._derivatives[i, j] = None if is_zero(slope) else assembly.assembler([terms])
        return self._derivatives[i, j]

    def jacobian(self, t: float, u: np.ndarray, species: Sequence[int]) -> csr_array:
        """dF/du among `species`: this rank's rows, species by species, over its local columns.

        The totals are held: `correction` is what they add.
        """
        stage = self.equations.totals.measure(self.stage(t, u))
        pattern, names = self.space.pattern, self.equations.names
        blocks, extra = [], self.extra.jacobian(stage) if self.extra else {}
        for i in species:
            transport = self.equations.transports[i]
            moved = [(names[i], transport.matrix(stage)), *transport.sensitivities(u[i])]
            row = []
            for j in species:
                values = np.zeros(len(pattern.indices))
                values[: pattern.count] = extra.get((names[i], names[j]), 0)
                for name, part in moved:
                    if name == names[j]:
                        values[: pattern.count] -= part
                if assembler := self._derivative(i, density(names[j])):
                    assembler.add(stage, values[: pattern.count, None].copy(), values[:, None])
                row.append(pattern.matrix(values).copy())
                row[-1].eliminate_zeros()
            blocks.append(row)
        return block_array(blocks, format="csr")

    @cached_property
    def _gradients(self) -> dict[Expr, list[Integrand]]:
        """Of each total that a density enters, by species."""
        equations = self.equations
        return {
            node: [
                Integrand(derivative(node.value.of, density(name)), equations.assembly)
                for name in equations.names
            ]
            for node in equations.totals.nodes
            if node.value.of.needs & DENSITY
        }

    def correction(self, t: float, u: np.ndarray, species: Sequence[int]) -> Correction | None:
        """The whole of dF/du is the `jacobian` plus, for each total T, dF/dT times dT/du."""
        if not self._gradients:
            return None
        stage = self.equations.totals.measure(self.stage(t, u))
        columns, rows = np.zeros((2, len(self._gradients), len(species), self.space.size))
        for k, (node, derivatives) in enumerate(self._gradients.items()):
            for n, i in enumerate(species):
                if assembler := self._derivative(i, node):
                    columns[k, n] = assembler.add(stage)[0][:, 0]
                rows[k, n] = derivatives[i].rule.load(derivatives[i].values(stage))
        return columns[..., : self.space.owned], rows
