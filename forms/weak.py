"""The weak form of one species' step, for trial function u and test function v:

    (keep u, v) + (D grad u - w u, grad v) + <(loss + max(w.n, 0)) u, v> = (load, v) + <flux, v>

The boundary terms <.,.> act on the sides that ask for them. With none, the flux w u - D grad u
vanishes on the boundary and movement conserves mass. D and w may depend on densities.
"""

from collections.abc import Iterable, Sequence

import ufl

from ecotone.forms.reaction import Term


def measure(kind: str, mesh: ufl.Mesh, degree: int | None) -> ufl.Measure:
    """Quadrature of this degree; None puts it at the vertices, which lumps the mass."""
    rule = {"quadrature_degree": 1 if degree is None else degree}
    lumping = {"quadrature_rule": "vertex"} if degree is None else {}
    return ufl.Measure(kind, domain=mesh, metadata=rule | lumping)


def local(coefficient: Term, u: Term, v: Term, dx: ufl.Measure) -> ufl.Form:
    return coefficient * u * v * dx


def supplied(amount: Term, v: Term, dx: ufl.Measure) -> ufl.Form:
    return amount * v * dx


def diffusion(D: Sequence[Term], u: Term, v: Term, dx: ufl.Measure) -> ufl.Form:
    """`D` holds one coefficient for all axes, or one for each."""
    tensor = ufl.diag(ufl.as_vector(D)) if len(D) > 1 else D[0]
    return ufl.inner(tensor * ufl.grad(u), ufl.grad(v)) * dx


def drift_velocity(velocity: Iterable[Term], taxis: Iterable[tuple[Term, Term]]) -> Term:
    """w = velocity + sum(strength grad(cue))."""
    parts = [strength * ufl.grad(cue) for strength, cue in taxis]
    if components := list(velocity):
        parts.append(ufl.as_vector(components))
    return sum(parts[1:], parts[0])


def drift(w: Term, u: Term, v: Term, dx: ufl.Measure) -> ufl.Form:
    return -u * ufl.inner(w, ufl.grad(v)) * dx


def outflow(w: Term, u: Term, v: Term, ds: ufl.Measure) -> ufl.Form:
    """Only where the drift points outwards: nothing is carried in."""
    return local(ufl.max_value(ufl.inner(w, ufl.FacetNormal(ds.ufl_domain())), 0), u, v, ds)
