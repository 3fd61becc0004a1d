"""`ecotone design`."""

from typing import Annotated

import typer

from ecotone.cli import session
from ecotone.cli.options import Changes, Out, Overwrite, Quiet, Ranks, ScenarioName
from ecotone.cli.printing import conclude


def design(
    scenario: ScenarioName,
    species: Annotated[str, typer.Option(metavar="NAME", help="Whose yield to make largest.")],
    most: Annotated[
        float | None, typer.Option(metavar="EFFORT", help="Design a map of effort up to this.")
    ] = None,
    reserve: Annotated[
        float | None, typer.Option(metavar="SHARE", help="Design a closed area of this share.")
    ] = None,
    patch: Annotated[
        float | None, typer.Option(metavar="WIDTH", help="The reserve's narrowest piece.")
    ] = None,
    floor: Annotated[
        float | None, typer.Option(metavar="DENSITY", help="Keep every mean density above this.")
    ] = None,
    out: Out = None,
    changes: Changes = None,
    ranks: Ranks = 1,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Find where to fish, or where to close, for the largest long-run yield."""
    work, loaded, folder = session.prepare("design", scenario, changes, out, ranks)
    answer = work(
        loaded, species, most=most, reserve=reserve, patch=patch, floor=floor,
        out=folder, overwrite=overwrite,
    )  # fmt: skip
    conclude(answer, folder, quiet)
