"""The nodes of Lagrange elements, numbered the same way on any number of ranks."""

from dataclasses import dataclass
from functools import cache
from itertools import permutations, product

import basix
import numpy as np

from ecotone.habitat.geometry import Geometry, right_handed, row_numbers

CELLS = {1: "interval", 2: "triangle", 3: "tetrahedron"}


@cache
def element(dimension: int, degree: int) -> basix.finite_element.FiniteElement:
    # Evenly spaced nodes, as VTK expects them.
    cell, spacing = basix.CellType[CELLS[dimension]], basix.LagrangeVariant.equispaced
    return basix.create_element(basix.ElementFamily.P, cell, degree, spacing)


def barycentric(reference: np.ndarray) -> np.ndarray:
    return np.column_stack([1 - reference.sum(axis=1), reference])


def lattice(dimension: int, degree: int) -> np.ndarray:
    """Each node of a cell as whole-number weights of the corners, which sum to `degree`."""
    if dimension == 0:
        return np.array([[degree]])
    return np.asarray(np.rint(degree * barycentric(element(dimension, degree).points)), dtype=int)


@dataclass(frozen=True)
class Nodes:
    points: np.ndarray  # the mesh's vertices come first
    cells: np.ndarray  # in Basix's order within a cell
    degree: int

    @property
    def dimension(self) -> int:
        return int(self.points.shape[1])

    def linear_cells(self) -> np.ndarray:
        """Smaller straight cells that have every node as a corner."""
        dimension, degree = self.dimension, self.degree
        if degree == 1:
            return self.cells
        # In running sums of the weights, a cell is one of the simplices that split a cube.
        weights = lattice(dimension, degree)
        local = {tuple(np.cumsum(w[:-1]).tolist()): index for index, w in enumerate(weights)}
        pieces = []
        for start in product(range(degree), repeat=dimension):
            for path in permutations(range(dimension)):
                steps = np.vstack([start, np.eye(dimension, dtype=int)[list(path)]])
                corners = [tuple(corner) for corner in np.cumsum(steps, axis=0).tolist()]
                if all(corner in local for corner in corners):
                    pieces.append([local[corner] for corner in corners])
        return right_handed(self.points, self.cells[:, pieces].reshape(-1, dimension + 1))


def number_nodes(geometry: Geometry, degree: int) -> Nodes:
    vertices = right_handed(geometry.points, geometry.cells)
    if degree == 1:
        return Nodes(geometry.points, vertices, degree)
    corners = geometry.dimension + 1
    # A node is the mean of `degree` vertices, with repeats; that list is its identity.
    parents = [np.repeat(range(corners), w) for w in lattice(geometry.dimension, degree)[corners:]]
    keys = np.sort(vertices[:, parents].reshape(-1, degree), axis=1)
    numbers = row_numbers(keys)
    added = np.empty((numbers.max() + 1, degree), dtype=np.int64)
    added[numbers] = keys
    cells = len(geometry.points) + numbers.reshape(len(geometry.cells), -1)
    points = np.concatenate([geometry.points, geometry.centres(added)])
    return Nodes(points, np.hstack([vertices, cells]), degree)


def count_nodes(geometry: Geometry, degree: int) -> int:
    return len(number_nodes(geometry, degree).points)
