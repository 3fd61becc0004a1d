"""`ecotone fit`."""

import sys
from typing import Annotated

import typer

from ecotone.cli import options, session
from ecotone.cli.options import Changes, Out, Overwrite, Quiet, Ranks, Resume, ScenarioName
from ecotone.cli.printing import table
from ecotone.cli.session import say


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
    texts = options.assignments(vary, "--vary", "r=0.01:10")
    box = {key: options.bounds(text, key) for key, text in texts.items()}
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
