"""The rows of residuals.csv and curves.csv: the fitted model, with its 95% band."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ecotone.errors import ComputationError
from ecotone.habitat.observations import Rows
from ecotone.questions.fitting.estimate import Estimate
from ecotone.questions.fitting.profiles import Z
from ecotone.results.folder import Row
from ecotone.steppers.observed.operator import ObservationOperator
from ecotone.steppers.observed.predictions import Predictions

_POINTS, _MOST_CURVES = 101, 12


def residual_rows(estimate: Estimate) -> list[Row]:
    sets, found = (
        estimate.trials.sets,
        _banded(estimate, estimate.trials.observer(), estimate.found),
    )
    return [
        {"set": rows.name, "line": int(line)}
        | next(found)
        | {"observed": float(value), "residual": float(z)}
        for rows, misfit in zip(sets, estimate.misfits, strict=True)
        for line, value, z in zip(rows.lines, rows.values, misfit.residuals, strict=False)
    ]


def curve_rows(estimate: Estimate) -> list[Row]:
    """None for a model that takes a column, which has no value between the rows."""
    models = {name: each.model for name, each in estimate.setup.observations.items()}
    free = (
        rows
        for rows in estimate.trials.sets
        if not {"column", "text"} & {kind for kind, _ in models[rows.name].leaves("input")}
    )
    if not (sets := [curves for rows in free if (curves := _between(rows))]):
        return []
    observer = ObservationOperator(sets, estimate.setup)
    try:
        found, _ = estimate.trials.predict(observer, estimate.trial.x, estimate.setup)
    except ComputationError:
        return []
    return list(_banded(estimate, observer, found))


def _between(rows: Rows) -> Rows | None:
    """Along x at each time, or through time at each place: whichever makes few curves."""
    times, places = np.unique(rows.times), np.unique(rows.places, axis=0)
    if places.shape[1] == 1 and len(times) < min(len(places), _MOST_CURVES + 1):
        places = np.linspace(places[0], places[-1], _POINTS)
    elif len(places) <= _MOST_CURVES and len(times) > 1:
        times = np.linspace(times[0], times[-1], max(_POINTS, min(8 * len(times), 10 * _POINTS)))
    else:
        return None
    times, places = times.repeat(len(places)), np.tile(places, (len(times), 1))
    return replace(rows[np.zeros(len(times), int)], times=times, places=places, values=0 * times)


def _banded(estimate: Estimate, observer: ObservationOperator, found: Predictions) -> Iterator[Row]:
    calendar = estimate.setup.place.calendar
    means, halves = found.values[0], Z * np.linalg.norm(found.jacobian[0] @ estimate.spread, axis=1)
    for rows, first in zip(observer.sets, observer.edges, strict=False):
        mean, half = means[first : first + len(rows)], halves[first : first + len(rows)]
        ends = mean + np.array([-half, half])
        with np.errstate(all="ignore"):
            if estimate.setup.observations[rows.name].error != "normal":
                ends = mean * np.exp(np.array([-half, half]) / mean)
        for t, place, *band in zip(rows.times, rows.places.tolist(), mean, *ends, strict=True):
            row: Row = {"set": rows.name, "t": calendar.shown(float(t))}
            if calendar.origin is not None:
                row["date"] = str(calendar.dates(t))
            numbers = (float(each) if np.isfinite(each) else None for each in band)
            row |= zip("xyz", place, strict=False)
            yield row | dict(zip(("fitted", "low", "high"), numbers, strict=True))
