"""What a finished design gives in a plain run, and on a finer mesh."""

import math
from contextlib import suppress
from typing import NamedTuple

from ecotone.errors import InputError
from ecotone.inputs.values import Setup
from ecotone.longrun.design.designed import DesignedScenario
from ecotone.longrun.design.fishery import Outcome, from_start
from ecotone.parallel import Comm, reduced
from ecotone.progress import doing
from ecotone.steppers.failure import Diverged
from ecotone.steppers.simulation import discretise, integrating
from ecotone.steppers.verification import refined

_SETTLED = 1e-3  # relative gap to the steady yield at which a plain run ends
_LONGER, _RUNS = 4, 8  # how much longer the next run is, and how many there may be
_MOST_STEPS = 20_000  # of a fixed length, beyond which a longer run is left to the adaptive scheme


class Checks(NamedTuple):
    """Yields per unit time: NaN if the run blew up, or there is no room for a finer mesh."""

    forward: float
    finer: float
    setup: Setup  # of the run


def checked(designed: DesignedScenario, best: Outcome) -> Checks:
    """Collective. The designed scenario's time.end is put off until its run has settled."""
    with designed.filled(best.values) as read:
        with doing("Confirming it by a plain run"):
            for left in reversed(range(_RUNS)):
                seen = _at_the_end(setup := read(), designed.species, designed.comm)
                if abs(seen / best.harvest - 1) < _SETTLED or not left:
                    break
                end, step = _LONGER * setup.clock.end, setup.clock.longest_step or setup.clock.step
                designed.prolong(end, math.isnan(seen) or end > _MOST_STEPS * (step or end))
        finer = math.nan
        with doing("Checking it on a finer mesh"), suppress(InputError):
            equations = discretise(refined(setup, 2) or setup, designed.comm, advise=False)
            finer = from_start(equations, designed.setup.clock, designed.species).harvest
    return Checks(seen, finer, setup)


def _at_the_end(setup: Setup, species: str, comm: Comm) -> float:
    equations, end = discretise(setup, comm, advise=False), setup.clock.end
    with integrating(equations, setup) as integration, suppress(Diverged):
        harvests = reduced(comm, equations.harvest(end, integration.reach(end).fields))
        return float(harvests[equations.index[species]])
    return math.nan
