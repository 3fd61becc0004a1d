"""`converge`: errors on a sequence of meshes or steps, and their order."""

import heapq
import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import groupby
from typing import Any

import numpy as np

from ecotone.errors import InputError
from ecotone.formulas.expression import leaf
from ecotone.formulas.symbolic import NotDifferentiable, derivative
from ecotone.habitat.survey import survey
from ecotone.inputs.scenario import Scenario, ScenarioLike, load, setup_of
from ecotone.parallel import Comm, on_root, reduced, world
from ecotone.questions.answering import answering
from ecotone.questions.run import Progress
from ecotone.results.folder import PathLike
from ecotone.space.probe import probe
from ecotone.space.space import Space
from ecotone.steppers.interface import Moment
from ecotone.steppers.simulation import discretise, reach, stepping

NORMS = ("l2_final", "h1_norm", "h1_seminorm", "l2_max")
_STALLED = 0.5  # half the order of the least accurate scheme
_ADAPTIVE_SAMPLES = 50
_FILES = ["errors.json", "errors.csv", "errors.png"]


def converge(
    scenario: ScenarioLike,
    *,
    cells: Sequence[int] | None = None,
    steps: Sequence[int] | None = None,
    reference: int | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    comm: Comm | None = None,
) -> dict[str, Any]:
    """Errors against `exact`, or else against a run with `reference` cells or steps.

    `cells` are counted along x, and `steps` to time.end. Returns `rows` as in errors.csv.
    """
    comm = world(comm)
    scenario = on_root(comm, lambda: load(scenario))
    if (cells is None) == (steps is None):
        raise InputError("converge: give either --cells 4,8,16 or --steps 4,8,16")
    varied, counts = ("cells", list(cells)) if cells is not None else ("steps", list(steps or ()))
    if not counts or any(n < 1 or n != int(n) for n in counts) or sorted({*counts}) != counts:
        raise InputError(f"--{varied}: give rising whole numbers, like 4,8,16")
    exact = all(each.exact is not None for each in setup_of(scenario).system.species.values())
    if exact and reference is not None:
        raise InputError("--reference: this scenario has an exact solution; remove one of the two")
    if not exact:
        reference = reference or counts[-1] * (4 if varied == "cells" else 16)
        if reference <= counts[-1]:
            raise InputError(f"--reference: give more {varied} than {counts[-1]}")
    options = {f"--{varied}": ",".join(f"{n:.0f}" for n in counts), "--reference": reference}
    with (
        answering(comm, out, "converge", scenario, options, _FILES, overwrite) as record,
        ExitStack() as stack,
    ):
        levels = [_Level(scenario, varied, count, comm, stack) for count in counts]
        finer = None if reference is None else _Level(scenario, varied, reference, comm, stack)
        meters = [_Meter(level, finer) for level in levels]
        merged = heapq.merge(*(level.times(k) for k, level in enumerate(levels)))
        for t, due in groupby(merged, key=lambda entry: entry[0]):
            truth = reach(finer.stepper, t) if finer else None
            for _, k in due:
                meters[k].add(reach(levels[k].stepper, t), truth)
            if progress:
                progress(t, levels[0].setup.clock.end)
        answer = _answer(scenario, varied, meters, reference)
        return record.keep(answer, {"errors.csv": answer["rows"]})


class _Level:
    def __init__(
        self, scenario: Scenario, varied: str, count: int, comm: Comm, stack: ExitStack
    ) -> None:
        base = setup_of(scenario)
        changes = {"time.step": base.clock.end / count}
        if varied == "cells":
            changes = on_root(comm, lambda: _with_cells(scenario, count))
        self.setup = setup = setup_of(scenario.replace(changes))
        self.count, self.equations = count, discretise(setup, comm)
        self.stepper = stack.enter_context(stepping(self.equations, setup, varied == "steps"))
        free = setup.method.scheme.adaptive and varied == "cells"
        self.step = setup.clock.end / _ADAPTIVE_SAMPLES if free else setup.clock.step or 0.0
        self.cells = count if varied == "cells" else next(iter(setup.place.domain.cells), None)

    def times(self, label: int) -> Iterator[tuple[float, int]]:
        end = self.setup.clock.end
        for k in range(1, math.ceil(end / self.step - 1e-6)):
            yield float(f"{k * self.step:.15g}"), label
        yield end, label


