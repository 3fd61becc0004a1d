"""Polygons from GIS files, and a mesh of the land or water that they enclose."""

import warnings
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ecotone.errors import InputError, suggest
from ecotone.habitat.cleaning import cleaned
from ecotone.habitat.frame import Frame, gis
from ecotone.habitat.geometry import Geometry
from ecotone.habitat.meshfiles import Block
from ecotone.isolation import isolated
from ecotone.scenario import limits
from ecotone.scenario.text import read_text

_AREA_ERROR = 0.002  # that smoothing the shore may cause


def read_polygons(path: Path, layer: str | None, key: str) -> tuple[Any, str | None]:
    """All polygons of a file as one shapely geometry, and the file's coordinate system."""
    pyogrio, shapely = gis("pyogrio", f"{key}.file"), gis("shapely", f"{key}.file")
    source: Any = path
    if path.suffix.lower() in (".geojson", ".json"):
        source = read_text(path, f"{key}.file", limits.TABLE_BYTES).encode()
        if not source.lstrip().startswith(b"{"):
            raise InputError(f"{key}.file: {path.name} is not GeoJSON; export it again")
    try:
        with warnings.catch_warnings(action="ignore"):
            layers = [name for name, kind in pyogrio.list_layers(source) if kind is not None]
            if layer is None and len(layers) > 1:
                raise InputError(f"{key}.layer: missing; choose from {', '.join(layers)}")
            if layer is not None and layer not in layers:
                raise InputError(f"{key}.layer: no layer '{layer}'; {suggest(layer, layers)}")
            meta, _, shapes, _ = pyogrio.raw.read(source, layer=layer, columns=[], force_2d=True)
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise InputError(
            f"{key}.file: cannot read {path.name} ({str(error)[:200]}); export it again."
            " A shapefile needs its .shx and .prj beside it"
        ) from None
    read = shapely.from_wkb([] if shapes is None else shapes, on_invalid="fix")
    whole = shapely.union_all(shapely.make_valid(read, method="structure"))
    polygons = [part for part in shapely.get_parts(whole) if part.area > 0]
    if not polygons:
        raise InputError(f"{key}.file: {path.name} has no polygons; close its lines into polygons")
    return shapely.union_all(polygons), meta["crs"]


def placed(shape: Any, crs: str | None, frame: Frame) -> Any:
    """A shape in the habitat's coordinates. Long edges are cut first, as they may bend."""
    import shapely

    shape = shapely.segmentize(shape, shape.length / 200)
    moved = shapely.transform(shape, lambda xy: frame.inward(xy, crs))
    if not np.isfinite(shapely.get_coordinates(moved)).all():
        return shapely.Polygon()
    return shapely.make_valid(moved, method="structure", keep_collapsed=False)


def mesh_outline(shape: Any, size: float, regions: Sequence[Any]) -> Geometry:
    """Cells of about `size`, whose edges follow the borders of `regions` away from the shore."""
    import shapely

    if shape.area < size * size:
        raise InputError(
            f"domain.size: is {size:g}, but the outline's area is only {shape.area:g};"
            " lower it, or check domain.unit"
        )
    borders = shapely.line_merge(shapely.union_all([region.boundary for region in regions]))
    pieces = []
    for part in shapely.get_parts(_smoothed(shape, size)):
        lines = shapely.node(borders.simplify(size / 8).intersection(part.buffer(-size / 2)))
        pieces.append(
            (
                [np.array(ring.coords) for ring in (part.exterior, *part.interiors)],
                [np.array(line.coords) for line in shapely.get_parts(lines) if line.length > 0],
            )
        )
    return cleaned(*isolated(_triangulate, pieces, size))


def _smoothed(shape: Any, size: float) -> Any:
    """Without the detail that the mesh cannot hold, as long as the area is kept."""
    import shapely

    for tolerance in size / 4 / 2.0 ** np.arange(10):
        # Growing and shrinking closes the hairline gaps between polygons that touch.
        gap = tolerance / 20
        closed = shape.buffer(gap, join_style="mitre").buffer(-gap, join_style="mitre")
        speck = tolerance * tolerance
        parts = [
            shapely.Polygon(
                part.exterior,
                [ring for ring in part.interiors if shapely.Polygon(ring).area > speck],
            )
            for part in shapely.get_parts(closed)
            if part.area > speck
        ]
        smooth = shapely.union_all(parts).simplify(tolerance)
        if abs(smooth.area / shape.area - 1) <= _AREA_ERROR:
            break
    return smooth


def _triangulate(
    pieces: list[tuple[list[np.ndarray], list[np.ndarray]]], size: float
) -> tuple[np.ndarray, list[Block]]:
    import gmsh

    gmsh.initialize(readConfigFiles=False)
    geo, mesh = gmsh.model.geo, gmsh.model.mesh
    origin = pieces[0][0][0][0]  # map coordinates are large, and Gmsh's tolerances absolute
    known: dict[tuple[float, float], int] = {}

    def lines(path: np.ndarray) -> list[int]:
        tags = []
        for x, y in ((path - origin) / size).tolist():
            if (x, y) not in known:
                known[x, y] = geo.addPoint(x, y, 0)
            tags.append(known[x, y])
        return [geo.addLine(a, b) for a, b in pairwise(tags) if a != b]

    sides: dict[str, list[int]] = {"shore": [], "islands": []}
    embedded = []
    for rings, borders in pieces:
        loops = [lines(ring) for ring in rings]
        sides["shore"] += loops[0]
        sides["islands"] += [line for loop in loops[1:] for line in loop]
        surface = geo.addPlaneSurface([geo.addCurveLoop(loop) for loop in loops])
        embedded.append((surface, [line for border in borders for line in lines(border)]))
    geo.synchronize()
    for surface, tags in embedded:
        mesh.embed(1, tags, 2, surface)
    for option, value in (("MeshSizeMax", 1), ("MeshSizeExtendFromBoundary", 0), ("Smoothing", 5)):
        gmsh.option.setNumber(f"Mesh.{option}", value)
    mesh.generate(2)
    tags, coordinates, _ = mesh.getNodes()
    points = np.zeros((int(tags.max()) + 1, 2))
    points[tags] = origin + size * coordinates.reshape(-1, 3)[:, :2]
    blocks = [Block(2, mesh.getElementsByType(2)[1].reshape(-1, 3).astype(np.int64), ())]
    for name, curves in sides.items():
        if curves:
            edges = np.concatenate([mesh.getElementsByType(1, curve)[1] for curve in curves])
            blocks.append(Block(1, edges.reshape(-1, 2).astype(np.int64), (name,)))
    return points, blocks
