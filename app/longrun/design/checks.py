"""What a finished design gives in a plain run, and on a finer mesh."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from ecotone.errors import InputError
from ecotone.inputs.values import Setup
from ecotone.longrun.design.fishery import from_start
from ecotone.parallel import Comm, reduced
from ecotone.progress import doing
from ecotone.steppers.failure import Diverged
from ecotone.steppers.simulation import discretise, reach, stepping
from ecotone.steppers.verification import refined

_SETTLED = 1e-3  # relative gap to the steady yield at which a plain run ends
_FIXED, _FREE = 6, 12  # doublings of time.end: with steps that cannot lengthen, and that can


class Forward(NamedTuple):
    harvest: float  # per unit time; NaN if the run blew up
    end: float


def forward(setup: Setup, species: str, expected: float, comm: Comm) -> Forward:
    """Collective. By its own scheme: to time.end, and twice as far until the yield has settled."""
    fixed = setup.method.scheme != "adaptive" or setup.clock.longest_step
    ends = [setup.clock.end * 2**k for k in range(1 + (_FIXED if fixed else _FREE))]
    setup = replace(setup, clock=replace(setup.clock, end=ends[-1]))
    with doing("Confirming it by a plain run"):
        equations = discretise(setup, comm, advise=False)
        with stepping(equations, setup) as stepper:
            for end in ends:
                try:
                    fields = reach(stepper, end).fields
                except Diverged:
                    return Forward(math.nan, end)
                harvest = reduced(comm, equations.harvest(end, fields))[equations.index[species]]
                if abs(harvest / expected - 1) < _SETTLED:
                    break
    return Forward(float(harvest), end)


def on_finer_mesh(setup: Setup, species: str, comm: Comm) -> float:
    """Collective. The long-run yield with cells half as wide; NaN if there is no room for them."""
    with doing("Checking it on a finer mesh"), suppress(InputError):
        equations = discretise(refined(setup, 2) or setup, comm, advise=False)
        return from_start(equations, setup.clock, species).harvest
    return math.nan
