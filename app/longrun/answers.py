"""What the long run's questions answer, as their JSON files hold it. The manual has each key."""

from typing import Literal, NotRequired, TypedDict

BySpecies = dict[str, float | None]  # None where there is no finite number
Kind = Literal["steady", "cycle", "irregular", "unbounded", "unknown"]


class Turing(TypedDict):
    """All but the onset are None where no wave grows."""

    wavenumbers: list[float | None] | None  # the band that grows, which may have no upper end
    wavelength: float | None  # of the fastest
    rate: float | None
    onset_ratio: float | None  # of the inhibitor's diffusion to the activator's, for two species
    fits: NotRequired[bool | None]  # whether the habitat has room for a wave that grows


class Equilibrium(TypedDict):
    """Of the reactions alone."""

    densities: dict[str, float]
    eigenvalues: list[list[float]]  # the real and imaginary parts, rightmost first
    type: str
    stable: bool
    feasible: bool
    turing: Turing | None


# The functional form, since `yield` is a word of Python's.
End = TypedDict(
    "End",
    {
        "kind": Kind,
        "survivors": list[str] | None,
        "densities": BySpecies | None,
        "yield": BySpecies | None,
        "reason": str | None,
    },
)
SteadyState = TypedDict(
    "SteadyState",
    {
        "densities": BySpecies | None,
        "yield": BySpecies | None,
        "eigenvalues": list[list[float]],
        "type": str,
        "stable": bool,
        "feasible": bool,
    },
)


class Analysis(TypedDict):
    persistence: BySpecies
    invasion: BySpecies
    persistence_error: BySpecies
    invasion_error: BySpecies
    reasons: dict[str, dict[str, str]]  # by the kind of rate, and then by species
    groups: list[list[str]]
    period: float | None
    equilibria: list[SteadyState] | list[Equilibrium]
    ends: list[End]
    from_start: End
    well_mixed: NotRequired[list[Equilibrium]]


class Verdict(TypedDict):
    outcome: str
    survivors: list[str] | None
    sentence: str


class Threshold(TypedDict):
    species: str
    key: str
    value: float | None
    positive: str | None
    error: float | None
    others: list[float]
    collapse: float | None
    forward: list[list[float | None]]  # a value of the key, and the growth in a plain run there
    tried: list[list[float]]  # a value of the key, and the rate there
    sentence: str


SpecialPoint = TypedDict(
    "SpecialPoint",
    {
        "type": str,
        "value": float,
        "error": float | None,
        "densities": dict[str, float],
        "yield": float,
        "multiplicity": int,
        "period": float | None,
    },
)
