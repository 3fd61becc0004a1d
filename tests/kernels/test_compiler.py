"""What reaches the compiler, of CC and the flags of the user's environment."""

import shlex
import sys
from pathlib import Path

import pytest
from helpers import python

import ecotone
from ecotone.kernels import compiler

# As conda-forge's gcc_linux-64 sets them when it is activated.
CONDA = (
    "-march=nocona -mtune=haswell -ftree-vectorize -fPIC -fstack-protector-strong -fno-plt -O2"
    " -ffunction-sections -pipe -isystem /env/include"
)
# Compiles a loop and a form, and fails if arithmetic is no longer IEEE's.
TRIAL = """
import ctypes, math, os, sys
from mpi4py import MPI
import dolfinx, ufl
from ecotone.kernels import cache, native

before = os.getenv("CC"), os.getenv("CFLAGS")
source = "#include <answer.h>\\nint check(double x) { return x != x ? ANSWER : 0; }"
assert ctypes.CDLL(native.build(source)).check(ctypes.c_double(math.nan)) == 42
mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 2)
form = cache.compile_form(ufl.SpatialCoordinate(mesh)[0] * ufl.dx, mesh.comm)
assert math.isclose(dolfinx.fem.assemble_scalar(form), 0.5)
assert sys.float_info.min / 2 > 0, "a library has made the processor flush tiny numbers to zero"
assert (os.getenv("CC"), os.getenv("CFLAGS")) == before
"""


@pytest.fixture
def trial(monkeypatch):
    """Runs the trial with a cold cache, and with a header in a folder that only CFLAGS names."""
    headers = Path("my headers").absolute()
    headers.mkdir()
    (headers / "answer.h").write_text("#define ANSWER 42\n")
    monkeypatch.setenv("ECOTONE_CACHE", "cache")

    def run(CFLAGS="", first="", **variables):
        monkeypatch.setenv("CFLAGS", f"{CFLAGS} -I {shlex.quote(str(headers))}")
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        python("-c", first + TRIAL)

    return run


def script(name, text):
    Path(name).write_text(f"#!/bin/sh\n{text}\n")
    Path(name).chmod(0o755)
    return str(Path(name).absolute())


def test_a_compiler_of_two_words_gets_the_paths_and_no_flag_that_shapes_code(trial):
    log = Path("commands").absolute()
    wrapper = script("wrapper", f'echo "$@" >> {log}\nexec "$@"')
    program = compiler.compiler()[0]
    trial(
        CC=f"{wrapper} {program} -ffast-math",
        CFLAGS=f"{CONDA} -Ofast",
        CPPFLAGS="-ffinite-math-only",
        LDFLAGS="-funsafe-math-optimizations",
    )
    commands = [line.split() for line in log.read_text().splitlines()]
    assert any("-march=native" in words for words in commands), "the loop"
    assert any("-c" in words for words in commands), "the form"
    unwanted = {
        "-ffast-math", "-Ofast", "-ffinite-math-only", "-funsafe-math-optimizations",
        "-march=nocona", "-mtune=haswell", "-fstack-protector-strong",
    }  # fmt: skip
    for words in commands:
        assert words[0] == program
        assert "/env/include" in words
        assert unwanted.isdisjoint(words)


def test_fast_mathematics_hidden_in_a_wrapper_is_turned_off(trial):
    trial(CC=script("hasty", f'exec {compiler.compiler()[0]} -ffast-math "$@"'))


@pytest.mark.skipif(not Path(sys.prefix, "bin/gcc").exists(), reason="only conda brings a compiler")
def test_the_environments_compiler_needs_no_activation(trial, monkeypatch):
    monkeypatch.delenv("CC", raising=False)
    trial(first="import os; os.environ['PATH'] = '/nowhere'")


@pytest.mark.parametrize(
    ("given", "kept"),
    [
        (CONDA, "-pipe -isystem /env/include"),
        ("-O0 -O3 -Os -Ofast --optimize=fast --fast-math -g", "-g"),
        ("-fassociative-math -freciprocal-math -fno-signed-zeros -mrecip -mdaz-ftz", ""),
        ("-ffp-model=fast -fp-model fast -fast -Xclang -menable-no-nans -Ia", "-Ia"),
        ("-mllvm -enable-unsafe-fp-math --param max-unroll-times=1 -DA=1", "-DA=1"),
        ("--sysroot=/a -B /b -L/c -Wl,-rpath,/c -Xlinker -O1 -fuse-ld=lld -pthread", None),
        ("-fsanitize=address -g", None),
        ("nice -n 5 ccache gcc", None),
    ],
)
def test_which_flags_are_heeded(given, kept):
    assert compiler.heeded(given.split()) == (given if kept is None else kept).split()


def test_only_heeded_flags_cause_new_compilation(monkeypatch):
    from ecotone.kernels.cache import processor

    def key(flags):
        monkeypatch.setenv("CFLAGS", flags)
        return processor.__wrapped__()

    assert key("") == key("-march=nocona -Ofast") != key("-I/elsewhere")


def test_an_open_quote_is_named(monkeypatch):
    monkeypatch.setenv("CC", "'gcc")
    with pytest.raises(ecotone.ComputationError, match="CC cannot be split"):
        compiler.compiler()
