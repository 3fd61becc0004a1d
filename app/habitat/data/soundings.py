"""Scattered points as a map."""

from contextlib import suppress

import numpy as np

from ecotone.errors import InputError, needed, suggest
from ecotone.habitat.data.gaps import without_fills
from ecotone.habitat.data.layouts import Scatter
from ecotone.habitat.data.maps import Map, MapReader
from ecotone.habitat.data.sheets import Sheet, read_sheet
from ecotone.habitat.features import read_features
from ecotone.habitat.frame import DEGREES, earthly, plausible_crs, read_crs

SHEETS = (".csv", ".tsv", ".txt", ".xyz", ".dat", ".xlsx", ".xlsm")
PLANE = ("x", "easting", "east"), ("y", "northing", "north")
GLOBE = (
    ("lon", "long", "lng", "longitude", "decimallongitude"),
    ("lat", "latitude", "decimallatitude"),
)


def read_soundings(fit: MapReader) -> Map:
    key, source, frame = fit.key, fit.source, fit.geometry.frame
    read = _from_sheet if source.file.suffix.lower() in SHEETS else _from_features
    sites, values, crs = read(fit)
    crs = crs if source.crs is None else read_crs(source.crs, f"{key}.crs")
    values = without_fills(key, values, source.nodata)
    sites, values = sites[np.isfinite(values)], values[np.isfinite(values)]
    if not len(values):
        raise InputError(f"{key}: {source.file.name} has no values; check {key}.column")
    fit.extent = str(tuple(np.concatenate([sites.min(axis=0), sites.max(axis=0)]).tolist()))
    axes = fit.projected(crs, sites[:, 0].mean()) if sites.shape[1] > 1 else frame.inward
    if sites.shape[1] == 2:
        sites = frame.inward(sites, crs)
    if not np.isfinite(sites).all():
        raise fit.missed()
    sites, numbers = np.unique(sites, axis=0, return_inverse=True)
    means = np.bincount(numbers, values) / np.bincount(numbers)
    if fit.has_classes(bool(np.all(values == np.round(values)))):
        means = _commonest(numbers, values)
    layout = _triangulated(sites, f"{key}: the points of {source.file.name}")
    return fit.map(layout, list(fit.filled(layout, [means])), crs, axes)  # type: ignore[arg-type]


def _triangulated(sites: np.ndarray, subject: str) -> Scatter:
    from scipy.spatial import QhullError

    with suppress(QhullError):
        if len(sites) > sites.shape[1]:
            return Scatter(sites)
    raise InputError(f"{subject} are too few, or lie in a line; add some to either side")


def _commonest(numbers: np.ndarray, values: np.ndarray) -> np.ndarray:
    """At each site; the mean of two classes would be a third."""
    pairs, counts = np.unique(np.column_stack([numbers, values]), axis=0, return_counts=True)
    pairs = pairs[np.lexsort((-counts, pairs[:, 0]))]
    return np.asarray(pairs[np.unique(pairs[:, 0], return_index=True)[1], 1])


def _from_sheet(fit: MapReader) -> tuple[np.ndarray, np.ndarray, str | None]:
    key, source, dimension = fit.key, fit.source, fit.geometry.dimension
    sheet, name = read_sheet(key, source.file, source.sheet), source.sheet.column
    value = sheet.chosen("column", name) if name else sheet.named(key.partition(".")[2])
    plane, globe = (axis_columns(sheet, names[:dimension]) for names in (PLANE, GLOBE))
    placed = fit.geometry.frame.crs is not None
    degrees = bool(globe) and (not plane or (placed and source.crs is None))
    axes = globe if degrees else plane
    if not sheet.header and len(sheet.present) == min(dimension, 2) + 1:
        axes = sheet.present[:-1]
    if not axes:
        names = "x" if dimension == 1 else "x and y, or lon and lat"
        raise InputError(f"{sheet.place} does not say where its rows lie; head them {names}")
    rest = [i for i in sheet.present if i not in (*axes, *plane, *globe)]
    if dimension == 3 and len(rest) > 1:
        axes += [i for i in sheet.named("z") if i not in value]
    column = sheet.single("column", value or [i for i in rest if i not in axes])
    sheet.keep_rows_with([column])
    *sites, values = sheet.numbers([*axes, column])
    if (lost := np.isnan(sites).any(axis=0) & np.isfinite(values)).any():
        raise sheet.problem(int(lost.argmax()), "has no position; add it, or remove the row")
    return np.column_stack(sites), values, DEGREES if degrees and placed else None


def axis_columns(sheet: Sheet, names: tuple[tuple[str, ...], ...]) -> list[int]:
    found = [sheet.named(*words) for words in names]
    return [each[0] for each in found] if all(found) else []


def _from_features(fit: MapReader) -> tuple[np.ndarray, np.ndarray, str | None]:
    key, source, shapely = fit.key, fit.source, needed("shapely", fit.key)
    shapes, fields, crs = read_features(source.file, source.layer, key, dimension=0)
    fields = {name: each for name, each in fields.items() if each.dtype.kind in "fiu"}
    wanted = source.sheet.column or key.partition(".")[2]
    found = [name for name in fields if name.lower() == wanted.lower()]
    found = found or ([] if source.sheet.column else list(fields))
    if len(found) != 1:
        raise InputError(f"{key}.column: it is not clear which field; {suggest(wanted, fields)}")
    sites, owners = shapely.get_coordinates(shapes, return_index=True)
    return sites, fields[found[0]][owners].astype(float), plausible_crs(earthly(crs), sites, key)
