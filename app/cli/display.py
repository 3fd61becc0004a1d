"""Progress as the user sees it: bars on a terminal, and a plain line now and then in a log."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, TextIO

from ecotone.progress import Task

WORKING = "Working"  # around a whole command, and shown only while nothing else is
_BLINK = 0.5  # seconds: a task that ends sooner would only flicker
_FIRST_LINE, _NEXT_LINE = 2, 5  # seconds of silence in a log, at least
_LINE_SHARE = 0.1  # of the time so far, between lines: a day's job writes about a hundred


def _lasting(tasks: list[Task]) -> list[Task]:
    old = [task for task in tuple(tasks) if time.monotonic() - task.began > _BLINK]
    named = [task for task in old if task.what != WORKING]
    return [task for task in named if task.done != task.total] or named or old


def _words(task: Task) -> str:
    if (left := task.seconds_left()) is None:
        return str(task)
    size, unit = next(u for u in ((3600, "h"), (60, "min"), (1, "s")) if max(left, 2) >= 2 * u[0])
    return f"{task}, about {max(left / size, 1):.0f} {unit} left"


class Log:
    def __init__(self, say: Callable[[str, TextIO], None]) -> None:
        self.say, self.began, self.due = say, 0.0, 0.0

    def tell(self, sentence: str) -> None:
        self.say(sentence, sys.stderr)

    @contextmanager
    def watching(self, tasks: list[Task]) -> Iterator[None]:
        if not self.began:
            self.began = time.monotonic()
            self.due = self.began + _FIRST_LINE
        ended = threading.Event()

        def watch() -> None:
            while not ended.wait(max(self.due - time.monotonic(), _BLINK)):
                if shown := _lasting(tasks):
                    self.tell("; ".join(map(_words, shown)))
                    now = time.monotonic()
                    self.due = now + max(_NEXT_LINE, _LINE_SHARE * (now - self.began))

        (watcher := threading.Thread(target=watch, daemon=True)).start()
        try:
            yield
        finally:
            ended.set()
            watcher.join()


class Bars(Log):
    def watching(self, tasks: list[Task]) -> AbstractContextManager[Any]:  # type: ignore[override]
        from rich.console import Console
        from rich.live import Live
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        def bars() -> Table:
            grid = Table.grid(padding=(0, 1))
            for task in _lasting(tasks):
                grid.add_row(ProgressBar(task.total, task.done, width=20), Text(_words(task)))
            return grid

        console = Console(stderr=True, force_terminal=True)
        return Live(console=console, get_renderable=bars, transient=True, redirect_stdout=False)
