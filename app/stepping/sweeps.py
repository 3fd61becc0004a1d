"""Lumped steps without assembly or factorisation, many at a time in compiled code.

With a short step the matrix is near the identity, and a few sweeps of x = (load - S x) / keep
reach round-off. In one dimension, elimination does so for any step.
"""

import ctypes
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from ecotone.stepping.cache import compiled
from ecotone.stepping.kernel import Kernel
from ecotone.stepping.machine import call
from ecotone.stepping.solving import TOO_LARGE
from ecotone.stepping.stage import Stage, located
from ecotone.stepping.stencils import Stencils, eliminate, sweep
from ecotone.stepping.stepper import Equations

_WHOLE, _JACOBI, _ELIMINATION = range(3)
_CHUNK, _MOST_SWEEPS = 512, 400
_ACCURACY = 1e-10  # relative to the change in one step


class Sweeps:
    def __init__(
        self,
        equations: Equations,
        order: Sequence[int],
        kernels: Sequence[Kernel],
        store: np.ndarray,
    ) -> None:
        self.space, self.transports = space, transports = equations.space, equations.transports
        self.kernels, self.store, index = kernels, store, equations.index
        self.positive = equations.method.scheme == "positive"
        count = len(kernels)
        self.order, self.stencils = np.array(order), Stencils(space, count)
        self.steady = not any(k.moving for k in kernels)
        self.steady &= not any(each.moving or each.forced for each in transports)
        # Per species: kernel, states, fields, method, sweeps last time, whether it has an inflow.
        self.plan = np.array([[k.address, len(k.states), len(k.fields), 0, 2, 0] for k in kernels])
        self.states = np.zeros((count, self.plan[:, 1].max(), 2), dtype=np.int64)
        self.fields = np.zeros((count, self.plan[:, 2].max()), dtype=np.int64)
        for i, kernel in enumerate(kernels):
            self.states[i, : len(kernel.states)] = located(kernel.states, index)
        fixed = [each.fixed[each.fixed < space.owned] for each in transports]
        self.fixed_starts = np.cumsum([0, *map(len, fixed)])
        self.fixed, self.fixed_values = np.concatenate(fixed), np.zeros(self.fixed_starts[-1])
        self.inflow = np.zeros((count, space.size))
        self.work, self.extremes = np.zeros((3, space.size)), np.zeros(2, dtype=np.int64)
        self._stiff: dict[int, bool] = {}
        self._arrays = {a.ctypes.data: a for a in (*self.work, *(u for l in store for u in l))}  # noqa: E741
        self._callback = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 3)(self._synchronise)
        parallel = space.comm.size > 1
        self._sync = ctypes.cast(self._callback, ctypes.c_void_p).value if parallel else 0

    def _synchronise(self, address: int, reduce: int, _: int) -> None:
        self.space.halo.forward(self._arrays[address])
        if reduce:
            self.space.comm.Allreduce(MPI.IN_PLACE, self.extremes, MPI.MAX)

    def prepare(self, stage: Stage, step: float) -> bool:
        """Take in the data of this stage. False if the usual `step` is too stiff for sweeps."""
        space, first = self.space, not self._stiff
        if any(self._stiff.values()):
            return False
        for i, transport in enumerate(self.transports):
            if first or transport.moving:
                values = transport.matrix(stage)
                stiffness = step * self.stencils.speed(values)
                # Keeping the diagonal in S converges far faster on smooth fields, but is not
                # monotone, and diverges for long steps.
                method = _WHOLE if stiffness < 0.3 and not self.positive else _JACOBI
                if space.dimension < 2 and space.comm.size == 1 and not 0 < stiffness < 0.02:
                    method = _ELIMINATION
                self._stiff[i] = method != _ELIMINATION and not stiffness < 6
                self.plan[i, 3] = method
                self.stencils.load(i, values, transport.fixed, method != _WHOLE)
            if first or transport.forced:
                if (inflow := transport.inflow(stage)) is not None:
                    self.plan[i, 5], self.inflow[i] = 1, inflow / space.mass
                part = slice(*self.fixed_starts[i : i + 2])
                transport.impose(stage.t, self.work[0])
                self.fixed_values[part] = self.work[0, self.fixed[part]]
            self.fields[i, : self.plan[i, 2]] = self.kernels[i].field_addresses(stage.t)
        return not any(self._stiff.values())

    def march(
        self, stage: Stage, count: int, weights: np.ndarray, weighed: np.ndarray
    ) -> np.ndarray:
        """Take `count` steps, but stop before one that needs a stronger solver.

        Returns, per step taken, each row of `weights` times the (level, species) in `weighed`.
        """
        scalars = np.zeros((count, len(self.kernels), max(len(k.scalars) for k in self.kernels)))
        for i, kernel in enumerate(self.kernels):
            table = stage.times.table(kernel.scalars)
            scalars[:, i, : len(kernel.scalars)] = table[stage.k : stage.k + count]
        products = np.zeros((count, len(weights)))
        taken = _march(
            self.store, stage.turn, self.order, self.plan, self.states, self.fields, scalars,
            *self.stencils.arrays, self.stencils.diagonal,
            self.fixed_starts, self.fixed, self.fixed_values, self.inflow,
            self.work, self.extremes, self._sync, weights, weighed, products,
        )  # fmt: skip
        return products[:taken]


