"""Compiled assembly with consistent mass, for several species in one pass over the cells."""

from collections.abc import Mapping, Sequence

import numpy as np

from ecotone.formulas.expression import DENSITY, ONE, SPACE, Expr
from ecotone.formulas.symbolic import Builder, trace
from ecotone.habitat.sampling import Sampler
from ecotone.kernels.cache import compiled, tight
from ecotone.kernels.intrinsics import LANES, call, get, magnitude, put
from ecotone.kernels.pointwise import Kernel
from ecotone.space.operators.state import Stage, located
from ecotone.space.quadrature import BLOCK, Quadrature
from ecotone.space.space import Space


def _mixture(node: Expr) -> list[tuple[Expr, Expr]] | None:
    """(factor, density) pairs, if `node` is a sum of densities with factors of time alone."""
    if node.op not in ("neg", "+", "*"):
        return [(ONE, node)] if node.op == "density" else None
    match node.op, [_mixture(arg) for arg in node.args if arg.needs & DENSITY]:
        case "neg", [[*a]]:
            return [(-factor, leaf) for factor, leaf in a]
        case "+", [[*a], [*b]]:
            return a + b
        case "*", [[*a]]:
            other = next(arg for arg in node.args if not arg.needs & DENSITY)
            return None if other.needs & SPACE else [(other * factor, leaf) for factor, leaf in a]
    return None


