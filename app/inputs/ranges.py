"""Which values each key of the equations may take."""

import math
from typing import Any

import numpy as np

from ecotone.inputs.values import Setup

_ROUNDING = 1e-12  # sin(pi*x) is slightly negative at x = 1


def range_problem(setup: Setup, key: str, values: Any) -> str | None:
    """The remedy, if some of `values` are not allowed for `key`."""
    ends = (values, values) if isinstance(values, float) else (np.min(values), np.max(values))
    if not all(map(math.isfinite, ends)):
        return "make it finite everywhere: look for a division by 0, or a log or root below 0"
    parts, lowest = key.split("."), ends[0]
    if parts[0] == "model":
        return "make it positive everywhere" if lowest <= 0 else None
    if parts[0] != "species" or parts[2] in ("interaction", "taxis"):
        return None
    if lowest >= -_ROUNDING * max(map(abs, ends)):
        return None
    positive = setup.method.scheme == "positive"
    match parts[-1]:
        case "diffusion":
            return "diffusion cannot be negative; make it 0 or more everywhere"
        case "quota":
            return "a quota cannot be negative; make it 0 or more, and give stocking as source"
        case "where":
            return "a weight cannot be negative; make it 0 or more everywhere"
        case "loss":
            return "a loss cannot be negative; give an inflow as flux"
        case "initial" | "value" if positive or setup.system.kind != "custom":
            return "a density cannot be negative; make it 0 or more everywhere"
        case "exact" if positive:
            return "the positive scheme cannot follow a negative solution; use imex"
        case "flux" if positive:
            return "a fixed outflow can make a density negative; use loss, or the imex scheme"
    return None
