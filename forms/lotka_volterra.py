from ecotone.forms.model import Key, Keys, Model
from ecotone.forms.reaction import Densities, Reaction
from ecotone.forms.schemes import POSITIVE


def lotka_volterra(name: str, u: Densities, model: Keys, own: Keys) -> Reaction:
    """u_i (a_i - sum_j b_ij u_j)."""
    a, b = own["growth"], own["interaction"]
    return Reaction(rates=[a, *(-b[j] * u[j] for j in b)])


LOTKA_VOLTERRA = Model(
    lotka_volterra,
    species_keys={
        "growth": Key("growth rate", symbol="a"),
        "interaction": Key("loss per density of each species", symbol="b", by_species=True),
    },
    scheme=POSITIVE,
    self_limiting=True,
)
