"""Ctrl-C, a shutdown and a queue's warning, turned into a request to stop at a safe point."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_SIGNALS = signal.SIGINT, signal.SIGTERM, signal.SIGUSR1


@contextmanager
def stop_requests(alone: bool) -> Iterator[threading.Event]:
    """A second Ctrl-C stops a process that is `alone` at once; one of many ranks must not."""
    requested = threading.Event()

    def note(number: int, frame: FrameType | None) -> None:
        if alone and number == signal.SIGINT and requested.is_set():
            raise KeyboardInterrupt
        requested.set()

    main = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, note) for number in _SIGNALS if main}
    try:
        yield requested
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
