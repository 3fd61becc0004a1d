"""Ctrl-C, a shutdown and a queue's warning, turned into a request to stop at a safe point."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

_SIGNALS = signal.SIGINT, signal.SIGTERM, signal.SIGUSR1


def on_signals(act: Callable[[], None]) -> None:
    """From now on, except where work takes `stop_requests` to stop in its own time."""
    if threading.current_thread() is threading.main_thread():
        for number in _SIGNALS:
            signal.signal(number, lambda *_: act())


@contextmanager
def held_back() -> Iterator[None]:
    """A signal that comes meanwhile acts only at the end."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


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
