"""What a model says about one species at one point."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import ufl

Term = Any  # a scalar UFL expression
Densities = Mapping[Any, Term]  # by name; a scheme treats the totals like them, by their trees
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


def quota_effort(amount: Term, where: Term, stock: Term, brief: Term, floor: Term) -> Term:
    """The effort that catches `amount` per unit time from stock = total(where u), with where <= 1.

    It never exceeds 1 / brief, so the last of a stock dwindles and does not go below 0. Below
    the `floor` it fades, or an empty habitat would stay stiff for ever.
    """
    effort = amount / ufl.max_value(stock, ufl.max_value(amount * brief, floor))
    return where * (effort * ufl.min_value(1, abs(stock) / floor))


# (this species' name, all densities, the keys of [model], the keys of this species)
Model = Callable[[str, Densities, Keys, Keys], Reaction]
