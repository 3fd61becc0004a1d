"""An output folder: one writer at a time, and nothing replaced that Ecotone did not write."""

import csv
import fcntl
import io
import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ecotone.errors import InputError, warn
from ecotone.inputs.formats.companions import companions
from ecotone.inputs.formats.stored import LEDGER, with_origin

FORMAT_VERSION = 1
CHECKPOINT, PAGE = "checkpoint.npy", "report.html"
GIVEN_MESH = "given-mesh.msh"  # of `run(mesh=)`. A run on a file of this name keeps a copy.
_RUN_FILES = (
    CHECKPOINT, "scenario.toml", "run.json", "series.csv", "fields.xdmf", "fields.tif",
    "fields/[0-9][0-9][0-9][0-9][0-9][0-9].npy", "fields/points.npy", "fields/cells.npy",
    "fields/[0-9][0-9][0-9][0-9][0-9][0-9]-[0-9]*.npy",
    "fields/elements.npy", "report.html", "series.png", "places.png", "phase.png", "fields.png",
    "spacetime.png", "relief.png", "animation.gif", "outlines.json", GIVEN_MESH,
)  # fmt: skip

PathLike = str | os.PathLike[str]
Json = dict[str, Any]  # free-form, such as what a page hands to its script
Row = dict[str, Any]  # of a table, by column. The columns depend on the scenario.


