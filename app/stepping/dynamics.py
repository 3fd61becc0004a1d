"""The equations with time left continuous: M du/dt = F(t, u)."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import block_array, csr_array

from ecotone.parallel import largest
from ecotone.scenario.expression import DENSITY, Expr, density, evaluate, is_zero
from ecotone.stepping.assembly import Assembler
from ecotone.stepping.kinetics import change_terms, densities, in_densities, reaction_of
from ecotone.stepping.stage import Stage, Times
from ecotone.stepping.stepper import Equations
from ecotone.stepping.symbolic import derivative, trace


class Dynamics:
    """Fields are (species, nodes) with fixed values imposed and ghosts up to date."""

    def __init__(self, equations: Equations) -> None:
        self.equations, self.space = equations, equations.space
        system, assembly = equations.system, equations.assembly
        self.assemblers = [assembly.assembler([change_terms(system, n)]) for n in equations.names]
        self._derivatives: dict[tuple[int, int], Assembler | None] = {}
        self._transport: dict[int, csr_array] = {}

    def stage(self, t: float, u: np.ndarray) -> Stage:
        return Stage(Times(self.space.data, [t], {}), 0, self.equations.index, u[None])

    @cached_property
    def mass(self) -> csr_array:
        space = self.space
        if not self.equations.method.lumped:
            return space.pattern.matrix(space.assemble_matrix(space.mass_form))
        values = np.zeros(space.pattern.count)
        values[space.pattern.diagonal] = space.mass[: space.owned]
        return space.pattern.matrix(values)

    def transport(self, i: int, stage: Stage) -> csr_array:
        transport = self.equations.transports[i]
        if i not in self._transport or transport.moving:
            self._transport[i] = self.space.pattern.matrix(transport.matrix(stage))
        return self._transport[i]

    def force(self, t: float, u: np.ndarray) -> np.ndarray:
        """F on this rank's own nodes, 0 on the fixed ones."""
        stage, owned = self.stage(t, u), self.space.owned
        result = np.empty((len(u), owned))
        for i, transport in enumerate(self.equations.transports):
            vector = self.assemblers[i].add(stage)[0][:, 0]
            if (inflow := transport.inflow(stage)) is not None:
                vector += inflow
            vector[:owned] -= self.transport(i, stage) @ u[i]
            vector[transport.fixed] = 0
            result[i] = vector[:owned]
        return result

    @cached_property
    def reactions(self) -> list[Expr]:
        return [reaction_of(self.equations.system, name) for name in self.equations.names]

    @cached_property
    def _probes(self) -> tuple[np.ndarray, Any, list[Expr]]:
        space, system = self.space, self.equations.system
        stride = 1 + space.node_count * len(system.species) // 4000
        nodes = np.flatnonzero(space.ids[: space.owned] % stride == 0)
        trees = [trace(change_terms(system, name), space.blended)[1] for name in system.species]
        return nodes, space.sampler(nodes), trees

    def local_rates(self, t: float, u: np.ndarray) -> np.ndarray:
        """The reactions' Jacobians at a spread of nodes, by differences: (nodes, species, species).

        Each species is measured against its own size, which leaves the eigenvalues as they are.
        """
        nodes, sampler, trees = self._probes
        sizes = largest(self.space.comm, np.abs(u).max(axis=1, initial=0))
        sizes = np.where(sizes > 1e-280, sizes, 1e-280)
        nudged = u[:, None, nodes] + 1e-6 * (sizes[:, None] * np.eye(len(u), len(u) + 1))[..., None]

        def lookup(node: Expr) -> Any:
            if not node.needs & DENSITY:
                return sampler(node, t)
            return nudged[self.equations.index[node.value[0]]] if node.op == "density" else None

        values = np.array([np.broadcast_to(evaluate(f, lookup), nudged.shape[1:]) for f in trees])
        with np.errstate(all="ignore"):
            slopes = (values[:, :-1] - values[:, -1:]) / (1e-6 * sizes[:, None, None])
        return np.asarray(np.nan_to_num(slopes.transpose(2, 0, 1), posinf=0, neginf=0))

    def reaction_speed(self, t: float, u: np.ndarray) -> float:
        rates = np.abs(np.linalg.eigvals(self.local_rates(t, u)))
        return float(largest(self.space.comm, rates.max(initial=0)))

    def _derivative(self, i: int, j: int) -> Assembler | None:
        if (i, j) not in self._derivatives:
            equations = self.equations
            tree = derivative(self.reactions[i], density(equations.names[j]))

            def build(lift: Any) -> Any:
                return in_densities(tree, lift, densities(equations.system, lift)), 0

            self._derivatives[i, j] = (
                None if is_zero(tree) else equations.assembly.assembler([build])
            )
        return self._derivatives[i, j]

    def jacobian(self, t: float, u: np.ndarray, species: Sequence[int]) -> csr_array:
        """dF/du among `species`: this rank's rows, species by species, over its local columns."""
        stage, pattern, names = self.stage(t, u), self.space.pattern, self.equations.names
        blocks = []
        for i in species:
            transport = self.equations.transports[i]
            moved = [(names[i], transport.matrix(stage)), *transport.sensitivities(u[i])]
            row = []
            for j in species:
                values = np.zeros(len(pattern.indices))
                for name, part in moved:
                    if name == names[j]:
                        values[: pattern.count] -= part
                if assembler := self._derivative(i, j):
                    assembler.add(stage, values[: pattern.count, None].copy(), values[:, None])
                row.append(pattern.matrix(values).copy())
                row[-1].eliminate_zeros()
            blocks.append(row)
        return block_array(blocks, format="csr")
