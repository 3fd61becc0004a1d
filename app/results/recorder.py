"""Where a run's rows and snapshots go: to a folder, or to memory."""

import json
import os
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from ecotone.errors import InputError
from ecotone.habitat.mesh.nodes import Nodes
from ecotone.inputs.scenario import Scenario, setup_of
from ecotone.inputs.values import Setup
from ecotone.parallel import global_max, on_root, reduced, shared_errors
from ecotone.results import xdmf
from ecotone.results.checkpoint import Facts, physics
from ecotone.results.folder import CHECKPOINT, FORMAT_VERSION, GIVEN_MESH, Folder
from ecotone.results.result import RUN, SCENARIO, SERIES, Result, RunInfo, read_run, with_dates
from ecotone.results.shared import FieldFiles, write_together
from ecotone.space.space import Space
from ecotone.steppers.integration import Integration
from ecotone.steppers.interface import Moment, Resumable, Saved
from ecotone.steppers.schedule import Schedule
from ecotone.version import VERSION

FILES = [SCENARIO, RUN, SERIES, xdmf.INDEX, xdmf.POINTS, CHECKPOINT, "report.html", GIVEN_MESH]


@cache
def versions() -> dict[str, str | None]:
    import dolfinx
    from petsc4py import PETSc

    return {
        "ecotone": VERSION,
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "numpy": np.__version__,
        "numba": None,  # a key of format 1, though nothing uses it
    }


