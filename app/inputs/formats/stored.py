"""Scenarios that a command has stored: how they find their data after a move.

Their paths are absolute, so that such a file works wherever it is copied. A last comment says
where it was written, which tells where each data file lay as seen from there.
"""

import filecmp
import json
import os
import re
import tomllib
import unicodedata
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ecotone.errors import warn

Tables = dict[str, Any]  # raw TOML, in the layout of a scenario file
LEDGER = ".ecotone"  # in an output folder: "owner name" for each file written there
WITH_FILES = "maps", "tables", "regions", "observations"  # whose entries may name a file
_ORIGIN = "# Data that move with this folder are found again. It was written in "


def with_origin(text: str, folder: Path) -> str:
    """A scenario's text as it is stored in this folder."""
    if not any(_naming_files(tomllib.loads(text))):
        return text
    return f"{text}\n{_ORIGIN}{json.dumps(os.path.abspath(folder))}\n"


def follow_move(tables: Tables, text: str, path: Path) -> None:
    """Mends the paths in `tables`, if their `text` was stored somewhere else than at `path`."""
    if not (found := re.search(rf'^{re.escape(_ORIGIN)}(".*")$', text, re.MULTILINE)):
        return
    try:
        origin = unicodedata.normalize("NFC", json.loads(found[1]))  # as the paths were read
    except ValueError:
        return  # an edited comment is only a comment
    here = os.path.abspath(path.parent)
    if here == origin:
        return
    whole = _came_with_its_folder(path)
    for key, table in _naming_files(tables):
        old = os.path.join(origin, table["file"])
        new = os.path.normpath(os.path.join(here, os.path.relpath(old, origin)))
        beside = not os.path.isabs(table["file"])
        if os.path.isfile(new) and (whole or beside or not os.path.isfile(old)):
            if not beside and os.path.isfile(old) and not filecmp.cmp(old, new, shallow=False):
                warn(f"{key}: is read from {new}, which came with this folder; {old} differs")
            table["file"] = new
        elif os.path.isfile(old):
            table["file"] = old


def _came_with_its_folder(path: Path) -> bool:
    """Beside a file that was copied alone, data of the same name may well be other data."""
    try:
        lines = path.with_name(LEDGER).read_text("utf-8", "replace").splitlines()
    except OSError:
        return False
    return any(line.partition(" ")[2] == path.name for line in lines)


def _naming_files(tables: Mapping[str, Any]) -> Iterator[tuple[str, Tables]]:
    entries = {"domain": tables.get("domain")}
    for kind in WITH_FILES:
        if isinstance(tables.get(kind), dict):
            entries |= {f"{kind}.{name}": entry for name, entry in tables[kind].items()}
    for key, entry in entries.items():
        if isinstance(entry, dict) and isinstance(entry.get("file"), str):
            yield f"{key}.file", entry
