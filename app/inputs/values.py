"""A scenario once it is checked: numbers and formula trees, frozen."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ecotone.forms.model import Model, Term
from ecotone.forms.step import Scheme
from ecotone.formulas.expression import DENSITY, Expr
from ecotone.inputs.calendar import Calendar
from ecotone.inputs.uncertain import Uncertain


@dataclass(frozen=True)
class Domain:
    shape: str  # a built-in shape, "mesh" or "outline"
    bounds: tuple[tuple[float, float], ...] = ()
    cells: tuple[int, ...] = ()
    radius: float = 0.0
    size: float = 0.0
    file: Path | None = None
    layer: str | None = None
    unit: str | None = None
    crs: str | None = None
    refine: int = 0  # halvings of every edge; a block has them in its `cells` already
    periodic: tuple[int, ...] = ()  # the axes whose two sides are joined


@dataclass(frozen=True)
class SheetSource:
    column: str | None
    sheet: str | None
    decimal: str | None
    encoding: str | None


@dataclass(frozen=True)
class MapSource:
    file: Path
    band: int | None
    crs: str | None
    between: str | None
    nodata: float | None  # False: no number marks a gap
    sheet: SheetSource
    layer: str | None
    variable: str | None
    depth: float | str | None
    level: int | None
    mask: str | bool | None
    axes: str | None
    period: float | None
    until: float | None  # records after this time are not needed
    compared: bool = False  # for equality, in some formula
    turned: bool = False  # it gives the directions of a current's components


@dataclass(frozen=True)
class TableSource:
    file: Path
    sheet: SheetSource
    time: str | None
    dates: str | None
    period: float | None
    stepped: bool
    nodata: float | None


@dataclass(frozen=True)
class Region:
    file: Path | None = None
    layer: str | None = None
    polygon: tuple[tuple[float, ...], ...] = ()
    group: str | None = None
    where: Expr | None = None


@dataclass(frozen=True)
class Point:
    at: tuple[float, ...]
    geographic: bool


@dataclass(frozen=True)
class Place:
    """Everything that the habitat is built from."""

    domain: Domain
    maps: Mapping[str, MapSource]
    tables: Mapping[str, TableSource]
    regions: Mapping[str, Region]
    sides: Mapping[str, Expr]
    points: Mapping[str, Point]
    calendar: Calendar
    observations: Mapping[str, TableSource] = field(default_factory=dict)
    # Parameters that change in steps, as (edges, values). `survey` knows a habitat by the repr.
    drawn: Mapping[str, tuple[Any, Any]] = field(default_factory=dict, repr=False)

    def files(self) -> dict[str, Path]:
        sources: dict[str, Any] = {"domain": self.domain}
        for table in ("maps", "tables", "regions", "observations"):
            sources |= {f"{table}.{name}": item for name, item in getattr(self, table).items()}
        return {f"{key}.file": item.file for key, item in sources.items() if item.file}


@dataclass(frozen=True)
class Clock:
    """The steppers' own, which starts at 0."""

    end: float
    step: float | None
    tolerance: float
    longest_step: float | None
    period: float | None


@dataclass(frozen=True)
class Method:
    scheme: Scheme
    degree: int
    solver: str
    initial: str
    petsc: Mapping[str, str]
    lumped: bool
    upwind: bool  # add the least diffusion that keeps movement from making densities negative
    start: str  # of a scheme of several levels
    named: bool  # the user chose the scheme or its degree, so a run may not change them


@dataclass(frozen=True)
class Output:
    series_every: float | None
    fields_every: float | None
    fields_at: tuple[float, ...]
    checkpoint_seconds: float
    report: bool


@dataclass(frozen=True)
class Boundary:
    value: Expr | None = None
    flux: Expr | None = None
    loss: Expr | None = None
    outflow: bool = False


@dataclass(frozen=True)
class Species:
    diffusion: Expr  # the largest, if there is one for each axis
    initial: Expr
    kinetics: Mapping[str, Any]  # the model's own keys, such as growth
    effort: Expr | None = None
    source: Expr | None = None
    exact: Expr | None = None
    velocity: tuple[Expr, ...] = ()
    taxis: tuple[tuple[Expr, Expr], ...] = ()  # (strength, what is followed)
    boundary: Mapping[str, Boundary] = field(default_factory=dict)
    by_axis: tuple[Expr, ...] = ()  # diffusion along each, where it is given so
    quota: tuple[Expr, Expr] | None = None  # (amount, where); see `managed` for later
    terms: tuple[tuple[Term, Mapping[str, Any]], ...] = ()  # extra ones, each with its keys
    limits: bool = False  # the reaction is taken at its limit where a density is 0


@dataclass(frozen=True)
class Event:
    """At the times `at`; with `every`, at the one of those and at each repeat."""

    name: str
    at: tuple[float, ...]
    every: float | None
    take: Mapping[str, Expr]
    add: Mapping[str, Expr]
    set: Mapping[str, Expr]


@dataclass(frozen=True)
class System:
    """The equations."""

    model: Model
    keys: Mapping[str, Any]  # the model's own keys, such as capacity
    species: Mapping[str, Species]
    events: tuple[Event, ...] = ()

    @property
    def has_terms(self) -> bool:
        """Whether some species has an extra term."""
        return any(each.terms for each in self.species.values())

    @property
    def ruled(self) -> bool:
        """Whether management answers to the stock, which voids what is known of the model."""
        return any(
            each.quota or any(f and f.needs & DENSITY for f in (each.effort, each.source))
            for each in self.species.values()
        )


@dataclass(frozen=True)
class Observed:
    """A set of observations, whose file is among those of the `Place`."""

    model: Expr
    error: str
    sigma: Expr | None  # None: to be estimated
    where: Expr | None
    span: float | None

    def trees(self) -> dict[str, Expr]:
        return {key: tree for key, tree in vars(self).items() if isinstance(tree, Expr)}


@dataclass(frozen=True)
class Setup:
    place: Place
    system: System
    clock: Clock
    method: Method
    output: Output
    formulas: Mapping[str, Expr]  # of the equations, by key
    uncertain: Mapping[str, Uncertain] = field(default_factory=dict)
    observations: Mapping[str, Observed] = field(default_factory=dict)
    parameters: Mapping[str, Expr] = field(default_factory=dict)

    def formulas_with(self, needs: int) -> Iterator[str]:
        return (key for key, formula in self.formulas.items() if formula.needs & needs)
