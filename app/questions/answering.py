"""What every question does with its answer: store it, with its scenario, and make its page.

    options = {"--draws": draws, "--vary": ranges(vary)}
    with answering(comm, out, "risk", scenario, options, FILES, overwrite) as record:
        ...
        return record.keep(answer, {"risk.csv": rows})

The page's middle comes from `pages/commands/risk.py`.
"""

import json
import shlex
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from tempfile import TemporaryDirectory
from typing import Any

from ecotone.inputs.scenario import Scenario
from ecotone.pages.stored import scenario_name
from ecotone.parallel import Comm, agreed
from ecotone.results.folder import Folder, PathLike
from ecotone.results.shared import claimed

Files = Mapping[str, str | bytes | Mapping[str, Any] | Sequence[Mapping[str, Any]]]


class Answer(dict[str, Any]):
    """The content of an answer's JSON. In a notebook, it shows its sentence and pictures."""

    _command: str
    _files: Files

    def _repr_html_(self) -> str:
        from ecotone.pages.report import excerpt

        with TemporaryDirectory() as path, Folder(path, self._command, [], False) as folder:
            _store(folder, self._files)
            return excerpt(folder)


@dataclass
class Record:
    comm: Comm
    folder: Folder | None  # on rank 0, if there is an `out`
    command: str
    scenario: Scenario
    options: Mapping[str, Any]
    name: str

    def keep(self, answer: Mapping[str, Any], files: Files | None = None) -> Answer:
        """Collective. Writes the answer as JSON, the other `files`, the pictures and the page.

        A file is text, bytes, a dict for JSON, or rows for CSV. Give them even with no `out`,
        since a notebook draws from them. The answer needs a `sentence`, and gains `warnings`.
        """
        kept, stored = Answer(answer), scenario_name(self.command)
        kept.setdefault("warnings", [])
        line = shlex.join(["ecotone", self.command, stored, *_words(self.options)])
        with agreed(self.comm):
            text = f"# {json.dumps(line, ensure_ascii=False)[1:-1]}\n{self.scenario.to_toml()}"
            kept._command = self.command
            kept._files = {**(files or {}), stored: text, self.name: dict(kept)}
            if self.folder:
                from ecotone.pages.report import write_report

                _store(self.folder, kept._files)
                write_report(self.folder)
        return kept


@contextmanager
def answering(
    comm: Comm,
    out: PathLike | None,
    command: str,
    scenario: Scenario,
    options: Mapping[str, Any],
    names: Sequence[str],
    overwrite: bool,
) -> Iterator[Record]:
    """Claims `out`. `names` are the files that will be written, pictures too, and the JSON first.

    `options` make the command line that gives the answer again: True is a flag, None and False
    are left out, a list repeats its option, and a tuple follows it as several words.
    """
    with claimed(comm, out, command, [*names, scenario_name(command)], overwrite) as folder:
        yield Record(comm, folder, command, scenario, options, names[0])


def ranges(vary: Mapping[str, Sequence[float]]) -> list[str]:
    """As `--vary` takes them."""
    return [f"{key}={low}:{high}" for key, (low, high) in vary.items()]


def _words(options: Mapping[str, Any]) -> Iterator[str]:
    for option, given in options.items():
        for value in given if isinstance(given, list) else [given]:
            if value is not None and value is not False:
                yield option
                if value is not True:
                    yield from map(str, value if isinstance(value, tuple) else [value])


def _store(folder: Folder, files: Files) -> None:
    for name, content in files.items():
        if isinstance(content, str | bytes):
            folder.write(name, content)
        elif isinstance(content, Mapping):
            folder.write_json(name, content)
        else:
            folder.write_csv(name, content)
