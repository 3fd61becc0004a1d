"""Calls a function in a process of its own.

Gmsh and VTK can crash on bad files or a missing screen, and nothing that links HDF5 can be imported
after DOLFINx's PETSc module. None of that may reach the user's process.
"""

import pickle
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ecotone.errors import EcotoneWarning, InputError, warn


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
        result, messages = pickle.loads(answer.read_bytes())
    for message in messages:
        warn(message)
    if isinstance(result, InputError):
        raise result
    return result


def _serve() -> None:
    function, args = pickle.load(sys.stdin.buffer)
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            result = function(*args)
        except InputError as error:
            result = error
    messages = [str(each.message) for each in caught or () if each.category is EcotoneWarning]
    Path(sys.argv[1]).write_bytes(pickle.dumps((result, messages)))


if __name__ == "__main__":
    _serve()
