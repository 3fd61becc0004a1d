"""The nodes of Lagrange elements, numbered the same way on any number of ranks."""

import math
from dataclasses import dataclass
from functools import cache
from itertools import combinations, permutations, product

import basix
import numpy as np

from ecotone.habitat.mesh.geometry import Geometry, right_handed, row_numbers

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


def added_parents(dimension: int, degree: int) -> np.ndarray:
    """For each node of a cell beyond its corners, the `degree` corners whose mean it is."""
    weights = lattice(dimension, degree)[dimension + 1 :]
    return np.array([np.repeat(range(dimension + 1), w) for w in weights], int).reshape(-1, degree)


def pieces(dimension: int, degree: int) -> np.ndarray:
    """A cell as smaller straight ones, which have every node as a corner."""
    # In running sums of the weights, a cell is one of the simplices that split a cube.
    weights = lattice(dimension, degree)
    local = {tuple(np.cumsum(w[:-1]).tolist()): index for index, w in enumerate(weights)}
    found = []
    for start in product(range(degree), repeat=dimension):
        for path in permutations(range(dimension)):
            steps = np.vstack([start, np.eye(dimension, dtype=int)[list(path)]])
            corners = [tuple(corner) for corner in np.cumsum(steps, axis=0).tolist()]
            if all(corner in local for corner in corners):
                found.append([local[corner] for corner in corners])
    return np.array(found)


@dataclass(frozen=True)
class Nodes:
    points: np.ndarray  # the mesh's vertices come first
    cells: np.ndarray  # in Basix's order within a cell
    degree: int
    parents: np.ndarray  # of each later point: the vertices whose mean it is, with repeats, sorted

    @property
    def dimension(self) -> int:
        return int(self.points.shape[1])

    def linear_cells(self) -> np.ndarray:
        if self.degree == 1:
            return self.cells
        cells = self.cells[:, pieces(self.dimension, self.degree)]
        return right_handed(self.points, cells.reshape(-1, self.dimension + 1))


def number_nodes(geometry: Geometry, degree: int) -> Nodes:
    vertices = right_handed(geometry.points, geometry.cells)
    if degree == 1:
        return Nodes(geometry.points, vertices, degree, np.zeros((0, 1), dtype=np.int64))
    corners = added_parents(geometry.dimension, degree)
    keys = np.sort(vertices[:, corners].reshape(-1, degree), axis=1)
    numbers = row_numbers(keys)
    added = np.empty((numbers.max(initial=-1) + 1, degree), dtype=np.int64)
    added[numbers] = keys
    cells = len(geometry.points) + numbers.reshape(len(vertices), len(corners))
    points = np.concatenate([geometry.points, geometry.centres(added)])
    return Nodes(points, np.hstack([vertices, cells]), degree, added)


def count_nodes(geometry: Geometry, parts: int) -> int:
    """Once each edge has so many `parts`: the vertices, and those inside edges, faces and cells."""
    count = len(geometry.points)
    for corners in range(2, min(geometry.dimension + 1, parts) + 1):
        faces = geometry.cells[:, list(combinations(range(geometry.dimension + 1), corners))]
        distinct = row_numbers(np.sort(faces.reshape(-1, corners), axis=1)).max() + 1
        count += int(distinct) * math.comb(parts - 1, corners - 1)
    return count
