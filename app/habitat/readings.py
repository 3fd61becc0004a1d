"""Each map and table as it was understood, over the habitat and the run."""

from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from ecotone.formulas.expression import leaf
from ecotone.habitat.data.timing import Timing
from ecotone.habitat.inspection import at_vertices
from ecotone.habitat.survey import Habitat

_MOST_TIMES = 2000  # of something that repeats; a picture has fewer pixels across


class Summary(TypedDict):
    low: float
    mean: float
    high: float
    unit: str


@dataclass(frozen=True)
class Reading:
    name: str
    unit: str
    first: np.ndarray  # at the vertices, as the run starts
    times: np.ndarray  # none for a steady map
    course: np.ndarray  # (3, times or 1): the least, the mean and the most over the habitat
    stepped: bool

    def summary(self) -> Summary:
        low, mean, high = self.course
        if len(self.times):
            levels = mean[:-1] if self.stepped else (mean[:-1] + mean[1:]) / 2
            mean = np.average(levels, weights=np.diff(self.times), keepdims=True)
        return Summary(
            low=float(low.min()), mean=float(mean[0]), high=float(high.max()), unit=self.unit
        )


def as_read(habitat: Habitat, end: float) -> dict[str, Reading]:
    data, geometry, sampler = habitat.data, habitat.geometry, at_vertices(habitat)
    shares = np.repeat(geometry.volumes, geometry.cells.shape[1])
    weights = np.bincount(geometry.cells.ravel(), shares) / shares.sum()
    found = {}
    for name in (*data.maps, *data.tables):
        timing = data.timings.get(name)
        times = _times(timing, end) if timing else np.zeros(0)
        stepped = bool(timing and timing.stepped)
        # The last moment of the run belongs to the row before it.
        at = np.append((times[1:] + times[:-1]) / 2, (times[-2:]).mean()) if stepped else times
        if name in data.tables:
            course = np.tile(data.tables[name](at), (3, 1))
            found[name] = Reading(name, "", course[0, :1], times, course, stepped)
            continue
        node = leaf("changing" if timing else "map", name)
        fields = (sampler(node, t) for t in (at if timing else [0.0]))
        course = np.array([(u.min(), weights @ u, u.max()) for u in fields]).T
        found[name] = Reading(name, data.maps[name].unit, sampler(node), times, course, stepped)
    return found


def _times(timing: Timing, end: float) -> np.ndarray:
    times = timing.times
    if timing.period:
        first = np.floor(-times[0] / timing.period)
        laps = min(end / timing.period, _MOST_TIMES / len(times))
        end = min(end, max(1, laps) * timing.period)
        times = (times[:-1] + timing.period * np.arange(first, first + laps + 3)[:, None]).ravel()
    return np.unique([0, *times[(times > 0) & (times < end)], end])
