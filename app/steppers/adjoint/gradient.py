"""The gradient of an objective of a whole run, by the discrete adjoint of the adaptive scheme.

Time is continuous here: the scenario's own scheme only decides how space is cut.
"""

from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ecotone.errors import InputError
from ecotone.forms.schemes import ADAPTIVE
from ecotone.formulas.expression import DENSITY, ZERO, Expr, density, total
from ecotone.habitat.sampling import Sampler
from ecotone.inputs.parameters import Parameters, Vector, table_name
from ecotone.inputs.values import Setup
from ecotone.parallel import Comm, reduced
from ecotone.space.operators.equations import Equations
from ecotone.space.operators.reactions import harvest_of
from ecotone.space.operators.state import Times
from ecotone.space.operators.transposed.products import Transposed
from ecotone.space.operators.transposed.variables import Variables
from ecotone.space.space import Space
from ecotone.steppers.adaptive.stepper import AdaptiveStepper, Step
from ecotone.steppers.adjoint.checkpoints import Checkpoints
from ecotone.steppers.adjoint.events import AdjointEvents
from ecotone.steppers.adjoint.stages import AdjointStep
from ecotone.steppers.events import Actions, Occasion
from ecotone.steppers.integration import Integration, Reason
from ecotone.steppers.simulation import discretise

_MEMORY = 2**29  # bytes for each level of checkpoints, on each rank
_SLOTS = 16, 20_000  # checkpoints on a level, at least and at most
_JUMPS = "<", "<=", "==", "floor", "mod"
_MOVEMENT = "diffusion", "velocity", "taxis", "boundary"

# Collective. Of the densities: a value, and its derivative by each at this rank's own nodes.
Measure = Callable[[Space, np.ndarray], tuple[float, np.ndarray]]


@dataclass(frozen=True)
class Objective:
    """The sum of three parts.

    `running` is a formula that is integrated over the habitat and the run. `prices` are formulas of
    time: the worth of each species' catch, by effort, quota or event. `measures` are taken at their
    times, after any events there.
    """

    running: Expr = ZERO
    prices: Mapping[str, Expr] = field(default_factory=dict)
    measures: Mapping[float, Measure] = field(default_factory=dict)


class Gradient(NamedTuple):
    value: float
    by_parameters: np.ndarray


