"""Fixed-step schemes. Each gives one linear equation per species for its new density u':

    keep u' - div(D grad u' - w u') = load

Coefficients are taken at the new time.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import ufl

from ecotone.forms.reaction import Densities, Reaction, Term

Kinetics = Callable[[Densities], Reaction]


class Step(NamedTuple):
    keep: Term
    load: Term


class State(NamedTuple):
    now: Densities
    before: Densities  # one step earlier
    new: Densities  # of the species that this step has solved already
    dt: Term
    ratio: Term  # dt over the step before it; 0 where a scheme looks back one step only


@dataclass(frozen=True)
class Scheme:
    step: Callable[[str, Kinetics, State], Step]
    order: int  # in time
    sequence: tuple[str, ...] = ()  # where the species must be solved in a given order
    explicit: bool = False  # the reaction acts on the old density


def backward_difference(now: Term, before: Term, ratio: Term) -> tuple[Term, Term]:
    """(a, h) with du/dt = (a u' - h) / dt: Euler's formula at ratio 0, and BDF-2 otherwise."""
    return (1 + 2 * ratio) / (1 + ratio), (1 + ratio) * now - ratio * ratio / (1 + ratio) * before


def extrapolated(now: Term, before: Term, ratio: Term) -> Term:
    return (1 + ratio) * now - ratio * before


def decoupled(name: str, kinetics: Kinetics, state: State) -> Step:
    """(a u' - h) / dt = u' rate(u*) + supply(u*), with u* extrapolated from past steps.

    Algorithms 1 (DBE: u* = u) and 2 (DBDF-2: u* = 2 u - u_before) of Mohebujjaman et al.
    """
    now, before, _, dt, ratio = state
    a, h = backward_difference(now[name], before[name], ratio)
    reaction = kinetics({j: extrapolated(now[j], before[j], ratio) for j in now})
    return Step(a / dt - reaction.rate, (1 / dt) * h + reaction.supply)


def semi_implicit(name: str, kinetics: Kinetics, state: State) -> Step:
    """(u' - u) / dt = u' rate + supply, with the new densities of the species already solved.

    Scheme P1 of Garvie and Trenchea, (3.54): the predator first, then the prey.
    """
    reaction = kinetics({**state.now, **state.new})
    return Step(1 / state.dt - reaction.rate, (1 / state.dt) * state.now[name] + reaction.supply)


def imex(name: str, kinetics: Kinetics, state: State) -> Step:
    """(u' - u) / dt = reaction(u): scheme P2 of Garvie and Trenchea, Remark 3."""
    u = state.now[name]
    return Step(1 / state.dt, (1 / state.dt) * u + kinetics(state.now).change(u))


def positive(name: str, kinetics: Kinetics, state: State) -> Step:
    """(u' - u) / dt = gains(u) - u' losses(u) / u, term by term.

    Both keep and load are non-negative for any dt. Well mixed, with Lotka-Volterra competition,
    this is (14) of Bauer and Gifford.
    """
    u, reaction = state.now[name], kinetics(state.now)
    keep = regrowth = 1 / state.dt
    for rate in (*reaction.rates, -reaction.harvest):
        keep, regrowth = keep + _gain(-rate), regrowth + _gain(rate)
    load = regrowth * u
    for supply in reaction.supplies:
        # The floor only keeps the quotient from overflowing.
        keep += ufl.conditional(u > 0, _gain(-supply) / ufl.max_value(u, 1e-280), 0)
        load += _gain(supply)
    return Step(keep, load)


def _gain(term: Term) -> Term:
    return max(term, 0) if isinstance(term, int | float) else ufl.max_value(term, 0)
