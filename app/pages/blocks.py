"""What a page is made of. A plain string is a paragraph. All text stays text.

A `Chart` or `Maps` is described once: the page makes it explorable, and draws it as the file
`name` beside the page. Anything else is drawn with `style.picture`, and shown as a `Picture`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np

from ecotone.pages.planes import Plane

Style = Literal["line", "dashed", "steps", "joined", "points", "rings", "crosses", "star", "bars"]


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Verdict:
    sentence: str
    warnings: Sequence[str]
    failed: bool = False


@dataclass(frozen=True)
class Equation:
    parts: Sequence[str]  # MathML; a line may break between them
    note: str = ""


@dataclass(frozen=True)
class Listing:
    text: str
    folded: str = ""  # the words under which it is folded away


@dataclass(frozen=True)
class Link:
    text: str
    target: str


@dataclass(frozen=True)
class Table:
    rows: Sequence[Mapping[str, Any]]  # of numbers, text, links or None


@dataclass(frozen=True)
class Picture:
    name: str | None  # None where it could not be drawn
    caption: str


@dataclass(frozen=True)
class Curve:
    """`x` holds numbers, dates (`style.time_axis`) or words. None or NaN in `y` breaks the line.

    Marks of one label share an entry in the legend, and hide together; "" has no entry.
    `colour` is a species' place in the scenario, or None for grey. Bars at one x are stacked.
    """

    label: str
    x: Any
    y: Any
    colour: int | None = None
    style: Style = "line"
    error: Any = None  # half the length of each point's bar


@dataclass(frozen=True)
class Band:
    label: str
    x: Any
    low: Any
    high: Any
    colour: int | None = None


@dataclass(frozen=True)
class Rule:
    """A dotted line right across the panel, at `x` or at `y`."""

    label: str
    x: float | None = None
    y: float | None = None
    colour: int | None = None


@dataclass(frozen=True)
class Tiles:
    """A row of `values` for each word of `y`; NaN is left empty. With a label, of one colour."""

    label: str
    x: Sequence[str]
    y: Sequence[str]
    values: np.ndarray
    colour: int | str | None = None


Mark = Curve | Band | Rule | Tiles


@dataclass(frozen=True)
class Panel:
    x_label: str
    y_label: str
    marks: Sequence[Mark]
    title: str = ""
    log: str = ""  # "x", "y" or "xy"


@dataclass(frozen=True)
class Chart:
    name: str  # like "risk.png"
    caption: str
    panels: Sequence[Panel]
    timed: bool = False  # x is the run's time, so the slider moves a cursor


@dataclass(frozen=True)
class Film:
    times: np.ndarray  # as they are plotted
    whens: Sequence[str]
    label: str
    fields: Callable[[int], Mapping[str, np.ndarray]]  # at one of the times


@dataclass(frozen=True)
class Maps:
    """Fields over the `points` of a mesh in 1, 2 or 3 dimensions, each under its title."""

    name: str
    caption: str
    points: np.ndarray
    cells: np.ndarray  # straight simplices
    fields: Mapping[str, np.ndarray]
    unit: str | None = None  # of length
    outlines: Mapping[str, Any] = field(default_factory=dict)  # from `grid.outlines`
    film: Film | None = None  # `fields` are then its last

    @cached_property
    def plane(self) -> Plane:
        return Plane(self.points, self.cells)


Block = str | Verdict | Equation | Heading | Listing | Link | Table | Picture | Chart | Maps
