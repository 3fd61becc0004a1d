"""Rasters as functions of position."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from ecotone.errors import InputError, warn
from ecotone.habitat.frame import Frame, gis, read_crs
from ecotone.habitat.geometry import Geometry
from ecotone.scenario import limits
from ecotone.scenario.values import MapSource

_SHORE = 2.5  # map cells: this near to data, a gap is the ragged edge of the raster
_MARGIN = 8


@dataclass(frozen=True)
class Map:
    """Bilinear between the centres of its cells."""

    values: np.ndarray
    to_cells: np.ndarray  # (2, 3): from the map's (x, y, 1) to (row, column)
    crs: str | None
    frame: Frame

    def __call__(self, points: np.ndarray) -> np.ndarray:
        from scipy.ndimage import map_coordinates

        where = _cells(self.to_cells, self.frame.outward(points[:, :2], self.crs))
        return np.asarray(map_coordinates(self.values, where, order=1, mode="nearest"))


def _cells(to_cells: np.ndarray, xy: np.ndarray) -> np.ndarray:
    return np.asarray(to_cells[:, :2] @ xy.T + to_cells[:, 2:])


def read_map(key: str, source: MapSource, geometry: Geometry) -> Map:
    rasterio = gis("rasterio", key)
    if geometry.dimension < 2:
        raise InputError(f"{key}: a map needs a habitat with x and y; use a formula")
    grid = source.file.suffix.lower() in (".asc", ".txt")
    options = {"driver": "AAIGrid", "DATATYPE": "Float64"} if grid else {"driver": "GTiff"}
    try:
        with warnings.catch_warnings(action="ignore"):
            raster = rasterio.open(source.file, **options)
        with raster:
            return _fitted(key, raster, source, geometry)
    except rasterio.errors.RasterioError as error:
        raise InputError(
            f"{key}: cannot read {source.file.name} ({str(error)[:200]});"
            " give a GeoTIFF (.tif) or an ESRI ASCII grid (.asc)"
        ) from None


def _fitted(key: str, raster: Any, source: MapSource, geometry: Geometry) -> Map:
    from scipy.ndimage import distance_transform_edt, map_coordinates

    if source.band is None and raster.count > 1:
        raise InputError(f"{key}.band: missing; the file has bands 1 to {raster.count}")
    band = 1 if source.band is None else source.band
    if not 1 <= band <= raster.count:
        raise InputError(f"{key}.band: is {band}; the file has bands 1 to {raster.count}")
    crs = raster.crs.to_wkt() if raster.crs else None
    crs = crs if source.crs is None else read_crs(source.crs, f"{key}.crs")
    to_cells = np.reshape(tuple(~raster.transform)[:6], (2, 3))[::-1] - [0, 0, 0.5]
    where = _cells(to_cells, geometry.frame.outward(geometry.points[:, :2], crs))
    missed = InputError(
        f"{key}: {source.file.name} has no data for much of the habitat. It spans"
        f" {tuple(round(float(b), 6) for b in raster.bounds)}; check that it is the right map,"
        f" or state {key}.crs and domain.crs"
    )
    if not np.isfinite(where).all():
        raise missed
    low = np.clip(where.min(axis=1) - _MARGIN, 0, raster.shape).astype(int)
    high = np.clip(where.max(axis=1) + _MARGIN, 0, raster.shape).astype(int)
    if np.any(high <= low):
        raise missed
    if np.prod(high - low) > limits.MAP_CELLS:
        raise InputError(f"{key}: over {limits.MAP_CELLS:,} cells cover the habitat; resample it")
    window = tuple(zip(low.tolist(), high.tolist(), strict=True))
    values = raster.read(band, window=window, masked=True).astype(float).filled(np.nan)
    if (gaps := ~np.isfinite(values)).all():
        raise missed
    distance, nearest = distance_transform_edt(gaps, return_indices=True)
    where -= low[:, None]
    inside = np.clip(where, 0, (high - low - 1)[:, None])
    far = map_coordinates(distance, inside, order=0) + np.hypot(*(where - inside)) > _SHORE
    share = np.average(far[geometry.cells].mean(axis=1), weights=geometry.volumes)
    if share > 0.1:
        raise missed
    if share > 0.01:
        warn(f"{key}: {share:.0%} of the habitat is far from any data, and took the nearest value")
    values = values[tuple(nearest)] * raster.scales[band - 1] + raster.offsets[band - 1]
    to_cells[:, 2] -= low
    return Map(values, to_cells, crs, geometry.frame)
