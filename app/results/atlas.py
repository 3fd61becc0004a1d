"""A designed map and the densities under it, for ParaView and for GIS. Does not start MPI."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory

import meshio
import numpy as np

from ecotone.errors import needed
from ecotone.habitat.frame import DEGREES, wrapped
from ecotone.habitat.mesh.geometry import Geometry
from ecotone.results.geotiff import geotiff, raster_of

XDMF, GEOTIFF, GEOJSON = "design.xdmf", "design.tif", "design.geojson"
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
    diagram = shapely.voronoi_polygons(shapely.multipoints(sites), extend_to=habitat, ordered=True)
    tiles = shapely.intersection(shapely.get_parts(diagram), habitat)
    areas, meridian = shapely.area(tiles), mesh.frame.outward(sites[:1], DEGREES)[0, 0]

    def in_degrees(xy: np.ndarray) -> np.ndarray:
        lon, lat = mesh.frame.outward(xy, DEGREES).T
        return np.column_stack([wrapped(lon, meridian), lat])

    features = []
    for own in (levels == level for level in np.unique(levels)):
        shape = shapely.transform(shapely.union_all(tiles[own]).buffer(0), in_degrees)
        shape = shapely.make_valid(shape, method="structure", keep_collapsed=False)
        shape = shapely.orient_polygons(shapely.multipolygons(shapely.get_parts(shape)))
        facts = {key: float(np.average(v[own], weights=areas[own])) for key, v in values.items()}
        facts["share"] = float(areas[own].sum() / habitat.area)
        geometry = shapely.geometry.mapping(shape)
        features.append({"type": "Feature", "properties": facts, "geometry": geometry})
    return json.dumps({"type": "FeatureCollection", "features": features}, ensure_ascii=False)
