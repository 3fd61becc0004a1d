"""The error of a run's final totals and fields, from finer runs and Richardson's extrapolation."""

import math
import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ecotone.errors import ComputationError, InputError, Interrupted, warn
from ecotone.forms.schemes import ADAPTIVE
from ecotone.formulas.expression import TIME
from ecotone.habitat.cues import jumps
from ecotone.inputs.values import Setup
from ecotone.parallel import global_max, on_root, reduced
from ecotone.progress import doing
from ecotone.space.probe import probe
from ecotone.space.space import Space
from ecotone.steppers.simulation import discretise, integrating

_TIGHTER, _TIGHTEST = 0.01, 1e-13  # the tolerance of `adaptive`
_SETTLED = 0.02  # a relative change below which the order of the error can be trusted
_MOST_LEVELS = 5
_CHEAP_NODES = 20_000  # up to here, one more level is worth its cost to see the order
_SLOWEST = 0.7  # ratio of successive changes; beyond it they do not converge yet
_POLL_STEPS = 20  # between looks for a signal


def refined(setup: Setup, factor: float) -> Setup | None:
    """With cells shorter by this factor, if they can be; for a mesh file, by a power of 2."""
    domain = setup.place.domain
    if domain.shape == "mesh":
        domain = replace(domain, refine=domain.refine + math.ceil(math.log2(factor)))
    cells = tuple(max(1, int(count * factor)) for count in domain.cells)
    domain = replace(domain, cells=cells, size=domain.size / factor)
    if domain.shape == "point" or domain.refine < 0:
        return None
    return replace(setup, place=replace(setup.place, domain=domain, points={}))


def transfer(source: Space, target: Space) -> Callable[[np.ndarray], np.ndarray]:
    """Collective, as is the function that it gives: fields of `source` at the nodes of `target`."""
    if source is target:
        return np.asarray
    weights = probe(source, np.ascontiguousarray(target.gathered(target.points.T).T))
    return lambda fields: reduced(target.comm, [weights @ each for each in fields])[:, target.ids]


class Ending(NamedTuple):
    """Of a run. The fields are at the nodes of the run that is being verified."""

    totals: np.ndarray
    fields: np.ndarray


def estimated_errors(
    setup: Setup, space: Space, ending: Ending, stop: threading.Event
) -> dict[str, dict[str, float | None]]:
    """Collective. Per species, relative errors; None where unknown.

    `space` and `time` are those of the total. `field` is that of the densities, from both causes.
    """
    runs = _Runs(space, stop)
    errors, of_fields = {}, []
    for kind, estimate in (("space", runs.in_space), ("time", runs.in_time)):
        try:
            with doing(f"Estimating the error in {kind}, by finer runs"):
                errors[kind], of_field = estimate(setup, ending)
        except (InputError, ComputationError) as error:
            errors[kind] = of_field = np.full(len(ending.totals), np.nan)
            warn(f"--verify: the error in {kind} is unknown, since a finer run failed: {error}")
        of_fields.append(of_field)
    if space.dimension:
        errors["field"] = np.sum(of_fields, axis=0)
    return {
        name: {
            kind: float(each[i]) if np.isfinite(each[i]) else None for kind, each in errors.items()
        }
        for i, name in enumerate(setup.system.species)
    }


