"""GeoTIFFs and ESRI ASCII grids."""

import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ecotone.errors import InputError, needed
from ecotone.habitat.data.gaps import MISSING, without_fills
from ecotone.habitat.data.layouts import Affine
from ecotone.habitat.data.maps import Map, MapReader
from ecotone.habitat.frame import earthly, read_crs
from ecotone.inputs import limits
from ecotone.inputs.formats.text import read_text

_HEADER = re.compile(
    r"\s*(ncols|nrows|[xy]ll(?:corner|center)|cellsize|dx|dy|nodata_value)[\s=:;]+(\S+?);*\s*",
    re.IGNORECASE,
)
_CLOSED = 0.1  # of a cell: columns that miss a full turn by less go round the Earth
Read = Callable[[slice, slice], np.ndarray]  # rows and columns, with NaN for declared gaps


def is_ascii_grid(path: Path) -> bool:
    with path.open("rb") as file:
        return b"ncols" in file.read(2000).replace(b"\0", b"").lower()


def _fitted(
    fit: MapReader, transform: np.ndarray, shape: Any, crs: str | None, read: Read,
    scale: float = 1.0, offset: float = 0.0,
) -> Map:  # fmt: skip
    """`transform` (3, 3) takes (column, row, 1), counted from the corner, to x and y."""
    key, source = fit.key, fit.source
    crs = earthly(crs) if source.crs is None else read_crs(source.crs, f"{key}.crs")
    corners = transform[:2] @ [[0, shape[1]], [0, shape[0]], [1, 1]]
    fit.extent = str(tuple(np.sort(corners).T.round(6).ravel().tolist()))
    projected, width = fit.projected(crs, corners[0].mean()), abs(transform[0, 0])
    lap = round(360 / width) if projected.meridian is not None and width else 0
    lap *= lap <= shape[1] and abs(lap * width - 360) < _CLOSED * width
    cells = Affine(projected, np.linalg.inv(transform)[:2] - [0, 0, 0.5])
    grid = fit.window(cells, shape, lap)
    columns = np.arange(grid.low[0], grid.high[0]) % (lap or shape[1])
    runs = np.split(columns, np.flatnonzero(np.diff(columns) != 1) + 1)
    rows = slice(int(grid.low[1]), int(grid.high[1]))
    values = np.hstack([read(rows, slice(int(run[0]), int(run[-1]) + 1)) for run in runs])
    values = without_fills(key, values, source.nodata) * scale + offset
    return fit.map(grid, list(fit.filled(grid, [values])), crs, projected)


def read_geotiff(fit: MapReader) -> Map:
    key, source, rasterio = fit.key, fit.source, needed("rasterio", fit.key)
    band = 1 if source.band is None else source.band

    def read(rows: slice, columns: slice) -> np.ndarray:
        window = (rows.start, rows.stop), (columns.start, columns.stop)
        values = raster.read(band, window=window, masked=True)
        return np.asarray(values.astype(float).filled(np.nan))

    try:
        with warnings.catch_warnings(action="ignore"):
            raster = rasterio.open(source.file, driver="GTiff")
        with raster:
            if (source.band is None and raster.count > 1) or not 1 <= band <= raster.count:
                given = "missing" if source.band is None else f"is {band}"
                raise InputError(f"{key}.band: {given}; the file has bands 1 to {raster.count}")
            if raster.transform.is_identity or raster.transform.is_degenerate:
                raise InputError(
                    f"{key}: {source.file.name} is not georeferenced, so it does not say where it"
                    " lies; export it as a GeoTIFF, or put its world file (.tfw) beside it"
                )
            transform = np.reshape(tuple(raster.transform), (3, 3))
            crs = raster.crs.to_wkt() if raster.crs else None
            packing = raster.scales[band - 1], raster.offsets[band - 1]
            return _fitted(fit, transform, raster.shape, crs, read, *packing)
    except rasterio.errors.RasterioError as error:
        raise InputError(
            f"{key}: cannot read {source.file.name} ({str(error)[:200]}); give a GeoTIFF (.tif),"
            " an ESRI ASCII grid (.asc), NetCDF (.nc) or points (.csv, .xlsx)"
        ) from None


