"""What a scheme is, and what it makes its forms from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Protocol

import ufl

from ecotone.forms.named import Named
from ecotone.forms.reaction import Densities, Reaction, Scalar

Forms = tuple[ufl.Form, ufl.Form]  # a and L


class Step(Protocol):
    """One species' step from t^n to t^(n+1). Its equation is

        (du/dt, v) + movement(u, v) = (u rate + supply, v) + inflow(v).

    The methods take their coefficients at the `densities` given, and at the time t^n + at dt.
    """

    name: str  # of this species
    species: Sequence[str]  # all of them
    u: Scalar  # the new density: the trial function or, in a coupled scheme, the unknown itself
    v: ufl.Argument  # the test function
    dx: ufl.Measure  # with lumped mass, its quadrature points are the vertices
    dt: Scalar
    ratio: Scalar  # dt over the step before, for a scheme with variable steps
    past: Sequence[Densities]  # u^n, u^(n-1), ...: as many as the scheme has levels
    new: Mapping[str, Scalar]  # u^(n+1) of the species solved already; of all, if coupled

    def reaction(self, densities: Mapping[str, Scalar], at: float = 1) -> Reaction:
        """The model's, with the harvest and any source."""

    def movement(self, u: Scalar, densities: Mapping[str, Scalar], at: float = 1) -> ufl.Form:
        """(D grad u - w u, grad v) and the losses through the boundary: see `movement.py`."""

    def inflow(self, densities: Mapping[str, Scalar], at: float = 1) -> ufl.Form:
        """<flux, v>, on the sides that have one."""

    def diffusion(self, name: str, at: float = 1) -> Scalar:
        """D of any species, at the densities u^n. Where it differs by axis, the largest."""


@dataclass(frozen=True, eq=False, repr=False)
class Scheme(Named):
    """`forms(step)` gives a and L of one species, whose new density u solves a(u, v) = L(v)."""

    forms: Callable[[Step], Forms]
    order: int  # in time
    _: KW_ONLY
    name: str = ""
    levels: int = 1  # of the past, which its forms use
    # Until so many levels lie behind, steps are taken by this scheme of one level. By default
    # that is backward Euler. `method.start` says whether they are extrapolated to the order.
    start: "Scheme | None" = None
    # Its forms hold for any `step.ratio`. At 0 they need one level, so it starts itself.
    variable_steps: bool = False
    degree: int = 2  # of the elements, unless the scenario says otherwise
    lumped: bool = False  # it needs lumped mass, and so degree 1
    positive: bool = False  # it keeps densities from going negative, so movement is upwinded
    explicit: bool = False  # the reaction acts on the old density
    coupled: bool = False  # a is nonlinear in `step.new`, and all species are solved at once
    sequence: tuple[str, ...] = ()  # where the species must be solved in this order
    adaptive: bool = False  # its forms give du/dt, for Ecotone's own Runge-Kutta pairs
    # A built-in scheme that claims this takes the tuned path: a = (keep u, v) + movement and
    # L = (load, v) + inflow, from at most two levels, with every coefficient at the new time.
    pointwise: bool = False

    def __post_init__(self) -> None:
        self._register(self.forms)
