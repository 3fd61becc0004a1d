"""An answer in the terminal."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ecotone.cli.session import say

if TYPE_CHECKING:  # --help must not wait for the scenario's schema
    from ecotone.results.answer import Concluded
    from ecotone.results.folder import Row


def table(rows: Sequence["Row"]) -> str:
    def text(cell: Any) -> str:
        return f"{cell:.6g}" if isinstance(cell, float) else "" if cell is None else str(cell)

    lines = [list(rows[0]), *([text(cell) for cell in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def conclude(answer: "Concluded", folder: Path, quiet: bool, rows: Sequence["Row"] = ()) -> None:
    if rows and not quiet:
        say(table(rows))
    if not quiet:
        say(f"{answer['sentence']}\nResults are in {folder}.")
