"""BDF-2 in which all species share one matrix, which is factored once.

Only the largest diffusion D is implicit. The rest of the equation is extrapolated.
"""

from functools import reduce

from ufl import Form, grad, inner, max_value

import ecotone


def shared_matrix(step: ecotone.Step) -> tuple[Form, Form]:
    i, u, v, dx, dt = step.name, step.u, step.v, step.dx, step.dt
    u_n, u_before = step.past
    u_star = 2 * u_n - u_before
    D = reduce(max_value, [step.diffusion(name) for name in step.species])

    a = 3 / (2 * dt) * u * v * dx + D * inner(grad(u), grad(v)) * dx
    L = (4 * u_n[i] - u_before[i]) / (2 * dt) * v * dx
    L += D * inner(grad(u_star[i]), grad(v)) * dx - step.movement(u_star[i], u_star)
    L += step.reaction(u_star).change(u_star[i]) * v * dx + step.inflow(u_star)
    return a, L


SHARED_MATRIX = ecotone.Scheme(shared_matrix, order=2, levels=2)
