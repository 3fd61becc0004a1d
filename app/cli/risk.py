"""`ecotone risk`."""

from typing import Annotated

import typer

from ecotone.cli import session
from ecotone.cli.options import Changes, Draws, Out, Overwrite, Quiet, Ranks, ScenarioName, Seed
from ecotone.cli.printing import conclude

Since = Annotated[
    str | None, typer.Option("--from", metavar="TIME", help="Count falls and yield from then on.")
]


def risk(
    scenario: ScenarioName,
    floor: Annotated[
        str, typer.Option(metavar="DENSITY", help="The mean density that is too low, like 0.2*K.")
    ],
    since: Since = None,
    draws: Draws = None,
    seed: Seed = 0,
    out: Out = None,
    changes: Changes = None,
    ranks: Ranks = 1,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Find the chance of falling below a floor, over draws of what is uncertain."""
    work, loaded, folder = session.prepare("risk", scenario, changes, out, ranks)
    answer = work(loaded, floor, draws, seed, since=since, out=folder, overwrite=overwrite)
    conclude(answer, folder, quiet)
