from ecotone.forms.model import Key, Keys, Model
from ecotone.forms.reaction import Densities, Reaction


def custom(name: str, u: Densities, model: Keys, own: Keys) -> Reaction:
    """The scenario's own formula, multiplied out. Each term that has u_i as a factor is a rate."""
    return own["reaction"](u)


CUSTOM = Model(custom, species_keys={"reaction": Key("rate of change of the density")}, signed=True)
