"""`sweep`: a grid of cases, each run whole on one rank."""

import hashlib
import json
import math
import threading
import time
from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ecotone.errors import ComputationError, InputError, Interrupted
from ecotone.inputs import limits
from ecotone.inputs.parameters import Parameters
from ecotone.inputs.scenario import Scenario, ScenarioLike, load, setup_of
from ecotone.inputs.validation import normalised
from ecotone.pages.notebook import answer_of
from ecotone.parallel import Comm, on_root, shared_errors, world
from ecotone.questions.answering import answering
from ecotone.questions.run import Progress, run
from ecotone.results.answer import typed
from ecotone.results.checkpoint import physics, require_same
from ecotone.results.folder import (
    FORMAT_VERSION,
    Folder,
    PathLike,
    require_known_format,
    require_resumable,
    write_whole,
)
from ecotone.signals import stop_requests

Case = dict[str, Any]
_FILES = ["sweep.json", "sweep.csv", "sweep.png"]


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
) -> dict[str, Any]:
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
        facts, rows = on_root(comm, lambda: _begin(folder, scenario, cases, analyse, resume))
        waiting = [k for k in range(len(cases)) if k not in rows]
        mine, found, shown = waiting[comm.rank :: comm.size], {}, time.monotonic()
        with shared_errors(comm):
            for k in mine:
                if (row := _row(parameters, cases[k], analyse, stop)) is None:
                    break
                found[k] = row
                if out is not None:
                    write_whole(Path(out) / _file_name(cases[k]), json.dumps(row))
                if folder and time.monotonic() - shown > 10:
                    _write_table(folder, _stored(folder, cases))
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
            raise ComputationError(f"every case failed; the first said: {failed[0]['error']}")
        sentence = f"{len(table) - len(failed)} of {len(table)} cases finished"
        sentence += "; the rest are marked failed." if failed else "."
        kept = record.keep(facts | {"sentence": sentence}, {"sweep.csv": table})
    content = {"rows": table, "sentence": sentence, "warnings": kept["warnings"]}
    return answer_of("sweep", content, kept.files)


def _cases(scenario: Scenario, vary: Mapping[str, Sequence[Any]]) -> list[Case]:
    count = math.prod(map(len, vary.values()))
    if (
        not vary
        or not 0 < count <= limits.SWEEP_CASES
        or any(isinstance(v, str) for v in vary.values())
    ):
        raise InputError(
            f"--vary: makes {count:,} cases; give lists of values for 1 to {limits.SWEEP_CASES:,}"
        )
    cases = [
        dict(zip(vary, each, strict=True))
        for each in product(*map(normalised, map(list, vary.values())))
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


def _file_name(case: Case) -> str:
    return f"cases/{hashlib.sha256(json.dumps(case, default=str).encode()).hexdigest()[:20]}.json"


def _begin(
    folder: Folder | None, scenario: Scenario, cases: list[Case], analyse: bool, resume: bool
) -> tuple[dict[str, Any], dict[int, Case]]:
    """What sweep.json holds for a resume, and the rows that are finished already."""
    if folder is None:
        return {}, {}
    if not resume:
        folder.clear()
    setup = setup_of(scenario)
    facts = physics(scenario) | {"time.end": setup.clock.end, "--analyse": analyse}
    facts["output.series_every"] = setup.output.series_every
    if (path := folder.path / "sweep.json").exists():
        stored = json.loads(path.read_text("utf-8"))
        require_known_format(stored, path)
        require_same(stored["physics"], facts)
    folder.write_json("sweep.json", stored := {"format_version": FORMAT_VERSION, "physics": facts})
    for case in cases:
        folder.file(_file_name(case))
    return stored, {
        k: row for k, row in _stored(folder, cases).items() if row["status"] == "finished"
    }


def _stored(folder: Folder, cases: list[Case]) -> dict[int, Case]:
    paths = enumerate(folder.path / _file_name(case) for case in cases)
    return {k: json.loads(path.read_text("utf-8")) for k, path in paths if path.exists()}


def _write_table(folder: Folder, rows: dict[int, Case]) -> None:
    folder.write_csv("sweep.csv", [rows[k] for k in sorted(rows)])


def _row(parameters: Parameters, case: Case, analysed: bool, stop: threading.Event) -> Case | None:
    """None if a signal came first."""

    def heed(*_: float) -> None:
        if stop.is_set():
            raise Interrupted

    row = {
        key: value if isinstance(value, str | int | float) else str(value)
        for key, value in case.items()
    }
    try:
        heed()
        changed = parameters.scenario_at(list(case.values()))
        series = dict(run(changed, progress=heed, comm=MPI.COMM_SELF).series)
        t, _ = series.pop("t"), series.pop("date", None)
        row |= {"status": "finished", "error": ""}
        row |= {name: float(column[-1]) for name, column in series.items()}
        row |= {
            f"{name}_average": float(np.trapezoid(c, t) / (t[-1] - t[0]))
            for name, c in series.items()
        }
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
