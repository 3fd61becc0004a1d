"""Observations as arrays: when and where each row was taken, and what it found."""

import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from ecotone.errors import InputError, suggest, warn
from ecotone.formulas.expression import SPACE, ZERO, Expr, evaluate
from ecotone.habitat.data.gaps import fill_values, warn_of_fill, without_fills
from ecotone.habitat.data.sheets import Sheet, read_sheet
from ecotone.habitat.data.soundings import GLOBE, PLANE, axis_columns
from ecotone.habitat.data.stamps import DATE_NAMES, PARTS, row_dates
from ecotone.habitat.data.tables import elapsed, time_columns
from ecotone.habitat.data.timing import SLACK
from ecotone.habitat.frame import DEGREES
from ecotone.habitat.mesh.geometry import Geometry, reference_coordinates
from ecotone.habitat.sampling import Sampler
from ecotone.habitat.survey import Habitat, require_axes
from ecotone.inputs.values import Observed, Setup

_NEAREST = 8, 200  # cells, by their centres, in which a place is looked for
_SHORE = 0.25  # of a cell: its straight edge cuts this much off a curved shore
_TIME_TITLES = ("t", "time", "days", "week", *DATE_NAMES, *chain(*PARTS.values()))


@dataclass(eq=False)
class Rows:
    """Of one set. `times` are on the steppers' clock. `places` may have no columns."""

    name: str
    habitat: Habitat
    times: np.ndarray
    places: np.ndarray
    values: np.ndarray
    lines: np.ndarray
    columns: Mapping[Any, np.ndarray]  # by name; a test of text by (name, text)
    _known: dict[Expr, np.ndarray] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, kept: np.ndarray) -> "Rows":
        times, places, values, lines = (
            each[kept] for each in (self.times, self.places, self.values, self.lines)
        )
        columns = {name: column[kept] for name, column in self.columns.items()}
        return Rows(self.name, self.habitat, times, places, values, lines, columns)

    def given(self, node: Expr) -> np.ndarray | None:
        """The values of a leaf that no run changes, such as a column, a map or time."""
        if node.args:
            return None
        if node.op == "input":
            return self.columns[node.value[1]]
        if node not in self._known:
            self._known[node] = self._sampled(node)
        return self._known[node]

    def _sampled(self, node: Expr) -> np.ndarray:
        habitat = self.habitat
        if node.op == "region":
            return 1.0 * habitat.regions[node.value][_located(habitat.geometry, self.places)[0]]
        sampler = Sampler(habitat.data, partial(np.asarray, self.places), len(self))
        if node.op != "changing":
            return np.asarray(sampler(node, self.times))
        found = np.empty(len(self))
        for t in np.unique(self.times):
            found[self.times == t] = sampler.array(node, t)[self.times == t]
        return found


def read_observations(setup: Setup, habitat: Habitat) -> list[Rows]:
    found, problems = [], list[str]()
    for name in setup.observations:
        try:
            found.append(_Reading(name, setup, habitat).rows())
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(*problems)
    return found


def _is_local(tree: Expr) -> bool:
    if tree.args:
        return tree.op != "total" and any(map(_is_local, tree.args))
    return tree.op == "density" or bool(tree.needs & SPACE)


