"""The assembled step of a few species that do not wait on each other.

Each species has a SIMD lane, the last axis of an array. Its equation is a = L, with
a = (keep u, v) + transport and L = (load, v).
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ecotone.kernels.native import LANES, aligned
from ecotone.parallel import global_max
from ecotone.solvers.factors import loops
from ecotone.solvers.options import ASSEMBLY, SOLVE
from ecotone.solvers.petsc import BlowUp
from ecotone.solvers.sequence import SequenceSolver, starts_with_factors
from ecotone.solvers.single import TOO_LARGE, SpeciesSolver, load_sizes
from ecotone.space.operators.equations import Equations
from ecotone.space.operators.splitting import keep_and_load
from ecotone.space.operators.state import Stage

# Of a solve, relative to the change that a step makes. A multigrid cycle is further from the
# inverse than a factor is, so its residual says less about the error.
_ACCURACY_FACTORED = 4e-9
_ACCURACY_MULTIGRID = 2e-9
_MOST_CHANGE = 0.1  # relative: a larger change in a step does not loosen that any further
_FLOOR = 3e-14  # relative to the densities
_ABSENT = 1e-280  # a density whose reciprocal leaves no room to compute
_PATCHY = 1e-7  # rarest density over the largest
_TINY_MESH = 200  # nodes


class _Extremes(NamedTuple):
    """Of each lane's density over all ranks, in magnitude."""

    largest: list[float]
    smallest: list[float]  # on the nodes that are not fixed
    change: list[float]  # the largest, in the last step


def suits_lanes(equations: Equations) -> bool:
    """In one dimension and on tiny meshes, factoring afresh costs next to nothing."""
    space = equations.space
    return space.dimension > 1 and space.node_count > _TINY_MESH


