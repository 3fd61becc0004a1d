"""An outline without the detail that a mesh cannot hold, but with every barrier and passage."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import shapely

_AREA_ERROR = 0.002  # that smoothing the shore may cause
_HAIR = 2e-6  # of the outline's extent: a gap this narrow is the rounding of its coordinates
_WIDEST_HAIR = 0.06  # metres: half of what six decimals of a degree can be out by
_NECK = 5  # hairs: water that narrows to this is two bodies that touch
_LONG = 3  # cells: a narrow part of a region that is longer is a fence, and not a sharp corner
_VERY_NARROW = 0.25  # cells: twice what simplifying may move a region's border by
_OVERLAP = 1.01  # so that shrinking and growing a region leaves no sliver along its border
_CRACK = 20  # smoothing closes gaps this many times narrower than its tolerance
_SHARP = 1000  # a limit of mitres that keeps the tip of every real corner
Face = tuple[Any, list[str]]  # a polygon, and the thin regions that it lies in


def faces(shape: Any, size: float, regions: dict[str, Any], metres: float | None) -> list[Face]:
    """The habitat in pieces that share their corners. `metres` are those in a unit, if known."""
    hair = min(_HAIR * _diameter(shape), _WIDEST_HAIR / metres if metres else np.inf)
    exact = _closed(shape, hair, limit=_SHARP)
    if _clearance(exact) < (neck := _NECK * hair):
        # Shrinking cuts spikes off and parts what only touches; it is not quite undone.
        exact = exact.buffer(-neck, join_style="mitre").buffer(0.9 * neck, join_style="bevel")
    thin = {name: each for name, each in regions.items() if _is_thin(each, exact, size)}
    if not thin:
        tolerance, smooth = _coarsest(shape, size, lambda each: _smoothed(shape, each))
        if _keeps_connections(smooth, shape, exact, tolerance, size, neck):
            return [(part, []) for part in shapely.get_parts(smooth)]
    thin = {name: each.buffer(2 * neck, join_style="mitre") for name, each in thin.items()}
    found: list[Face] = []

    def pinned(tolerance: float) -> Any:
        found[:] = _thinned(_cut(_without_specks(exact, tolerance, size), thin), tolerance)
        return shapely.GeometryCollection([face for face, _ in found])

    _coarsest(shape, size, pinned)
    return found


def _diameter(shape: Any) -> float:
    west, south, east, north = shape.bounds
    return float(np.hypot(east - west, north - south))


def _clearance(shape: Any) -> float:
    """The narrowest place, which is 0 where rings share a corner: a mesh would leak there."""
    return float(shapely.minimum_clearance(shape)) if shape.boundary.is_simple else 0.0


def _closed(shape: Any, gap: float, limit: float = 5) -> Any:
    """Growing and shrinking closes the gaps between polygons that touch."""
    corners = {"join_style": "mitre", "mitre_limit": limit}
    return shape.buffer(gap, **corners).buffer(-gap, **corners)


def _coarsest(shape: Any, size: float, smooth: Callable[[float], Any]) -> tuple[float, Any]:
    for tolerance in size / 4 / 2.0 ** np.arange(10):
        if abs((found := smooth(tolerance)).area / shape.area - 1) <= _AREA_ERROR:
            break
    return tolerance, found


def _without_specks(shape: Any, tolerance: float, longest: float = np.inf) -> Any:
    def counts(ring: Any) -> bool:
        return bool(shapely.Polygon(ring).area > tolerance**2 or _diameter(ring) > longest)

    parts = [
        shapely.Polygon(part.exterior, list(filter(counts, part.interiors)))
        for part in shapely.get_parts(shape)
        if part.area > tolerance**2
    ]
    return shapely.union_all(parts)


def _smoothed(shape: Any, tolerance: float) -> Any:
    """The first choice, as it also closes the cracks that a mesh would have to follow."""
    return _without_specks(_closed(shape, tolerance / _CRACK), tolerance).simplify(tolerance)


def _keeps_connections(
    smooth: Any, shape: Any, exact: Any, tolerance: float, size: float, neck: float
) -> bool:
    def holes(each: Any) -> list[int]:
        return sorted(shapely.get_num_interior_rings(shapely.get_parts(each)).tolist())

    flooded = _closed(shape, tolerance / _CRACK).difference(exact.buffer(2 * neck / _NECK))
    return (
        holes(smooth) == holes(_without_specks(exact, tolerance, size))
        and all(_diameter(part) <= size for part in shapely.get_parts(flooded) if part.area)
        and _clearance(smooth) > neck
    )


def _is_thin(region: Any, shape: Any, size: float) -> bool:
    """Whether a part narrower than a cell divides the habitat, or is too long to lose.

    Away from the shore, a border is followed well enough unless the part is very narrow.
    """
    narrow = _narrow_parts(region, shape, size)
    lost = [part for part in narrow if part.distance(shape.boundary) < size / 2]
    lost += _narrow_parts(region, shape, _VERY_NARROW * size)
    if any(_diameter(part) > _LONG * size for part in lost):
        return True
    left = shape.difference(shapely.union_all(narrow)) if narrow else shape
    return _bodies(left, size) > _bodies(shape, size)


def _narrow_parts(region: Any, shape: Any, width: float) -> list[Any]:
    wide = region.buffer(-width / 2).buffer(width / 2 * _OVERLAP, join_style="mitre")
    return [part for part in shapely.get_parts(region.difference(wide) & shape) if part.area]


def _bodies(shape: Any, size: float) -> int:
    return int(np.sum(shapely.area(shapely.get_parts(shape)) > size * size))


def _cut(shape: Any, regions: dict[str, Any]) -> list[Face]:
    lines = shapely.union_all([shape.boundary, *(each.boundary for each in regions.values())])
    pieces = shapely.get_parts(shapely.polygonize(shapely.get_parts(lines)))
    inner = shapely.point_on_surface(pieces)
    return [
        (piece, [name for name, region in regions.items() if region.contains(point)])
        for piece, point in zip(pieces, inner, strict=True)
        if shape.contains(point)
    ]


def _thinned(pieces: Sequence[Face], tolerance: float) -> list[Face]:
    """All lines are simplified together, so none crosses another, and their junctions stay."""
    network = shapely.line_merge(shapely.union_all([face.boundary for face, _ in pieces]))
    kept = set(map(tuple, shapely.get_coordinates(network.simplify(tolerance)).tolist()))

    def ring(line: Any) -> list[tuple[float, float]]:
        return [corner for corner in line.coords[:-1] if corner in kept]

    return [
        (shapely.Polygon(ring(face.exterior), [ring(hole) for hole in face.interiors]), names)
        for face, names in pieces
        if len(ring(face.exterior)) > 2
    ]
