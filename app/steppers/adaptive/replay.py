"""The steps that an adaptive run chose, taken again with no control of the error.

The run is then a smooth function of its start and its parameters, so differences of it are
derivatives: internal numerical differentiation (Bock, 1981).
"""

from collections.abc import Sequence

import numpy as np

from ecotone.steppers.adaptive.stepper import AdaptiveStepper, Step
from ecotone.steppers.interface import Moment, Stepper


class Replay(Stepper):
    """Of the `plan`, by the methods and the equations of `inner`. It must stop where that run did.

    The catch is only counted `with_catch`.
    """

    def __init__(
        self, inner: AdaptiveStepper, plan: Sequence[Step], start: np.ndarray, with_catch: bool
    ) -> None:
        self.inner, self.plan, self.with_catch = inner, plan, with_catch
        self.steps = 0
        self.restart(Moment(0.0, start, np.zeros(len(start))))

    def restart(self, moment: Moment) -> None:
        self.t, self.fields, self.catch = moment

    def current(self) -> Moment:
        return Moment(self.t, self.fields, self.catch)

    def advance(self, target: float, budget: int) -> Moment | None:
        for _ in range(budget):
            if self.t >= target:
                break
            step = self.plan[self.steps]
            attempt = self.inner.attempt(step, self.fields, judged=self.with_catch)
            self.restart(Moment(step.end, attempt.fields, self.catch + attempt.catch))
            self.steps += 1
        return self.current() if self.t >= target else None
