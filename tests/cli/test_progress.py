import io
import time

import pytest

from ecotone import progress
from ecotone.cli import display
from ecotone.progress import Task, doing, listening


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(display, "_BLINK", 0.01)
    monkeypatch.setattr(display, "_FIRST_LINE", 0.02)
    monkeypatch.setattr(display, "_NEXT_LINE", 0.02)


def wait_for(condition):
    for _ in range(3000):
        if condition():
            return
        time.sleep(0.01)
    pytest.fail("nothing was shown")


def test_the_time_left_goes_by_the_pace_after_the_first_piece(monkeypatch):
    task, clock = Task("Running", 100), iter([30.0, 32.0])
    monkeypatch.setattr(progress.time, "monotonic", lambda: next(clock))
    task(1)  # late, since it compiled
    assert task.seconds_left() is None
    task(11)
    assert task.seconds_left() == pytest.approx(89 * 2 / 10)


def test_a_log_gets_a_line_while_the_work_says_nothing():
    said = []
    with listening(display.Log(lambda text, _: said.append(text))):
        with doing("Fitting", 4) as tick, doing("Compiling"):
            tick()
            wait_for(lambda: said)
        progress.tell("Profiles will take an hour.")
    assert said[0].startswith("Fitting: 1 of 4") and said[0].endswith("; Compiling")
    assert said[-1] == "Profiles will take an hour."


def test_a_terminal_shows_names_as_text(monkeypatch):
    monkeypatch.setattr("sys.stderr", screen := io.StringIO())
    monkeypatch.setenv("TERM", "xterm")
    with listening(display.Bars(print)), doing("Profiling [red]r"):
        wait_for(lambda: "Profiling [red]r" in screen.getvalue())


def test_a_command_is_never_silent_and_prefers_the_name_of_its_work():
    said = []
    log = display.Log(lambda text, _: said.append(text))
    with listening(log), doing(display.WORKING):
        wait_for(lambda: said)
        with doing("Making the mesh"):
            wait_for(lambda: said[-1] == "Making the mesh")
    assert set(said) == {"Working", "Making the mesh"}
