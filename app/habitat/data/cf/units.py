"""Units as UDUNITS defines them, which is where the CF conventions take theirs from."""

from contextlib import suppress
from typing import Any

from ecotone.errors import needed


def unit_of(item: Any) -> str:
    return str(item.attrs.get("units", "")).strip()


def converted(value: float, unit: str, target: str, key: str) -> float | None:
    """None if `unit` is unknown, or measures something else than `target`."""
    units = needed("cf_units", key)
    with suppress(ValueError), units.suppress_errors():
        return float(units.Unit(unit).convert(value, target))
    return None


def metres_in(unit: str, key: str) -> float | None:
    """None if it is no length. Files also have the likes of "KM" and "metres below datum"."""
    words = unit.lower().replace("_", " ")
    if words.startswith("us survey f"):
        return converted(1.0, "US_survey_foot", "m", key)
    spellings = unit.lower(), words.partition(" ")[0].rstrip(".,")
    return next(filter(None, (converted(1.0, each, "m", key) for each in spellings)), None)
