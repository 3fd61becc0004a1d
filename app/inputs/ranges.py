"""Which values each key of the equations may take."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ecotone.forms.model import Key
from ecotone.formulas.expression import Expr, evaluate
from ecotone.inputs.values import Setup, System

_ROUNDING = 1e-12  # sin(pi*x) is slightly negative at x = 1


def constants_out_of_range(setup: Setup) -> Iterator[tuple[str, str]]:
    """The key and the problem of each formula that is a plain number, and is not allowed."""
    for event in setup.system.events:
        for action, amounts in (("take", event.take), ("add", event.add)):
            for name, value in _constants(amounts):
                if value < 0:
                    key = f"events.{event.name}.{action}.{name}"
                    yield key, f"is {value:g}; give 0 or more: take removes, add releases"
    sigmas = {name: each.sigma for name, each in setup.observations.items() if each.sigma}
    for name, value in _constants(sigmas):
        if not value > 0:
            yield f"observations.{name}.sigma", f"is {value:g}; give a number above 0"
    parameters = {f"parameters.{name}": tree for name, tree in setup.parameters.items()}
    for key, value in _constants({**parameters, **setup.formulas}):
        if problem := range_problem(setup, key, value):
            yield key, f"is {value:g}; {problem}"


def _constants(formulas: Mapping[str, Expr]) -> Iterator[tuple[str, float]]:
    return ((key, float(evaluate(tree))) for key, tree in formulas.items() if not tree.needs)


def range_problem(setup: Setup, key: str, values: Any) -> str | None:
    """The remedy, if some of `values` are not allowed for `key`."""
    ends = (values, values) if isinstance(values, float) else (np.min(values), np.max(values))
    if not all(map(math.isfinite, ends)):
        return "make it finite everywhere: look for a division by 0, or a log or root below 0"
    parts, lowest = key.split("."), ends[0]
    if declared := _declared(setup.system, parts):
        return "make it positive everywhere" if declared.positive and lowest <= 0 else None
    if parts[0] != "species" or parts[2] == "taxis":
        return None
    if lowest >= -_ROUNDING * max(map(abs, ends)):
        return None
    positive = setup.method.scheme.positive
    match parts[-1]:
        case "diffusion":
            return "diffusion cannot be negative; make it 0 or more everywhere"
        case "quota":
            return "a quota cannot be negative; make it 0 or more, and give stocking as source"
        case "where":
            return "a weight cannot be negative; make it 0 or more everywhere"
        case "loss":
            return "a loss cannot be negative; give an inflow as flux"
        case "initial" | "value" if positive or not setup.system.model.signed:
            return "a density cannot be negative; make it 0 or more everywhere"
        case "exact" if positive:
            return "the positive scheme cannot follow a negative solution; use imex"
        case "flux" if positive:
            return "a fixed outflow can make a density negative; use loss, or the imex scheme"
    return None


def _declared(system: System, parts: list[str]) -> Key | None:
    """What the model, or an extra term, says of the key with these parts."""
    if parts[0] == "model":
        keys, word = dict(system.model.model_keys), parts[1]
    elif parts[0] == "species" and parts[1] in system.species:
        keys, word = dict(system.model.species_keys), parts[2]
        for term, _ in system.species[parts[1]].terms:
            keys |= term.keys
    else:
        return None
    return next((key for name, key in keys.items() if name.lower() == word), None)
