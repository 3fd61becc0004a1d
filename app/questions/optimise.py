"""`optimise`: the best harvest, or the safest coexistence."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ecotone.errors import InputError, suggest
from ecotone.inputs.scenario import ScenarioLike, load
from ecotone.parallel import Comm, on_root, world
from ecotone.progress import doing
from ecotone.questions.answering import Answer, answering, ranges
from ecotone.questions.optimising.long_run import LongRunOptimum
from ecotone.results.folder import PathLike

_GOALS = ("yield", "coexistence")


def optimise(
    scenario: ScenarioLike,
    vary: Mapping[str, Sequence[float]],
    maximise: str = "yield",
    *,
    floor: float | str | None = None,
    risk: float | None = None,
    draws: int | None = None,
    seed: int = 0,
    since: Any = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    comm: Comm | None = None,
) -> Answer:
    """The best values of the keys in `vary`, each between (low, high): optimum.json's content.

    `floor` keeps every species' mean density above it, all through the season. With `risk`, the
    yield is the mean over `draws` of [uncertain], from the time `since` to the end, and that share
    of the draws may fall below. The floor may then be a formula.
    """
    comm, goal = world(comm), maximise.lower()
    scenario = on_root(comm, lambda: load(scenario))
    if goal not in _GOALS:
        raise InputError(f"--maximise: '{maximise}' is not a goal; {suggest(maximise, _GOALS)}")
    if not vary:
        raise InputError("--vary: give at least one key, like --vary species.trout.effort=0:1")
    with suppress(TypeError, ValueError):
        floor = float(floor)  # type: ignore[arg-type]
    if floor is not None and (
        goal != "yield" or not (isinstance(floor, str) or 0 < floor < np.inf)
    ):
        raise InputError("--floor: give a density above 0, with --maximise yield")
    options = {"--vary": ranges(vary), "--maximise": goal, "--floor": floor}
    options |= {"--risk": risk, "--draws": draws, "--seed": seed or None, "--from": since}
    names = ["optimum.json", "optimum.png"]
    with answering(comm, out, "optimise", scenario, options, names, overwrite) as record:
        if risk is not None:
            from ecotone.questions.optimising.safe_harvest import SafeHarvest

            harvest = SafeHarvest(scenario, vary, floor, since, risk, draws, seed, comm)
            return record.keep(harvest.answer())
        if isinstance(floor, str) or seed or (draws, since) != (None, None):
            raise InputError(
                "--draws, --seed, --from and a formula as --floor: go with --risk; add it, or"
                " leave them out"
            )
        with doing("Trying values") as tick:
            answer = LongRunOptimum(scenario, vary, goal, floor, comm, tick).answer()
        return record.keep(answer)
