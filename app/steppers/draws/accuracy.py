"""How far a chance would move with finer steps, or on a finer mesh.

Only draws near the floor can change sides. So a few of the nearest on each side are run again, and
every draw that is no further from the floor than those moved towards it is in doubt.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ecotone.inputs.values import Setup
from ecotone.progress import doing
from ecotone.steppers.draws.ensemble import Ensemble, Outcome
from ecotone.steppers.verification import refined

_TIGHTER = 0.1  # of the tolerance: this shows nine tenths of the error, at little cost
_ONE_IN, _MOST = 200, 16  # draws that are run again, on each side of the floor
_RICHARDSON = 2  # at first order, halving the steps or the cells shows half the error
_ON_FLOOR = 1e-6  # a margin below this was set by the start or an event, and tells nothing


def finer_steps(setup: Setup, tighter: float) -> Setup:
    """With a tolerance that is `tighter` by this factor, or with half the step."""
    clock = setup.clock
    if setup.method.scheme.adaptive:
        return replace(setup, clock=replace(clock, tolerance=tighter * clock.tolerance))
    return replace(setup, clock=replace(clock, step=(clock.step or 0) / 2))


def numerical_errors(
    ensemble: Ensemble, outcome: Outcome, seed: Sequence[int]
) -> dict[str, np.ndarray]:
    """Collective. For "steps" and "mesh", each species' share of draws in doubt; NaN if unknown."""
    changes: dict[str, Callable[[Setup], Setup]] = {"steps": partial(finer_steps, tighter=_TIGHTER)}
    if refined(ensemble.setup, 2):
        changes["mesh"] = lambda setup: refined(setup, 2) or setup
    margins = outcome.margins.copy()
    margins[list(outcome.failures)] = np.nan
    count = int(np.clip(len(margins) // _ONE_IN, 1, _MOST))
    # (sides, species, draws): how far from the floor, and infinite for a draw not on that side.
    distances = np.array([margins.T, -margins.T])
    distances[~(distances > _ON_FLOOR)] = np.inf
    nearest = np.argsort(distances, axis=2, kind="stable")[..., :count]
    before = np.take_along_axis(distances, nearest, axis=2)
    chosen = np.unique(nearest[np.isfinite(before)])
    errors = {"steps": np.zeros(margins.shape[1]), "mesh": np.zeros(margins.shape[1])}
    if not len(chosen):
        return errors
    for kind, change in changes.items():
        with doing(f"Checking the {kind}"):
            finer = ensemble.changed(change)(chosen, seed)
        moves = np.zeros_like(margins)
        moves[chosen] = finer.margins - margins[chosen]
        moves[list(finer.failures)] = np.nan
        towards = np.take_along_axis(np.array([-moves.T, moves.T]), nearest, axis=2)
        reach = _RICHARDSON * towards.max(axis=2, where=np.isfinite(before), initial=0)
        doubtful = (distances <= reach[..., None]).mean(axis=2).sum(axis=0)
        errors[kind] = np.where(np.isnan(reach).any(axis=0), np.nan, doubtful)
    return errors
