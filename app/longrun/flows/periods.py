"""The long run needs inputs and events that are the same in every season."""

from dataclasses import replace

import numpy as np

from ecotone.errors import InputError
from ecotone.formulas.expression import TIME
from ecotone.formulas.timeline import timed_parts
from ecotone.inputs.sections.events import formulas_of, just_after, together
from ecotone.inputs.values import Setup
from ecotone.parallel import global_max
from ecotone.space.operators.equations import Equations

_REPEATS = 1e-3  # of an input: it differs less than this from one season to the next
_MOST_REPEATS = 10_000  # of an event in a season, each of which is kept and replayed
_SAMPLES = 200  # places, and times, at which that is checked
_GOLDEN = (5**0.5 - 1) / 2  # its multiples keep in step with no season


def with_season(setup: Setup) -> Setup:
    """Events must be the same in every season, which by default is their longest interval."""
    events = setup.system.events
    period = setup.clock.period or max((event.every or 0.0 for event in events), default=None)
    for event in events:
        key, every = f"events.{event.name}", event.every
        if not (every and period):
            raise InputError(
                f"{key}.at: does not repeat, so it has no part in the long run;"
                " give `every`, or remove the event"
            )
        if event.at[0] > just_after(every):
            raise InputError(
                f"{key}.first: leaves the first seasons without it; for the long run, give a time"
                f" up to {setup.place.calendar.spelt(every)}"
            )
        if not together(round(period / every) * every, period) or period > _MOST_REPEATS * every:
            raise InputError(
                f"{key}.every: must fit a whole number of times, up to {_MOST_REPEATS:,}, into"
                f" the season of {period:g}; give a time.period that it does fit into"
            )
        for timed in (name for name, tree in formulas_of(event) if tree.needs & TIME):
            raise InputError(
                f"{timed}: changes with time, so its long run cannot be analysed; take t out,"
                " and write one event for each part of the season"
            )
    return replace(setup, clock=replace(setup.clock, period=period))


def require_seasons(setup: Setup, equations: Equations) -> None:
    """Collective. Every input that changes with time must repeat with time.period."""
    timed = [key for key in setup.formulas_with(TIME) if not key.endswith(".initial")]
    period, space = setup.clock.period, equations.space
    if not timed:
        return
    if period is None:
        raise InputError(
            f"time.period: missing, but {timed[0]} changes with time, so there is no steady state."
            " Give the length of the cycle of seasons, or take t out"
        )
    sampler = space.sampler(slice(None, None, 1 + space.size // _SAMPLES))
    # A spread of times, and the middle of each piece of the run: one pulse breaks the repeat too.
    timeline = equations.timeline.until(max(setup.clock.end, 8 * period))
    edges = np.append(0, timeline.landings(1000))
    peaks = [t for t in edges[1:].tolist() if timeline.piece(t)[0] == t]
    spread = timeline.end * (np.arange(_SAMPLES) * _GOLDEN % 1)
    times = np.concatenate([spread, (edges[1:] + edges[:-1]) / 2, peaks])[:, None]
    for key in timed:
        for part in map(space.blended, timed_parts(setup.formulas[key])):
            first, later = (np.nan_to_num(sampler(part, t)) for t in (times % period, times))
            sizes = [np.abs(later - first).max(initial=0), np.abs(first).max(initial=0)]
            gap, size = global_max(space.comm, sizes)
            if gap > _REPEATS * size:
                raise InputError(
                    f"{key}: does not repeat every time.period = {period:g}; correct the period"
                )
