"""How the habitat's x and y relate to the Earth."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np

from ecotone.errors import InputError, warn

_METRES = {"m": 1.0, "km": 1000.0, "ft": 0.3048, "mi": 1609.344}
_DISTORTION = 0.01  # of areas, beyond which a projection is replaced


def gis(module: str, key: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"{key}: needs the GIS packages. In Ecotone's folder, run: pip install '.[gis]'"
        ) from None


def read_crs(text: str | None, key: str) -> str | None:
    if text is None or text.strip().lower() == "none":
        return None
    pyproj = gis("pyproj", key)
    try:
        return str(pyproj.CRS.from_user_input(text).to_wkt())
    except pyproj.exceptions.CRSError:
        raise InputError(f'{key}: unknown coordinate system; write it like "EPSG:4326"') from None


@dataclass(frozen=True)
class Frame:
    """x and y are the coordinates of `crs` divided by `scale`. The domain's file used `source`."""

    crs: str | None = None
    scale: float = 1.0
    unit: str | None = None
    source: str | None = None

    def _transformer(self, crs: str | None) -> Any:
        crs = crs or self.source
        if self.crs is None or crs is None or crs == self.crs:
            return None
        return gis("pyproj", "domain").Transformer.from_crs(crs, self.crs, always_xy=True)

    def inward(self, xy: np.ndarray, crs: str | None) -> np.ndarray:
        """Habitat coordinates of points given in `crs`, or else like the domain's file."""
        if transformer := self._transformer(crs):
            xy = np.column_stack(transformer.transform(*xy.T.tolist()))
        return xy / self.scale

    def outward(self, xy: np.ndarray, crs: str | None) -> np.ndarray:
        xy = xy * self.scale
        if transformer := self._transformer(crs):
            x, y = np.ascontiguousarray(xy.T)
            xy = np.column_stack(transformer.transform(x, y, direction="INVERSE"))
        return xy


def is_geographic(crs: str | None) -> bool:
    return crs is not None and bool(gis("pyproj", "domain").CRS(crs).is_geographic)


def plausible_crs(crs: str | None, xy: np.ndarray, key: str) -> str | None:
    """GeoJSON claims longitude and latitude even where its numbers cannot be."""
    if is_geographic(crs) and np.any(np.abs(xy).max(axis=0) > (360, 90)):
        warn(f"{key}: these are not longitudes and latitudes, and were taken as plain x and y")
        return None
    return crs


def frame_for(source: str | None, xy: np.ndarray, unit: str | None) -> Frame:
    """A frame true to area around the points `xy` of `source`: km by default for degrees."""
    if source is None:
        return Frame(unit=unit)
    pyproj = gis("pyproj", "domain")
    crs = pyproj.CRS(source)
    own = crs.axis_info[0].unit_conversion_factor
    if unit is None:
        alike = [name for name, metres in _METRES.items() if abs(metres / own - 1) < 1e-4]
        unit = "km" if crs.is_geographic or not alike else alike[0]
    if crs.geodetic_crs is None:
        return Frame(None, _METRES[unit] / own, unit)
    to_degrees = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    lon, lat = to_degrees.transform(*xy[:: max(1, len(xy) // 1000)].T.tolist())
    # The mean direction, which stays right across the date line.
    lon, lat = np.angle(np.exp(1j * np.radians(lon)).mean(), deg=True), np.mean(lat)
    if not crs.is_geographic:
        if abs(pyproj.Proj(crs).get_factors(lon, lat).areal_scale - 1) <= _DISTORTION:
            return Frame(source, _METRES[unit] / own, unit, source)
        warn("domain.file: its projection distorts areas; x and y are now measured from its centre")
    local = pyproj.CRS(proj="laea", lon_0=round(lon, 4), lat_0=round(lat, 4), datum="WGS84")
    return Frame(local.to_wkt(), _METRES[unit], unit, source)
