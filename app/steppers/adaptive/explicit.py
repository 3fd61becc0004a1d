"""One explicit step with lumped mass, and its error estimate."""

import numpy as np

from ecotone.kernels.cache import tight
from ecotone.space.operators.assembly import NodeAssembler
from ecotone.space.operators.dynamics import Dynamics
from ecotone.space.operators.lumped import Nodal, react
from ecotone.space.operators.state import Stage, Times
from ecotone.space.operators.stencils import LONGEST_RUN, Stencils, piece, transported
from ecotone.steppers.adaptive.attempt import Trial, largest_values
from ecotone.steppers.adaptive.tableaus import EXPLICIT

_ERROR = EXPLICIT.weights - EXPLICIT.embedded


class ExplicitStep:
    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics, self.equations, self.space = dynamics, dynamics.equations, dynamics.space
        shape = len(self.equations.names), self.space.size
        self.slopes, self._stages = np.zeros((len(EXPLICIT.weights), *shape)), np.zeros((2, *shape))
        nodal = [each for each in dynamics.assemblers if isinstance(each, NodeAssembler)]
        kernels = [kernel for each in nodal for kernel in each.kernels]
        self.nodal = Nodal(self.equations, kernels) if kernels else None
        self._stencils = self.nodal.stencils if self.nodal else Stencils(self.space, 0)
        self._speeds: dict[int, float] = {}
        self._rows = np.arange(len(EXPLICIT.weights))
        self._first: np.ndarray | None = None  # the fields whose slope is the first row
        self._last: np.ndarray | None = None

    @property
    def movement_speed(self) -> float:
        """The fastest rate of transport, as of the last step."""
        return max(self._speeds.values(), default=0.0)

    def __call__(self, times: Times, h: float, u: np.ndarray, judged: bool) -> Trial:
        """`u` must not change between calls: its slope may be known from the last one."""
        equations, rows, last = self.equations, self._rows, len(self._rows) - 1
        if u is self._last:
            rows[[0, -1]] = rows[[-1, 0]]
        known = u is self._last or u is self._first
        fields, new, catch = u, np.empty_like(u), np.zeros(len(u))
        for s in range(len(rows)):
            stage = Stage(times, s, equations.index, fields[None])
            if s:
                self.space.halo.forward(fields)
                equations.impose(stage.t, fields)
            if judged and EXPLICIT.weights[s]:
                catch += h * EXPLICIT.weights[s] * equations.harvest.at(stage)
            # Each pass finds one slope and, while that is in cache, the next stage or the error.
            fields = new if s == last - 1 else self._stages[s % 2]
            weights = EXPLICIT.explicit[s + 1, : s + 1] if s < last else _ERROR
            self._advance(stage, s > 0 or not known, (u, h * weights, rows, self.slopes, fields))
        for error, transport in zip(fields, equations.transports, strict=True):
            error[transport.fixed] = 0
        self._first, self._last = u, new
        return Trial(new, largest_values(fields, self.space.owned), catch)

    def _advance(self, stage: Stage, wanted: bool, sums: tuple[np.ndarray, ...]) -> None:
        """If `wanted`, the slope at this stage is found first, as the last that `sums` adds up."""
        space, nodal = self.space, self.nodal
        if wanted:
            stale = nodal.update(stage) if nodal else range(len(stage.index))
            for i in stale:
                transport = self.equations.transports[i]
                values = transport.matrix(stage)
                if transport.moving or i not in self._speeds:
                    bound = self._stencils.speed if transport.moving else self._stencils.fastest
                    self._speeds[i] = bound(values)
                if nodal:
                    nodal.stencils.load(i, values, transport.fixed, split=False)
        if wanted and nodal:
            _slope_and_sum(
                stage.store,
                nodal.scalars(stage, 1)[0],
                nodal.tables,
                nodal.stencils.arrays,
                nodal.scratch,
                space.owned,
                sums,
            )
            return
        if wanted:
            slope = self.slopes[self._rows[len(sums[1]) - 1], :, : space.owned]
            slope[:] = self.dynamics.force(stage) / space.mass[: space.owned]
        _sum_alone(space.owned, sums)


@tight
def _sum(i: int, start: int, end: int, sums: tuple[np.ndarray, ...]) -> None:
    """out = the sum of weights[k] slopes[rows[k]], plus `base` for all but the error's seven."""
    base, weights, rows, slopes, out = sums
    # One loop over all terms keeps many loads in flight. Missing ones repeat the first, times 0.
    count, a, wa = len(weights), slopes[rows[0], i], weights[0]
    b, wb = (slopes[rows[1], i], weights[1]) if count > 1 and weights[1] else (a, 0.0)
    c, wc = (slopes[rows[2], i], weights[2]) if count > 2 else (a, 0.0)
    d, wd = (slopes[rows[3], i], weights[3]) if count > 3 else (a, 0.0)
    e, we = (slopes[rows[4], i], weights[4]) if count > 4 else (a, 0.0)
    f, wf = (slopes[rows[5], i], weights[5]) if count > 5 else (a, 0.0)
    g, wg = (slopes[rows[6], i], weights[6]) if count > 6 else (base[i], 1.0)
    target = out[i]
    for j in range(np.uint64(start), np.uint64(end)):
        small = wa * a[j] + wb * b[j] + wc * c[j] + wd * d[j] + we * e[j] + wf * f[j]
        target[j] = small + wg * g[j]


@tight
def _sum_alone(owned: int, sums: tuple[np.ndarray, ...]) -> None:
    for i in range(len(sums[4])):
        for start in range(0, owned, LONGEST_RUN):
            _sum(i, start, min(owned, start + LONGEST_RUN), sums)


@tight
def _slope_and_sum(
    store: np.ndarray, scalars: np.ndarray, tables: tuple[np.ndarray, ...],
    stencils: tuple[np.ndarray, ...], scratch: np.ndarray, owned: int, sums: tuple[np.ndarray, ...],
) -> None:  # fmt: skip
    load, moved = scratch[0], scratch[1]
    for i in range(store.shape[1]):
        x, slope, start, r = store[0, i], sums[3][sums[2][len(sums[1]) - 1], i], 0, 0
        while start < owned:
            end, after = piece(stencils[3], i, r, owned)
            numbers = scalars.ctypes.data + i * scalars.strides[0]
            react(tables, i, store, 0, numbers, start, end, moved, load)  # no use for keep
            transported(stencils, i, r, end, x, moved)
            for j in range(np.uint64(end - start)):
                slope[np.uint64(start) + j] = load[j] - moved[j]
            _sum(i, start, end, sums)
            start, r = end, after
