"""What a NetCDF file says of itself, by the CF conventions.

HDF5 cannot be loaded beside PETSc, so all but `header` run in a process of their own.
"""

import re
import warnings
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from ecotone.errors import InputError, needed, suggest
from ecotone.inputs.formats.classic import require_whole
from ecotone.isolation import HelperFailed, isolated

SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf")
# For each kind of coordinate: the patterns of its units, standard name and own name.
_KINDS = {
    "lon": (r"degrees?_?e(ast)?", "longitude", r"(nav_|x)?lon(g|gitude)?(_\w+|c)?"),
    "lat": (r"degrees?_?n(orth)?", "latitude", r"(nav_|x)?lat(itude)?(_\w+|c)?"),
    "x": (None, "projection_x_coordinate|grid_longitude", "x|easting|rlon"),
    "y": (None, "projection_y_coordinate|grid_latitude", "y|northing|rlat"),
    "time": (r"\w+ since .*", "time", r"t|(\w+_)?time\w*|month|year|day|dayofyear|date"),
}
_COMPASS = r"eastward|northward|zonal|meridional"


class Header(NamedTuple):
    variable: str
    changing: bool  # it has several records in time
    compass: bool  # it is a vector's component to the east or the north


def header(path: Path, variable: str | None, key: str) -> Header:
    return _remembered(path, variable, key, path.stat().st_mtime_ns, path.stat().st_size)


@lru_cache
def _remembered(path: Path, variable: str | None, key: str, *stamp: int) -> Header:
    require_whole(path, key)
    try:
        return isolated(_header, path, variable, key)
    except HelperFailed as error:
        raise unreadable(key, path, error) from None


def unreadable(key: str, path: Path, error: Exception) -> InputError:
    return InputError(f"{key}: cannot read {path.name} as NetCDF ({error}); export it again")


def opened(path: Path, key: str) -> Any:
    needed("netCDF4", key)
    with warnings.catch_warnings(action="ignore"):
        return needed("xarray", key).open_dataset(
            path, engine="netcdf4", decode_times=False, decode_timedelta=False, cache=False
        )


def _header(path: Path, variable: str | None, key: str) -> Header:
    with opened(path, key) as file:
        name = _chosen(file, variable, key)
        time = coordinate(file, name, "time", rank=1)
        names = " ".join(str(file[name].attrs.get(a)) for a in ("standard_name", "long_name"))
        return Header(
            name, time is not None and time.size > 1, bool(re.search(_COMPASS, names, re.I))
        )


def _chosen(file: Any, variable: str | None, key: str) -> str:
    bounds = {each.attrs.get("bounds") for each in file.variables.values()}
    fields = [
        str(name)
        for name, each in file.data_vars.items()
        if name not in bounds and each.dtype.kind in "fiub" and each.ndim
        if not any(_is(file[name], kind) for kind in _KINDS)
        if any(coordinate(file, name, kind) is not None for kind in ("lon", "x"))
    ]
    if not fields:
        raise InputError(
            f"{key}: no variable of the file has longitudes and latitudes, or x and y, so it is"
            " not georeferenced; add those coordinates"
        )
    wanted = variable or key.partition(".")[2]
    found = [n for n in fields if n == wanted] or [n for n in fields if n.lower() == wanted.lower()]
    if variable is not None and len(found) != 1:
        raise InputError(f"{key}.variable: no '{variable}'; {suggest(variable, fields)}")
    found = found or [name for name in fields if not is_mask(file[name])] or fields
    if len(found) > 1:
        raise InputError(f"{key}.variable: missing; choose from {', '.join(found)}")
    return found[0]


def is_mask(item: Any) -> bool:
    names = f"{item.name} {item.attrs.get('standard_name', '')}".lower()
    return bool(re.search(r"mask|^(lsm|land|landsea|land_sea) ", names))


def _is(item: Any, kind: str) -> bool:
    texts = item.attrs.get("units", ""), item.attrs.get("standard_name", ""), item.name
    return str(item.attrs.get("axis")).lower() == kind.removesuffix("ime") or any(
        pattern and re.fullmatch(pattern, str(text).strip(), re.I)
        for pattern, text in zip(_KINDS[kind], texts, strict=True)
    )


def coordinate(file: Any, variable: str, kind: str, rank: int | None = None) -> Any:
    """The variable's coordinate of this kind, with `rank` dimensions; or None."""
    field = file[variable]
    listed = [*field.dims, *str(field.encoding.get("coordinates", "")).split()]
    items = (file[n] for n in (*listed, *file.variables) if n in file.variables and n != variable)
    found = [
        item
        for item in items
        if item.ndim and rank in (None, item.ndim) and set(item.dims) <= set(field.dims)
        if _is(item, kind)
    ]
    # A forecast also lists when it was made.
    return min(found, key=lambda i: "reference" in i.attrs.get("standard_name", ""), default=None)
