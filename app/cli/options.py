"""The arguments that commands share, and how their text is read."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ecotone.errors import InputError

if TYPE_CHECKING:
    from ecotone.inputs import scenario

ScenarioName = Annotated[
    str, typer.Argument(metavar="SCENARIO", help="A scenario file, or a name from `ecotone list`.")
]
Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Folder for the results; by default in results/.")
]
Changes = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Change a key, such as time.end=10. Repeatable."
    ),
]
Ranks = Annotated[
    int, typer.Option("-n", min=1, metavar="RANKS", help="Start this many MPI ranks.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results in DIR.")]
Resume = Annotated[bool, typer.Option("--resume", help="Go on from what DIR holds.")]
Plugins = Annotated[
    list[Path] | None,
    typer.Option(
        "--plugin", metavar="FILE.py", help="Load your own models, schemes and terms. Repeatable."
    ),
]
Quiet = Annotated[bool, typer.Option("--quiet", help="Print only warnings and errors.")]


def assignments(items: list[str] | None, option: str, example: str) -> dict[str, str]:
    pairs = {}
    for item in items or ():
        key, equals, value = item.partition("=")
        if not (equals and key.strip()):
            raise InputError(f"{option} {item}: write it like {option} {example}")
        pairs[key.strip()] = value
    return pairs


def changes(items: list[str] | None) -> "scenario.Changes":
    from ecotone.inputs.scenario import parse_value

    return {k: parse_value(v) for k, v in assignments(items, "--set", "time.end=10").items()}


def number(text: str, option: str) -> float:
    from ecotone.formulas.expression import evaluate
    from ecotone.formulas.parser import parse

    tree = parse(text, option)
    if tree.needs:
        raise InputError(f"{option}: '{text}' is not a number; give one")
    return float(evaluate(tree))


def counts(text: str | None, option: str) -> list[int] | None:
    if text is not None and not re.fullmatch(r"\s*[0-9]{1,12}(\s*,\s*[0-9]{1,12})*\s*", text):
        raise InputError(f"{option}: give whole numbers, like {option} 4,8,16")
    return None if text is None else [int(part) for part in text.split(",")]


def bounds(text: str, key: str) -> tuple[float, float]:
    if text.count(":") != 1:
        raise InputError(f"--vary {key}: give its range, like --vary {key}=0:1")
    low, high = (number(part, f"--vary {key}") for part in text.split(":"))
    return low, high


def values(text: str, key: str) -> list[Any]:
    """a,b,c or LOW:HIGH:COUNT."""
    from ecotone.inputs import limits
    from ecotone.inputs.scenario import parse_value

    if text.count(":") == 2:
        low, high, count = (number(part, f"--vary {key}") for part in text.split(":"))
        if not (count.is_integer() and 2 <= count <= limits.SWEEP_CASES):
            raise InputError(f"--vary {key}: give a whole count from 2 to {limits.SWEEP_CASES:,}")
        return [float(f"{low + (high - low) * k / (count - 1):.12g}") for k in range(int(count))]
    parts, depth = [""], 0
    for letter in text:
        depth += (letter in "([{") - (letter in ")]}")
        if letter == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += letter
    if not all(part.strip() for part in parts):
        raise InputError(f"--vary {key}: a value is empty; write it like {key}=0.1,0.2,0.3")
    return [parse_value(part) for part in parts]


def box(vary: list[str], example: str) -> dict[str, tuple[float, float]]:
    """Each key of `--vary KEY=LOW:HIGH`, with its bounds."""
    return {key: bounds(text, key) for key, text in assignments(vary, "--vary", example).items()}
