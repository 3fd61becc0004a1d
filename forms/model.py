"""A model, the keys by which a scenario gives its coefficients, and extra terms."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

import ufl

from ecotone.forms.named import Named
from ecotone.forms.reaction import Densities, Reaction
from ecotone.forms.schemes import ADAPTIVE
from ecotone.forms.step import Scheme

Keys = Mapping[str, Any]  # the values of a scenario's keys, with each formula as UFL


@dataclass(frozen=True)
class Key:
    """A key of the scenario. Its value is a number, or a formula of place and time."""

    meaning: str = ""
    default: float | str | None = None  # None: the scenario must give it
    _: KW_ONLY
    symbol: str = ""  # in printed equations; by default, the key itself
    positive: bool = False  # any other value is refused
    by_species: bool = False  # a table with a value for each of some species
    choices: tuple[str, ...] = ()  # one of these words, in place of a formula


class StepBound(NamedTuple):
    """A theorem on the stability of some schemes for one model."""

    schemes: tuple[Scheme, ...]
    longest: Callable[[Mapping[str, float]], float]  # of each species' growth amid plenty
    source: str


@dataclass(frozen=True, eq=False, repr=False)
class Model(Named):
    """`reaction(name, u, model, own)` gives the `Reaction` of the species `name`.

    `u` are all the densities, `model` has the `model_keys`, and `own` this one's `species_keys`.
    """

    reaction: Callable[[str, Densities, Keys, Keys], Reaction]
    _: KW_ONLY
    name: str = ""
    model_keys: Mapping[str, Key] = field(default_factory=dict)  # under [model]
    species_keys: Mapping[str, Key] = field(default_factory=dict)  # under [species.NAME]
    scheme: Scheme = ADAPTIVE  # unless the scenario names another
    species: tuple[str, ...] = ()  # where the model fixes their names
    signed: bool = False  # its unknowns may be negative, and then are not densities
    # The next two spare the analysis a search, so claim them only where they are proved.
    self_limiting: bool = False  # growth per capita never rises with a species' own density
    one_resource: bool = False  # all species feel the same crowding, and nothing else
    step_bound: StepBound | None = None

    def __post_init__(self) -> None:
        self._register(self.reaction)


@dataclass(frozen=True, eq=False, repr=False)
class Term(Named):
    """`form(name, u, v, own)` is added to the right of (du/dt, v) = ... for the species `name`.

    `u` are all the densities, `v` is the test function, and `own` has this species' `keys`.
    The form is over dx and ds. It may be nonlinear and hold derivatives. A scheme takes it with
    the movement, linearised in the species' own density.
    """

    form: Callable[[str, Densities, ufl.Argument, Keys], ufl.Form]
    _: KW_ONLY
    name: str = ""
    keys: Mapping[str, Key] = field(default_factory=dict)  # under [species.NAME]

    def __post_init__(self) -> None:
        self._register(self.form)
