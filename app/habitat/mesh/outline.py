"""A mesh of the land or water that an outline encloses."""

from collections import Counter
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ecotone.errors import InputError
from ecotone.habitat.mesh.cleaning import cleaned
from ecotone.habitat.mesh.files import Block
from ecotone.habitat.mesh.geometry import Geometry
from ecotone.isolation import isolated


class _Piece(NamedTuple):
    rings: list[np.ndarray]
    borders: list[np.ndarray]  # lines inside it, which edges are to follow
    groups: tuple[str, ...]


def mesh_outline(
    shape: Any, size: float, regions: dict[str, Any], metres: float | None
) -> Geometry:
    """Cells of about `size`, whose edges follow the borders of `regions` away from the shore.

    Thin regions are followed all the way, and are groups of the result, by their keys.
    """
    import shapely

    from ecotone.habitat.mesh.shore import faces

    if shape.area < size * size:
        raise InputError(
            f"domain.size: is {size:g}, but the outline's area is only {shape.area:g};"
            " lower it, or check domain.unit"
        )
    parts = faces(shape, size, regions, metres)
    thin = {key for _, keys in parts for key in keys}
    wide = [region.boundary for key, region in regions.items() if key not in thin]
    borders, pieces = shapely.line_merge(shapely.union_all(wide)), []
    for part, keys in parts:
        lines = shapely.node(borders.simplify(size / 8).intersection(part.buffer(-size / 2)))
        rings = [np.array(ring.coords) for ring in (part.exterior, *part.interiors)]
        inside = [np.array(line.coords) for line in shapely.get_parts(lines) if line.length > 0]
        pieces.append(_Piece(rings, inside, tuple(keys)))
    whole = shapely.get_parts(shapely.union_all([part for part, _ in parts]))
    islands = shapely.get_coordinates([ring for part in whole for ring in part.interiors])
    return cleaned(*isolated(_triangulate, pieces, islands, size))


def _triangulate(
    pieces: list[_Piece], islands: np.ndarray, size: float
) -> tuple[np.ndarray, list[Block]]:
    import gmsh

    gmsh.initialize(readConfigFiles=False)
    geo, mesh = gmsh.model.geo, gmsh.model.mesh
    origin = pieces[0].rings[0][0]  # map coordinates are large, and Gmsh's tolerances absolute
    corners: dict[tuple[float, float], int] = {}
    edges: dict[tuple[int, int], int] = {}

    def points(path: np.ndarray) -> list[int]:
        for x, y in (scaled := ((path - origin) / size).tolist()):
            if (x, y) not in corners:
                corners[x, y] = geo.addPoint(x, y, 0)
        return [corners[x, y] for x, y in scaled]

    def lines(path: np.ndarray) -> list[int]:
        pairs = [(a, b) for a, b in pairwise(points(path)) if a != b]
        for a, b in pairs:
            if (a, b) not in edges:
                edges[a, b] = geo.addLine(a, b)
                edges[b, a] = -edges[a, b]
        return [edges[pair] for pair in pairs]

    uses: Counter[int] = Counter()
    embedded = {}
    for piece in pieces:
        loops = [lines(ring) for ring in piece.rings]
        uses.update(abs(line) for loop in loops for line in loop)
        surface = geo.addPlaneSurface([geo.addCurveLoop(loop) for loop in loops])
        embedded[surface] = [abs(line) for border in piece.borders for line in lines(border)]
    on_islands = set(points(islands))
    geo.synchronize()
    for surface, tags in embedded.items():
        mesh.embed(1, tags, 2, surface)
    for option, value in (("MeshSizeMax", 1), ("MeshSizeExtendFromBoundary", 0), ("Smoothing", 5)):
        gmsh.option.setNumber(f"Mesh.{option}", value)
    mesh.generate(2)
    tags, coordinates, _ = mesh.getNodes()
    nodes = np.zeros((int(tags.max()) + 1, 2))
    nodes[tags] = origin + size * coordinates.reshape(-1, 3)[:, :2]

    def elements(dimension: int, entities: list[int], groups: tuple[str, ...]) -> Block:
        found = np.concatenate([mesh.getElementsByType(dimension, tag)[1] for tag in entities])
        return Block(dimension, found.reshape(-1, dimension + 1).astype(np.int64), groups)

    blocks = [elements(2, [s], piece.groups) for s, piece in zip(embedded, pieces, strict=True)]
    sides: dict[str, list[int]] = {"shore": [], "islands": []}
    for (a, _), line in edges.items():
        if uses[line] == 1:
            sides["islands" if a in on_islands else "shore"].append(line)
    return nodes, blocks + [elements(1, tags, (name,)) for name, tags in sides.items() if tags]
