"""`converge`: errors on a sequence of meshes or steps, and their order."""

import heapq
import math
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import groupby
from typing import cast

import numpy as np

from ecotone.errors import InputError
from ecotone.formulas.expression import leaf
from ecotone.formulas.printing import latex_text
from ecotone.formulas.symbolic import NotDifferentiable, derivative
from ecotone.habitat.survey import survey
from ecotone.inputs.scenario import Changes, Scenario, ScenarioLike, load, setup_of
from ecotone.parallel import Comm, global_max, on_root, reduced, world
from ecotone.questions.answering import Files, answering
from ecotone.questions.run import Progress
from ecotone.results.answer import Tabulated
from ecotone.results.folder import PathLike, Row
from ecotone.steppers.interface import Moment
from ecotone.steppers.simulation import discretise, integrating
from ecotone.steppers.verification import transfer

NORMS = ("l2_final", "h1_norm", "h1_seminorm", "l2_max")
_STALLED = 0.5  # half the order of the least accurate scheme
_ADAPTIVE_SAMPLES = 50
_REHEARSED = 3  # steps: enough to get past a scheme's start
_FILES = ["errors.json", "errors.csv", "errors.tex", "errors.png"]
_HEADINGS = {
    "l2_final": r"$\|e(T)\|_{L^2}$",
    "l2_max": r"$\|e\|_{L^\infty(L^2)}$",
    "h1_norm": r"$\|e\|_{L^2(H^1)}$",
}