@compiled
def _march(
    store: np.ndarray, turn: int, order: np.ndarray, plan: np.ndarray,
    states: np.ndarray, fields: np.ndarray, scalars: np.ndarray,
    indptr: np.ndarray, indices: np.ndarray, values: np.ndarray, runs: np.ndarray,
    diagonal: np.ndarray,
    fixed_starts: np.ndarray, fixed: np.ndarray, fixed_values: np.ndarray, inflow: np.ndarray,
    work: np.ndarray, extremes: np.ndarray, sync: int,
    weights: np.ndarray, weighed: np.ndarray, products: np.ndarray,
) -> int:  # fmt: skip
    owned = diagonal.shape[1]
    factor, load, spare = work[0], work[1], work[2]
    addresses = np.empty(2 + states.shape[1] + fields.shape[1], np.int64)
    sizes = extremes.view(np.float64)
    for step in range(len(scalars)):
        for i in order:
            kernel, state_count, field_count, method = (
                plan[i, 0],
                plan[i, 1],
                plan[i, 2],
                plan[i, 3],
            )
            addresses[0], addresses[1] = factor.ctypes.data, load.ctypes.data
            for k in range(state_count):
                addresses[2 + k] = store[(turn + states[i, k, 0]) % 3, states[i, k, 1]].ctypes.data
            for k in range(field_count):
                addresses[2 + state_count + k] = fields[i, k]
            doubtful, shift, numbers = 0, diagonal[i], scalars[step, i].ctypes.data
            for start in range(0, owned, _CHUNK):
                end = min(start + _CHUNK, owned)
                call(kernel, end - start, addresses.ctypes.data, numbers)
                for k in range(len(addresses)):
                    addresses[k] += 8 * _CHUNK
                for j in range(np.uint64(start), np.uint64(end)):
                    doubtful += not factor[j] > 0
                    factor[j] = 1 / (factor[j] + shift[j] if method != _WHOLE else factor[j])
            if plan[i, 5]:
                for j in range(owned):
                    load[j] += inflow[i, j]
            for k in range(fixed_starts[i], fixed_starts[i + 1]):
                factor[fixed[k]], load[fixed[k]] = 1.0, fixed_values[k]
            x, new = store[turn, i], store[(turn + 1) % 3, i]
            if method == _ELIMINATION:
                extremes[1] = eliminate(indptr[i], indices[i], values[i], load, factor, spare, new)
                if doubtful or not sizes[1] < TOO_LARGE:
                    return step
                continue
            # Alternate between two arrays so that, as a rule, the last sweep lands in `new`.
            expected, first, last = plan[i, 4], 0.0, 0.0
            for count in range(1, _MOST_SWEEPS + 1):
                out = spare if (expected - count) % 2 else new
                extremes[0], extremes[1] = sweep(
                    indptr[i], indices[i], values[i], runs[i], x, load, factor, out
                )
                if doubtful:
                    sizes[1] = np.inf
                if sync:
                    call(sync, out.ctypes.data, 1, 0)
                x, change, size = out, sizes[0], sizes[1]
                if not size < TOO_LARGE or count == _MOST_SWEEPS:
                    return step
                first = change if count == 1 else first
                allowed = max(_ACCURACY * first, 2e-16 * size)
                # The changes fall geometrically, so what remains is change^2 / (last - change).
                if change <= 1e-15 * size or change * (change / last) < allowed * (
                    1 - change / last
                ):
                    break
                last = change
            plan[i, 4] = count
            if (expected - count) % 2:
                for j in range(len(new)):
                    new[j] = spare[j]
        for k in range(len(weights)):
            products[step, k] = np.dot(weights[k], store[(turn + weighed[k, 0]) % 3, weighed[k, 1]])
        turn = (turn + 1) % 3
    return len(scalars)
