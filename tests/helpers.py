import csv
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import ecotone
from ecotone.launcher import matching_launcher

TESTS = Path(__file__).parent
ROOT = TESTS.parent
FIXED_STEP = ("dbe", "dbdf2", "imex", "positive")
SCHEMES = (*FIXED_STEP, "adaptive")
LINE = {"shape": "interval", "cells": 20}
SQUARE = {"shape": "rectangle", "cells": 16}
POINT = {"shape": "point"}
# Open MPI refuses root, and more ranks than cores, unless told. Its ranks keep to shared memory.
OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,vader",
    "OMPI_MCA_osc": "sm",
    "OMPI_MCA_mpi_yield_when_idle": "1",  # or on a busy machine each message waits for a core
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def in_full(*values, **keys):
    """A slow case, which only `make test-full` runs."""
    return pytest.param(*values, marks=pytest.mark.full, **keys)


def clean_environment():
    """This process has started MPI, and its children must not think they belong to it."""
    of_mpi = "PMI", "OMPI_", "HYDRA"
    return {k: v for k, v in os.environ.items() if not k.startswith(of_mpi)} | OPEN_MPI


def command(*arguments):
    return [sys.executable, "-m", "ecotone", *map(str, arguments)]


def cli(*arguments, status=0, env=None, **options):
    done = subprocess.run(
        command(*arguments),
        capture_output=True,
        text=True,
        timeout=600,
        env=clean_environment() | (env or {}),
        stdin=subprocess.DEVNULL,
        **options,
    )
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


def python(*arguments, ranks=1):
    launcher = [matching_launcher(), "-n", str(ranks)] if ranks > 1 else []
    runner = ["-m", "mpi4py"] if ranks > 1 else []  # so that one rank's failure ends the others
    done = subprocess.run(
        [*launcher, sys.executable, *runner, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=800,
        env=clean_environment(),
        stdin=subprocess.DEVNULL,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def custom(domain, scheme="adaptive", end=1.0, step=0.05, changes=None, **species):
    """A scenario of written reactions. Each species is a dict of its keys."""
    defaults = {"reaction": 0, "initial": 1} | ({} if domain == POINT else {"diffusion": 1})
    return ecotone.load(
        {
            "model": {"kind": "custom"},
            "domain": domain,
            "time": {"end": end} | ({} if scheme == "adaptive" else {"step": step}),
            "method": {"scheme": scheme},
            "species": {
                name: {k: v for k, v in defaults.items() if k != "initial" or "exact" not in keys}
                | keys
                for name, keys in species.items()
            },
            "output": {"report": False},
        },
        changes,
    )


def last(result, what="mean"):
    return np.array([result.series[f"{name}_{what}"][-1] for name in result.species])


def rows_of(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def assert_same_run(a, b, tolerance):
    """Every column and every final field, each against its own largest value."""
    assert list(a.series) == list(b.series)
    pairs = [(name, a.series[name], b.series[name]) for name in a.series]
    if len(a.times):
        pairs += [(name, field, b.fields()[name]) for name, field in a.fields().items()]
    for name, ours, theirs in pairs:
        size = np.abs(
            b.series[name.replace("_min", "_max")] if name.endswith("_min") else theirs
        ).max()
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance * size, err_msg=name)
