"""The error of a run's final totals, from finer runs and Richardson's extrapolation."""

import math
import threading
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ecotone.errors import ComputationError, InputError, Interrupted, warn
from ecotone.forms.schemes import ADAPTIVE
from ecotone.formulas.expression import TIME
from ecotone.inputs.values import Setup
from ecotone.parallel import Comm, global_max
from ecotone.progress import doing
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


def estimated_errors(
    setup: Setup, totals: np.ndarray, comm: Comm, stop: threading.Event
) -> dict[str, dict[str, float | None]]:
    """Collective. Per species, relative errors in `space` and `time`; None where unknown."""
    runs = _Runs(comm, stop)
    errors = {}
    for kind, estimate in (("space", runs.in_space), ("time", runs.in_time)):
        try:
            with doing(f"Estimating the error in {kind}, by finer runs"):
                errors[kind] = estimate(setup, totals)
        except (InputError, ComputationError) as error:
            errors[kind] = np.full(len(totals), np.nan)
            warn(f"--verify: the error in {kind} is unknown, since a finer run failed: {error}")
    return {
        name: {
            kind: float(each[i]) if np.isfinite(each[i]) else None for kind, each in errors.items()
        }
        for i, name in enumerate(setup.system.species)
    }


class _Runs:
    def __init__(self, comm: Comm, stop: threading.Event) -> None:
        self.comm, self.stop, self.nodes = comm, stop, 0

    def totals(self, setup: Setup) -> np.ndarray:
        equations = discretise(setup, self.comm, advise=False)
        space, self.nodes = equations.space, equations.space.node_count
        with integrating(equations, setup) as integration:
            integration.pause_after = _POLL_STEPS
            for stop in integration.stops([setup.clock.end]):
                fields = stop.moment.fields
                if global_max(self.comm, self.stop.is_set()):
                    raise Interrupted("stopped while verifying; the run itself is finished")
            return space.integrals(fields)

    def in_time(self, setup: Setup, totals: np.ndarray) -> np.ndarray:
        # Halved steps may all miss one short season, which `adaptive` lands on.
        # Events cut them at changing places, so that their errors do not fall evenly.
        timed = any(setup.formulas_with(TIME)) or setup.system.events
        if setup.method.scheme.adaptive or timed:
            method = replace(setup.method, scheme=ADAPTIVE)
            return _relative(totals, self.totals(_tighter(replace(setup, method=method))))
        step = setup.clock.step or 0.0
        clocks = (replace(setup.clock, step=step / 2**k) for k in range(1, _MOST_LEVELS))
        levels = (self.totals(replace(setup, clock=clock)) for clock in clocks)
        return _relative(totals, self._limit(totals, levels, setup.method.scheme.order))

    def in_space(self, setup: Setup, totals: np.ndarray) -> np.ndarray:
        if setup.place.domain.shape == "point":
            return 0 * totals
        if setup.method.scheme.adaptive:  # so that errors in time do not pass for these
            totals = self.totals(setup := _tighter(setup))
        levels = (self.totals(refined(setup, 2**k) or setup) for k in range(1, _MOST_LEVELS))
        return _relative(totals, self._limit(totals, levels, 2))

    def _limit(self, first: np.ndarray, levels: Iterator[np.ndarray], order: int) -> np.ndarray:
        """Of a sequence whose cells or steps halve. `order` serves until it is measured."""
        found, ratio = [first], np.full(len(first), 0.5**order)
        for level in levels:
            found.append(level)
            if len(found) > 2:
                with np.errstate(all="ignore"):
                    seen = (found[-1] - found[-2]) / (found[-2] - found[-3])
                ratio = np.clip(np.nan_to_num(seen), 0, _SLOWEST)
            settled = _relative(found[-2], found[-1]).max() < _SETTLED
            if settled and (len(found) > 2 or self.nodes > _CHEAP_NODES):
                break
        return np.asarray(found[-1] + (found[-1] - found[-2]) * ratio / (1 - ratio))


def _tighter(setup: Setup) -> Setup:
    tolerance = max(_TIGHTER * setup.clock.tolerance, _TIGHTEST)
    return replace(setup, clock=replace(setup.clock, tolerance=tolerance))


def _relative(value: np.ndarray, truth: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.where(value == truth, 0.0, np.abs(value / truth - 1))
