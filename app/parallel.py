"""Keeping ranks in step: an error on one is an error on all."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI

from ecotone.errors import ComputationError, InputError, Interrupted, disk_failure
from ecotone.launcher import announced_ranks, foreign_launcher_message

Comm = MPI.Intracomm


def world(comm: Comm | None = None) -> Comm:
    if comm is None and announced_ranks(os.environ) > 1 and MPI.COMM_WORLD.size == 1:
        raise InputError(foreign_launcher_message())
    return MPI.COMM_WORLD if comm is None else comm


@contextmanager
def agreed(comm: Comm) -> Iterator[None]:
    """Around work without messages: if any rank fails, all raise the first rank's error."""
    failure: BaseException | None = None
    try:
        yield
    except OSError as error:
        failure = disk_failure(error)
    except (Exception, Interrupted) as error:
        failure = error
    if comm.size > 1 and comm.allreduce(failure is not None, MPI.LOR):
        known = failure is None or isinstance(failure, InputError | ComputationError | Interrupted)
        told = comm.allgather(failure if known else ComputationError(repr(failure)))
        raise next(error for error in told if error is not None) from failure
    if failure is not None:
        raise failure


def on_root[T](comm: Comm, work: Callable[[], T]) -> T:
    """The result of `work`, done on rank 0, for every rank."""
    result: Any = None
    with agreed(comm):
        if comm.rank == 0:
            result = work()
    return result if comm.size == 1 else comm.bcast(result)


def reduced(comm: Comm, values: Any, op: MPI.Op = MPI.SUM) -> np.ndarray:
    result = np.array(values, dtype=float)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def largest(comm: Comm, values: Any) -> np.ndarray:
    """The maximum over ranks, in which NaN counts as infinite."""
    return reduced(comm, np.fmin(values, np.inf), MPI.MAX)


def fetch(comm: Comm, array: np.ndarray | None, rows: np.ndarray) -> np.ndarray:
    """Each rank's `rows` of an array that only rank 0 holds."""
    if comm.size == 1 and array is not None:
        return np.asarray(array[rows])
    wanted = comm.gather(rows)
    parts = None if wanted is None or array is None else [array[each] for each in wanted]
    return np.asarray(comm.scatter(parts))


def machine_count(comm: Comm) -> int:
    return len(set(comm.allgather(MPI.Get_processor_name())))
