"""What the tuned paths need of a scheme's forms. Movement apart, those that are `pointwise` are

    a = (keep u, v)    and    L = (load, v),

so with 1 for each of u, v and dx, the scheme's own function gives `keep` and `load`.
"""

from collections.abc import Mapping
from typing import Any

from ecotone.forms.reaction import Reaction, Scalar
from ecotone.forms.step import Scheme, Step
from ecotone.formulas.expression import Expr, density, leaf
from ecotone.formulas.symbolic import Builder, Lift, trace
from ecotone.inputs.values import System
from ecotone.space.operators.reactions import densities, kinetics


class _PointwiseStep(Step):
    """A `Step` that leaves out the movement, and notes what the scheme asks of it."""

    u = v = dx = 1

    def __init__(self, system: System, scheme: Scheme, name: str, lift: Lift) -> None:
        self.name, self.species = name, tuple(system.species)
        self.dt, self.ratio = lift(leaf("input", "dt")), lift(leaf("input", "ratio"))
        self.past = [densities(system, lift, level) for level in ("now", "before")[: scheme.levels]]
        self.new = {other: lift(density(other, "new")) for other in solved_before(scheme, name)}
        self._kinetics = kinetics(system, name, lift)
        self.keep, self.load = scheme.forms(self)

    def reaction(self, densities: Mapping[str, Scalar], at: float = 1) -> Reaction:
        reaction = self._kinetics(densities)
        self.harvest = reaction.harvest
        return reaction

    def movement(self, u: Scalar, densities: Mapping[str, Scalar], at: float = 1) -> Any:
        self.followed = densities
        return 0

    def inflow(self, densities: Mapping[str, Scalar], at: float = 1) -> Any:
        return 0

    def diffusion(self, name: str, at: float = 1) -> Scalar:
        raise NotImplementedError("only the driver runs a scheme that diffuses in its own way")


def solved_before(scheme: Scheme, name: str) -> tuple[str, ...]:
    """The species whose new densities this one may see."""
    return scheme.sequence[: scheme.sequence.index(name)] if scheme.sequence else ()


def keep_and_load(system: System, scheme: Scheme, name: str) -> Builder:
    def build(lift: Lift) -> list[Scalar]:
        step = _PointwiseStep(system, scheme, name, lift)
        return [step.keep, step.load]

    return build


def harvest_in_step(system: System, scheme: Scheme, name: str) -> Expr:
    """Per capita, at the densities that the scheme gives the reaction."""
    return trace(lambda lift: [_PointwiseStep(system, scheme, name, lift).harvest])[0]


def densities_for_movement(system: System, scheme: Scheme) -> list[Expr]:
    """Those at which the scheme takes a diffusion or a taxis that depends on densities."""

    def build(lift: Lift) -> list[Scalar]:
        step = _PointwiseStep(system, scheme, next(iter(system.species)), lift)
        return [step.followed[name] for name in system.species]

    return trace(build)
