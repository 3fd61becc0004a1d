"""What is kept of each draw's run, and the times at which a run stops to be looked at."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ecotone.formulas.timeline import Timeline
from ecotone.inputs.sections.events import together
from ecotone.inputs.values import Event
from ecotone.steppers.events import occasion_after


class Courses(NamedTuple):
    """Of mean densities, as (draws, rows, species). From a failure on, `means` are NaN."""

    means: np.ndarray
    lows: np.ndarray  # the lowest since the row before
    catch: np.ndarray  # likewise

    @classmethod
    def blank(cls, draws: int, rows: int, species: int) -> "Courses":
        shape = draws, rows, species
        return cls(np.full(shape, np.nan), np.full(shape, np.inf), np.zeros(shape))


class Stop(NamedTuple):
    t: float
    row: int | None
    events: tuple[Event, ...]
    smooth: tuple[float, float]  # the inputs are, between these times, on the way here


def stops(rows: np.ndarray, timeline: Timeline, events: Sequence[Event]) -> Iterator[Stop]:
    """At every row, landing and event, from 0 on."""
    t, due = 0.0, occasion_after(events, -1.0)
    for row, target in enumerate(rows.tolist()):
        reached = False
        while not reached:
            piece = timeline.piece(t)
            t = min(target, piece[1], due.t)
            reached, acting = together(t, target), due.events if together(t, due.t) else ()
            if acting:
                t, due = due.t, occasion_after(events, due.t)
            yield Stop(t, row if reached else None, acting, piece)
