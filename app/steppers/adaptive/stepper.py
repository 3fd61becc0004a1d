"""Error-controlled steps, explicit or implicit-explicit, whichever costs less."""

import math
import sys
from dataclasses import asdict, dataclass
from typing import NamedTuple

import numpy as np

from ecotone.formulas.timeline import SAME_TIME
from ecotone.inputs.values import Clock
from ecotone.parallel import global_max
from ecotone.solvers.petsc import BlowUp, fitting_kind
from ecotone.solvers.single import TOO_LARGE
from ecotone.space.operators.dynamics import Dynamics
from ecotone.space.operators.equations import Equations
from ecotone.space.operators.state import Times
from ecotone.space.space import Space
from ecotone.steppers.adaptive.additive import AdditiveStep
from ecotone.steppers.adaptive.attempt import StepAttempt, largest_values
from ecotone.steppers.adaptive.explicit import ExplicitStep, PlainStep
from ecotone.steppers.adaptive.tableaus import ADDITIVE, EXPLICIT, WIDE
from ecotone.steppers.failure import blow_up
from ecotone.steppers.interface import Moment, Resumable, Saved

_STABLE = 3.2  # step times rate; the explicit pair is stable up to 3.3
_WIDER = 5.5  # the same for the wide pair, up to 5.7, but for real rates only
PAIRS = {"explicit": EXPLICIT, "wide": WIDE}
_SURELY = 3  # a slope does not fall by this factor within a step that is held back
_ROUNDING = 1e-9  # of a step
_HELD = 0.7  # of the stable step: a longer one is held back by stability, not by accuracy
_HELD_BY_TOTALS = 0.1  # the same under a quota or a rule, whose stiffness the local rates miss
_REVIEW = 20  # steps between choices of method
_FIRST_STEP = 0.01  # over the reactions' speed
_SOON = 1e-3  # of the run
_LOST_IN_TIME, _LOST_IN_RUN = 1e-14, 1e-30  # shares of t and of the run: no step can be shorter
# A new length costs an implicit step new factors, so smaller changes than these are not made.
_WORTH_SHORTENING, _WORTH_LENGTHENING = 0.95, 1.3


class Step(NamedTuple):
    """All that is needed to take a step again."""

    times: Times  # of its stages
    h: float
    mode: str  # that of `Control`, or "wide" for the second explicit pair
    landed: bool  # it starts at 0, or where an input jumps or turns
    end: float


@dataclass
class Control:
    h: float
    mode: str  # "explicit", "imex" or "coupled"
    reaction_speed: float = 0.0
    movement_speed: float = 0.0
    review_at: int = 0
    patience: int = _REVIEW  # steps before implicit ones are tried again, after a try in vain
    rejected: int = 0
    implicit_steps: int = 0
    # When explicit steps were last given up, and how long an implicit one then had to be to pay.
    left_at: float = 0.0
    left_after: int = 0
    break_even: float = 0.0


def _step_factor(error: float) -> float:
    """The elementary controller for a fourth-order estimate (Hairer, Nørsett and Wanner, II.4)."""
    return float(min(5.0, max(0.2, 0.9 * (error + 1e-12) ** -0.2)))


def _price_of_implicit(space: Space) -> int:
    """Roughly how many explicit steps an implicit one costs, as measured."""
    if fitting_kind(space) == "multigrid":
        return 150
    return 4 if space.node_count < 2000 else 15


