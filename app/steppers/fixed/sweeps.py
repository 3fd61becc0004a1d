"""Lumped steps without assembly or factorisation, many at a time in compiled code.

With a short step the matrix is near the identity, and a few sweeps of x = (load - S x) / keep
reach round-off. In one dimension, elimination does so for any step.
"""

from collections.abc import Sequence

import numpy as np

from ecotone.kernels.cache import tight
from ecotone.kernels.intrinsics import LANES, aligned, get, magnitude, spread, summed
from ecotone.kernels.pointwise import Kernel
from ecotone.solvers.single import TOO_LARGE
from ecotone.space.exchange import Exchange, synchronise
from ecotone.space.operators.equations import Equations
from ecotone.space.operators.lumped import Nodal, react
from ecotone.space.operators.state import Stage
from ecotone.space.operators.stencils import eliminate, piece, transported

_WHOLE, _JACOBI, _ELIMINATION = range(3)
_MOST_SWEEPS = 400
_ACCURACY = 3e-10  # relative to the change in one step


class Sweeps:
    def __init__(
        self, equations: Equations, order: Sequence[int], kernels: Sequence[Kernel]
    ) -> None:
        self.space = space = equations.space
        self.nodal, self.order = Nodal(equations, kernels), np.array(order)
        self.positive = equations.method.scheme == "positive"
        self.methods = np.array([[_WHOLE, 2]] * len(kernels))  # and the sweeps needed last time
        fixed = [each.own_fixed for each in equations.transports]
        self.fixed_starts = np.cumsum([0, *map(len, fixed)])
        self.fixed, self.fixed_values = np.concatenate(fixed), np.zeros(self.fixed_starts[-1])
        self.work, self.extremes = aligned(3, space.size), np.zeros(2, dtype=np.int64)
        self._stiff = self._imposed = False
        self.exchange = Exchange(space.halo)

    def prepare(self, stage: Stage, step: float) -> bool:
        """Take in the data of this stage. False once the usual `step` is too stiff for sweeps."""
        space, nodal = self.space, self.nodal
        for i in () if self._stiff else nodal.update(stage):
            values = nodal.transports[i].matrix(stage)
            stiffness = step * nodal.stencils.speed(values)
            # Keeping the diagonal in S converges far faster on smooth fields, but is not
            # monotone, and diverges for long steps.
            method = _WHOLE if stiffness < 0.3 and not self.positive else _JACOBI
            if space.dimension < 2 and space.comm.size == 1 and not 0 < stiffness < 0.02:
                method = _ELIMINATION
            self._stiff |= method != _ELIMINATION and not stiffness < 6
            self.methods[i, 0] = method
            nodal.stencils.load(i, values, nodal.transports[i].fixed, method != _WHOLE)
        for i, transport in enumerate(nodal.transports):
            if transport.forced or not self._imposed:
                part = slice(*self.fixed_starts[i : i + 2])
                transport.impose(stage.t, self.work[0])
                self.fixed_values[part] = self.work[0, self.fixed[part]]
        self._imposed = True
        return not self._stiff

    def march(
        self, stage: Stage, count: int, weights: np.ndarray, weighed: np.ndarray
    ) -> np.ndarray:
        """Take `count` steps, but stop before one that needs a stronger solver.

        Returns, per step taken, each row of `weights` times the (level, species) in `weighed`.
        """
        nodal, products = self.nodal, np.zeros((count, len(weights)))
        taken = _march(
            stage.store, stage.turn, self.order, self.methods, nodal.scalars(stage, count),
            nodal.tables, nodal.stencils.arrays, nodal.stencils.diagonal,
            self.fixed_starts, self.fixed, self.fixed_values,
            self.work, nodal.scratch, self.extremes, self.exchange.tables,
            weights, weighed, products,
        )  # fmt: skip
        return products[:taken]


@tight
def _relax(
    start: int, end: int, load: np.ndarray, factor: np.ndarray, moved: np.ndarray,
    x: np.ndarray, out: np.ndarray, extremes: np.ndarray,
) -> None:  # fmt: skip
    change, size, first = extremes[0], extremes[1], np.uint64(start)
    for j in range(np.uint64(end - start)):
        value = (load[first + j] - moved[j]) * factor[first + j]
        change, size = max(change, magnitude(value - x[first + j])), max(size, magnitude(value))
        out[first + j] = value
    extremes[0], extremes[1] = change, size