def read_ascii_grid(fit: MapReader) -> Map:
    """GDAL reads text as 0 and lets a short row shift all later ones, so the numbers are ours."""
    key, path = fit.key, fit.source.file
    if fit.source.band not in (None, 1):
        raise InputError(f"{key}.band: an ASCII grid has one band; remove it")
    text = read_text(path, key, limits.ARCHIVE_BYTES, fit.source.sheet.encoding)
    header, rows = {}, dict[int, np.ndarray]()
    for line, content in enumerate(text.split("\n"), start=1):
        place = f"{key}: {path.name}, line {line}"
        if not rows and (found := _HEADER.fullmatch(content)):
            header[found[1].lower()] = _numbers(found[2], place)[0]
        elif content.strip():
            rows[line] = _numbers(content, place)
    transform, shape = _placement(header, f"{key}: {path.name}")
    odd = [line for line, row in rows.items() if len(row) != shape[1]]
    count = sum(map(len, rows.values()))
    # Some programs wrap their rows, and then only the count can tell.
    if count != shape[0] * shape[1] or (odd and len(rows) == shape[0]):
        first = f"; line {odd[0]} has {len(rows[odd[0]])}" if odd else ""
        raise InputError(
            f"{key}: {path.name} should have {shape[0] * shape[1]:,} values in rows of {shape[1]},"
            f" and has {count:,}{first}. Restore what is missing, or export it again"
        )
    values = np.concatenate(list(rows.values())).reshape(shape)
    values[np.isclose(values, header.get("nodata_value", np.nan), rtol=1e-7, atol=0)] = np.nan
    return _fitted(fit, transform, shape, _crs_beside(path, key), lambda *window: values[window])


def _numbers(text: str, place: str) -> np.ndarray:
    words = text.replace("−", "-").split()
    with suppress(ValueError):
        return np.array(words, float)
    values = []
    for word in words:
        try:
            values.append(np.nan if MISSING.fullmatch(word) else float(word.replace(",", ".")))
        except ValueError:
            raise InputError(
                f"{place}: '{word[:40]}' is not a number; correct it, or write NA for no data"
            ) from None
    return np.array(values)


def _placement(header: dict[str, float], place: str) -> tuple[np.ndarray, tuple[int, int]]:
    def given(*names: str) -> float:
        value = next((header[name] for name in names if name in header), np.nan)
        if not np.isfinite(value) or (value <= 0 and not names[0].endswith("corner")):
            raise InputError(f"{place}: its header lacks a usable {names[0]}; export it again")
        return value

    shape = int(given("nrows")), int(given("ncols"))
    dx, dy = given("cellsize", "dx"), given("cellsize", "dy")
    west = given("xllcorner", "xllcenter") - dx / 2 * ("xllcorner" not in header)
    south = given("yllcorner", "yllcenter") - dy / 2 * ("yllcorner" not in header)
    return np.array([[dx, 0, west], [0, -dy, south + shape[0] * dy], [0, 0, 1]]), shape


def _crs_beside(path: Path, key: str) -> str | None:
    beside = [each for each in (path.with_suffix(s) for s in (".prj", ".PRJ")) if each.exists()]
    if not (beside or Path(f"{path}.aux.xml").exists()):
        return None
    rasterio = needed("rasterio", key)
    with (
        suppress(rasterio.errors.RasterioError),
        warnings.catch_warnings(action="ignore"),
        rasterio.open(path, driver="AAIGrid") as raster,
    ):
        if raster.crs:
            return str(raster.crs.to_wkt())
    text = read_text(beside[0], key, limits.FILE_BYTES).strip() if beside else ""
    return read_crs(text or None, f"{key}.crs")
