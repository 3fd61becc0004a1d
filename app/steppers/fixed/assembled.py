"""The assembled step of a few species that do not wait on each other."""

from functools import cached_property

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
_ACCURACY_FACTORED, _ACCURACY_MULTIGRID = 4e-9, 2e-9
_FLOOR = 3e-14  # relative to the densities
_ABSENT = 1e-280  # a density whose reciprocal leaves no room to compute
_PATCHY = 1e-7  # rarest density over the largest


def suits_lanes(equations: Equations) -> bool:
    """In one dimension and on tiny meshes, factoring afresh costs next to nothing."""
    space = equations.space
    return space.dimension > 1 and space.node_count > 200


class Bundle:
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
        self._measures: np.ndarray | None = None  # of the last step
        self._loaded, self._lanes = False, list[int]()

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
        (moved, values), new = self._matrices, stage.level("new")
        for lane, transport in enumerate(self.transports):
            if transport.moving or not self._loaded:
                separate = transport.separable
                terms = transport.terms(movement) if separate else transport.matrix(movement)[None]
                factors, out = movement.scalars(transport.factors), moved.ravel()[lane:]
                loops.weave(len(moved), terms, len(terms), factors, self.width, out)
                transport.release()
        self._loaded = True
        b, keep = self.assembler.add(stage, moved, values)
        for lane, (i, transport) in enumerate(zip(self.species, self.transports, strict=True)):
            if (inflow := transport.inflow(stage)) is not None:
                b[:, lane] += inflow
            if len(transport.dirichlet.nodes):
                transport.dirichlet.impose(stage.t, new[i])
                own = values[:, lane]
                transport.dirichlet.lift(
                    own, transport.dirichlet.constrain(own), new[i], b[:, lane]
                )
        return values, b, keep

    def _solve_all(self, stage: Stage, values: np.ndarray, b: np.ndarray, keep: np.ndarray) -> None:
        now, new = stage.level("now"), stage.level("new")
        if self._measures is None:
            self._measures = self._measure(now, stage.level("before"))
        most, least, _ = self._measures.tolist()
        definite = (global_max(self.space.comm, -keep) < 0).tolist()
        # A preconditioner for DBDF-2's start-up step would not fit the steps after it.
        starting = self.method.scheme.levels > 1 and not stage.times.inputs["ratio"]
        guessing = self.width > 1 and not (starting and self._factored)
        guessed, even = list[int](), list[bool]()
        for lane in range(len(self.species)):
            # With lumped mass a barrier is tight, and multigrid could carry small errors across it.
            even.append(least[lane] > max(_PATCHY * most[lane], _ABSENT))
            there = even[lane] if self.method.lumped else most[lane] > _ABSENT
            if guessing and definite[lane] and there:
                guessed.append(lane)
            else:
                self._solve(lane, values, b, new, definite[lane], not even[lane])
                values[:, lane], values[self.space.pattern.diagonal, lane] = 0, 1
        if guessed and not self._continue(values, b, new, guessed):
            for lane in guessed:
                self._solve(lane, values, b, new, True, not even[lane])
        if starting and self._sequence:
            self._sequence.restart()
        for i, transport in zip(self.species, self.transports, strict=True):
            transport.dirichlet.impose(stage.t, new[i])
        self._measures = self._measure(new, now)

    def _solve(
        self, lane: int, values: np.ndarray, b: np.ndarray, new: np.ndarray, *traits: bool
    ) -> None:
        solver = self._exact[lane]
        solver.matrix.values[:] = values[:, lane]
        solver.changed()
        load, field = b[: self.space.owned, lane], new[self.species[lane]]
        solver.solve(load, load_sizes(self.space, load[None])[0], field, *traits)
        self.space.halo.forward(field)

    def _continue(
        self, values: np.ndarray, b: np.ndarray, new: np.ndarray, lanes: list[int]
    ) -> bool:
        assert self._measures is not None
        if self._sequence is None:
            self._sequence = SequenceSolver(
                self.space, [each.symmetric for each in self.transports]
            )
        if lanes != self._lanes:
            self._lanes = lanes
            self._sequence.restart()
        (most, _, change), nodes = self._measures.tolist(), self.space.node_count
        scales, allowed = np.zeros(LANES), np.ones(LANES)
        # Errors add up over the steps, as the changes do.
        accuracy = _ACCURACY_FACTORED if self._factored else _ACCURACY_MULTIGRID
        for lane in lanes:
            relative = accuracy * min(change[lane] / most[lane], 0.1)
            scales[lane], allowed[lane] = 1 / most[lane], max(relative, _FLOOR) * nodes**0.5
        loops.scale(len(b), scales, b, scaled := np.empty_like(b))
        if not self._sequence.solve(values, scaled, allowed):
            return False
        x, negative = self._sequence.x.ravel(), False
        for lane in lanes:
            negative |= loops.unweave(len(b), x[lane:], most[lane], new[self.species[lane]])
        # Rounding in a Krylov method can give negative values; elimination cannot.
        return not self.method.scheme.positive or not global_max(self.space.comm, negative)

    def _measure(self, new: np.ndarray, old: np.ndarray) -> np.ndarray:
        """Per species: the largest and smallest magnitude, and the largest change."""
        measures = np.empty((len(self.species), 3))
        for i, free, out in zip(self.species, self._free, measures, strict=True):
            loops.extremes(len(free), new[i], old[i], free, out)
        measures = global_max(self.space.comm, measures).T
        if not measures[0].max() < TOO_LARGE:
            raise BlowUp
        measures[1] *= -1
        return measures

    def restart(self) -> None:
        """The densities have jumped."""
        self._measures = None

    def close(self) -> None:
        for solver in filter(None, (*self._exact, self._sequence)):
            solver.close()
