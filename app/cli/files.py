"""The commands that compute nothing, and need no MPI."""

import json
import tomllib
from pathlib import Path
from typing import Annotated

import typer

import ecotone
from ecotone.cli import options, session
from ecotone.cli.options import Changes, ScenarioName
from ecotone.cli.printing import table
from ecotone.cli.session import say
from ecotone.errors import InputError, suggest


def list_bundled() -> None:
    """Show the bundled scenarios and studies."""
    from ecotone.inputs.scenario import bundled
    from ecotone.scenarios import STUDIES

    titles = {
        name: tomllib.loads(path.read_text("utf-8"))["title"] for name, path in bundled().items()
    }
    say(table([{"scenario": name, "for run, new, ...": title} for name, title in titles.items()]))
    say(
        "\n"
        + table([{"study": name, "for reproduce": each.title} for name, each in STUDIES.items()])
    )


def new(
    name: Annotated[
        str, typer.Argument(metavar="NAME", help="A bundled name, or one of your own.")
    ],
    source: Annotated[
        str | None, typer.Option("--from", metavar="BUNDLED", help="The scenario to start from.")
    ] = None,
) -> None:
    """Write NAME.toml, a scenario to edit, with any data files that it uses."""
    from ecotone.inputs.scenario import bundled, setup_of

    known, target = bundled(), Path(name if name.lower().endswith(".toml") else f"{name}.toml")
    source = (source or (target.stem if target.stem.lower() in known else "starter")).lower()
    if source not in known:
        raise InputError(f"--from: no bundled scenario '{source}'; {suggest(source, known)}")
    copies = {target: known[source]}
    for path in setup_of(ecotone.load(known[source])).place.files().values():
        copies |= {target.parent / part.name: part for part in path.parent.glob(f"{path.stem}.*")}
    for copy, original in copies.items():
        if copy.exists() and (copy == target or copy.read_bytes() != original.read_bytes()):
            raise InputError(f"NAME: {copy} exists already; choose another name or folder")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        for copy, original in copies.items():
            copy.write_bytes(original.read_bytes())
    except OSError as error:
        raise InputError(
            f"NAME: cannot write {target} ({error.strerror}); choose another"
        ) from None
    say(f"Wrote {', '.join(map(str, copies))}. Edit it, then: ecotone run {target}")


def check(
    scenario: ScenarioName,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where to draw the habitat.")
    ] = None,
    changes: Changes = None,
) -> None:
    """Check a scenario, estimate its size, and draw the habitat and data that come from files."""
    loaded = ecotone.load(scenario, options.changes(changes))
    tables = loaded.to_dict()
    if "file" in tables["domain"] or any(
        map(tables.get, ("maps", "tables", "regions", "sides", "points"))
    ):
        out = out or session.default_folder(scenario, "check")
    found = ecotone.check(loaded, out)
    dimension, unit = found["dimension"], found["unit"]
    size = f" {unit}{('', '', '²', '³')[dimension]}" if unit else ""
    extent = ", ".join(
        f"{a} {low:.6g} to {high:.6g}"
        for a, (low, high) in zip("xyz", found["extent"], strict=False)
    )
    measure = f"{('', 'length', 'area', 'volume')[dimension]} {found['measure']:.6g}{size}"
    lines = {
        "species": ", ".join(found["species"]),
        "habitat": f"{found['cells']:,} cells, {measure}; {extent}" if dimension else "well mixed",
        "sides": ", ".join(found["sides"]),
        "regions": ", ".join(
            f"{name} ({part:.6g}{size})" for name, part in found["regions"].items()
        ),
        "data": "\n           ".join(
            f"{name}: {each['low']:.6g} to {each['high']:.6g} {each['unit']}".rstrip()
            + f", mean {each['mean']:.6g}"
            for name, each in found["data"].items()
        ),
        "method": f"{found['scheme']}, degree {found['degree']}",
        "unknowns": f"{found['unknowns']:,}",
        "steps": f"{found['steps']:,}" if found["steps"] else "chosen as it runs",
        "memory": f"about {found['memory_bytes'] / 1e9:.2g} GB",
        "disk": f"about {found['disk_bytes'] / 1e6:,.1f} MB, and the pictures",
        "picture": found["picture"],
    }
    say(f"{loaded.title}: ready to run.")
    say("\n".join(f"  {label:9}{text}" for label, text in lines.items() if text))


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Any command's --out.")],
) -> None:
    """Draw a folder's pictures and page again, from its stored results."""
    if session.is_first_rank():
        say(f"Wrote {ecotone.report(folder)}")


def export(
    folder: Annotated[Path, typer.Argument(metavar="RUN_FOLDER", help="A run's --out.")],
    file: Annotated[Path, typer.Argument(metavar="FILE.xdmf", help="FILE.h5 goes beside it.")],
    time: Annotated[
        str | None,
        typer.Option(metavar="T", help="Only the snapshot at this time or date, as one grid."),
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace these two files.")
    ] = False,
) -> None:
    """Write a run's fields as XDMF and HDF5, for DOLFINx, meshio, PyVista and ParaView."""
    ecotone.export(folder, file, time=time, overwrite=overwrite)
    say(f"Wrote {file} and {file.with_suffix('.h5')}")


def schema() -> None:
    """Print the JSON Schema of scenario files, for editors."""
    from ecotone.inputs.schema import json_schema

    say(json.dumps(json_schema(), indent=2))
