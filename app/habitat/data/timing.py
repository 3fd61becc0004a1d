"""The times of a table's rows or a map's records."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ecotone.errors import InputError
from ecotone.inputs.calendar import Calendar, first_of

SLACK = 1e-9  # of a period or a run, for the rounding of times
_LEAP = 1 / 365  # a span that exceeds a period by this share is a leap year's


@dataclass(frozen=True)
class Timing:
    """Values are linear between `times`, or hold from each until the next if `stepped`."""

    times: np.ndarray
    period: float | None
    stepped: bool = False

    def within(self, t: Any) -> Any:
        return self.times[0] + np.mod(t - self.times[0], self.period) if self.period else t

    def locate(self, t: Any) -> tuple[Any, Any]:
        """The entry before `t`, and the weight of the one after. The ends hold beyond."""
        times, t = self.times, self.within(t)
        k = times[1:-1].searchsorted(t, "right")
        share = (t - times[k]) / (times[k + 1] - times[k])
        share = share.clip(0.0, 1.0) if share.ndim else min(max(share, 0.0), 1.0)
        return k, (np.floor(share) * (not self.period) if self.stepped else share)


def from_years(numbers: np.ndarray) -> np.ndarray:
    """The dates that years with decimals stand for."""
    years, shares = np.divmod(numbers, 1)
    seconds = shares * (first_of(years + 1) - first_of(years)).astype(float)
    return np.asarray(first_of(years) + np.rint(seconds).astype("m8[s]"))


def ordered(
    key: str, place: str, times: np.ndarray, period: float | None, calendar: Calendar
) -> tuple[np.ndarray, np.ndarray]:
    """The entries in order of time, and their times. With a period, the first comes again."""
    order = np.argsort(times, kind="stable")
    times = times[order]
    if (twice := np.diff(times) == 0).any():
        when = calendar.spelt(times[1:][twice][0]).replace("t =", "time")
        raise InputError(f"{place} gives {when} twice; keep one")
    if not period:
        return order, times
    span = times[-1] - times[0]
    if span > period * (1 + (_LEAP if calendar.knows_dates else 0) + SLACK):
        raise InputError(f"{place} spans {span:g}, more than one period; check {key}.repeat")
    if span < period * (1 - SLACK):
        return np.append(order, order[0]), np.append(times, times[0] + period)
    return order, times
