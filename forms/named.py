"""What models, schemes and extra terms have in common: a name by which a scenario asks for them."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

_made: dict[tuple[str, str], list[Any]] = defaultdict(list)


class Named:
    """Functions cannot be sent between ranks. So every rank makes the same values, and a value
    travels as its name and its place among those of that name.
    """

    name: str

    def _register(self, function: Callable[..., Any] | None) -> None:
        """By default the name is the function's. Like all choices, it has hyphens and no case."""
        name = self.name or getattr(function, "__name__", "")
        object.__setattr__(self, "name", name.strip().lower().replace("_", "-"))
        made_as(type(self).__name__, self.name).append(self)

    def __reduce__(self) -> tuple[Any, ...]:
        kind = type(self).__name__
        return _made_here, (kind, self.name, made_as(kind, self.name).index(self))

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name}>"


def made_as(kind: str, name: str) -> list[Any]:
    """Each "Model", "Scheme" or "Term" of this name that this process has made."""
    return _made[kind, name]


def _made_here(kind: str, name: str, place: int) -> Any:
    if place >= len(made_as(kind, name)):
        raise LookupError(f"the {kind} {name} must be defined on every rank")
    return made_as(kind, name)[place]
