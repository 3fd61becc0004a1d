"""From a checked scenario to equations on a distributed mesh, and their integration."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ecotone.errors import InputError, warn
from ecotone.formulas.expression import DENSITY, ZERO
from ecotone.habitat.inspection import require_ranges
from ecotone.habitat.mesh.geometry import Geometry
from ecotone.habitat.mesh.size import Machines
from ecotone.habitat.survey import Habitat
from ecotone.inputs.values import Setup
from ecotone.parallel import Comm, machine_count, shared_errors
from ecotone.progress import doing
from ecotone.space.operators.equations import Equations
from ecotone.space.space import Space
from ecotone.steppers.advice import Adviser
from ecotone.steppers.events import Actions, data_jumps
from ecotone.steppers.integration import Integration
from ecotone.steppers.interface import Resumable

_recent: list[Space] = []
_KEPT_NODES = 100_000


def discretise(setup: Setup, comm: Comm, advise: bool = True) -> Equations:
    """Collective. A well-mixed habitat is not shared: each rank has the whole of it."""
    if setup.place.domain.shape == "point":
        comm = MPI.COMM_SELF
    habitat, machines, found = None, Machines(machine_count(comm), comm.size), None
    with shared_errors(comm):
        if comm.rank == 0:
            adviser = Adviser(setup, machines)
            habitat, advice = adviser.habitat, list(adviser.warnings()) if advise else []
            found = adviser.system, adviser.timeline, adviser.signed, advice
    system, timeline, signed, advice = found if comm.size == 1 and found else comm.bcast(found)
    for message in advice:
        warn(message)
    space = _space(comm, habitat, setup.method.degree)
    if not space.surveyed:
        vertices, cells = np.unique(space.cells[:, : space.dimension + 1], return_inverse=True)
        own = Habitat(
            Geometry(space.points[vertices], cells), space.data, space.regions, {}, setup.place
        )
        with shared_errors(comm):
            if len(cells):
                require_ranges(setup, own)
    if space.node_count * len(system.species) > np.iinfo(PETSc.IntType).max:
        raise InputError(
            "domain: has too many unknowns for this PETSc; use one with 64-bit indices"
        )
    return Equations(space, system, setup.method, timeline, signed)


def _space(comm: Comm, habitat: Habitat | None, degree: int) -> Space:
    """A recent one if it can serve, since each value of the parameters asks for the same."""
    alike = [each for each in _recent if each.comm is comm and each.degree == degree]
    same = (s for s in alike if s.habitat and habitat and s.habitat.regions is habitat.regions)
    serial, same_data = comm.bcast(next(((s.serial, s.habitat is habitat) for s in same), (-1, 0)))
    space = next((each for each in alike if each.serial == serial), None)
    if comm.allreduce(space is None) or space is None:
        with doing("Setting up the elements"):
            space = Space(comm, habitat, degree)
        if space.node_count <= _KEPT_NODES:
            _recent[:] = [*_recent[-2:], space]
    elif not same_data:
        tables = comm.bcast(habitat and habitat.data.tables)
        space = space.with_data(replace(space.data, tables=tables))
        space.habitat = habitat
    return space


@contextmanager
def integrating(
    equations: Equations, setup: Setup, equal: bool = False
) -> Iterator[Integration[Resumable]]:
    """`equal` makes even the adaptive scheme take steps of `time.step`."""
    stepper: Resumable
    events = list(setup.system.events)
    if setup.method.scheme.adaptive and not equal and _suits_lsoda(equations):
        from ecotone.steppers.wellmixed import WellMixedStepper

        stepper = WellMixedStepper(equations, setup.clock)
    elif setup.method.scheme.adaptive:
        from ecotone.steppers.adaptive.stepper import AdaptiveStepper

        stepper = AdaptiveStepper(equations, setup.clock, setup.clock.step if equal else None)
    else:
        from ecotone.steppers.fixed.stepper import FixedStepper

        assert setup.clock.step
        stepper = FixedStepper(equations, setup.clock.step)
        if stepper.scheme.levels > 1:
            events += data_jumps(equations.space.data, setup.clock.step)
    try:
        yield Integration(stepper, events, Actions(equations))
    finally:
        stepper.close()


def _suits_lsoda(equations: Equations) -> bool:
    """A multistep method crawls where a reaction jumps as a density passes some level."""
    written = (
        formula or ZERO
        for each in equations.system.species.values()
        for formula in (each.kinetics.get("reaction"), each.effort, each.source)
    )
    tests = (node for tree in written for node in tree.nodes() if node.op in ("<", "<="))
    return not equations.space.dimension and not any(test.needs & DENSITY for test in tests)
