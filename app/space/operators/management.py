"""Quotas as efforts, and totals made ready for a habitat. Does not start MPI."""

from dataclasses import replace

import numpy as np

from ecotone.forms.reaction import quota_effort
from ecotone.formulas.expression import (
    DENSITY,
    SPACE,
    TIME,
    Expr,
    density,
    leaf,
    number,
    substitute,
)
from ecotone.formulas.integrals import integral
from ecotone.formulas.symbolic import trace
from ecotone.habitat.inspection import at_vertices, sample_times
from ecotone.habitat.survey import Habitat
from ecotone.inputs.values import Setup, Species, System
from ecotone.space.operators.reactions import totals_in

# The time in which a quota may take what is left. Most fixed schemes would go below 0 in fewer.
_LAST_STEPS = 2
_BRIEF = 1e-6  # of the run, for the others: too short to show, and long enough to step through
_NOTHING = 1e-150  # a stock below any that an analysis looks at, and far above underflow
_TIMES = 12  # at which a field that changes is sized up


def managed(setup: Setup, habitat: Habitat) -> System:
    """Each quota joins the effort, and its species keeps (what is asked, what can be had)."""
    system, geometry = setup.system, habitat.geometry
    if not totals_in(system) and not any(each.quota for each in system.species.values()):
        return system
    sampler, times = at_vertices(habitat), sample_times(setup, _TIMES)
    measure = float(geometry.volumes.sum()) if geometry.dimension else 1.0

    def sampled(expr: Expr) -> np.ndarray:
        when = times if expr.needs & TIME else times[:1]
        return np.array([sampler.array(expr, t) for t in when])

    def flat(expr: Expr) -> Expr:
        if expr.needs & DENSITY:
            return expr.mapped(flat)
        return number(sampled(expr).mean()) if expr.needs & SPACE else expr

    def with_quota(name: str, each: Species) -> Species:
        if not each.quota:
            return each
        amount, where = each.quota
        where = where / number(sampled(where).max() or 1)
        stock = integral(where * density(name)) if geometry.dimension else where * density(name)
        brief = number(_time_to_take_the_rest(setup))
        parts = amount, where, stock, brief, number(_NOTHING)
        (effort,) = trace(lambda lift: [quota_effort(*map(lift, parts))])
        effort = each.effort + effort if each.effort else effort
        return replace(each, effort=effort, quota=(amount, stock / brief))

    system = replace(system, species={n: with_quota(n, s) for n, s in system.species.items()})
    sized = {
        node: leaf("integral", node.value._replace(even=number(measure) * flat(node.value.of)))
        for node in totals_in(system)
    }

    def ready(each: Species) -> Species:
        own = dict(each.kinetics)
        if "reaction" in own:
            own["reaction"] = substitute(own["reaction"], sized)
        effort, source = (f and substitute(f, sized) for f in (each.effort, each.source))
        quota = each.quota and (substitute(each.quota[0], sized), substitute(each.quota[1], sized))
        return replace(each, kinetics=own, effort=effort, source=source, quota=quota)

    return replace(system, species={name: ready(each) for name, each in system.species.items()})


def _time_to_take_the_rest(setup: Setup) -> float:
    scheme = setup.method.scheme
    # Backward Euler with a lagged effort only divides the stock, however large that effort is.
    divides = scheme.order == 1 and not (scheme.explicit or scheme.coupled)
    if scheme.adaptive or divides or not setup.clock.step:
        return _BRIEF * setup.clock.end
    return _LAST_STEPS * setup.clock.step
