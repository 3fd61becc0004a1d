"""Lumped steps without assembly or factorisation, many at a time in compiled code.

With a short step the matrix is near the identity, and a few sweeps of x = (load - S x) / keep
reach round-off. In one dimension, elimination does so for any step.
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

_WHOLE, _JACOBI, _ELIMINATION = (
    constant("sweeps.c", name) for name in ("WHOLE", "JACOBI", "ELIMINATION")
)
# Step times the fastest rate of transport. Below the first, sweeps beat elimination. Below the
# second, keeping the diagonal in S converges far faster on smooth fields, though it is not
# monotone. Beyond the third, assembling and solving costs less.
_SLIGHT, _MILD, _STIFF = 0.02, 0.3, 6
_MOST_VALUES = 1_000_000  # on fixed nodes, over the steps taken at once

loops = Loops("sweeps")


class Sweeps:
    """`u` are the first densities, and `harvested` the level that the harvest acts on."""

    def __init__(
        self, equations: Equations, u: np.ndarray, order: Sequence[int], harvested: str
    ) -> None:
        self.space, self.harvest = space, harvest = equations.space, equations.harvest
        self.lumped, self.totals = Lumped(equations, loops, u), equations.totals
        terms = (
            keep_and_load(equations.system, equations.method.scheme, n) for n in equations.names
        )
        self.lumped.use(kernels := [equations.assembly.node_kernel([each]) for each in terms])
        weighed = np.column_stack([0 * harvest.species + LEVELS.index(harvested), harvest.species])
        self.positive = equations.method.scheme.positive
        self.counts = np.full(len(order), 2)  # the sweeps that each species needed last time
        self._stiff, self._requests = False, list[MPI.Prequest]()
        self._most = 1 + _MOST_VALUES // int(
            1 + global_max(space.comm, self.lumped.fixed_starts[-1])
        )
        load, inverse, spare = aligned(3, space.size + (72 - space.size) % 512)
        self._march = loops.struct(
            "March", **self.lumped.counts(), order=np.array(order), sweeps=self.counts,
            fixed_starts=self.lumped.fixed_starts, load=load, inverse=inverse, spare=spare,
            harvested=weighed, exchange=self.exchange(space.halo) if space.comm.size > 1 else None,
        )  # fmt: skip
        self.ledger = None
        if are_linear(equations):
            self.ledger = Ledger(equations, kernels, self.lumped.scalar_count)
            places, self.lumped.ruled = np.vstack([weighed, self.ledger.places]), False
            self._march.set(**self.ledger.members, harvested=places, harvests=len(places))

    def exchange(self, halo: Halo) -> Struct:
        """The loop calls MPI itself: Python would find the caches full of fields."""
        comm, mpi = halo.comm, ctypes.CDLL(MPI.__file__)
        private: Any = MPI  # mpi4py documents these underscored helpers for use from C
        slots, buffers = [], []
        for parts, make in ((halo.copies, comm.Recv_init), (halo.originals, comm.Send_init)):
            slots.append(np.concatenate([np.zeros(0, np.int64), *(each for _, each in parts)]))
            buffers.append(np.zeros(len(slots[-1])))
            edges = np.cumsum([0, *(len(each) for _, each in parts)])
            for (rank, _), start, end in zip(parts, edges, edges[1:], strict=False):
                self._requests.append(make(buffers[-1][start:end], rank, TAG))
        functions = {"start": mpi.MPI_Start, "wait": mpi.MPI_Wait, "reduce": mpi.MPI_Allreduce}
        handles = {"integer": MPI.INT64_T, "maximum": MPI.MAX, "comm": comm}
        return loops.struct(
            "Exchange",
            **{name: ctypes.cast(each, ctypes.c_void_p).value for name, each in functions.items()},
            **{name: ctypes.c_int64(private._handleof(h)).value for name, h in handles.items()},
            requests=np.array(list(map(private._addressof, self._requests)), np.int64),
            request_count=len(self._requests), copy_count=len(slots[0]),
            original_count=len(slots[1]), copies=slots[0], originals=slots[1],
            incoming=buffers[0], outgoing=buffers[1],
        )  # fmt: skip

    def march(self, stage: Stage, movement: Stage, count: int, step: float) -> np.ndarray:
        """Take up to `count` steps, but stop before one that needs a stronger solver.

        Returns, per step taken, the harvest's weights times the densities. `step` is the usual one.
        """
        space, lumped, times = self.space, self.lumped, stage.times
        if self._stiff:
            return np.zeros((0, len(self.harvest.species)))
        count = lumped.span(times.values[stage.k : stage.k + min(count, self._most)])
        lumped.update(movement)
        factors, fixed = lumped.at(times, slice(stage.k, stage.k + count))
        stiffness = step * (np.abs(factors) * lumped.speeds).sum(axis=2)
        methods = np.where((stiffness < _MILD) & (not self.positive), _WHOLE, _JACOBI)
        if space.dimension < 2 and space.comm.size == 1 and not space.periodic:
            methods[(stiffness == 0) | ~(stiffness < _SLIGHT)] = _ELIMINATION
        hard = ((methods != _ELIMINATION) & ~(stiffness < _STIFF)).any(axis=1)
        if hard.any():
            count, self._stiff = int(hard.argmax()), bool(hard[0])
        scalars = np.zeros((count, len(lumped.kernels), lumped.scalar_count))
        for k, kernel in enumerate(lumped.kernels):
            scalars[:, k, : len(kernel.scalars)] = times.table(kernel.scalars)[stage.k :][:count]
            if self.totals.nodes:  # the first step's; the loop renews those that change
                slots = [n for n, node in enumerate(kernel.scalars) if node.op == "integral"]
                scalars[:, k, slots] = self.totals.measure(stage).scalars(kernel.scalars)[slots]
        weights = self.harvest.weights(stage.t)
        if self.ledger:
            weights, sums = np.vstack([weights, self.ledger.weights]), self.ledger.room(count)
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

    def close(self) -> None:
        while self._requests:
            self._requests.pop().Free()
