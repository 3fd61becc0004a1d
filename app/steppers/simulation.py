"""From a checked scenario to equations on a distributed mesh, and a stepper for them."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from ecotone.errors import warn
from ecotone.parallel import Comm, agreed, machine_count
from ecotone.scenario.values import Setup
from ecotone.steppers.advice import examine
from ecotone.stepping.kinetics import manufactured
from ecotone.stepping.space import Space
from ecotone.stepping.stepper import Equations, Moment, Stepper

_recent: list[Space] = []
_KEPT_NODES = 100_000


def discretise(setup: Setup, comm: Comm, advise: bool = True) -> Equations:
    """Collective. A well-mixed habitat is not shared: each rank has the whole of it."""
    if setup.place.domain.shape == "point":
        comm = MPI.COMM_SELF
    habitat, machines = None, machine_count(comm)
    advice: list[str] = []
    with agreed(comm):
        if comm.rank == 0:
            habitat, advice = examine(setup, machines)
    for message in comm.bcast(advice) if advise else ():
        warn(message)
    # Sweeps and searches ask for the same space again and again.
    degree = setup.method.degree
    alike = [s for s in _recent if s.comm is comm and s.degree == degree]
    found = comm.bcast(next((s.serial for s in alike if s.habitat is habitat), None))
    space = next((s for s in alike if s.serial == found), None)
    if comm.allreduce(space is None) or space is None:
        space = Space(comm, habitat, degree)
        if space.node_count <= _KEPT_NODES:
            _recent[:] = [*_recent[-2:], space]
    return Equations(space, manufactured(setup.system, space.dimension), setup.method)


@contextmanager
def stepping(equations: Equations, setup: Setup, equal: bool = False) -> Iterator[Stepper]:
    """`equal` makes even the adaptive scheme take steps of `time.step`."""
    stepper: Stepper
    if setup.method.scheme == "adaptive":
        from ecotone.steppers.adaptive import AdaptiveStepper

        stepper = AdaptiveStepper(equations, setup.clock, setup.clock.step if equal else None)
    else:
        from ecotone.steppers.fixed import FixedStepper

        assert setup.clock.step
        stepper = FixedStepper(equations, setup.clock.step)
    try:
        yield stepper
    finally:
        stepper.close()


def reach(stepper: Stepper, t: float) -> Moment:
    moment = stepper.advance(t, sys.maxsize)
    assert moment
    return moment