def _as_read(text: str) -> str:
    """Without what the eye passes over: letter case, kinds of space, and how accents are coded."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def _columns(tree: Expr | None) -> set[str]:
    return {name for kind, name in tree.leaves("input") if kind == "column"} if tree else set()


def _measured(observed: Observed) -> set[str]:
    """The columns that `where` and `sigma` treat as amounts, and not as labels or a plain sd."""
    names = _columns(observed.sigma) if observed.sigma and observed.sigma.args else set()
    for node in observed.where.nodes() if observed.where else ():
        if node.op in ("<", "<=") or (node.op == "==" and ZERO in node.args):
            names |= set().union(*(_columns(side) for side in node.args if side.op == "input"))
    return names


class _Reading:
    def __init__(self, name: str, setup: Setup, habitat: Habitat) -> None:
        self.name, self.key, self.setup, self.habitat = name, f"observations.{name}", setup, habitat
        self.observed: Observed = setup.observations[name]
        self.source = setup.place.observations[name]
        self.trees = {f"{self.key}.{part}": tree for part, tree in self.observed.trees().items()}
        require_axes(habitat.geometry, self.trees)
        self.sheet: Sheet = read_sheet(self.key, self.source.file, self.source.sheet)

    def rows(self) -> Rows:
        rows, where = self._all(), self.observed.where
        if where is not None:
            counted = np.broadcast_to(evaluate(where, rows.given), len(rows))
            self._refuse(rows, ~np.isin(counted, (0, 1)), "`where` is neither true nor false here")
            rows = rows[counted == 1]
        if not len(rows):
            raise InputError(f"{self.sheet.place} has no row that counts; check `column`, `where`")
        self._inspect(rows)
        rows.times = rows.times.clip(0, self.setup.clock.end)
        return rows

    def _all(self) -> Rows:
        sheet, source, calendar = self.sheet, self.source, self.setup.place.calendar
        title = source.sheet.column
        value = [self._column(title, "`column`")] if title else sheet.named(self.name)
        used, texts = self._inputs("column"), self._inputs("text")
        axes = [i for words in (*PLANE, *GLOBE, ["z"]) for i in sheet.named(*words)]
        clock = self._clock(value, axes, [*used.values()], [*texts.values()])
        taken = [*clock.values(), *texts.values()]
        column = sheet.single("column", value or self._unclaimed(taken, axes, used))
        values = without_fills(self.key, sheet.numbers([column])[0], source.nodata)
        sheet.rows = [row for row, v in zip(sheet.rows, values, strict=True) if np.isfinite(v)]
        if not sheet.rows:
            raise InputError(f"{sheet.place} has no values; check {self.key}.column")
        if (dates := row_dates(sheet, clock, source.dates, calendar)) is None:
            times = elapsed(sheet.numbers([clock["time"]])[0], sheet.title(clock["time"]), calendar)
        else:
            times = calendar.elapsed(dates)
        columns = dict(zip(used, sheet.numbers(list(used.values())), strict=True))
        columns |= {test: self._matching(i, test[1]) for test, i in texts.items()}
        lines, values = np.array([line for line, _ in sheet.rows]), values[np.isfinite(values)]
        rows = Rows(self.name, self.habitat, times, self._places(column), values, lines, columns)
        self._refuse(rows, np.isnan(times), "has no time; add it")
        self._refuse(rows, np.isnan(rows.places).any(axis=1), "has no position; add it")
        return self._without_gaps(rows, [name for name, i in used.items() if i != column])

    def _inputs(self, kind: str) -> dict[Any, int]:
        """The column of each name, or of each (name, text) that is compared."""
        return {
            name: self._column(
                name[0] if kind == "text" else name,
                f"`{key.rpartition('.')[2]}`",
                None if kind == "text" else self.setup.parameters,
            )
            for key, tree in self.trees.items()
            for own, name in sorted(tree.leaves("input"))
            if own == kind
        }

    def _matching(self, column: int, text: str) -> np.ndarray:
        cells = [cell.strip() for cell in self.sheet.cells(column)]
        found = np.array([_as_read(cell) == _as_read(text) for cell in cells], float)
        if text and not found.any():
            hint = suggest(text, filter(None, dict.fromkeys(cells)))
            warn(f"{self.key}: no row has '{text}' as its {self.sheet.header[column]}; {hint}")
        return found

    def _clock(
        self, value: list[int], axes: list[int], used: list[int], texts: list[int]
    ) -> dict[str, int]:
        """A column that a formula names may still hold the time, unless another might as well."""
        sheet, dated = self.sheet, self.setup.place.calendar.knows_dates
        titled = sheet.named(*_TIME_TITLES)
        aside = [*value, *axes, *(i for i in texts if i not in titled)]
        clock = time_columns(sheet, self.source.time, aside, dated)
        if self.source.time or (time := clock.get("time")) not in used:
            return clock
        free = [i for i in sheet.present if i not in (*aside, *used)]
        if time in titled:
            rivals = [i for i in free if i in titled]
        else:
            rivals = free if value else free[:-1]  # one of them holds the values
        return clock | {"time": sheet.single("time", [clock["time"], *rivals])}

    def _unclaimed(self, taken: list[int], axes: list[int], used: dict[str, int]) -> list[int]:
        """The columns that may hold the values. `where` and `sigma` may name that one too."""
        sheet, observed = self.sheet, self.observed
        rest = [i for i in sheet.present if i not in (*taken, *axes, *used.values())]
        modelled = _columns(observed.model)
        tested = {n: i for n, i in used.items() if i not in (*taken, *axes) and n not in modelled}
        doubtful = [tested[name] for name in sorted(_measured(observed) & {*tested})]
        if len(rest) == 1 and doubtful:
            warn(
                f"{self.key}.column: the values are taken from '{sheet.header[rest[0]]}', and not"
                f" from '{sheet.header[doubtful[0]]}'; give `column` to say which holds them"
            )
        # As a last resort, a column such as y holds the values where the habitat has no such axis.
        spare = [i for axis in "xyz"[self.habitat.geometry.dimension :] for i in sheet.named(axis)]
        return rest or doubtful or sorted({*spare} - {*used.values()})

    def _without_gaps(self, rows: Rows, names: list[str]) -> Rows:
        """A mark in another column is no number either. In `where` it may well be a label."""
        observed, nodata = self.observed, self.source.nodata
        needed = _columns(observed.model) | _columns(observed.sigma)
        for name in names if nodata is not None else sorted(needed.intersection(names)):
            if (gaps := fill_values(rows.columns[name], nodata)).any():
                mark = rows.columns[name][gaps][0]
                if nodata is None:
                    warn_of_fill(self.key, mark)
                warn(
                    f"{self.sheet.place}, line {rows.lines[gaps][0]}: its {name} is {mark:g}, which"
                    f" marks a gap; {gaps.sum():,} such row(s) are left out"
                )
                rows = rows[~gaps]
        return rows

    def _in_header(self, message: str) -> InputError:
        first = self.sheet.rows[0][0]
        line = "line 1" if first <= 2 else f"above line {first}"
        return InputError(f"{self.sheet.place}, {line}: {message}")

    def _column(self, title: str, user: str, names: Mapping[str, Expr] | None = None) -> int:
        if len(found := self.sheet.named(title)) > 1:
            raise self._in_header(f"two columns are called '{title}'; rename one")
        if not found:
            hint = suggest(title, [*filter(None, self.sheet.header), *(names or ())])
            hint += " (text goes in quotes)" * (user == "`where`" and names is not None)
            either = "" if names is None else " or parameter"
            raise self._in_header(f"no column{either} '{title}', which {user} names; {hint}")
        return found[0]

    def _places(self, value: int) -> np.ndarray:
        sheet, geometry = self.sheet, self.habitat.geometry
        dimension, frame = geometry.dimension, geometry.frame
        if not (dimension and any(map(_is_local, self.trees.values()))):
            return np.zeros((len(sheet.rows), 0))
        plane, globe = axis_columns(sheet, (*PLANE, ("z",))[:dimension]), axis_columns(sheet, GLOBE)
        if globe and frame.crs:
            return frame.inward(sheet.numbers(globe).T, DEGREES)
        if not plane or value in plane:
            names = ", ".join("xyz"[:dimension]) + ", or lon, lat" * bool(frame.crs)
            raise self._in_header(
                f"no columns {names} say where the rows lie; add them"
                + ", or give domain.crs for lon and lat" * bool(globe)
                + ", or write total(...) or mean(...) for the whole habitat"
            )
        places = sheet.numbers(plane).T
        if frame.crs and not np.isfinite(_located(geometry, places)[1]).any():
            return frame.inward(places, None)  # in the coordinates of the domain's file
        return places

    def _inspect(self, rows: Rows) -> None:
        observed, end, values = self.observed, self.setup.clock.end, rows.values
        spelt, geometry = self.setup.place.calendar.spelt, self.habitat.geometry
        leave = "or leave it out with `where`"
        self._refuse(
            rows,
            (rows.times < -SLACK * end) | (rows.times + (observed.span or 0) > end * (1 + SLACK)),
            f"{'reaches' if observed.span else 'lies'} outside the run, {spelt(0)} to {spelt(end)};"
            f" change time.start or time.end, {leave}",
        )
        if rows.places.size:
            cut = self.setup.place.domain.shape in ("outline", "disc")
            outside = _located(geometry, rows.places)[1] > (_SHORE if cut else SLACK)
            self._refuse(rows, outside, f"lies outside the habitat; correct it, {leave}")
        if observed.error == "lognormal":
            message = 'lognormal errors need values above 0; use error = "normal" or "poisson",'
            self._refuse(rows, values <= 0, f"{message} {leave}")
        if observed.error == "poisson":
            message = "poisson errors need whole counts, 0 or more; put effort or area in `model`"
            self._refuse(rows, (values < 0) | (values != values.round()), message)
        for name, column in rows.columns.items():
            self._refuse(rows, np.isnan(column), f"has no {name}; add it, or remove the row")
            if observed.sigma and observed.sigma.value == ("column", name):
                self._refuse(rows, column <= 0, f"its sigma, {name}, is not above 0; correct it")

    def _refuse(self, rows: Rows, faulty: np.ndarray, message: str) -> None:
        if count := int(faulty.sum()):
            more = f" (and {count - 1} more)" * (count > 1)
            raise InputError(f"{self.sheet.place}, line {rows.lines[faulty][0]}{more}: {message}")


def _located(geometry: Geometry, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each place's cell, and how far it lies outside that: in cells, and infinite beyond one."""
    from scipy.spatial import KDTree

    tree, cells = KDTree(geometry.centres()), np.zeros(len(places), int)
    distances = np.full(len(places), np.inf)
    for count in _NEAREST:
        if len(lost := np.flatnonzero((distances > SLACK) & np.isfinite(places).all(axis=1))):
            for near in tree.query(places[lost], np.arange(min(count, tree.n)) + 1)[1].T:
                weights = reference_coordinates(geometry.points[geometry.cells[near]], places[lost])
                beyond = np.maximum(-weights.min(axis=1), weights.sum(axis=1) - 1)
                closer = beyond < np.minimum(distances[lost], 1)
                cells[lost[closer]], distances[lost[closer]] = near[closer], beyond[closer]
    return cells, distances
