from ecotone.forms.reaction import Densities, Keys, Reaction


def lotka_volterra(name: str, u: Densities, model: Keys, own: Keys) -> Reaction:
    """u_i (a_i - sum_j b_ij u_j)."""
    a, b = own["growth"], own["interaction"]
    return Reaction(rates=[a, *(-b[j] * u[j] for j in b)])
