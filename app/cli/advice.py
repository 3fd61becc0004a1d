"""The commands that lead from data to a harvest."""

import sys
from typing import Annotated

import typer

from ecotone.cli import options, session
from ecotone.cli.options import Changes, Out, Overwrite, Quiet, Ranks, Resume, ScenarioName
from ecotone.cli.printing import conclude, table
from ecotone.cli.session import say

Draws = Annotated[
    int | None,
    typer.Option(metavar="N", help="Draws of the uncertain names: 10,000 if quick, else 200."),
]
Seed = Annotated[int, typer.Option(metavar="S", help="Another seed gives other draws.")]
Since = Annotated[
    str | None, typer.Option("--from", metavar="TIME", help="Count falls and yield from then on.")
]


def fit(
    scenario: ScenarioName,
    vary: Annotated[
        list[str],
        typer.Option(metavar="KEY=LOW:HIGH", help="A key to fit, and its bounds. Repeatable."),
    ],
    starts: Annotated[
        int | None,
        typer.Option(
            min=1, metavar="N", help="Search from N starts; by default, until they agree."
        ),
    ] = None,
    profiles: Annotated[bool, typer.Option(help="Find intervals, by profile likelihood.")] = True,
    out: Out = None,
    changes: Changes = None,
    ranks: Ranks = 1,
    resume: Resume = False,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Fit keys to the scenario's observations, with errors, intervals and a checklist."""
    box = options.box(vary, "r=0.01:10")
    work, loaded, folder = session.prepare("fit", scenario, changes, out, ranks)
    answer = work(
        loaded, box, starts=starts, profiles=profiles,
        out=folder, resume=resume, overwrite=overwrite,
    )  # fmt: skip
    shown = []
    if not quiet:
        from ecotone.pages.commands.fit import VERDICTS, estimates

        say(table(estimates(answer)))
        say(
            f"RSS {answer['rss']:.6g}, log-likelihood {answer['log_likelihood']:.6g},"
            f" AIC {answer['aic']:.6g}\n"
        )
        for each in answer["checklist"]:
            say(f"{VERDICTS[each['passed']]:10}{each['sentence']}")
            shown.append(each["sentence"])
        for note in answer["notes"]:
            say(f"note: {note}")
    for doubt in (each for each in answer["warnings"] if each not in shown):
        say(f"warning: {doubt}", sys.stderr)
    if not quiet:
        say(
            f"\n{answer['sentence']}\nResults are in {folder}: open report.html, or go"
            " on from fitted.toml."
        )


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
    resume: Resume = False,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Find the chance of falling below a floor, over draws of what is uncertain."""
    work, loaded, folder = session.prepare("risk", scenario, changes, out, ranks)
    answer = work(
        loaded, floor, draws, seed, since=since, out=folder, resume=resume, overwrite=overwrite
    )
    conclude(answer, folder, quiet)


def optimise(
    scenario: ScenarioName,
    vary: Annotated[
        list[str], typer.Option(metavar="KEY=LOW:HIGH", help="A key and its bounds. Repeatable.")
    ],
    maximise: Annotated[str, typer.Option(metavar="GOAL", help="yield or coexistence.")] = "yield",
    floor: Annotated[
        str | None, typer.Option(metavar="DENSITY", help="Keep every mean density above this.")
    ] = None,
    risk: Annotated[
        float | None,
        typer.Option(metavar="P", help="Allow this chance of a fall below the floor by time.end."),
    ] = None,
    since: Since = None,
    draws: Draws = None,
    seed: Seed = 0,
    out: Out = None,
    changes: Changes = None,
    ranks: Ranks = 1,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Find the largest long-run harvest, or the safest coexistence."""
    box = options.box(vary, "species.trout.effort=0:1")
    work, loaded, folder = session.prepare("optimise", scenario, changes, out, ranks)
    answer = work(
        loaded, box, maximise, floor=floor, risk=risk, draws=draws, seed=seed, since=since,
        out=folder, overwrite=overwrite,
    )  # fmt: skip
    conclude(answer, folder, quiet)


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
