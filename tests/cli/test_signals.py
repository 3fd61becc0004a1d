"""A signal stops a command that has nothing to save as it stops a run."""

import signal
import subprocess
import time
from pathlib import Path

import psutil
import pytest
from helpers import clean_environment, command, in_full

ASKED = {
    "branch": ["starter", "--vary", "fishing=0:1", "--set", "domain.cells=60"],
    "optimise": ["starter", "--vary", "fishing=0:1", "--set", "domain.cells=60"],
    "analyse": ["starter", "--set", "domain.cells=150"],
    "converge": ["starter", "--cells", "100,200"],
}


@pytest.mark.parametrize(
    ("name", "number", "ranks"),
    [
        ("branch", signal.SIGTERM, 1),
        pytest.param("optimise", signal.SIGTERM, 2, marks=pytest.mark.ranks),
        in_full("analyse", signal.SIGUSR1, 2),
        in_full("converge", signal.SIGINT, 1),
    ],
)
def test_it_stops_with_one_line_and_no_answer(name, number, ranks):
    arguments = command(name, *ASKED[name], "--out", "out", "-n", ranks, "--quiet")
    with subprocess.Popen(
        arguments,
        env=clean_environment(),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as process:
        try:
            while not Path("out").exists():
                assert process.poll() is None, process.stdout.read()
                time.sleep(0.01)
            time.sleep(0.5)
            family = psutil.Process(process.pid).children(recursive=True)
            process.send_signal(number)
            said = process.communicate(timeout=60)[0]
        finally:
            process.kill()
    assert process.returncode == 75, said
    assert said.count("stopped by a signal") == 1
    assert "PETSC" not in said
    assert "Traceback" not in said
    assert [path.name for path in Path("out").iterdir()] == [".ecotone"]
    left = psutil.wait_procs(family, timeout=2)[1]
    assert [each for each in left if each.status() != psutil.STATUS_ZOMBIE] == []
