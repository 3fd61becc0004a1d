"""Keeping ranks in step: an error on one is an error on all."""

import math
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
def shared_errors(comm: Comm) -> Iterator[None]:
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
    with shared_errors(comm):
        if comm.rank == 0:
            result = work()
    return result if comm.size == 1 else comm.bcast(result)


def reduced(comm: Comm, values: Any, op: MPI.Op = MPI.SUM) -> np.ndarray:
    result = np.array(values, dtype=float)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def global_max(comm: Comm, values: Any) -> np.ndarray:
    """The maximum over ranks, in which NaN counts as infinite."""
    return reduced(comm, np.fmin(values, np.inf), MPI.MAX)


def even_edges(comm: Comm, count: int) -> np.ndarray:
    """Rank r's even share of `count` things is from entry r up to entry r + 1."""
    return np.arange(comm.size + 1) * count // comm.size


def _all_to_all(comm: Comm, rows: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
    arrived = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
    width = math.prod(rows.shape[1:])
    comm.Alltoallv((np.ascontiguousarray(rows), width * sent), (arrived, width * received))
    return arrived


def exchanged(
    comm: Comm, ranks: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """Send each row to its rank. Gives the rows that arrive, and a way to answer each of them."""
    if comm.size == 1:
        return rows, np.asarray
    order, sent = np.argsort(ranks, kind="stable"), np.bincount(ranks, minlength=comm.size)
    received = np.array(comm.alltoall(sent.tolist()))

    def answer(values: np.ndarray) -> np.ndarray:
        answers = np.empty((len(order), *values.shape[1:]), values.dtype)
        answers[order] = _all_to_all(comm, values, received, sent)
        return answers

    return _all_to_all(comm, rows[order], sent, received), answer


def fetch(comm: Comm, run: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """These `rows` of an array of which each rank, in turn, holds a `run`."""
    edges = np.cumsum([0, *comm.allgather(len(run))])
    asked, answer = exchanged(comm, np.searchsorted(edges, rows, side="right") - 1, rows)
    return answer(run[asked - edges[comm.rank]])


def evened(comm: Comm, ids: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray:
    """This rank's even run of an array of `count` rows, of which each rank knows some."""
    edges = even_edges(comm, count)
    ranks = np.searchsorted(edges, ids, side="right") - 1
    run = np.zeros((edges[comm.rank + 1] - edges[comm.rank], *rows.shape[1:]), rows.dtype)
    run[exchanged(comm, ranks, ids)[0] - edges[comm.rank]] = exchanged(comm, ranks, rows)[0]
    return run


def machine_count(comm: Comm) -> int:
    return len(set(comm.allgather(MPI.Get_processor_name())))