class AdaptiveStepper(Resumable):
    """With `equal`, every step has that length, which is how the order is measured.

    With `keeps_stages`, its methods keep the states within a step, for an adjoint.
    """

    def __init__(
        self,
        equations: Equations,
        clock: Clock,
        equal: float | None = None,
        keeps_stages: bool = False,
    ) -> None:
        self.equations, self.clock, self.equal = equations, clock, equal
        self.dynamics = Dynamics(equations)
        self.additive = AdditiveStep(self.dynamics, keeps_stages)
        self.history: list[Step] | None = None  # kept on request
        self.start(equations.initial())
        if self.control.mode == "explicit":
            kind = PlainStep if equations.assembly.by_forms else ExplicitStep
            self.explicit = kind(self.dynamics, self.fields, keeps_stages)

    def start(self, fields: np.ndarray) -> None:
        """Go back to t = 0, with these densities."""
        self.t, self.steps = 0.0, 0
        self.restart(Moment(0.0, fields, np.zeros(len(fields))))
        mode = "explicit" if self.equations.method.lumped and not self.equal else "imex"
        if self.dynamics.extra:  # nothing tells how stiff an extra term is
            mode = "coupled"
        self.control = Control(self.clock.step or 0.0, mode)

    def restart(self, moment: Moment) -> None:
        self.fields, self.catch = moment.fields, moment.catch
        # The last step's length, start and end.
        self._last: tuple[float, np.ndarray, StepAttempt] | None = None

    def _sizes(self) -> np.ndarray:
        """On this rank. The last step knows them, unless the fields have been replaced since."""
        if self._last and self._last[2].fields is self.fields:
            return self._last[2].sizes
        return largest_values(self.fields, self.equations.space.owned)

    def _times(self, h: float, mode: str, piece: tuple[float, float]) -> Times:
        """Kept within the `piece`, so that a stage on a jump sees the step's own side of it."""
        tableau = PAIRS.get(mode, ADDITIVE)
        return Times(self.equations.space.data, (self.t + h * tableau.times).clip(*piece), {})

    def attempt(self, step: Step, u: np.ndarray, judged: bool) -> StepAttempt:
        """Unless `judged`, only the fields count."""
        times, h, mode, landed, _ = step
        if landed:  # a boundary's value may have jumped
            self.equations.impose(times.values[0], u := u.copy())
        with np.errstate(all="ignore"):
            if mode in PAIRS:
                return self.explicit(PAIRS[mode], times, h, u)
            return self.additive(times, h, u, mode == "coupled", judged)

    def current(self) -> Moment:
        return Moment(self.t, self.fields, self.catch)

    def advance(self, target: float, budget: int) -> Moment | None:
        if self.t == 0 and target > 0:  # before the method is chosen from the densities
            self.fields = self.fields.copy()
            self.equations.impose(0.0, self.fields)
        for _ in range(budget):
            if self.t >= target:
                break
            self._try_step(target)
        return Moment(target, self.fields, self.catch) if self.t >= target else None

    def _try_step(self, target: float) -> None:
        step, control = self._next_step(target), self.control
        try:
            attempt = self.attempt(step, self.fields, judged=True)
            error = self._error(attempt, step.h)
        except BlowUp:
            error = math.inf
        if control.mode == "explicit":
            control.movement_speed = self.explicit.movement_speed
        factor = _step_factor(error)
        if error <= 1 or (self.equal and error < math.inf):
            self._accept(step, attempt, factor)
            return
        control.h, control.rejected = step.h * factor, control.rejected + 1
        if self.equal or control.h < max(_LOST_IN_TIME * self.t, _LOST_IN_RUN * self.clock.end):
            raise blow_up(self.equations, self.t, self.fields, "Try a larger time.tolerance")

    def _next_step(self, target: float) -> Step:
        """Towards the target, or a time before it at which an input jumps or turns."""
        control, longest = self.control, self.clock.longest_step or math.inf
        if self.steps >= control.review_at and not self.equal:
            self._review(min(longest, target - self.t))
        piece = (0.0, math.inf) if self.equal else self.equations.timeline.piece(self.t)
        if piece[1] < target * (1 - SAME_TIME):
            target = piece[1]
        stable = math.inf
        if control.mode == "explicit" and control.movement_speed:
            stable = _STABLE / control.movement_speed
            longest = min(longest, max(stable, self._widest()))
        # Equal steps up to the target, so that a factorisation serves them all.
        left = target - self.t
        count = max(1, math.ceil(left / min(self.equal or control.h, longest) - _ROUNDING))
        h = left / count
        mode = "wide" if h > stable * (1 + _ROUNDING) else control.mode
        landed = self.t <= piece[0] * (1 + SAME_TIME)
        end = target if count == 1 else self.t + h
        return Step(self._times(h, mode, piece), h, mode, landed, end)

    def _accept(self, step: Step, attempt: StepAttempt, factor: float) -> None:
        if self.history is not None:
            self.history.append(step)
        self._last = step.h, self.fields, attempt
        self.t, self.steps = step.end, self.steps + 1
        self.fields, self.catch = attempt.fields, self.catch + attempt.catch
        control, proposed = self.control, step.h * factor
        if control.mode == "explicit":
            # A step that was cut short to land somewhere says nothing against a longer one.
            control.h = proposed if factor < 1 else max(control.h, proposed)
            return
        control.implicit_steps += 1
        if factor < _WORTH_SHORTENING or proposed > _WORTH_LENGTHENING * control.h:
            control.h = proposed

    def _widest(self) -> float:
        """The longest step of the wide pair, whose estimate is blind to growth by e^1.4 a step."""
        if not all(each.symmetric for each in self.equations.transports):
            return 0.0
        reaction, movement = self.control.reaction_speed, self.control.movement_speed
        return 1 / max((reaction + movement) / _WIDER, reaction)

    def _error(self, attempt: StepAttempt, h: float) -> float:
        """In tolerances, each species against its own largest density."""
        worst = 0.0
        rows = global_max(self.equations.space.comm, [attempt.errors, self._sizes(), attempt.sizes])
        for error, old, new in rows.T.tolist():
            if not new < TOO_LARGE:
                return math.inf
            # A species that starts from nothing is measured against what it is about to gain.
            size = max(old, new) if old else new * max(1, _SOON * self.clock.end / h)
            allowed = self.clock.tolerance
            if new <= old:
                # One that dies out in finite time gets there once its error is that of time itself.
                allowed += 100 * SAME_TIME * self.t / h
            worst = max(worst, error / (allowed * max(size, 1e-290)))
        return worst

    def _review(self, room: float) -> None:
        """Chooses the method by its cost, as LSODA does. `room` is the longest useful step."""
        control = self.control
        control.reaction_speed = self.dynamics.reaction_speed(self.t, self.fields)
        if not control.h:
            control.h = min(room, _FIRST_STEP / (control.reaction_speed or 100 / room))
        if self.dynamics.extra:
            control.review_at = sys.maxsize
            return
        price = _price_of_implicit(self.equations.space)
        stable = _STABLE / (control.reaction_speed + control.movement_speed or 1 / room)
        if control.mode == "explicit":
            wait = self._review_explicit(room, stable, price * stable)
        else:
            wait = self._review_implicit(price * stable)
        if control.mode != "explicit":
            useful = min(control.h, room / (2 * price))
            stiff_reactions = useful * control.reaction_speed > _STABLE / 2
            control.mode = "coupled" if stiff_reactions else "imex"
        control.review_at = self.steps + wait

    def _review_explicit(self, room: float, stable: float, break_even: float) -> int:
        """Implicit steps pay from the length `break_even`. Returns the steps to the next review."""
        control = self.control
        share = _HELD_BY_TOTALS if self.equations.totals.nodes else _HELD
        if not (control.h > share * stable and room > break_even):
            return _REVIEW
        if not self._slower_than(break_even):
            return 4 * _REVIEW  # that test is costly
        control.mode, control.break_even = "imex", break_even
        control.left_at, control.left_after = self.t, self.steps
        return _REVIEW

    def _review_implicit(self, break_even: float) -> int:
        """Likewise."""
        control = self.control
        # Steps that the reactions hold back may lengthen once the species are coupled.
        may_lengthen = control.mode == "imex" and control.h * control.reaction_speed > _STABLE / 2
        if may_lengthen or control.h >= break_even or not self.equations.method.lumped:
            return _REVIEW
        control.mode = "explicit"
        # Implicit steps that have paid will do so again when the same stiffness recurs.
        paid = self.t - control.left_at > (self.steps - control.left_after) * control.break_even
        control.patience = _REVIEW if paid else 2 * control.patience
        return control.patience

    def _slower_than(self, step: float) -> bool:
        """Whether the densities change so slowly that an implicit step could be this long."""
        space = self.equations.space
        h, before = self._last[:2] if self._last else (1.0, self.fields)
        sizes = global_max(space.comm, self._sizes()) + 1e-300
        # What a step of fourth order can follow, within the tolerance.
        allowed = 5 * self.clock.tolerance**0.25 / step * sizes
        # The last step's change is free, and mostly settles it.
        change = global_max(space.comm, largest_values(self.fields - before, space.owned))
        if np.any(change > _SURELY * h * allowed):
            return False
        rhs = self.dynamics.rhs(self.dynamics.stage(self.t, self.fields))
        rates = largest_values(rhs / space.mass[: space.owned], space.owned)
        return bool(np.all(global_max(space.comm, rates) < allowed))

    def save(self) -> Saved:
        return Saved(
            {"steps": self.steps, "t": self.t, **asdict(self.control)}, self.catch, self.fields
        )

    def restore(self, saved: Saved) -> None:
        facts = dict(saved.facts)
        self.steps, self.t = facts.pop("steps"), facts.pop("t")
        self.control = Control(**facts)
        self.restart(Moment(self.t, saved.fields, saved.sums))

    def statistics(self) -> dict[str, int]:
        return {
            "iterations": sum(solver.iterations for solver in self.additive.solvers.values()),
            "rejected_steps": self.control.rejected,
            "implicit_steps": self.control.implicit_steps,
        }

    def close(self) -> None:
        self.additive.close()
