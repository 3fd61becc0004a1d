"""Why a run cannot go on: which species, and which term of its equation."""

from functools import partial

import numpy as np

from ecotone.errors import ComputationError
from ecotone.formulas.densities import values_at
from ecotone.formulas.expression import density, is_zero
from ecotone.formulas.spelling import spelt
from ecotone.formulas.terms import expand
from ecotone.space.operators.equations import Equations
from ecotone.space.operators.reactions import reaction_of

SHORTER_STEPS = 'Shorten time.step, or try scheme = "positive"'
_AHEAD = 1e-3  # relative: a root's argument may be about to turn negative


class Diverged(ComputationError):
    """The densities left the finite numbers."""


def blow_up(equations: Equations, t: float, u: np.ndarray, remedy: str) -> Diverged:
    """Collective. `u` are the last finite densities. Names the term that changes them fastest."""
    space, system, suspects = equations.space, equations.system, []
    steady = partial(space.sampler(), t=t * (1 + 1e-9))
    for i, (name, species) in enumerate(system.species.items()):
        terms = expand(species.kinetics.get("reaction") or reaction_of(system, name))
        terms += [species.source] if species.source else []
        terms += [-(species.effort * density(name))] if species.effort else []
        for term in (term for term in terms if not is_zero(term)):
            nearby = np.stack([u * (1 - _AHEAD), u, u * (1 + _AHEAD)], axis=1)
            values = values_at([space.blended(term)], equations.names, steady, nearby)[0]
            size = np.abs(u[i]).max(initial=0) + 1e-300
            # At exactly 0 a term has its limit, though as written it has no value.
            values = np.where(np.isnan(values) & (u <= 0).any(axis=0), 0, values)
            with np.errstate(over="ignore"):
                speed = np.abs(np.where(np.isnan(values), np.inf, values)).max(initial=0) / size
            sunk = not equations.signed and -u[i].min(initial=0) > u[i].max(initial=0)
            suspects.append((float(speed), name, spelt(term), sunk))
    ranks = space.comm.allgather(suspects)
    _, name, text, sunk = max((each for rank in ranks for each in rank), default=(0, "", "", False))
    culprit = f": in {name}, at the term {text}" if name else ""
    if sunk:
        culprit += f". {name} had fallen below 0: if more is taken than there is, it has collapsed"
    return Diverged(
        f"the densities blew up, or a formula stopped being finite, at"
        f" {space.data.calendar.spelt(t, 10)}{culprit}."
        f" {remedy}; if it happens at the same time again, the model itself blows up"
    )
