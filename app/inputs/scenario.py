"""The public `Scenario`, and loading one from a file or by its bundled name."""

from __future__ import annotations

import json
import os
import re
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from importlib import resources
from pathlib import Path
from typing import Any

import tomli_w

from ecotone.errors import InputError, collected_warnings, suggest
from ecotone.forms.model import Model
from ecotone.inputs import limits
from ecotone.inputs.formats.stored import Tables, follow_move
from ecotone.inputs.formats.text import parse_toml, read_text
from ecotone.inputs.plugins import PluginName, any_plugin, chosen, is_built_in
from ecotone.inputs.reader import same_name
from ecotone.inputs.resolve import resolve
from ecotone.inputs.schema import ScenarioFile
from ecotone.inputs.validation import NAMED, holds_names, normalised
from ecotone.inputs.values import Setup

Changes = Mapping[str, Any]


class Scenario:
    """A checked, unchanging scenario. `tables` has the layout of a scenario file.

    File paths in it are relative to `folder`.
    """

    def __init__(self, tables: Mapping[str, Any], folder: str | os.PathLike[str] = ".") -> None:
        if not isinstance(tables, Mapping):
            raise InputError("Scenario takes a dict of tables; for a file, use ecotone.load")
        self._tables: Tables = normalised(tables)
        self._folder = Path(folder).absolute()
        self._source: Path | None = None  # the file that it was loaded from
        _fold_fixed_names(self._tables)
        with collected_warnings() as self._warnings:
            self._setup = resolve(self._tables, self._folder)

    @property
    def title(self) -> str:
        return str(self._tables.get("title", "Untitled scenario"))

    @property
    def species(self) -> tuple[str, ...]:
        return tuple(self._setup.system.species)

    def replace(self, changes: Changes) -> Scenario:
        """A copy with keys changed, such as {"time.end": 10}. None removes a key.

        An uncertain name that is given a value is uncertain no more.
        """
        changed = Scenario(changed_tables(self._tables, changes), self._folder)
        changed._source = self._source
        return changed

    def to_dict(self) -> Tables:
        """The tables, with the method spelt out and every path absolute."""
        tables: Tables = normalised(self._tables)
        method = self._setup.method
        scheme = method.scheme.name if is_built_in(method.scheme) else PluginName.to(method.scheme)
        defaults = {"scheme": scheme, "degree": method.degree, "solver": method.solver}
        tables["method"] = defaults | tables.get("method", {})
        for key, path in self._setup.place.files().items():
            _assign(tables, key, str(path))
        return tables

    def to_toml(self) -> str:
        return tomli_w.dumps(self.to_dict())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scenario) and self.to_toml() == other.to_toml()

    def __repr__(self) -> str:
        return f"<Scenario {self.title!r}: {', '.join(self.species)}>"


ScenarioLike = Scenario | Mapping[str, Any] | str | os.PathLike[str]


def setup_of(scenario: Scenario) -> Setup:
    return scenario._setup


def source_of(scenario: Scenario) -> Path | None:
    return scenario._source


def load(scenario: ScenarioLike, changes: Changes | None = None) -> Scenario:
    """A scenario from a file, a bundled name or a dict of tables, with some keys changed."""
    if isinstance(scenario, Scenario):
        return scenario.replace(changes) if changes else scenario
    if isinstance(scenario, Mapping):
        return Scenario(changed_tables(scenario, changes or {}))
    path = locate(scenario)
    text = read_text(path, "scenario", limits.FILE_BYTES)
    tables = {"title": path.stem} | normalised(parse_toml(text, path.name))
    _require_no_code(tables)
    with collected_warnings() as warnings:
        follow_move(tables, text, path)
    loaded = Scenario(changed_tables(tables, changes or {}), path.parent)
    loaded._source, loaded._warnings = path.absolute(), warnings + loaded._warnings
    return loaded


def _require_no_code(tables: Mapping[str, Any]) -> None:
    """PETSc imports what an option such as pc_python_type names. A file alone must not run code."""
    method = tables.get("method")
    options = method.get("petsc") if isinstance(method, dict) else None
    for name in options if isinstance(options, dict) else ():
        if "python" in name and not any_plugin():
            raise InputError(
                f"method.petsc.{name}: would run Python code, which a scenario file alone never"
                " does; give this option with --set, or in PETSC_OPTIONS"
            )


def bundled() -> dict[str, Path]:
    folder = Path(str(resources.files("ecotone.scenarios")))
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def locate(name: str | os.PathLike[str]) -> Path:
    path = Path(name).expanduser()
    if os.path.isfile(path):
        return path
    if (known := str(name).lower()) in bundled():
        return bundled()[known]
    if os.path.isfile(path / "scenario.toml"):
        return path / "scenario.toml"
    hint = suggest(str(name), [*bundled(), *(near.name for near in Path().glob("*.toml"))])
    raise InputError(
        f"scenario: '{name}' is neither a file nor a bundled scenario; "
        + (hint if hint.startswith("did") else "`ecotone list` shows the bundled ones")
    )


