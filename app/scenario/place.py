"""Resolves the tables that describe the habitat."""

import re
from dataclasses import replace
from pathlib import Path

from ecotone.formulas.expression import SPACE
from ecotone.scenario import limits
from ecotone.scenario.formula import NAME
from ecotone.scenario.reader import Reader
from ecotone.scenario.schema import PointTable, RegionTable, TimeSeriesTable
from ecotone.scenario.values import Domain, MapSource, Place, Point, Region, TableSource

AXES = {"interval": "x", "rectangle": "xy", "box": "xyz"}
_FILES = dict.fromkeys((".msh", ".xdmf", ".xmf"), "mesh") | dict.fromkeys(
    (".geojson", ".json", ".shp", ".gpkg"), "outline"
)


def group_names(path: Path) -> list[str]:
    """The names that a Gmsh file gives to its groups of cells, which formulas may use."""
    if path.suffix.lower() != ".msh":
        return []
    try:
        with path.open("rb") as file:
            head = file.read(100_000).decode(errors="replace")
    except OSError:
        return []
    section = head.partition("$PhysicalNames")[2].partition("$End")[0]
    groups = re.findall(r'^(\d)\s+\d+\s+"(.*)"', section, re.MULTILINE)
    top = max((dimension for dimension, _ in groups), default="")
    return [name for dimension, name in groups if dimension == top and re.fullmatch(NAME, name)]


def resolve_place(read: Reader, period: float | None) -> Place:
    file = read.file
    domain = _refined(read, _domain(read))
    if domain.shape == "point":
        for table in ("maps", "regions", "sides", "points"):
            if getattr(file, table):
                read.problem(table, "a well-mixed habitat has no space; remove this table")
    return Place(
        domain,
        {
            name: MapSource(read.path(f"maps.{name}.file", item.file), item.band, item.crs)
            for name, item in file.maps.items()
        },
        {name: _table(read, f"tables.{name}", item, period) for name, item in file.tables.items()},
        {name: _region(read, f"regions.{name}", item) for name, item in file.regions.items()},
        {name: read.tree(f"sides.{name}", item, SPACE) for name, item in file.sides.items()},
        {name: _point(read, f"points.{name}", item) for name, item in file.points.items()},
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
    read.only("domain", table, ["shape", "cells", "refine", "unit", "crs", *axes], where)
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


def _table(read: Reader, key: str, item: TimeSeriesTable, period: float | None) -> TableSource:
    if item.repeat is True:
        if period is None:
            read.problem(f"{key}.repeat", "true needs time.period; set that, or give the period")
    elif item.repeat is None or item.repeat is False:
        period = None
    elif isinstance(item.repeat, str | int | float):
        period = read.positive(f"{key}.repeat", str(item.repeat))
    else:
        read.problem(f"{key}.repeat", "give true, or the period")
    path = read.path(f"{key}.file", item.file)
    return TableSource(path, item.column, item.time, period, item.decimal, item.encoding)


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
