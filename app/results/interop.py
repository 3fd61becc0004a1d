"""A user's DOLFINx mesh into a run, and a run's fields back as DOLFINx functions."""

import hashlib
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import GhostMode, Mesh, create_cell_partitioner, create_mesh
from mpi4py import MPI

from ecotone.errors import InputError
from ecotone.habitat.mesh.geometry import Geometry, find_simplices
from ecotone.habitat.mesh.given import in_order, write_gmsh
from ecotone.habitat.mesh.nodes import CELLS, added_parents, barycentric, number_nodes
from ecotone.inputs.scenario import Scenario, ScenarioLike, load, setup_of
from ecotone.parallel import Comm, even_edges, on_root, shared_errors, world
from ecotone.results.folder import GIVEN_MESH

_REPLACED = "shape", "x", "y", "z", "cells", "radius", "size", "layer"  # keys of [domain]


class NumberedMesh(NamedTuple):
    mesh: Mesh
    corners: np.ndarray  # of this rank's cells, ghosts too, by the habitat's numbers


def ranks_of(mesh: Mesh) -> Comm:
    """A mesh's own communicator is freed with it, so one that lasts is preferred."""
    if not isinstance(mesh, Mesh):
        raise InputError(
            f"mesh: is a {type(mesh).__name__}; give a dolfinx.mesh.Mesh, such as the `mesh` of"
            " what DOLFINx's Gmsh reader returns, or else name a file as domain.file"
        )
    if _same_ranks(mesh.comm, MPI.COMM_WORLD):
        return world()
    return MPI.COMM_SELF if mesh.comm.size == 1 else MPI.Intracomm(mesh.comm)


def _same_ranks(first: MPI.Comm, second: MPI.Comm) -> bool:
    return first.Compare(second) in (MPI.IDENT, MPI.CONGRUENT)


@contextmanager
def on_mesh(
    scenario: ScenarioLike, mesh: Mesh, comm: Comm | None
) -> Iterator[tuple[Scenario, NumberedMesh, Comm]]:
    """Collective. The scenario with the mesh as its `domain.file`, which lasts for the block.

    The ranks to run on are `comm`, or else the mesh's.
    """
    own = ranks_of(mesh)
    comm = own if comm is None else comm
    with shared_errors(comm):
        geometry, corners = _gathered(mesh, own)
    if not _same_ranks(own, comm):
        geometry = own.bcast(geometry)
        digest = hashlib.sha256(geometry.points.tobytes() + geometry.cells.tobytes()).digest()
        if len(set(comm.allgather(digest))) > 1:
            raise InputError("mesh: differs between the ranks of comm; give them one, or omit comm")

    with ExitStack() as stack:

        def with_file() -> Scenario:
            path = Path(stack.enter_context(TemporaryDirectory())) / GIVEN_MESH
            write_gmsh(path, geometry)
            changes = dict.fromkeys(f"domain.{key}" for key in _REPLACED)
            return load(scenario, changes | {"domain.file": str(path)})

        try:
            loaded = on_root(comm, with_file)
            if setup_of(loaded).place.domain.refine:
                raise InputError("domain.refine: remove it, and give a refined mesh instead")
            yield loaded, NumberedMesh(mesh, corners), comm
        except InputError as error:  # the user named no file
            problems = (re.sub(r"^domain\.file:", "mesh:", each) for each in error.problems)
            raise InputError(*problems) from None


def _require_straight_simplices(mesh: Mesh) -> None:
    dimension = mesh.topology.dim
    kinds = [kind.name for kind in mesh.topology._cpp_object.cell_types]  # a mesh may mix them
    if kinds != [CELLS.get(dimension)]:
        raise InputError(
            f"mesh: has {' and '.join(kinds)} cells; make it of intervals, triangles or tetrahedra"
        )
    if mesh.geometry.dim != dimension:
        raise InputError(
            f"mesh: is {dimension}-D, but embedded in {mesh.geometry.dim}-D space; if it is flat,"
            f" make it with {dimension} coordinate(s), as by gdim={dimension}"
        )
    cmap = mesh.geometry.cmaps[0]
    if cmap.degree > 1:
        variant = basix.LagrangeVariant(cmap.variant)
        reference = basix.ufl.element("P", kinds[0], cmap.degree, variant).basix_element.points
        nodes = mesh.geometry.x[mesh.geometry.dofmaps[0]]
        bulge = np.abs(nodes - barycentric(reference) @ nodes[:, : dimension + 1])
        rounding = 8 * np.finfo(nodes.dtype).eps * np.abs(nodes).max(initial=0)
        if np.any(bulge.max(axis=1) > rounding + 1e-9 * np.ptp(nodes, axis=1).max(1)[:, None]):
            raise InputError(f"mesh: has curved cells of order {cmap.degree}; make it of order 1")


