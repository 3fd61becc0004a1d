"""A designed map and the densities under it, for ParaView and for GIS. Does not start MPI."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import meshio
import numpy as np

from ecotone.errors import needed
from ecotone.habitat.frame import DEGREES, Frame
from ecotone.habitat.mesh.geometry import Geometry
from ecotone.results.geotiff import geotiff, raster_of

XDMF, GEOTIFF, GEOJSON = "design.xdmf", "design.tif", "design.geojson"
# Of the sites' spacing. GEOS draws wrong tiles where four sites share a circle, as on a grid.
_NUDGE = 1e-5
Fields = Mapping[str, np.ndarray]


def xdmf(mesh: Geometry, fields: Fields) -> bytes:
    """One file, with its numbers inside."""
    points = np.pad(mesh.points, [(0, 0), (0, 3 - mesh.dimension)])
    cells = {("line", "triangle", "tetra")[mesh.dimension - 1]: mesh.cells}
    with TemporaryDirectory() as folder:
        meshio.Mesh(points, cells, dict(fields)).write(
            path := Path(folder, XDMF), data_format="XML"
        )
        return path.read_bytes()


def read_xdmf(path: Path) -> tuple[Geometry, Fields]:
    found = meshio.xdmf.read(path)
    cells = found.cells[0].data
    return Geometry(found.points[:, : cells.shape[1] - 1], cells), found.point_data


def image(
    mesh: Geometry, name: str, design: Callable[[np.ndarray], np.ndarray], densities: Fields
) -> bytes:
    """The design is read at each pixel, so that a sharp one stays sharp."""
    raster = raster_of(mesh.frame, mesh.points, mesh.cells)
    x, y = map(raster, mesh.points.T)
    first, inside = x.copy(), np.isfinite(x)
    first[inside] = design(np.column_stack([x[inside], y[inside]]))
    others = {species: raster(field) for species, field in densities.items()}
    return geotiff(raster, {name: first} | others, mesh.frame.crs)


def zones(mesh: Geometry, sites: np.ndarray, levels: np.ndarray, values: Fields) -> str:
    """GeoJSON. One feature for the surroundings of all sites of a level, with mean `values`."""
    shapely = needed("shapely", "domain")
    habitat = shapely.coverage_union_all(shapely.polygons(mesh.points[mesh.cells]))
    spacing = np.sqrt(habitat.area / len(sites))
    nudged = sites + _NUDGE * spacing * np.random.default_rng(0).uniform(-1, 1, sites.shape)
    diagram = shapely.voronoi_polygons(shapely.multipoints(nudged), extend_to=habitat, ordered=True)
    tiles = shapely.intersection(shapely.get_parts(diagram), habitat)
    areas, features = shapely.area(tiles), []
    for own in (levels == level for level in np.unique(levels)):
        shape = shapely.union_all(tiles[own]).buffer(0)
        shape = _in_degrees(shape.segmentize(spacing / 2), mesh.frame)  # as edges bend in degrees
        facts = {key: float(np.average(v[own], weights=areas[own])) for key, v in values.items()}
        facts["share"] = float(areas[own].sum() / habitat.area)
        geometry = shapely.geometry.mapping(shape)
        features.append({"type": "Feature", "properties": facts, "geometry": geometry})
    return json.dumps({"type": "FeatureCollection", "features": features}, ensure_ascii=False)


def _in_degrees(shape: Any, frame: Frame) -> Any:
    """A MultiPolygon, cut at the antimeridian as RFC 7946 asks."""
    import shapely

    parts = []
    for polygon in shapely.get_parts(shape):
        rings = (shapely.get_coordinates(ring) for ring in shapely.get_rings(polygon))
        outside, *holes = (_enclosed(frame.outward(ring, DEGREES)) for ring in rings)
        parts.append(outside.difference(shapely.union_all(holes)))
    return shapely.orient_polygons(
        shapely.multipolygons(shapely.get_parts(shapely.union_all(parts)))
    )


def _enclosed(ring: np.ndarray) -> Any:
    """What a ring of longitudes and latitudes encloses, between 180° west and 180° east."""
    import shapely.affinity

    nearest = np.abs(ring[:, 1]).argmax()  # to a pole, so that the way there crosses no edge
    ring = np.vstack([ring[nearest:-1], ring[: nearest + 1]])
    ring = np.column_stack([np.unwrap(ring[:, 0], period=360), ring[:, 1]])
    if abs(ring[-1, 0] - ring[0, 0]) > 180:  # it goes round a pole
        pole = np.copysign(90, ring[:, 1].mean())
        ring = np.vstack([ring, [ring[-1, 0], pole], [ring[0, 0], pole]])
    whole = shapely.make_valid(shapely.Polygon(ring), method="structure", keep_collapsed=False)
    laps = [shapely.affinity.translate(whole, shift) for shift in (-360, 0, 360)]
    pieces = shapely.get_parts(shapely.intersection(laps, shapely.box(-180, -90, 180, 90)))
    return shapely.union_all([shapely.Polygon(), *pieces[shapely.area(pieces) > 0]])
