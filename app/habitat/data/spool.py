"""A changing map's records, cut to the habitat and kept on disk."""

import os
import tempfile
import warnings
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from ecotone.isolation import isolated


class Spool:
    """`write(path)` fills a file with records of doubles, in a process of its own.

    The ranks of a machine share the file. One that does not find it writes its own.
    """

    def __init__(self, write: Callable[[str], Any]) -> None:
        self.write, self.path = write, ""
        self.order, self.length = np.zeros(0, int), 0  # of the records in the file, and of each

    def fill(self) -> Any:
        handle, self.path = tempfile.mkstemp(prefix="ecotone-records-")
        os.close(handle)
        weakref.finalize(self, _remove, self.path)
        return isolated(self.write, self.path)

    def __len__(self) -> int:
        return len(self.order)

    def __getitem__(self, k: int) -> np.ndarray:
        if not os.path.exists(self.path):
            with warnings.catch_warnings(action="ignore"):  # they have been given once
                self.fill()
        return np.fromfile(self.path, count=self.length, offset=8 * self.length * self.order[k])


def _remove(path: str) -> None:
    with suppress(OSError):
        os.unlink(path)
