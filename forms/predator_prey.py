import ufl

from ecotone.forms.reaction import Densities, Keys, Reaction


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
        # 1 - exp(-s) would round to 0 for rare prey; this equal form does not.
        half = ufl.tanh(0.5 * gamma * abs(u))
        h, b, c = 2 * half / (1 + half), alpha * beta, beta
    if name == "prey":
        return Reaction(rates=[1, -abs(u)], supplies=[-v * h])
    return Reaction(rates=[b * h, -c])
