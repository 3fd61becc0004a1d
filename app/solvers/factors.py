"""LU factors of one step's matrices, kept as a preconditioner for many steps.

Each species has a SIMD lane: the last axis of an array. One pass then solves for all of them.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array

from ecotone.kernels.native import LANES, Loops, Struct
from ecotone.space.space import Space

_NEGLIGIBLE = 1e-3  # in a factor with unit diagonal; the matrices drift further than this

loops = Loops("sparse")


def compressed(starts: np.ndarray, columns: np.ndarray, values: np.ndarray) -> Struct:
    """A CSR matrix for the compiled loops. It shares `values`, if those are in single precision."""
    return loops.struct(
        "Rows",
        count=len(starts) - 1,
        values=values.astype(np.float32, copy=False),
        starts=starts.astype(np.int32),
        columns=columns.astype(np.int32),
    )


class _Triangle(NamedTuple):
    """One substitution: x[i] = scales[n] b[i] - (row n) x, for each i = order[n] in turn."""

    rows: Struct
    order: np.ndarray
    scales: np.ndarray


class Factors:
    """SuperLU's factors without pivoting, in single precision and without their smallest entries.

    On one rank only.
    """

    def __init__(self, space: Space, values: np.ndarray, species: int) -> None:
        from scipy.sparse.linalg import splu

        lower, upper = [], []
        lower_scales, upper_scales = np.zeros((2, space.size, LANES))
        for lane in range(species):
            # The ordering depends on the pattern alone, so it is the same in every lane.
            factors = splu(
                csc_array(space.pattern.matrix(values[:, lane])),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0,
                options={"SymmetricMode": True},
            )
            lower_scales[:, lane] = 1
            upper_scales[:, lane] = 1 / factors.U.diagonal()
            lower.append(factors.L)
            upper.append(diags_array(upper_scales[:, lane]) @ factors.U)
        node_of_row = np.argsort(factors.perm_c)
        downwards = np.arange(space.size)
        self._lower = _triangle(lower, lower_scales, downwards, node_of_row)
        self._upper = _triangle(upper, upper_scales, downwards[::-1], node_of_row)

    def apply(self, b: np.ndarray, x: np.ndarray) -> None:
        """Forward and back substitution, into `x`."""
        loops.substitute(*self._lower, b, x)
        loops.substitute(*self._upper, x, x)


def _triangle(
    factors: list[csr_array], scales: np.ndarray, order: np.ndarray, node_of_row: np.ndarray
) -> _Triangle:
    """Merge each lane's unit triangular factor into one CSR matrix, with its rows in `order`."""
    size = len(order)
    lanes = []  # of each: its entries' keys, row * size + column, and their values
    for factor in factors:
        entries = csr_array(factor)[order].tocoo()
        off_diagonal = entries.col != order[entries.row]
        kept = off_diagonal & (np.abs(entries.data) > _NEGLIGIBLE)
        lane_keys = entries.row[kept].astype(np.int64) * size + entries.col[kept]
        lanes.append((lane_keys, entries.data[kept]))

    # The union of the patterns. np.unique would hash the keys, which is slower.
    keys = np.sort(np.concatenate([lane_keys for lane_keys, _ in lanes]))
    keys = keys[np.diff(keys, prepend=-1) > 0]
    rows, columns = np.divmod(keys, size)

    # The loop needs rows of even length, so an odd one ends in a 0 at the first node solved.
    lengths = np.bincount(rows, minlength=size)
    padding = lengths % 2
    padding_before = np.cumsum(padding) - padding
    indptr = np.concatenate([[0], np.cumsum(lengths + padding)])
    places = np.arange(len(keys)) + padding_before[rows]
    indices = np.full(indptr[-1], node_of_row[order[0]], dtype=np.uint32)
    indices[places] = node_of_row[columns]
    values = np.zeros((indptr[-1], LANES), dtype=np.float32)
    for lane, (lane_keys, data) in enumerate(lanes):
        values[places[np.searchsorted(keys, lane_keys)], lane] = data
    return _Triangle(compressed(indptr, indices, values), node_of_row[order], scales[order])
