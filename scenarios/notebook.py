"""What a study writes in: its runs, pictures, tables and claims, which become its page."""

import json
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import ecotone
from ecotone.errors import InputError, suggest
from ecotone.pages import style
from ecotone.pages.blocks import Block, Heading, Link, Picture, Table
from ecotone.pages.page import write_page
from ecotone.parallel import agreed, on_root, world
from ecotone.results.folder import Folder, PathLike
from ecotone.results.shared import claimed
from ecotone.scenarios import STUDIES

_FACTS, _PAGE = "study.json", "index.html"


class Notebook:
    """Every rank goes through a study; rank 0 keeps what it writes."""

    def __init__(
        self, path: Path, folder: Folder | None, settings: dict[str, Any], fresh: bool
    ) -> None:
        self.path, self._folder, self._fresh = path, folder, fresh
        self.quick: bool = settings["quick"]
        self._changes = settings["changes"]
        self.blocks: list[Block] = []
        self.claims: list[dict[str, str]] = []

    def load(self, name: str, changes: Mapping[str, Any] | None = None) -> ecotone.Scenario:
        return ecotone.load(name, {"output.report": False, **(changes or {}), **self._changes})

    def run(
        self, label: str, name: str, changes: Mapping[str, Any] | None = None
    ) -> ecotone.Result:
        """In a folder of its own, where it goes on if the study was interrupted."""
        scenario, fresh = self.load(name, changes), self._fresh
        return ecotone.run(scenario, self.path / label, overwrite=fresh, resume=not fresh)

    def claim(self, result: str, said: str, computed: str, agrees: Any, why: str = "") -> None:
        """`why` is shown only where the numbers differ from what was said."""
        verdict = "agrees" if agrees else "differs"
        explained = computed if agrees else f"{computed} {why}".strip()
        self.claims.append(
            {"result": result, "claim": said, "computed": explained, "verdict": verdict}
        )

    def table(self, name: str, heading: str, rows: Sequence[Mapping[str, Any]]) -> None:
        with agreed(world()):
            if self._folder:
                self._folder.write_csv(f"{name}.csv", rows)
        self.blocks += [Heading(heading), Table(rows)]

    @contextmanager
    def picture(
        self, name: str, caption: str, count: int = 1, **options: Any
    ) -> Iterator[list[Any]]:
        with style.panels(count, **options) as (figure, axes):
            yield axes
            with agreed(world()):
                if self._folder:
                    style.save(self._folder, f"{name}.png", figure)
        self.blocks.append(Picture(f"{name}.png", caption))


def carry_out(
    study: str,
    out: PathLike,
    quick: bool,
    changes: dict[str, Any],
    overwrite: bool,
    progress: Callable[[float, float], None] | None,
) -> dict[str, Any]:
    names = list(STUDIES) if study.lower() == "all" else [study.lower()]
    if names[0] not in STUDIES:
        raise InputError(f"STUDY: no study '{study}'; {suggest(study, [*STUDIES, 'all'])}")
    done: dict[str, dict[str, Any]] = {}
    settings = json.loads(json.dumps({"quick": quick, "changes": changes}))
    for name in names:
        if progress:
            progress(len(done), len(names))
        done[name] = _one(name, Path(out) / name, settings, overwrite)
    page = Path(out) / names[0] / _PAGE
    if len(names) > 1:
        page = on_root(world(), lambda: _write_index(Path(out), done, quick))
    claims = [{"study": name} | claim for name, facts in done.items() for claim in facts["claims"]]
    agreeing = sum(claim["verdict"] == "agrees" for claim in claims)
    return {
        "claims": claims,
        "seconds": {name: facts["seconds"] for name, facts in done.items()},
        "sentence": f"{agreeing} of {len(claims)} claims agree; {page} gives the reasons.",
    }


def _one(name: str, path: Path, settings: dict[str, Any], overwrite: bool) -> dict[str, Any]:
    comm, started = world(), time.perf_counter()
    with claimed(comm, path, "reproduce", [_FACTS, _PAGE], reusing=True) as folder:
        stored: dict[str, Any] = on_root(comm, lambda: _begin(folder, settings, overwrite))
        if "claims" in stored:
            return stored
        module, _, function = STUDIES[name].home.partition(":")
        book = Notebook(path, folder, settings, fresh=overwrite)
        getattr(import_module(f"ecotone.scenarios.{module}"), function)(book)
        seconds = comm.bcast(round(time.perf_counter() - started, 1))
        facts = settings | {"claims": book.claims, "seconds": seconds, "ranks": comm.size}
        with agreed(comm):
            if folder:
                blocks = [*_notes(settings), Table(book.claims), *book.blocks]
                write_page(folder, _PAGE, STUDIES[name].title, blocks)
                folder.write_json(_FACTS, facts)
    return facts


def _begin(folder: Folder | None, settings: dict[str, Any], overwrite: bool) -> dict[str, Any]:
    assert folder
    if overwrite:
        folder.clear()
    if not (folder.path / _FACTS).exists():
        folder.write_json(_FACTS, settings)
    stored: dict[str, Any] = json.loads((folder.path / _FACTS).read_text("utf-8"))
    if any(stored[key] != value for key, value in settings.items()):
        raise InputError(
            f"--out: {folder.path} holds this study with another --quick or --set;"
            " choose another folder, or add --overwrite"
        )
    return stored


def _notes(settings: dict[str, Any]) -> list[str]:
    notes = ["This is a quick run, coarser than the published one."] * settings["quick"]
    return notes + [f"Changed: {key} = {value}." for key, value in settings["changes"].items()]


def _write_index(out: Path, done: dict[str, dict[str, Any]], quick: bool) -> Path:
    rows = [
        {
            "study": Link(STUDIES[name].title, f"{name}/{_PAGE}"),
            "agree": sum(claim["verdict"] == "agrees" for claim in facts["claims"]),
            "differ": sum(claim["verdict"] == "differs" for claim in facts["claims"]),
            "seconds": facts["seconds"],
        }
        for name, facts in done.items()
    ]
    with Folder(out, "reproduce", [_PAGE], reusing=True) as folder:
        notes = _notes({"quick": quick, "changes": {}})
        return write_page(folder, _PAGE, "The published studies", [*notes, Table(rows)])
