"""What the densities come to in the long run."""

from dataclasses import dataclass, field

import numpy as np

from ecotone.longrun.answers import Kind
from ecotone.longrun.flows.flow import Averages, Group, Rate


@dataclass(eq=False)
class State:
    """With seasons, a "steady" state is one that repeats with them.

    Only a steady one's `fields` stay as they are; the others' are somewhere on the way.
    """

    kind: Kind
    fields: np.ndarray
    present: Group
    reason: str = ""  # of the last two kinds
    exponents: list[complex] = field(default_factory=list)  # among those present, largest first
    averages: Averages | None = None  # of one that does not settle, over its last run
    span: float = 0.0  # of that run, which is about half of the time that was followed
    entered: Group = ()  # those that were there at the start
    lost_together: Group = ()  # they fall to 0 with each other, whatever each does when rare alone
    rates: dict[Group, Rate] = field(default_factory=dict)

    @property
    def known(self) -> bool:
        return self.kind in ("steady", "cycle", "irregular")
