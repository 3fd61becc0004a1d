"""Lumped steps without assembly or factorisation, many at a time in compiled code.

With a short step the matrix is near the identity, and a few sweeps of x = (load - S x) / keep
reach round-off, where S is the transport over the mass. In one dimension, tridiagonal elimination
does so for any step.
"""

import ctypes
from collections.abc import Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from ecotone.kernels.native import Loops, Struct, aligned, constant
from ecotone.parallel import global_max
from ecotone.space.halo import TAG, Halo
from ecotone.space.operators.equations import Equations
from ecotone.space.operators.ledger import Ledger, are_linear
from ecotone.space.operators.lumped import Lumped
from ecotone.space.operators.splitting import keep_and_load
from ecotone.space.operators.state import LEVELS, Stage

_WHOLE = constant("sweeps.c", "WHOLE")  # sweeps with the diagonal kept in S
_JACOBI = constant("sweeps.c", "JACOBI")
_ELIMINATION = constant("sweeps.c", "ELIMINATION")
# Limits on the stiffness: the step times the fastest rate of transport.
_SLIGHT = 0.02  # below this, sweeps beat elimination
_MILD = 0.3  # below this, _WHOLE converges far faster on smooth fields, though it is not monotone
_STIFF = 6  # beyond this, assembling and solving costs less
# Work arrays start 72 doubles apart within a page of 512, so that they use different cache sets.
_PAGE = 512
_STAGGER = 72
_MOST_VALUES = 1_000_000  # on fixed nodes, over the steps taken at once

loops = Loops("sweeps")


