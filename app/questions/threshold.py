"""`threshold`: where an invasion rate changes sign."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.optimize import brentq

from ecotone.errors import ComputationError, InputError, suggest
from ecotone.longrun.community import Community, community
from ecotone.parallel import Comm, agreed, on_root, world
from ecotone.results.folder import PathLike
from ecotone.results.shared import claimed
from ecotone.scenario.reader import same_name
from ecotone.scenario.scenario import ScenarioLike, load, setup_of


def checked_range(ends: Sequence[float], option: str) -> tuple[float, float]:
    if len(ends) != 2 or not -math.inf < ends[0] < ends[1] < math.inf:
        raise InputError(f"{option}: give two finite numbers, the lower one first")
    return float(ends[0]), float(ends[1])


def required_invasion(found: Community, i: int, where: str) -> float:
    name = found.names[i]
    if i in found.supplied:
        raise InputError(
            f"species.{name}: a source, a boundary or another species supplies it, so it is never"
            " absent and has no invasion rate; use `ecotone sweep`"
        )
    if (rate := found.invasion(i)) is None:
        raise ComputationError(
            f"at {where}, the others never settle without {name}, so it has no invasion rate;"
            " narrow the range, or use `ecotone sweep`"
        )
    return rate


def threshold(
    scenario: ScenarioLike,
    species: str,
    vary: str,
    between: Sequence[float],
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
    comm: Comm | None = None,
) -> dict[str, Any]:
    """The value of the key `vary` at which `species` can just invade: threshold.json's content."""
    comm = world(comm)
    scenario = on_root(comm, lambda: load(scenario))
    if (name := same_name(species, scenario.species)) is None:
        raise InputError(f"--species: no species '{species}'; {suggest(species, scenario.species)}")
    low, high = checked_range(between, "--between")
    for end in (low, high):
        scenario.replace({vary: end})
    tried: dict[float, float] = {}

    def rate(value: float) -> float:
        if value not in tried:
            with community(setup_of(scenario.replace({vary: value})), comm) as found:
                tried[value] = required_invasion(
                    found, found.names.index(name), f"{vary} = {value:g}"
                )
        return tried[value]

    with claimed(comm, out, "threshold", ["threshold.json", "threshold.png"], overwrite) as folder:
        ends = [low, high] if rate(low) * rate(high) <= 0 else np.linspace(low, high, 9).tolist()
        bracket = next(
            (pair for pair in pairwise(ends) if rate(pair[0]) * rate(pair[1]) <= 0), None
        )
        if bracket is None:
            raise InputError(
                f"--between: the invasion rate of {name} does not change sign: it is"
                f" {'positive' if rate(low) > 0 else 'negative'} at {len(ends)} values of"
                f" {vary} from"
                f" {low:g} ({rate(low):.3g}) to {high:g} ({rate(high):.3g}). Widen the range"
            )
        value = float(brentq(rate, *bracket, xtol=1e-9 * (high - low), rtol=1e-6))
        side = "below" if rate(bracket[0]) > rate(bracket[1]) else "above"
        verb = "invade" if len(scenario.species) > 1 else "persist"
        answer = {
            "species": name,
            "key": vary,
            "value": value,
            "positive": side,
            "tried": [list(pair) for pair in sorted(tried.items())],
            "sentence": f"{name} can {verb} while {vary} is {side} {value:.6g}.",
        }
        with agreed(comm):
            if folder:
                from ecotone.questions.figures import draw_threshold

                folder.write_json("threshold.json", answer)
                draw_threshold(folder, answer, scenario.species.index(name))
    return answer
