"""Resolves the tables that describe the habitat."""

import re
from dataclasses import replace
from pathlib import Path

from ecotone.formulas.expression import SPACE
from ecotone.formulas.parser import NAME
from ecotone.inputs import limits
from ecotone.inputs.reader import Reader
from ecotone.inputs.schema import PointTable, RegionTable
from ecotone.inputs.sections.sources import map_source, table_source
from ecotone.inputs.values import Clock, Domain, Place, Point, Region

AXES = {"interval": "x", "rectangle": "xy", "box": "xyz"}
FEWEST_ROUND = 3  # cells along a periodic axis: with fewer, two edges would have the same ends
_FILES = dict.fromkeys((".msh", ".xdmf", ".xmf"), "mesh") | dict.fromkeys(
    (".geojson", ".json", ".shp", ".gpkg", ".zip", ".kml", ".kmz"), "outline"
)


def physical_names(content: bytes) -> dict[tuple[int, int], str]:
    """Of a Gmsh file's groups, by number and dimension."""
    section = content.partition(b"$PhysicalNames")[2].partition(b"$End")[0]
    found = re.findall(r'(?m)^\s*(\d)\s+(\d+)\s+"(.*)"', section.decode(errors="replace"))
    return {(int(number), int(dimension)): name for dimension, number, name in found}


def group_names(path: Path) -> list[str]:
    """The names that a Gmsh file gives to its groups of cells, which formulas may use."""
    if path.suffix.lower() != ".msh":
        return []
    try:
        with path.open("rb") as file:
            groups = physical_names(file.read(100_000))
    except OSError:
        return []
    top = max((dimension for _, dimension in groups), default=0)
    return [name for (_, d), name in groups.items() if d == top and re.fullmatch(NAME, name)]


def resolve_place(read: Reader, clock: Clock) -> Place:
    file = read.file
    domain = _joined(read, _refined(read, _domain(read)))
    if domain.shape == "point":
        for table in ("maps", "regions", "sides", "points"):
            if getattr(file, table):
                read.problem(table, "a well-mixed habitat has no space; remove this table")
    return Place(
        domain,
        {name: map_source(read, f"maps.{name}", item, clock) for name, item in file.maps.items()},
        {
            name: table_source(read, f"tables.{name}", item, clock)
            for name, item in file.tables.items()
        },
        {name: _region(read, f"regions.{name}", item) for name, item in file.regions.items()},
        {name: read.tree(f"sides.{name}", item, SPACE) for name, item in file.sides.items()},
        {name: _point(read, f"points.{name}", item) for name, item in file.points.items()},
        read.calendar,
    )


def _refined(read: Reader, domain: Domain) -> Domain:
    given = read.file.domain.refine
    times = 0 if given is None else read.number("domain.refine", given)
    if not (0 <= times <= limits.REFINEMENTS and times == int(times)):
        read.problem(
            "domain.refine", f"is {times:g}; give a whole number, 0 to {limits.REFINEMENTS}"
        )
        return domain
    if domain.cells:
        return replace(domain, cells=tuple(count * 2 ** int(times) for count in domain.cells))
    return replace(domain, refine=int(times))


def _joined(read: Reader, domain: Domain) -> Domain:
    given, axes = read.file.domain.periodic, AXES.get(domain.shape)
    if not (given and axes):
        return domain
    if not set(given) <= set(axes):
        read.problem("domain.periodic", f"this habitat has only {', '.join(axes)}; name those")
    if domain.crs not in (None, "none"):
        read.problem("domain.periodic", "the sides of a map do not meet; remove it or domain.crs")
    domain = replace(domain, periodic=tuple(k for k, axis in enumerate(axes) if axis in given))
    if not (joinable(domain) or read.faulty("domain.cells")):
        read.problem("domain.cells", f"give {FEWEST_ROUND} or more along a periodic axis")
    return domain


