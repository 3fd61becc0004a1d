"""`sweep`: a grid of cases, each run whole on one rank."""

import copy
import hashlib
import itertools
import json
import math
import threading
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypedDict, cast

import numpy as np
from mpi4py import MPI

from ecotone.errors import ComputationError, InputError, Interrupted, warn
from ecotone.formulas.expression import TIME
from ecotone.inputs import limits
from ecotone.inputs.formats.stored import WITH_FILES
from ecotone.inputs.parameters import Parameters
from ecotone.inputs.scenario import Changes, Scenario, ScenarioLike, changed_tables, load, setup_of
from ecotone.inputs.validation import normalised
from ecotone.pages.notebook import answer_of
from ecotone.parallel import Comm, on_root, shared_errors, world
from ecotone.questions.answering import answering
from ecotone.questions.run import Progress, run
from ecotone.results.answer import Tabulated, typed
from ecotone.results.checkpoint import Physics, contents, physics, require_same
from ecotone.results.folder import (
    FORMAT_VERSION,
    Folder,
    PathLike,
    Row,
    require_known_format,
    require_resumable,
    write_whole,
)
from ecotone.signals import stop_requests
from ecotone.steppers.advice import Adviser
from ecotone.steppers.schedule import Schedule

_FILES = ["sweep.json", "sweep.csv", "sweep.png"]
_GOLDEN = (math.sqrt(5) - 1) / 2  # of all numbers, its multiples spread most evenly over a cycle
_ROUND = 2 * 3 * 5  # the primes of round numbers, and so of a season's length in steps
_MISSED = 0.05  # relative: rows whose mean yield is further from the true one have missed a season


class _Subject(TypedDict):
    """What sweep.json holds for a resume."""

    format_version: int
    physics: Physics


