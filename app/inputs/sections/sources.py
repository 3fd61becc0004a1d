"""Resolves the files that maps and tables come from, and what the formulas ask of them."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from ecotone.formulas.expression import Expr, leaf
from ecotone.inputs.formats import netcdf
from ecotone.inputs.reader import Reader
from ecotone.inputs.schema import MapTable, TimeSeriesTable
from ecotone.inputs.values import Clock, MapSource, Place, SheetSource, System, TableSource

_SHEET_KEYS = ["column", "sheet", "decimal", "encoding"]
_NETCDF_KEYS = ["variable", "depth", "level", "mask", "axes", "repeat"]


def _period(read: Reader, key: str, repeat: Any, period: float | None) -> float | None:
    if repeat is True:
        if period is None:
            read.problem(f"{key}.repeat", "true needs time.period; set that, or give the period")
        return period
    if isinstance(repeat, str | int | float) and repeat is not False:
        return read.positive(f"{key}.repeat", str(repeat))
    if repeat not in (None, False):
        read.problem(f"{key}.repeat", "give true, or the period")
    return None


def _sheet(item: MapTable | TimeSeriesTable) -> SheetSource:
    return SheetSource(*(getattr(item, key) for key in _SHEET_KEYS))


def table_source(read: Reader, key: str, item: TimeSeriesTable, clock: Clock) -> TableSource:
    return TableSource(
        read.path(f"{key}.file", item.file),
        _sheet(item),
        item.time,
        item.dates,
        _period(read, key, item.repeat, clock.period),
        item.between == "constant",
        item.nodata,
    )


def map_source(read: Reader, key: str, item: MapTable, clock: Clock) -> MapSource:
    path, header = read.path(f"{key}.file", item.file), read.headers.get(key.removeprefix("maps."))
    gridded = path.suffix.lower() in netcdf.SUFFIXES
    own = _NETCDF_KEYS if gridded else ["band", "layer", *_SHEET_KEYS]
    read.only(key, item, ["file", "crs", "between", "nodata", *own], "for this kind of file")
    if item.depth is not None and item.level is not None:
        read.problem(f"{key}.level", "give either depth or level")
    depth = item.depth
    if depth is not None and str(depth).lower() not in ("surface", "bottom"):
        depth = read.number(f"{key}.depth", depth)
    period = _period(read, key, item.repeat, clock.period)
    changing = bool(header and header.changing)
    return MapSource(
        file=path,
        band=item.band,
        crs=item.crs,
        between=item.between,
        nodata=item.nodata,
        sheet=_sheet(item),
        layer=item.layer,
        variable=header.variable if header else None,
        depth=depth.lower() if isinstance(depth, str) else depth,
        level=item.level,
        mask=item.mask,
        axes=item.axes or ("compass" if header and header.compass else None),
        period=period,
        until=clock.end if changing and not period else None,
    )


def _maps_in(formula: Expr) -> set[str]:
    return formula.leaves("map") | formula.leaves("changing")


def with_uses(place: Place, system: System, formulas: Iterable[Expr]) -> tuple[Place, System]:
    """Mark the maps that are compared like classes, and turn currents into the habitat's plane."""
    if not place.maps:
        return place, system
    tests = [*formulas, *place.sides.values(), *(r.where for r in place.regions.values())]
    equalities = (node for f in tests if f for node in f.nodes() if node.op == "==")
    compared = {a.value for node in equalities for a in node.args if a.op in ("map", "changing")}
    species, turned = dict(system.species), set()
    placed = place.domain.file or place.domain.crs
    for name, each in system.species.items():
        if not placed or len(each.velocity) != 2:
            continue
        (a, b), (first, second) = each.velocity, map(_maps_in, each.velocity)
        own = sorted(first - second), sorted(second - first)
        declared = [n for n in (*own[0], *own[1]) if place.maps[n].axes]
        if guide := next(iter(declared or (own[0] if own[1] else ())), None):
            turned.add(guide)
            turn = [[leaf("turn", (guide, i, j)) for j in (0, 1)] for i in (0, 1)]
            species[name] = replace(each, velocity=tuple(c * a + d * b for c, d in turn))
    maps = {
        name: replace(each, compared=name in compared, turned=name in turned)
        for name, each in place.maps.items()
    }
    return replace(place, maps=maps), replace(system, species=species)
