"""The `branch` command."""

from typing import Annotated

import typer

from ecotone.cli import options, session
from ecotone.cli.options import Changes, Out, Overwrite, Quiet, Ranks, ScenarioName
from ecotone.cli.printing import conclude


def branch(
    scenario: ScenarioName,
    vary: Annotated[list[str], typer.Option(metavar="KEY=LOW:HIGH", help="A key and its range.")],
    out: Out = None,
    changes: Changes = None,
    ranks: Ranks = 1,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Follow the steady states as one key changes: where they collapse, recover or cycle."""
    texts = options.assignments(vary, "--vary", "fishing=0:1")
    box = {key: options.bounds(text, key) for key, text in texts.items()}
    work, loaded, folder = session.prepare("branch", scenario, changes, out, ranks)
    answer = work(loaded, box, out=folder, overwrite=overwrite)
    rows = [
        {"point": point["type"], answer["key"]: point["value"]}
        | {f"{name}_mean": mean for name, mean in point["densities"].items()}
        for point in answer["points"]
    ]
    conclude(answer, folder, quiet, rows)
