"""Transport divided by the lumped mass, stored for fast sweeps."""

import numpy as np

from ecotone.kernels.cache import compiled, tight
from ecotone.kernels.intrinsics import magnitude
from ecotone.parallel import largest
from ecotone.space.space import Space

LONGEST_RUN = 512  # rows whose terms stay in the first cache
_SHORTEST_RUN, _WIDEST_RUN = 8, 7
_SAME = 1e-11  # rounding of the coordinates makes equal cells differ by about 1e-13


class Stencils:
    """One sparse matrix per species, without its zeros, in runs of rows that share a stencil."""

    def __init__(self, space: Space, species: int) -> None:
        self.space = space
        count, owned = space.pattern.count + _WIDEST_RUN, space.owned
        self.indptr = np.zeros((species, owned + 1), dtype=np.uint32)
        self.indices = np.zeros((species, count), dtype=np.uint32)
        self.values = np.zeros((species, count))
        self.diagonal = np.zeros((species, owned))  # where it is held apart
        self.runs = np.zeros((species, 3 * (owned // _SHORTEST_RUN) + 3, 3), dtype=np.int64)
        self.arrays = self.indptr, self.indices, self.values, self.runs

    def speed(self, values: np.ndarray) -> float:
        """A bound on the rates at which this transport matrix evens out differences."""
        pattern = self.space.pattern
        sums = pattern.matrix(np.abs(values)) @ np.ones(pattern.size)
        return float(
            largest(pattern.comm, (sums / self.space.mass[: pattern.owned]).max(initial=0))
        )

    def fastest(self, values: np.ndarray) -> float:
        """Nearer the truth than `speed`, by power iteration, for a matrix that will not change."""
        space, matrix = self.space, self.space.pattern.matrix(values).copy()
        matrix.eliminate_zeros()
        x, rate = np.cos(space.ids * space.ids % 1009.0), 0.0
        for _ in range(24):
            x[: space.owned] = matrix @ x / space.mass[: space.owned]
            rate = float(largest(space.comm, np.abs(x[: space.owned]).max(initial=0)))
            space.halo.forward(x)
            x /= rate or 1
        return min(self.speed(values), 1.05 * rate)

    def load(self, i: int, values: np.ndarray, fixed: np.ndarray, split: bool) -> None:
        """Rows of `fixed` nodes are left empty. `split` holds the diagonal apart."""
        pattern = self.space.pattern
        weights = 1 / self.space.mass
        weights[fixed] = 0
        source = pattern.indptr, pattern.indices, values, weights
        _compress(*source, split, *(array[i] for array in self.arrays), self.diagonal[i])


@compiled
def _compress(
    starts: np.ndarray, columns: np.ndarray, entries: np.ndarray, weights: np.ndarray, split: bool,
    indptr: np.ndarray, indices: np.ndarray, values: np.ndarray, runs: np.ndarray,
    diagonal: np.ndarray,
) -> None:  # fmt: skip
    """Each run is (first row, end, whether its rows are alike)."""
    filled = 0
    for i in range(len(diagonal)):
        size = 0.0
        for k in range(starts[i], starts[i + 1]):
            size = max(size, abs(entries[k]))
        diagonal[i] = 0.0
        for k in range(starts[i], starts[i + 1]):
            if split and columns[k] == i:
                diagonal[i] = entries[k] * weights[i]
            elif weights[i] != 0 and not abs(entries[k]) <= 1e-15 * size:
                indices[filled], values[filled] = columns[k], entries[k] * weights[i]
                filled += 1
        indptr[i + 1] = filled
    count, first = 0, 0
    while first < len(diagonal):
        a = np.int64(indptr[first])
        width, end = np.int64(indptr[first + 1]) - a, first + 1
        while (
            end < min(len(diagonal), first + LONGEST_RUN)
            and np.int64(indptr[end + 1]) - np.int64(indptr[end]) == width
        ):
            b, alike = np.int64(indptr[end]), True
            for k in range(width):
                alike &= np.int64(indices[b + k]) - np.int64(indices[a + k]) == end - first
                alike &= abs(values[b + k] - values[a + k]) <= _SAME * abs(values[a + k])
            if not alike:
                break
            end += 1
        uniform = end - first >= _SHORTEST_RUN and 0 < width <= _WIDEST_RUN
        full = count == 0 or runs[count - 1, 2] or end - runs[count - 1, 0] > LONGEST_RUN
        if uniform or full:
            runs[count, 0], runs[count, 2] = first, uniform
            count += 1
        runs[count - 1, 1] = first = end


@tight
def transported(
    stencils: tuple[np.ndarray, ...], i: int, r: int, end: int, x: np.ndarray, out: np.ndarray
) -> None:
    """out = S x for species i, on the rows from the start of its run r up to `end`."""
    indptr, indices, values, runs = stencils
    start = runs[i, r, 0]
    while True:
        first, count = np.uint64(runs[i, r, 0]), np.uint64(runs[i, r, 1] - runs[i, r, 0])
        place = np.uint64(runs[i, r, 0] - start)
        if runs[i, r, 2]:
            k = np.int64(indptr[i, first])
            width = np.int64(indptr[i, first + np.uint64(1)]) - k
            # Short stencils are padded with zeros. Unsigned indices let the loop vectorise.
            a, wa = np.uint64(indices[i, k]), values[i, k]
            b, wb = (np.uint64(indices[i, k + 1]), values[i, k + 1]) if width > 1 else (a, 0.0)
            c, wc = (np.uint64(indices[i, k + 2]), values[i, k + 2]) if width > 2 else (a, 0.0)
            d, wd = (np.uint64(indices[i, k + 3]), values[i, k + 3]) if width > 3 else (a, 0.0)
            e, we = (np.uint64(indices[i, k + 4]), values[i, k + 4]) if width > 4 else (a, 0.0)
            f, wf = (np.uint64(indices[i, k + 5]), values[i, k + 5]) if width > 5 else (a, 0.0)
            g, wg = (np.uint64(indices[i, k + 6]), values[i, k + 6]) if width > 6 else (a, 0.0)
            for j in range(count):
                moved = wa * x[a + j] + wb * x[b + j] + wc * x[c + j]
                if width > 3:
                    moved += wd * x[d + j] + we * x[e + j]
                if width > 5:
                    moved += wf * x[f + j] + wg * x[g + j]
                out[place + j] = moved
        else:
            for j in range(count):
                moved = 0.0
                for n in range(indptr[i, first + j], indptr[i, first + j + np.uint64(1)]):
                    moved += values[i, n] * x[indices[i, n]]
                out[place + j] = moved
        if runs[i, r, 1] == end:
            return
        r += 1


@tight
def piece(runs: np.ndarray, i: int, r: int, owned: int) -> tuple[int, int]:
    """The end of as many whole runs from r on as `LONGEST_RUN` holds, and the run after them."""
    start = runs[i, r, 0]
    while runs[i, r, 1] < owned and runs[i, r + 1, 1] - start <= LONGEST_RUN:
        r += 1
    return runs[i, r, 1], r + 1


@tight
def eliminate(
    indptr: np.ndarray, indices: np.ndarray, values: np.ndarray,
    load: np.ndarray, factor: np.ndarray, above: np.ndarray, out: np.ndarray,
) -> int:  # fmt: skip
    """The limit of the sweeps at once, where S is tridiagonal with its diagonal held apart."""
    last, ratio = 0.0, 0.0
    for i in range(len(indptr) - 1):
        left, right = 0.0, 0.0
        for k in range(indptr[i], indptr[i + 1]):
            if indices[k] < i:
                left = values[k] * factor[i]
            else:
                right = values[k] * factor[i]
        pivot = 1 / (1 - left * ratio)
        out[i] = last = (load[i] * factor[i] - left * last) * pivot
        above[i] = ratio = right * pivot
    size = magnitude(last)
    for i in range(len(indptr) - 3, -1, -1):
        out[i] = last = out[i] - above[i] * last
        size = max(size, magnitude(last))
    return size
