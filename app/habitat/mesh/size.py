"""What a mesh will cost, before any of it is allocated."""

import math
import resource
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from ecotone.errors import InputError
from ecotone.inputs.values import Setup

_BASE_BYTES, _RANK_BYTES = 350e6, 150e6  # further ranks share the libraries' code


def estimated_nodes(cells: float, dimension: int, degree: int) -> float:
    return cells / math.factorial(dimension) * degree**dimension


def estimated_bytes(setup: Setup, cells: float, dimension: int) -> float:
    """Peak memory summed over ranks. The constants are fitted to the runs in docs/speed.md."""
    degree = setup.method.degree
    nodes = estimated_nodes(cells, dimension, degree)
    entries, species = cells * math.comb(dimension + degree, degree) ** 2, len(setup.system.species)
    shared = 120 * cells + 300 * nodes + 25 * entries
    if setup.method.lumped and not setup.method.scheme.adaptive:  # a stiff step needs more
        return _BASE_BYTES + shared + species * (150 * nodes + 10 * entries)
    # Species are solved four at a time.
    return (
        _BASE_BYTES
        + shared
        + species * 100 * nodes
        + -(-species // 4) * (1000 * nodes + 50 * entries)
    )


class Machines(NamedTuple):
    number: int = 1
    ranks: int = 1  # on all of them together


def machine_bytes(proc: Path = Path("/proc/self"), cgroups: Path = Path("/sys/fs/cgroup")) -> float:
    """The least of the machine's memory, and the limits on this process's cgroup and its parents.

    A queue limits the job's group, some levels above that of a task.
    """
    caps = [float(psutil.virtual_memory().total)]
    try:
        groups = [line.split(":", 2)[1:] for line in (proc / "cgroup").read_text().splitlines()]
    except OSError:
        groups = []
    for controllers, group in groups:
        top, name = (
            (cgroups / "memory", "memory.limit_in_bytes")
            if controllers
            else (cgroups, "memory.max")
        )
        inside = Path(group.lstrip("/"))
        for folder in (
            (inside, *inside.parents) if not controllers or "memory" in controllers else ()
        ):
            with suppress(OSError, ValueError):  # "max" is no limit
                caps.append(float((top / folder / name).read_text()))
    return min(caps)


def require_room(setup: Setup, cells: float, dimension: int, machines: Machines) -> None:
    """`cells` are those before `domain.refine`."""
    domain = setup.place.domain
    cells *= 2.0 ** (dimension * domain.refine)
    needed = estimated_bytes(setup, cells, dimension) + (machines.ranks - 1) * _RANK_BYTES
    there, remedy = machines.number * machine_bytes(), "more machines"
    each = resource.getrlimit(resource.RLIMIT_AS)[0]  # `ulimit -v` holds for each process
    if each != resource.RLIM_INFINITY and machines.ranks * each < there:
        there, remedy = machines.ranks * each, "more ranks, or raise `ulimit -v`"
    if needed > there:
        key = "file" if domain.shape == "mesh" else "cells" if domain.cells else "size"
        raise InputError(
            f"domain.{'refine' if domain.refine else key}: about {cells:.3g} cells need about"
            f" {needed / 1e9:.3g} GB of memory, and {there / 1e9:.3g} GB are there; use a coarser"
            f" mesh, a lower degree or {remedy}"
        )