def _mesh_of(count: int, patches: list[tuple[Nodes, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    points = np.empty((count, patches[0][0].dimension))
    for nodes, ids in patches:
        points[ids] = nodes.points
    return points, np.concatenate([ids[nodes.linear_cells()] for nodes, ids in patches])


def _date_precision(setup: Setup) -> Any:
    """Days if every row falls on a midnight, and seconds if not."""
    calendar = setup.place.calendar
    if calendar.origin is None:
        return None
    dates = calendar.dates([0, Schedule(setup, 0, pictured=False).series_every, setup.clock.end])
    return "D" if np.all(dates == dates.astype("M8[D]")) else "s"


def _require_header(series: Path, header: str) -> None:
    with series.open(encoding="utf-8", errors="replace") as file:
        if file.readline() != header:
            raise InputError(
                f"--resume: {series} has other columns than this run would add to it; restore"
                " that file, or start again with --overwrite"
            )


def _store_scenario(folder: Folder, scenario: Scenario) -> None:
    """A mesh given in Python has no file of the user's, so it lives and moves with the folder."""
    tables, mesh = scenario.to_dict(), setup_of(scenario).place.domain.file
    if mesh and mesh.name == GIVEN_MESH:
        folder.write(GIVEN_MESH, mesh.read_bytes())
        tables["domain"]["file"] = GIVEN_MESH
    else:
        folder.remove(GIVEN_MESH)
    folder.write_scenario(SCENARIO, tomli_w.dumps(tables))


class MemoryRecorder:
    info: RunInfo  # once it has been described

    def __init__(self, space: Space, columns: list[str]) -> None:
        self.space, self.columns = space, columns
        self.tables: list[np.ndarray] = []
        self.snapshots: dict[float, np.ndarray] = {}

    def rows(self, table: np.ndarray) -> None:
        self.tables.append(table)

    def snapshot(self, moment: Moment) -> None:
        self.snapshots[self.space.data.calendar.shown(moment.t)] = self.space.gathered(
            moment.fields
        )

    def checkpoint(self, integration: Integration[Resumable], reached: float) -> None:
        """Memory does not outlive the process."""

    def describe(self, info: RunInfo) -> None:
        self.info = info

    def result(self) -> Result:
        space, stored = self.space, list(self.snapshots.values())
        own = space.nodes, space.node_ids
        patches = space.comm.allgather(own) if space.comm.size > 1 else [own]
        series = dict(zip(self.columns, np.concatenate(self.tables).T, strict=True))
        series = with_dates(series, space.data.calendar)
        # No lambda: a well-mixed run's result is pickled for the other ranks.
        readers = stored.__getitem__, partial(_mesh_of, space.node_count, patches)
        return Result(series, self.info, None, list(self.snapshots), *readers, space.comm)


class FolderRecorder:
    """Collective. `folder` exists on rank 0 only. `facts` are a checkpoint's, to go on from.

    Without them, it removes the earlier results.
    """

    def __init__(
        self,
        scenario: Scenario,
        space: Space,
        columns: list[str],
        folder: Folder | None,
        facts: Facts | None,
    ) -> None:
        self.space, self.comm, self.folder = space, space.comm, folder
        self.path: Path = self.comm.bcast(folder and folder.path.absolute())
        self.files, self.calendar = FieldFiles(space), space.data.calendar
        self._precision = _date_precision(setup_of(scenario))
        self.times: list[float] = facts["snapshots"] if facts else []
        self._index: xdmf.Index | None = None
        self._bytes: int = facts["series_bytes"] if facts else 0
        points = self.files.points()
        if facts:
            self._require_whole(points)
        with shared_errors(self.comm):
            if folder:
                self._physics = physics(scenario)
                if not facts:
                    folder.clear()
                self._open(folder, scenario, columns, facts is not None)
        if space.dimension:
            shapes = self._write_mesh(points)
            with shared_errors(self.comm):
                if folder:
                    self._index = xdmf.Index(
                        folder, shapes, scenario.species, list(map(self.calendar.shown, self.times))
                    )

    def _open(self, folder: Folder, scenario: Scenario, columns: list[str], resumed: bool) -> None:
        if self.calendar.origin is not None:
            columns = [columns[0], "date", *columns[1:]]
        header = ",".join(columns) + "\n"
        if resumed:
            _require_header(folder.path / SERIES, header)
        _store_scenario(folder, scenario)
        if resumed:  # what was written after the checkpoint will be written again
            os.truncate(folder.file(SERIES), self._bytes)
        else:
            self._bytes = folder.write(SERIES, header).stat().st_size
        number = len(self.times)
        while (later := xdmf.snapshot_name(number)) in folder.written:
            copies = xdmf.copy_names(number, len(scenario.species), self.space.node_count)
            for name in folder.written & {later, *copies.values()}:
                folder.file(name).unlink(missing_ok=True)
            number += 1

    def _write_mesh(self, points: np.ndarray) -> dict[str, tuple[int, int]]:
        """Each rank its own rows of each file. Returns their shapes."""
        space, shapes = self.space, {}
        tables = {xdmf.POINTS: np.pad(points, [(0, 0), (0, 3 - space.dimension)])}
        for name, cells in xdmf.cell_tables(space.nodes).items():
            tables[name] = space.node_ids[cells].astype("<i4")
        for name, rows in tables.items():
            shapes[name] = shape = self.comm.allreduce(len(rows)), rows.shape[1]
            first = (self.comm.exscan(len(rows)) or 0) * shape[1]
            write_together(
                self.comm, self._register(name), shape, [(first, np.ascontiguousarray(rows))]
            )
        return shapes

    def _require_whole(self, points: np.ndarray) -> None:
        """`points` are this rank's run of them."""
        space, names = self.space, [SERIES, *map(xdmf.snapshot_name, range(len(self.times)))]
        size = float(global_max(self.comm, np.abs(points).max(initial=0)))
        with shared_errors(self.comm):
            lost = [name for name in names if self.folder and not (self.path / name).exists()]
            if lost or (self.folder and (self.path / SERIES).stat().st_size < self._bytes):
                raise InputError(
                    f"--resume: {self.path / (lost or names)[0]} is missing or cut short;"
                    " restore it, or start again with --overwrite"
                )
            if space.dimension:
                stored = np.load(self.path / xdmf.POINTS, mmap_mode="r")
                run = stored[self.files.first : self.files.last, : space.dimension]
                if (
                    len(stored) != space.node_count
                    or np.abs(run - points).max(initial=0) > 1e-9 * size
                ):
                    raise InputError("domain: now gives another mesh; start again with --overwrite")

    def _line(self, values: list[float]) -> str:
        cells = list(map(repr, values))
        if self.calendar.origin is not None:
            date = self.calendar.dates(values[0])
            cells.insert(1, str(np.datetime_as_string(date, self._precision)))
        return ",".join(cells) + "\n"

    def rows(self, table: np.ndarray) -> None:
        with shared_errors(self.comm):
            if self.folder:
                lines = "".join(map(self._line, table.tolist())).encode()
                try:
                    with (self.path / SERIES).open("ab") as file:
                        file.write(lines)
                except OSError:
                    os.truncate(self.path / SERIES, self._bytes)  # no half rows
                    raise
                self._bytes += len(lines)

    def _register(self, name: str) -> Path:
        with shared_errors(self.comm):
            if self.folder:
                self.folder.file(name)
        return self.path / name

    def snapshot(self, moment: Moment) -> None:
        number, fields = len(self.times), moment.fields
        self.files.write(self._register(xdmf.snapshot_name(number)), fields)
        for row, name in xdmf.copy_names(number, len(fields), self.space.node_count).items():
            self.files.write(self._register(name), fields[row : row + 1])
        with shared_errors(self.comm):
            if self._index:
                self._index.add(self.calendar.shown(moment.t))
        self.times.append(moment.t)

    def checkpoint(self, integration: Integration[Resumable], reached: float) -> None:
        """`reached` is the time of the last output."""
        saved, trailer = integration.save(), b""
        sums = reduced(self.comm, saved.sums)
        with shared_errors(self.comm):
            if self.folder:
                with (self.path / SERIES).open("ab") as file:
                    os.fsync(file.fileno())
                facts: Facts = {
                    "format_version": FORMAT_VERSION,
                    "stepper": saved.facts,
                    "sums": sums.tolist(),
                    "reached": reached,
                    "series_bytes": self._bytes,
                    "snapshots": self.times,
                    "physics": self._physics,
                }
                trailer = json.dumps(facts).encode()
        self.files.write(self._register(CHECKPOINT), saved.fields, trailer)

    def restore(self, integration: Integration[Resumable], facts: Facts) -> None:
        sums = np.array(facts["sums"]) * (self.comm.rank == 0)
        integration.restore(Saved(facts["stepper"], sums, self.files.read(self.path / CHECKPOINT)))

    def describe(self, info: RunInfo) -> None:
        with shared_errors(self.comm):
            if self.folder:
                self.folder.write_json(RUN, info)
                if self._index:
                    self._index.finish()

    def result(self) -> Result:
        result = on_root(self.comm, lambda: read_run(self.path))
        result._comm = self.comm  # which cannot be sent
        return result