class _Runs:
    """Errors come as two rows, of the totals and of the fields, with a column for each species."""

    def __init__(self, space: Space, stop: threading.Event) -> None:
        self.space, self.comm, self.stop, self.nodes = space, space.comm, stop, 0

    def ending(self, setup: Setup) -> Ending:
        equations = discretise(setup, self.comm, advise=False)
        space, self.nodes = equations.space, equations.space.node_count
        with integrating(equations, setup) as integration:
            integration.pause_after = _POLL_STEPS
            for stop in integration.stops([setup.clock.end]):
                fields = stop.moment.fields
                if global_max(self.comm, self.stop.is_set()):
                    raise Interrupted("stopped while verifying; the run itself is finished")
            own = transfer(space, self.space)(fields) if space.dimension else fields
            return Ending(space.integrals(fields), own.copy())

    def in_time(self, setup: Setup, ending: Ending) -> np.ndarray:
        # Halved steps may all miss one short season, which `adaptive` lands on.
        # Events cut them at changing places, so that their errors do not fall evenly.
        timed = any(setup.formulas_with(TIME)) or setup.system.events
        if setup.method.scheme.adaptive or timed:
            method = replace(setup.method, scheme=ADAPTIVE)
            return self._errors(ending, self.ending(_tighter(replace(setup, method=method))))
        step = setup.clock.step or 0.0
        clocks = (replace(setup.clock, step=step / 2**k) for k in range(1, _MOST_LEVELS))
        levels = (self.ending(replace(setup, clock=clock)) for clock in clocks)
        return self._errors(ending, self._limit(ending, levels, setup.method.scheme.order))

    def in_space(self, setup: Setup, ending: Ending) -> np.ndarray:
        if setup.place.domain.shape == "point":
            return np.zeros((2, len(ending.totals)))
        if key := on_root(self.comm, lambda: self._jump(setup)):
            warn(f"--verify: the error in space is unknown, since any mesh has the jump of {key}")
            return np.full((2, len(ending.totals)), np.nan)
        if setup.method.scheme.adaptive:  # so that errors in time do not pass for these
            ending = self.ending(setup := _tighter(setup))
        levels = (self.ending(refined(setup, 2**k) or setup) for k in range(1, _MOST_LEVELS))
        return self._errors(ending, self._limit(ending, levels, 2))

    def _jump(self, setup: Setup) -> str | None:
        """The key of a taxis on which all meshes would agree, and be wrong."""
        assert self.space.habitat
        found = jumps(setup, self.space.habitat)
        return next((jump.key for jump in found if jump.on_any_mesh), None)

    def _sizes(self, fields: np.ndarray) -> np.ndarray:
        """The integral of each one's absolute value."""
        if not self.space.dimension:
            return np.asarray(np.abs(fields[:, 0]))
        rule = self.space.quadrature(2 * self.space.degree)
        return reduced(self.comm, [rule.integral(np.abs(rule.interpolate(u))) for u in fields])

    def _errors(self, ending: Ending, truth: Ending) -> np.ndarray:
        misplaced = self._sizes(ending.fields - truth.fields)
        with np.errstate(all="ignore"):
            of_fields = np.where(misplaced == 0, 0.0, misplaced / self._sizes(truth.fields))
        return np.array([_relative(ending.totals, truth.totals), of_fields])

    def _limit(self, first: Ending, levels: Iterator[Ending], order: int) -> Ending:
        """Of a sequence whose cells or steps halve. `order` serves until it is measured."""
        before = last = first
        changes, ratios = [], np.full((2, len(first.totals)), 0.5**order)
        for level in levels:
            before, last = last, level
            changes.append([last.totals - before.totals, self._sizes(last.fields - before.fields)])
            if len(changes) > 1:
                with np.errstate(all="ignore"):
                    ratios = np.clip(
                        np.nan_to_num(np.divide(changes[-1], changes[-2])), 0, _SLOWEST
                    )
            totals_settled, fields_settled = self._errors(before, last).max(axis=1) < _SETTLED
            sure = fields_settled and len(changes) > 1
            if totals_settled and (sure or self.nodes > _CHEAP_NODES):
                break
        of_totals, of_fields = ratios / (1 - ratios)  # the changes to come, over the last one
        return Ending(
            last.totals + (last.totals - before.totals) * of_totals,
            last.fields + (last.fields - before.fields) * of_fields[:, None],
        )


def _tighter(setup: Setup) -> Setup:
    tolerance = max(_TIGHTER * setup.clock.tolerance, _TIGHTEST)
    return replace(setup, clock=replace(setup.clock, tolerance=tolerance))


def _relative(value: np.ndarray, truth: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.where(value == truth, 0.0, np.abs(value / truth - 1))