class Bundle:
    """Solves its `species` together where it can, and one by one where it cannot."""

    def __init__(self, equations: Equations, species: list[int]) -> None:
        self.space = space = equations.space
        self.species, self.totals, self.harvest = species, equations.totals, equations.harvest
        self.method, self.width = equations.method, LANES if suits_lanes(equations) else 1
        self.transports = [equations.transports[i] for i in species]
        names = [equations.names[i] for i in species]
        terms = [keep_and_load(equations.system, self.method.scheme, name) for name in names]
        self.assembler = equations.assembly.assembler(terms, self.width)
        self._exact = [SpeciesSolver(space, self.method, t.symmetric) for t in self.transports]
        self._sequence: SequenceSolver | None = None
        self._free = ~equations.fixed[species, : space.owned]
        self._factored = starts_with_factors(space)
        self._extremes: _Extremes | None = None  # after the last step
        self._transport_loaded = False
        self._lanes: list[int] = []  # those that were last solved together

    @cached_property
    def _matrices(self) -> tuple[np.ndarray, np.ndarray]:
        """Transport, and the whole matrices. Lanes without a species hold the identity."""
        pattern = self.space.pattern
        transport = aligned(pattern.count, self.width)
        transport[pattern.diagonal] = 1
        return transport, aligned(len(pattern.indices), self.width)

    @property
    def iterations(self) -> int:
        return sum(each.iterations for each in (*self._exact, self._sequence) if each)

    def step(self, stage: Stage, movement: Stage) -> None:
        with ASSEMBLY:
            values, b, keep = self._assemble(stage, movement)
        with SOLVE:
            self._solve_all(stage, values, b, keep)

    def _assemble(self, stage: Stage, movement: Stage) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The matrices, the vectors, and each species' lowest `keep`."""
        self.harvest.step = self.totals.measure(stage)
        transport_values, values = self._matrices
        for lane, transport in enumerate(self.transports):
            if transport.moving or not self._transport_loaded:
                self._load_transport(lane, movement, transport_values)
        self._transport_loaded = True
        b, keep = self.assembler.add(stage, transport_values, values)
        new = stage.level("new")
        for lane, (i, transport) in enumerate(zip(self.species, self.transports, strict=True)):
            inflow = transport.inflow(stage)
            if inflow is not None:
                b[:, lane] += inflow
            dirichlet = transport.dirichlet
            if len(dirichlet.nodes):
                dirichlet.impose(stage.t, new[i])
                matrix = values[:, lane]
                eliminated = dirichlet.constrain(matrix)
                dirichlet.lift(matrix, eliminated, new[i], b[:, lane])
        return values, b, keep

    def _load_transport(self, lane: int, movement: Stage, values: np.ndarray) -> None:
        """Into one lane of `values`: the sum of the transport's matrices, each times its factor."""
        transport = self.transports[lane]
        if transport.separable:
            terms = transport.terms(movement)
        else:
            terms = transport.matrix(movement)[None]
        factors = movement.scalars(transport.factors)
        loops.weave(len(values), terms, len(terms), factors, self.width, values.ravel()[lane:])
        transport.release()

    def _solve_all(self, stage: Stage, values: np.ndarray, b: np.ndarray, keep: np.ndarray) -> None:
        now, new = stage.level("now"), stage.level("new")
        if self._extremes is None:
            self._extremes = self._measure(now, stage.level("before"))
        largest, smallest, _ = self._extremes
        definite = (global_max(self.space.comm, -keep) < 0).tolist()  # keep > 0 everywhere
        # A preconditioner for DBDF-2's start-up step would not fit the steps after it.
        starting = self.method.scheme.levels > 1 and not stage.times.inputs["ratio"]
        may_iterate = self.width > 1 and not (starting and self._factored)
        together: list[int] = []
        patchy: list[bool] = []
        for lane in range(len(self.species)):
            everywhere = smallest[lane] > max(_PATCHY * largest[lane], _ABSENT)
            patchy.append(not everywhere)
            # With lumped mass a barrier is tight, and multigrid could carry small errors across it.
            dense_enough = everywhere if self.method.lumped else largest[lane] > _ABSENT
            if may_iterate and definite[lane] and dense_enough:
                together.append(lane)
            else:
                self._solve_alone(lane, values, b, new, definite[lane], patchy[lane])
                # To the solver of the other lanes, this one is now the identity.
                values[:, lane] = 0
                values[self.space.pattern.diagonal, lane] = 1
        if together and not self._solve_together(values, b, new, together):
            for lane in together:
                self._solve_alone(lane, values, b, new, definite[lane], patchy[lane])
        if starting and self._sequence:
            self._sequence.restart()
        for i, transport in zip(self.species, self.transports, strict=True):
            transport.dirichlet.impose(stage.t, new[i])
        self._extremes = self._measure(new, now)

    def _solve_alone(
        self,
        lane: int,
        values: np.ndarray,
        b: np.ndarray,
        new: np.ndarray,
        definite: bool,
        patchy: bool,
    ) -> None:
        """One species, to round-off, into its row of `new`."""
        solver = self._exact[lane]
        solver.matrix.values[:] = values[:, lane]
        solver.changed()
        load, field = b[: self.space.owned, lane], new[self.species[lane]]
        (size,) = load_sizes(self.space, load[None])
        solver.solve(load, size, field, definite, patchy)
        self.space.halo.forward(field)

    def _solve_together(
        self, values: np.ndarray, b: np.ndarray, new: np.ndarray, lanes: list[int]
    ) -> bool:
        """Iteratively, each species scaled to a peak of 1. Returns whether `new` can be kept."""
        assert self._extremes is not None
        if self._sequence is None:
            self._sequence = SequenceSolver(
                self.space, [each.symmetric for each in self.transports]
            )
        if lanes != self._lanes:
            self._lanes = lanes
            self._sequence.restart()
        largest, _, change = self._extremes
        scales, allowed = np.zeros(LANES), np.ones(LANES)
        # Errors add up over the steps, as the changes do.
        accuracy = _ACCURACY_FACTORED if self._factored else _ACCURACY_MULTIGRID
        for lane in lanes:
            per_node = accuracy * min(change[lane] / largest[lane], _MOST_CHANGE)
            allowed[lane] = max(per_node, _FLOOR) * self.space.node_count**0.5
            scales[lane] = 1 / largest[lane]
        scaled = np.empty_like(b)
        loops.scale(len(b), scales, b, scaled)
        if not self._sequence.solve(values, scaled, allowed):
            return False
        x, negative = self._sequence.x.ravel(), False
        for lane in lanes:  # scale it back, and copy it out of its lane
            negative |= loops.unweave(len(b), x[lane:], largest[lane], new[self.species[lane]])
        # Rounding in a Krylov method can give negative values; elimination cannot.
        return not self.method.scheme.positive or not global_max(self.space.comm, negative)

    def _measure(self, new: np.ndarray, old: np.ndarray) -> _Extremes:
        # The smallest comes negated, so that one reduction by maximum serves all three.
        local = np.empty((len(self.species), 3))
        for i, free, out in zip(self.species, self._free, local, strict=True):
            loops.extremes(len(free), new[i], old[i], free, out)
        largest, minus_smallest, change = global_max(self.space.comm, local).T.tolist()
        if not all(size < TOO_LARGE for size in largest):
            raise BlowUp
        return _Extremes(largest, [-size for size in minus_smallest], change)

    def restart(self) -> None:
        """The densities have jumped."""
        self._extremes = None

    def close(self) -> None:
        for solver in filter(None, (*self._exact, self._sequence)):
            solver.close()
