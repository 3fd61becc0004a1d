"""What the terms of an equation are evaluated at."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ecotone.habitat.sampling import Data
from ecotone.scenario.expression import Expr, evaluate


@dataclass
class Stage:
    t: float
    index: Mapping[str, int]  # of each species in the arrays
    levels: Mapping[str, np.ndarray]  # "now", "before", "new": (species, nodes), ghosts up to date
    inputs: Mapping[str, float] = field(default_factory=dict)
    _known: dict[Expr, Any] = field(default_factory=dict)

    def nodal(self, expr: Expr, data: Data) -> Any:
        """A formula of densities and time, worked out once for all species that use it."""

        def lookup(node: Expr) -> Any:
            if node.op == "density":
                return self.levels[node.value[1]][self.index[node.value[0]]]
            return data.leaf(node, self.t, self.inputs)

        if (value := self._known.get(expr)) is None:
            value = self._known[expr] = evaluate(expr, lookup)
        return value
