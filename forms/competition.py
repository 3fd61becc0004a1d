from ecotone.forms.model import Key, Keys, Model
from ecotone.forms.reaction import Densities, Reaction
from ecotone.forms.schemes import DBDF2


def competition(name: str, u: Densities, model: Keys, own: Keys) -> Reaction:
    """r_i u_i (1 - mu_i - sum_j u_j / K): equation (1.1) of Mohebujjaman et al."""
    K, r, mu = model["capacity"], own["growth"], own["harvesting"]
    return Reaction(rates=[r, -(r / K) * sum(u.values())], harvest=r * mu)


COMPETITION = Model(
    competition,
    model_keys={"capacity": Key("carrying capacity K", symbol="K", positive=True)},
    species_keys={
        "growth": Key("growth rate", symbol="r"),
        "harvesting": Key("share of growth that is harvested; negative stocks", 0, symbol="μ"),
    },
    scheme=DBDF2,
    self_limiting=True,
    one_resource=True,
)
