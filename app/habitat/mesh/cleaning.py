"""From the elements of a mesh file to a sound `Geometry`."""

import numpy as np

from ecotone.errors import InputError
from ecotone.habitat.mesh.files import Block
from ecotone.habitat.mesh.geometry import (
    Geometry,
    facet_counts,
    find_simplices,
    row_numbers,
    volumes,
)


def cleaned(points: np.ndarray, blocks: list[Block]) -> Geometry:
    blocks = [block for block in blocks if len(block.corners)]
    dimension = max((block.dimension for block in blocks), default=0)
    if dimension == 0:
        raise InputError("domain.file: has no cells; mesh the geometry before saving it")
    used = np.unique(
        np.concatenate([b.corners.ravel() for b in blocks if b.dimension == dimension])
    )
    if used[0] < 0 or used[-1] >= len(points) or not np.isfinite(points[used]).all():
        raise InputError("domain.file: its cells use nodes that it lacks; export it again")
    points = _flat(points.astype(float), used, dimension)
    renumbered, points = merged(points, used)
    parts = [
        (block, _split(renumbered[block.corners], points, block.dimension))
        for block in blocks
        if block.dimension >= dimension - 1
    ]
    cells = np.concatenate([part for block, part in parts if block.dimension == dimension])
    # A cell in two groups may be listed twice.
    cells = cells[np.sort(np.unique(row_numbers(np.sort(cells, axis=1)), return_index=True)[1])]
    if np.min(sizes := volumes(points, cells)) <= 1e-14 * sizes.mean():
        spot = points[cells[sizes.argmin(), 0]].tolist()
        raise InputError(f"domain.file: a cell at {spot} has no size; mesh it again")
    facets, counts = facet_counts(cells)
    if counts.max() > 2:
        spot = points[facets[counts.argmax(), 0]].tolist()
        raise InputError(f"domain.file: cells overlap at {spot}; mesh it again")
    exterior = facets[counts == 1]
    if len(exterior) == 0:
        raise InputError("domain.file: it has no boundary; give a flat mesh or a solid one")
    geometry = Geometry(points, cells)
    for name in dict.fromkeys(name for block, _ in parts for name in block.groups):
        for level, among in ((dimension, cells), (dimension - 1, exterior)):
            members = [p for b, p in parts if b.dimension == level and name in b.groups]
            if not members:
                continue
            mask = find_simplices(among, np.concatenate(members)) >= 0
            if level == dimension:
                geometry.groups[name] = mask
            elif mask.any():
                geometry.sides[name] = exterior[mask]
    geometry.sides["all"] = exterior
    return geometry


def _flat(points: np.ndarray, used: np.ndarray, dimension: int) -> np.ndarray:
    spans = np.ptp(points[used], axis=0)
    for axis in range(dimension, points.shape[1]):
        if spans[axis] > 1e-9 * spans.max():
            raise InputError(
                f"domain.file: this {dimension}-D mesh is tilted or curved: {'xyz'[axis]} varies by"
                f" {spans[axis]:g}. Flatten it first; to use depth, give it under [maps]."
                " For a solid, save the volume's cells too"
            )
    return points[:, :dimension]


def merged(points: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """New numbers for the nodes (-1 if unused), and their points, with repeats made one."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    tree, reach = KDTree(points[used]), 1e-10 * np.ptp(points[used], axis=0).max()
    pairs = tree.query_pairs(reach, output_type="ndarray")
    graph = coo_array((np.ones(len(pairs)), pairs.T), shape=(len(used), len(used)))
    labels = connected_components(graph, directed=False)[1].astype(np.int64)
    # A side's facets may use their own copies of the cells' nodes.
    nearest = tree.query(np.nan_to_num(points), distance_upper_bound=reach)[1]
    kept = used[np.unique(labels, return_index=True)[1]]
    return np.append(labels, -1)[nearest], points[kept]


def _split(corners: np.ndarray, points: np.ndarray, dimension: int) -> np.ndarray:
    """Quadrilaterals as two triangles, cut through the widest pair of angles."""
    if corners.shape[1] == dimension + 1:
        return corners
    if points.shape[1] == 3:
        raise InputError("domain.file: has four-sided faces; mesh it with tetrahedra")
    spots = points[corners] @ [1, 1j]
    ahead, behind = np.roll(spots, -1, axis=1) - spots, np.roll(spots, 1, axis=1) - spots
    turning = np.sign((spots.conj() * ahead).imag.sum(axis=1, keepdims=True))
    angles = np.mod(turning * np.angle(behind * ahead.conj()), 2 * np.pi)
    turned = angles[:, 1] + angles[:, 3] > np.pi + 1e-9
    corners = np.where(turned[:, None], np.roll(corners, -1, axis=1), corners)
    halves = np.concatenate([corners[:, [0, 1, 2]], corners[:, [0, 2, 3]]])
    return np.asarray(halves[np.all(np.diff(np.sort(halves, axis=1), axis=1) != 0, axis=1)])
