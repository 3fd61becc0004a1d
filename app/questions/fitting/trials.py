"""The model set against the data at given values, and a journal from which a fit resumes."""

import math
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ecotone.errors import ComputationError, InputError, Interrupted
from ecotone.habitat.observations import Rows
from ecotone.inputs.scenario import setup_of
from ecotone.inputs.values import Setup
from ecotone.questions.fitting.journal import Journal
from ecotone.questions.fitting.likelihood import EXACT, Misfit, misfit
from ecotone.questions.fitting.unknowns import Unknowns
from ecotone.steppers.observed.operator import ObservationOperator
from ecotone.steppers.observed.predictions import Predictions, loosest, predict, with_tolerance

_EARLY = 0.05  # of the values: the least sigma of a few early rows, which might be hit exactly
_SLOWER, _FEW_STEPS = 20, 2000  # a trial is given up at so many times a good one's steps, and more


class Trial(NamedTuple):
    """For a step s, the deviance changes like |residuals + jacobian s|^2. It is square."""

    x: np.ndarray
    deviance: float  # infinite for a bad trial
    residuals: Any = None
    jacobian: Any = None
    derived: Any = None
    gradients: Any = None  # of the derived quantities
    steps: int = 0
    failure: str = ""

    @property
    def patience(self) -> int:
        """The steps that a trial beside this one may take."""
        return _SLOWER * self.steps + _FEW_STEPS


class Trials:
    """A search takes the same path from the same trials, so to resume is to look them up."""

    def __init__(self, unknowns: Unknowns, sets: Sequence[Rows]) -> None:
        self.unknowns, self.sets, setup = unknowns, sets, setup_of(unknowns.scenario)
        stated = "tolerance" in unknowns.scenario.to_dict()["time"]
        self.tolerance = min(setup.clock.tolerance if stated else 1, loosest(setup))
        self.sigmas = sum(  # that are estimated, beside the unknowns
            each.sigma is None and each.error != "poisson" for each in setup.observations.values()
        )
        self.journal: Journal | None = None
        self.stop = threading.Event()
        self._known: dict[str, Trial] = {}
        self._observers: dict[float, ObservationOperator] = {}

    def recall(self, journal: Journal) -> None:
        self.journal = journal
        for key, *fields in journal.entries():
            arrays: Any = (np.array(f) if isinstance(f, list) else f for f in fields)
            self._known[key] = Trial(*arrays)

    def __call__(
        self, x: np.ndarray, most: int | None = None, until: float = math.inf, jacobian: bool = True
    ) -> Trial:
        """Of the rows up to the time `until`, within `most` steps."""
        key = repr((x.tolist(), until, jacobian, self.tolerance, *self.unknowns.rescaled))
        if key not in self._known:
            if self.stop.is_set():
                raise Interrupted("stopped; go on with --resume")
            try:
                with np.errstate(all="ignore"):
                    self._known[key] = self._trial(x, most, until, jacobian)
            except (InputError, ComputationError) as error:
                self._known[key] = Trial(x, math.inf, failure=" ".join(str(error).split()))
            if self.journal:
                self.journal.add([key, *self._known[key]])
        return self._known[key]

    def _trial(self, x: np.ndarray, most: int | None, until: float, jacobian: bool) -> Trial:
        observer, setup = self.observer(until), self.setup(x)
        found, gradients = self.predict(observer, x, setup, most, jacobian)
        parts = misfits(observer, setup, found, EXACT if until == math.inf else _EARLY)
        problem = np.vstack([np.column_stack([each.jacobian, each.residuals]) for each in parts])
        deviance = float(sum(each.deviance for each in parts))
        if not (np.isfinite(problem).all() and np.isfinite([deviance, *gradients.flat]).all()):
            raise ComputationError("the misfit is not finite")
        small = np.linalg.qr(problem, mode="r")[: problem.shape[1] - 1]
        derived = self.unknowns.derived_in(setup)
        return Trial(x, deviance, small[:, -1], small[:, :-1], derived, gradients, found.steps)

    def setup(self, x: np.ndarray) -> Setup:
        return with_tolerance(self.unknowns.at(x), self.tolerance)

    def observer(self, until: float = math.inf) -> ObservationOperator:
        if until not in self._observers:
            sets = (rows[rows.times <= until] for rows in self.sets)
            self._observers[until] = ObservationOperator(
                list(filter(len, sets)), setup_of(self.unknowns.scenario)
            )
        return self._observers[until]

    def predict(
        self,
        observer: ObservationOperator,
        x: np.ndarray,
        setup: Setup,
        most: int | None = None,
        jacobian: bool = True,
    ) -> tuple[Predictions, np.ndarray]:
        """And the gradients of the derived quantities."""
        unknowns, count = self.unknowns, len(x) * jacobian
        derived = unknowns.derived_in(setup)
        gradients, signs = np.zeros((len(derived), count)), np.ones(count)

        def nudged(k: int, size: float) -> Setup:
            signs[k] = 1 if x[k] + size <= unknowns.box[1, k] else -1
            other = self.setup(x + signs[k] * size * np.eye(count)[k])
            gradients[:, k] = (unknowns.derived_in(other) - derived) / (signs[k] * size)
            return other

        found = predict(observer, setup, nudged, count, most)
        return found._replace(jacobian=found.jacobian * signs), gradients


def misfits(
    observer: ObservationOperator, setup: Setup, found: Predictions, least: float = EXACT
) -> list[Misfit]:
    parts = (
        np.split(each, observer.edges[1:-1], axis=1) for each in (found.values, found.jacobian)
    )
    return [
        misfit(rows, setup.observations[rows.name], values, jacobian, least)
        for rows, values, jacobian in zip(observer.sets, *parts, strict=True)
    ]
