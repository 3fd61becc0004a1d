"""Sparse kernels for `LANES` species at once. Vectors are (nodes, LANES).

A sparse product waits on its indices and on each sum, not on arithmetic, so four species cost
little more than one.
"""

import numpy as np

from ecotone.kernels.cache import compiled
from ecotone.kernels.intrinsics import LANES, get, put, spread

Rows = tuple[np.ndarray, np.ndarray, np.ndarray]  # starts, columns (unsigned) and values


@compiled
def subtract_product(
    indptr: np.ndarray, indices: np.ndarray, values: np.ndarray,
    b: np.ndarray, x: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """out = b - A x. An empty `b` is 0."""
    for i in range(len(indptr) - 1):
        left = get(b, i) if len(b) else spread(0.0)
        for k in range(np.uint32(indptr[i]), np.uint32(indptr[i + 1])):
            left -= get(values, k) * get(x, np.uint32(indices[k]))
        put(out, i, left)


@compiled
def relax_forward(lower: Rows, inverse: np.ndarray, b: np.ndarray, x: np.ndarray) -> None:
    """A Gauss-Seidel sweep from zero. The rows are divided by their diagonal, 1 / `inverse`."""
    indptr, indices, values = lower
    for i in range(len(inverse)):
        left = get(b, i) * get(inverse, i)
        for k in range(indptr[i], indptr[i + 1]):
            left -= get(values, k) * get(x, indices[k])
        put(x, i, left)


@compiled
def relax_backward(
    lower: Rows, upper: Rows, inverse: np.ndarray, b: np.ndarray, x: np.ndarray
) -> None:
    for i in range(len(inverse) - 1, -1, -1):
        left = get(b, i) * get(inverse, i)
        for k in range(lower[0][i], lower[0][i + 1]):
            left -= get(lower[2], k) * get(x, lower[1][k])
        for k in range(upper[0][i], upper[0][i + 1]):
            left -= get(upper[2], k) * get(x, upper[1][k])
        put(x, i, left)


@compiled
def restrict(
    upper: Rows, inverse: np.ndarray, interpolation: Rows, x: np.ndarray, coarse: np.ndarray
) -> None:
    """The residual after `relax_forward`, which has balanced all but the upper triangle."""
    (indptr, indices, values), (starts, parents, shares) = upper, interpolation
    coarse[:] = 0
    for i in range(len(inverse)):
        left = spread(0.0)
        for k in range(indptr[i], indptr[i + 1]):
            left -= get(values, k) * get(x, indices[k])
        left /= get(inverse, i)
        for k in range(starts[i], starts[i + 1]):
            put(coarse, parents[k], get(coarse, parents[k]) + spread(shares[k]) * left)


@compiled
def prolong(interpolation: Rows, coarse: np.ndarray, x: np.ndarray) -> None:
    starts, parents, shares = interpolation
    for i in range(len(starts) - 1):
        total = get(x, i)
        for k in range(starts[i], starts[i + 1]):
            total += spread(shares[k]) * get(coarse, parents[k])
        put(x, i, total)


@compiled
def substitute(
    rows: np.ndarray, indptr: np.ndarray, indices: np.ndarray, values: np.ndarray,
    scales: np.ndarray, b: np.ndarray, x: np.ndarray,
) -> None:  # fmt: skip
    """x[i] = scales[n] b[i] - (row n) x for each i = rows[n] in turn: a triangular solve."""
    for n in range(len(rows)):
        even, odd = get(scales, n) * get(b, rows[n]), spread(0.0)
        for k in range(np.int64(indptr[n]), np.int64(indptr[n + 1]), 2):  # rows have even length
            even -= get(values, k) * get(x, indices[np.uint64(k)])
            odd -= get(values, k + 1) * get(x, indices[np.uint64(k + 1)])
        put(x, rows[n], even + odd)


@compiled
def dots(count: int, a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    """a.b and a.c over the first `count` nodes."""
    first = second = spread(0.0)
    for i in range(count):
        first, second = first + get(a, i) * get(b, i), second + get(a, i) * get(c, i)
    result = np.empty((2, LANES))
    put(result, 0, first)
    put(result, 1, second)
    return result


@compiled
def blend(own: np.ndarray, out: np.ndarray, other: np.ndarray, x: np.ndarray) -> None:
    """out = own out + other x, with one factor per lane."""
    a, b = get(own, 0), get(other, 0)
    for i in range(len(out)):
        put(out, i, a * get(out, i) + b * get(x, i))
