"""checkpoint.npy: the fields as a NumPy array, followed by the other facts as JSON."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypedDict

import numpy as np

from ecotone.errors import InputError
from ecotone.inputs.formats.companions import digest, digest_of_companions, may_have_companions
from ecotone.inputs.plugins import is_built_in
from ecotone.inputs.scenario import Scenario, setup_of
from ecotone.results.folder import Json, require_known_format
from ecotone.results.xdmf import HEADER_BYTES
from ecotone.space.weak.printed import fingerprint

_FREE = ("title", "output.", "time.end", "method.solver", "method.petsc.")
_BESIDE = " (the files beside it)"

Physics = Json  # by a scenario's dotted keys


class Facts(TypedDict):
    """The JSON of a checkpoint."""

    format_version: int
    stepper: Json  # as the stepper saved it
    sums: list[float]
    reached: float  # the time of the last output
    series_bytes: int
    snapshots: list[float]
    physics: Physics


def contents(files: Mapping[str, Path]) -> dict[str, str]:
    """Digests of data files and of their companions, by key."""
    found = {}
    for key, path in files.items():
        found[key] = f"content {digest(path)}"
        if may_have_companions(path):
            found[key + _BESIDE] = digest_of_companions(path)
    return found


def physics(scenario: Scenario) -> Physics:
    """By key, all that the solution depends on. Files count by content, so they may move."""
    flat: Physics = {}

    def visit(key: str, value: Any) -> None:
        if isinstance(value, dict) and value:
            for name, item in value.items():
                visit(f"{key}.{name}".lstrip("."), item)
        elif value != {} and not key.startswith(_FREE):
            flat[key] = "".join(value.split()) if isinstance(value, str) else value

    visit("", scenario.to_dict())
    flat |= contents(files := setup_of(scenario).place.files())
    for key in files:
        flat.pop(key.removesuffix(".file"), None)
    if events := setup_of(scenario).system.events:  # their order matters
        flat["events"] = ", ".join(event.name for event in events)
    setup = setup_of(scenario)
    built_in = is_built_in(setup.system.model) and is_built_in(setup.method.scheme)
    if setup.system.has_terms or not built_in:
        flat["--plugin"] = f"code whose forms have the digest {fingerprint(setup)}"
    return flat | {"species": ", ".join(scenario.species)}


def require_same(then: Physics, now: Physics) -> None:
    # Older folders say nothing of companions.
    known = then | {key: value for key, value in now.items() if not key.endswith(_BESIDE)}
    changed = [key for key in known if then.get(key) != now.get(key)]
    if changed:
        raise InputError(
            *(
                f"{key}: was {then.get(key, 'not given')} and is now {now.get(key, 'not given')};"
                " to resume, change it back, or else start again with --overwrite"
                for key in changed
            )
        )


def read_facts(path: Path) -> Facts:
    try:
        shape = np.load(path, mmap_mode="r").shape
        with path.open("rb") as file:
            file.seek(HEADER_BYTES + 8 * math.prod(shape))
            facts: Facts = json.load(file)
    except (ValueError, EOFError):
        raise InputError(f"--resume: {path} is damaged; start again with --overwrite") from None
    require_known_format(facts, path)
    return facts
