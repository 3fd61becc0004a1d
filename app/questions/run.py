"""`run`: steps a scenario to its end, and records what it is asked to."""

import json
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from typing import Any, NamedTuple, cast

import numpy as np
from mpi4py import MPI

from ecotone.errors import ComputationError, InputError, Interrupted, collected_warnings, warn
from ecotone.inputs.scenario import Scenario, ScenarioLike, load, setup_of
from ecotone.pages.notebook import Result
from ecotone.parallel import Comm, global_max, on_root, shared_errors, world
from ecotone.questions.answering import gathered
from ecotone.results import result as stored
from ecotone.results.checkpoint import Facts, physics, read_facts, require_same
from ecotone.results.folder import (
    CHECKPOINT,
    FORMAT_VERSION,
    Folder,
    Json,
    PathLike,
    require_resumable,
)
from ecotone.results.interop import Mesh, on_mesh
from ecotone.results.recorder import FILES, FolderRecorder, MemoryRecorder, versions
from ecotone.results.result import RUN, Errors, RunInfo
from ecotone.results.series import Tally
from ecotone.results.shared import claimed
from ecotone.signals import stop_requests
from ecotone.solvers.options import OUTPUT, logging
from ecotone.space.space import Space
from ecotone.steppers.failure import Diverged
from ecotone.steppers.integration import Integration, Reason
from ecotone.steppers.interface import Moment, Resumable
from ecotone.steppers.schedule import Report, Schedule
from ecotone.steppers.simulation import discretise, integrating
from ecotone.steppers.verification import Ending, estimated_errors
from ecotone.steppers.watch import Unsuited, Watch

Progress = Callable[[float, float], None]  # (done, total)
_DRAWN_NODES = 2_000_000  # drawing takes about a kilobyte a node, all on rank 0
_POLL_SECONDS = 0.2
_EXPECTED_ROWS = 20_000  # of a point: so many are worked out and written between two polls


def run(
    scenario: ScenarioLike,
    out: PathLike | None = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    verify: bool = False,
    progress: Progress | None = None,
    comm: Comm | None = None,
    mesh: Mesh | None = None,
) -> Result:
    """Run a scenario on the ranks of `comm`, by default all. Without `out`, no file is written.

    `resume` goes on from the checkpoint in `out`, or starts afresh if there is none. `verify`
    adds each species' `error` to the result's `info`, from finer runs. A DOLFINx `mesh` takes the
    place of that of [domain], and its ranks are then the default.
    """
    if mesh is not None:
        with on_mesh(scenario, mesh, comm) as (scenario, given, comm):
            result = run(
                scenario, out, resume=resume, overwrite=overwrite, verify=verify,
                progress=progress, comm=comm,
            )  # fmt: skip
        result._given = given
        return result
    started, comm = time.perf_counter(), world(comm)
    scenario = on_root(comm, lambda: load(scenario))
    require_resumable(out, resume, overwrite)
    with (
        stop_requests(comm.size == 1) if out is not None else nullcontext(threading.Event()) as stop
    ):
        if setup_of(scenario).place.domain.shape == "point" and comm.size > 1:
            alone = _Job(out, resume, overwrite, verify, progress, MPI.COMM_SELF, stop, started)
            return on_root(comm, lambda: _run(scenario, alone))
        return _run(scenario, _Job(out, resume, overwrite, verify, progress, comm, stop, started))


class _Job(NamedTuple):
    out: PathLike | None
    resume: bool
    overwrite: bool
    verify: bool
    progress: Progress | None
    comm: Comm
    stop: threading.Event
    started: float


class _Earlier(NamedTuple):
    """The run that is resumed: its checkpoint's facts, and what run.json adds."""

    facts: Facts
    changed: Json
    warnings: list[str]
    timings: dict[str, float]


def _run(scenario: Scenario, job: _Job) -> Result:
    # Everything that can refuse the input comes before anything old is removed.
    with (
        collected_warnings() as warnings,
        logging(setup_of(scenario).method.petsc, job.comm),
        claimed(job.comm, job.out, "run", FILES, job.resume or job.overwrite, scenario) as folder,
    ):
        earlier = on_root(job.comm, lambda: _checkpoint(folder, scenario) if job.resume else None)
        changes = earlier.changed if earlier else {}
        warnings += earlier.warnings if earlier else []
        while True:
            try:
                return _attempt(scenario, changes, folder, earlier, job, warnings)
            except Unsuited as found:
                changes = changes | found.changes
                keys = ", ".join(f"{key} = {json.dumps(value)}" for key, value in changes.items())
                warn(f"{found}; no scheme was named, so the run starts again with {keys}")