class Folder:
    """The files of one kind of work, its `owner`. `names` are those that it is sure to write.

    Earlier files of that work are refused unless `reusing`. Other work's are left alone.
    The ledger that lists them is also the lock.
    """

    def __init__(self, path: PathLike, owner: str, names: Iterable[str], reusing: bool) -> None:
        self.path, self.owner = Path(path), owner
        self._spared = {GIVEN_MESH}  # the next run may be on it. If not, that run removes it.
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._ledger = (self.path / LEDGER).open("a+", encoding="utf-8", buffering=1)
        except OSError as error:
            raise InputError(
                f"--out: cannot write in {self.path} ({error.strerror}); choose another folder"
            ) from None
        try:
            self._claim(names, reusing)
        except BaseException:
            self.close()
            raise

    def _claim(self, names: Iterable[str], reusing: bool) -> None:
        try:
            fcntl.flock(self._ledger, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"--out: another run is writing in {self.path}; wait, or choose another folder"
            ) from None
        except OSError:
            warn(f"--out: {self.path} cannot be locked; make sure that no other run uses it")
        self._ledger.seek(0)
        inside, mark = self.path.resolve(), f"{self.owner} "
        lines = self._ledger.read().splitlines()
        self._others = [line for line in lines if not line.startswith(mark)]
        listed = (line.removeprefix(mark) for line in lines if line.startswith(mark))
        self.written = {name for name in listed if inside in (self.path / name).resolve().parents}
        # A copy made with `cp run/*` has lost its ledger, but a checkpoint says whose it is.
        if not lines and self.owner == "run" and (self.path / CHECKPOINT).is_file():
            found = [path for pattern in _RUN_FILES for path in self.path.glob(pattern)]
            for path in found:
                self._register(path.relative_to(self.path).as_posix())
        for name in names:
            if not (name == PAGE and self._page_holder()):
                self._refuse_foreign(name)
        if not reusing and any((self.path / name).exists() for name in self.written):
            raise InputError(
                f"--out: {self.path} holds results already; choose another folder,"
                " or add --overwrite to replace them"
            )

    def _refuse_foreign(self, name: str) -> None:
        if name not in self.written and os.path.lexists(self.path / name):
            raise InputError(
                f"--out: {self.path / name} is not Ecotone's to replace; move it,"
                " or choose another folder"
            )

    def _register(self, name: str) -> None:
        self._ledger.write(f"{self.owner} {name}\n")
        self.written.add(name)

    def _page_holder(self) -> str | None:
        """The other work that has report.html."""
        holders = (line.partition(" ") for line in self._others)
        return next((owner for owner, _, name in holders if name == PAGE), None)

    def page(self) -> str:
        """report.html is a run's, or else the first comer's. The others have report-OWNER.html."""
        holder, second = self._page_holder(), f"report-{self.owner}.html"
        if self.owner != "run":
            taken = PAGE not in self.written and (holder or os.path.lexists(self.path / PAGE))
            return second if taken or second in self.written else PAGE
        if holder:
            self._refuse_foreign(moved := f"report-{holder}.html")
            with suppress(FileNotFoundError):
                (self.path / PAGE).rename(self.path / moved)
            self._others[self._others.index(f"{holder} {PAGE}")] = f"{holder} {moved}"
            self._rewrite_ledger()
        return PAGE

    def _rewrite_ledger(self) -> None:
        own = [f"{self.owner} {name}" for name in sorted(self.written)]
        self._ledger.truncate(0)
        self._ledger.writelines(f"{line}\n" for line in self._others + own)

    def protect(self, data: Iterable[tuple[str, Path]], scenario: Path | None = None) -> None:
        """Refuse `data`, with their keys, that this work would replace. Spare its `scenario`."""
        replaced = {(self.path / name).resolve(): name for name in self.written - {GIVEN_MESH}}
        for key, path in data if replaced else ():
            for part in (path, *companions(path)):
                if part.resolve() in replaced:
                    raise InputError(
                        f"{key}: {part} is one of the results that this command would replace;"
                        " choose another --out, or name a copy of it"
                    )
        if scenario and scenario.resolve() in replaced:
            self._spared.add(replaced[scenario.resolve()])

    def clear(self) -> None:
        """Remove the earlier results. Call it only once all the input has been read."""
        kept = self.written & self._spared
        # Without its checkpoint first, a half-cleared run cannot be mistaken for a whole one.
        for name in sorted(self.written - kept, key=lambda name: name != CHECKPOINT):
            for path in (self.path / name, partial_of(self.path / name)):
                if path.is_file():
                    path.unlink()
        for parent in {(self.path / name).parent for name in self.written} - {self.path}:
            with suppress(OSError):
                parent.rmdir()
        self.written = kept
        self._rewrite_ledger()

    def remove(self, name: str) -> None:
        if name in self.written:
            (self.path / name).unlink(missing_ok=True)
            self.written.remove(name)
            self._rewrite_ledger()

    def file(self, name: str) -> Path:
        """The path for a file that is about to be written."""
        if name not in self.written:
            self._refuse_foreign(name)
            self._register(name)
        (self.path / name).parent.mkdir(exist_ok=True)
        return self.path / name

    def write(self, name: str, content: str | bytes) -> Path:
        return write_whole(self.file(name), content)

    def write_scenario(self, name: str, text: str) -> Path:
        return self.write(name, with_origin(text, self.path))

    def write_json(self, name: str, data: Mapping[str, Any]) -> Path:
        text = json.dumps(data, indent=2, ensure_ascii=False, allow_nan=False)
        return self.write(name, text + "\n")

    def write_csv(self, name: str, rows: Sequence[Mapping[str, Any]]) -> Path:
        columns = list(dict.fromkeys(column for row in rows for column in row))
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(map(_inert, columns))
        writer.writerows([_inert(row.get(column)) for column in columns] for row in rows)
        return self.write(name, text.getvalue())

    def close(self) -> None:
        with suppress(OSError):  # a line that a full disk refused was reported when it was written
            self._ledger.close()

    def __enter__(self) -> "Folder":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def owners(path: Path) -> list[str]:
    """The kinds of work that have files in a folder."""
    lines = (path / LEDGER).read_text("utf-8").splitlines() if (path / LEDGER).is_file() else []
    entries = (line.partition(" ") for line in lines)
    return list(dict.fromkeys(owner for owner, _, name in entries if (path / name).exists()))


def scenario_name(command: str) -> str:
    return "scenario.toml" if command == "run" else f"{command}-scenario.toml"


def _inert(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(tuple("=+-@"))
    return f"'{cell}" if risky else cell


def partial_of(path: Path) -> Path:
    return path.with_name(f".{path.name}.partial")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Write to the path given; the file appears whole, or not at all."""
    try:
        yield partial_of(path)
        os.replace(partial_of(path), path)
    finally:
        partial_of(path).unlink(missing_ok=True)


def write_whole(path: Path, content: str | bytes) -> Path:
    with replacing(path) as partial:
        partial.write_bytes(
            content.encode(errors="replace") if isinstance(content, str) else content
        )
    return path


def require_resumable(out: PathLike | None, resume: bool, overwrite: bool) -> None:
    if resume and (overwrite or out is None):
        raise InputError("--resume: goes with --out and not with --overwrite; choose one")


def require_known_format(facts: Mapping[str, Any], path: Path) -> None:
    if facts.get("format_version") != FORMAT_VERSION:
        raise InputError(
            f"{path}: has format {facts.get('format_version')}, and this Ecotone reads format"
            f" {FORMAT_VERSION}; upgrade Ecotone"
        )
