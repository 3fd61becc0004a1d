"""What every question does with its answer: store it, with its scenario, and make its page.

    options = {"--draws": draws, "--vary": ranges(vary)}
    with answering(comm, out, "risk", scenario, options, FILES, overwrite) as record:
        ...
        return record.keep(answer, {"risk.csv": rows})

The page's middle comes from `pages/commands/risk.py`.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

from ecotone.errors import InputError, collected_warnings
from ecotone.inputs.scenario import Scenario
from ecotone.pages.notebook import Answer, answer_of
from ecotone.parallel import Comm, shared_errors
from ecotone.results.answer import Files, Options, asked, store
from ecotone.results.folder import Folder, PathLike, scenario_name
from ecotone.results.shared import claimed
from ecotone.signals import stop_requests

__all__ = ["Answer", "Files", "Record", "answering", "checked_range", "gathered", "ranges"]
_MOST_WARNINGS = 20  # each case of a sweep may have its own


@dataclass
class Record:
    comm: Comm
    folder: Folder | None  # on rank 0, if there is an `out`
    command: str
    scenario: Scenario
    options: Options
    name: str
    warnings: list[str]

    def keep(self, answer: Mapping[str, Any], files: Files | None = None) -> Answer:
        """Collective. Writes the answer as JSON, the other `files`, the pictures and the page.

        A file is text, bytes, a dict for JSON, or rows for CSV. Give them even with no `out`,
        since a notebook draws from them. The answer needs a `sentence`, and gains `warnings`.
        """
        warnings = [*answer.get("warnings", ()), *gathered(self.comm, self.scenario, self.warnings)]
        content = {**answer, "warnings": list(dict.fromkeys(warnings))}
        # A signal comes too late now: it would leave old files among the new.
        writing = self.comm.bcast(self.folder is not None)
        with (
            stop_requests(self.comm.size == 1) if writing else nullcontext(),
            shared_errors(self.comm),
        ):
            question = asked(self.command, self.scenario, self.options)
            kept = answer_of(
                self.command, content, {**(files or {}), **question, self.name: content}
            )
            if self.folder:
                from ecotone.pages.report import write_report

                store(kept.files, self.folder)
                write_report(self.folder)
        return kept


@contextmanager
def answering(
    comm: Comm,
    out: PathLike | None,
    command: str,
    scenario: Scenario,
    options: Options,
    names: Sequence[str],
    overwrite: bool,
) -> Iterator[Record]:
    """Claims `out`. `names` are the files that will be written, pictures too, and the JSON first.

    `options` make the command line that gives the answer again: True is a flag, None and False
    are left out, a list repeats its option, and a tuple follows it as several words.
    """
    written = [*names, scenario_name(command)]
    with (
        collected_warnings() as warnings,
        claimed(comm, out, command, written, overwrite, scenario) as folder,
    ):
        yield Record(comm, folder, command, scenario, options, names[0], warnings)


def gathered(comm: Comm, scenario: Scenario, warnings: list[str]) -> list[str]:
    """Those from reading the scenario, and of every rank since."""
    since = (warning for part in comm.allgather(warnings) for warning in part)
    found = list(dict.fromkeys([*scenario._warnings, *since]))
    more = len(found) - _MOST_WARNINGS
    return found[:_MOST_WARNINGS] + [f"there were {more:,} more warnings"] * (more > 0)


def checked_range(ends: Sequence[float], option: str) -> tuple[float, float]:
    if len(ends) != 2 or not -math.inf < ends[0] < ends[1] < math.inf:
        raise InputError(f"{option}: give two finite numbers, the lower one first")
    return float(ends[0]), float(ends[1])


def ranges(vary: Mapping[str, Sequence[float]]) -> list[str]:
    """As `--vary` takes them."""
    return [f"{key}={low}:{high}" for key, (low, high) in vary.items()]
