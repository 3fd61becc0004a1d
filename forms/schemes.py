"""Each scheme as the forms of one species' step: find u with a(u, v) = L(v) for all v.

`step.py` says what a `Step` offers. Coefficients are taken at the new time. For the competition
model, R.rate is (1 - mu_i) r_i - (r_i / K) sum_j u_j, R.supply is f_i, and the movement is
d_i (grad u, grad v).
"""

import ufl

from ecotone.forms.reaction import Scalar
from ecotone.forms.step import Forms, Scheme, Step


def dbe(step: Step) -> Forms:
    """Decoupled backward Euler: Algorithm 1, (3.1), of Mohebujjaman et al."""
    i, u, v, dx, dt = step.name, step.u, step.v, step.dx, step.dt
    u_n = step.past[0]
    R = step.reaction(u_n)
    a = (1 / dt) * u * v * dx + step.movement(u, u_n) - R.rate * u * v * dx
    L = (1 / dt) * u_n[i] * v * dx + R.supply * v * dx + step.inflow(u_n)
    return a, L


def dbdf2(step: Step) -> Forms:
    """Decoupled BDF-2: their Algorithm 2, (3.2).

    With equal steps, du/dt is (3 u - 4 u^n + u^(n-1)) / (2 dt), and u* is 2 u^n - u^(n-1).
    """
    i, u, v, dx, dt = step.name, step.u, step.v, step.dx, step.dt
    u_n, u_before = step.past
    c0, c1, c2 = _bdf2_weights(step.ratio)
    u_star = (1 + step.ratio) * u_n - step.ratio * u_before
    R = step.reaction(u_star)
    history = c1 * u_n[i] - c2 * u_before[i]
    a = (c0 / dt) * u * v * dx + step.movement(u, u_star) - R.rate * u * v * dx
    L = (1 / dt) * history * v * dx + R.supply * v * dx + step.inflow(u_star)
    return a, L


def _bdf2_weights(ratio: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    """3/2, 2 and 1/2 for equal steps. At ratio 0 they are backward Euler's: 1, 1 and 0."""
    return (1 + 2 * ratio) / (1 + ratio), 1 + ratio, ratio * ratio / (1 + ratio)


def semi_implicit(step: Step) -> Forms:
    """Scheme P1 of Garvie and Trenchea, (3.54). dx is their lumped inner product.

    The predator V is solved first, with R.rate = b h(a U^n) - c. The prey U then sees the new V,
    with R.rate = 1 - |U^n| and R.supply = -V h(a U^n).
    """
    i, u, v, dx, dt = step.name, step.u, step.v, step.dx, step.dt
    u_n = step.past[0]
    R = step.reaction({**u_n, **step.new})
    a = (1 / dt) * u * v * dx + step.movement(u, u_n) - R.rate * u * v * dx
    L = (1 / dt) * u_n[i] * v * dx + R.supply * v * dx + step.inflow(u_n)
    return a, L


def imex(step: Step) -> Forms:
    """Their scheme P2, Remark 3: the whole reaction is taken from the last step."""
    i, u, v, dx, dt = step.name, step.u, step.v, step.dx, step.dt
    u_n = step.past[0]
    R = step.reaction(u_n)
    a = (1 / dt) * u * v * dx + step.movement(u, u_n)
    L = (1 / dt) * u_n[i] * v * dx + R.change(u_n[i]) * v * dx + step.inflow(u_n)
    return a, L


def positive(step: Step) -> Forms:
    """Gains act on the old density, and losses per capita on the new, term by term.

    So a gives an M-matrix and L is not negative, for any dt. Well mixed, with Lotka-Volterra
    competition, this is (14) of Bauer and Gifford.
    """
    i, u, v, dx, dt = step.name, step.u, step.v, step.dx, step.dt
    u_n = step.past[0]
    R = step.reaction(u_n)
    rates = (*R.rates, -R.harvest)
    growth = sum(_positive_part(rate) for rate in rates)
    supply = sum(_positive_part(term) for term in R.supplies)
    loss = sum(_positive_part(-rate) for rate in rates)
    loss += sum(_per_capita(_positive_part(-term), u_n[i]) for term in R.supplies)
    a = (1 / dt + loss) * u * v * dx + step.movement(u, u_n)
    L = (1 / dt + growth) * u_n[i] * v * dx + supply * v * dx + step.inflow(u_n)
    return a, L


def _positive_part(term: Scalar) -> Scalar:
    return max(term, 0) if isinstance(term, int | float) else ufl.max_value(term, 0)


def _per_capita(amount: Scalar, u: Scalar) -> Scalar:
    least = 1e-280  # only keeps the quotient from overflowing
    return ufl.conditional(ufl.gt(u, 0), amount / ufl.max_value(u, least), 0)


def coupled_be(step: Step) -> Forms:
    """Backward Euler, fully implicit. Lumped, on an interval: (5)-(6) of Armstrong and Han."""
    i, u, v, dx, dt = step.name, step.u, step.v, step.dx, step.dt
    R = step.reaction(step.new)
    a = (1 / dt) * u * v * dx + step.movement(u, step.new) - R.change(u) * v * dx
    L = (1 / dt) * step.past[0][i] * v * dx + step.inflow(step.new)
    return a, L


def coupled_bdf2(step: Step) -> Forms:
    """BDF-2, fully implicit."""
    i, u, v, dx, dt = step.name, step.u, step.v, step.dx, step.dt
    u_n, u_before = step.past
    c0, c1, c2 = _bdf2_weights(step.ratio)
    R = step.reaction(step.new)
    history = c1 * u_n[i] - c2 * u_before[i]
    a = (c0 / dt) * u * v * dx + step.movement(u, step.new) - R.change(u) * v * dx
    L = (1 / dt) * history * v * dx + step.inflow(step.new)
    return a, L


def method_of_lines(step: Step) -> Forms:
    """Time is left continuous: the unknown is the slope du/dt at the densities u."""
    i, slope, v, dx = step.name, step.u, step.v, step.dx
    u = step.past[0]
    a = slope * v * dx
    L = step.reaction(u).change(u[i]) * v * dx - step.movement(u[i], u) + step.inflow(u)
    return a, L


DBE = Scheme(dbe, order=1, pointwise=True)
DBDF2 = Scheme(dbdf2, order=2, levels=2, variable_steps=True, pointwise=True)
SEMI_IMPLICIT = Scheme(
    semi_implicit, order=1, lumped=True, sequence=("predator", "prey"), pointwise=True
)
IMEX = Scheme(imex, order=1, lumped=True, explicit=True, pointwise=True)
POSITIVE = Scheme(positive, order=1, lumped=True, positive=True, pointwise=True)
COUPLED_BE = Scheme(coupled_be, order=1, coupled=True)
COUPLED_BDF2 = Scheme(coupled_bdf2, order=2, levels=2, variable_steps=True, coupled=True)
ADAPTIVE = Scheme(method_of_lines, order=4, name="adaptive", degree=1, adaptive=True)


def starter(scheme: Scheme) -> Scheme:
    """The scheme that takes a step when too few levels lie behind."""
    if scheme.start:
        return scheme.start
    if scheme.levels == 1 or scheme.variable_steps:
        return scheme
    return COUPLED_BE if scheme.coupled else DBE