class Sweeps:
    """`u` are the first densities, and `harvested` the level that the harvest acts on."""

    def __init__(
        self, equations: Equations, u: np.ndarray, order: Sequence[int], harvested: str
    ) -> None:
        space, harvest = equations.space, equations.harvest
        self.space, self.harvest, self.totals = space, harvest, equations.totals
        self.lumped = Lumped(equations, loops, u)
        scheme = equations.method.scheme
        kernels = [
            equations.assembly.node_kernel([keep_and_load(equations.system, scheme, name)])
            for name in equations.names
        ]
        self.lumped.use(kernels)
        self.positive = scheme.positive
        self.counts = np.full(len(order), 2)  # the sweeps that each species needed last time
        self._stiff = False
        self._requests: list[MPI.Prequest] = []
        fixed_nodes = global_max(space.comm, self.lumped.fixed_starts[-1])
        self._most_steps = 1 + _MOST_VALUES // int(1 + fixed_nodes)
        # The (level, species) of each field that the loop multiplies by a row of weights.
        levels = np.full_like(harvest.species, LEVELS.index(harvested))
        weighed = np.column_stack([levels, harvest.species])
        padding = (_STAGGER - space.size) % _PAGE
        load, inverse, spare = aligned(3, space.size + padding)
        self._march = loops.struct(
            "March",
            **self.lumped.counts(),
            order=np.array(order),
            sweeps=self.counts,
            fixed_starts=self.lumped.fixed_starts,
            load=load,
            inverse=inverse,
            spare=spare,
            harvested=weighed,
            exchange=self.exchange(space.halo) if space.comm.size > 1 else None,
        )
        self.ledger = None
        if are_linear(equations):  # the loop can then keep the totals up to date itself
            self.ledger = Ledger(equations, kernels, self.lumped.scalar_count)
            self.lumped.ruled = False
            weighed = np.vstack([weighed, self.ledger.places])
            self._march.set(**self.ledger.members, harvested=weighed, harvests=len(weighed))

    def exchange(self, halo: Halo) -> Struct:
        """What the loop needs to update the ghosts by calling MPI itself.

        A call back into Python would find the caches full of fields.
        """
        comm, library = halo.comm, ctypes.CDLL(MPI.__file__)
        private: Any = MPI  # mpi4py documents these underscored helpers for use from C

        def address(function: Any) -> int | None:
            return ctypes.cast(function, ctypes.c_void_p).value

        def handle(item: Any) -> int:
            return ctypes.c_int64(private._handleof(item)).value

        copies, incoming = self._persistent_requests(halo.copies, comm.Recv_init)
        originals, outgoing = self._persistent_requests(halo.originals, comm.Send_init)
        return loops.struct(
            "Exchange",
            start=address(library.MPI_Start),
            wait=address(library.MPI_Wait),
            reduce=address(library.MPI_Allreduce),
            integer=handle(MPI.INT64_T),
            maximum=handle(MPI.MAX),
            comm=handle(comm),
            requests=np.array(list(map(private._addressof, self._requests)), np.int64),
            request_count=len(self._requests),
            copy_count=len(copies),
            original_count=len(originals),
            copies=copies,
            originals=originals,
            incoming=incoming,
            outgoing=outgoing,
        )

    def _persistent_requests(
        self, neighbours: Sequence[tuple[int, np.ndarray]], create: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Create one for each (rank, nodes). Returns all those nodes, and their one buffer."""
        all_nodes = np.concatenate([np.zeros(0, np.int64), *(nodes for _, nodes in neighbours)])
        buffer = np.zeros(len(all_nodes))
        start = 0
        for rank, nodes in neighbours:
            self._requests.append(create(buffer[start : start + len(nodes)], rank, TAG))
            start += len(nodes)
        return all_nodes, buffer

    def march(self, stage: Stage, movement: Stage, count: int, step: float) -> np.ndarray:
        """Take up to `count` steps, but stop before one that needs a stronger solver.

        Returns, per step taken, the harvest's weights times the densities. `step` is the usual one.
        """
        lumped, times = self.lumped, stage.times
        if self._stiff:
            return np.zeros((0, len(self.harvest.species)))
        count = lumped.span(times.values[stage.k : stage.k + min(count, self._most_steps)])
        lumped.update(movement)
        factors, fixed = lumped.at(times, slice(stage.k, stage.k + count))
        stiffness = step * (np.abs(factors) * lumped.speeds).sum(axis=2)  # (steps, species)
        methods = self._methods(stiffness)
        can_solve = (methods == _ELIMINATION) | (stiffness < _STIFF)
        too_stiff = ~can_solve.all(axis=1)
        if too_stiff.any():
            count = int(too_stiff.argmax())  # the steps before the first such
            self._stiff = count == 0
        scalars = self._scalars(stage, count)
        weights = self.harvest.weights(stage.t)
        if self.ledger:
            weights = np.vstack([weights, self.ledger.weights])
            sums = self.ledger.room(count)
            self._march.set(sums=sums)
        products = np.zeros((count, len(weights)))
        self._march.set(store=stage.store, methods=methods, weights=weights, products=products)
        self._march.set(scalars=scalars, factors=factors, fixed_values=fixed)
        taken = loops.march(self._march, stage.turn, count)
        if self.ledger:
            return self.ledger.settled(products[:taken], sums[:taken], stage)
        if taken:
            self.harvest.fill(products[0], stage)
        return products[:taken]

    def _methods(self, stiffness: np.ndarray) -> np.ndarray:
        """The cheapest solver for each step and species."""
        space = self.space
        methods = np.full(stiffness.shape, _JACOBI)
        if not self.positive:
            methods[stiffness < _MILD] = _WHOLE
        tridiagonal = space.dimension < 2 and space.comm.size == 1 and not space.periodic
        if tridiagonal:
            sweeps_are_quicker = (stiffness != 0) & (stiffness < _SLIGHT)
            methods[~sweeps_are_quicker] = _ELIMINATION
        return methods

    def _scalars(self, stage: Stage, count: int) -> np.ndarray:
        """The kernels' inputs that are the same at every node, as (steps, species, inputs)."""
        kernels = self.lumped.kernels
        scalars = np.zeros((count, len(kernels), self.lumped.scalar_count))
        for k, kernel in enumerate(kernels):
            table = stage.times.table(kernel.scalars)
            scalars[:, k, : len(kernel.scalars)] = table[stage.k : stage.k + count]
            if self.totals.nodes:  # the first step's; the loop renews those that change
                slots = [n for n, node in enumerate(kernel.scalars) if node.op == "integral"]
                scalars[:, k, slots] = self.totals.measure(stage).scalars(kernel.scalars)[slots]
        return scalars

    def close(self) -> None:
        while self._requests:
            self._requests.pop().Free()
