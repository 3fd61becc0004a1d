"""What a scheme's forms make of a scalar equation. Does not start MPI.

With exp(k x) as the one basis function, the forms at x = 0 are a recurrence for its amplitude.
That gives the scheme's local error and its characteristic polynomial. By Dahlquist's theorem, a
scheme converges at its order if that error has the order and the polynomial's roots do not grow.
"""

import math
from collections.abc import Mapping
from functools import cache, lru_cache
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.utils.stacks import StackDict

from ecotone.errors import InputError
from ecotone.forms.movement import NOTHING
from ecotone.forms.reaction import Densities, Reaction, Scalar
from ecotone.forms.schemes import starter
from ecotone.forms.step import Scheme, Step
from ecotone.formulas.symbolic import placeholder
from ecotone.inputs.plugins import blaming, is_built_in

_WAVE = 0.8  # k
_PHASE = 0.6  # of the known solutions, so that no derivative of theirs is 0 at t = 0
_STEPS = 0.5 ** np.arange(2, 10)  # at which the local error is measured
_ROUNDING = 1e-12  # a smaller local error says nothing of the order
_SLACK = 0.4  # of a measured order
_MOST_LEVELS = 6  # no backward differentiation formula of more is stable


class _ScalarStep(Step):
    """A `Step` that ends at t = 0, for the first of two species or more.

    If `forced`, the equation has a term of every kind, and each species has a known solution:
    the method of manufactured solutions. Its coefficients are arbitrary.
    Otherwise it is du/dt = 0, and the densities are the symbols `amplitudes`, the newest first.
    """

    def __init__(self, scheme: Scheme, forced: bool) -> None:
        self.forced = forced
        self.species = scheme.sequence or ("u", "w")
        self.name = self.species[-1]
        self.dt, self.ratio = placeholder(constant=True), placeholder(constant=True)
        V = placeholder().ufl_function_space()
        self.dx = ufl.dx(V.ufl_domain())
        self._basis = ufl.exp(_WAVE * ufl.SpatialCoordinate(V.ufl_domain())[0])
        self.amplitudes = [placeholder(constant=True) for _ in range(scheme.levels + 1)]
        new, *past = (self._level(k) for k in range(scheme.levels + 1))
        self.past = past
        self.u = new[self.name] if scheme.coupled else ufl.TrialFunction(V)
        self.v = ufl.TestFunction(V)
        solved = self.species if scheme.coupled else scheme.sequence[:-1]
        self.new = Densities({name: new[name] for name in solved})
        a, L = scheme.forms(self)
        arity = 1 if scheme.coupled else 2  # a coupled scheme's a is not linear in u
        if len(a.arguments()) != arity or len(L.arguments()) != 1:
            raise TypeError("a must hold step.u and step.v, and L must hold step.v alone")
        arguments = {self.v: self._basis}
        if not scheme.coupled:
            ufl.algorithms.check_arities.check_form_arity(expand_derivatives(a), a.arguments())
            arguments[self.u] = new[self.name]
        residual = sum(integral.integrand() for integral in (a - L).integrals())
        self._residual = expand_derivatives(ufl.replace(residual, arguments))

    def _time_of(self, level: int) -> Scalar:
        """Level 0 is the new one. `ratio` is this step over the last, or 0 at a start."""
        if level < 2:
            return -level * self.dt
        ratio = ufl.conditional(self.ratio > 0, self.ratio, 1)
        return -self.dt - (level - 1) * self.dt / ratio

    def _solution(self, name: str, t: Scalar) -> Scalar:
        return 2 + ufl.sin(t + _PHASE + self.species.index(name))

    def _if_forced(self, value: Scalar) -> Scalar:
        return value if self.forced else ufl.zero()

    def _level(self, level: int) -> Densities:
        t = self._time_of(level)
        known = {name: self._if_forced(self._solution(name, t)) for name in self.species}
        known[self.name] += self.amplitudes[level]
        return Densities({name: u * self._basis for name, u in known.items()})

    def _diffusion(self, densities: Mapping[str, Scalar], t: Scalar) -> Scalar:
        return 0.5 + 0.1 * ufl.sin(t + densities[self.species[0]])

    def _flux(self, t: Scalar) -> Scalar:
        return ufl.cos(0.5 + t)

    def _unforced(self, densities: Mapping[str, Scalar], t: Scalar) -> Reaction:
        other, own = densities[self.species[0]], densities[self.name]
        return Reaction([ufl.exp(t), -0.3 * own, -0.2 * other], [0.1 * other**2], 0.4 + 0.1 * t)

    def reaction(self, densities: Mapping[str, Scalar], at: float = 1) -> Reaction:
        if not self.forced:
            return Reaction()
        t = (at - 1) * self.dt
        exact = {name: self._solution(name, t) for name in self.species}
        derivative = ufl.cos(t + _PHASE + self.species.index(self.name))
        lost_by_movement = _WAVE**2 * self._diffusion(exact, t) * exact[self.name] - self._flux(t)
        source = derivative + lost_by_movement - self._unforced(exact, t).change(exact[self.name])
        return self._unforced(densities, t).managed(None, source)

    def movement(self, u: Scalar, densities: Mapping[str, Scalar], at: float = 1) -> ufl.Form:
        if not self.forced:
            return NOTHING
        D = self._diffusion(densities, (at - 1) * self.dt)
        return D * ufl.inner(ufl.grad(u), ufl.grad(self.v)) * self.dx

    def inflow(self, densities: Mapping[str, Scalar], at: float = 1) -> ufl.Form:
        return self._flux((at - 1) * self.dt) * self.v * self.dx if self.forced else NOTHING

    def diffusion(self, name: str, at: float = 1) -> Scalar:
        return self._if_forced(self._diffusion(self.past[0], (at - 1) * self.dt))

    def residual(
        self, dt: float, ratio: float, perturbed: int | None = None, by: float = 1
    ) -> float:
        """a - L, with the amplitude of the level `perturbed` raised `by` so much."""
        values: dict[Any, float] = dict.fromkeys(self.amplitudes, 0.0)
        if perturbed is not None:
            values[self.amplitudes[perturbed]] = by
        values |= {self.dt: dt, self.ratio: ratio}
        return float(self._residual.evaluate((0.0,), values, (), StackDict()))


