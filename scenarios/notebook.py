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
from ecotone.pages import figures
from ecotone.pages.notebook import answer_of
from ecotone.pages.report import write_report
from ecotone.parallel import on_root, shared_errors, world
from ecotone.results.answer import command_line, typed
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
        self.blocks: list[Any] = []  # paragraphs, and entries for `pages/commands/reproduce.py`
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
        with shared_errors(world()):
            if self._folder:
                self._folder.write_csv(f"{name}.csv", rows)
        self.blocks.append({"table": f"{name}.csv", "heading": heading})

    @contextmanager
    def picture(
        self, name: str, caption: str, count: int = 1, **options: Any
    ) -> Iterator[list[Any]]:
        with figures.panels(count, **options) as (figure, axes):
            yield axes
            with shared_errors(world()):
                if self._folder:
                    figures.save(self._folder, f"{name}.png", figure)
        self.blocks.append({"picture": f"{name}.png", "caption": caption})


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
        page = on_root(world(), lambda: _write_index(Path(out), done, settings))
    claims = [{"study": name} | claim for name, facts in done.items() for claim in facts["claims"]]
    answer = {
        "claims": claims,
        "seconds": {name: facts["seconds"] for name, facts in done.items()},
        "sentence": f"{_agreeing(claims)}; {page} gives the reasons.",
    }
    return answer_of("reproduce", answer, {_FACTS: answer})


def _agreeing(claims: list[dict[str, str]]) -> str:
    return f"{sum(claim['verdict'] == 'agrees' for claim in claims)} of {len(claims)} claims agree"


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
        with shared_errors(comm):
            if folder:
                facts["title"], facts["contents"] = STUDIES[name].title, book.blocks
                _publish(folder, facts | _opening(name, settings, book.claims))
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


def _opening(study: str, settings: dict[str, Any], claims: list[dict[str, str]]) -> dict[str, Any]:
    changes = [f"{key}={typed(value)}" for key, value in settings["changes"].items()]
    notes = ["This is a quick run, coarser than the published one."] * settings["quick"]
    options = {"--quick": settings["quick"], "--set": changes}
    return {
        "sentence": f"{_agreeing(claims)}.",
        "warnings": notes + [f"Changed: {change}." for change in changes],
        "command": command_line("reproduce", study, options),
    }


def _publish(folder: Folder, facts: dict[str, Any]) -> Path:
    folder.write_json(_FACTS, facts)
    return folder.write(_PAGE, write_report(folder).read_bytes())


def _write_index(out: Path, done: dict[str, dict[str, Any]], settings: dict[str, Any]) -> Path:
    rows = [
        {
            "study": [STUDIES[name].title, f"{name}/{_PAGE}"],
            "agree": sum(claim["verdict"] == "agrees" for claim in facts["claims"]),
            "differ": sum(claim["verdict"] == "differs" for claim in facts["claims"]),
            "seconds": facts["seconds"],
        }
        for name, facts in done.items()
    ]
    claims = [claim for facts in done.values() for claim in facts["claims"]]
    facts = {"title": "The published studies", "contents": [{"studies": rows}]}
    with Folder(out, "reproduce", [_FACTS, _PAGE], reusing=True) as folder:
        return _publish(folder, facts | _opening("all", settings, claims))
