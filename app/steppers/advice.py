"""Whether the scheme and its step suit the model. Does not start MPI."""

from collections.abc import Iterator

import numpy as np

from ecotone.errors import InputError
from ecotone.formulas.expression import Expr, density, number, substitute
from ecotone.habitat.inspection import at_vertices, inspect, sample_times
from ecotone.habitat.survey import Habitat, survey
from ecotone.scenario.values import Setup
from ecotone.stepping.kinetics import RARE, manufactured, reaction_of, split_reaction, without


def examine(setup: Setup, machines: int = 1) -> tuple[Habitat, list[str]]:
    """The habitat, once the equations are known to fit it, and any warnings."""
    habitat = survey(setup, machines)
    inspect(setup, habitat)
    manufactured(setup.system, habitat.geometry.dimension)
    return habitat, list(_Adviser(setup, habitat).warnings())


class _Adviser:
    def __init__(self, setup: Setup, habitat: Habitat) -> None:
        self.setup, self.system = setup, setup.system
        count = len(habitat.geometry.points)
        self.sampler = at_vertices(habitat, np.arange(0, count, 1 + count // 500))
        self.times = sample_times(setup, 400)[:, None]

    def values(self, expr: Expr) -> np.ndarray:
        return np.nan_to_num(self.sampler(expr, self.times), nan=0.0)

    def rare_growth(self, name: str, others: float = 0.0) -> np.ndarray:
        reaction = reaction_of(self.system, name)
        reaction = without(reaction, set(self.system.species) - {name}, number(others))
        rare, absent = (self.values(without(reaction, [name], number(u))) for u in (RARE, 0))
        return np.asarray((rare - absent) / RARE)

    def warnings(self) -> Iterator[str]:
        scheme, step = self.setup.method.scheme, self.setup.clock.step or 0.0
        if scheme == "positive":
            self.require_sinks_vanish()
        elif self.system.kind == "predator-prey" and scheme in ("semi-implicit", "imex"):
            net_gain = self.rare_growth("predator", others=1e100).max()  # their b - c
            if step >= (bound := 1 / max(7, 1 + 4 * net_gain)):
                yield (
                    f"time.step: {step:g} is not below {bound:.4g}, the bound under which"
                    " Garvie and"
                    " Trenchea's Theorem 1 proves the scheme stable; shorten it"
                )
        elif scheme != "adaptive":
            for name in self.system.species:
                growth = self.rare_growth(name)
                fastest = np.abs(growth).max() if scheme == "imex" else growth.max()
                if step * fastest >= 1:
                    yield (
                        f"time.step: {step:g} is too long for the growth rate of {name}"
                        f" ({fastest:.4g}), and densities may go negative; keep it well below"
                        f' {1 / fastest:.4g}, or use scheme = "positive"'
                    )
                    return

    def require_sinks_vanish(self) -> None:
        """A loss that goes on where there is nobody left cannot be made implicit."""
        for name, species in self.system.species.items():
            if "reaction" not in species.kinetics:
                continue
            supplies = split_reaction(species.kinetics["reaction"], name)[1]
            for level in (1e-6, 1.0, 1e6):
                state = {density(other): number(level) for other in self.system.species}
                state[density(name)] = number(0)
                parts = [self.values(substitute(term, state)) for term in supplies]
                if np.any(sum(parts) < -1e-12 * sum(map(np.abs, parts))):
                    raise InputError(
                        f"species.{name}.reaction: it takes away even where {name} = 0, so the"
                        " positive scheme cannot split it into gains and losses per capita;"
                        ' use scheme = "adaptive" or "imex"'
                    )
