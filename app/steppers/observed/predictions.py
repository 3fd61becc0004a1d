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
    # Where steps cannot be shared, or must find a switch, only a wide nudge is above their noise.
    wide = math.sqrt(setup.clock.tolerance)
    size = wide if switches(setup) else _ON_POINT if point else _IN_SPACE
    sizes, setups = np.full(count, size), [nudged(k, size) for k in range(count)]
    moving = [k for k, each in enumerate(setups) if each.system != setup.system]
    whole = _stacked([setup, *(setups[k] for k in moving)]) if point and adaptive else setup
    equations, history = _equations(observer, whole), list[Step]()
    with integrating(equations, _until(observer, whole)) as integration:
        stepper = integration.stepper
        if isinstance(stepper, AdaptiveStepper) and moving and not point:
            stepper.history = history
        found = observer.read(integration, equations, [setup, *setups], most if adaptive else None)
    values = observer.predicted(setup, found)
    jacobian = np.zeros((*values.shape, count))
    for k, each in enumerate(setups):
        if k not in moving:
            other = observer.predicted(each, found)
        elif point and adaptive:
            other = observer.predicted(each, found, copy=1 + moving.index(k))
        else:
            own = _equations(observer, each)
            if history and _stops(own) != _stops(equations):
                sizes[k] = math.sqrt(tight := TIGHTER * setup.clock.tolerance)
                pair = (with_tolerance(one, tight) for one in (setup, nudged(k, sizes[k])))
                before, after = (predict(observer, one, nudged, 0).values for one in pair)
                other = values + (after - before)
            else:
                other = observer.predicted(each, _again(observer, own, each, history))
        with np.errstate(invalid="ignore"):
            jacobian[..., k] = (other - values) / sizes[k]
    return Predictions(values, jacobian, stepper.steps)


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
