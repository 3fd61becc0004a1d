"""The C compiler, and which of the user's flags it is given.

Flags that say where things are, such as -I and --sysroot, are heeded. Those that shape the code are
not: conda's choose a processor of 2004, and -ffast-math would remove our checks for NaN.
"""

import os
import shlex
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager

from ecotone.errors import ComputationError
from ecotone.launcher import own_program

_SHAPING = "-O", "-f", "-m", "--optimize", "--fast-math", "--unsafe-math", "--finite-math"
_HEEDED_ANYWAY = "-fuse-ld", "-fsanitize", "-fno-sanitize", "-mmacosx-version-min"
# These stand or fall with the word that follows them.
_SHAPING_PAIRS = "-fp-model", "-mllvm", "-Xclang", "--param"
_HEEDED_PAIRS = "-Xlinker", "-Xassembler", "-framework"
# What setuptools adds to the commands that compile and link a form, besides CC.
_FORM_VARIABLES = "CFLAGS", "CPPFLAGS", "LDFLAGS", "LDSHARED"


def heeded(words: list[str]) -> list[str]:
    """A command or its flags, less the flags that shape the code."""
    kept, remaining = [], iter(words)
    for word in remaining:
        if word in _SHAPING_PAIRS:
            next(remaining, None)
        elif word in _HEEDED_PAIRS:
            kept += [word, next(remaining, "")]
        elif word.startswith(_HEEDED_ANYWAY) or not word.startswith(_SHAPING):
            kept.append(word)
    return kept


def heeded_from(variable: str) -> list[str]:
    try:
        return heeded(shlex.split(os.environ.get(variable, "")))
    except ValueError as error:
        raise ComputationError(f"{variable} cannot be split into words: {error}") from None


def compiler() -> list[str]:
    """CC, which may be several words, or else the compiler of Python's extensions."""
    command = heeded_from("CC")
    if not command:
        program, *flags = shlex.split(sysconfig.get_config_var("CC") or "cc")
        # A conda environment brings its compiler, which is on PATH only after activation.
        command = [own_program(program) or program, *heeded(flags)]
    # A wrapper script may turn fast mathematics on where we cannot see it.
    return [*command, "-fno-fast-math"]


@contextmanager
def settings_for_forms() -> Iterator[None]:
    """FFCx builds through setuptools, which can be given a compiler only by the environment."""
    settings = {name: heeded_from(name) for name in _FORM_VARIABLES if name in os.environ}
    settings["CC"] = compiler()
    before = {name: os.environ[name] for name in settings if name in os.environ}
    os.environ.update({name: shlex.join(words) for name, words in settings.items()})
    try:
        yield
    finally:
        del os.environ["CC"]
        os.environ.update(before)