def converge(
    scenario: ScenarioLike,
    *,
    cells: Sequence[int] | None = None,
    steps: Sequence[int] | None = None,
    reference: int | None = None,
    extrapolated: bool = False,
    out: PathLike | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    comm: Comm | None = None,
) -> Tabulated:
    """Errors against `exact`, or else against a run with `reference` cells or steps.

    `cells` are counted along x, and `steps` to time.end. Returns `rows` as in errors.csv.
    `extrapolated` adds `h1_extrapolated`: as `h1_seminorm`, but of the error of 2 u^n - u^(n-1)
    at t^(n+1), which is what DBDF-2 puts into the reactions.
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
        for count in counts if varied == "cells" else counts[:1]:
            _rehearse(scenario, varied, count, comm)
        levels = [_Level(scenario, varied, count, comm, stack) for count in counts]
        finer = None if reference is None else _Level(scenario, varied, reference, comm, stack)
        meters = [_Meter(level, finer, extrapolated) for level in levels]
        merged = heapq.merge(*(level.times(k) for k, level in enumerate(levels)))
        for t, due in groupby(merged, key=lambda entry: entry[0]):
            truth = finer.integration.reach(t) if finer else None
            for _, k in due:
                meters[k].add(levels[k].reach(t), truth)
            if progress:
                progress(t, levels[0].setup.clock.end)
        answer = _answer(scenario, varied, meters, reference)
        rows = answer["rows"]
        files: Files = {"errors.csv": rows, "errors.tex": _latex(rows)}
        return cast(Tabulated, record.keep(answer, files))


def _rehearse(scenario: Scenario, varied: str, count: int, comm: Comm) -> None:
    """Loops are compiled when a step first needs them, and that must not count as its seconds."""
    with ExitStack() as stack:
        level = _Level(scenario, varied, count, comm, stack)
        level.integration.pause_after = _REHEARSED
        for stop in level.integration.stops([level.setup.clock.end]):
            if stop.moment.t > 0:
                break


class _Level:
    def __init__(
        self, scenario: Scenario, varied: str, count: int, comm: Comm, stack: ExitStack
    ) -> None:
        base = setup_of(scenario)
        changes: Changes = {"time.step": base.clock.end / count}
        if varied == "cells":
            changes = on_root(comm, lambda: _with_cells(scenario, count))
        self.setup = setup = setup_of(scenario.replace(changes))
        self.count, self.equations = count, discretise(setup, comm)
        self.integration = stack.enter_context(
            integrating(self.equations, setup, varied == "steps")
        )
        self.stepper = self.integration.stepper
        free = setup.method.scheme.adaptive and varied == "cells"
        self.step = setup.clock.end / _ADAPTIVE_SAMPLES if free else setup.clock.step or 0.0
        self.cells = count if varied == "cells" else next(iter(setup.place.domain.cells), None)
        self.seconds = 0.0

    def reach(self, t: float) -> Moment:
        started = time.perf_counter()
        moment = self.integration.reach(t)
        self.seconds += time.perf_counter() - started
        return moment

    def times(self, label: int) -> Iterator[tuple[float, int]]:
        end = self.setup.clock.end
        for k in range(1, math.ceil(end / self.step - 1e-6)):
            yield float(f"{k * self.step:.15g}"), label
        yield end, label


def _with_cells(scenario: Scenario, count: int) -> Changes:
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

    def __init__(self, level: _Level, finer: _Level | None, extrapolated: bool) -> None:
        self.level = level
        self.extrapolation = _Extrapolation(level.equations.initial()) if extrapolated else None
        self.space = space = level.equations.space
        self.rule = space.quadrature(2 * space.degree + (0 if finer else 2))
        self.sums = np.zeros((2, len(level.equations.names)))
        self.last, self.worst, self.t = (
            np.zeros_like(self.sums[0]),
            np.zeros_like(self.sums[0]),
            0.0,
        )
        self.added, self.transfer = 0, transfer(finer.equations.space if finer else space, space)
        self.sampler, self.exact = self.rule.sampler(space.data), []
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
        finer = self.transfer(truth.fields) if truth else None
        squares = self._squares(moment.fields, finer, moment.t)
        if self.extrapolation:
            if self.added:
                guess = self.extrapolation.at(moment.t)
                gradients = self._squares(guess, finer, moment.t)[1]
                self.extrapolation.sums += (moment.t - self.t) * gradients
            self.extrapolation.add(moment)
        # As in Mohebujjaman et al., the start-up steps are not counted.
        self.added += 1
        if self.added >= self.level.setup.method.scheme.levels:
            self.sums += (moment.t - self.t) * squares
        self.last, self.worst, self.t = squares[0], np.maximum(self.worst, squares[0]), moment.t

    def _squares(self, fields: np.ndarray, finer: np.ndarray | None, t: float) -> np.ndarray:
        """For each species, the integrals of the squared error and of its squared gradient."""
        rule, squares = self.rule, np.zeros_like(self.sums)
        for i, field in enumerate(fields if finer is None else fields - finer):
            for k, error in enumerate([rule.interpolate(field), *rule.gradient(field)]):
                if finer is None:
                    error -= self.sampler(self.exact[i][k], t)
                squares[min(k, 1), i] += rule.integral(error * error)
        return np.asarray(reduced(self.space.comm, squares))

    def norms(self) -> dict[str, list[float]]:
        sums = (self.last, self.sums.sum(axis=0), self.sums[1], self.worst)
        squares = dict(zip(NORMS, sums, strict=True))
        if self.extrapolation:
            squares["h1_extrapolated"] = self.extrapolation.sums
        return {norm: np.sqrt(values).tolist() for norm, values in squares.items()}


class _Extrapolation:
    """The straight line through the last two densities."""

    def __init__(self, initial: np.ndarray) -> None:
        self.t, self.fields, self.slope = 0.0, initial, np.zeros_like(initial)
        self.sums = np.zeros(len(initial))

    def add(self, moment: Moment) -> None:
        self.slope = (moment.fields - self.fields) / (moment.t - self.t)
        self.t, self.fields = moment.t, moment.fields.copy()

    def at(self, t: float) -> np.ndarray:
        return np.asarray(self.fields + (t - self.t) * self.slope)


def _answer(
    scenario: Scenario, varied: str, meters: list[_Meter], reference: int | None
) -> Tabulated:
    rows = []
    for before, meter in zip([None, *meters], meters, strict=False):
        level = meter.level
        seconds = float(global_max(meter.space.comm, level.seconds))
        for i, name in enumerate(scenario.species):
            errors = {norm: values[i] for norm, values in meter.norms().items()}
            row: Row = {
                "cells": level.cells,
                "steps": level.stepper.steps,
                "species": name,
            }
            if level.stepper.t < level.setup.clock.end * (1 - 1e-9):
                row["steps"] = level.stepper.steps + 1  # the short one at the end
            rates: Row = {f"{norm}_rate": None for norm in errors}
            for norm, error in errors.items():
                if before and error > 0 and (coarser := before.norms()[norm][i]) > 0:
                    finer_by = level.count / before.level.count
                    rates[f"{norm}_rate"] = math.log(coarser / error, finer_by)
            rows.append(row | errors | rates | {"seconds": round(seconds, 6)})
    against = f"a run with {reference} {varied}" if reference else "the exact solution"
    last = [row for row in rows[-len(scenario.species) :] if row["l2_final_rate"] is not None]
    orders = ", ".join(f"{row['l2_final_rate']:z.2f} for {row['species']}" for row in last)
    sentence = f"Against {against}, the final L2 error falls with order {orders}."
    if any(row["l2_final_rate"] < _STALLED for row in last):
        other = "the time step" if varied == "cells" else "the mesh"
        sentence += f" That is hardly a fall: {other} may set the error, or the levels are coarse."
    if not last:
        sentence = f"Against {against}; an order needs two levels with errors above 0."
    return {"rows": rows, "sentence": sentence, "warnings": []}


def _latex(rows: list[Row]) -> str:
    """A tabular that needs no package, with one block for each species."""
    headings = ["species", "cells", "steps"]
    headings += [cell for heading in _HEADINGS.values() for cell in (heading, "order")]
    lines = [rf"\begin{{tabular}}{{l{'r' * len(headings)}}}", r"\hline"]
    lines += [" & ".join([*headings, "seconds"]) + r" \\", r"\hline"]
    for name in dict.fromkeys(row["species"] for row in rows):
        lines += [_latex_row(row) for row in rows if row["species"] == name] + [r"\hline"]
    return "\n".join([*lines, r"\end{tabular}", ""])


def _latex_row(row: Row) -> str:
    cells = [latex_text(row["species"]), str(row["cells"] or "--"), str(row["steps"])]
    for norm in _HEADINGS:
        digits, _, power = f"{row[norm]:.3e}".partition("e")
        cells.append(rf"${digits} \times 10^{{{int(power)}}}$" if row[norm] else "$0$")
        cells.append("--" if (rate := row[f"{norm}_rate"]) is None else f"${rate:z.2f}$")
    return " & ".join([*cells, f"{row['seconds']:.3f}"]) + r" \\"
