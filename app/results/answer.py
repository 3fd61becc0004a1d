"""A question's answer as files. Does not start MPI."""

import json
import shlex
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ecotone.inputs.scenario import Scenario
from ecotone.results.folder import Folder, scenario_name

Files = Mapping[str, str | bytes | Mapping[str, Any] | Sequence[Mapping[str, Any]]]


def store(files: Files, folder: Folder) -> None:
    for name, content in files.items():
        if isinstance(content, str | bytes):
            folder.write(name, content)
        elif isinstance(content, Mapping):
            folder.write_json(name, content)
        else:
            folder.write_csv(name, content)


def asked(command: str, scenario: Scenario, options: Mapping[str, Any]) -> dict[str, str]:
    """The file of the scenario, under a comment with the command that answers it."""
    line = command_line(command, scenario_name(command), options)
    comment = json.dumps(line, ensure_ascii=False)[1:-1].replace("\x7f", "\\u007f")
    return {scenario_name(command): f"# {comment}\n{scenario.to_toml()}"}


def command_line(command: str, subject: str, options: Mapping[str, Any]) -> str:
    return shlex.join(["ecotone", command, subject, *_words(options)])


def _words(options: Mapping[str, Any]) -> Iterator[str]:
    for option, given in options.items():
        for value in given if isinstance(given, list) else [given]:
            if value is not None and value is not False:
                yield option
                if value is not True:
                    yield from map(str, value if isinstance(value, tuple) else [value])


def typed(value: Any) -> str:
    """As --set and --vary read it."""
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{json.dumps(k)}={typed(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{','.join(map(typed, value))}]"
    return "" if value is None else json.dumps(value, ensure_ascii=False)
