"""How the steppers' clock, which starts at 0, relates to the user's t and to dates."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ecotone.inputs.formats.dates import parse_date

SECONDS = {"second": 1, "hour": 3600, "day": 86400, "week": 604800, "year": 31557600}
YEARS = range(1000, 3000)  # numbers that may be taken for years of the calendar
_NEARLY = 0.02  # of a year, so that 360 days pass for one
_SECOND = np.timedelta64(1, "s")


@dataclass(frozen=True)
class Calendar:
    """Either t runs from `start`, or it counts `unit`s from the date `origin`."""

    start: float = 0.0
    origin: np.datetime64 | None = None
    unit: str | None = None

    @classmethod
    def of(cls, facts: Mapping[str, Any]) -> "Calendar":
        """From what `facts` gave."""
        start = facts.get("start", 0.0)
        if isinstance(start, str):
            return cls(0.0, np.datetime64(parse_date(start), "s"), facts["time_unit"])
        return cls(start)

    def facts(self) -> dict[str, Any]:
        if self.origin is not None:
            return {"start": str(self.origin), "time_unit": self.unit}
        return {"start": self.start} if self.start else {}

    @property
    def knows_dates(self) -> bool:
        return self.origin is not None or self.unit == "year"

    @property
    def year(self) -> int:
        """In which the run starts."""
        return int(self.start if self.origin is None else str(self.origin)[:4])

    @property
    def seconds(self) -> int:
        """In a unit of time."""
        return SECONDS[self.unit or "year"]

    def elapsed(self, dates: Any, period: float | None = None) -> np.ndarray:
        """Dates on the steppers' clock.

        Those that repeat by whole years are first moved to the run's, so that leap days between
        do not shift the seasons.
        """
        dates = np.asarray(dates, "M8[s]")
        years = (period or 0) * self.seconds / SECONDS["year"]
        if round(years) and abs(years - round(years)) < _NEARLY:
            gap = self.year - 1970 - dates.min().astype("M8[Y]").astype(int)
            dates = add_months(dates, 12 * round(years) * (gap // round(years)))
        if self.origin is not None:
            return np.asarray((dates - self.origin) / _SECOND / self.seconds)
        whole = dates.astype("M8[Y]")
        length = (whole + np.timedelta64(1, "Y")).astype("M8[s]") - whole
        return np.asarray(whole.astype(int) + 1970 - self.start + (dates - whole) / length)

    def shown(self, elapsed: float) -> float:
        """The user's t."""
        return float(f"{self.start + elapsed:.15g}") if self.start else elapsed

    def dates(self, elapsed: Any) -> np.ndarray:
        assert self.origin is not None
        return np.asarray(self.origin + np.rint(np.multiply(elapsed, self.seconds)).astype("m8[s]"))

    def spelt(self, elapsed: float, digits: int = 6) -> str:
        """For messages: "t = 3.5", or the date."""
        if self.origin is None:
            return f"t = {self.start + elapsed:.{digits + 3 * bool(self.start)}g}"
        date = str(self.dates(elapsed)).removesuffix("T00:00:00")
        return date.replace("T", " ").removesuffix(":00")


def add_months(dates: np.ndarray, months: Any) -> np.ndarray:
    first = dates.astype("M8[M]")
    return np.asarray((first + np.asarray(months, "m8[M]")).astype("M8[s]") + (dates - first))


def first_of(years: Any, months: Any = 1) -> np.ndarray:
    count = 12 * (np.asarray(years, int) - 1970) + np.asarray(months, int) - 1
    return np.asarray(count.astype("M8[M]").astype("M8[s]"))