def sweep(
    scenario: ScenarioLike,
    vary: Mapping[str, Sequence[Any]],
    *,
    analyse: bool = False,
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: Progress | None = None,
    comm: Comm | None = None,
) -> Tabulated:
    """Every combination of the values in `vary`. Returns `rows` as in sweep.csv.

    `resume` keeps the cases that `out` has finished, even if the grid has grown since.
    """
    comm = world(comm)
    scenario = on_root(comm, lambda: load(scenario))
    cases = _cases(scenario, vary)
    without_fields = scenario.replace({"output.fields_every": None, "output.fields_at": None})
    parameters = Parameters(without_fields, list(vary))
    require_resumable(out, resume, overwrite)
    grid = [f"{key}={','.join(map(typed, normalised(list(vary[key]))))}" for key in vary]
    options = {"--vary": grid, "--analyse": bool(analyse)}
    with (
        answering(comm, out, "sweep", scenario, options, _FILES, resume or overwrite) as record,
        stop_requests(comm.size == 1) as stop,
    ):
        folder = record.folder
        names = on_root(comm, lambda: _file_names(folder, scenario, cases))
        with shared_errors(comm):
            if folder and folder.written and not resume:
                _require_a_sound_case(scenario, cases)
                folder.clear()
        facts, rows = on_root(comm, lambda: _begin(folder, scenario, names, analyse))
        waiting = [k for k in range(len(cases)) if k not in rows]
        mine, found, shown = waiting[comm.rank :: comm.size], {}, time.monotonic()
        with shared_errors(comm):
            for k in mine:
                if (row := _row(parameters, cases[k], analyse, stop)) is None:
                    break
                found[k] = row
                if out is not None:
                    write_whole(Path(out) / names[k], json.dumps(row))
                if folder and time.monotonic() - shown > 10:
                    _write_table(folder, _stored(folder, names))
                    shown = time.monotonic()
                if progress:
                    progress(len(rows) + len(waiting) * len(found) // len(mine), len(cases))
        for part in comm.allgather(found):
            rows |= part
        table = [rows[k] for k in sorted(rows)]
        with shared_errors(comm):
            if folder:
                _write_table(folder, rows)
        if len(rows) < len(cases):
            raise Interrupted(
                f"stopped after {len(rows)} of {len(cases)} cases; go on with --resume"
            )
        failed = [row for row in table if row["status"] == "failed"]
        if len(failed) == len(table):
            raise _all_failed(failed[0]["error"])
        sentence = f"{len(table) - len(failed)} of {len(table)} cases finished"
        sentence += "; the rest are marked failed." if failed else "."
        kept = record.keep({**(facts or {}), "sentence": sentence}, {"sweep.csv": table})
    content: Tabulated = {"rows": table, "sentence": sentence, "warnings": kept["warnings"]}
    return cast(Tabulated, answer_of("sweep", content, kept.files))


def _all_failed(first: object) -> ComputationError:
    return ComputationError(f"every case failed; the first said: {first}")


def _cases(scenario: Scenario, vary: Mapping[str, Sequence[Any]]) -> list[Changes]:
    count = math.prod(map(len, vary.values()))
    if (
        not vary
        or not 0 < count <= limits.SWEEP_CASES
        or any(isinstance(v, str) for v in vary.values())
    ):
        raise InputError(
            f"--vary: makes {count:,} cases; give lists of values for 1 to {limits.SWEEP_CASES:,}"
        )
    cases: list[Changes] = [
        dict(zip(vary, each, strict=True))
        for each in itertools.product(*map(normalised, map(list, vary.values())))
    ]
    # One bad value is a marked row, but a bad key spoils them all.
    problems = None
    for case in cases[:: 1 + count // 50] + cases[-1:]:
        try:
            scenario.replace(case)
            return cases
        except InputError as error:
            problems = problems or error.problems
    raise InputError(*problems or ())


def _file_names(folder: Folder | None, scenario: Scenario, cases: list[Changes]) -> list[str]:
    """Of each case's row. Data files of its own count by content, so an edit makes a new case."""
    if folder is None:
        return []
    shared, names = setup_of(scenario).place.files(), []
    digests: dict[str, dict[str, str]] = {"{}": {}}
    for case in cases:
        naming = {key: value for key, value in case.items() if _may_name_file(key, value)}
        if (choice := json.dumps(naming, default=str)) not in digests:
            try:
                files = setup_of(scenario.replace(case)).place.files()
            except InputError:
                pass  # its row will say why
            else:
                own = {key: path for key, path in files.items() if path != shared.get(key)}
                folder.protect(own.items())
                digests[choice] = contents(own)
        text = json.dumps(case, default=str) + "".join(digests.get(choice, {}).values())
        names.append(f"cases/{hashlib.sha256(text.encode()).hexdigest()[:20]}.json")
    return names


def _may_name_file(key: str, value: Any) -> bool:
    table = key.partition(".")[0].strip(' "').lower()
    return table in ("domain", *WITH_FILES) and not isinstance(value, int | float)


def _require_a_sound_case(scenario: Scenario, cases: list[Changes]) -> None:
    """So that earlier results are not removed for a sweep whose data cannot be read."""
    first = None
    for case in cases:
        try:
            Adviser(setup_of(scenario.replace(case)))
            return
        except InputError as error:
            first = first or error
    raise _all_failed(" ".join(str(first).split()))


def _begin(
    folder: Folder | None, scenario: Scenario, names: list[str], analyse: bool
) -> tuple[_Subject | None, dict[int, Row]]:
    """And the rows that are finished already."""
    if folder is None:
        return None, {}
    setup = setup_of(scenario)
    facts = physics(scenario) | {"time.end": setup.clock.end, "--analyse": analyse}
    facts["output.series_every"] = setup.output.series_every
    if (path := folder.path / "sweep.json").exists():
        stored = json.loads(path.read_text("utf-8"))
        require_known_format(stored, path)
        require_same(stored["physics"], facts)
    subject = _Subject(format_version=FORMAT_VERSION, physics=facts)
    folder.write_json("sweep.json", subject)
    for name in names:
        folder.file(name)
    return subject, {
        k: row for k, row in _stored(folder, names).items() if row["status"] == "finished"
    }


def _stored(folder: Folder, names: list[str]) -> dict[int, Row]:
    paths = enumerate(folder.path / name for name in names)
    return {k: json.loads(path.read_text("utf-8")) for k, path in paths if path.exists()}


def _write_table(folder: Folder, rows: dict[int, Row]) -> None:
    folder.write_csv("sweep.csv", [rows[k] for k in sorted(rows)])


def _row(
    parameters: Parameters, case: Changes, analysed: bool, stop: threading.Event
) -> Row | None:
    """None if a signal came first."""

    def heed(*_: float) -> None:
        if stop.is_set():
            raise Interrupted

    row: Row = {
        key: value if isinstance(value, str | int | float) else str(value)
        for key, value in case.items()
    }
    try:
        heed()
        changed = parameters.scenario_at(list(case.values()))
        result = run(_out_of_step(changed), progress=heed, comm=MPI.COMM_SELF)
        row |= {"status": "finished", "error": ""} | _summary(changed, result.series)
        if analysed:
            from ecotone.questions.analyse import analyse

            answer = analyse(changed, comm=MPI.COMM_SELF)
            row |= {"outcome": answer["outcome"], "survivors": " ".join(answer["survivors"] or ())}
            for kind in ("persistence", "invasion"):
                row |= {f"{name}_{kind}": rate for name, rate in answer[kind].items()}
    except Interrupted:
        return None
    except (InputError, ComputationError) as error:
        row |= {"status": "failed", "error": " ".join(str(error).split())}
    return row


def _out_of_step(scenario: Scenario) -> Scenario:
    """With rows that fall in all seasons alike. At round times, they would all fall in one."""
    setup = setup_of(scenario)
    if setup.output.series_every or not (any(setup.formulas_with(TIME)) or setup.system.events):
        return scenario
    usual, step = Schedule(setup, 0, pictured=False).series_every, setup.clock.step
    every = _GOLDEN * usual
    if step and not setup.method.scheme.adaptive:  # a row between two steps costs a step
        counts = itertools.count(round(usual / step))
        every = step * next(count for count in counts if math.gcd(count, _ROUND) == 1)
    changed = copy.copy(scenario)  # reading it again would take longer than many a run
    changed._tables = changed_tables(scenario._tables, {"output.series_every": every})
    changed._setup = replace(setup, output=replace(setup.output, series_every=every))
    return changed


def _summary(scenario: Scenario, series: Mapping[str, np.ndarray]) -> Row:
    """Each column at the end, and its average over the run."""
    t, columns = series["t"], [name for name in series if name not in ("t", "date")]
    row: Row = {name: float(series[name][-1]) for name in columns}
    setup, length = setup_of(scenario), float(t[-1] - t[0])
    row |= {f"{name}_average": float(np.trapezoid(series[name], t)) / length for name in columns}
    for name in scenario.species:
        # The catch is summed over every step and event, so it misses no season.
        seen, true = row[f"{name}_yield_average"], row[f"{name}_catch"] / length
        row[f"{name}_yield_average"] = true
        missed = abs(seen - true) > _MISSED * abs(true) > 0
        # What events take is in no row's yield, however many rows there are.
        if missed and setup.place.regions and not setup.system.events:
            warn(
                f"output.series_every: the rows miss part of the catch of {name}, so its average"
                " yield in each region is off; give a shorter one"
            )
    return row
