"""A steady state F(u, c) = 0, and how a sum G(u, c) over the habitat changes with the map c.

    dG/dc = G_c + p F_c,  where  -(F_u)^T p = G_u

Every derivative is UFL's, of the model's own terms. One solve gives it for the whole map.
"""

from contextlib import closing, suppress
from dataclasses import dataclass

import numpy as np

from ecotone.formulas.expression import Expr, density
from ecotone.formulas.symbolic import derivative
from ecotone.longrun.flows.flow import Group
from ecotone.parallel import global_max, reduced
from ecotone.solvers.coupled import Coupled
from ecotone.solvers.newton import newton
from ecotone.solvers.petsc import BlowUp
from ecotone.space.operators.dynamics import Dynamics
from ecotone.space.operators.totals import Integrand

_STEPS, _SETTLED = 25, 1e-7  # of Newton's method; and the last, whose square is then the error


@dataclass
class Regularisation:
    """A slow exchange with the start, rate (start - u), that is added to F during the search.

    The best map often just drives a rival out, and the yield has a ridge there that would stop an
    ascent. The exchange rounds it off. It also holds any total that is conserved.
    """

    rate: float
    start: np.ndarray


def _sizes(dynamics: Dynamics, u: np.ndarray) -> np.ndarray:
    return global_max(dynamics.space.comm, np.abs(u).max(axis=1, initial=0))[:, None] + 1e-300


def steady(
    dynamics: Dynamics, u: np.ndarray, present: Group, regularisation: Regularisation
) -> np.ndarray | None:
    """Collective. The state that Newton's method finds from `u`, stable or not; or None."""
    members, rate = list(present), regularisation.rate

    def correction(u: np.ndarray) -> np.ndarray:
        system.factor_shifted(rate, 0.0, u)
        exchange = rate * (dynamics.mass @ (regularisation.start - u).T).T
        step = np.zeros_like(u)
        step[members] = system.solve((dynamics.rhs(dynamics.stage(0.0, u)) + exchange)[members])
        return step

    def size(u: np.ndarray, step: np.ndarray) -> float:
        return float((_sizes(dynamics, step) / _sizes(dynamics, u + step))[members].max())

    with closing(Coupled(dynamics, present, u)) as system, suppress(BlowUp):
        found = newton(u, correction, _STEPS, size, _SETTLED)
        if found.converged:
            return found.x
    return None


def gradient(
    dynamics: Dynamics,
    u: np.ndarray,
    present: Group,
    regularisation: Regularisation,
    summed: Expr,
    control: Expr,
) -> np.ndarray:
    """Collective. dG/dc per unit area at the points of the rule, for G = total(`summed`)."""
    equations, space = dynamics.equations, dynamics.space
    rule, stage = equations.assembly.rule, equations.totals.measure(dynamics.stage(0.0, u))

    def slope(of: Expr, by: Expr) -> np.ndarray:
        return Integrand(derivative(of, by), equations.assembly).values(stage)

    def pulled(by: Expr) -> np.ndarray:
        through = (weight * slope(node.value.of, by) for node, weight in totals.items())
        return rule.load(sum(through, slope(summed, by)))

    totals = {
        node: reduced(space.comm, rule.integral(slope(summed, node)))
        for node in equations.totals.nodes
    }
    loads = space.collected(np.array([pulled(density(equations.names[i])) for i in present]))
    with closing(Coupled(dynamics, present, u, adjoint=True)) as system:
        system.factor_shifted(regularisation.rate, 0.0, u)
        adjoint = system.solve(loads)
    weights = {i: rule.interpolate(p) for i, p in zip(present, adjoint, strict=True)}

    def felt(by: Expr) -> np.ndarray:
        through = (p * slope(dynamics.reactions[i], by) for i, p in weights.items())
        return np.asarray(sum(through, slope(summed, by)))

    inside = (  # a quota's stock, say, is a total over the open water
        reduced(space.comm, rule.integral(felt(node))) * slope(node.value.of, control)
        for node in equations.totals.nodes
    )
    return np.asarray(sum(inside, felt(control)))
