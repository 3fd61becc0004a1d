"""Predictions, and their derivatives as differences of one and the same discrete map.

Two runs that choose their own steps differ by noise. So on a point the model and its nudged copies
are stepped as one system, and in space the copies take the model's steps again. The differences
are then those of the sensitivity equations under that scheme, for any key, term or event.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from ecotone.forms.custom import CUSTOM
from ecotone.formulas.expression import DENSITY, TIME, Expr, density, substitute
from ecotone.inputs.sections.events import ACTIONS
from ecotone.inputs.values import Clock, Setup, Species, System
from ecotone.space.operators.equations import Equations
from ecotone.space.operators.reactions import as_written
from ecotone.space.operators.state import Times
from ecotone.steppers.adaptive.stepper import AdaptiveStepper, Step
from ecotone.steppers.events import EventStepper
from ecotone.steppers.observed.operator import ObservationOperator, Readings
from ecotone.steppers.simulation import discretise, stepping

# Nudges balance the curvature against rounding, or against what linear solvers leave.
_ON_POINT, _IN_SPACE = 1e-6, 1e-5
# The loosest time.tolerance for a search. In space, tight steps are dear and seldom needed.
_SMOOTH, _ROUGH, TIGHTER = 1e-6, 1e-4, 0.01
_LANDINGS = 1000  # the first so many show whether a nudge moves them
_ROUNDING = 1e-12  # relative, of a sum of steps

Nudged = Callable[[int, float], Setup]  # with this unknown moved by so much


class Predictions(NamedTuple):
    values: np.ndarray  # as `ObservationOperator.predicted` gives them
    jacobian: np.ndarray  # with a last axis for the unknowns
    steps: int


def loosest(setup: Setup) -> float:
    return _SMOOTH if setup.place.domain.shape == "point" or _switches(setup) else _ROUGH


def with_tolerance(setup: Setup, tolerance: float) -> Setup:
    return replace(setup, clock=replace(setup.clock, tolerance=tolerance))


def predict(
    observer: ObservationOperator, setup: Setup, nudged: Nudged, count: int, most: int | None = None
) -> Predictions:
    """With derivatives in `count` unknowns of order 1. Raises where a run fails."""
    point, adaptive = setup.place.domain.shape == "point", setup.method.scheme.adaptive
    # Where steps cannot be shared, or must find a switch, only a wide nudge is above their noise.
    wide = math.sqrt(setup.clock.tolerance)
    size = wide if _switches(setup) else _ON_POINT if point else _IN_SPACE
    sizes, setups = np.full(count, size), [nudged(k, size) for k in range(count)]
    moving = [k for k, each in enumerate(setups) if each.system != setup.system]
    whole = _stacked([setup, *(setups[k] for k in moving)]) if point and adaptive else setup
    equations, history = _equations(observer, whole), list[Step]()
    with stepping(equations, _until(observer, whole)) as stepper:
        inner = stepper.inner if isinstance(stepper, EventStepper) else stepper
        if isinstance(inner, AdaptiveStepper) and moving and not point:
            inner.history = history
        found = observer.read(stepper, equations, [setup, *setups], most if adaptive else None)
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


def _switches(setup: Setup) -> bool:
    nodes = (node for tree in setup.formulas.values() for node in tree.nodes())
    return any(node.op in ("<", "<=") and node.needs & DENSITY for node in nodes)


def _stops(equations: Equations) -> list[Any]:
    events = [(event.at, event.every) for event in equations.system.events]
    return [*equations.timeline.landings(_LANDINGS), *events]


def _again(
    observer: ObservationOperator, equations: Equations, setup: Setup, history: list[Step]
) -> Readings:
    if not history:
        with stepping(equations, _until(observer, setup)) as stepper:
            return observer.read(stepper, equations, [setup], None)
    with closing(_Follower(equations, setup.clock, iter(history))) as inner:
        stepper = EventStepper(inner, equations, setup.system.events)
        return observer.read(stepper, equations, [setup], None)


class _Follower(AdaptiveStepper):
    """Takes another run's steps, with no control."""

    def __init__(self, equations: Equations, clock: Clock, plan: Iterator[Step]) -> None:
        super().__init__(equations, clock)
        self.plan = plan

    def _try_step(self, target: float) -> None:
        times, h, mode, landed = next(self.plan)
        step = Times(times.data, times.values, {}), h, mode, landed
        attempt = self._attempt(step, self.fields, judged=True)
        self.fields, self.catch, self.steps = (
            attempt.fields,
            self.catch + attempt.catch,
            self.steps + 1,
        )
        self.t = target if self.t + h >= target * (1 - _ROUNDING) else self.t + h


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
