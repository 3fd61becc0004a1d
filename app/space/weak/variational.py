"""A scenario's equations as the `Step`s that a scheme makes its forms from, for DOLFINx."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ecotone.forms.movement import NOTHING, measure
from ecotone.forms.reaction import Densities, Reaction, Scalar
from ecotone.forms.step import Scheme, Step
from ecotone.formulas.expression import Expr, evaluate, leaf
from ecotone.formulas.symbolic import from_ufl
from ecotone.formulas.timeline import SAME_TIME
from ecotone.space.operators.equations import Equations
from ecotone.space.operators.extra import in_step
from ecotone.space.operators.movement.coefficients import Coefficients
from ecotone.space.operators.movement.crowding import Diffusion, mirrored
from ecotone.space.operators.movement.functions import cell_degree
from ecotone.space.operators.movement.transport import Transport
from ecotone.space.operators.movement.upwinding import ArtificialDiffusion
from ecotone.space.operators.reactions import in_densities, kinetics
from ecotone.space.operators.splitting import solved_before
from ecotone.space.operators.state import Stage, Times

Level = Mapping[str, fem.Function]  # each species' density at one time


class VariationalProblem:
    """Collective. Each formula is a DOLFINx function, which `update` fills for the coming step."""

    def __init__(self, equations: Equations, scheme: Scheme) -> None:
        self.equations, self.scheme, self.space = equations, scheme, equations.space
        self.mesh, self.element = self.space.mesh, self.space.V.ufl_element()
        self.species = scheme.sequence or tuple(equations.names)  # in the order of solving
        self._degree = None if equations.method.lumped else cell_degree(self.space)
        self.dx = measure("dx", self.mesh, self._degree)
        self.dt, self.ratio = fem.Constant(self.mesh, 1.0), fem.Constant(self.mesh, 1.0)
        self.new: Level = {}
        self._past: Sequence[Level] = ()
        self._totals: dict[int, dict[Expr, fem.Constant]] = {}  # by the id of a level
        self._coefficients: dict[float, Coefficients] = {}  # by `at`
        self._movements: dict[Any, _MovementAt] = {}
        self._boundary: dict[str, fem.Function] = {}
        self.diffusion = cache(self._diffusion)

    def step(self, name: str, u: Any, v: ufl.Argument, past: Sequence[Level], new: Level) -> Step:
        self._past, self.new = past, new
        return _Step(self, name, u, v, past, new)

    def fixed_dofs(self, name: str) -> np.ndarray:
        nodes, dofs = self._transport(name).dirichlet.nodes, self.space.dofs
        return np.sort(dofs[nodes[nodes < len(dofs)]])

    def boundary_values(self, name: str, V: fem.FunctionSpace) -> fem.Function:
        self._boundary[name] = fem.Function(V)
        return self._boundary[name]

    def update(self, t: float, dt: float, ratio: float) -> None:
        """For the step that ends at t, once the past levels hold their densities."""
        self._t, self.dt.value, self.ratio.value = t, dt, ratio
        now = self.fields(self._past[0])
        for level in self._past:
            self._measure_totals(level)
        for at, coefficients in self._coefficients.items():
            coefficients.update(self.stage(at, now))
        for name, function in self._boundary.items():
            values = np.zeros(self.space.size)
            self._transport(name).dirichlet.impose(t, values)
            self.space.to_function(values, function)

    def update_movement(self, name: str) -> None:
        """Just before a species is solved, since it may follow those solved already."""
        for each in self._movements.values():
            if each.name == name:
                each.update()

    def update_new_totals(self) -> None:
        self._measure_totals(self.new)

    def _measure_totals(self, level: Level) -> None:
        if constants := self._totals.get(id(level)):
            stage = self.equations.totals.measure(self.stage(1, self.fields(level)))
            for node, constant in constants.items():
                constant.value = stage.totals[node]

    def fields(self, level: Level) -> np.ndarray:
        return np.array([self.space.from_dofs(level[n].x.array) for n in self.equations.names])

    def stage(self, at: float, u: np.ndarray, **inputs: float) -> Stage:
        t = self._t - (1 - at) * float(self.dt.value)
        if at == 0 and self.space.data.jumps:  # a step sees its own side of a jump
            t += 4 * SAME_TIME * self._t
        return Stage(Times(self.space.data, [t], inputs), 0, self.equations.index, u[None])

    def densities(self, level: Level) -> Densities:
        nodes = self.equations.totals.nodes
        if id(level) not in self._totals:
            self._totals[id(level)] = {node: fem.Constant(self.mesh, 0.0) for node in nodes}
        return Densities([*level.items(), *self._totals[id(level)].items()])

    def coefficients(self, at: float) -> Coefficients:
        if at not in self._coefficients:
            self._coefficients[at] = Coefficients(self.space, self._degree)
        return self._coefficients[at]

    def movement(self, name: str, densities: Mapping[str, Scalar], at: float) -> "_MovementAt":
        follows = self._transport(name).follows
        followed = tuple(densities[other] for other in self.equations.names) if follows else ()
        if (name, at, followed) not in self._movements:
            self._movements[name, at, followed] = _MovementAt(self, name, followed, at)
        return self._movements[name, at, followed]

    def _diffusion(self, name: str, at: float) -> Scalar:
        formula = self.equations.system.species[name].diffusion
        return self.coefficients(at).diffusion(formula)

    def _transport(self, name: str) -> Transport:
        return self.equations.transports[self.equations.index[name]]


class _MovementAt:
    """One species' movement at one time in the step, and at the densities `followed`."""

    def __init__(
        self, problem: VariationalProblem, name: str, followed: tuple[Scalar, ...], at: float
    ) -> None:
        self.problem, self.name, self.at = problem, name, at
        equations = problem.equations
        species = equations.system.species[name]
        self.transport = Transport(problem.space, species, equations.method, name, equations.signed)
        self.functions = self.transport.functions
        self.upwinding = ArtificialDiffusion(self.transport) if equations.method.upwind else None
        self._current = False
        self._followed = from_ufl(followed, lambda symbol: leaf("input", symbol))
        # Newton's method must see the unknowns in the form itself.
        self._in_unknowns = {}
        if problem.scheme.coupled and followed:
            self._in_unknowns = self._written_in(dict(zip(equations.names, followed, strict=True)))

    def _written_in(self, densities: Mapping[str, Scalar]) -> dict[fem.Function, Scalar]:
        coefficients = self.functions.coefficients
        written = {
            function: densities[field.value[0]] for function, field in self.functions.followed
        }
        for function, crowded in list(coefficients.crowded):

            def value(u: Mapping[str, Scalar], formula: Expr = crowded.expr) -> Scalar:
                return in_densities(formula, coefficients.in_cells, u)

            diffusion = isinstance(crowded, Diffusion)
            written[function] = mirrored(value, densities) if diffusion else value(densities)
        return written

    def form(self, u: Scalar, v: ufl.Argument) -> ufl.Form:
        form = self.functions.movement.form(u, v)
        if self._in_unknowns:
            form = ufl.replace(form, self._in_unknowns)
        return form + self.upwinding.form(u, v) if self.upwinding else form

    def update(self) -> None:
        problem, transport = self.problem, self.transport
        if self._current and not (transport.moving or transport.inflow_moving):
            return
        space, self._current = problem.space, True
        u = np.array([space.from_dofs(evaluate(tree, _value)) for tree in self._followed])
        if self.upwinding:
            self.upwinding.update(problem.stage(self.at, u))
        stage = problem.stage(self.at, u, dt=float(problem.dt.value))
        self.functions.coefficients.update(stage)
        self.functions.fluxes.update(stage)
        self.functions.check(stage, self.name, problem.equations.signed, transport.dirichlet.nodes)


