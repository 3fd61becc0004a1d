"""Each rank's run of consecutive cells, made or refined there, before DOLFINx shares them out.

Cells and nodes get the numbers that one rank alone would give them, so files do not depend on the
number of ranks.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ecotone.errors import InputError
from ecotone.habitat.mesh import shapes
from ecotone.habitat.mesh.geometry import Geometry, row_numbers
from ecotone.habitat.mesh.nodes import Nodes, added_parents, number_nodes, pieces
from ecotone.habitat.survey import Habitat, region_cells
from ecotone.parallel import Comm, even_edges, exchanged, reduced, shared_errors

_CELLS_A_RANK = 50  # of a coarse mesh, from which straight cuts share its refinement evenly


@dataclass(frozen=True)
class Patch:
    geometry: Geometry  # its cells refer to its own points
    ids: np.ndarray  # of those points in the whole mesh, ascending
    count: int  # of points in the whole mesh
    regions: dict[str, np.ndarray]  # masks of its cells
    sides: dict[str, np.ndarray]  # whole, by ids; on rank 0 only
    parts: np.ndarray | None  # the rank that each cell should go to, if that is known


def patch_of(comm: Comm, habitat: Habitat | None) -> Patch:
    """Collective. `habitat` is on rank 0."""
    told = habitat and (habitat.geometry.dimension, habitat.place.domain.refine, habitat.sampled)
    dimension, refine, sampled = comm.bcast(told)
    if sampled:
        return _block(comm, habitat)
    geometry = Geometry(np.zeros((0, dimension)), np.zeros((0, dimension + 1), dtype=np.int64))
    geometry, parts = habitat.geometry if habitat else geometry, None
    enough = refine and len(geometry.cells) >= _CELLS_A_RANK * comm.size
    if comm.size > 1 and comm.bcast(geometry.regular or enough):
        # Straight cuts also keep the lines of nodes of a regular mesh whole.
        parts = shapes.straight_cuts(geometry.centres(), comm.size if habitat else 1)
    count, names = comm.bcast((len(geometry.points), habitat and list(habitat.regions)))
    regions = habitat.regions if habitat else dict.fromkeys(names, np.zeros(0, dtype=bool))
    patch = Patch(geometry, np.arange(len(geometry.points)), count, regions, geometry.sides, parts)
    if refine and comm.size > 1:
        runs = np.array_split(np.arange(len(geometry.cells)), comm.size)
        mine = comm.scatter([_cut(patch, cells) for cells in runs] if habitat else None)
        patch = replace(mine, sides=patch.sides)
    for _ in range(refine):
        patch = _halved(comm, patch)
    return patch


def _cut(patch: Patch, cells: np.ndarray) -> Patch:
    ids, corners = np.unique(patch.geometry.cells[cells], return_inverse=True)
    regions = {name: mask[cells] for name, mask in patch.regions.items()}
    parts = None if patch.parts is None else patch.parts[cells]
    return Patch(
        Geometry(patch.geometry.points[ids], corners), ids, patch.count, regions, {}, parts
    )


def _block(comm: Comm, habitat: Habitat | None) -> Patch:
    place, data = comm.bcast(habitat and (habitat.place, habitat.data))
    domain = place.domain
    edges = even_edges(comm, int(shapes.cell_count(domain)))
    cells = shapes.block_cells(domain, np.arange(*edges[comm.rank : comm.rank + 2]))
    ids, cells = np.unique(cells, return_inverse=True)
    geometry = Geometry(shapes.block_points(domain, ids), cells)
    with shared_errors(comm):
        regions = {
            name: region_cells(f"regions.{name}", region, geometry, data)
            for name, region in place.regions.items()
        }
    for name, mask in regions.items():
        if not reduced(comm, mask.sum()) and place.regions[name].where is None:
            raise InputError(f"regions.{name}: holds no cell; move it into the habitat")
    sides = {}
    if habitat:
        sides = {name: habitat.geometry.ids[side] for name, side in habitat.geometry.sides.items()}
    parts = shapes.block_parts(domain, geometry.centres(), comm.size)
    return Patch(geometry, ids, int(np.prod(np.add(domain.cells, 1))), regions, sides, parts)


def with_nodes(
    comm: Comm, patch: Patch, degree: int, asked: np.ndarray | None = None
) -> tuple[Nodes, np.ndarray, int, np.ndarray]:
    """The patch's nodes, their ids, how many the whole mesh has, and the ids of those `asked`.

    A node beyond the vertices is known by the sorted ids of the vertices whose mean it is, and
    these lists are numbered in their own order.
    """
    nodes = number_nodes(patch.geometry, degree)
    keys = patch.ids[nodes.parents]
    keys = keys if asked is None else np.concatenate([keys, asked])
    numbers, added = np.zeros(0, dtype=np.int64), 0
    if degree > 1:
        owners = np.searchsorted(even_edges(comm, patch.count), keys[:, 0], side="right") - 1
        arrived, answer = exchanged(comm, owners, keys)
        ranked = row_numbers(arrived)
        mine = int(ranked.max(initial=-1)) + 1
        numbers = answer(patch.count + (comm.exscan(mine) or 0) + ranked)
        added = comm.allreduce(mine)
    own, others = np.split(numbers, [len(nodes.parents)])
    return nodes, np.concatenate([patch.ids, own]), patch.count + added, others


def _halved(comm: Comm, patch: Patch) -> Patch:
    """Every edge is halved: the nodes of degree 2 become the vertices."""
    below = patch.geometry.dimension - 1
    facets: Any = np.concatenate([np.zeros((0, below + 1), dtype=np.int64), *patch.sides.values()])
    edges = np.sort(facets[:, added_parents(below, 2)].reshape(-1, 2), axis=1)
    nodes, ids, count, middles = with_nodes(comm, patch, 2, edges)
    facets = np.hstack([facets, middles.reshape(len(facets), len(added_parents(below, 2)))])
    ends = np.cumsum([len(side) for side in patch.sides.values()], dtype=int)
    sides = {
        name: side[:, pieces(below, 2)].reshape(-1, below + 1)
        for name, side in zip(patch.sides, np.split(facets, ends), strict=False)
    }
    children = 2 ** (below + 1)
    regions = {name: np.repeat(mask, children) for name, mask in patch.regions.items()}
    parts = None if patch.parts is None else np.repeat(patch.parts, children)
    return Patch(Geometry(nodes.points, nodes.linear_cells()), ids, count, regions, sides, parts)
