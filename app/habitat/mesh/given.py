"""A mesh that was handed over in Python, as a Gmsh file that `domain.file` can name."""

from pathlib import Path

import numpy as np

from ecotone.errors import InputError
from ecotone.habitat.mesh.cleaning import merged
from ecotone.habitat.mesh.geometry import Geometry, exterior_facets, row_numbers
from ecotone.habitat.mesh.shapes import BOX_SIDES

_MESHIO_CELLS = "vertex", "line", "triangle", "tetra"


def in_order(points: np.ndarray, cells: np.ndarray) -> tuple[Geometry, np.ndarray]:
    """The mesh with its vertices sorted by position, and the new number of each of `points`.

    So one mesh gives one file, however it was numbered and shared among ranks.
    """
    if not np.isfinite(points).all():
        raise InputError("mesh: some of its coordinates are not finite; make it again")
    numbers = row_numbers(points)
    vertices = points[np.argsort(numbers)].astype(float)
    joined, distinct = merged(vertices, np.arange(len(vertices)))
    if len(distinct) < len(vertices):  # the reader of mesh files would close a slit in silence
        spot = distinct[np.bincount(joined).argmax()].tolist()
        raise InputError(f"mesh: has two vertices at {spot}; merge them, or give the slit a width")
    cells = np.sort(numbers[cells], axis=1)
    cells = cells[np.argsort(row_numbers(cells))]
    rounding = 4 * np.finfo(points.dtype).eps * np.abs(vertices).max(axis=0)
    return Geometry(vertices, cells, _box_sides(vertices, cells, rounding)), numbers


def _box_sides(points: np.ndarray, cells: np.ndarray, slack: np.ndarray) -> dict[str, np.ndarray]:
    """The boundary's facets in each face of the bounding box that has any."""
    facets, sides = exterior_facets(cells), {}
    for axis, x in enumerate(points.T):
        for name, end in zip(BOX_SIDES[axis], (x.min(), x.max()), strict=True):
            on_face = np.abs(x - end) <= max(slack[axis], 1e-9 * np.ptp(x))
            sides[name] = facets[on_face[facets].all(axis=1)]
    return {name: side for name, side in sides.items() if len(side)}


def write_gmsh(path: Path, geometry: Geometry) -> None:
    import meshio

    dimension, sides = geometry.dimension, geometry.sides
    blocks = [(_MESHIO_CELLS[dimension], geometry.cells)]
    blocks += [(_MESHIO_CELLS[dimension - 1], facets) for facets in sides.values()]
    groups = [np.full(len(cells), number) for number, (_, cells) in enumerate(blocks)]
    mesh = meshio.Mesh(
        np.pad(geometry.points, [(0, 0), (0, 3 - dimension)]),
        blocks,
        cell_data={"gmsh:physical": groups, "gmsh:geometrical": [each + 1 for each in groups]},
        field_data={name: [number, dimension - 1] for number, name in enumerate(sides, start=1)},
    )
    meshio.gmsh.write(path, mesh, fmt_version="2.2", binary=True)
