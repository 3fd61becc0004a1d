"""What a model says about one species at one point."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

Term = Any  # a scalar UFL expression
Densities = Mapping[str, Term]
Keys = Mapping[str, Any]


@dataclass(frozen=True)
class Reaction:
    """du/dt = u (sum(rates) - harvest) + sum(supplies).

    Each term is a gain or a loss of its own, which lets a scheme treat the two differently.
    """

    rates: Sequence[Term]
    supplies: Sequence[Term] = ()
    harvest: Term = 0

    @property
    def rate(self) -> Term:
        return sum(self.rates) - self.harvest

    @property
    def supply(self) -> Term:
        return sum(self.supplies)

    def change(self, u: Term) -> Term:
        return u * self.rate + self.supply

    def managed(self, effort: Term | None, source: Term | None) -> "Reaction":
        """With the loss effort * u and the forcing that every model accepts."""
        return Reaction(
            self.rates,
            self.supplies if source is None else [*self.supplies, source],
            self.harvest if effort is None else self.harvest + effort,
        )


# (this species' name, all densities, the keys of [model], the keys of this species)
Model = Callable[[str, Densities, Keys, Keys], Reaction]