def parse_value(text: str) -> Any:
    """A value typed on the command line: TOML if it is, and otherwise text. Empty removes."""
    try:
        return tomllib.loads(f"value = {text}")["value"] if text.strip() else None
    except (ValueError, RecursionError):
        return text.strip()


def _fold_fixed_names(tables: Tables) -> None:
    model, species = tables.get("model"), tables.get("species")
    if isinstance(model, dict) and isinstance(species, dict):
        with suppress(ValueError):  # an unknown model is reported with the other problems
            fixed = {name.lower(): name for name in chosen(Model, model.get("kind")).species}
            if sorted(name.lower() for name in species) == sorted(fixed):
                tables["species"] = {fixed[name.lower()]: table for name, table in species.items()}


def changed_tables(tables: Mapping[str, Any], changes: Changes) -> Tables:
    result: Tables = normalised(tables)
    for key in changes:
        _pin(result, key)
    added = [(key, _assign(result, key, _rooted(key, value))) for key, value in changes.items()]
    for key, path in added:
        # A misspelt name would otherwise define something new, and change nothing.
        if path and path[0] in ("parameters", "species", "uncertain"):
            text = json.dumps(result, default=str, ensure_ascii=False)
            unused = len(re.findall(rf"\b{re.escape(path[1])}\b", text)) < 2
            entry = result[path[0]].get(path[1])
            if unused and not (isinstance(entry, dict) and {"initial", "exact"} & set(entry)):
                known = [name for name in result[path[0]] if name != path[1]]
                raise InputError(f"{key}: no '{path[1]}' in [{path[0]}]; {suggest(path[1], known)}")
    return result


def _pin(tables: Tables, key: str) -> None:
    """If `key` is an uncertain name, make it a plain parameter, and drop the links to it."""
    *table, word = (part.strip().strip('"') for part in key.split("."))
    uncertain, parameters = tables.get("uncertain"), tables.get("parameters", {})
    if not (isinstance(uncertain, dict) and isinstance(parameters, dict)):
        return
    name = same_name(word, {*uncertain, *parameters})
    if name in uncertain and ".".join(table).lower() in ("", "parameters"):
        tables["parameters"] = parameters | {name: 0}
        del uncertain[name]
        for each in uncertain.values():
            if isinstance(each, dict) and isinstance(each.get("with"), dict):
                each["with"].pop(name, None)


def _rooted(key: str, value: Any) -> Any:
    """A file named in a change is looked for in the current folder first."""
    if isinstance(value, Mapping):
        return {name: _rooted(f"{key}.{name}", item) for name, item in value.items()}
    files = r"(domain|observations\.[\w-]+)\.file|(maps|tables|regions)\.\w+(\.file)?"
    names_file = re.fullmatch(files, key.lower())
    if names_file and isinstance(value, str | os.PathLike) and os.path.isfile(value):
        return os.path.abspath(value)
    return value


def _assign(tables: Tables, key: str, value: Any) -> tuple[str, ...]:
    """Set a dotted key. Returns its path if that added a name to one of the named tables."""
    parts = [part.strip().strip('"') for part in key.split(".")]
    if len(parts) == 1 and parts[0].lower() not in ScenarioFile.model_fields:
        parameters = tables.get("parameters")
        if isinstance(parameters, dict) and same_name(parts[0], parameters):
            parts.insert(0, "parameters")
    node: Any = tables
    path: tuple[str, ...] = ()
    added = False
    for depth, word in enumerate(parts):
        part: Any
        if isinstance(node, list):
            if not word.isdecimal() or int(word) >= len(node):
                raise InputError(f"{key}: choose an entry of the list, 0 to {len(node) - 1}")
            part = int(word)
        elif isinstance(node, dict):
            named = holds_names(path)
            part = (same_name(word, node) or word) if named else word.lower().replace("-", "_")
            added |= depth == 1 and path[0] in NAMED and part not in node
        else:
            raise InputError(f"{key}: {'.'.join(path)} is a single value; set it whole")
        path = (*path, str(part))
        if depth < len(parts) - 1:
            if isinstance(node, dict):
                node.setdefault(part, {})
                if depth == 1 and path[0] in ("maps", "tables", "regions"):
                    node[part] = (
                        node[part] if isinstance(node[part], dict) else {"file": node[part]}
                    )
            node = node[part]
        elif value is None and isinstance(node, dict):
            node.pop(part, None)
            return ()
        else:
            node[part] = normalised(value, path)
    return path if added else ()
