"""The commands that ask what the model does."""

from pathlib import Path
from typing import Annotated

import typer

from ecotone.cli import options, session
from ecotone.cli.options import Changes, Out, Overwrite, Quiet, Ranks, Resume, ScenarioName
from ecotone.cli.printing import conclude, table
from ecotone.cli.session import say
from ecotone.progress import doing


def run(
    scenario: ScenarioName,
    out: Out = None,
    changes: Changes = None,
    ranks: Ranks = 1,
    resume: Resume = False,
    overwrite: Overwrite = False,
    verify: Annotated[
        bool, typer.Option("--verify", help="Estimate the errors in space and time, by finer runs.")
    ] = False,
    quiet: Quiet = False,
) -> None:
    """Run a scenario, and write its series, fields and report."""
    if resume and out is None and (Path(scenario) / "run.json").is_file():
        out = Path(scenario)
    from ecotone.inputs.scenario import setup_of

    work, loaded, folder = session.prepare("run", scenario, changes, out, ranks)
    spelt = setup_of(loaded).place.calendar.spelt
    with doing("Running") as progress:
        progress.counted = lambda t, end: f"{spelt(t)} of {spelt(end).removeprefix('t = ')}"
        result = work(
            loaded, folder, resume=resume, overwrite=overwrite, verify=verify, progress=progress
        )
    if not quiet:
        info, last = result.info, {name: column[-1] for name, column in result.series.items()}
        say(f"{loaded.title}: finished at {result.when(last['t'])} after {info['steps']:,} steps.")
        shown = "mean", "total", "yield", "catch"
        rows = [
            {"species": n} | {what: last[f"{n}_{what}"] for what in shown} for n in result.species
        ]
        for row in rows if verify else ():
            errors = info["error"][row["species"]].items()
            row |= {f"error in {k}": "unknown" if e is None else f"{e:.1e}" for k, e in errors}
        say(table(rows))
        hints = {"report.html": "open report.html", "fields.xdmf": "fields.xdmf is for ParaView"}
        present = [hint for name, hint in hints.items() if (folder / name).exists()]
        say(f"Results are in {folder}" + (f": {'; '.join(present)}." if present else "."))


def forms(
    scenario: ScenarioName,
    latex: Annotated[bool, typer.Option("--latex", help="As LaTeX, for amsmath.")] = False,
    changes: Changes = None,
) -> None:
    """Print each species' weak forms a and L, as the scheme has them."""
    work, loaded, _ = session.prepare("written_forms", scenario, changes, None, 1)
    say(work(loaded, latex=latex))


def converge(
    scenario: ScenarioName,
    cells: Annotated[str | None, typer.Option(metavar="4,8,16", help="Cells along x.")] = None,
    steps: Annotated[str | None, typer.Option(metavar="4,8,16", help="Steps to time.end.")] = None,
    reference: Annotated[
        int | None,
        typer.Option(metavar="N", help="Cells or steps of the finer run, where nothing is exact."),
    ] = None,
    out: Out = None,
    changes: Changes = None,
    ranks: Ranks = 1,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Measure errors and their order, against `exact` or else a finer run."""
    levels = {"cells": options.counts(cells, "--cells"), "steps": options.counts(steps, "--steps")}
    work, loaded, folder = session.prepare("converge", scenario, changes, out, ranks)
    with doing("Running each level") as progress:
        progress.counted = "t = {:.6g} of {:.6g}".format
        answer = work(
            loaded,
            **levels,
            reference=reference,
            out=folder,
            overwrite=overwrite,
            progress=progress,
        )
    shown = ["cells", "steps", "species", "l2_final", "l2_final_rate", "h1_norm", "h1_norm_rate"]
    shown.append("seconds")
    conclude(answer, folder, quiet, [{key: row[key] for key in shown} for row in answer["rows"]])


def analyse(
    scenario: ScenarioName,
    out: Out = None,
    changes: Changes = None,
    ranks: Ranks = 1,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Find equilibria, persistence and invasion rates, and who is left in the long run."""
    work, loaded, folder = session.prepare("analyse", scenario, changes, out, ranks)
    answer = work(loaded, out=folder, overwrite=overwrite)
    rows = [
        {"species": name} | {what: answer[what][name] for what in ("persistence", "invasion")}
        for name in loaded.species
    ]
    conclude(answer, folder, quiet, rows)


def threshold(
    scenario: ScenarioName,
    species: Annotated[str, typer.Option(metavar="NAME", help="Whose invasion rate to follow.")],
    vary: Annotated[str, typer.Option(metavar="KEY", help="The key to vary.")],
    between: Annotated[tuple[str, str], typer.Option(metavar="LOW HIGH", help="Where to look.")],
    out: Out = None,
    changes: Changes = None,
    ranks: Ranks = 1,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Find the value of a key at which a species' invasion rate changes sign."""
    ends = [options.number(end, "--between") for end in between]
    work, loaded, folder = session.prepare("threshold", scenario, changes, out, ranks)
    conclude(work(loaded, species, vary, ends, out=folder, overwrite=overwrite), folder, quiet)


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
    box = options.box(vary, "fishing=0:1")
    work, loaded, folder = session.prepare("branch", scenario, changes, out, ranks)
    answer = work(loaded, box, out=folder, overwrite=overwrite)
    rows = [
        {"point": point["type"], answer["key"]: point["value"]}
        | {f"{name}_mean": mean for name, mean in point["densities"].items()}
        for point in answer["points"]
    ]
    conclude(answer, folder, quiet, rows)


def sweep(
    scenario: ScenarioName,
    vary: Annotated[
        list[str],
        typer.Option(metavar="KEY=a,b,c", help="Values, or LOW:HIGH:COUNT. Repeat for a grid."),
    ],
    analysis: Annotated[bool, typer.Option("--analyse", help="Analyse each case too.")] = False,
    out: Out = None,
    changes: Changes = None,
    ranks: Ranks = 1,
    resume: Resume = False,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Run a grid of cases, shared among the ranks, into one table."""
    texts = options.assignments(vary, "--vary", "species.trout.effort=0.1,0.2")
    grid = {key: options.values(text, key) for key, text in texts.items()}
    work, loaded, folder = session.prepare("sweep", scenario, changes, out, ranks)
    with doing("Running the cases") as progress:
        answer = work(
            loaded, grid, analyse=analysis,
            out=folder, resume=resume, overwrite=overwrite, progress=progress,
        )  # fmt: skip
    conclude(answer, folder, quiet)


def reproduce(
    study: Annotated[
        str, typer.Argument(metavar="STUDY", help="A study from `ecotone list`, or all.")
    ],
    quick: Annotated[bool, typer.Option("--quick", help="Coarser than published.")] = False,
    out: Out = None,
    changes: Changes = None,
    ranks: Ranks = 1,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Compute a published result, and set it beside what the paper says."""
    work, folder = session.start("reproduce", ranks), out or Path("results") / "studies"
    with doing("Running the studies") as progress:
        answer = work(
            study, folder, quick=quick,
            changes=options.changes(changes), overwrite=overwrite, progress=progress,
        )  # fmt: skip
    rows = [{key: row[key] for key in ("study", "result", "verdict")} for row in answer["claims"]]
    conclude(answer, folder, quiet, rows)
