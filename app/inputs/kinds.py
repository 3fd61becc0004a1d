"""The keys of each model, and which schemes fit it. The equations are in `ecotone.forms`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

GENERAL = ("dbe", "dbdf2", "imex", "positive", "adaptive")
LUMPED = ("semi-implicit", "imex", "positive")


@dataclass(frozen=True)
class Kind:
    default_scheme: str
    # Keys with their defaults; None marks a key that must be given.
    model: Mapping[str, Any] = field(default_factory=dict)
    species: Mapping[str, Any] = field(default_factory=dict)
    schemes: tuple[str, ...] = GENERAL
    names: tuple[str, ...] = ()  # where the model fixes the species


KINDS = {
    "competition": Kind("dbdf2", {"capacity": None}, {"growth": None, "harvesting": 0}),
    "lotka-volterra": Kind("positive", species={"growth": None, "interaction": {}}),
    "predator-prey": Kind(
        "semi-implicit",
        {"response": "holling", "alpha": None, "beta": None, "gamma": None},
        schemes=("semi-implicit", *GENERAL),
        names=("prey", "predator"),
    ),
    "custom": Kind("adaptive", species={"reaction": None}),
}
