"""A rank's share of the finite element space.

Arrays hold the rank's own nodes sorted by position, then its ghosts. In that order a regular
mesh has long runs of equal stencils, which the compiled kernels vectorise.
"""

from copy import copy
from functools import cache, cached_property
from itertools import count
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, graph
from dolfinx import mesh as dolfinx_mesh
from mpi4py import MPI
from scipy.sparse import csr_array

from ecotone.errors import InputError
from ecotone.forms.movement import measure
from ecotone.formulas.expression import REGION, Expr, leaf, number, substitute, total
from ecotone.habitat.mesh.geometry import find_simplices, volumes
from ecotone.habitat.mesh.nodes import CELLS, element, lattice
from ecotone.habitat.sampling import Data, Sampler
from ecotone.habitat.survey import Habitat
from ecotone.inputs.reader import same_name
from ecotone.kernels.cache import compile_form
from ecotone.parallel import Comm, evened, fetch, reduced
from ecotone.space.halo import Halo
from ecotone.space.patch import Patch, patch_of, with_nodes
from ecotone.space.pattern import Pattern
from ecotone.space.periodic import Seams
from ecotone.space.quadrature import Quadrature

_serials = count()
_MOST_NODES = 2**31 - 1  # the stored cells have 32-bit numbers


class Space:
    """Collective. `habitat` exists on rank 0 only.

    `nodes` are those of this rank's patch of cells, and `node_ids` their numbers in the whole.
    `corners` are each cell's rows of `places`. Unlike `points`, those do not wrap round along the
    axes that are `periodic`. `cell_order` has DOLFINx's number of each of the `cells`.
    """

    def __init__(self, comm: Comm, habitat: Habitat | None, degree: int) -> None:
        self.comm, self.habitat, self.degree = comm, habitat, degree
        self.serial = comm.bcast(next(_serials))  # the same on every rank
        patch = patch_of(comm, habitat)
        self.nodes, self.node_ids, self.node_count, _ = with_nodes(comm, patch, degree)
        self.dimension, self.vertex_count = self.nodes.dimension, patch.count
        self.cell_count: int = comm.allreduce(len(self.nodes.cells))
        self.sides = comm.bcast(patch.sides)
        self.data: Data = comm.bcast(habitat and habitat.data)
        self.unit = comm.bcast(habitat and habitat.geometry.frame.unit)
        self.named_points = comm.bcast(habitat and habitat.points)
        self.surveyed = comm.bcast(habitat and habitat.whole)  # rank 0 has seen every cell
        self._require_size()

        domain = comm.bcast(habitat and habitat.place.domain)
        self.periodic: tuple[int, ...] = domain.periodic
        self._seams = Seams(comm, domain, self.nodes, self.node_ids) if self.periodic else None
        own_cells = self._distribute(patch) if self.dimension else self._single_node()
        self.size, self.owned = self.pattern.size, self.pattern.owned
        self.regions = {name: fetch(comm, mask, own_cells) for name, mask in patch.regions.items()}

        if self.periodic:
            self.places = self.mesh.geometry.x[:, : self.dimension]
            self.corners = self.mesh.geometry.dofmaps[0][self.cell_order]
        else:
            self.places, self.corners = self.points, self.cells[:, : self.dimension + 1]
        self.volumes = volumes(self.places, self.corners)
        self.measure = float(reduced(comm, self.volumes.sum()))
        self._quadratures: dict[int | None, Quadrature] = {}
        self._shares: dict[Any, np.ndarray] = {}
        self._side_tags: dict[tuple[str, ...], Any] = {}

    def _require_size(self) -> None:
        if self.node_count > _MOST_NODES:
            raise InputError(f"domain: has more than {_MOST_NODES:,} nodes; use a coarser mesh")
        if self.cell_count < self.comm.size:
            raise InputError(
                f"domain: {self.cell_count} cell(s) cannot be shared by {self.comm.size} ranks;"
                " use fewer ranks or more cells"
            )

    def _single_node(self) -> np.ndarray:
        zero, none = np.zeros(1, dtype=np.int32), np.zeros(0, dtype=int)
        self.pattern = Pattern(self.comm, np.arange(2), zero, zero, none)
        self.halo = Halo(self.comm, 1, none, none, lambda names: names)
        self.cells, self.points, self.ids = zero[None], np.zeros((1, 0)), zero.astype(np.int64)
        self.V, self.dofs = _one_unknown(), zero
        self.mesh = self.V.mesh
        return zero

    def _distribute(self, patch: Patch) -> np.ndarray:
        """Returns the habitat's numbers of this rank's cells."""
        joined = self._seams.originals if self._seams else self.node_ids  # one id across a seam
        own_cells = self._create_mesh(patch, joined)
        lagrange = basix.ufl.wrap_element(element(self.dimension, self.degree))
        self.V = fem.functionspace(self.mesh, lagrange)
        self.u, self.v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        dx = measure("dx", self.mesh, 2 * self.degree)
        self.mass_form = compile_form(self.u * self.v * dx, self.comm)
        self._matrix = fem.create_matrix(self.mass_form)
        self._order_nodes(fetch(self.comm, joined[self.nodes.cells], own_cells))
        self._order_entries()
        dofs = self.V.dofmap.list
        self.cell_order: np.ndarray = np.argsort(self.node_of_dof[dofs[:, 0]], kind="stable")
        self.cells = self.node_of_dof[dofs[self.cell_order]]
        return np.asarray(own_cells[self.cell_order])

    def _create_mesh(self, patch: Patch, joined: np.ndarray) -> np.ndarray:
        """Returns the habitat's numbers of this rank's cells, in DOLFINx's order."""
        comm, dimension = self.comm, self.dimension
        corners = self.nodes.cells[:, : dimension + 1]
        vertices = evened(comm, patch.ids, patch.geometry.points, patch.count)
        shape = basix.ufl.element("P", CELLS[dimension], 1, shape=(dimension,))
        partitioner = _partitioner(patch)
        self.mesh = dolfinx_mesh.create_mesh(comm, joined[corners], shape, vertices, partitioner)
        own_cells = np.asarray(self.mesh.topology.original_cell_index)
        if self._seams:
            unjoined = fetch(comm, self.node_ids[corners], own_cells)
            self.mesh = self._seams.unwrapped(self.mesh, unjoined)
        return own_cells

    def _order_nodes(self, ids_by_cell: np.ndarray) -> None:
        """Own nodes by position, then the ghosts. Some ghosts are columns of the matrix only."""
        comm, columns = self.comm, self._matrix.index_map(1)
        owned, size = columns.size_local, columns.size_local + columns.num_ghosts
        ids = np.zeros(size, dtype=np.int64)
        ids[self.V.dofmap.list] = ids_by_cell
        all_points = evened(comm, self.node_ids, self.nodes.points, self.node_count)
        points = fetch(comm, all_points, ids[:owned])
        del all_points
        # Lines of nodes run along the axis that has most of them.
        axes = sorted(points.T, key=lambda axis: -len(np.unique(axis)))
        order = np.concatenate([np.lexsort(axes), np.arange(owned, size)]).astype(np.int32)
        self.dofs = order[: len(self._matrix.indptr) - 1]  # DOLFINx's number of each node
        self.node_of_dof = node_of_dof = np.argsort(order).astype(np.int32)

        first, owners = columns.local_range[0], np.array(columns.owners)
        self.halo = Halo(comm, owned, owners, columns.ghosts, lambda n: node_of_dof[n - first])
        self.ids, coordinates = ids[order], np.zeros((self.dimension, size))
        coordinates[:, :owned] = points[order[:owned]].T
        self.halo.forward(self.ids)
        self.halo.forward(coordinates)
        self.points = coordinates.T

    def _order_entries(self) -> None:
        """The sparsity pattern in the order of the nodes, and where DOLFINx has each entry."""
        matrix, columns, size = self._matrix, self._matrix.index_map(1), len(self.ids)
        global_numbers = columns.local_range[0] + np.arange(size)
        self.halo.forward(global_numbers)
        places = np.arange(len(matrix.indices), dtype=np.int32)
        by_dof = csr_array(
            (places, self.node_of_dof[matrix.indices], matrix.indptr), (len(self.dofs), size)
        )
        entries = by_dof[self.dofs]
        del by_dof
        entries.sort_indices()
        owners = np.array(columns.owners)
        self.pattern = Pattern(self.comm, entries.indptr, entries.indices, global_numbers, owners)
        self._entries = entries.data[: self.pattern.count]

    def assemble_matrix(self, form: Any) -> np.ndarray:
        self._matrix.data[:] = 0
        fem.assemble_matrix(self._matrix, form)
        if self.comm.size > 1:
            self._matrix.scatter_reverse()
        return np.asarray(self._matrix.data[self._entries])

    def assemble_vector(self, form: Any) -> np.ndarray:
        local = np.zeros(len(self.dofs))
        fem.assemble_vector(local, form)
        return self.collected(np.pad(local[self.dofs], (0, self.size - len(local))))

    def to_function(self, field: np.ndarray, function: fem.Function) -> None:
        """DOLFINx numbers the nodes in another order."""
        function.x.array[self.dofs] = field[: len(self.dofs)]

    def from_dofs(self, values: np.ndarray) -> np.ndarray:
        """Collective. The field with these values in DOLFINx's order."""
        field = np.zeros(self.size)
        field[: len(self.dofs)] = values[self.dofs]
        self.halo.forward(field)
        return field

    def collected(self, partial: np.ndarray) -> np.ndarray:
        """Sums over ranks of what each added to a node, in place."""
        self.halo.reverse(partial)
        self.halo.forward(partial)
        return partial

    def with_data(self, data: Data) -> "Space":
        """The same mesh and elements, with other values in the maps or tables."""
        other = copy(self)
        other.data = data
        return other

    def quadrature(self, degree: int | None) -> Quadrature:
        if degree not in self._quadratures:
            self._quadratures[degree] = Quadrature(self, degree)
        return self._quadratures[degree]

    @cached_property
    def mass(self) -> np.ndarray:
        """The integral of each node's basis function: the lumped mass."""
        return self.collected(self.quadrature(self.degree).load(1.0))

    @property
    def own_mass(self) -> np.ndarray:
        """The same with 0 on the ghosts, so that a sum over ranks counts each node once."""
        return np.where(np.arange(self.size) < self.owned, self.mass, 0)

    def integrals(self, fields: np.ndarray) -> np.ndarray:
        """Collective. Over the habitat, along the last axis."""
        return reduced(self.comm, fields[..., : self.owned] @ self.mass[: self.owned])

    @cached_property
    def parents(self) -> np.ndarray:
        """For each of this rank's own nodes, the `degree` vertices whose mean it is."""
        weights = lattice(self.dimension, self.degree)
        parents = np.zeros((self.size, self.degree), dtype=np.uint32)
        for nodes, shares in zip(self.cells.T, weights, strict=True):
            parents[nodes] = self.cells[:, np.repeat(range(len(shares)), shares)]
        return parents[: self.owned]

    def sampler(self, nodes: Any = slice(None)) -> Sampler:
        """Formulas at nodes. Those that name regions must be `blended` first."""
        points, shares = self.points[nodes], self._shares
        return Sampler(self.data, lambda: points, len(points), lambda n: shares[n.value][nodes])

    def blended(self, expr: Expr) -> Expr:
        """A node on a region's border takes the mean of the values on its sides. Collective."""
        if not expr.needs & REGION:
            return expr
        names = sorted(expr.leaves("region"))
        inside = np.column_stack([self.regions[name] for name in names])
        found = self.comm.allgather({tuple(row) for row in np.unique(inside, axis=0).tolist()})
        terms = []
        for zone in sorted(set().union(*found)):
            key = tuple(zip(names, zone, strict=True))
            if key not in self._shares:
                part, whole = (self._around(cells) for cells in (np.all(inside == zone, 1), 1))
                self._shares[key] = part / whole
            values = {leaf("region", name): number(value) for name, value in key}
            terms.append(leaf("share", key) * substitute(expr, values))
        return total(terms)

    def _around(self, weights: Any) -> np.ndarray:
        each = np.repeat(self.volumes * weights, self.cells.shape[1])
        return self.collected(np.bincount(self.cells.ravel(), each, self.size).astype(float))

    @cached_property
    def _exterior(self) -> tuple[np.ndarray, np.ndarray]:
        topology, below = self.mesh.topology, self.dimension - 1
        topology.create_connectivity(below, self.dimension)
        facets = dolfinx_mesh.exterior_facet_indices(topology)
        vertices = dolfinx_mesh.entities_to_geometry(self.mesh, below, facets)
        return facets, np.asarray(self.mesh.geometry.input_global_indices)[vertices]

    def facets(self, side: str) -> np.ndarray:
        facets, vertices = self._exterior
        wanted = self.sides[same_name(side, self.sides)]
        return np.asarray(facets[find_simplices(vertices.reshape(-1, self.dimension), wanted) >= 0])

    def side_tags(self, sides: tuple[str, ...]) -> dolfinx_mesh.MeshTags:
        """The boundary's facets, marked 1, 2, ... by the last of these sides that they are on.

        The same object each time, since all the integrals of one form must share it.
        """
        if sides not in self._side_tags:
            every = self.facets("all")
            marks = np.zeros(len(every), dtype=np.int32)
            for mark, name in enumerate(sides, start=1):
                marks[np.isin(every, self.facets(name))] = mark
            tags = dolfinx_mesh.meshtags(self.mesh, self.dimension - 1, every, marks)
            self._side_tags[sides] = tags
        return self._side_tags[sides]

    def nodes_on(self, facets: np.ndarray) -> np.ndarray:
        marks = np.zeros(self.size)
        marks[self.node_of_dof[fem.locate_dofs_topological(self.V, self.dimension - 1, facets)]] = 1
        return np.flatnonzero(self.collected(marks))

    @cached_property
    def shown(self) -> tuple[np.ndarray, np.ndarray]:
        """Collective. The ids that this rank's own nodes stand for, and the node for each."""
        if self._seams:
            return self._seams.with_images(self.points[: self.owned])
        return self.ids[: self.owned], np.arange(self.owned, dtype=np.int32)

    def gathered(self, fields: np.ndarray) -> np.ndarray:
        """Whole fields in the habitat's numbering, on every rank."""
        whole, (own, nodes) = np.empty((len(fields), self.node_count)), self.shown
        for ids, part in self.comm.allgather((own, fields.take(nodes, axis=1))):
            whole[:, ids] = part
        return whole


@cache
def _one_unknown() -> fem.FunctionSpace:
    """A well-mixed habitat, for forms: the constants on one cell of size 1."""
    return fem.functionspace(dolfinx_mesh.create_unit_interval(MPI.COMM_SELF, 1), ("DG", 0))


def _partitioner(patch: Patch) -> Any:
    parts = patch.parts
    return None if parts is None else lambda *_: graph.adjacencylist(parts[:, None])._cpp_object
