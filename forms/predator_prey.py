from collections.abc import Mapping

import ufl

from ecotone.forms.model import Key, Keys, Model, StepBound
from ecotone.forms.reaction import Densities, Reaction
from ecotone.forms.schemes import IMEX, SEMI_IMPLICIT


def predator_prey(name: str, densities: Densities, model: Keys, own: Keys) -> Reaction:
    """Prey u (1 - |u|) - v h(a u), predator b v h(a u) - c v: (2.31b) of Garvie and Trenchea.

    Holling: h(s) = s / (1 + |s|), with a = 1/alpha, b = beta, c = gamma.
    Ivlev:   h(s) = 1 - exp(-|s|), with a = gamma, b = alpha beta, c = beta.
    """
    u, v = densities["prey"], densities["predator"]
    alpha, beta, gamma = model["alpha"], model["beta"], model["gamma"]
    if model["response"] == "holling":
        h, b, c = u / (alpha + abs(u)), beta, gamma
    else:
        h, b, c = 1 - ufl.exp(-gamma * abs(u)), alpha * beta, beta
    if name == "prey":
        return Reaction(rates=[1, -abs(u)], supplies=[-v * h])
    return Reaction(rates=[b * h, -c])


def _theorem_1(growth: Mapping[str, float]) -> float:
    """min(1/7, 1 / (1 + 4 (b - c))), where b - c is the growth of a predator amid plenty."""
    return 1 / max(7, 1 + 4 * growth["predator"])


PREDATOR_PREY = Model(
    predator_prey,
    model_keys={
        "response": Key("feeding rate", "holling", choices=("holling", "ivlev")),
        "alpha": Key("alpha of Garvie and Trenchea", positive=True),
        "beta": Key("beta of Garvie and Trenchea", positive=True),
        "gamma": Key("gamma of Garvie and Trenchea", positive=True),
    },
    scheme=SEMI_IMPLICIT,
    species=("prey", "predator"),
    self_limiting=True,
    step_bound=StepBound((SEMI_IMPLICIT, IMEX), _theorem_1, "Garvie and Trenchea's Theorem 1"),
)
