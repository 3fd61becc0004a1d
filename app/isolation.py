"""Calls a function in a process of its own.

Gmsh and VTK can crash on bad files or a missing screen, and h5py cannot be imported after
DOLFINx's PETSc module. None of that may reach the user's process.
"""

import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ecotone.errors import InputError


class HelperFailed(Exception):
    """The function raised something other than InputError, or its process died."""


def isolated[T](function: Callable[..., T], *args: Any) -> T:
    with tempfile.TemporaryDirectory() as folder:
        answer = Path(folder) / "answer"
        process = subprocess.run(
            [sys.executable, "-P", "-m", "ecotone.isolation", str(answer)],
            input=pickle.dumps((function, args)),
            capture_output=True,
        )
        if not answer.exists():
            said = process.stderr.decode(errors="replace").strip().splitlines()
            raise HelperFailed(said[-1][:300] if said else f"exit status {process.returncode}")
        result = pickle.loads(answer.read_bytes())
    if isinstance(result, InputError):
        raise result
    return result


def _serve() -> None:
    function, args = pickle.load(sys.stdin.buffer)
    try:
        result = function(*args)
    except InputError as error:
        result = error
    Path(sys.argv[1]).write_bytes(pickle.dumps(result))


if __name__ == "__main__":
    _serve()
