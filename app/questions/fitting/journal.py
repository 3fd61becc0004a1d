"""A question's finished pieces of work, a line each, from which `--resume` goes on."""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ecotone.errors import InputError
from ecotone.parallel import on_root
from ecotone.questions.answering import Record
from ecotone.results.checkpoint import physics, require_same
from ecotone.results.folder import FORMAT_VERSION, Folder, PathLike, require_known_format


class Journal:
    """Collective. It lies in the folder `name`, with a file for each rank.

    `options` are what the work depends on, beside the scenario. Nothing is written or removed
    before `open`, and an earlier answer stays until a new one replaces it.
    """

    def __init__(
        self, record: Record, out: PathLike | None, name: str, options: Mapping[str, Any],
        resume: bool,
    ) -> None:  # fmt: skip
        self.record, self.name, self.resume = record, name, resume
        self._out = None if out is None else Path(out)
        self._subject = f"{name}/subject.json"
        self._file: Path | None = None
        self._facts: dict[str, Any] = {}
        self._waiting: list[list[Any]] = []  # entries from before it was open
        self._lines = on_root(record.comm, lambda: self._read(record.folder, options))

    def _read(self, folder: Folder | None, options: Mapping[str, Any]) -> list[str]:
        if folder is None:
            return []
        self._facts = physics(self.record.scenario) | dict(options)
        if not self.resume:
            return []
        if not (path := folder.path / self._subject).exists():
            if (folder.path / self.record.name).exists():
                raise InputError(
                    f"--resume: {folder.path} holds a finished {self.record.command}, but no"
                    f" {self.name}/ to go on from; choose another folder, or replace it with"
                    " --overwrite"
                )
            self.resume = False
            return []
        require_known_format(stored := json.loads(path.read_text("utf-8")), path)
        require_same(stored["physics"], self._facts)
        paths = (folder.path / name for name in self._files(folder))
        return [line for p in paths if p.exists() for line in p.read_text("utf-8").split("\n")]

    @staticmethod
    def _files(folder: Folder) -> list[str]:
        return sorted(name for name in folder.written if name.endswith(".jsonl"))

    def entries(self) -> Iterator[list[Any]]:
        """Of the earlier work, on however many ranks."""
        for line in self._lines:
            with suppress(ValueError):  # a kill may have cut it short
                yield json.loads(line)

    def open(self) -> None:
        """Collective. Unless resuming, this discards an earlier journal."""
        if self._out is not None and self._file is None:
            on_root(self.record.comm, self._make_way)
            self._file = self._out / self.name / f"{self.record.comm.rank}.jsonl"
            while self._waiting:
                self.add(self._waiting.pop())

    def _make_way(self) -> None:
        if folder := self.record.folder:
            for name in () if self.resume else self._files(folder):
                folder.remove(name)
            subject = {"format_version": FORMAT_VERSION, "physics": self._facts}
            folder.write_json(self._subject, subject)
            for rank in range(self.record.comm.size):
                folder.file(f"{self.name}/{rank}.jsonl").touch()

    def discard(self) -> None:
        """After a failure, so that the corrected command finds the folder free."""
        if (folder := self.record.folder) and not self.resume:
            for name in (*self._files(folder), self._subject):
                folder.remove(name)

    def add(self, entry: list[Any]) -> None:
        if self._file:
            with self._file.open("a", encoding="utf-8") as file:
                file.write("\n" + json.dumps(entry, default=np.ndarray.tolist))
        elif self._out:
            self._waiting.append(entry)
