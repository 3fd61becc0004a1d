"""A file's tables held against the schema, with what is wrong in plain words."""

import datetime
import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, get_args

import numpy as np
from pydantic import ValidationError

from ecotone.errors import InputError, suggest
from ecotone.forms.model import Model, Term
from ecotone.forms.named import Named
from ecotone.inputs import schema
from ecotone.inputs.plugins import PluginName, chosen, is_built_in
from ecotone.inputs.schema import BoundaryTable, QuotaTable, ScenarioFile, Table

# Tables whose keys are the user's own names, and keep their case.
NAMED = {"parameters", "species", "maps", "tables", "regions", "sides", "points", "events"}
NAMED |= {"uncertain", "observations"}
_TABLES: dict[str, type[Table]] = {
    "domain": schema.DomainTable,
    "time": schema.TimeTable,
    "method": schema.MethodTable,
    "output": schema.OutputTable,
    "uncertain": schema.UncertainTable,
    "maps": schema.MapTable,
    "tables": schema.TimeSeriesTable,
    "regions": schema.RegionTable,
    "points": schema.PointTable,
    "events": schema.EventTable,
    "observations": schema.ObservationTable,
}


def holds_names(path: tuple[str, ...]) -> bool:
    if len(path) == 3 and path[0] == "uncertain":
        return path[2] == "with"
    if len(path) == 3 and path[0] == "species":
        return path[2] != "quota"
    if len(path) == 3 and path[0] == "events":
        return path[2] in ("take", "add", "set")
    return len(path) == 1 and path[0] in NAMED


def normalised(data: Any, path: tuple[str, ...] = ()) -> Any:
    """A copy in plain Python types, with Ecotone's own keys in lower case."""
    if len(path) > 8:
        raise InputError(f"{'.'.join(path)}: nested too deeply; see docs/scenarios.md")
    if type(data) in (str, int, float):
        return data
    if isinstance(data, Named):
        return PluginName.to(data)
    if isinstance(data, Mapping):
        result, named = {}, holds_names(path)
        for name, value in data.items():
            key = str(name).strip()
            key = key if named else key.lower().replace("-", "_")
            if key in result:
                raise InputError(f"{'.'.join((*path, key))}: given twice; remove one")
            if value is not None:
                result[key] = normalised(value, (*path, key))
        return result
    if isinstance(data, datetime.date):
        return data.isoformat()
    if isinstance(data, np.datetime64):
        return str(data.astype("M8[s]"))
    if isinstance(data, np.ndarray | np.generic):
        return data.tolist()
    if isinstance(data, list | tuple):
        return [normalised(item, (*path, str(index))) for index, item in enumerate(data)]
    return os.fspath(data) if isinstance(data, os.PathLike) else data


def validate(data: dict[str, Any]) -> tuple[ScenarioFile, dict[str, str]]:
    """The valid part of `data`, and by key what is wrong with the rest."""
    problems: dict[str, str] = {}
    layout = schema.file_schema(_extensions(data))
    while True:
        try:
            return layout.model_validate(data), problems
        except ValidationError as failure:
            data = normalised(data)  # the caller's stays whole
            for error in failure.errors():
                path = _remove(data, error["loc"])
                key, message = _explain(layout, path, error)
                problems.setdefault(key, f"{'.'.join(path)}: {message}")


def _extensions(data: dict[str, Any]) -> tuple[Model | Term, ...]:
    """The user's model and terms, which bring keys of their own. Faults are reported later."""
    asked: list[tuple[type, Any]] = []
    with suppress(AttributeError):
        asked.append((Model, data.get("model", {}).get("kind")))
        for table in data.get("species", {}).values():
            terms = table.get("terms", [])
            asked += [(Term, each) for each in (terms if isinstance(terms, list) else [terms])]
    found = []
    for kind, name in asked:
        with suppress(ValueError):
            found.append(chosen(kind, name))
    return tuple(value for value in dict.fromkeys(found) if not is_built_in(value))


def _remove(data: dict[str, Any], location: tuple[Any, ...]) -> tuple[str, ...]:
    path = [location[0]]
    for part in location[1:]:
        inner = data.get(path[-1])
        if not isinstance(inner, dict):
            break
        data = inner
        path.append(part)
    data.pop(path[-1], None)
    return tuple(map(str, path))


def _explain(layout: type[ScenarioFile], path: tuple[str, ...], error: Any) -> tuple[str, str]:
    """The key that was probably meant, and the message."""
    key = ".".join(path)
    match error["type"]:
        case "extra_forbidden":
            model, species = (layout.model_fields[name].annotation for name in ("model", "species"))
            tables: dict[str, Any] = {"model": model, "species": get_args(species)[1], **_TABLES}
            table = BoundaryTable if len(path) == 5 else tables.get(path[0], ScenarioFile)
            table = QuotaTable if len(path) == 4 and path[2] == "quota" else table
            hint = suggest(path[-1], [f.alias or name for name, f in table.model_fields.items()])
            homes = [name for name, other in tables.items() if path[-1] in other.model_fields]
            if homes:
                home = f"{homes[0]}.NAME" if homes[0] in NAMED else homes[0]
                return key, f"unknown key here; it belongs under [{home}]"
            if hint.startswith("did"):
                key = ".".join((*path[:-1], hint.split("'")[1])) + "?"
            return key, f"unknown key; {hint}"
        case "literal_error":
            choices = error["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
            value = str(error["input"])[:80]
            hint = suggest(value, choices)
            every = f" The choices are {', '.join(choices)}." if hint.startswith("did") else ""
            return key, f"'{value}' is not a choice; {hint}{every}"
        case "value_error":
            return key, str(error["ctx"]["error"])
        case "model_type" | "dict_type":
            return key, f"should be a table: write [{key}] above its keys, or {{ key = value }}"
        case "bool_type":
            return key, "write true or false, without quotes"
        case "string_type":
            return key, "put the text in quotes"
    return key, error["msg"]
