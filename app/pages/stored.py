"""What a command has left in its folder, read back for its page."""

import csv
import json
import re
import tomllib
from contextlib import suppress
from typing import Any

from ecotone.results.folder import Folder, Json, Row, scenario_name


class Stored:
    """`answer` is the command's JSON, and `tables` are the scenario's.

    The scenario's data files may be gone, so whatever a picture needs is stored with the answer.
    Draw into `folder`. Folders older than their page have no scenario, and so no `species`.
    """

    def __init__(self, folder: Folder, answer: str) -> None:
        self.folder, self.path = folder, folder.path
        self.answer: Json = json.loads(self.text(answer) or "{}")
        self.scenario_name = scenario_name(folder.owner)
        self.scenario, self.command = self.text(self.scenario_name), ""
        if self.scenario.startswith("# ecotone "):
            comment, _, self.scenario = self.scenario.partition("\n")
            self.command = json.loads(f'"{comment[2:]}"')
        self.tables = tomllib.loads(self.scenario)
        self.species = list(self.tables.get("species", ()))

    def text(self, name: str) -> str:
        return (self.path / name).read_text("utf-8") if (self.path / name).exists() else ""

    def rows(self, name: str) -> list[Row]:
        """Of a CSV file. Numbers are numbers again, and an empty cell is None."""
        with (self.path / name).open(newline="", encoding="utf-8") as file:
            return [{key: _value(cell) for key, cell in r.items()} for r in csv.DictReader(file)]


def _value(cell: str) -> Any:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(cell.replace("_", "?"))  # Python would read 1_0
    return re.sub(r"^'(?=\s*[=+@-])", "", cell) or None
