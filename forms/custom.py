from ecotone.forms.reaction import Densities, Keys, Reaction


def custom(name: str, u: Densities, model: Keys, own: Keys) -> Reaction:
    """The user's own terms: u_i sum(rates) + sum(supplies), each a function of the densities."""
    return Reaction([rate(u) for rate in own["rates"]], [term(u) for term in own["supplies"]])