def _attempt(
    scenario: Scenario,
    changes: Json,
    folder: Folder | None,
    earlier: _Earlier | None,
    job: _Job,
    warnings: list[str],
) -> Result:
    """`changes` are those that the run itself has made to the method."""
    facts = earlier.facts if earlier else None
    free, comm = not (setup_of(scenario).method.named or facts), job.comm
    scenario = on_root(comm, lambda: load(scenario, changes))
    equations = discretise(setup := setup_of(scenario), comm)
    tally, space, watch = Tally(equations), equations.space, Watch(equations, setup, free)
    with integrating(equations, setup) as integration:
        recorder: FolderRecorder | MemoryRecorder = MemoryRecorder(space, tally.columns)
        if job.out is not None:
            recorder = FolderRecorder(scenario, space, tally.columns, folder, facts)
            if facts:
                recorder.restore(integration, facts)
        running = _Run(scenario, watch, integration, tally, recorder, job.started)
        running.changes, running.warnings = changes, warnings
        for name, seconds in earlier.timings.items() if earlier else ():
            running.seconds[name] += seconds
        schedule = Schedule(setup, space.dimension, pictured=job.out is not None)
        running.go(schedule, facts["reached"] if facts else -1.0, job.stop, job.progress)
        if job.verify:
            ending = _ending(recorder.result(), space)
            running.describe("finished", estimated_errors(setup, space, ending, job.stop))
    result = Result.of(recorder.result())
    with shared_errors(comm):
        if folder and space.habitat:
            _publish(folder, result, space.habitat, setup.output.report, comm.size)
    return result


def _ending(result: stored.Result, space: Space) -> Ending:
    """From the results, since a finished run that is resumed takes no step."""
    totals = np.array([result.series[f"{name}_total"][-1] for name in result.species])
    if not space.dimension:
        return Ending(totals, totals[:, None])
    with shared_errors(space.comm):
        fields = np.array([field[space.ids] for field in result.fields().values()])
    return Ending(totals, fields)


def _checkpoint(folder: Folder | None, scenario: Scenario) -> _Earlier | None:
    assert folder
    info = json.loads((folder.path / RUN).read_bytes()) if (folder.path / RUN).exists() else {}
    if not (folder.path / CHECKPOINT).exists():
        if info.get("status") == "finished":
            raise InputError(
                f"--resume: {folder.path} has no checkpoint; start again with --overwrite"
            )
        return None
    facts = read_facts(folder.path / CHECKPOINT)
    changed = {} if setup_of(scenario).method.named else info.get("changed", {})
    require_same(facts["physics"], physics(load(scenario, changed)))
    reached = max(facts["reached"], facts["stepper"]["t"])
    if setup_of(scenario).clock.end < reached * (1 - 1e-12):
        when = setup_of(scenario).place.calendar.spelt(reached, 10).removeprefix("t = ")
        raise InputError(f"time.end: the run has reached {when} already; give a later end")
    return _Earlier(facts, changed, info.get("warnings", []), info.get("timings", {}))


def _publish(folder: Folder, result: Result, habitat: Any, pictures: bool, ranks: int) -> None:
    mapped = habitat.geometry.dimension == 2 and (habitat.geometry.frame.crs or habitat.data.maps)
    if (mapped or pictures) and ranks > 1 and result.info["nodes"] > _DRAWN_NODES:
        warn(
            "output.report: the mesh is too large to gather for pictures or a GeoTIFF; to draw"
            f" them, run `ecotone run {folder.path} --resume` on one rank with the memory for it"
        )
        return
    if mapped:
        from ecotone.results.geotiff import write_geotiff

        write_geotiff(folder, result, habitat)
    if pictures:
        from ecotone.pages.browser.grid import outlines
        from ecotone.pages.commands.run import OUTLINES
        from ecotone.pages.report import write_report

        if habitat.regions or habitat.points:
            folder.write(OUTLINES, json.dumps(outlines(habitat)))
        write_report(folder)


