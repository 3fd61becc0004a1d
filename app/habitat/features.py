"""Polygons and points from GIS files."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ecotone.errors import InputError, needed, suggest, warn
from ecotone.habitat.archives import members
from ecotone.habitat.frame import Frame, is_geographic, wrapped
from ecotone.inputs import limits
from ecotone.inputs.formats.text import read_text

_PLAIN = (".shp", ".gpkg", ".geojson", ".json", ".kml")
SUFFIXES = (*_PLAIN, ".zip", ".kmz")
Features = tuple[np.ndarray, dict[str, np.ndarray], str | None]  # shapes, fields, and their crs


def _sources(path: Path, key: str) -> list[Any]:
    """What GDAL is to open."""
    suffix = path.suffix.lower()
    if suffix in (".zip", ".kmz"):
        names = [name for name in members(path, key) if name.lower().endswith(_PLAIN)]
        names = [name for name in names if not name.lower().endswith(".json")] or names
        return [f"/vsizip/{{{path}}}/{name}" for name in names]
    if suffix not in (".geojson", ".json", ".kml"):
        return [path]
    text = read_text(path, key, limits.TABLE_BYTES).lstrip()
    if not text.startswith("<" if suffix == ".kml" else "{"):
        kind = "KML" if suffix == ".kml" else "GeoJSON"
        raise InputError(f"{key}: {path.name} is not {kind}; export it again")
    # The text is UTF-8 now, whatever its declaration says.
    return [(text.partition("?>")[2].lstrip() if text.startswith("<?xml") else text).encode()]


def read_features(path: Path, layer: str | None, key: str, dimension: int) -> Features:
    """Of the one layer that has shapes of this dimension: 0 for points, 2 for polygons."""
    pyogrio, shapely = needed("pyogrio", f"{key}.file"), needed("shapely", f"{key}.file")
    found: list[tuple[str, Features]] = []
    names = []
    try:
        with warnings.catch_warnings(action="ignore"):
            for source in _sources(path, f"{key}.file"):
                for number, (name, kind) in enumerate(pyogrio.list_layers(source)):
                    names += [name] * (kind is not None)
                    if kind is None or layer not in (None, name):
                        continue
                    meta, _, shapes, fields = pyogrio.raw.read(
                        source, layer=number, columns=[] if dimension else None, force_2d=True
                    )
                    shapes = shapely.from_wkb([] if shapes is None else shapes, on_invalid="fix")
                    kept = shapely.get_dimensions(shapes) == dimension
                    fields = {n: f[kept] for n, f in zip(meta["fields"], fields, strict=True)}
                    found += [(name, (shapes[kept], fields, meta["crs"]))] * bool(kept.any())
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise InputError(
            f"{key}.file: cannot read {path.name} ({str(error)[:200]}); export it again."
            " A shapefile needs its .shx and .prj beside it"
        ) from None
    if layer is not None and layer not in names:
        raise InputError(f"{key}.layer: no layer '{layer}'; {suggest(layer, names)}")
    if not found:
        lacks = "polygons; close its lines into polygons" if dimension else "points; export some"
        raise InputError(f"{key}.file: {path.name} has no {lacks}")
    if len(found) > 1:
        raise InputError(f"{key}.layer: missing; choose from {', '.join(n for n, _ in found)}")
    return found[0][1]


def read_polygons(path: Path, layer: str | None, key: str, stated: Any = ...) -> tuple[Any, Any]:
    """All polygons of a file as one shapely geometry, and its crs unless one is `stated`."""
    shapes, _, crs = read_features(path, layer, key, dimension=2)
    shapely, crs = needed("shapely", key), crs if stated is ... else stated
    if is_geographic(crs) and np.all(np.abs(shapely.total_bounds(shapes)) <= (360, 90) * 2):
        shapes = _in_one_piece(shapes, key)
    whole = shapely.union_all(shapely.make_valid(shapes, method="structure"))
    polygons = [part for part in shapely.get_parts(whole) if part.area > 0]
    if not polygons:
        raise InputError(f"{key}.file: {path.name} has no polygons; close its lines into polygons")
    return shapely.union_all(polygons), crs


def _in_one_piece(shapes: np.ndarray, key: str) -> np.ndarray:
    """With longitudes that run on across the antimeridian, where they jump or are cut there."""
    import shapely

    west, _, east, _ = shapely.total_bounds(shapes)
    if east - west <= 180:
        return shapes
    parts = [p for p in shapely.get_parts(shapely.get_parts(shapes)) if p.geom_type == "Polygon"]
    moved, middle = [], None
    for part in sorted(parts, key=lambda part: -part.length):
        rings = [np.array(ring.coords) for ring in (part.exterior, *part.interiors)]
        for ring in rings:
            jumps = np.diff(ring[:, 0], prepend=ring[0, 0])
            laps = np.round(jumps / 360)
            if np.any(np.abs(jumps - 360 * laps)[laps != 0] > 90):
                warn(
                    f"{key}.file: an edge spans over 180° of longitude, and was taken the short"
                    " way, across the antimeridian; if the long way is meant, add points along it"
                )
            # A band or cap that is drawn from -180 to 180 is whole as it stands.
            if np.ptp(unwrapped := ring[:, 0] - 360 * np.cumsum(laps)) > 0 and not laps.sum():
                ring[:, 0] = unwrapped
            elif laps.any():
                raise InputError(
                    f"{key}.file: goes round a pole; save it in a polar projection instead"
                )
            centre = (ring[:, 0].min() + ring[:, 0].max()) / 2
            middle = centre if middle is None else middle
            ring[:, 0] += 360 * round((wrapped(centre, middle) - centre) / 360)
        moved.append(shapely.Polygon(rings[0], rings[1:]))
    return np.array(moved)


def placed(shape: Any, crs: str | None, frame: Frame) -> Any:
    """A shape in the habitat's coordinates. Long edges are cut first, as they may bend."""
    import shapely

    shape = shapely.segmentize(shape, shape.length / 200)
    moved = shapely.transform(shape, lambda xy: frame.inward(xy, crs))
    if not np.isfinite(shapely.get_coordinates(moved)).all():
        return shapely.Polygon()
    return shapely.make_valid(moved, method="structure", keep_collapsed=False)
