"""The user's own models, schemes and terms: given as values, or by name from a plugin."""

import importlib.util
import os
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ufl.algorithms.check_arities import ArityMismatch

from ecotone.errors import ComputationError, InputError, suggest
from ecotone.forms import MODELS, SCHEMES
from ecotone.forms.model import Model, Term
from ecotone.forms.named import Named
from ecotone.forms.step import Scheme

_BUILT_IN: dict[type, dict[str, Any]] = {Model: MODELS, Scheme: SCHEMES, Term: {}}
_loaded: dict[type, dict[str, Any]] = {Model: {}, Scheme: {}, Term: {}}


class PluginName(str):
    """A value in a scenario's tables. It is written as its name, and remembers the value."""

    value: Named

    @classmethod
    def to(cls, value: Named) -> "PluginName":
        reference = cls(value.name)
        reference.value = value
        return reference


def load_plugin(path: str | os.PathLike[str]) -> None:
    """Run a Python file. Scenarios can then name each `Model`, `Scheme` and `Term` in it.

    Under `mpirun`, call it on every rank.
    """
    module = _imported(Path(path).expanduser())
    values = [value for value in vars(module).values() if isinstance(value, Named)]
    own = [value for value in dict.fromkeys(values) if not is_built_in(value)]
    if not own:
        raise InputError(
            f"--plugin: {path} defines no Model, Scheme or Term; assign one to a name, like"
            " MINE = ecotone.Scheme(forms, order=1)"
        )
    named: dict[tuple[type, str], Named] = {}
    for value in own:
        kind = type(value)
        if value.name in _BUILT_IN[kind] or (kind, value.name) in named:
            raise InputError(
                f"--plugin: there is a {kind.__name__} '{value.name}' already;"
                f' give the one in {path} another, with name="..."'
            )
        named[kind, value.name] = value
    for (kind, name), value in named.items():
        _loaded[kind][name] = value


def _imported(path: Path) -> Any:
    name = f"ecotone_plugin_{path.stem}"
    spec = importlib.util.spec_from_file_location(name, path)
    if spec is None or spec.loader is None or not path.is_file():
        raise InputError(f"--plugin: {path} is not a Python file; give the path of one")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        # From the source, since byte-code would miss an edit within the same second.
        exec(compile(path.read_bytes(), str(path), "exec"), vars(module))
    except Exception as error:
        raise InputError(f"--plugin: {_fault_in(error, str(path))}; correct it") from error
    return module


@contextmanager
def blaming(key: str, function: Callable[..., Any] | None) -> Iterator[None]:
    """Around a call of the user's `function`: its faults are bad input under this `key`."""
    try:
        yield
    except (InputError, ComputationError):
        raise
    except (Exception, ArityMismatch) as error:
        code = getattr(function, "__code__", None)
        fault = _fault_in(error, code.co_filename if code else repr(function))
        raise InputError(f"{key}: {fault}; correct it") from error


def _fault_in(error: BaseException, file: str) -> str:
    """An error in the user's code, with its last line in that `file`."""
    frames = [each for each in traceback.extract_tb(error.__traceback__) if each.filename == file]
    where = f"{file}, line {frames[-1].lineno}" if frames else file
    return f"{type(error).__name__}: {error} ({where})"


def any_plugin() -> bool:
    return any(_loaded.values())


def is_built_in(value: Named) -> bool:
    return _BUILT_IN[type(value)].get(value.name) is value


def chosen(kind: type, given: Any) -> Any:
    """The Model, Scheme or Term that a scenario asks for. Raises ValueError, for the schema."""
    if isinstance(given, PluginName) and isinstance(given.value, kind):
        if given in _BUILT_IN[kind] and not is_built_in(given.value):
            raise ValueError(f"'{given}' is built in; give yours another name, with name=\"...\"")
        return given.value
    if isinstance(given, PluginName) or not isinstance(given, str):
        raise ValueError(f"give a name in quotes or, from Python, an ecotone.{kind.__name__}")
    known = _BUILT_IN[kind] | _loaded[kind]
    word = given.strip().lower().replace("_", "-")
    if word in known:
        return known[word]
    hint = suggest(word[:80], known)
    choices = f" The choices are {', '.join(known)}." if hint.startswith("did") else "."
    raise ValueError(
        f"'{word[:80]}' is not a choice; {hint}{choices} One of your own needs --plugin FILE.py"
    )
