"""Crank-Nicolson with extrapolated reactions: second order, and one linear solve a species."""

from ufl import Form

import ecotone


def crank_nicolson(step: ecotone.Step) -> tuple[Form, Form]:
    i, u, v, dx, dt = step.name, step.u, step.v, step.dx, step.dt
    u_n, u_before = step.past
    u_star = 1.5 * u_n - 0.5 * u_before  # all densities, at the middle of the step
    R = step.reaction(u_star, at=0.5)
    a = (1 / dt - R.rate / 2) * u * v * dx + 0.5 * step.movement(u, u_star, at=0.5)
    L = (1 / dt + R.rate / 2) * u_n[i] * v * dx - 0.5 * step.movement(u_n[i], u_star, at=0.5)
    L += R.supply * v * dx + step.inflow(u_star, at=0.5)
    return a, L


CRANK_NICOLSON = ecotone.Scheme(crank_nicolson, order=2, levels=2)