_scalar_step = cache(_ScalarStep)


@lru_cache(maxsize=64)
def difference_weights(scheme: Scheme, dt: float, ratio: float) -> list[float]:
    """Of u^(n+1), u^n, ... in a - L, where nothing moves or reacts: the scheme's du/dt."""
    step = _scalar_step(scheme, False)
    return [step.residual(dt, ratio, level) for level in range(scheme.levels + 1)]


def measured_order(scheme: Scheme, ratio: float = 1.0) -> float:
    """One less than that of the local error, from the two shortest steps clear of rounding."""
    step = _scalar_step(scheme, True)
    errors: list[float] = []
    for dt in _STEPS.tolist():
        # The local error is the Newton step from the exact solution to the scheme's own.
        residual = step.residual(dt, ratio)
        derivative = (step.residual(dt, ratio, perturbed=0, by=dt) - residual) / dt
        error = abs(residual / derivative)
        if len(errors) > 1 and error < _ROUNDING:
            break
        errors.append(error)
    return math.log2(errors[-2] / errors[-1]) - 1


@cache
def require_sound(scheme: Scheme) -> None:
    """Refuses a scheme of the user's whose traits cannot be honoured."""
    if is_built_in(scheme):
        return
    with blaming(f"method.scheme: {scheme.name}", scheme.forms):
        problem = _fault_in_traits(scheme) or _fault_in_forms(scheme)
    if problem:
        raise InputError(f"method.scheme: {scheme.name} {problem}")
    if scheme.start:
        require_sound(scheme.start)


def _fault_in_traits(scheme: Scheme) -> str | None:
    if not callable(scheme.forms):
        return "has no forms; give a function of a Step that returns a and L"
    if scheme.adaptive:
        return "is adaptive, which only the built-in scheme can be; remove that trait"
    if not isinstance(scheme.order, int) or scheme.order < 1:
        return f"has order = {scheme.order!r}; give a whole number, 1 or more"
    if scheme.levels not in range(1, _MOST_LEVELS + 1):
        return f"has levels = {scheme.levels!r}; give a whole number, 1 to {_MOST_LEVELS}"
    if scheme.variable_steps and scheme.levels > 2:
        return "has variable steps, but step.ratio tells of two levels only; remove that trait"
    if scheme.start and (scheme.start.levels > 1 or scheme.start.adaptive):
        return "has a start that needs a start itself; give a fixed-step scheme of one level"
    if starter(scheme).lumped and not scheme.lumped:
        return "has a start that lumps the mass; give it lumped=True too, or another start"
    return None


def _fault_in_forms(scheme: Scheme) -> str | None:
    try:
        order = measured_order(scheme)
    except (IndexError, ValueError) as error:
        if not any(words in str(error) for words in ("out of range", "values to unpack")):
            raise
        return f"has levels = {scheme.levels}, which its use of step.past does not fit; correct it"
    if order < 1 - _SLACK:
        return (
            "does not solve the equation: its error does not fall with the step. Check the signs,"
            " and that it has each of step.reaction, step.movement and step.inflow"
        )
    if order < scheme.order - _SLACK:
        return (
            f"has order = {scheme.order}, but its forms have order {order:.1f}. Check the weights,"
            " and the densities and the time `at` which each term is taken; or state that order"
        )
    if scheme.variable_steps:
        uneven_order = measured_order(scheme, ratio=0.5)
        starting_order = measured_order(scheme, ratio=0.0)
        start_looks_back = any(difference_weights(scheme, 1.0, 0.0)[2:])  # beyond u^n
        if uneven_order < scheme.order - _SLACK or starting_order < 1 - _SLACK or start_looks_back:
            return "has variable_steps, but its forms fail for some step.ratio; remove that trait"
    # The root condition, on the first characteristic polynomial.
    growth = np.abs(np.roots(difference_weights(scheme, 1.0, 1.0))).max()
    if growth > 1 + math.sqrt(_ROUNDING):
        return (
            f"is not zero-stable: however short the steps, each multiplies errors by {growth:.3g};"
            " choose another formula for du/dt"
        )
    return None
