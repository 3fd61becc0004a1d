"""NetCDF files as maps, by the CF conventions. All but `read_netcdf` run in a process apart."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ecotone.errors import InputError, suggest, warn
from ecotone.habitat.data.cf.levels import level_weights
from ecotone.habitat.data.cf.packing import out_of_range, stored
from ecotone.habitat.data.cf.planes import read_plane
from ecotone.habitat.data.cf.times import Records, read_records
from ecotone.habitat.data.gaps import fill_values, warn_of_fill
from ecotone.habitat.data.layouts import Curvilinear, Grid, Rectilinear, Scatter
from ecotone.habitat.data.maps import Map, MapReader
from ecotone.habitat.data.spool import Spool
from ecotone.habitat.data.timing import SLACK, ordered
from ecotone.habitat.frame import DEGREES
from ecotone.inputs.calendar import Calendar
from ecotone.inputs.formats.netcdf import coordinate, is_mask, opened, unreadable
from ecotone.isolation import HelperFailed

_SAME_PLACE = 1e-3  # of a cell: a last longitude this near the first repeats it
_OPEN = 1.5  # times any other step between longitudes: such a gap lacks a column, and is the edge


def read_netcdf(fit: MapReader, calendar: Calendar) -> Map:
    spool = Spool(partial(_write, fit, calendar))
    try:
        found, spool.order, spool.length = spool.fill()
    except HelperFailed as error:
        raise unreadable(fit.key, fit.source.file, error) from None
    return replace(found, records=spool if found.timing else [spool[0]])


def _write(fit: MapReader, calendar: Calendar, path: str) -> tuple[Map, np.ndarray, int]:
    """Returns the map without its records, their order in the file, and their length."""
    key, source, place = fit.key, fit.source, f"{fit.key}: {fit.source.file.name}"
    with opened(source.file, key) as file, open(path, "wb") as out:
        field = _Field(fit, file)
        records, wanted = Records(np.zeros(1), np.zeros(1)), np.zeros(1, int)
        if changing := field.time is not None and field.time.size > 1:
            records = read_records(key, file, field.values, field.time, calendar, source.period)
            wanted = ordered(key, place, records.times, None, calendar)[0]
        kept: list[int] = []
        for values in fit.filled(field.layout, _needed(field, records, wanted, kept)):
            values.tofile(out)
    if len(kept) < 1 + changing:
        raise fit.missed()
    if field.empty:
        warn(f"{place} has {field.empty} record(s) with no data here; those beside bridge them")
    found = fit.map(field.layout, None, field.crs, field.axes)
    found.unit = str(field.values.attrs.get("units", ""))
    if not changing:
        return found, np.zeros(1, int), len(values)
    records = Records(records.times[kept], records.reach[kept])
    found.timing, order = records.timing(key, place, source.period, calendar, found.nearest)
    return found, order, len(values)


def _needed(
    field: "_Field", records: Records, order: np.ndarray, kept: list[int]
) -> Iterator[np.ndarray]:
    """The records with data that span the run. Their numbers are added to `kept`."""
    until, times = field.fit.source.until, records.times
    if until and not records.covers(SLACK * until, (1 - SLACK) * until):
        order, until = order[[0, -1]], None  # enough for `inspect` to say what the file covers
    first = np.searchsorted(times[order], 0, side="right") - 1 if until else 0
    first = max(0, min(first, len(order) - 2))
    while first > 0 and np.isnan(field.record(order[first])).all():
        first -= 1
    for k in order[first:].tolist():
        if np.isnan(values := field.record(k)).all():
            field.empty += 1
            continue
        kept.append(k)
        yield values
        if until and times[k] >= until and len(kept) > 1:
            return


class _Field:
    """One variable, cut to the window around the habitat and to one depth."""

    layout: Grid | Scatter

    def __init__(self, fit: MapReader, file: Any) -> None:
        self.fit, self.file, self.name = fit, file, str(fit.source.variable)
        self.empty, self._warned = 0, False
        self.time = coordinate(file, self.name, "time", rank=1)
        self.picks = self._place()
        self.values = self.cut(file[self.name])
        others = [d for d in self.values.dims if d not in self.picks]
        others = [d for d in others if self.time is None or d not in self.time.dims]
        self.levels = level_weights(fit.key, fit.source, file, self.values, others, self.cut)
        self.land = self._land()

    def cut(self, item: Any) -> Any:
        """Lazily, with the horizontal dimensions last."""
        picks = {dim: index for dim, index in self.picks.items() if dim in item.dims}
        return item.isel(picks).transpose(..., *picks)

    def _place(self) -> dict[str, Any]:
        """Sets the layout. Returns the indices that it needs, of rows and then of columns."""
        fit, frame = self.fit, self.fit.geometry.frame
        x, y, self.crs = read_plane(fit, self.file, self.name)
        xs, ys = x.values, y.transpose(..., *x.dims[1:]).values
        ends = np.nanmin(xs), np.nanmin(ys), np.nanmax(xs), np.nanmax(ys)
        fit.extent = str(tuple(np.round(ends, 6).tolist()))
        self.axes: Any = fit.projected(self.crs, np.nanmean(xs))
        if x.dims != y.dims and x.ndim == 1:
            picks = self._rectilinear(xs, ys)
            dims = *y.dims, *x.dims
        else:
            picks, dims = self._irregular(np.stack([xs, ys], axis=-1)), x.dims
        if fit.source.axes == "compass" and frame.crs:
            self.axes = fit.projected(DEGREES, 0.0)
        return dict(zip(dims, picks, strict=True))

    def _rectilinear(self, x: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
        if min(len(x), len(y)) < 2 or not np.isfinite([*x, *y]).all():
            raise self.fit.missed()
        (y, rows), lap = np.unique(y, return_index=True), 0
        if self.axes.meridian is None:
            x, columns = np.unique(x, return_index=True)
        else:
            x, columns, lap = _meridians(x)
        self.axes = self.fit.projected(self.crs, x.mean())
        if lap:
            x = (x + 360 * np.arange(-2, 3)[:, None]).ravel()
        cells = Rectilinear(self.axes, x, y, -2 * lap)
        self.layout = grid = self.fit.window(cells, (len(rows), len(columns)), lap)
        across = np.arange(grid.low[0], grid.high[0]) % len(columns)
        return [rows[grid.low[1] : grid.high[1]], columns[across]]

    def _irregular(self, xy: np.ndarray) -> list[Any]:
        fit = self.fit
        nodes = fit.geometry.frame.inward(xy.reshape(-1, 2), self.crs).reshape(xy.shape)
        if nodes.ndim == 2:
            known = np.flatnonzero(np.isfinite(nodes).all(axis=1))
            self.layout = Scatter(nodes[known])
            return [known]
        self.layout = grid = fit.window(Curvilinear(nodes), nodes.shape[:2])
        item = self.file[self.name]
        names = f"{item.attrs.get('standard_name')} {' '.join(item.dims)}"
        along = fit.source.axes == "grid" or re.search(
            r"(\b|_)[xy]_\w*(velocity|wind)|xi_[uv]", names
        )
        if fit.source.turned and not (along or fit.source.axes):
            raise InputError(
                f"{fit.key}.axes: the file does not say whether this current points east and north"
                ' or along its curved grid; set it to "compass" or "grid"'
            )
        self.axes = grid.cells
        return [slice(grid.low[1], grid.high[1]), slice(grid.low[0], grid.high[0])]

    def _land(self) -> np.ndarray | bool:
        """Where a mask says that the values mean nothing."""
        key, given, file = self.fit.key, self.fit.source.mask, self.file
        fitting = [str(n) for n, v in file.variables.items() if set(self.picks) <= set(v.dims)]
        if isinstance(given, str) and given not in fitting:
            raise InputError(f"{key}.mask: no '{given}' on this grid; {suggest(given, fitting)}")
        names = [n for n in fitting if n == given or (given is None and is_mask(file[n]))]
        for name in (name for name in names if name != self.name):
            item = self.cut(file[name])
            flags = item.isel(dict.fromkeys(item.dims[: -len(self.picks)], 0)).values.round()
            flags, sea = _binary(item, np.nan_to_num(flags).astype(int))
            if np.isin(flags, (0, 1)).all():
                return np.asarray(flags != self._kept_flag(name, flags, sea))
            if given:
                raise InputError(f"{key}.mask: {name} holds more than 0 and 1; name one that does")
        return False

    def _kept_flag(self, name: str, flags: np.ndarray, sea: int | None) -> int:
        if re.fullmatch(r"mask_(rho|u|v|psi)|[tuv]mask(util)?", name):  # of ocean models
            return 1
        # Conventions differ, and a habitat may be on land: keep the side that most of it is on.
        weights = self.layout.weights(self.fit.geometry.points, nearest=True)
        kept, key = int(np.mean(weights @ flags.ravel()) > 0.5), self.fit.key
        if self.fit.source.mask is None and kept != sea and np.ptp(flags):
            cells = f"where {name} is {kept}" if sea is None else f"that {name} calls land"
            warn(f'{key}: only cells {cells} are used; set {key}.mask to "{name}" if so, or false')
        return kept

    def record(self, k: int) -> np.ndarray:
        item = self.values if self.time is None else self.values.isel({self.time.dims[0]: k})
        values = self.levels(item, self._valid)
        return np.where(self.land, np.nan, values)

    def _valid(self, values: np.ndarray) -> np.ndarray:
        """xarray has unpacked the values, and masked those that are declared as fill."""
        values = values.astype(float)
        raw, invalid = stored(self.values, values), out_of_range(self.values, values)
        declared = self.fit.source.nodata
        filled = fill_values(np.where(invalid, np.nan, raw), declared)
        if declared is not None:
            filled |= fill_values(values, declared)
        elif filled.any() and not self._warned:
            self._warned = True
            warn_of_fill(self.fit.key, raw[filled][0])
        return np.where(invalid | filled, np.nan, values)


def _meridians(longitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Rising from the grid's western edge; their columns; and their number if they close up."""
    x, columns = np.unique(longitudes % 360, return_index=True)
    steps = np.diff(x, append=x[0] + 360)
    x, columns, steps = (
        a[steps > _SAME_PLACE * np.median(steps[:-1])] for a in (x, columns, steps)
    )
    if steps.max() < _OPEN * np.sort(steps)[-2]:
        return x, columns, len(x)
    x, columns = (np.roll(a, -1 - steps.argmax()) for a in (x, columns))
    return x + 360 * (x < x[0]), columns, 0


def _binary(mask: Any, flags: np.ndarray) -> tuple[np.ndarray, int | None]:
    """A mask's flags, as 0 and 1 if it names that of land; and the one of the sea, if known."""
    attrs, meanings = mask.attrs, str(mask.attrs.get("flag_meanings")).lower().split()
    codes = np.ravel(attrs.get("flag_masks", attrs.get("flag_values", range(len(meanings)))))
    if "land" in meanings and len(codes) == len(meanings):
        code = int(codes[meanings.index("land")])
        return 1 * (flags & code == 0 if "flag_masks" in attrs else flags != code), 1
    return flags, {"land_binary_mask": 0, "sea_binary_mask": 1}.get(attrs.get("standard_name"))
