"""Where a run's rows and snapshots go: to a folder, or to memory."""

import json
import os
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ecotone.errors import InputError
from ecotone.habitat.nodes import Nodes
from ecotone.parallel import agreed, on_root, reduced
from ecotone.results import xdmf
from ecotone.results.checkpoint import physics
from ecotone.results.folder import CHECKPOINT, FORMAT_VERSION, Folder
from ecotone.results.result import RUN, SCENARIO, SERIES, Result, open_run
from ecotone.results.shared import FieldFiles
from ecotone.scenario.scenario import Scenario
from ecotone.stepping.space import Space
from ecotone.stepping.stepper import Moment, Saved, Stepper
from ecotone.version import VERSION

FILES = [SCENARIO, RUN, SERIES, xdmf.INDEX, xdmf.POINTS, CHECKPOINT, "report.html"]


def versions() -> dict[str, str]:
    import dolfinx
    import numba
    from petsc4py import PETSc

    return {
        "ecotone": VERSION,
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "numpy": np.__version__,
        "numba": numba.__version__,
    }


def _mesh_of(nodes: Nodes) -> tuple[np.ndarray, np.ndarray]:
    return nodes.points, nodes.linear_cells()


class MemoryRecorder:
    def __init__(self, space: Space, columns: list[str]) -> None:
        self.space, self.columns = space, columns
        self.rows: list[np.ndarray] = []
        self.snapshots: dict[float, np.ndarray] = {}
        self.info: dict[str, Any] = {}

    def row(self, values: np.ndarray) -> None:
        self.rows.append(values)

    def snapshot(self, moment: Moment) -> None:
        self.snapshots[moment.t] = self.space.gathered(moment.fields)

    def checkpoint(self, stepper: Stepper, reached: float) -> None:
        """Memory does not outlive the process."""

    def describe(self, info: dict[str, Any]) -> None:
        self.info = info

    def result(self) -> Result:
        nodes, stored = self.space.comm.bcast(self.space.nodes), list(self.snapshots.values())
        series = dict(zip(self.columns, np.array(self.rows).T, strict=True))
        # No lambda: a well-mixed run's result is pickled for the other ranks.
        readers = stored.__getitem__, partial(_mesh_of, nodes)
        return Result(series, self.info, None, list(self.snapshots), *readers)


class FolderRecorder:
    """Collective. `folder` exists on rank 0 only. `facts` are a checkpoint's, to go on from."""

    def __init__(
        self,
        scenario: Scenario,
        space: Space,
        columns: list[str],
        folder: Folder | None,
        facts: dict[str, Any] | None,
    ) -> None:
        self.space, self.comm, self.folder = space, space.comm, folder
        self.path: Path = self.comm.bcast(folder and folder.path.absolute())
        self.files = FieldFiles(space)
        self.times: list[float] = facts["snapshots"] if facts else []
        self._index: xdmf.Index | None = None
        self._bytes: int = facts["series_bytes"] if facts else 0
        with agreed(self.comm):
            if folder:
                self._physics = physics(scenario)
                self._open(folder, scenario, columns, facts is not None)

    def _open(self, folder: Folder, scenario: Scenario, columns: list[str], resumed: bool) -> None:
        nodes = self.space.nodes
        assert nodes
        if resumed:
            self._require_whole(nodes.points)
        folder.write(SCENARIO, scenario.to_toml())
        if resumed:  # what was written after the checkpoint will be written again
            os.truncate(folder.file(SERIES), self._bytes)
        else:
            self._bytes = folder.write(SERIES, ",".join(columns) + "\n").stat().st_size
        if nodes.dimension:
            self._index = xdmf.Index(folder, nodes, scenario.species, self.times)
            number = len(self.times)
            while (later := xdmf.snapshot_name(number)) in folder.written:
                folder.file(later).unlink(missing_ok=True)
                number += 1

    def _require_whole(self, points: np.ndarray) -> None:
        names = [SERIES, *map(xdmf.snapshot_name, range(len(self.times)))]
        lost = [name for name in names if not (self.path / name).exists()]
        if lost or (self.path / SERIES).stat().st_size < self._bytes:
            raise InputError(
                f"--resume: {self.path / (lost or names)[0]} is missing or cut short;"
                " restore it, or start again with --overwrite"
            )
        if points.size:
            stored = np.load(self.path / xdmf.POINTS)[:, : points.shape[1]]
            if stored.shape != points.shape or np.ptp(stored - points) > 1e-9 * np.ptp(points):
                raise InputError("domain: now gives another mesh; start again with --overwrite")

    def row(self, values: np.ndarray) -> None:
        with agreed(self.comm):
            if self.folder:
                line = (",".join(map(repr, values.tolist())) + "\n").encode()
                try:
                    with (self.path / SERIES).open("ab") as file:
                        file.write(line)
                except OSError:
                    os.truncate(self.path / SERIES, self._bytes)  # no half rows
                    raise
                self._bytes += len(line)

    def _register(self, name: str) -> Path:
        with agreed(self.comm):
            if self.folder:
                self.folder.file(name)
        return self.path / name

    def snapshot(self, moment: Moment) -> None:
        self.files.write(self._register(xdmf.snapshot_name(len(self.times))), moment.fields)
        with agreed(self.comm):
            if self._index:
                self._index.add(moment.t)
        self.times.append(moment.t)

    def checkpoint(self, stepper: Stepper, reached: float) -> None:
        """`reached` is the time of the last output."""
        saved, trailer = stepper.save(), b""
        sums = reduced(self.comm, saved.sums)
        with agreed(self.comm):
            if self.folder:
                with (self.path / SERIES).open("ab") as file:
                    os.fsync(file.fileno())
                facts = {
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

    def restore(self, stepper: Stepper, facts: dict[str, Any]) -> None:
        sums = np.array(facts["sums"]) * (self.comm.rank == 0)
        stepper.restore(Saved(facts["stepper"], sums, self.files.read(self.path / CHECKPOINT)))

    def describe(self, info: dict[str, Any]) -> None:
        with agreed(self.comm):
            if self.folder:
                self.folder.write_json(RUN, info)
                if self._index:
                    self._index.finish()

    def result(self) -> Result:
        return on_root(self.comm, lambda: open_run(self.path))
