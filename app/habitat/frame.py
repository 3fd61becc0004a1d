"""How the habitat's x and y relate to the Earth."""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ecotone.errors import InputError, needed, warn

DEGREES = "EPSG:4326"
_METRES = {"m": 1.0, "km": 1000.0, "ft": 0.3048, "mi": 1609.344}
_DISTORTION = 0.01  # of areas, beyond which a projection is replaced
_SAME_UNIT = 1e-4  # so that a survey foot is a foot
_SAMPLES = 1000  # corners at which distortion is measured
_STRETCH = 0.05  # of lengths, beyond which diffusion is noticeably faster one way


def read_crs(text: str | None, key: str) -> str | None:
    if text is None or text.strip().lower() == "none":
        return None
    pyproj = needed("pyproj", key)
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
        return _between(crs, self.crs)

    @property
    def metres(self) -> float | None:
        """In a unit of x and y."""
        return _METRES.get(self.unit or "")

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


@lru_cache
def _between(source: str, target: str) -> Any:
    pyproj = needed("pyproj", "domain")
    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError:
        names = " to ".join(pyproj.CRS(crs).name for crs in (source, target))
        raise InputError(
            f"domain.crs: there is no way from the coordinate system {names}; state the right"
            " one with the key crs"
        ) from None


def wrapped(longitude: Any, middle: float) -> Any:
    """The same meridian, within half a turn of `middle`."""
    return longitude - 360 * np.round((longitude - middle) / 360)


def is_undefined(crs: str | None) -> bool:
    """As a GeoPackage's srs_id 0 and -1 are, though they pose as degrees and metres."""
    name = "undefined srs" if crs is None else needed("pyproj", "domain").CRS(crs).name
    return bool(re.search(r"undefined.*srs", name, re.IGNORECASE))


def earthly(crs: str | None) -> str | None:
    """None for a local or undefined system, which is tied to no place on the Earth."""
    return (
        None if is_undefined(crs) or not needed("pyproj", "domain").CRS(crs).geodetic_crs else crs
    )


def is_geographic(crs: str | None) -> bool:
    return not is_undefined(crs) and bool(needed("pyproj", "domain").CRS(crs).is_geographic)


def is_same_unit(metres: float, other: float) -> bool:
    return abs(metres / other - 1) < _SAME_UNIT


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
    pyproj = needed("pyproj", "domain")
    crs = pyproj.CRS(source)
    own = crs.axis_info[0].unit_conversion_factor
    if unit is None:
        alike = [name for name, metres in _METRES.items() if is_same_unit(metres, own)]
        unit = "km" if crs.is_geographic or not alike else alike[0]
    if crs.geodetic_crs is None:
        return Frame(None, _METRES[unit] / own, unit)
    sample = xy[:: max(1, len(xy) // _SAMPLES)]
    lons, lats = _in_degrees(sample, source)
    # The mean direction, which stays right across the date line.
    lon, lat = np.angle(np.exp(1j * np.radians(lons)).mean(), deg=True), np.mean(lats)
    if not crs.is_geographic:
        # The middle and points half-way to it too: a secant projection is worst between its lines.
        inner = _in_degrees((sample + sample.mean(axis=0)) / 2, source)
        factors = pyproj.Proj(crs).get_factors([lon, *lons, *inner[0]], [lat, *lats, *inner[1]])
        if np.abs(np.subtract(factors.areal_scale, 1)).max() <= _DISTORTION:
            _warn_of_stretch(factors, "save it in degrees")
            return Frame(source, _METRES[unit] / own, unit, source)
        warn("domain.file: its projection distorts areas; x and y now count from its centre")
    local = pyproj.CRS(proj="laea", lon_0=round(lon, 4), lat_0=round(lat, 4), datum="WGS84")
    _warn_of_stretch(pyproj.Proj(local).get_factors(lons, lats), "no plane fits so large a habitat")
    return Frame(local.to_wkt(), _METRES[unit], unit, source)


def _in_degrees(xy: np.ndarray, source: str) -> Any:
    if not np.isfinite(found := _between(source, DEGREES).transform(*xy.T.tolist())).all():
        name = needed("pyproj", "domain").CRS(source).name
        raise InputError(f"domain.crs: these coordinates do not fit {name}; state the right one")
    return found


def _warn_of_stretch(factors: Any, remedy: str) -> None:
    if (stretch := np.max(factors.tissot_semimajor) - 1) > _STRETCH:
        warn(
            f"domain.file: its plane is true to area, but distorts distances by up to"
            f" {stretch:.0%}, and movement with them; {remedy}"
        )