def joinable(domain: Domain) -> bool:
    return all(domain.cells[axis] >= FEWEST_ROUND for axis in domain.periodic)


def _domain(read: Reader) -> Domain:
    table = read.file.domain
    if table.file is not None:
        return _domain_file(read)
    if table.shape is None:
        read.missing("domain.shape", '"rectangle" (or file = "lake.msh")')
        return Domain("mesh")
    where = f'for shape = "{table.shape}"'
    if table.shape == "point":
        read.only("domain", table, ["shape"], where)
        return Domain("point")
    if table.shape == "disc":
        read.only("domain", table, ["shape", "radius", "size", "refine", "unit", "crs"], where)
        radius = read.optional("domain.radius", table.radius) or 1.0
        size = read.optional("domain.size", table.size) or radius / 20
        return Domain("disc", radius=radius, size=size, unit=table.unit, crs=table.crs)
    axes = AXES[table.shape]
    read.only(
        "domain", table, ["shape", "cells", "refine", "periodic", "unit", "crs", *axes], where
    )
    bounds = []
    for axis in axes:
        key, given = f"domain.{axis}", getattr(table, axis)
        ends = [read.number(key, end) for end in ([0, 1] if given is None else given)]
        if len(ends) != 2 or ends[0] >= ends[1]:
            read.problem(key, "give [low, high] with low below high, and decimals with a point")
            ends = [0, 1]
        bounds.append((ends[0], ends[1]))
    if table.cells is None:
        read.missing("domain.cells", "32" if axes == "x" else str([32] * len(axes)))
    cells = [read.count("domain.cells", n) for n in ([1] if table.cells is None else table.cells)]
    if len(cells) not in (1, len(axes)):
        read.problem("domain.cells", f"give one number, or one for each of {', '.join(axes)}")
    cells = cells if len(cells) == len(axes) else (cells or [1])[:1] * len(axes)
    return Domain(table.shape, tuple(bounds), tuple(cells), unit=table.unit, crs=table.crs)


def _domain_file(read: Reader) -> Domain:
    table = read.file.domain
    path = read.path("domain.file", table.file)
    shape = _FILES.get(path.suffix.lower(), "")
    if not shape:
        read.problem("domain.file", f"unknown kind of file; use {', '.join(_FILES)}")
    extra = ["refine"] if shape == "mesh" else ["refine", "size", "layer"]
    read.only(
        "domain", table, ["file", "unit", "crs", *extra], f"beside this {shape or 'kind of'} file"
    )
    if shape == "outline" and table.size is None:
        read.missing("domain.size", "the length of a cell's edge, in domain.unit")
    size = read.optional("domain.size", table.size) or 0.0
    return Domain(shape, size=size, file=path, layer=table.layer, unit=table.unit, crs=table.crs)


def _region(read: Reader, key: str, item: RegionTable) -> Region:
    if len(item.model_fields_set - {"layer"}) != 1:
        read.problem(key, "give exactly one of file, polygon, group and where")
        return Region()
    if item.file is not None:
        return Region(file=read.path(f"{key}.file", item.file), layer=item.layer)
    if item.group is not None:
        return Region(group=str(item.group))
    if item.where is not None:
        return Region(where=read.tree(f"{key}.where", item.where, SPACE))
    corners = tuple(tuple(read.number(f"{key}.polygon", c) for c in xy) for xy in item.polygon)
    if len(corners) < 3 or any(len(corner) != 2 for corner in corners):
        read.problem(f"{key}.polygon", "give three or more corners: [[0, 0], [1, 0], [0, 1]]")
    return Region(polygon=corners)


def _point(read: Reader, key: str, item: PointTable) -> Point:
    if item.model_fields_set not in ({"at"}, {"lon", "lat"}):
        read.problem(key, "give [x, y], or { lon = ..., lat = ... }")
        return Point((), False)
    given = [item.lon, item.lat] if item.at is None else item.at
    return Point(tuple(read.number(key, value) for value in given), item.at is None)
