"""Decoupled BDF-3: the other densities are extrapolated from three levels."""

from ufl import Form

import ecotone


def dbdf3(step: ecotone.Step) -> tuple[Form, Form]:
    i, u, v, dx, dt = step.name, step.u, step.v, step.dx, step.dt
    u_n, u_1, u_2 = step.past
    u_star = 3 * u_n - 3 * u_1 + u_2
    R = step.reaction(u_star)
    history = 18 * u_n[i] - 9 * u_1[i] + 2 * u_2[i]
    a = 11 / (6 * dt) * u * v * dx + step.movement(u, u_star) - R.rate * u * v * dx
    L = history / (6 * dt) * v * dx + R.supply * v * dx + step.inflow(u_star)
    return a, L


DBDF3 = ecotone.Scheme(dbdf3, order=3, levels=3)
