"""What can go wrong, by whose fault it is."""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any


class InputError(ValueError):
    """Bad input. Each of `problems` names a key and a remedy."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)


class ComputationError(RuntimeError):
    """The input was acceptable, but the computation could not be finished."""


class Interrupted(KeyboardInterrupt):
    """A signal stopped the work. A run with a folder wrote its checkpoint first."""


class EcotoneWarning(UserWarning):
    """The work goes on, but its result may not be what was meant."""


def disk_failure(error: OSError) -> ComputationError:
    return ComputationError(
        f"cannot use {error.filename or 'the disk'} ({error.strerror or error}). Make room or"
        " restore access; what was written is kept, and a run goes on with --resume"
    )


_listeners: dict[object, list[str]] = {}


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Collects the warnings given meanwhile, whatever Python's filters then do with them."""
    messages = _listeners[key := object()] = list[str]()
    try:
        yield messages
    finally:
        del _listeners[key]


def warn(message: str) -> None:
    for messages in _listeners.values():
        if message not in messages:
            messages.append(message)
    warnings.warn(message, EcotoneWarning, stacklevel=2)


@cache
def _find_gis_data() -> None:
    """conda's PROJ and GDAL find their data only by what activation would have set."""
    if Path(sys.prefix, "conda-meta").is_dir():
        for variable, name in (("PROJ_DATA", "proj"), ("GDAL_DATA", "gdal")):
            if (folder := Path(sys.prefix, "share", name)).is_dir():
                os.environ.setdefault(variable, str(folder))


def needed(module: str, key: str) -> Any:
    """A package of the `gis` extra."""
    _find_gis_data()
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"{key}: needs the GIS packages. In Ecotone's folder, run: pip install '.[gis]'"
        ) from None


def suggest(word: str, choices: Iterable[str]) -> str:
    """The likely fix for a misspelt word or, failing that, the choices there are."""
    by_case = {choice.lower(): choice for choice in choices}
    if close := difflib.get_close_matches(word.lower()[:100], by_case, n=1):
        return f"did you mean '{by_case[close[0]]}'?"
    return f"choose from {', '.join(by_case.values())}" if by_case else "there are none"
