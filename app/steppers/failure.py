"""Why a run cannot go on: which species, and which term of its equation."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ecotone.errors import ComputationError
from ecotone.formulas.densities import values_at
from ecotone.formulas.expression import Expr, density, is_zero
from ecotone.formulas.spelling import spelt
from ecotone.formulas.terms import expand
from ecotone.space.operators.equations import Equations
from ecotone.space.operators.reactions import reaction_of

SHORTER_STEPS = 'Shorten time.step, or try scheme = "positive"'
_AHEAD = 1e-3  # relative: a root's argument may be about to turn negative
_JUST_AFTER = 1 + 1e-9  # times t: a formula that jumps there is read after its jump


class Diverged(ComputationError):
    """The densities left the finite numbers."""


class _Suspect(NamedTuple):
    """A term of one species' equation. They are ordered by their speed."""

    speed: float  # the term's largest magnitude, over the species' own
    species: str
    term: str
    negative: bool  # the species is further below 0 than above, though it is a density


def _terms_of(equations: Equations, name: str) -> list[Expr]:
    species = equations.system.species[name]
    terms = expand(species.kinetics.get("reaction") or reaction_of(equations.system, name))
    if species.source:
        terms.append(species.source)
    if species.effort:
        terms.append(-(species.effort * density(name)))
    return [term for term in terms if not is_zero(term)]


def _suspects(equations: Equations, t: float, u: np.ndarray) -> Iterator[_Suspect]:
    """Every term, on this rank's nodes, at the densities `u` and just beside them."""
    space = equations.space
    sample = partial(space.sampler(), t=t * _JUST_AFTER)
    nearby = np.stack([u * (1 - _AHEAD), u, u * (1 + _AHEAD)], axis=1)
    any_absent = (u <= 0).any(axis=0)
    for i, name in enumerate(equations.system.species):
        size = np.abs(u[i]).max(initial=0) + 1e-300
        negative = not equations.signed and -u[i].min(initial=0) > u[i].max(initial=0)
        for term in _terms_of(equations, name):
            values = values_at([space.blended(term)], equations.names, sample, nearby)[0]
            # At exactly 0 a term has its limit, though as written it has no value.
            values = np.where(np.isnan(values) & any_absent, 0, values)
            magnitudes = np.where(np.isnan(values), np.inf, np.abs(values))
            with np.errstate(over="ignore"):
                speed = magnitudes.max(initial=0) / size
            yield _Suspect(float(speed), name, spelt(term), negative)


def blow_up(equations: Equations, t: float, u: np.ndarray, remedy: str) -> Diverged:
    """Collective. `u` are the last finite densities. Names the term that changes them fastest."""
    space = equations.space
    by_rank = space.comm.allgather(list(_suspects(equations, t, u)))
    fastest = max((suspect for suspects in by_rank for suspect in suspects), default=None)
    culprit = ""
    if fastest:
        culprit = f": in {fastest.species}, at the term {fastest.term}"
        if fastest.negative:
            culprit += (
                f". {fastest.species} had fallen below 0:"
                " if more is taken than there is, it has collapsed"
            )
    return Diverged(
        f"the densities blew up, or a formula stopped being finite, at"
        f" {space.data.calendar.spelt(t, 10)}{culprit}."
        f" {remedy}; if it happens at the same time again, the model itself blows up"
    )