def _with_cells(scenario: Scenario, count: int) -> dict[str, Any]:
    setup = setup_of(scenario)
    domain = setup.place.domain
    if domain.cells:
        cells = [max(1, round(count * n / domain.cells[0])) for n in domain.cells]
        return {"domain.cells": cells, "domain.refine": None}
    if not domain.size:
        raise InputError(f"--cells: a {domain.shape} cannot be refined; use --steps")
    size = float(np.ptp(survey(setup).geometry.points[:, 0])) / count
    return {"domain.size": size, "domain.refine": None}


class _Meter:
    """Sums the squared errors of one level. Against a finer run, they are taken at its nodes."""

    def __init__(self, level: _Level, finer: _Level | None) -> None:
        self.level = level
        self.space = space = level.equations.space
        self.rule = space.quadrature(2 * space.degree + (0 if finer else 2))
        self.sums = np.zeros((2, len(level.equations.names)))
        self.last, self.worst, self.t = (
            np.zeros_like(self.sums[0]),
            np.zeros_like(self.sums[0]),
            0.0,
        )
        self.added, self.transfer = 0, None
        if finer and finer.equations.space is not space:
            self.transfer = probe(finer.equations.space, _all_points(space))
        self.sampler, self.exact = self.rule.sampler(), []
        for name, species in level.setup.system.species.items() if not finer else ():
            assert species.exact
            axes = [leaf("coordinate", axis) for axis in range(space.dimension)]
            try:
                self.exact.append([species.exact, *(derivative(species.exact, x) for x in axes)])
            except NotDifferentiable as error:
                raise InputError(
                    f"species.{name}.exact: {error} has no gradient; remove it"
                ) from None

    def add(self, moment: Moment, truth: Moment | None) -> None:
        space, rule, fields = self.space, self.rule, moment.fields
        if truth and self.transfer is None:
            fields = fields - truth.fields
        elif truth:
            values = reduced(space.comm, [self.transfer @ field for field in truth.fields])
            fields = fields - values[:, space.ids]
        squares = np.zeros_like(self.sums)
        for i, field in enumerate(fields):
            for k, error in enumerate([rule.interpolate(field), *rule.gradient(field)]):
                if not truth:
                    error -= self.sampler(self.exact[i][k], moment.t)
                squares[min(k, 1), i] += rule.integral(error * error)
        squares = reduced(space.comm, squares)
        # As in Mohebujjaman et al., the start-up steps are not counted.
        self.added += 1
        if self.added >= self.level.setup.method.scheme.levels:
            self.sums += (moment.t - self.t) * squares
        self.last, self.worst, self.t = squares[0], np.maximum(self.worst, squares[0]), moment.t

    def norms(self) -> np.ndarray:
        return np.sqrt([self.last, self.sums.sum(axis=0), self.sums[1], self.worst])


def _all_points(space: Space) -> np.ndarray:
    return np.ascontiguousarray(space.gathered(space.points.T).T)


def _answer(
    scenario: Scenario, varied: str, meters: list[_Meter], reference: int | None
) -> dict[str, Any]:
    rows = []
    for before, meter in zip([None, *meters], meters, strict=False):
        level = meter.level
        for i, name in enumerate(scenario.species):
            errors = meter.norms()[:, i].tolist()
            row: dict[str, Any] = {
                "cells": level.cells,
                "steps": level.stepper.steps,
                "species": name,
            }
            if level.stepper.t < level.setup.clock.end * (1 - 1e-9):
                row["steps"] = level.stepper.steps + 1  # the short one at the end
            row |= dict(zip(NORMS, errors, strict=True))
            for k, norm in enumerate(NORMS):
                row[f"{norm}_rate"] = None
                if before and errors[k] > 0 and (coarser := before.norms()[k, i]) > 0:
                    row[f"{norm}_rate"] = math.log(
                        coarser / errors[k], level.count / before.level.count
                    )
            rows.append(row)
    against = f"a run with {reference} {varied}" if reference else "the exact solution"
    last = [row for row in rows[-len(scenario.species) :] if row["l2_final_rate"] is not None]
    orders = ", ".join(f"{row['l2_final_rate']:z.2f} for {row['species']}" for row in last)
    sentence = f"Against {against}, the final L2 error falls with order {orders}."
    if any(row["l2_final_rate"] < _STALLED for row in last):
        other = "the time step" if varied == "cells" else "the mesh"
        sentence += f" That is hardly a fall: {other} may set the error, or the levels are coarse."
    if not last:
        sentence = f"Against {against}; an order needs two levels with errors above 0."
    return {"rows": rows, "sentence": sentence}
