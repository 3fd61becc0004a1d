"""Periodic sides: a node on the high side of such an axis is an image of one on the low side.

DOLFINx gets a topology without the images, and a geometry with them. Files keep them too, so a
field is stored whole.
"""

from typing import Any

import numpy as np
import ufl
from dolfinx import common, cpp
from dolfinx import mesh as dolfinx_mesh

from ecotone.habitat.mesh.nodes import Nodes
from ecotone.habitat.mesh.shapes import block_points
from ecotone.inputs.values import Domain
from ecotone.parallel import Comm, evened, fetch


class Seams:
    """Collective. The nodes of a block fill a lattice, and are looked up by their place in it."""

    def __init__(self, comm: Comm, domain: Domain, nodes: Nodes, ids: np.ndarray) -> None:
        self.comm, self.domain = comm, domain
        self._last = nodes.degree * np.array(domain.cells)
        places = self._places(nodes.points)
        self._ids = evened(comm, self._flat(places), ids, int(np.prod(self._last + 1)))
        for axis in domain.periodic:
            places[:, axis] %= self._last[axis]
        self.originals = fetch(comm, self._ids, self._flat(places))  # an id for each of `nodes`

    def _places(self, points: np.ndarray) -> np.ndarray:
        low, high = np.transpose(self.domain.bounds)
        return np.asarray(np.rint((points - low) / (high - low) * self._last), dtype=np.int64)

    def _flat(self, places: np.ndarray) -> np.ndarray:
        return np.asarray(np.ravel_multi_index(tuple(places.T), self._last + 1))

    def with_images(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ids of these nodes and of all their images, and which of them each one shows."""
        places, shown = self._places(points), np.arange(len(points))
        for axis in self.domain.periodic:
            low = places[:, axis] == 0
            images = places[low]
            images[:, axis] = self._last[axis]
            places, shown = np.concatenate([places, images]), np.concatenate([shown, shown[low]])
        return fetch(self.comm, self._ids, self._flat(places)), shown

    def unwrapped(self, mesh: Any, corners: np.ndarray) -> Any:
        """The mesh with each cell in its true place. `corners` are the ids, images included."""
        ids, cells = np.unique(corners, return_inverse=True)
        geometry = dolfinx_mesh.create_geometry(
            common.IndexMap(self.comm, len(ids)), cells.astype(np.int32), mesh.geometry.cmaps[0],
            np.ascontiguousarray(block_points(self.domain, ids)), ids,
        )  # fmt: skip
        whole = cpp.mesh.Mesh_float64(self.comm, mesh.topology._cpp_object, geometry._cpp_object)
        return dolfinx_mesh.Mesh(whole, ufl.Mesh(mesh.ufl_domain().ufl_coordinate_element()))
