"""What a mesh will cost, before any of it is allocated."""

import math
import resource
from pathlib import Path

import psutil

from ecotone.errors import InputError
from ecotone.scenario.values import Setup

_BASE_BYTES = 350e6


def estimated_nodes(cells: float, dimension: int, degree: int) -> float:
    return cells / math.factorial(dimension) * degree**dimension


def estimated_bytes(setup: Setup, cells: float, dimension: int) -> float:
    """Peak memory summed over ranks. The constants are fitted to the runs in docs/speed.md."""
    degree = setup.method.degree
    nodes = estimated_nodes(cells, dimension, degree)
    entries, species = cells * math.comb(dimension + degree, degree) ** 2, len(setup.system.species)
    shared = 120 * cells + 300 * nodes + 25 * entries
    if setup.method.lumped and setup.method.scheme != "adaptive":  # a stiff step needs more
        return _BASE_BYTES + shared + species * (150 * nodes + 10 * entries)
    # Species are solved four at a time.
    return (
        _BASE_BYTES
        + shared
        + species * 100 * nodes
        + -(-species // 4) * (1000 * nodes + 50 * entries)
    )


def available_bytes() -> float:
    caps = [float(psutil.virtual_memory().total)]
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        caps.append(address_space)
    for name in ("memory.max", "memory/memory.limit_in_bytes"):  # a container's or a job's
        try:
            caps.append(float((Path("/sys/fs/cgroup") / name).read_text()))
        except (OSError, ValueError):
            continue
    return min(caps)


def require_room(setup: Setup, cells: float, dimension: int, machines: int) -> None:
    needed, there = estimated_bytes(setup, cells, dimension), machines * available_bytes()
    if needed > there:
        domain = setup.place.domain
        key = "file" if domain.shape == "mesh" else "cells" if domain.cells else "size"
        raise InputError(
            f"domain.{key}: about {cells:.3g} cells need about {needed / 1e9:.3g} GB of memory, and"
            f" {there / 1e9:.3g} GB are there; use a coarser mesh, a lower degree or more machines"
        )
