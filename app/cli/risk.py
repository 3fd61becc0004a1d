"""`ecotone risk`."""

from typing import Annotated

import typer

from ecotone.cli import session
from ecotone.cli.options import Changes, Draws, Out, Overwrite, Quiet, Ranks, ScenarioName, Seed
from ecotone.cli.printing import conclude


def risk(
    scenario: ScenarioName,
    floor: Annotated[
        float, typer.Option(metavar="DENSITY", help="The mean density that counts as too low.")
    ],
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
    conclude(work(loaded, floor, draws, seed, out=folder, overwrite=overwrite), folder, quiet)
