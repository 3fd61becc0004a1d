"""Whether the scheme and its step suit the model. Does not start MPI."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ecotone.errors import InputError
from ecotone.formulas.densities import without
from ecotone.formulas.expression import DENSITY, TIME, Expr, density, number, substitute
from ecotone.formulas.integrals import evenly
from ecotone.formulas.timeline import SAME_TIME, Timeline, timed_parts, unscaled
from ecotone.habitat.barriers import leaks
from ecotone.habitat.cues import jumps
from ecotone.habitat.inspection import at_vertices, inspect, sample_times
from ecotone.habitat.mesh.size import Machines
from ecotone.habitat.sampling import Sampler
from ecotone.habitat.survey import ALONE, Habitat, survey
from ecotone.inputs.values import Setup
from ecotone.space.operators.management import managed
from ecotone.space.operators.reactions import (
    RARE,
    manufactured,
    model_terms,
    reaction_of,
    require_sound_model,
    with_limits,
)
from ecotone.steppers.fixed.consistency import require_sound
from ecotone.steppers.resolution import Resolution

_ROUNDING = 1e-9  # of the largest density: sin(pi*x) is slightly negative at x = 1
_PLENTY = 1e100  # a density of the other species that saturates any response
_LANDINGS = 2000  # the first so many show whether the steps can follow an input
_PARTS = 16  # of a step, in which an input is sampled to see what the step makes of it
# Shares of an input's variation that steps may get wrong: in sum, and whatever the sign.
_BIASED, _BLURRED = 0.06, 0.6

_last_timeline: WeakKeyDictionary[Habitat, Any] = WeakKeyDictionary()


class Adviser:
    """Raises InputError unless the equations fit their habitat. `system` is ready to be solved."""

    def __init__(self, setup: Setup, machines: Machines = ALONE) -> None:
        require_sound(setup.method.scheme)
        require_sound_model(setup.system)
        self.setup, self.habitat = setup, survey(setup, machines)
        inspect(setup, self.habitat)
        self.jumps = list(jumps(setup, self.habitat))
        if ruinous := [str(jump) for jump in self.jumps if jump.ruinous]:
            raise InputError(*ruinous)
        everywhere = at_vertices(self.habitat)
        self.initial = np.array(
            [everywhere.array(s.initial) for s in setup.system.species.values()]
        )
        self.signed = bool((self.initial.min(1) < -_ROUNDING * self.initial.max(1)).any())
        system = managed(setup, self.habitat)
        system = system if self.signed else with_limits(system)
        self.system = manufactured(system, self.habitat.geometry.dimension)
        self.inputs = {k: f for k, f in setup.formulas.items() if not k.endswith(".initial")}
        parts = (unscaled(part) for f in self.inputs.values() for part in timed_parts(f))
        key = tuple(parts), setup.clock.end
        # A search over an effort asks for the same landings again and again.
        if _last_timeline.get(self.habitat, [None])[0] != key:
            timeline = Timeline(
                key[0],
                self.habitat.data.timings,
                everywhere,
                everywhere.follow,
                everywhere.count,
                key[1],
            )
            _last_timeline[self.habitat] = key, timeline
        self.timeline: Timeline = _last_timeline[self.habitat][1]
        if setup.method.scheme.positive:
            self.require_sinks_vanish()

    @cached_property
    def times(self) -> np.ndarray:
        return sample_times(self.setup, 400)[:, None]

    @cached_property
    def sampler(self) -> Sampler:
        count = len(self.habitat.geometry.points)
        return at_vertices(self.habitat, np.arange(0, count, 1 + count // 500))

    def values(self, expr: Expr) -> np.ndarray:
        return np.nan_to_num(self.sampler(expr, self.times), nan=0.0)

    def rare_growth(self, name: str, others: float = 0.0) -> np.ndarray:
        reaction = evenly(reaction_of(self.system, name))
        reaction = without(reaction, set(self.system.species) - {name}, number(others))
        rare, absent = (self.values(without(reaction, [name], number(u))) for u in (RARE, 0))
        return np.asarray((rare - absent) / RARE)

    def warnings(self) -> Iterator[str]:
        if not self.setup.method.scheme.adaptive:
            yield from self.unstable_steps()
            yield from self.missed_inputs()
        else:
            yield from self.sudden_rules()
        if self.habitat.geometry.dimension:
            yield from map(str, self.jumps)
            yield from leaks(self.setup, self.habitat)
            yield from Resolution(self.setup, self.habitat).warnings(self.system, self.initial)

    def sudden_rules(self) -> Iterator[str]:
        for key, formula in self.inputs.items():
            tests = (node for node in formula.nodes() if node.op in ("<", "<="))
            if key.endswith((".effort", ".quota")) and any(t.needs & DENSITY for t in tests):
                yield (
                    f"{key}: switches as the stock passes a level. If the stock stays there, the"
                    " adaptive scheme crawls; write a ramp with min and max, or use"
                    ' scheme = "positive"'
                )

    def missed_inputs(self) -> Iterator[str]:
        """Around each landing, set an input against the line through what the steps see of it."""
        step, end = self.setup.clock.step or 0.0, self.setup.clock.end
        landings = self.timeline.landings(_LANDINGS)
        if not len(landings):
            return
        end = end if len(landings) < _LANDINGS else landings[-1]
        starts = step * np.unique(np.floor(landings / step)[:, None] + [-1, 0, 1])
        starts = starts[(starts >= 0) & (starts < end)]
        fine = (starts[:, None] + step * np.linspace(0, 1, _PARTS + 1)).ravel()
        edges = np.unique([*np.minimum(fine, end), *landings, *np.linspace(0, end, _LANDINGS)])
        middles, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)[:, None]
        number, share = np.divmod(middles / step, 1)
        near = np.isin(step * number, starts)[:, None]
        ends = step * number, np.minimum(step * (number + 1), self.setup.clock.end)
        if self.habitat.data.jumps:
            ends = ends[0] * (1 + 2 * SAME_TIME), ends[1] * (1 - 2 * SAME_TIME)
        for key, formula in self.inputs.items():
            for term in (term for part in timed_parts(formula) for term in _terms(part)):
                true, before, after = (self.timeline.values(term, t) for t in (middles, *ends))
                errors = near * widths * (before + share[:, None] * (after - before) - true)
                usual = (widths * true).sum(axis=0) / end
                variation = (widths * np.abs(true - usual)).sum(axis=0) / 2
                variation += _ROUNDING * end * np.abs(usual)
                biased = np.abs(errors.sum(axis=0)) > _BIASED * variation
                if (biased | (np.abs(errors).sum(axis=0) > 2 * _BLURRED * variation)).any():
                    worst = middles[np.abs(errors).max(axis=1).argmax()]
                    yield (
                        f"time.step: steps of {step:g} miss or distort what {key} does near"
                        f" {self.habitat.data.calendar.spelt(worst)}; take shorter"
                        ' ones, or use scheme = "adaptive", which lands on every change'
                    )
                    return

    def unstable_steps(self) -> Iterator[str]:
        scheme, step = self.setup.method.scheme, self.setup.clock.step or 0.0
        bound = self.system.model.step_bound
        if bound and scheme in bound.schemes:
            growth = {name: self.rare_growth(name, _PLENTY).max() for name in self.system.species}
            if step >= (longest := bound.longest(growth)):
                yield (
                    f"time.step: {step:g} is not below {longest:.4g}, the bound under which"
                    f" {bound.source} proves the scheme stable; shorten it"
                )
        elif not scheme.positive:
            for name in self.system.species:
                growth_rates = self.rare_growth(name)
                fastest = np.abs(growth_rates).max() if scheme.explicit else growth_rates.max()
                if step * fastest >= 1:
                    yield (
                        f"time.step: {step:g} is too long for the growth rate of {name}"
                        f" ({fastest:.4g}), and densities may go negative; keep it well below"
                        f' {1 / fastest:.4g}, or use scheme = "positive"'
                    )
                    return

    def require_sinks_vanish(self) -> None:
        """A loss that goes on where there is nobody left cannot be made implicit."""
        for name, species in self.system.species.items():
            key = f"species.{name}.reaction" if "reaction" in species.kinetics else "model.kind"
            if not (supplies := model_terms(self.setup.system, name).supplies):
                continue
            for level in (1e-6, 1.0, 1e6):
                state = {density(other): number(level) for other in self.system.species}
                state[density(name)] = number(0)
                parts = [self.values(substitute(evenly(term), state)) for term in supplies]
                if np.any(sum(parts) < -1e-12 * sum(map(np.abs, parts))):
                    raise InputError(
                        f"{key}: it takes away even where {name} = 0, so the"
                        " positive scheme cannot split it into gains and losses per capita;"
                        ' use scheme = "adaptive" or "imex"'
                    )


def _terms(part: Expr) -> Iterator[Expr]:
    """A small pulse must not hide behind a large season that it is added to."""
    timed = [arg for arg in part.args if arg.needs & TIME]
    if part.op in ("+", "neg") or (part.op == "*" and len(timed) == 1):
        for arg in timed:
            yield from _terms(arg)
    else:
        yield part
