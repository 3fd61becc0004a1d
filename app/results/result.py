"""A run's results as values."""

import json
import xml.etree.ElementTree as ET
from collections.abc import Callable, Sequence
from datetime import date
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NotRequired, TypedDict

import numpy as np

from ecotone.errors import InputError, needed
from ecotone.inputs.calendar import Calendar
from ecotone.inputs.formats.dates import ISO, parse_date
from ecotone.launcher import prepare_for_mpi
from ecotone.results import xdmf
from ecotone.results.folder import Json, PathLike, require_known_format

RUN, SCENARIO, SERIES = "run.json", "scenario.toml", "series.csv"
Time = float | str | date | np.datetime64
Errors = dict[str, dict[str, float | None]]  # of `--verify`, by species and then by kind


class RunInfo(TypedDict):
    """run.json."""

    format_version: int
    status: str  # "finished", "interrupted" or "failed"
    changed: NotRequired[Json]  # the keys of the method that the run itself has changed
    error: NotRequired[str | Errors]  # why it failed, or the estimates of `--verify`
    warnings: list[str]  # the oldest folders have none
    title: str
    species: list[str]
    scheme: str
    degree: int
    dimension: int
    unit: str | None
    cells: int
    nodes: int
    measure: float
    regions: list[str]
    points: list[str]
    start: NotRequired[float | str]
    time_unit: NotRequired[str]
    t: float
    steps: int
    resumed_at_step: int
    iterations: int
    rejected_steps: NotRequired[int]
    implicit_steps: NotRequired[int]
    ranks: int
    timings: dict[str, float]
    versions: dict[str, str | None]


class Result:
    """Made by `run` and `open_run`.

    `series` maps each column of series.csv to an array, `info` is run.json, and `times` are those
    of the snapshots. Fields are arrays over `points`; `cells` are straight simplices of those.
    """

    def __init__(
        self,
        series: dict[str, np.ndarray],
        info: RunInfo,
        folder: Path | None,
        times: Sequence[float],
        snapshot: Callable[[int], np.ndarray],
        mesh: Callable[[], tuple[np.ndarray, np.ndarray]],
        comm: Any = None,
    ) -> None:
        self.series, self.info, self.folder, self.times = series, info, folder, np.array(times)
        self.species: tuple[str, ...] = tuple(info["species"])
        self._snapshot, self._read_mesh = snapshot, mesh
        # For `functions`: the ranks, the mesh that the run was given, and the space, once made.
        self._comm = comm
        self._given: Any = None
        self._dofs: Any = None

    def __getstate__(self) -> dict[str, object]:
        """Communicators and DOLFINx's objects cannot be pickled."""
        return self.__dict__ | dict.fromkeys(("_comm", "_given", "_dofs"))

    def when(self, t: float) -> str:
        """A time in words: "t = 3", or its date."""
        calendar = Calendar.of(self.info)
        return calendar.spelt(t - calendar.start)

    @cached_property
    def _mesh(self) -> tuple[np.ndarray, np.ndarray]:
        return self._read_mesh()

    @property
    def points(self) -> np.ndarray:
        return self._mesh[0]

    @property
    def cells(self) -> np.ndarray:
        return self._mesh[1]

    def snapshot_number(self, t: Time | None, key: str) -> int:
        """Where a time or date stands in `times`; by default, last. Errors name the `key`."""
        if not self.info["dimension"]:
            raise InputError(f"{key}: this run has no fields; a well-mixed one has only `series`")
        if not len(self.times):
            raise InputError(f"{key}: this run has no fields yet; go on with --resume")
        if t is None:
            return len(self.times) - 1
        calendar, slack = Calendar.of(self.info), 1e-9 * np.abs(self.times).max()
        text = str(t.astype("M8[s]") if isinstance(t, np.datetime64) else t)
        if calendar.origin is not None and ISO.match(text) and (day := parse_date(text)):
            t, slack = float(calendar.elapsed(day)), 0.5 / calendar.seconds  # dates have seconds
        try:
            wanted = float(t)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            wanted = np.nan
        if not np.isfinite(wanted):
            dates = ", or a date like 2020-03-01" if calendar.origin is not None else ""
            raise InputError(f"{key}: '{t}' is not a time of this run; give a number{dates}")
        number = int(np.abs(self.times - wanted).argmin())
        if abs(self.times[number] - wanted) > slack:
            raise InputError(
                f"{key}: none at {self.when(wanted)}; add that time to output.fields_at, or take"
                f" the nearest, t = {self.times[number]:.12g}"
            )
        return number

    def fields(self, t: Time | None = None) -> dict[str, np.ndarray]:
        """Each species' density at one of `times`, or its date; by default, at the last."""
        snapshot = self._snapshot(self.snapshot_number(t, "fields"))
        return dict(zip(self.species, snapshot, strict=True))

    def functions(self, t: Time | None = None) -> dict[str, Any]:
        """Collective. As `fields`, but each a `dolfinx.fem.Function`, all in one space.

        Its mesh is the one that the run was given, or else is built from the stored cells.
        """
        number = self.snapshot_number(t, "functions")
        prepare_for_mpi()
        from ecotone.parallel import shared_errors, world  # MPI starts here, before DOLFINx loads

        comm = world(self._comm)
        with shared_errors(comm):
            mesh, snapshot = self._mesh, self._snapshot(number)
        if self._dofs is None:
            from ecotone.results.interop import ResultSpace

            self._dofs = ResultSpace(*mesh, self.info["degree"], self._given, comm)
        fields = zip(self.species, snapshot, strict=True)
        return {name: self._dofs.function(name, field) for name, field in fields}

    def to_pandas(self) -> Any:
        """series.csv as a DataFrame, indexed by `t`."""
        return needed("pandas", "to_pandas").DataFrame(self.series).set_index("t")

    def to_xarray(self) -> Any:
        """A Dataset: the series over `t`, and each species' field over `time` and `node`."""
        calendar = Calendar.of(self.info)
        variables: dict[str, Any] = {name: ("t", column) for name, column in self.series.items()}
        axes: dict[str, Any] = {n: variables.pop(n) for n in ("t", "date") if n in variables}
        if self.info["dimension"] and len(self.times):
            fields = np.array([self._snapshot(k) for k in range(len(self.times))])
            axes["time"] = self.times if calendar.origin is None else calendar.dates(self.times)
            axes |= {name: ("node", x) for name, x in zip("xyz", self.points.T, strict=False)}
            for k, name in enumerate(self.species):
                taken = name in {*variables, *axes, "node"}
                variables[name + "_density" * taken] = ("time", "node"), fields[:, k]
        attributes = {"title": self.info["title"]}
        return needed("xarray", "to_xarray").Dataset(variables, axes, attributes)

    def __repr__(self) -> str:
        reached = self.when(self.info["t"])
        return f"<Result {self.info['title']!r}: {self.info['status']} at {reached}>"


