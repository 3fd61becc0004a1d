"""Predictions, and their derivatives as differences of one and the same discrete map.

Two runs that choose their own steps differ by noise. So on a point the model and its nudged copies
are stepped as one system, and in space the copies take the model's steps again. The differences
are then those of the sensitivity equations under that scheme, for any key, term or event.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from ecotone.forms.custom import CUSTOM
from ecotone.formulas.expression import TIME, Expr, density, substitute
from ecotone.inputs.sections.events import ACTIONS
from ecotone.inputs.values import Setup, Species, System
from ecotone.space.operators.equations import Equations
from ecotone.space.operators.reactions import as_written
from ecotone.space.operators.state import Times
from ecotone.steppers.adaptive.replay import Replay
from ecotone.steppers.adaptive.stepper import AdaptiveStepper, Step
from ecotone.steppers.draws.batch import switches
from ecotone.steppers.events import Actions
from ecotone.steppers.integration import Integration
from ecotone.steppers.observed.operator import ObservationOperator, Readings
from ecotone.steppers.simulation import discretise, integrating

# Nudges balance the curvature against rounding, or against what linear solvers leave.
_ON_POINT, _IN_SPACE = 1e-6, 1e-5
# The loosest time.tolerance for a search. In space, tight steps are dear and seldom needed.
_SMOOTH, _ROUGH, TIGHTER = 1e-6, 1e-4, 0.01
_LANDINGS = 1000  # the first so many show whether a nudge moves them

Nudged = Callable[[int, float], Setup]  # with this unknown moved by so much


class Predictions(NamedTuple):
    values: np.ndarray  # as `ObservationOperator.predicted` gives them
    jacobian: np.ndarray  # with a last axis for the unknowns
    steps: int


def loosest(setup: Setup) -> float:
    return _SMOOTH if setup.place.domain.shape == "point" or switches(setup) else _ROUGH


def with_tolerance(setup: Setup, tolerance: float) -> Setup:
    return replace(setup, clock=replace(setup.clock, tolerance=tolerance))


def predict(
    observer: ObservationOperator, setup: Setup, nudged: Nudged, count: int, most: int | None = None
) -> Predictions:
    """With derivatives in `count` unknowns of order 1. Raises where a run fails."""
    point, adaptive = setup.place.domain.shape == "point", setup.method.scheme.adaptive
    if switches(setup):  # only a wide nudge is above the noise of steps that must find a switch
        size = math.sqrt(setup.clock.tolerance)
    else:
        size = _ON_POINT if point else _IN_SPACE
    setups = [nudged(k, size) for k in range(count)]
    # The other unknowns enter only the formulas of the observations, and need no run.
    of_model = [k for k, each in enumerate(setups) if each.system != setup.system]
    stacked = point and adaptive
    whole = _stacked([setup, *(setups[k] for k in of_model)]) if stacked else setup
    equations, history = _equations(observer, whole), list[Step]()
    with integrating(equations, _until(observer, whole)) as integration:
        stepper = integration.stepper
        if isinstance(stepper, AdaptiveStepper) and of_model and not point:
            stepper.history = history
        found = observer.read(integration, equations, [setup, *setups], most if adaptive else None)
    values = observer.predicted(setup, found)

    def derivative(k: int) -> np.ndarray:
        if k not in of_model:
            other = observer.predicted(setups[k], found)
        elif stacked:
            other = observer.predicted(setups[k], found, copy=1 + of_model.index(k))
        else:
            own = _equations(observer, setups[k])
            if history and _stops(own) != _stops(equations):
                return _by_separate_runs(observer, setup, nudged, k)
            other = observer.predicted(setups[k], _again(observer, own, setups[k], history))
        return _difference(values, other, size)

    jacobian = np.zeros((*values.shape, count))
    for k in range(count):
        jacobian[..., k] = derivative(k)
    return Predictions(values, jacobian, stepper.steps)


def _difference(before: np.ndarray, after: np.ndarray, nudge: float) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.asarray((after - before) / nudge)


def _by_separate_runs(
    observer: ObservationOperator, setup: Setup, nudged: Nudged, k: int
) -> np.ndarray:
    """An unknown that moves a stop cannot share the steps. Tighter runs make up for their noise."""
    tolerance = TIGHTER * setup.clock.tolerance
    size = math.sqrt(tolerance)
    before, after = (
        predict(observer, with_tolerance(each, tolerance), nudged, 0).values
        for each in (setup, nudged(k, size))
    )
    return _difference(before, after, size)


def _until(observer: ObservationOperator, setup: Setup) -> Setup:
    return replace(
        setup, clock=replace(setup.clock, end=float(observer.times[-1]) or setup.clock.end)
    )


def _equations(observer: ObservationOperator, setup: Setup) -> Equations:
    return discretise(_until(observer, setup), MPI.COMM_SELF, advise=False)


def _stops(equations: Equations) -> list[Any]:
    events = [(event.at, event.every) for event in equations.system.events]
    return [*equations.timeline.landings(_LANDINGS), *events]


def _again(
    observer: ObservationOperator, equations: Equations, setup: Setup, history: list[Step]
) -> Readings:
    """With the steps of the `history`. A fixed scheme has none, and takes the same ones anyway."""
    if not history:
        with integrating(equations, _until(observer, setup)) as integration:
            return observer.read(integration, equations, [setup], None)
    # A table of times remembers the values of formulas, so these equations get their own.
    data = equations.space.data
    plan = [step._replace(times=Times(data, step.times.values, {})) for step in history]
    with closing(AdaptiveStepper(equations, setup.clock)) as inner:
        replay = Replay(inner, plan, inner.fields, with_catch=True)
        replayed = Integration(replay, setup.system.events, Actions(equations))
        return observer.read(replayed, equations, [setup], None)


def _stacked(setups: Sequence[Setup]) -> Setup:
    """Well-mixed models side by side, as one with written reactions."""
    if len(setups) == 1:
        return setups[0]
    species, events, formulas = dict[str, Species](), [], dict(setups[0].formulas)
    for k, setup in enumerate(setups):
        names = {name: f"{name} {k}" if k else name for name in setup.system.species}
        leaves = {density(name): density(new) for name, new in names.items()}

        def renamed(value: Any, leaves: Mapping[Expr, Expr] = leaves) -> Any:
            if isinstance(value, tuple):
                return tuple(map(renamed, value))
            return value and substitute(value, leaves)

        for name, each in as_written(setup.system).species.items():
            new = names[name]
            managed = {key: renamed(getattr(each, key)) for key in ("effort", "source", "quota")}
            reaction = renamed(each.kinetics["reaction"])
            species[new] = replace(each, kinetics={"reaction": reaction}, **managed)
        for event in setup.system.events:
            actions: dict[str, Any] = {
                action: {names[name]: renamed(f) for name, f in getattr(event, action).items()}
                for action in ACTIONS
            }
            events.append(replace(event, **actions))
        for key, tree in setup.formulas.items():
            if tree.needs & TIME and tree != formulas[key]:  # it may switch at other times
                formulas[f"{k}.{key}"] = tree
    system = System(CUSTOM, {}, species, tuple(events))
    return replace(setups[0], system=system, formulas=formulas)