def _gathered(mesh: Mesh, comm: Comm) -> tuple[Any, np.ndarray]:
    """The whole `Geometry` on rank 0, and in its numbers the corners of each rank's cells."""
    with shared_errors(comm):
        _require_straight_simplices(mesh)
    dimension = mesh.topology.dim
    owned = mesh.topology.index_map(dimension).size_local
    nodes, corners = np.unique(mesh.geometry.dofmaps[0][:, : dimension + 1], return_inverse=True)
    ids = mesh.geometry.index_map().local_to_global(nodes)
    parts = comm.gather((ids, mesh.geometry.x[nodes, :dimension], ids[corners[:owned]]))
    geometry = answers = None
    with shared_errors(comm):
        if parts:
            every, points, cells = (np.concatenate(each) for each in zip(*parts, strict=True))
            known, first = np.unique(every, return_index=True)
            if not len(cells):
                raise InputError("mesh: has no cells; give one that has")
            if len(known) != mesh.topology.index_map(0).size_global:
                raise InputError(
                    "mesh: its sides are joined; give a plain one, or no mesh and domain.periodic"
                )
            geometry, numbers = in_order(points[first], np.searchsorted(known, cells))
            answers = [numbers[np.searchsorted(known, part[0])] for part in parts]
    return geometry, comm.scatter(answers)[corners]


class ResultSpace:
    """Collective. A run's Lagrange space, on the mesh that was `given` or else on a new one.

    `points` and `cells` are those of the run's `Result`.
    """

    def __init__(
        self,
        points: np.ndarray,
        cells: np.ndarray,
        degree: int,
        given: NumberedMesh | None,
        comm: Comm,
    ) -> None:
        habitat = _whole_cells(points, cells, degree)
        mesh, nodes = given or _distributed(habitat, comm)
        dimension = habitat.dimension
        if degree > 1:  # any other node is known by the vertices whose mean it is
            parents = nodes[:, added_parents(dimension, degree)]
            added = find_simplices(
                parents.reshape(-1, degree), number_nodes(habitat, degree).parents
            )
            nodes = np.hstack([nodes, len(habitat.points) + added.reshape(parents.shape[:2])])
        # Below degree 3 all variants have the same nodes, and the default equals a user's own.
        variant = basix.LagrangeVariant["equispaced" if degree > 2 else "unset"]
        self.dtype = mesh.geometry.x.dtype
        element = basix.ufl.element("P", CELLS[dimension], degree, variant, dtype=self.dtype)
        self.V = fem.functionspace(mesh, element)
        layout = self.V.dofmap.index_map
        self.nodes = np.zeros(layout.size_local + layout.num_ghosts, dtype=np.int64)
        self.nodes[self.V.dofmap.list] = nodes

    def function(self, name: str, field: np.ndarray) -> fem.Function:
        function = fem.Function(self.V, name=name, dtype=self.dtype)
        function.x.array[:] = field[self.nodes]
        return function


def _whole_cells(points: np.ndarray, pieces: np.ndarray, degree: int) -> Geometry:
    """A cell's pieces are stored together. Its corners are in one each, and are numbered first."""
    dimension = points.shape[1]
    nodes = pieces.reshape(-1, degree**dimension * (dimension + 1))
    cells = np.sort(nodes, axis=1)[:, : dimension + 1].astype(np.int64)
    return Geometry(points[: cells.max() + 1], cells)


def _distributed(habitat: Geometry, comm: Comm) -> NumberedMesh:
    cells, points = (
        rows[slice(*even_edges(comm, len(rows))[comm.rank : comm.rank + 2])]
        for rows in (habitat.cells, habitat.points)
    )
    shape = basix.ufl.element("P", CELLS[habitat.dimension], 1, shape=(habitat.dimension,))
    partitioner = None
    if comm.size > 1:  # with ghost cells, as DOLFINx's own meshes have
        partitioner = create_cell_partitioner(GhostMode.shared_facet, 2)
    mesh = create_mesh(comm, cells, shape, points, partitioner)
    return NumberedMesh(mesh, mesh.geometry.input_global_indices[mesh.geometry.dofmaps[0]])