class _Run:
    """Records an integration."""

    def __init__(
        self,
        scenario: Scenario,
        watch: Watch,
        integration: Integration[Resumable],
        tally: Tally,
        recorder: FolderRecorder | MemoryRecorder,
        started: float,
    ) -> None:
        self.scenario, self.setup, self.space = scenario, setup_of(scenario), watch.space
        self.integration, self.stepper = integration, integration.stepper
        self.tally, self.recorder = tally, recorder
        self.reached, self.first_step = -1.0, self.stepper.steps
        self.seconds = {"setup": time.perf_counter() - started, "stepping": 0.0, "output": 0.0}
        self.lows = np.array([tally.columns.index(f"{name}_min") for name in scenario.species])
        self.watch, self.changes = watch, Json()
        self.warnings: list[str] = []

    def go(
        self, schedule: Schedule, reached: float, stop: threading.Event, progress: Progress | None
    ) -> None:
        self.reached = reached
        self.describe("interrupted")  # which is what a kill would leave
        try:
            self.integrate(schedule, stop, progress)
        except ComputationError as error:
            if isinstance(error, Diverged):
                self.watch.failed()
            with suppress(ComputationError):
                self.describe("failed", str(error))
            raise
        self.describe("finished")

    def integrate(
        self, schedule: Schedule, stop: threading.Event, progress: Progress | None
    ) -> None:
        """It pauses often enough to heed a signal, to save a checkpoint and to show progress."""
        integration, stepper = self.integration, self.integration.stepper
        if not schedule.spatial and schedule.counts()[0] <= _EXPECTED_ROWS:
            stepper.expect(schedule.times())
        integration.pause_after = 1
        resumed_at = saved_at = time.perf_counter()
        for reason, moment in integration.stops(self.report_times(schedule)):
            if reason is Reason.BEFORE_EVENTS:
                continue
            stopped_at = time.perf_counter()
            if reason is Reason.OUTPUT:
                with OUTPUT:
                    self.record(self.report, moment)
            timings = [stopped_at - resumed_at, stopped_at - saved_at, stop.is_set()]
            spent, unsaved, stopping = global_max(self.space.comm, timings)
            if reason is Reason.PAUSE or spent > 2 * _POLL_SECONDS:
                factor = min(4, _POLL_SECONDS / max(spent, 1e-6))
                integration.pause_after = max(1, int(factor * integration.pause_after))
            stopping = stopping and self.reached < schedule.end
            if stopping or unsaved >= self.setup.output.checkpoint_seconds:
                with OUTPUT:
                    self.recorder.checkpoint(integration, self.reached)
                saved_at = time.perf_counter()
            self.seconds["stepping"] += stopped_at - resumed_at
            self.seconds["output"] += time.perf_counter() - stopped_at
            if stopping:
                self.describe("interrupted")
                when = self.space.data.calendar.spelt(stepper.t, 10)
                raise Interrupted(f"stopped at {when}; go on with --resume")
            if progress:
                progress(max(stepper.t, self.reached), schedule.end)
            resumed_at = time.perf_counter()
        self.recorder.checkpoint(integration, self.reached)

    def report_times(self, schedule: Schedule) -> Iterator[float]:
        """Each is that of `report`, while the loop is on its way there."""
        reports = schedule.after(self.reached, self.stepper.t)
        while report := next(reports, None):
            self.report = report
            yield report.t
            if self.reached > report.t:  # several rows came at once
                reports = schedule.after(self.reached)

    def record(self, report: Report, moment: Moment) -> None:
        if report.row:
            self.recorder.rows(rows := self.tally.rows(moment))
            self.watch(moment, rows[:, self.lows], rows[:, self.lows + 1])
        if report.snapshot:
            self.recorder.snapshot(moment)
        self.reached = float(moment.t[-1]) if np.ndim(moment.t) else report.t

    def describe(self, status: str, error: str | Errors | None = None) -> None:
        space, method = self.space, self.setup.method
        info = {
            "format_version": FORMAT_VERSION,
            "status": status,
            **({"changed": self.changes} if self.changes else {}),
            **({} if error is None else {"error": error}),
            "warnings": gathered(space.comm, self.scenario, self.warnings),
            "title": self.scenario.title,
            "species": list(self.scenario.species),
            "scheme": method.scheme.name,
            "degree": method.degree,
            "dimension": space.dimension,
            "unit": space.unit,
            "cells": space.cell_count,
            "nodes": space.node_count,
            "measure": space.measure,
            "regions": list(space.regions),
            "points": list(space.named_points),
            **space.data.calendar.facts(),
            "t": space.data.calendar.shown(max(self.reached, self.stepper.t)),
            "steps": self.stepper.steps,
            "resumed_at_step": self.first_step,
            **self.stepper.statistics(),
            "ranks": space.comm.size,
            "timings": dict(self.seconds),
            "versions": dict(versions()),
        }
        self.recorder.describe(cast(RunInfo, info))  # the calendar and the stepper add their own