class CellAssembler:
    """Each sum of densities, such as the crowding, is formed and interpolated once for all."""

    def __init__(
        self,
        space: Space,
        rule: Quadrature,
        sampler: Sampler,
        index: Mapping[str, int],
        builders: Sequence[Builder],
        width: int,
    ) -> None:
        self.space, self.tables, self.width = space, rule.tables, width
        self.kernels = kernels = [
            Kernel(trace(builder), sampler, lambda node: _mixture(node) is not None)
            for builder in builders
        ]
        states = list(dict.fromkeys(state for kernel in kernels for state in kernel.states))
        terms = [(k, *term) for k, state in enumerate(states) for term in _mixture(state) or ()]
        self._places = np.column_stack(
            [
                located([leaf for _, _, leaf in terms], index),
                np.array([k for k, _, _ in terms], int),
            ]
        )
        self._states = np.zeros((len(states), space.size))
        # One table of scalars: the factors of the sums, then each kernel's own.
        self._scalars = [factor for _, factor, _ in terms]
        self._plan = np.zeros((len(kernels), 4), dtype=np.int64)
        self._inputs = np.zeros((len(kernels), max(len(k.states + k.fields) for k in kernels)), int)
        for plan, inputs, kernel in zip(self._plan, self._inputs, kernels, strict=True):
            plan[:] = kernel.address, len(kernel.states), len(kernel.fields), len(self._scalars)
            inputs[: len(kernel.states)] = [states.index(state) for state in kernel.states]
            self._scalars += kernel.scalars
        self._stale = True

    def add(
        self, stage: Stage, start: np.ndarray | None = None, values: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        space, scalars = self.space, stage.scalars(self._scalars)
        for inputs, kernel in zip(self._inputs, self.kernels, strict=True) if self._stale else ():
            inputs[len(kernel.states) :][: len(kernel.fields)] = kernel.field_addresses(stage.t)
        self._stale = any(kernel.moving for kernel in self.kernels)
        _mix(stage.store, stage.turn, self._places, scalars, self._states)
        vectors = np.zeros((space.size, self.width))
        start, matrices = (vectors[:0] if array is None else array for array in (start, values))
        matrices[space.pattern.count :] = 0
        given = self._plan, self._inputs, self._states, scalars
        lowest = _assemble(*given, *self.tables, start, matrices, vectors)
        if values is not None:
            space.pattern.ghost_rows.reverse(values.T)
        space.halo.reverse(vectors.T)
        return vectors, lowest


@compiled
def _mix(
    store: np.ndarray, turn: int, places: np.ndarray, factors: np.ndarray, states: np.ndarray
) -> None:
    states[:] = 0
    for k in range(len(places)):
        field, out = store[(turn + places[k, 0]) % len(store), places[k, 1]], states[places[k, 2]]
        factor = factors[k]
        for j in range(len(out)):
            out[j] += factor * field[j]


@compiled
def _assemble(
    plan: np.ndarray, inputs: np.ndarray, states: np.ndarray, scalars: np.ndarray,
    cells: np.ndarray, positions: np.ndarray, reach: np.ndarray, pairs: np.ndarray,
    volumes: np.ndarray, basis: np.ndarray, weighted: np.ndarray, products: np.ndarray,
    start: np.ndarray, matrices: np.ndarray, vectors: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """Block by block, so that everything between nodes and matrices stays in cache."""
    (points, nodes), width = basis.shape, vectors.shape[1]
    at_nodes, at_points = np.empty((nodes, BLOCK)), np.empty((len(states), points, BLOCK))
    terms = np.zeros((2, width, points, BLOCK))  # keep and load
    woven, sums = np.empty((points, BLOCK * width)), np.empty((len(products), BLOCK * width))
    addresses, lowest = np.empty(2 + inputs.shape[1], np.int64), np.full(width, magnitude(np.inf))
    source, target = start.reshape(-1), matrices.reshape(-1)
    bytes_per_block = 8 * points * BLOCK
    for block in range(len(cells)):
        for k in range(len(states)):
            for j in range(nodes):
                for c in range(BLOCK):
                    at_nodes[j, c] = states[k, cells[block, j, c]]
            np.dot(basis, at_nodes, at_points[k])
        for lane in range(len(plan)):
            addresses[0] = terms.ctypes.data + bytes_per_block * lane
            addresses[1] = addresses[0] + bytes_per_block * width
            for k in range(plan[lane, 1]):
                addresses[2 + k] = at_points.ctypes.data + bytes_per_block * inputs[lane, k]
            for k in range(plan[lane, 1], plan[lane, 1] + plan[lane, 2]):
                addresses[2 + k] = inputs[lane, k] + bytes_per_block * block
            numbers = scalars.ctypes.data + 8 * plan[lane, 3]
            call(plan[lane, 0], (points * BLOCK, addresses.ctypes.data, numbers))
            low = lowest[lane]
            for q in range(points):
                for c in range(BLOCK):
                    keep = terms[0, lane, q, c]
                    low = min(low, magnitude(keep) if keep > 0 else 0)
            lowest[lane] = low
        _weave(terms[1], volumes[block], woven)
        np.dot(weighted, woven, sums[:nodes])
        for j in range(nodes):
            _scatter(sums, j, cells, block, j, vectors)
        if len(matrices):
            for entry in range(
                np.uint64(width * reach[block]), np.uint64(width * reach[block + 1])
            ):
                target[entry] = source[entry]
            _weave(terms[0], volumes[block], woven)
            np.dot(products, woven, sums)
            for j in range(len(pairs)):
                _scatter(sums, np.int64(pairs[j]), positions, block, j, matrices)
    return lowest.view(np.float64)


@tight
def _weave(terms: np.ndarray, volumes: np.ndarray, woven: np.ndarray) -> None:
    """Weigh each cell by its volume, and put the species side by side."""
    for q in range(len(woven)):
        if len(terms) == LANES:
            for c in range(BLOCK):
                for lane in range(LANES):
                    woven[q, LANES * c + lane] = terms[lane, q, c] * volumes[c]
        else:
            for c in range(BLOCK):
                woven[q, c] = terms[0, q, c] * volumes[c]


@tight
def _scatter(
    sums: np.ndarray, row: int, places: np.ndarray, block: int, j: int, out: np.ndarray
) -> None:
    if out.shape[1] == LANES:
        for c in range(BLOCK):
            place = places[block, j, c]
            put(out, place, get(out, place) + get(sums, BLOCK * row + c))
    else:
        for c in range(BLOCK):
            out[places[block, j, c], 0] += sums[row, c]
