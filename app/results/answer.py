"""A question's answer as files. Does not start MPI."""

import json
import shlex
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypedDict

from ecotone.habitat.readings import Summary
from ecotone.inputs.scenario import Scenario
from ecotone.results.folder import Folder, Row, scenario_name

Files = Mapping[str, str | bytes | Mapping[str, Any] | Sequence[Mapping[str, Any]]]
Options = Mapping[str, Any]  # of a command line, by flag: see `answering`


class Concluded(TypedDict):
    """What every answer has."""

    sentence: str
    warnings: list[str]


class Tabulated(Concluded):
    """Of `converge` and `sweep`: the rows of errors.csv or sweep.csv."""

    rows: list[Row]


class Checked(Concluded):
    """check.json."""

    title: str
    species: list[str]
    scheme: str
    degree: int
    dimension: int
    unit: str | None
    measure: float
    extent: list[list[float]]
    cells: int
    sides: list[str]
    regions: dict[str, float]
    data: dict[str, Summary]
    unknowns: int
    steps: int | None
    memory_bytes: int
    disk_bytes: int
    picture: str | None


class DesignSearch(TypedDict, total=False):
    """What the search for a design learns on its way."""

    iterations: int
    unreached_yield: float
    open_yield: float | None
    drawn_share: float


_Yield = TypedDict("_Yield", {"yield": float | None})  # a keyword cannot name a field of a class


class DesignFigures(_Yield, DesignSearch):
    uniform_yield: float | None  # None where no uniform effort keeps to the floor
    uniform_effort: float | None
    closed_share: float
    scenario_yield: float | None
    forward_yield: float | None
    finer_yield: float | None
    means: dict[str, float]
    unit: str | None


class Designed(DesignFigures, Concluded):
    """design.json."""

    species: str
    most: float | None
    reserve: float | None
    patch: float | None
    floor: float | None


def store(files: Files, folder: Folder) -> None:
    for name, content in files.items():
        if isinstance(content, str) and name.endswith(".toml"):
            folder.write_scenario(name, content)
        elif isinstance(content, str | bytes):
            folder.write(name, content)
        elif isinstance(content, Mapping):
            folder.write_json(name, content)
        else:
            folder.write_csv(name, content)


def asked(command: str, scenario: Scenario, options: Options) -> dict[str, str]:
    """The file of the scenario, under a comment with the command that answers it."""
    line = command_line(command, scenario_name(command), options)
    comment = json.dumps(line, ensure_ascii=False)[1:-1].replace("\x7f", "\\u007f")
    return {scenario_name(command): f"# {comment}\n{scenario.to_toml()}"}


def command_line(command: str, subject: str, options: Options) -> str:
    return shlex.join(["ecotone", command, subject, *_words(options)])


def _words(options: Options) -> Iterator[str]:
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
