"""Lumped equations as tables that compiled loops can walk: kernels, stencils and boundary data."""

from collections.abc import Sequence

import numpy as np

from ecotone.kernels.cache import tight
from ecotone.kernels.intrinsics import aligned, call
from ecotone.kernels.pointwise import Kernel
from ecotone.space.operators.equations import Equations
from ecotone.space.operators.state import Stage, located
from ecotone.space.operators.stencils import LONGEST_RUN, Stencils


class Nodal:
    def __init__(self, equations: Equations, kernels: Sequence[Kernel]) -> None:
        self.space, self.transports, self.kernels = equations.space, equations.transports, kernels
        self.stencils = Stencils(self.space, len(kernels))
        # Per species: its kernel, how many states and fields that reads, and if it has an inflow.
        self.plan = np.array([[k.address, len(k.states), len(k.fields), 0] for k in kernels])
        self.states = np.zeros((len(kernels), self.plan[:, 1].max(), 2), dtype=np.int64)
        self.fields = np.zeros((len(kernels), self.plan[:, 2].max()), dtype=np.int64)
        for states, kernel in zip(self.states, kernels, strict=True):
            states[: len(kernel.states)] = located(kernel.states, equations.index)
        self.inflow = np.zeros((len(kernels), self.space.size))
        addresses = np.zeros(2 + self.states.shape[1] + self.fields.shape[1], dtype=np.int64)
        self.tables = self.plan, self.states, self.fields, self.inflow, addresses
        self.scratch = aligned(3, LONGEST_RUN + 24)  # rows 4 kB apart would collide in cache
        self.steady = not any(kernel.moving for kernel in kernels)
        self.steady &= not any(each.moving or each.forced for each in self.transports)
        self._ready = False

    def update(self, stage: Stage) -> list[int]:
        """Take in the data of this stage. Returns the species whose stencils are out of date."""
        if self._ready and self.steady:
            return []
        for i, transport in enumerate(self.transports):
            if (inflow := transport.inflow(stage)) is not None:
                self.plan[i, 3], self.inflow[i] = 1, inflow / self.space.mass
            self.fields[i, : self.plan[i, 2]] = self.kernels[i].field_addresses(stage.t)
        stale = [i for i, each in enumerate(self.transports) if each.moving or not self._ready]
        self._ready = True
        return stale

    def scalars(self, stage: Stage, count: int) -> np.ndarray:
        """(steps, species, scalars), from this stage on."""
        scalars = np.zeros((count, len(self.kernels), max(len(k.scalars) for k in self.kernels)))
        for i, kernel in enumerate(self.kernels):
            table = stage.times.table(kernel.scalars)
            scalars[:, i, : len(kernel.scalars)] = table[stage.k : stage.k + count]
        return scalars


@tight
def react(
    tables: tuple[np.ndarray, ...], i: int, store: np.ndarray, turn: int, scalars: int,
    start: int, end: int, keep: np.ndarray, load: np.ndarray,
) -> None:  # fmt: skip
    """Species i's terms at nodes start:end, into the front of `keep` and `load`."""
    plan, states, fields, inflow, addresses = tables
    addresses[0], addresses[1] = keep.ctypes.data, load.ctypes.data
    for k in range(plan[i, 1]):
        row = (turn + states[i, k, 0]) % len(store) * store.shape[1] + states[i, k, 1]
        addresses[2 + k] = store.ctypes.data + 8 * (row * store.shape[2] + start)
    for k in range(plan[i, 2]):
        addresses[2 + plan[i, 1] + k] = fields[i, k] + 8 * start
    call(plan[i, 0], (end - start, addresses.ctypes.data, scalars))
    for j in range(end - start if plan[i, 3] else 0):
        load[j] += inflow[i, start + j]
