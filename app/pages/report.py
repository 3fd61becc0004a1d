"""report.html: the answer, its pictures, the model, and the command that makes it again."""

import shlex
from importlib import import_module
from itertools import pairwise
from pathlib import Path
from pkgutil import iter_modules
from typing import Any

from ecotone.errors import InputError
from ecotone.pages import commands
from ecotone.pages.blocks import Block, Heading, Listing, Verdict
from ecotone.pages.model import model_blocks
from ecotone.pages.page import still, write_page
from ecotone.pages.stored import Stored
from ecotone.progress import doing
from ecotone.results.folder import PAGE, Folder, PathLike, owners


def report(folder: PathLike) -> Path:
    """Draw the pictures and page of each command in a folder again. Returns the first page."""
    path, known = Path(folder), [module.name for module in iter_modules(commands.__path__)]
    found = [name for name in owners(path) if name in known]
    found = found or [name for name in known if (path / _module(name).ANSWER).is_file()]
    if not found:
        raise InputError(f"{folder}: not a run's folder or an answer's; name one that --out made")
    pages = []
    for command in sorted(found, key=lambda name: name != "run"):
        with Folder(path, command, [], reusing=True) as claimed:
            try:
                pages.append(write_report(claimed))
            except InputError:
                raise
            except (FileNotFoundError, LookupError, ValueError) as error:
                raise InputError(
                    f"{folder}: the results of `{command}` are incomplete ({error!r});"
                    " restore them, or make them again with --overwrite"
                ) from error
    return min(pages, key=lambda page: page.name != PAGE)


def _module(command: str) -> Any:
    return import_module(f"{commands.__name__}.{command}")


def _answer(folder: Folder) -> tuple[Stored, list[Block]]:
    module = _module(folder.owner)
    stored = Stored(folder, module.ANSWER)
    blocks, answer = list(module.blocks(stored)), stored.answer
    if "sentence" in answer:
        blocks.insert(0, Verdict(answer["sentence"], answer.get("warnings", [])))
    return stored, blocks


def excerpt(folder: Folder) -> str:
    return still(folder, _answer(folder)[1])


def _varied(stored: Stored) -> list[str]:
    """A reader must not take the scenario's own value for the one that was found."""
    words = pairwise(shlex.split(stored.command))
    keys = ", ".join(value.partition("=")[0] for option, value in words if option == "--vary")
    return [f"As it was given, before {stored.folder.owner} varied {keys}."] * bool(keys)


def write_report(folder: Folder) -> Path:
    with doing("Drawing the page"):
        stored, blocks = _answer(folder)
        if stored.tables:
            blocks += [Heading("The model"), *_varied(stored), *model_blocks(stored.tables)]
        if stored.command:
            blocks += [Heading("To make it again"), Listing(stored.command)]
        if stored.tables:
            name = f"{stored.scenario_name}, which is in this page's folder"
            blocks.append(Listing(stored.scenario, folded=name))
        elif folder.owner != "reproduce":
            blocks.append("The model is not shown, as no scenario was stored with this answer.")
        title = stored.tables.get("title") or stored.answer.get("title")
        return write_page(folder, title or folder.path.resolve().name, blocks)
