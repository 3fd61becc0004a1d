"""Maps as functions of position, and of time where they have records."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ecotone.errors import InputError, warn
from ecotone.habitat.data.layouts import Coordinates, Grid, Projected, Scatter, directions
from ecotone.habitat.data.timing import Timing
from ecotone.habitat.frame import is_geographic, wrapped
from ecotone.habitat.mesh.geometry import Geometry
from ecotone.inputs import limits
from ecotone.inputs.values import MapSource

_WARNED, _REFUSED = 0.01, 0.1  # shares of the habitat that lie far from any data
_AT_ONCE = 500_000  # points whose weights are held together
_NUDGE = 1e-5  # of the habitat's size, for the directions of a map's axes


@dataclass(eq=False)
class Map:
    """`records[k]` are the values on `layout` at the k-th time of `timing`, with gaps filled."""

    layout: Grid | Scatter
    records: Any
    nearest: bool
    crs: str | None
    axes: Coordinates  # a vector's components point where these rise
    size: float  # of the habitat
    timing: Timing | None = None
    unit: str = ""

    def __call__(self, points: np.ndarray, record: int = 0) -> np.ndarray:
        parts = np.array_split(points, 1 + len(points) // _AT_ONCE)
        values = self.records[record]
        return np.concatenate([self.layout.weights(p, self.nearest) @ values for p in parts])

    def turn(self, points: np.ndarray) -> np.ndarray:
        return directions(self.axes, points, _NUDGE * self.size)


class Trajectory:
    """A changing map at some points. It holds the two records in use."""

    def __init__(self, source: Map, points: np.ndarray) -> None:
        assert source.timing
        self.timing, self._records = source.timing, source.records
        self._weights = source.layout.weights(points, source.nearest)
        self._held: dict[int, np.ndarray] = {}

    def record(self, k: int) -> np.ndarray:
        if k not in self._held:
            self._held = {j: values for j, values in self._held.items() if abs(j - k) == 1}
            self._held[k] = self._weights @ self._records[k]
        return self._held[k]

    def __call__(self, t: Any) -> np.ndarray:
        """`t` is one time, a column of them, or one for each point."""
        if np.ndim(t) == 2:
            return np.array([self(each) for each in np.ravel(t)])
        k, share = self.timing.locate(t)
        if not np.ndim(t):
            return self._between(int(k), share)
        values = np.zeros(self._weights.shape[0])
        for each in np.unique(k).tolist():
            values = np.where(k == each, self._between(each, share), values)
        return values

    def _between(self, k: int, share: Any) -> np.ndarray:
        before = self.record(k)
        return np.asarray(before + share * (self.record(k + 1) - before))


@dataclass
class MapReader:
    """The steps that every kind of file takes on its way to a `Map` of this habitat."""

    key: str
    source: MapSource
    geometry: Geometry
    extent: str = ""  # of the file's data, for messages
    _whole: bool = True
    _shares: list[float] = field(default_factory=list)

    def missed(self) -> InputError:
        return InputError(
            f"{self.key}: {self.source.file.name} has no data for much of the habitat. It spans"
            f" {self.extent}; check that it is the right map, or state {self.key}.crs and"
            " domain.crs"
        )

    def projected(self, crs: str | None, middle: float) -> Projected:
        """`middle` is that of the file's x, which tells how it counts longitudes."""
        plain = Projected(self.geometry.frame, crs)
        if not is_geographic(crs or self.geometry.frame.source):
            return plain
        longitudes = np.radians(plain(self.geometry.points)[:, 0])
        centre = np.angle(np.exp(1j * longitudes).mean(), deg=True)
        return Projected(plain.frame, crs, float(wrapped(centre, middle)))

    def window(self, cells: Coordinates, shape: Any, lap: int = 0) -> Grid:
        if self.geometry.dimension < 2:
            raise InputError(
                f"{self.key}: a grid needs a habitat with x and y; give points along x instead"
            )
        grid = Grid.around(self.geometry.points, cells, shape, lap)
        if min(grid.shape) <= 0:
            raise self.missed()
        if np.prod(grid.shape) > limits.MAP_CELLS:
            raise InputError(
                f"{self.key}: over {limits.MAP_CELLS:,} cells cover the habitat; resample it"
            )
        return grid

    def filled(self, layout: Grid | Scatter, records: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Each gap takes the nearest value."""
        geometry, last = self.geometry, None
        for values in map(np.ravel, records):
            gaps = ~np.isfinite(values)
            if gaps.all():
                raise self.missed()
            if last is None or not np.array_equal(gaps, last):
                last, (nearest, far) = gaps, layout.fill(gaps, geometry.points)
                far_cells = far[geometry.cells].mean(axis=1)
                self._shares.append(float(np.average(far_cells, weights=geometry.volumes)))
            values = values[nearest]
            self._whole &= bool(np.all(values == np.round(values)))
            yield values

    def has_classes(self, whole: bool) -> bool:
        between = self.source.between
        return between == "nearest" if between else self.source.compared and whole

    def map(self, layout: Grid | Scatter, records: Any, crs: str | None, axes: Coordinates) -> Map:
        """Once all records have been `filled`."""
        key, source = self.key, self.source
        if min(self._shares) > _REFUSED:
            raise self.missed()
        if (share := max(self._shares)) > _WARNED:
            when = " at times" * (min(self._shares) <= _WARNED)
            warn(
                f"{key}: {share:.0%} of the habitat is far from any data{when},"
                " and took the nearest value"
            )
        if (classes := self.has_classes(self._whole)) and source.between is None:
            warn(
                f"{key}: holds whole numbers that a formula compares, so they are taken as classes"
                f' and not interpolated; set {key}.between = "nearest" if so, or else "linear"'
            )
        size = float(np.ptp(self.geometry.points, axis=0).max())
        return Map(layout, records, classes, crs, axes, size)
