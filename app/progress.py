"""What is being done, for whoever listens. It is silent otherwise, and nearly free."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Protocol


@dataclass
class Task:
    """Call it as the work goes on: with how much is done, or with nothing for one more."""

    what: str
    total: float | None = None
    counted: Callable[[float, float], str] = "{:.6g} of {:.6g}".format
    done: float = 0
    began: float = field(default_factory=time.monotonic)
    _first: tuple[float, float] | None = None  # pace is measured from here, after any compiling
    _latest: float = 0

    def __call__(self, done: float | None = None, total: float | None = None) -> None:
        done, self._latest = self.done + 1 if done is None else done, time.monotonic()
        if not (self._first and 0 < self._first[1] <= done):
            self._first = self._latest, done
        self.done, self.total = done, total or self.total

    def seconds_left(self) -> float | None:
        if not (self.total and self._first and self._first[1] < self.done < self.total):
            return None
        pace = (self._latest - self._first[0]) / (self.done - self._first[1])
        return pace * (self.total - self.done)

    def __str__(self) -> str:
        if self.total:
            return f"{self.what}: {self.counted(self.done, self.total)}"
        return f"{self.what}: {self.done:.6g} so far" if self.done else self.what


class Listener(Protocol):
    def watching(self, tasks: list[Task]) -> AbstractContextManager[object]:
        """Around an outermost task. `tasks` is those under way, and changes meanwhile."""

    def tell(self, sentence: str) -> None: ...


_tasks: list[Task] = []
_listeners: list[Listener] = []


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


@contextmanager
def doing(what: str, total: float | None = None) -> Iterator[Task]:
    """Around whatever can take seconds. `what` is like "Profiling r"; tasks nest."""
    task = Task(what, total)
    if not _listeners:
        yield task
        return
    with nullcontext() if _tasks else _listeners[-1].watching(_tasks):
        _tasks.append(task)
        try:
            yield task
        finally:
            _tasks.pop()


def tell(sentence: str) -> None:
    """Say now what the user should not have to wait for."""
    if _listeners:
        _listeners[-1].tell(sentence)
