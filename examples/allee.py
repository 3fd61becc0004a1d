"""A model with an Allee effect, and a term by which a species avoids its own crowds."""

from ufl import Argument, Form, dx, grad, inner

import ecotone


def allee(name: str, u: dict, model: dict, own: dict) -> ecotone.Reaction:
    r, A, K = own["growth"], own["threshold"], model["capacity"]
    return ecotone.Reaction(rates=[r * (u[name] / A - 1) * (1 - sum(u.values()) / K)])


def avoidance(name: str, u: dict, v: Argument, own: dict) -> Form:
    return -own["pressure"] * u[name] * inner(grad(u[name]), grad(v)) * dx


ALLEE = ecotone.Model(
    allee,
    model_keys={"capacity": ecotone.Key(symbol="K", positive=True)},
    species_keys={"growth": ecotone.Key(symbol="r"), "threshold": ecotone.Key(symbol="A")},
)
AVOIDANCE = ecotone.Term(avoidance, keys={"pressure": ecotone.Key(default=1)})