@tight
def _relax_first(
    start: int, end: int, keep: np.ndarray, given: np.ndarray, moved: np.ndarray,
    load: np.ndarray, factor: np.ndarray, x: np.ndarray, out: np.ndarray, extremes: np.ndarray,
) -> None:  # fmt: skip
    """Also keeps the terms for later sweeps. In one loop, the division hides behind the stores."""
    change, size, first = extremes[0], extremes[1], np.uint64(start)
    for j in range(np.uint64(end - start)):
        inverse, amount = 1 / keep[j], given[j]
        value = (amount - moved[j]) * inverse
        change, size = max(change, magnitude(value - x[first + j])), max(size, magnitude(value))
        factor[first + j], load[first + j], out[first + j] = inverse, amount, value
    extremes[0], extremes[1] = change, size


@tight
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    sums, whole = spread(0.0), len(a) // LANES
    for j in range(whole):
        sums += get(a, j) * get(b, j)
    total = summed(sums)
    for j in range(whole * LANES, len(a)):
        total += a[j] * b[j]
    return float(total)


@tight
def _march(
    store: np.ndarray, turn: int, order: np.ndarray, methods: np.ndarray, scalars: np.ndarray,
    tables: tuple[np.ndarray, ...], stencils: tuple[np.ndarray, ...], diagonal: np.ndarray,
    fixed_starts: np.ndarray, fixed: np.ndarray, fixed_values: np.ndarray,
    work: np.ndarray, scratch: np.ndarray, extremes: np.ndarray,
    exchange: tuple[np.ndarray, ...],
    weights: np.ndarray, weighed: np.ndarray, products: np.ndarray,
) -> int:  # fmt: skip
    indptr, indices, values, runs = stencils
    owned, factor, load, spare = diagonal.shape[1], work[0], work[1], work[2]
    sizes, moved, keep, given = extremes.view(np.float64), scratch[0], scratch[1], scratch[2]
    for step in range(len(scalars)):
        for i in order:
            method, expected, numbers = methods[i, 0], methods[i, 1], scalars[step, i].ctypes.data
            x, new, first, last = store[turn, i], store[(turn + 1) % 3, i], 0.0, 0.0
            doubtful, k = 0, fixed_starts[i]
            for count in range(1, _MOST_SWEEPS + 1):
                # Alternate between two arrays so that, as a rule, the last sweep lands in `new`.
                out, start, r = spare if (expected - count) % 2 else new, 0, 0
                extremes[0] = extremes[1] = 0
                while start < owned:
                    end, after = piece(runs, i, r, owned)
                    if method != _ELIMINATION:
                        transported(stencils, i, r, end, x, moved)
                    if count == 1:  # the terms are worked out as the first sweep comes to them
                        react(tables, i, store, turn, numbers, start, end, keep, given)
                        while k < fixed_starts[i + 1] and fixed[k] < end:
                            keep[fixed[k] - start], given[fixed[k] - start] = 1.0, fixed_values[k]
                            k += 1
                        for j in range(end - start):
                            doubtful += not keep[j] > 0
                        for j in range(end - start if method != _WHOLE else 0):
                            keep[j] += diagonal[i, np.uint64(start + j)]
                        _relax_first(start, end, keep, given, moved, load, factor, x, out, extremes)
                    else:
                        _relax(start, end, load, factor, moved, x, out, extremes)
                    start, r = end, after
                if method == _ELIMINATION:
                    expected, extremes[0] = count, 0
                    extremes[1] = eliminate(
                        indptr[i], indices[i], values[i], load, factor, spare, new
                    )
                if doubtful:
                    sizes[1] = np.inf
                synchronise(exchange, out, extremes)
                x, change, size = out, sizes[0], sizes[1]
                if not size < TOO_LARGE or count == _MOST_SWEEPS:
                    return step
                first = change if count == 1 else first
                allowed, ratio = max(_ACCURACY * first, 2e-16 * size), change / last
                # The changes fall geometrically, which tells how much is still to come.
                if change <= 1e-15 * size or change * ratio < allowed * (1 - ratio):
                    break
                last = change
            methods[i, 1] = count
            for j in range(len(new) if (expected - count) % 2 else 0):
                new[j] = spare[j]
        for n in range(len(weights)):
            products[step, n] = _dot(weights[n], store[(turn + weighed[n, 0]) % 3, weighed[n, 1]])
        turn = (turn + 1) % 3
    return len(scalars)