def _value(node: Expr) -> Any:
    """Of a DOLFINx function at its dofs, or of a constant."""
    if node.op != "input":
        return None
    return node.value.value if isinstance(node.value, fem.Constant) else node.value.x.array


class _Step(Step):
    """See `forms/step.py`."""

    def __init__(
        self,
        problem: VariationalProblem,
        name: str,
        u: Any,
        v: ufl.Argument,
        past: Sequence[Level],
        new: Level,
    ) -> None:
        self._problem, self._system = problem, problem.equations.system
        self.name, self.species, self.u, self.v = name, problem.species, u, v
        self.dx, self.dt, self.ratio = problem.dx, problem.dt, problem.ratio
        self.past = [problem.densities(level) for level in past]
        self.new = {other: new[other] for other in solved_before(problem.scheme, name)}
        if problem.scheme.coupled:
            self.new = problem.densities(new)

    def reaction(self, densities: Mapping[str, Scalar], at: float = 1) -> Reaction:
        return kinetics(self._system, self.name, self._problem.coefficients(at).in_cells)(densities)

    def movement(self, u: Scalar, densities: Mapping[str, Scalar], at: float = 1) -> ufl.Form:
        if not self._problem.space.dimension:
            return NOTHING
        implicit, _ = self._extra_terms(u, densities, at)
        return self._problem.movement(self.name, densities, at).form(u, self.v) - implicit

    def inflow(self, densities: Mapping[str, Scalar], at: float = 1) -> ufl.Form:
        if not self._problem.space.dimension:
            return NOTHING
        _, explicit = self._extra_terms(self.u, densities, at)
        movement = self._problem.movement(self.name, densities, at).functions.movement
        return movement.inflow(self.v) + explicit

    def diffusion(self, name: str, at: float = 1) -> Scalar:
        return self._problem.diffusion(name, at)

    def _extra_terms(
        self, u: Scalar, densities: Mapping[str, Scalar], at: float
    ) -> tuple[ufl.Form, ufl.Form]:
        lift = self._problem.coefficients(at).at_nodes
        fully_implicit = densities[self.name] is self.u
        return in_step(
            self._system, self.name, densities, None if fully_implicit else u, self.v, lift
        )


class _HarvestOnly(_Step):
    """A step in which nothing happens but `strength` times the harvest of one `sign`."""

    strength: Scalar
    sign: int

    def reaction(self, densities: Mapping[str, Scalar], at: float = 1) -> Reaction:
        harvest = super().reaction(densities, at).harvest
        return Reaction(harvest=self.strength * ufl.max_value(self.sign * harvest, 0))

    def movement(self, u: Scalar, densities: Mapping[str, Scalar], at: float = 1) -> ufl.Form:
        return NOTHING

    def inflow(self, densities: Mapping[str, Scalar], at: float = 1) -> ufl.Form:
        return NOTHING


def harvest_form(problem: VariationalProblem, name: str, past: Sequence[Level]) -> ufl.Form:
    """The harvest's part of a(u, v) - L(v) at the new densities, as the scheme takes it.

    Stocking counts as a harvest of the opposite sign.
    """
    scheme, u = problem.scheme, problem.new[name]
    V = u.function_space
    trial = u if scheme.coupled else ufl.TrialFunction(V)
    step = _HarvestOnly(problem, name, trial, ufl.TestFunction(V), past, problem.new)
    step.strength, form = ufl.variable(fem.Constant(problem.mesh, 1.0)), NOTHING
    for step.sign in (1, -1):
        a, L = scheme.forms(step)
        form += step.sign * ufl.diff(ufl.replace(a, {trial: u}) - L, step.strength)
    return form
