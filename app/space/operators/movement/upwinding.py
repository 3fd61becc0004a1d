"""Discrete upwinding as a term of the weak form, so that forms stay complete.

With elements of degree 1, u_j - u_i is grad u . e along the edge e from node i to node j. So a
diffusion d that is added along that edge is the tensor d e e^T, spread over the cells around it.
"""

from itertools import combinations

import numpy as np
import ufl
from dolfinx import fem

from ecotone.kernels.cache import compile_form
from ecotone.space.operators.movement.transport import Transport
from ecotone.space.operators.state import Stage

_ROUNDING = 1e-14  # of a cell's entries: added too, so that none is left just above 0


class ArtificialDiffusion:
    """Collective. What `transport` adds to its matrix, as a tensor in each cell."""

    def __init__(self, transport: Transport) -> None:
        self.transport, self.space = transport, transport.space
        space, movement = self.space, transport.functions.movement
        shape = space.dimension, space.dimension
        self._tensor = fem.Function(fem.functionspace(space.mesh, ("DG", 0, shape)))
        self._plain = compile_form(movement.form(space.u, space.v), space.comm)
        cellwise = fem.functionspace(space.mesh, ("DG", 0))
        squares = sum(ufl.inner(c, c) for c in (movement.D, movement.w) if c is not None)
        self._size = compile_form(squares * ufl.TestFunction(cellwise) * movement.dx, space.comm)
        self._slots = cellwise.dofmap.list[space.cell_order, 0]
        first, last = np.array(list(combinations(range(space.dimension + 1), 2))).T
        self._edges = space.places[space.corners[:, last]] - space.places[space.corners[:, first]]
        self._entries = [
            space.pattern.find(space.cells[:, rows], space.cells[:, columns])
            for rows, columns in ((first, last), (last, first))
        ]

    def form(self, u: ufl.Argument, v: ufl.Argument) -> ufl.Form:
        dx = self.transport.functions.movement.dx
        return ufl.inner(self._tensor * ufl.grad(u), ufl.grad(v)) * dx

    def update(self, stage: Stage) -> None:
        space = self.space
        upwinded = self.transport.matrix(stage)
        self.transport.functions.coefficients.update(stage)
        plain = space.assemble_matrix(self._plain)
        added = self._on_edges(plain - upwinded).clip(min=0)
        sizes = np.abs(self._on_edges(plain)).max(axis=1, keepdims=True)
        margin = _ROUNDING * sizes * added.any(axis=1, keepdims=True)
        # A barrier's cells take no share: their rounding would let a population through.
        moves = 1.0 * (fem.assemble_vector(self._size).array[self._slots, None] > 0)
        weights = moves * (added / self._sharing(moves).clip(min=1) + margin)
        tensors = np.einsum("ce,cei,cej->cij", weights, self._edges, self._edges)
        values = self._tensor.x.array.reshape(-1, space.dimension, space.dimension)
        values[self._slots] = tensors / space.volumes[:, None, None]

    def _on_edges(self, values: np.ndarray) -> np.ndarray:
        """(cells, edges), from the entries in this rank's own rows."""
        pattern = self.space.pattern
        whole = np.zeros(len(pattern.indices))
        whole[: pattern.count] = values[: pattern.count]
        pattern.ghost_rows.forward(whole)
        return np.asarray(whole[self._entries[0]])

    def _sharing(self, counted: np.ndarray) -> np.ndarray:
        """How many of the `counted` cells, on any rank, have each edge."""
        pattern = self.space.pattern
        counts = np.zeros(len(pattern.indices))
        for entries in self._entries:
            np.add.at(counts, entries, counted)
        pattern.ghost_rows.reverse(counts)
        return self._on_edges(counts)
