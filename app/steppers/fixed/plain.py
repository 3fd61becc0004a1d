"""Steps of any scheme by the driver, which assembles its forms with DOLFINx as they stand."""

from typing import Any

import numpy as np
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from ecotone.driver import Driver
from ecotone.errors import ComputationError
from ecotone.forms.step import Scheme
from ecotone.formulas.expression import is_zero
from ecotone.kernels.cache import compile_form
from ecotone.parallel import global_max
from ecotone.solvers.options import COUPLED, SolverOptions
from ecotone.solvers.petsc import BlowUp
from ecotone.solvers.single import TOO_LARGE
from ecotone.solvers.snes import NewtonFailed
from ecotone.space.operators.equations import Equations
from ecotone.space.operators.reactions import harvest_of
from ecotone.space.operators.state import Times
from ecotone.space.weak.variational import VariationalProblem, harvest_form
from ecotone.steppers.failure import SHORTER_STEPS, blow_up
from ecotone.steppers.fixed.history import History


class DriverSteps:
    """See `Steps`. Hands the densities to the driver, and takes the new ones back."""

    def __init__(self, equations: Equations, scheme: Scheme) -> None:
        self.equations, self.space = equations, equations.space
        self.problem = VariationalProblem(equations, scheme)
        solvers = [COUPLED] if scheme.coupled else equations.names
        options = {name: SolverOptions(equations.method, solvers, name) for name in solvers}
        self.driver = Driver(self.problem, options)
        self._harvests = self._harvest_forms()

    def _harvest_forms(self) -> dict[int, Any]:
        """By the index of each harvested species: the harvest's part of a - L, compiled."""
        forms = {}
        for i, name in enumerate(self.equations.names):
            if not is_zero(harvest_of(self.equations.system, name)):
                form = expand_derivatives(harvest_form(self.problem, name, self.driver.forms.past))
                forms[i] = compile_form(form, self.space.comm)
        return forms

    @property
    def iterations(self) -> int:
        return self.driver.iterations

    def take(self, history: History, times: Times, first: int, count: int) -> np.ndarray:
        harvests = np.zeros((count, len(self.equations.names)))
        for k, t in enumerate(times.values[first : first + count].tolist()):
            try:
                self._step(history, t, times.inputs["dt"], times.inputs["ratio"])
            except NewtonFailed:
                when = self.space.data.calendar.spelt(t, 10)
                raise ComputationError(
                    f"time.step: Newton's method did not converge in the step to {when}. Shorten"
                    " it; if this happens at the same time again, the model itself blows up"
                ) from None
            except BlowUp:
                raise blow_up(self.equations, t, history.past(), SHORTER_STEPS) from None
            for i, form in self._harvests.items():
                harvests[k, i] = fem.assemble_vector(form).array.sum()  # v = 1
            history.rotate(1)
        return harvests

    def _step(self, history: History, t: float, dt: float, ratio: float) -> None:
        for back, level in enumerate(self.driver.forms.past):
            for name, field in zip(self.equations.names, history.past(back), strict=True):
                self.space.to_function(field, level[name])
        self.driver.step(t, dt, ratio)
        new = self.problem.fields(self.driver.forms.new)
        if not global_max(self.space.comm, np.abs(new).max(initial=0)) < TOO_LARGE:
            raise BlowUp
        self.equations.impose(t, new)  # a Krylov method leaves them right only to its tolerance
        history.new[:] = new

    def restart(self) -> None:
        """The driver keeps nothing from one step to the next."""

    def close(self) -> None:
        self.driver.close()
