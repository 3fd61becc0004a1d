"""The built-in linear schemes, by compiled loops. They agree with the driver to 1e-8."""

import numpy as np

from ecotone.formulas.expression import DENSITY, Expr, evaluate
from ecotone.inputs.plugins import is_built_in
from ecotone.kernels.native import LANES
from ecotone.solvers.options import SOLVE, given_options
from ecotone.solvers.petsc import BlowUp
from ecotone.space.operators.equations import Equations
from ecotone.space.operators.splitting import densities_for_movement
from ecotone.space.operators.state import Stage, Times
from ecotone.steppers.failure import SHORTER_STEPS, blow_up
from ecotone.steppers.fixed.assembled import Bundle, suits_lanes
from ecotone.steppers.fixed.history import History
from ecotone.steppers.fixed.sweeps import Sweeps


def supports(equations: Equations) -> bool:
    method = equations.method
    if method.solver == "lu" or given_options(method, equations.names):
        return False  # the user has asked for PETSc's own solvers
    if equations.system.has_terms:
        return False
    return is_built_in(method.scheme) and method.scheme.pointwise


class TunedSteps:
    """See `Steps`. With lumped mass, sweeps take what steps they can; the rest are assembled."""

    def __init__(self, equations: Equations, u: np.ndarray, dt: float) -> None:
        self.equations, self.dt, scheme = equations, dt, equations.method.scheme
        order = [equations.index[name] for name in scheme.sequence or equations.names]
        per_bundle = LANES if suits_lanes(equations) and not scheme.sequence else 1
        self.bundles = [
            Bundle(equations, order[first : first + per_bundle])
            for first in range(0, len(order), per_bundle)
        ]
        self._harvested = "now" if scheme.explicit else "new"  # the level that it acts on
        self.sweeps = None
        if equations.method.lumped:
            self.sweeps = Sweeps(equations, u, order, self._harvested)
        # Movement that depends on densities takes them extrapolated from the past levels.
        self._movement_densities: list[Expr] = []
        if scheme.levels > 1 and any(each.follows for each in equations.transports):
            self._movement_densities = densities_for_movement(equations.system, scheme)

    @property
    def iterations(self) -> int:
        return sum(bundle.iterations for bundle in self.bundles)

    def take(self, history: History, times: Times, first: int, count: int) -> np.ndarray:
        harvest = self.equations.harvest
        products, done = np.empty((count, len(harvest.species))), 0
        while done < count:
            stage = Stage(times, first + done, self.equations.index, history.store, history.turn)
            taken = self._some_steps(stage, count - done)
            products[done : done + len(taken)] = taken
            done += len(taken)
            history.rotate(len(taken))
        factors = times.table(harvest.factors)[first : first + count]
        return harvest.by_species(factors * products)

    def _some_steps(self, stage: Stage, most: int) -> np.ndarray:
        """Take one step at least. Returns, for each, the harvest's weights times the densities."""
        movement = self._stage_of_movement(stage)
        if self.sweeps:
            with SOLVE:
                products = self.sweeps.march(stage, movement, most, self.dt)
            if len(products):
                return products
        try:
            for bundle in self.bundles:
                bundle.step(stage, movement)
        except BlowUp:
            raise blow_up(self.equations, stage.t, stage.level("now"), SHORTER_STEPS) from None
        return self.equations.harvest.products(stage.t, stage.level(self._harvested))[None]

    def _stage_of_movement(self, stage: Stage) -> Stage:
        """The stage with the densities at which the scheme evaluates movement."""
        if not self._movement_densities:
            return stage

        def lookup(node: Expr) -> np.ndarray | None:
            if node.args and node.needs & DENSITY:
                return None  # `evaluate` works it out from its arguments
            return stage.value(node)

        u = np.array([evaluate(tree, lookup) for tree in self._movement_densities])
        return Stage(stage.times, stage.k, stage.index, u[None])

    def restart(self) -> None:
        for bundle in self.bundles:
            bundle.restart()

    def close(self) -> None:
        for bundle in self.bundles:
            bundle.close()
        if self.sweeps:
            self.sweeps.close()
        self.bundles, self.sweeps = [], None
