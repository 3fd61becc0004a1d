"""What a model says about one species at one point."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import ufl

Scalar = Any  # a number, or a scalar UFL expression


class Densities(dict[Any, Scalar]):
    """The densities at one time, by species. They add and scale, as in `2 * u_n - u_before`.

    Each total() in the equations is carried along as a further entry.
    """

    def __add__(self, other: Mapping[Any, Scalar]) -> "Densities":
        return Densities({name: u + other[name] for name, u in self.items()})

    def __sub__(self, other: Mapping[Any, Scalar]) -> "Densities":
        return Densities({name: u - other[name] for name, u in self.items()})

    def __mul__(self, factor: Scalar) -> "Densities":
        return Densities({name: factor * u for name, u in self.items()})

    def __truediv__(self, divisor: Scalar) -> "Densities":
        return Densities({name: u / divisor for name, u in self.items()})

    __rmul__ = __mul__


@dataclass(frozen=True)
class Reaction:
    """du/dt = u (sum(rates) - harvest) + sum(supplies).

    Each term is a gain or a loss of its own, which lets a scheme treat the two differently.
    """

    rates: Sequence[Scalar] = ()
    supplies: Sequence[Scalar] = ()
    harvest: Scalar = 0

    @property
    def rate(self) -> Scalar:
        """The net growth per capita."""
        return sum(self.rates) - self.harvest

    @property
    def supply(self) -> Scalar:
        return sum(self.supplies)

    def change(self, u: Scalar) -> Scalar:
        return u * self.rate + self.supply

    def managed(self, effort: Scalar | None, source: Scalar | None) -> "Reaction":
        """With the loss effort * u and the forcing that every model accepts."""
        return Reaction(
            self.rates,
            self.supplies if source is None else [*self.supplies, source],
            self.harvest if effort is None else self.harvest + effort,
        )


def quota_effort(
    amount: Scalar, where: Scalar, stock: Scalar, brief: Scalar, floor: Scalar
) -> Scalar:
    """The effort that catches `amount` per unit time from stock = total(where u), with where <= 1.

    It never exceeds 1 / brief, so the last of a stock dwindles and does not go below 0. Below
    the `floor` it fades, or an empty habitat would stay stiff for ever.
    """
    effort = amount / ufl.max_value(stock, ufl.max_value(amount * brief, floor))
    return where * (effort * ufl.min_value(1, abs(stock) / floor))
