from ecotone.forms.reaction import Densities, Keys, Reaction


def competition(name: str, u: Densities, model: Keys, own: Keys) -> Reaction:
    """r_i u_i (1 - mu_i - sum_j u_j / K): equation (1.1) of Mohebujjaman et al."""
    K, r, mu = model["capacity"], own["growth"], own["harvesting"]
    return Reaction(rates=[r, -(r / K) * sum(u.values())], harvest=r * mu)