def gradient(
    parameters: Parameters,
    p: Vector,
    objective_of: Callable[[Setup], Objective],
    comm: Comm,
    slots: int | None = None,
) -> Gradient:
    """Collective. The objective is made from the setup at p, so that it may hold parameters too.

    `slots` is the number of checkpoints on a level; by default, what a fixed memory holds.
    """
    setup, entries = parameters.differentiable_at(p), _Entries(parameters)
    _require_derivatives(setup, entries)
    setup = replace(setup, method=replace(setup.method, scheme=ADAPTIVE))
    equations = discretise(setup, comm, advise=False)
    comm = equations.space.comm
    if slots is None:
        state_bytes = 8 * len(equations.names) * equations.space.node_count // comm.size
        slots = int(np.clip(_MEMORY // state_bytes, *_SLOTS))
    with closing(AdaptiveStepper(equations, setup.clock, keeps_stages=True)) as stepper:
        tape = _Tape(stepper, objective_of(setup), slots)
        value = tape.backwards(entries)
    return Gradient(value, reduced(comm, entries.gradient))


class _Entries(Variables):
    """Those of the vector p."""

    def __init__(self, parameters: Parameters) -> None:
        self.gradient = np.zeros(parameters.size)
        self._tables = {
            table_name(key): (parameters.first[key], edges)
            for key, edges in parameters.edges.items()
        }

    def includes(self, leaf: Expr) -> bool:
        return leaf.op == "parameter" or (leaf.op == "table" and leaf.value in self._tables)

    def receive(self, leaf: Expr, weights: Any, sampler: Sampler, t: Any) -> None:
        if leaf.op == "parameter":
            self.gradient[leaf.value[0]] += np.sum(weights)
            return
        first, edges = self._tables[leaf.value]
        entries = first + edges[1:-1].searchsorted(t, "right")
        np.add.at(self.gradient, entries, weights if np.ndim(t) else np.sum(weights))


def _require_derivatives(setup: Setup, variables: Variables) -> None:
    """The adjoint would silently leave out what a moving jump adds, and what upwinding does."""
    for key, formula in setup.formulas.items():
        for jump in (node for node in formula.nodes() if node.op in _JUMPS):
            if jump.needs & DENSITY or (jump.needs and variables.are_in(jump)):
                raise InputError(
                    f"{key}: jumps at a place or time that the parameters move, so it has no"
                    " gradient here; write a ramp with min and max"
                )
        moves = key.startswith("species.") and key.split(".")[2] in _MOVEMENT
        if moves and setup.method.upwind and (formula.needs & DENSITY or variables.are_in(formula)):
            raise InputError(
                f'{key}: upwinding has no gradient by this; use method.scheme = "adaptive",'
                " without method.upwind"
            )


class _Tape:
    """Runs forwards, and notes each step, each occasion, and the time of each measure."""

    def __init__(self, stepper: AdaptiveStepper, objective: Objective, slots: int) -> None:
        self.stepper, self.equations, self.objective = stepper, stepper.equations, objective
        self.act, self.checkpoints = Actions(self.equations), Checkpoints(slots)
        self.entries: list[Step | Occasion | float] = []
        integration = Integration(stepper, self.equations.system.events, self.act)
        integration.pause_after = 1
        stepper.history = steps = list[Step]()
        u = stepper.fields
        for reason, moment in integration.stops(sorted({*objective.measures, stepper.clock.end})):
            if steps:
                self._note(self._without_tables(steps.pop()), u)
            u = moment.fields
            if reason is Reason.BEFORE_EVENTS:
                self._note(integration.due, u)
            elif reason is Reason.OUTPUT and moment.t in objective.measures:
                self._note(moment.t, u)

    def _note(self, entry: Step | Occasion | float, u: np.ndarray) -> None:
        self.entries.append(entry)
        self.checkpoints.add(u)

    def _without_tables(self, step: Step) -> Step:
        """Once memory is short, a step forgets the values of the formulas at its times."""
        if self.checkpoints.spacing == 1:
            return step
        return step._replace(times=Times(step.times.data, step.times.values, {}))

    def _advance(self, k: int, u: np.ndarray) -> np.ndarray:
        entry = self.entries[k]
        if isinstance(entry, Step):
            return self.stepper.attempt(self._without_tables(entry), u, judged=False).fields
        return self.act(entry, u)[0] if isinstance(entry, Occasion) else u

    def backwards(self, variables: Variables) -> float:
        """Gives the `variables` their gradient, and returns the objective."""
        equations, space, measured = self.equations, self.equations.space, 0.0
        transposed = Transposed(
            self.stepper.dynamics, variables, _integrand(equations, self.objective)
        )
        events = AdjointEvents(self.act, variables, self.objective.prices)
        derivatives = np.zeros((len(equations.names), space.owned))
        with closing(AdjointStep(self.stepper, transposed)) as steps:
            for _, u in self.checkpoints.backwards(self._advance):
                entry = self.entries.pop()
                if isinstance(entry, Step):
                    derivatives = steps(entry, u, derivatives)
                elif isinstance(entry, Occasion):
                    derivatives = events(entry, u, derivatives)
                else:
                    value, by_densities = self.objective.measures[entry](space, u)
                    measured, derivatives = measured + value, derivatives + by_densities
        transposed.record_start(derivatives)
        transposed.flush()
        return measured + float(reduced(space.comm, transposed.objective + events.objective))


def _integrand(equations: Equations, objective: Objective) -> Expr:
    prices = objective.prices.items()
    worth = (price * harvest_of(equations.system, name) * density(name) for name, price in prices)
    return total([objective.running, *worth])
