"""Values of fields at given points."""

import numpy as np
from dolfinx import geometry
from mpi4py import MPI
from scipy.sparse import csr_array

from ecotone.habitat.mesh.geometry import reference_coordinates
from ecotone.habitat.mesh.nodes import element
from ecotone.parallel import reduced
from ecotone.space.space import Space


def probe(space: Space, points: np.ndarray) -> csr_array:
    """Summed over ranks, this matrix times a field gives its values. Collective.

    A point just outside the mesh, as on a curved shore, takes the nearest cell's polynomial.
    """
    count, dimension = len(points), space.dimension
    if dimension == 0 or count == 0 or len(space.cells) == 0:
        distance, rows = np.full(count, np.inf if dimension else 0.0), np.zeros((count, 1), int)
        weights = np.ones((count, 1))
    else:
        mesh, cells = space.mesh, np.arange(len(space.cells), dtype=np.int32)
        trees = (
            geometry.bb_tree(mesh, dimension),
            geometry.create_midpoint_tree(mesh, dimension, cells),
        )
        nearest = geometry.compute_closest_entity(
            *trees, mesh, np.pad(points, [(0, 0), (0, 3 - dimension)])
        )
        nearest = np.argsort(space.cell_order)[nearest]
        rows = space.cells[nearest]
        reference = reference_coordinates(space.places[space.corners[nearest]], points)
        distance = np.maximum(-reference.min(axis=1), reference.sum(axis=1) - 1).clip(min=0)
        weights = element(dimension, space.degree).tabulate(0, reference)[0, :, :, 0]
    mine = distance <= reduced(space.comm, distance, MPI.MIN)
    weights = weights * (mine / reduced(space.comm, mine))[:, None]
    indptr = rows.shape[1] * np.arange(count + 1)
    return csr_array((weights.ravel(), rows.ravel(), indptr), shape=(count, max(1, space.size)))[
        :, : space.size
    ]
