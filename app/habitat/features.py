"""Polygons and points from GIS files."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ecotone.errors import InputError, needed, suggest, warn
from ecotone.habitat import archives
from ecotone.habitat.frame import Frame, is_geographic, wrapped
from ecotone.inputs import limits
from ecotone.inputs.formats.text import decoded, read_text

# GDAL goes by content, and some of its formats point to other files or to the network.
_STARTS = {
    ".shp": (b"\0\0\x27\x0a", "a shapefile"),
    ".gpkg": (b"SQLite format 3", "a GeoPackage"),
    ".geojson": (b"{", "GeoJSON"),
    ".json": (b"{", "GeoJSON"),
    ".kml": (b"<", "KML"),
}
_BINARY = (".shp", ".gpkg")
_SHAPEFILE_LENGTH = slice(24, 28)  # where its header gives that, in words of two bytes
SUFFIXES = (*_STARTS, ".zip", ".kmz")
_LONG_WAY = 90  # degrees: an edge that is this long even across the antimeridian may not cross it
_PIECES = 200  # of an outline's length, at least, so that its edges bend with a projection
Features = tuple[np.ndarray, dict[str, np.ndarray], str | None]  # shapes, fields, and their crs


def _sources(path: Path, key: str) -> Iterator[Path | bytes]:
    """What GDAL is to open."""
    if path.suffix.lower() in _BINARY:
        with path.open("rb") as file:
            _require_whole(_checked(file.read(100), path, key), path.stat().st_size, path, key)
        yield path
    elif path.suffix.lower() in _STARTS:
        yield _text(read_text(path, key, limits.TABLE_BYTES), path, key)
    else:
        yield from _members(path, key)


def _members(path: Path, key: str) -> Iterator[bytes]:
    with archives.opened(path, key) as archive:
        names = {member: archives.base_name(member) for member in archive.namelist()}
        # macOS adds files that start with ._, and a .json beside a shapefile describes it.
        usable = [m for m, n in names.items() if n.suffix.lower() in _STARTS and n.name[:2] != "._"]
        for member in [m for m in usable if not m.lower().endswith(".json")] or usable:
            name, content = names[member], archive.read(member)
            if name.suffix.lower() not in _BINARY:
                yield _text(decoded(content, name, key), name, key)
            elif _checked(content, name, key) and name.suffix.lower() == ".shp":
                _require_whole(content, len(content), name, key)
                yield archives.shapefile(archive, member, key)
            else:
                yield content


def _text(text: str, name: Path, key: str) -> bytes:
    """In UTF-8, without a declaration that may say otherwise."""
    return _checked(re.sub(r"^\s*(<\?xml.*?\?>\s*)?", "", text).encode(), name, key)


def _checked(content: bytes, name: Path, key: str) -> bytes:
    start, kind = _STARTS[name.suffix.lower()]
    if not content.startswith(start) or re.search(rb"OGRVRT|gdal_streamed", content[:10_000]):
        raise InputError(f"{key}: {name.name} is not {kind}; export it again")
    return content


def _require_whole(header: bytes, size: int, name: Path, key: str) -> None:
    """GDAL passes over the shapes that are missing from the end of a shapefile."""
    if name.suffix.lower() == ".shp" and size < 2 * int.from_bytes(header[_SHAPEFILE_LENGTH]):
        raise InputError(f"{key}: {name.name} is cut short; download or export it again")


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

    # Not by their bounds, which leave out the islands.
    if np.ptp(shapely.get_coordinates(shapes)[:, 0]) <= 180:
        return shapes
    parts = [p for p in shapely.get_parts(shapely.get_parts(shapes)) if p.geom_type == "Polygon"]
    moved, middle = [], None
    for part in sorted(parts, key=lambda part: -part.length):
        rings = [np.array(ring.coords) for ring in (part.exterior, *part.interiors)]
        for ring in rings:
            ring[:, 0] = _unwrapped(ring[:, 0], key)
            centre = (ring[:, 0].min() + ring[:, 0].max()) / 2
            middle = centre if middle is None else middle
            ring[:, 0] += 360 * round((wrapped(centre, middle) - centre) / 360)
        moved.append(shapely.Polygon(rings[0], rings[1:]))
    return np.array(moved)


def _unwrapped(longitudes: np.ndarray, key: str) -> np.ndarray:
    jumps = np.diff(longitudes, prepend=longitudes[0])
    laps = np.round(jumps / 360)
    if np.any(np.abs(jumps - 360 * laps)[laps != 0] > _LONG_WAY):
        warn(
            f"{key}.file: an edge spans over 180° of longitude, and was taken the short"
            " way, across the antimeridian; if the long way is meant, add points along it"
        )
    unwrapped = longitudes - 360 * np.cumsum(laps)
    if laps.any() and (laps.sum() or not np.ptp(unwrapped)):
        raise InputError(f"{key}.file: goes round a pole; save it in a polar projection instead")
    return np.asarray(unwrapped)


def placed(shape: Any, crs: str | None, frame: Frame) -> Any:
    """A shape in the habitat's coordinates. Long edges are cut first, as they may bend."""
    import shapely

    shape = shapely.segmentize(shape, shape.length / _PIECES)
    moved = shapely.transform(shape, lambda xy: frame.inward(xy, crs))
    if not np.isfinite(shapely.get_coordinates(moved)).all():
        return shapely.Polygon()
    return shapely.make_valid(moved, method="structure", keep_collapsed=False)
