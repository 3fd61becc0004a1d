"""The optimum in full: its residuals, its errors, and what a finer run would change."""

import numpy as np

from ecotone.errors import ComputationError, InputError
from ecotone.inputs.values import Setup
from ecotone.questions.fitting.likelihood import information_root
from ecotone.questions.fitting.search import gauss_newton_step, local_minimum, polished
from ecotone.questions.fitting.trials import Trial, Trials, misfits
from ecotone.steppers.draws.accuracy import finer_steps
from ecotone.steppers.observed.predictions import TIGHTER

_ALIKE = 1e-4  # a singular value, with columns of length 1: the Jacobian is no more exact
_FAINT = 1e-3  # a shorter column is taken as this long, so that noise is not magnified
_ENTERS = 1e-2  # share of a gradient along a direction that the data leave free
_BOUNDLESS = 10  # ranges: a larger standard error says nothing
_TIGHTEST, _UNMOVED = 1e-10, 0.003  # a tolerance, and a shift in standard errors


class Estimate:
    """`values`, `errors` and `gradients` (in x) are of all the unknowns' `names`.

    An error is NaN where the data do not determine that quantity.
    """

    def __init__(self, trials: Trials, near: Trial) -> None:
        self.trials, unknowns = trials, trials.unknowns
        self.trial, self.gain = polished(trials, near)
        x, observer = self.trial.x, trials.observer()
        self.setup = trials.setup(x)
        self.found, gradients = trials.predict(observer, x, self.setup)
        self.misfits = misfits(observer, self.setup, self.found)
        self.values = np.append(unknowns.values(x), self.trial.derived)
        self.gradients = np.vstack([np.diag(unknowns.derivatives(x)), gradients])
        self.root = information_root(trials.sets, self.misfits)
        lengths = np.maximum(np.linalg.norm(self.root, axis=0), _FAINT)
        _, sizes, directions = np.linalg.svd(self.root / lengths, full_matrices=False)
        known = sizes > _ALIKE
        self.spread = directions[known].T / sizes[known] / lengths[:, None]  # times its transpose
        self.errors = np.linalg.norm(self.gradients @ self.spread, axis=1)
        scaled = self.gradients / lengths
        free = np.linalg.norm(scaled @ directions[~known].T, axis=1)
        self.errors[free > _ENTERS * np.linalg.norm(scaled, axis=1)] = np.nan
        own = self.errors[: len(x)]
        own[own > _BOUNDLESS * (unknowns.high - unknowns.low)] = np.nan
        self.step_shift = self.shift(finer_steps(self.setup, TIGHTER))

    def correlations(self) -> np.ndarray:
        count = len(self.trial.x)
        with np.errstate(all="ignore"):
            unit = self.gradients[:count] @ self.spread / self.errors[:count, None]
        return np.asarray(np.clip(unit @ unit.T, -1, 1))

    def roots(self) -> list[np.ndarray]:
        """Each set's rows of the whitened slopes. Together their columns are orthonormal."""
        edges = np.cumsum([len(each.residuals) for each in self.misfits])
        return np.split(self.root @ self.spread, edges[:-1])

    def shift(self, finer: Setup) -> np.ndarray | str:
        """How far that run would move each quantity, in its errors; or why it failed."""
        trials, x = self.trials, self.trial.x
        moves = []
        try:
            values = trials.predict(trials.observer(), x, finer, jacobian=False)[0].values
            for each in (self.found, self.found._replace(values=values)):
                parts = misfits(trials.observer(), self.setup, each)
                jacobian = np.vstack([part.jacobian for part in parts])
                residuals = np.concatenate([part.residuals for part in parts])
                moves.append(gauss_newton_step(jacobian, residuals, trials.unknowns.box - x)[0])
        except (InputError, ComputationError) as error:
            return " ".join(str(error).split())
        with np.errstate(all="ignore"):
            return np.asarray(
                np.nan_to_num(abs(self.gradients @ (moves[1] - moves[0])) / self.errors)
            )


def settled(trials: Trials, near: Trial) -> Estimate:
    """With the tolerance of adaptive steps tightened until it no longer matters."""
    while True:
        estimate = Estimate(trials, near)
        shift, adaptive = estimate.step_shift, estimate.setup.method.scheme.adaptive
        loose = adaptive and not isinstance(shift, str) and shift.max() > _UNMOVED
        if not loose or trials.tolerance * TIGHTER < _TIGHTEST / 2:
            return estimate
        trials.tolerance *= TIGHTER
        if (again := trials(estimate.trial.x)).failure:
            trials.tolerance = estimate.setup.clock.tolerance
            return estimate
        near = local_minimum(trials, again)
