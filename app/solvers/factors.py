"""Factors for a bundle of species, built from one step's matrices and kept for many."""

import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array

from ecotone.kernels.native import LANES, Loops, Struct
from ecotone.space.space import Space

_NEGLIGIBLE = 1e-3  # in a factor with unit diagonal; the matrices drift further than this

loops = Loops("sparse")


def compressed(starts: np.ndarray, columns: np.ndarray, values: np.ndarray) -> Struct:
    """Rows for the loops. `values` are shared, if they are in single precision."""
    numbers = {"starts": starts.astype(np.int32), "columns": columns.astype(np.int32)}
    values = values.astype(np.float32, copy=False)
    return loops.struct("Rows", count=len(starts) - 1, values=values, **numbers)


class Factors:
    """LU factors in single precision, on one rank."""

    def __init__(self, space: Space, values: np.ndarray, species: int) -> None:
        from scipy.sparse.linalg import splu

        lower, upper, scales = [], [], np.zeros((2, space.size, LANES))
        for lane in range(species):
            # The ordering depends on the pattern alone, so it is the same in every lane.
            factors = splu(
                csc_array(space.pattern.matrix(values[:, lane])),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0,
                options={"SymmetricMode": True},
            )
            scales[0, :, lane], scales[1, :, lane] = 1, 1 / factors.U.diagonal()
            lower.append(factors.L)
            upper.append(diags_array(scales[1, :, lane]) @ factors.U)
        nodes, steps = np.argsort(factors.perm_c), np.arange(space.size)
        self._passes = [
            _triangle(lower, scales[0], steps, nodes),
            _triangle(upper, scales[1], steps[::-1], nodes),
        ]

    def apply(self, b: np.ndarray, x: np.ndarray) -> None:
        loops.substitute(*self._passes[0], b, x)
        loops.substitute(*self._passes[1], x, x)


def _triangle(
    factors: list[csr_array], scales: np.ndarray, steps: np.ndarray, nodes: np.ndarray
) -> tuple[Struct, np.ndarray, np.ndarray]:
    """The arguments of `substitute` for these unit triangular factors, row `steps[0]` first."""
    size, entries = len(steps), []
    for factor in factors:
        each = csr_array(factor)[steps].tocoo()
        kept = (np.abs(each.data) > _NEGLIGIBLE) & (each.col != steps[each.row])
        entries.append((each.row[kept].astype(np.int64) * size + each.col[kept], each.data[kept]))
    keys = np.sort(np.concatenate([key for key, _ in entries]))
    keys = keys[np.diff(keys, prepend=-1) > 0]  # np.unique would hash them, which is slower
    rows, columns = np.divmod(keys, size)
    counts = np.bincount(rows, minlength=size)
    indptr = np.concatenate([[0], np.cumsum(counts + counts % 2)])
    places = np.arange(len(keys)) + (np.cumsum(counts % 2) - counts % 2)[rows]
    indices = np.full(indptr[-1], nodes[steps[0]], dtype=np.uint32)
    indices[places] = nodes[columns]
    values = np.zeros((indptr[-1], LANES), dtype=np.float32)
    for lane, (key, data) in enumerate(entries):
        values[places[np.searchsorted(keys, key)], lane] = data
    return compressed(indptr, indices, values), nodes[steps], scales[steps]
