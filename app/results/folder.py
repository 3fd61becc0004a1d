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

FORMAT_VERSION = 1
_LEDGER = ".ecotone"  # the files written here, one a line; also the lock

PathLike = str | os.PathLike[str]


class Folder:
    """`names` are the files that the work will write. `adding` keeps what is there."""

    def __init__(
        self, path: PathLike, names: Iterable[str], overwrite: bool = False, adding: bool = False
    ) -> None:
        self.path = Path(path)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._ledger = (self.path / _LEDGER).open("a+", encoding="utf-8", buffering=1)
        except OSError as error:
            raise InputError(
                f"--out: cannot write in {self.path} ({error.strerror}); choose another folder"
            ) from None
        try:
            self._claim(list(names), overwrite, adding)
        except BaseException:
            self.close()
            raise

    def _claim(self, names: list[str], overwrite: bool, adding: bool) -> None:
        try:
            fcntl.flock(self._ledger, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"--out: another run is writing in {self.path}; wait, or choose another folder"
            ) from None
        except OSError:
            warn(f"--out: {self.path} cannot be locked; make sure that no other run uses it")
        self._ledger.seek(0)
        inside = self.path.resolve()
        listed = filter(None, self._ledger.read().splitlines())
        self.written = {n for n in listed if inside in (self.path / n).resolve().parents}
        for name in names:
            self._refuse_foreign(name)
        if adding or not any((self.path / name).exists() for name in self.written):
            return
        if not overwrite:
            raise InputError(
                f"--out: {self.path} holds results already; choose another folder,"
                " or add --overwrite to replace them"
            )
        self.clear()

    def _refuse_foreign(self, name: str) -> None:
        if name not in self.written and os.path.lexists(self.path / name):
            raise InputError(
                f"--out: {self.path / name} is not Ecotone's to replace; move it,"
                " or choose another folder"
            )

    def clear(self) -> None:
        # Without its checkpoint first, a half-cleared run cannot be mistaken for a whole one.
        for name in sorted(self.written, key=lambda name: "checkpoint" not in name):
            for path in (self.path / name, partial_of(self.path / name)):
                if path.is_file():
                    path.unlink()
        for parent in {(self.path / name).parent for name in self.written} - {self.path}:
            with suppress(OSError):
                parent.rmdir()
        self._ledger.truncate(0)
        self.written = set()

    def file(self, name: str) -> Path:
        """The path for a file that is about to be written."""
        if name not in self.written:
            self._refuse_foreign(name)
            self._ledger.write(f"{name}\n")
            self.written.add(name)
            (self.path / name).parent.mkdir(exist_ok=True)
        return self.path / name

    def write(self, name: str, content: str | bytes) -> Path:
        return write_whole(self.file(name), content)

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


def require_known_format(facts: Mapping[str, Any], path: Path) -> None:
    if facts.get("format_version") != FORMAT_VERSION:
        raise InputError(
            f"{path}: has format {facts.get('format_version')}, and this Ecotone reads format"
            f" {FORMAT_VERSION}; upgrade Ecotone"
        )