def with_dates(series: dict[str, np.ndarray], calendar: Calendar) -> dict[str, np.ndarray]:
    if calendar.origin is None:
        return series
    return {"t": series["t"], "date": calendar.dates(series["t"])} | series


def stored_array(path: Path) -> np.ndarray:
    try:
        return np.asarray(np.load(path))
    except (FileNotFoundError, ValueError, EOFError):
        raise InputError(
            f"{path}: is missing or incomplete; restore it, or run again with --overwrite"
        ) from None


def _stored_snapshot(folder: Path, number: int) -> np.ndarray:
    return stored_array(folder / xdmf.snapshot_name(number))


def _stored_mesh(folder: Path, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    if dimension == 0:
        return np.zeros((1, 0)), np.zeros((1, 1), dtype=int)
    return stored_array(folder / xdmf.POINTS)[:, :dimension], stored_array(folder / xdmf.CELLS)


def read_run(folder: PathLike, comm: Any = None) -> Result:
    path = Path(folder).absolute()
    try:
        info = json.loads((path / RUN).read_text("utf-8"))
        require_known_format(info, path / RUN)
        header, *lines = (path / SERIES).read_text("utf-8").split("\n")[:-1]
        columns = {name: k for k, name in enumerate(header.split(",")) if name != "date"}
        table = np.zeros((0, len(columns)))
        if lines:
            table = np.loadtxt(lines, delimiter=",", ndmin=2, usecols=list(columns.values()))
        series = with_dates(dict(zip(columns, table.T, strict=True)), Calendar.of(info))
        times = xdmf.snapshot_times(path)
    except InputError:
        raise
    except (OSError, ValueError, ET.ParseError) as error:
        raise InputError(
            f"{folder}: not a run's folder ({error}); name the one that `run` wrote"
        ) from None
    readers = partial(_stored_snapshot, path), partial(_stored_mesh, path, info["dimension"])
    return Result(series, info, path, times, *readers, comm)
