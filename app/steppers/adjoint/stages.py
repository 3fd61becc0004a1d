"""The discrete adjoint of one Runge-Kutta step (Hager, 2000), for each kind of adaptive step.

Stage s solves M U_s = M u + h sum_j a_sj F(U_j), and has a multiplier. Going back through the
stages, F at stage s is weighted by w_s = h sum_k a_ks multiplier_k.
"""

from contextlib import closing
from functools import cached_property

import numpy as np

from ecotone.solvers.coupled import Coupled
from ecotone.space.operators.state import Stage
from ecotone.space.operators.transposed.products import Transposed
from ecotone.steppers.adaptive.additive import AdditiveStep
from ecotone.steppers.adaptive.stepper import PAIRS, AdaptiveStepper, Step
from ecotone.steppers.adaptive.tableaus import ADDITIVE, EXPLICIT


class AdjointStep:
    """Collective. `stepper` must keep its stages."""

    def __init__(self, stepper: AdaptiveStepper, transposed: Transposed) -> None:
        self.stepper, self.transposed, self.dynamics = stepper, transposed, stepper.dynamics
        self.equations, self.space = stepper.equations, stepper.equations.space
        self.free = ~self.equations.fixed[:, : self.space.owned]
        # Symmetric transport is its own transpose, so the step's own factors serve.
        symmetric = all(each.symmetric for each in self.equations.transports)
        self._solver = (
            stepper.additive if symmetric else AdditiveStep(self.dynamics, transposed=True)
        )

    def __call__(self, step: Step, u: np.ndarray, after: np.ndarray) -> np.ndarray:
        """From the derivatives by the densities `after` the step, those by its start `u`."""
        self.stepper.attempt(step, u, judged=False)  # again, for the states at its stages
        method = self.stepper.explicit if step.mode in PAIRS else self.stepper.additive
        index = self.equations.index
        stages = [Stage(step.times, s, index, each[None]) for s, each in enumerate(method.stages)]
        if step.mode in PAIRS:
            before = self._explicit(step, stages, after)
        elif step.mode == "imex":
            before = self._split(step, stages, after)
        else:
            before = self._coupled(step, stages, after)
        # Fixed nodes start a step with the boundary's values, whatever came before.
        self.transposed.record_boundary(stages[0].t, before)
        return np.asarray(before * self.free)

    def _explicit(self, step: Step, stages: list[Stage], after: np.ndarray) -> np.ndarray:
        """The mass is lumped, and the last stage is the result."""
        pair, space, multipliers = PAIRS[step.mode], self.space, self._multipliers
        flat, rows = multipliers.reshape(len(stages), -1), step.h * pair.explicit
        load = after
        for s in reversed(range(1, len(stages))):
            self.transposed.record_boundary(stages[s].t, load)
            np.multiply(load, self._per_mass, out=multipliers[s, :, : space.owned])
            space.halo.forward(multipliers[s])
            w = (rows[s:, s - 1] @ flat[s:]).reshape(multipliers[s].shape)
            load = self.transposed.rhs(stages[s - 1], w, step.h * pair.weights[s - 1])
        return np.asarray(load + (multipliers[1:].sum(axis=0) * space.mass)[:, : space.owned])

    @cached_property
    def _multipliers(self) -> np.ndarray:
        """Of an explicit step. Fresh memory for each would cost more than the sums in it."""
        return np.zeros((len(EXPLICIT.weights), *self.equations.fixed.shape))

    @cached_property
    def _per_mass(self) -> np.ndarray:
        return np.asarray(self.free / self.space.mass[: self.space.owned])

    def _split(self, step: Step, stages: list[Stage], after: np.ndarray) -> np.ndarray:
        """The first stage's transport and the inflow are implicit. The result is a last row."""
        transposed, first, h = self.transposed, stages[0], step.h
        explicit = h * np.vstack([ADDITIVE.explicit, ADDITIVE.weights])
        implicit = h * np.vstack([ADDITIVE.implicit, ADDITIVE.weights])
        multipliers = np.zeros((len(explicit), *self.equations.fixed.shape))
        self._solver.freeze(first)
        multipliers[-1] = self._solver.solved(0, after.copy())
        transposed.record_boundary(stages[-1].t, after - self._mass_times(multipliers[-1]))
        for s, stage in reversed(list(enumerate(stages))):
            w = np.tensordot(explicit[:, s], multipliers, 1)
            excess = np.tensordot(implicit[:, s], multipliers, 1) - w  # on the implicit part
            load = transposed.rhs(stage, w, h * ADDITIVE.weights[s])
            load = load + transposed.movement(first, excess)
            if shift := implicit[s, s]:
                slot = self.stepper.additive.slot
                multipliers[s] = self._solver.solved(shift, load.copy(), slot=slot)
                excess += shift * multipliers[s]
            if shift and transposed.boundary_varies:
                moved = transposed.movement(first, shift * multipliers[s])
                transposed.record_boundary(stage.t, load + moved - self._mass_times(multipliers[s]))
            transposed.record_movement(first, stage.store[0], excess)
            transposed.record_inflow(stage, excess)
        return np.asarray(load + self._mass_times(multipliers.sum(axis=0)))

    def _coupled(self, step: Step, stages: list[Stage], after: np.ndarray) -> np.ndarray:
        """All is implicit, and the last stage is the result.

        Each solve is for the whole weight of F, since stiffness would magnify the error of a sum.
        """
        transposed, rows = self.transposed, step.h * ADDITIVE.implicit
        multipliers, direct = np.zeros((len(stages), *self.equations.fixed.shape)), after
        for s in reversed(range(1, len(stages))):
            stage, shift, weight = stages[s], rows[s, s], step.h * ADDITIVE.weights[s]
            later, u = np.tensordot(rows[:, s], multipliers, 1), stage.store[0]
            load = direct + transposed.rhs(stage, 0 * later, weight, record=False)
            with closing(Coupled(self.dynamics, range(len(u)), u, adjoint=True)) as system:
                system.factor_shifted(1 / shift, stage.t, u)
                w = system.solve(load + self._mass_times(later) / shift)
            multipliers[s] = (w - later) / shift
            load = direct + transposed.rhs(stage, w, weight)
            transposed.record_boundary(stage.t, load - self._mass_times(multipliers[s]))
            direct = 0 * after
        w = np.tensordot(rows[:, 0], multipliers, 1)
        load = transposed.rhs(stages[0], w, step.h * ADDITIVE.weights[0])
        return np.asarray(load + self._mass_times(multipliers.sum(axis=0)))

    def _mass_times(self, fields: np.ndarray) -> np.ndarray:
        return np.array([self.dynamics.mass @ field for field in fields])

    def close(self) -> None:
        if self._solver is not self.stepper.additive:
            self._solver.close()
