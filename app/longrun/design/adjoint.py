"""A steady state F(u, c) = 0, and how a sum G(u, c) over the habitat changes with the map c.

    dG/dc = G_c + p F_c,  where  -(F_u)^T p = G_u

One solve gives it for the whole map.
"""

from contextlib import closing, suppress
from dataclasses import dataclass

import numpy as np

from ecotone.formulas.expression import Expr
from ecotone.longrun.flows.flow import Group
from ecotone.parallel import global_max
from ecotone.solvers.coupled import Coupled
from ecotone.solvers.newton import newton
from ecotone.solvers.petsc import BlowUp
from ecotone.space.operators.dynamics import Dynamics
from ecotone.space.operators.transposed.products import Transposed
from ecotone.space.operators.transposed.variables import Variables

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
    control: Variables,
) -> None:
    """Collective. Gives the `control` its dG/dc, for G = total(`summed`)."""
    transposed, stage = Transposed(dynamics, control, summed), dynamics.stage(0.0, u)
    members, adjoint = list(present), np.zeros_like(u)
    by_densities = transposed.rhs(stage, adjoint, weight=1.0, record=False)
    with closing(Coupled(dynamics, present, u, adjoint=True)) as system:
        system.factor_shifted(regularisation.rate, 0.0, u)
        adjoint[members] = system.solve(by_densities[members])
    transposed.rhs(stage, adjoint, weight=1.0)
    transposed.flush()
