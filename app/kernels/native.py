"""C, compiled for this processor by the compiler that DOLFINx needs, and called with arrays."""

import ast
import math
import os
import re
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import cffi
import numpy as np

from ecotone.errors import ComputationError
from ecotone.kernels.cache import cache_folder, digest, in_turn, processor
from ecotone.kernels.compiler import compiler, heeded_from

_LOOPS = Path(__file__).with_name("loops")
# Nothing here lets the compiler reorder a sum, or assume that a value is finite.
_FLAGS = "-w -O2 -shared -fPIC -fopenmp-simd -fno-math-errno -fno-trapping-math -ffp-contract=fast"
_PUBLIC = re.compile(r"(?ms)^typedef struct \{.*?\} \w+;|^(?:void|double|int64_t) \w+\([^{]*\)")
_ffi = cffi.FFI()
_TYPES = {
    np.dtype(numpy): _ffi.typeof(f"{c}[]")
    for numpy, c in {
        "f8": "double", "f4": "float", "i8": "int64_t", "i4": "int32_t", "u4": "uint32_t",
        "?": "uint8_t",
    }.items()
}  # fmt: skip
_declared: set[str] = set()


def constant(file: str, name: str) -> Any:
    """A number that Python shares with the loops, which define it."""
    return ast.literal_eval(re.findall(rf"#define {name} (\S+)", (_LOOPS / file).read_text())[0])


LANES: int = constant("vectors.h", "LANES")


def build(source: str) -> str:
    """The path of a shared library, which is compiled if the cache lacks it."""
    path = cache_folder() / "kernels" / f"{digest(source, _FLAGS, processor())}.so"
    with in_turn(path):
        if not path.exists():
            with tempfile.TemporaryDirectory(dir=path.parent, ignore_cleanup_errors=True) as aside:
                _compile(source, Path(aside, path.name))
                os.replace(Path(aside, path.name), path)
    return str(path)


def _compile(source: str, path: Path) -> None:
    start = [*compiler(), *_FLAGS.split(), *heeded_from("CFLAGS")]
    for tuning in (["-march=native", "-mprefer-vector-width=512"], ["-mcpu=native"], []):
        command = [*start, *tuning, "-o", str(path), "-x", "c", "-", "-lm"]
        try:
            done = subprocess.run(command, input=source, text=True, capture_output=True)
        except OSError as error:
            said = f"{command[0]}: {error.strerror}"
            break
        if done.returncode == 0:
            return
        said = done.stderr.strip()[:300]
    raise ComputationError(
        f"a loop could not be compiled ({said}). Ecotone needs GCC or Clang, and room in"
        f" {path.parents[1]}; see `ecotone doctor`"
    )


def _source(name: str) -> str:
    text = (_LOOPS / name).read_text("utf-8")
    return re.sub(r'#include "(.*)"', lambda found: _source(found[1]), text)


def _pointer(value: Any) -> Any:
    """cffi refuses an array that is not contiguous, or not of the declared type."""
    if isinstance(value, np.ndarray):
        return _ffi.from_buffer(_TYPES[value.dtype], value)
    if isinstance(value, Struct):
        return value.pointer
    return _ffi.NULL if value is None else value


class Loops:
    """The functions of loops/`name`.c, compiled when the first is needed."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, name: str) -> Any:
        function = getattr(_library(self._name), name)
        setattr(self, name, lambda *args: function(*map(_pointer, args)))
        return getattr(self, name)

    def struct(self, kind: str, count: int = 1, /, **fields: Any) -> "Struct":
        _library(self._name)
        return Struct(_ffi.new(f"{kind}[]", count)).set(**fields)


class Struct:
    """An array of C structs, which keeps alive what they point to."""

    def __init__(self, pointer: Any) -> None:
        self.pointer, self._held = pointer, dict[tuple[int, str], Any]()

    def set(self, k: int = 0, /, **fields: Any) -> "Struct":
        for name, value in fields.items():
            self._held[k, name] = value
            setattr(self.pointer[k], name, _pointer(value))
        return self

    def held(self, k: int, name: str) -> Any:
        return self._held[k, name]


@cache
def _library(name: str) -> Any:
    source = _source(f"{name}.c")
    heads = re.sub(r"(?s)/\*.*?\*/", "", source).replace("intptr_t", "int64_t")
    new = [each for each in _PUBLIC.findall(heads) if each not in _declared]
    _declared.update(new)
    _ffi.cdef("".join(each.rstrip(";") + ";" for each in new))
    return _ffi.dlopen(build(source))


def aligned(*shape: int, zeros: bool = True) -> np.ndarray:
    """Doubles that start on a cache line. Many zeros lie on huge pages.

    NumPy asks for huge pages from 4 MB on. Padding that is never touched takes no memory.
    """
    count = math.prod(shape)
    boundary = 2**18 if count > 2**16 and zeros else 8  # in doubles
    raw = (np.zeros if zeros else np.empty)(count + 2 * boundary)
    start = -int(_ffi.cast("intptr_t", _ffi.from_buffer(raw))) // 8 % boundary
    return raw[start : start + count].reshape(shape)
