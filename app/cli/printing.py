"""An answer in the terminal."""

from pathlib import Path
from typing import Any

from ecotone.cli.session import say


def table(rows: list[dict[str, Any]]) -> str:
    def text(cell: Any) -> str:
        return f"{cell:.6g}" if isinstance(cell, float) else "" if cell is None else str(cell)

    lines = [list(rows[0]), *([text(cell) for cell in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def conclude(answer: dict[str, Any], folder: Path, quiet: bool, rows: Any = None) -> None:
    if rows and not quiet:
        say(table(rows))
    if not quiet:
        say(f"{answer['sentence']}\nResults are in {folder}.")
