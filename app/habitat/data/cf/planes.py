"""The horizontal coordinates of a NetCDF variable, and the system that they are in."""

import re
from typing import Any, NamedTuple

import numpy as np

from ecotone.errors import InputError, needed, warn
from ecotone.habitat.data.cf.units import metres_in, unit_of
from ecotone.habitat.data.maps import MapReader
from ecotone.habitat.frame import DEGREES, earthly, is_geographic, is_same_unit, read_crs
from ecotone.inputs.formats.netcdf import coordinate

_FALSE_ORIGIN = "false_easting", "false_northing"
_FURTHEST_ORIGIN = 1e8  # metres: no false origin lies so far, even with a zone's number in front


class Plane(NamedTuple):
    """`x` and `y` are in the unit of `crs`. Without one, they are like the domain's file."""

    x: Any
    y: Any
    crs: str | None


def read_plane(fit: MapReader, file: Any, name: str) -> Plane:
    key, frame = fit.key, fit.geometry.frame
    x, y, lon, lat = (coordinate(file, name, kind) for kind in ("x", "y", "lon", "lat"))
    has_plane, has_degrees = x is not None and y is not None, lon is not None and lat is not None
    if not (has_plane or has_degrees):
        raise InputError(f"{key}: {name} is not georeferenced; add its coordinates")
    mapping = _grid_mapping(file, name, x)
    own, stated = _crs_of(mapping, x, key), read_crs(fit.source.crs, f"{key}.crs")
    if has_degrees and not (has_plane and _prefers_plane(x, lon, lat, own, stated)):
        x, y, own = lon, lat, own if own and _is_longitude_latitude(own) else DEGREES
    elif mapping and not own and fit.source.crs is None and frame.crs:
        warn(f"{key}: its grid mapping is not understood, so the domain's is used; set {key}.crs")
    crs = own if fit.source.crs is None else stated
    x, y = (each.astype(float) * _scale(each, crs or frame.source, mapping, key) for each in (x, y))
    return Plane(x, y, crs)


def _prefers_plane(x: Any, lon: Any, lat: Any, own: str | None, stated: str | None) -> bool:
    """Whether x and y place the cells, in a file that has longitudes and latitudes too."""
    if lon.ndim == 1 and lon.dims != lat.dims:
        return False
    if stated:
        return not _is_longitude_latitude(stated)
    only_numbers = unit_of(x) in ("", "1") and "standard_name" not in x.attrs
    return bool(own and not _is_longitude_latitude(own) and not only_numbers)


def _is_longitude_latitude(crs: str) -> bool:
    """On any datum, but not about a rotated pole."""
    system = needed("pyproj", "domain").CRS(crs)
    system = system.source_crs if system.is_bound else system
    return bool(system.is_geographic and not system.is_derived)


def _grid_mapping(file: Any, name: str, x: Any) -> dict[str, Any]:
    """Its attributes. Of several, as in "wgs: lat lon utm: x y", it is the one for x."""
    text = str(file[name].attrs.get("grid_mapping")).strip()
    listed = re.findall(r"(\w+):((?:\s+\w+\b(?!:))*)", text) or [(text, "")]
    of_x = [mapping for mapping, axes in listed if x is not None and x.name in axes.split()]
    chosen = of_x[0] if of_x else listed[0][0]
    return dict(file[chosen].attrs) if chosen in file.variables else {}


def _crs_of(mapping: dict[str, Any], x: Any, key: str) -> str | None:
    if not mapping:
        return None
    # CF gives the false origin in the unit of x, and pyproj takes it in metres.
    metres = (x is not None and metres_in(unit_of(x), key)) or 1.0
    origin = {name: metres * float(mapping[name]) for name in _FALSE_ORIGIN if name in mapping}
    if np.abs([0, *origin.values()]).max() > _FURTHEST_ORIGIN:  # so it was in metres already
        origin = {}
    pyproj = needed("pyproj", key)
    try:
        return earthly(pyproj.CRS.from_cf(mapping | origin).to_wkt())
    except (pyproj.exceptions.CRSError, KeyError):
        return None


def _scale(axis: Any, crs: str | None, mapping: dict[str, Any], key: str) -> float:
    """From the unit of an axis to that of `crs`."""
    if crs is None:
        return 1.0
    in_radians = unit_of(axis).lower() in ("rad", "radian", "radians")
    if is_geographic(crs):
        return float(np.degrees(1)) if in_radians else 1.0
    # A geostationary satellite's axes are the angles under which it scans.
    metres = mapping.get("perspective_point_height") if in_radians else None
    metres = metres or metres_in(unit_of(axis), key)
    own = needed("pyproj", key).CRS(crs).axis_info[0].unit_conversion_factor
    return 1.0 if metres is None or is_same_unit(metres, own) else float(metres / own)
