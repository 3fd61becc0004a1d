"""How a species moves, for the density u and the test function v.

    movement(u, v) = (D grad u - w u, grad v) + <(loss + max(w.n, 0)) u, v>
    inflow(v) = <flux, v>

The boundary terms <.,.> act on the sides that ask for them. With none, the flux w u - D grad u
vanishes on the boundary and movement conserves mass. D and w may depend on densities.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import ufl
from ufl import grad, inner

from ecotone.forms.reaction import Scalar

NOTHING = ufl.Form([])


def measure(kind: str, mesh: ufl.Mesh, degree: int | None) -> ufl.Measure:
    """Quadrature of this degree. None puts it at the vertices, which lumps the mass."""
    if degree is None:
        rule: dict[str, Any] = {"quadrature_degree": 1, "quadrature_rule": "vertex"}
    else:
        rule = {"quadrature_degree": degree}
    return ufl.Measure(kind, domain=mesh, metadata=rule)


class Side(NamedTuple):
    ds: ufl.Measure
    loss: Scalar | None
    flux: Scalar | None
    outflow: bool  # the drift carries the species out


@dataclass(frozen=True)
class Movement:
    dx: ufl.Measure
    diffusion: Sequence[Scalar]  # one coefficient, or one for each axis
    velocity: Sequence[Scalar]
    taxis: Sequence[tuple[Scalar, Scalar]]  # the strength, and the field that is followed
    sides: Sequence[Side]

    @property
    def D(self) -> Any:
        if len(self.diffusion) == 1:
            return self.diffusion[0]
        return ufl.diag(ufl.as_vector(self.diffusion))

    @property
    def w(self) -> Any | None:
        """The drift: the velocity plus each strength times the gradient of its field."""
        parts = [strength * grad(field) for strength, field in self.taxis]
        if self.velocity:
            parts.append(ufl.as_vector(self.velocity))
        return sum(parts[1:], parts[0]) if parts else None

    def form(self, u: Scalar, v: ufl.Argument) -> ufl.Form:
        return self.without_outflow(u, v) + self.outflow(u, v)

    def without_outflow(self, u: Scalar, v: ufl.Argument) -> ufl.Form:
        """The part that is linear in each coefficient."""
        D_grad_u = self.D * grad(u) if len(self.diffusion) == 1 else ufl.dot(self.D, grad(u))
        form = inner(D_grad_u, grad(v)) * self.dx
        if self.w is not None:
            form -= u * inner(self.w, grad(v)) * self.dx
        for side in self.sides:
            if side.loss is not None:
                form += side.loss * u * v * side.ds
        return form

    def outflow(self, u: Scalar, v: ufl.Argument) -> ufl.Form:
        """Only where the drift points outwards: nothing is carried in."""
        form, n = NOTHING, ufl.FacetNormal(self.dx.ufl_domain())
        for side in self.sides:
            if side.outflow:
                form += ufl.max_value(inner(self.w, n), 0) * u * v * side.ds
        return form

    def inflow(self, v: ufl.Argument) -> ufl.Form:
        form = NOTHING
        for side in self.sides:
            if side.flux is not None:
                form += side.flux * v * side.ds
        return form
