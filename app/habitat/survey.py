"""Builds the habitat that a scenario describes."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ecotone.errors import InputError, needed, suggest, warn
from ecotone.formulas.expression import Expr
from ecotone.habitat import features
from ecotone.habitat.data import rasters, soundings
from ecotone.habitat.data.maps import Map, MapReader
from ecotone.habitat.data.netcdf import read_netcdf
from ecotone.habitat.data.tables import TimeTable, read_table
from ecotone.habitat.frame import (
    DEGREES,
    Frame,
    earthly,
    frame_for,
    is_geographic,
    is_undefined,
    plausible_crs,
    read_crs,
)
from ecotone.habitat.mesh import shapes
from ecotone.habitat.mesh.cleaning import cleaned
from ecotone.habitat.mesh.files import read_mesh
from ecotone.habitat.mesh.geometry import Geometry, inside_polygon, reference_coordinates
from ecotone.habitat.mesh.outline import mesh_outline
from ecotone.habitat.mesh.size import Machines, require_room
from ecotone.habitat.sampling import Data, Sampler
from ecotone.inputs.calendar import Calendar
from ecotone.inputs.formats.companions import companions
from ecotone.inputs.reader import same_name
from ecotone.inputs.values import Domain, Place, Point, Region, Setup
from ecotone.isolation import HelperFailed, isolated
from ecotone.progress import doing

_recent: dict[Any, "Habitat"] = {}
ALONE = Machines()
_WHOLE_CELLS, _SAMPLE_CELLS = 200_000, 50_000  # on several ranks, a larger block is only sampled
_KEPT_CELLS = 100_000


@dataclass(frozen=True, eq=False)
class Habitat:
    geometry: Geometry
    data: Data
    regions: dict[str, np.ndarray]  # masks of the cells
    points: dict[str, np.ndarray]
    place: Place

    @property
    def sampled(self) -> bool:
        """Whether `geometry` is only a sample of a block, which the ranks are to build."""
        return bool(len(self.geometry.ids))

    @property
    def whole(self) -> bool:
        return not (self.sampled or self.place.domain.refine)


def survey(setup: Setup, machines: Machines = ALONE) -> Habitat:
    """The last few small habitats are remembered, since a sweep asks for the same one often."""
    place = setup.place
    files = [each for path in place.files().values() for each in (path, *companions(path))]
    stamps = [(path.stat().st_mtime_ns, path.stat().st_size) for path in files]
    key = repr((place, stamps, _is_sampled(place.domain, machines)))
    habitat = _recent.pop(key, None) or _build(setup, machines)
    if len(habitat.geometry.cells) <= _KEPT_CELLS:
        _recent[key] = habitat
        if len(_recent) > 3:
            del _recent[next(iter(_recent))]
    if drawn := {name: TimeTable(t, None, True, v) for name, (t, v) in place.drawn.items()}:
        return replace(habitat, data=replace(habitat.data, tables={**habitat.data.tables, **drawn}))
    return habitat


def _is_sampled(domain: Domain, machines: Machines) -> bool:
    large = bool(domain.cells) and shapes.cell_count(domain) > _WHOLE_CELLS
    return large and machines.ranks > 1 and domain.crs is None


def _build(setup: Setup, machines: Machines) -> Habitat:
    place = setup.place
    try:
        with doing("Making the mesh"):
            geometry = _geometry(setup, machines)
    except HelperFailed as error:
        hint = "check that Gmsh opens it, and `ecotone doctor`"
        raise InputError(f"domain.file: could not be read or meshed ({error}); {hint}") from None
    require_axes(geometry, {f"sides.{name}": test for name, test in place.sides.items()})
    problems: list[str] = []

    def each(table: str, build: Any) -> dict[str, Any]:
        built = {}
        for name, item in getattr(place, table).items():
            try:
                with doing(f"Reading {table}.{name}"):
                    built[name] = build(f"{table}.{name}", item)
            except InputError as error:
                problems.extend(error.problems)
        return built

    data = Data(
        each("maps", lambda key, source: _map(MapReader(key, source, geometry), place.calendar)),
        each("tables", lambda key, source: read_table(key, source, place.calendar)),
        place.calendar,
    )
    points = each("points", lambda key, point: _point(key, point, geometry))
    regions = {}
    if len(data.maps) == len(place.maps):
        regions = each("regions", lambda key, region: _region(key, region, geometry, data))
        geometry.sides |= each("sides", lambda key, test: _side(key, test, geometry, data))
    if problems:
        raise InputError(*problems)
    return Habitat(geometry, data, regions, points, place)


def _map(fit: MapReader, calendar: Calendar) -> Map:
    suffix = fit.source.file.suffix.lower()
    if fit.source.variable:
        return read_netcdf(fit, calendar)
    if suffix == ".asc" or (suffix in (".txt", ".dat") and rasters.is_ascii_grid(fit.source.file)):
        return rasters.read_ascii_grid(fit)
    if suffix in (*soundings.SHEETS, *features.SUFFIXES):
        return soundings.read_soundings(fit)
    return rasters.read_geotiff(fit)


def require_axes(geometry: Geometry, formulas: Any) -> None:
    problems = [
        f"{key}: this habitat has no {'xyz'[max(axes)]}; take it out, or change [domain]"
        for key, formula in formulas.items()
        if (axes := formula.leaves("coordinate")) and max(axes) >= geometry.dimension
    ]
    if problems:
        raise InputError(*problems)


def _geometry(setup: Setup, machines: Machines) -> Geometry:
    domain = setup.place.domain
    if domain.shape == "outline":
        return _outline(setup, machines)
    source = read_crs(domain.crs, "domain.crs")
    if domain.file is None:
        dimension = 2 if domain.shape == "disc" else len(domain.cells)
        require_room(setup, shapes.cell_count(domain), dimension, machines)
        sampled = _is_sampled(domain, machines)
        geometry = (
            shapes.block_sample(domain, _SAMPLE_CELLS) if sampled else shapes.built_in(domain)
        )
    else:
        # No format spends 200 bytes on a cell, so this spares reading a file far too large.
        require_room(setup, domain.file.stat().st_size / 200, 2, machines)
        geometry = cleaned(*isolated(read_mesh, domain.file))
        require_room(setup, len(geometry.cells), geometry.dimension, machines)
    if source is None:
        return replace(geometry, frame=Frame(unit=domain.unit))
    if geometry.dimension != 2:
        raise InputError("domain.crs: only a 2-D habitat has a coordinate system; remove it")
    frame = frame_for(source, geometry.points, domain.unit)
    return replace(geometry, points=frame.inward(geometry.points, source), frame=frame)


def _outline(setup: Setup, machines: Machines) -> Geometry:
    place: Place = setup.place
    domain = place.domain
    assert domain.file
    stated = ... if domain.crs is None else read_crs(domain.crs, "domain.crs")
    shape, source = features.read_polygons(domain.file, domain.layer, "domain", stated)
    xy = needed("shapely", "domain.file").get_coordinates(shape)
    if is_undefined(source) and domain.crs is None:
        source = None
        warn(
            f"domain.crs: {domain.file.name} has no coordinate system, so its numbers were taken as"
            f' plain x and y{f" in {domain.unit}" * bool(domain.unit)}. Set domain.crs = "none" if'
            f' so, or name it, as "{DEGREES}" for longitude and latitude'
        )
    source = plausible_crs(read_crs(source, "domain.file"), xy, "domain.file")
    frame = frame_for(source, xy, domain.unit)
    shape = features.placed(shape, source, frame)
    require_room(setup, shape.area / domain.size / domain.size * 4 / math.sqrt(3), 2, machines)
    borders = {
        f"regions.{name}": _polygons(f"regions.{name}", region, frame)
        for name, region in place.regions.items()
        if region.file or region.polygon
    }
    metres = frame.metres if frame.crs else None
    return replace(mesh_outline(shape, domain.size, borders, metres), frame=frame)


def _polygons(key: str, region: Region, frame: Frame) -> Any:
    shapely = needed("shapely", key)
    if region.file is None:
        return features.placed(shapely.Polygon(region.polygon), None, Frame())
    stated = None if frame.crs is None else ...
    shape, crs = features.read_polygons(region.file, region.layer, key, stated)
    crs = plausible_crs(earthly(crs), shapely.get_coordinates(shape), f"{key}.file")
    return features.placed(shape, crs, frame)


def _holds(key: str, test: Expr, where: np.ndarray, data: Data) -> np.ndarray:
    values = Sampler(data, lambda: where, len(where)).array(test)
    if not np.isin(values, (0, 1)).all():
        raise InputError(f'{key}: give a condition, such as "x < 1 and y > 0"')
    return np.asarray(values == 1)


def _region(key: str, region: Region, geometry: Geometry, data: Data) -> np.ndarray:
    mask = region_cells(key, region, geometry, data)
    if not (mask.any() or len(geometry.ids)) and (region.file or region.polygon):
        raise InputError(
            f"{key}: holds no cell. It is thinner than the mesh, or misses the habitat, which"
            f" spans {_extent(geometry)}"
        )
    return mask


def region_cells(key: str, region: Region, geometry: Geometry, data: Data) -> np.ndarray:
    """The cells whose centres lie in the region."""
    if region.group is not None:
        if (name := same_name(region.group, geometry.groups)) is None:
            hint = suggest(region.group, geometry.groups)
            raise InputError(f"{key}: the mesh has no group of cells '{region.group}'; {hint}")
        return geometry.groups[name]
    if key in geometry.groups:
        return geometry.groups[key]
    return in_region(key, region, geometry, data, geometry.centres())


def in_region(
    key: str, region: Region, geometry: Geometry, data: Data, centres: np.ndarray
) -> np.ndarray:
    if region.where is not None:
        require_axes(geometry, {key: region.where})
        return _holds(f"{key}.where", region.where, centres, data)
    if geometry.dimension < 2:
        raise InputError(f'{key}: a polygon needs x and y; write {{ where = "0 < x < 1" }}')
    if region.file is None:
        return inside_polygon(centres[:, :2], np.array(region.polygon))
    shape = _polygons(key, region, geometry.frame)
    return np.asarray(needed("shapely", key).contains_xy(shape, centres[:, 0], centres[:, 1]))


def _side(key: str, test: Expr, geometry: Geometry, data: Data) -> np.ndarray:
    if taken := same_name(key.removeprefix("sides."), geometry.sides):
        raise InputError(f"{key}: the habitat has a side '{taken}' already; choose another name")
    facets = geometry.sides["all"]
    mask = _holds(key, test, geometry.centres(facets), data)
    if not mask.any():
        raise InputError(f"{key}: holds nowhere on the boundary, which spans {_extent(geometry)}")
    return np.asarray(facets[mask])


def _point(key: str, point: Point, geometry: Geometry) -> np.ndarray:
    at = np.array(point.at)
    if point.geographic:
        if geometry.frame.crs is None:
            raise InputError(f"{key}: the habitat has no coordinate system; give [x, y]")
        at = geometry.frame.inward(at[None], DEGREES)[0]
    if len(at) != geometry.dimension:
        raise InputError(f"{key}: give {geometry.dimension} coordinate(s)")
    slack = 1e-9 * np.ptp(geometry.points, axis=0)
    low, high = geometry.points.min(axis=0) - slack, geometry.points.max(axis=0) + slack
    if len(geometry.ids) and np.all((low <= at) & (at <= high)):
        return at
    corners = geometry.points[geometry.cells]
    near = corners[np.all((corners.min(1) <= at + slack) & (corners.max(1) >= at - slack), axis=1)]
    weights = reference_coordinates(near, at)
    if not np.any((weights.min(axis=1, initial=1) > -1e-9) & (weights.sum(axis=1) < 1 + 1e-9)):
        degrees = ", or give { lon = ..., lat = ... }" * is_geographic(geometry.frame.source)
        raise InputError(
            f"{key}: lies outside the habitat; move it into {_extent(geometry)}{degrees}"
        )
    return at


def _extent(geometry: Geometry) -> str:
    ends = zip("xyz", geometry.points.min(axis=0), geometry.points.max(axis=0), strict=False)
    return ", ".join(f"{axis} from {low:.6g} to {high:.6g}" for axis, low, high in ends)
