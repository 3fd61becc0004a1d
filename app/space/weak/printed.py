"""A scheme's forms for one scenario, with a symbol for each key."""

import hashlib
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, reduce
from typing import Any

import basix.ufl
import ufl

from ecotone.forms.model import Key
from ecotone.forms.movement import NOTHING, Movement, Side
from ecotone.forms.reaction import Densities, Reaction, Scalar
from ecotone.forms.schemes import starter
from ecotone.forms.step import Forms, Scheme, Step
from ecotone.formulas.expression import DENSITY, Expr, evaluate, is_zero, leaf
from ecotone.formulas.printing import Printer, Symbol
from ecotone.formulas.spelling import spelt
from ecotone.formulas.symbolic import is_in_ufl, to_ufl
from ecotone.habitat.mesh.nodes import CELLS
from ecotone.habitat.survey import survey
from ecotone.inputs.values import Setup, Species
from ecotone.space.operators.extra import in_step
from ecotone.space.operators.reactions import in_densities, kinetics, totals_in
from ecotone.space.operators.splitting import solved_before


class SymbolicProblem:
    """The scenario's `system` with symbols for its formulas. `meanings` says what each is."""

    def __init__(self, setup: Setup) -> None:
        self.dimension = _dimension(setup)
        cell = CELLS[self.dimension or 1]
        self.mesh = ufl.Mesh(basix.ufl.element("P", cell, 1, shape=(self.dimension or 1,)))
        self.V = ufl.FunctionSpace(self.mesh, basix.ufl.element("P", cell, setup.method.degree))
        self.symbols: dict[Any, Symbol] = {}
        self.meanings: dict[str, tuple[str, str]] = {}  # by symbol: its formula, and its key
        self.coefficient = cache(self._coefficient)
        self._parameters = {id(tree): name for name, tree in setup.parameters.items()}
        place, system = setup.place, setup.system
        self._taken = {*system.species, *setup.parameters, *place.maps, *place.tables}
        self._taken |= {*place.regions, "x", "y", "z", "t", "n"}
        self.dt = self.coefficient(Symbol(self._fresh("dt")))
        self.v = ufl.TestFunction(self.V)
        self.symbols[self.v] = Symbol(self._fresh("phi" if "v" in self._taken else "v"))
        self.symbols[ufl.FacetNormal(self.mesh)] = Symbol("n")
        keys = self._keys("model", "", system.keys, system.model.model_keys)
        species = {
            name: self._species(name, each, system.model.species_keys)
            for name, each in system.species.items()
        }
        self.system = replace(system, keys=keys, species=species)
        self.sides = list(dict.fromkeys(side for s in species.values() for side in s.boundary))
        self._totals = {
            node: self._define("total", spelt(node, whole=True), "over the habitat")
            for node in totals_in(self.system)
        }

    def _fresh(self, name: str) -> str:
        while name in self._taken:
            name += "ʹ"
        self._taken.add(name)
        return name

    def _define(self, name: str, formula: str, key: str) -> str:
        self.meanings[name := self._fresh(name)] = formula, key
        return name

    def _coefficient(self, symbol: Symbol) -> ufl.Coefficient:
        self.symbols[coefficient := ufl.Coefficient(self.V)] = symbol
        return coefficient

    def _named(self, name: str, tree: Expr, key: str) -> Expr:
        """A formula of densities stays in the forms, since the scheme chooses their time."""
        if tree.needs & DENSITY or id(tree) in self._parameters:
            return self._with_parameters(tree)
        if is_zero(tree):
            return tree
        return leaf("input", self._define(name, spelt(self._with_parameters(tree), True), key))

    def _with_parameters(self, tree: Expr) -> Expr:
        name = self._parameters.get(id(tree))
        if name is None or tree.needs & DENSITY:
            return tree.mapped(self._with_parameters)
        formula = spelt(tree.mapped(self._with_parameters), whole=True)
        self.meanings[name] = formula, f"parameters.{name}"
        return leaf("input", name)

    def _keys(
        self, table: str, suffix: str, values: Mapping[str, Any], declared: Mapping[str, Key]
    ) -> dict[str, Any]:
        found = dict(values)
        for word, value in values.items():
            name, key = (declared[word].symbol or word) + suffix, f"{table}.{word}"
            if isinstance(value, Expr):
                found[word] = self._named(name, value, key)
            elif isinstance(value, Mapping):
                found[word] = {
                    other: self._named(f"{name}_{other}", tree, f"{key}.{other}")
                    for other, tree in value.items()
                }
        return found

    def _species(self, name: str, given: Species, declared: Mapping[str, Key]) -> Species:
        table = f"species.{name}"

        def named(letter: str, tree: Any, key: str) -> Any:
            return tree and self._named(f"{letter}_{name}", tree, f"{table}.{key}")

        def by_axis(letter: str, trees: tuple[Expr, ...], key: str) -> tuple[Expr, ...]:
            pairs = zip("xyz", trees, strict=False)
            return tuple(named(f"{letter}_{axis}", tree, key) for axis, tree in pairs)

        def derived(letter: str, meaning: str, key: str) -> Expr:
            return leaf("input", self._define(f"{letter}_{name}", meaning, f"{table}.{key}"))

        effort, source = named("E", given.effort, "effort"), named("f", given.source, "source")
        if given.quota:
            quota = derived("Q", "the effort that takes the quota", "quota")
            effort = effort + quota if effort else quota
        if given.exact and not source:
            source = derived("f", "the source that makes the exact solution hold", "exact")
        boundary = {
            side: replace(
                condition,
                value=named("g", condition.value, f"boundary.{side}.value"),
                flux=named("flux", condition.flux, f"boundary.{side}.flux"),
                loss=named("loss", condition.loss, f"boundary.{side}.loss"),
            )
            for side, condition in given.boundary.items()
        }
        return replace(
            given,
            kinetics=self._keys(table, f"_{name}", given.kinetics, declared),
            diffusion=named("d", None if given.by_axis else given.diffusion, "diffusion"),
            by_axis=by_axis("d", given.by_axis, "diffusion"),
            velocity=by_axis("w", given.velocity, "velocity"),
            taxis=tuple(
                (named("chi", strength, "taxis"), named("cue", field, "taxis"))
                for strength, field in given.taxis
            ),
            terms=tuple(
                (term, self._keys(table, f"_{name}", keys, term.keys)) for term, keys in given.terms
            ),
            effort=effort,
            source=source,
            boundary=boundary,
        )

    def lift(self, formula: Expr, time: str = "") -> Any:
        """`time` is that at which it is taken, unless that is the new one."""

        def terminal(node: Expr) -> Any:
            if not node.needs:
                return ufl.as_ufl(float(evaluate(node)))
            if is_in_ufl(node):
                return None
            return self.coefficient(Symbol(spelt(node, whole=True), time))

        return to_ufl(formula, terminal)

    def densities(self, level: str) -> Densities:
        names = {name: name for name in self.system.species} | self._totals
        return Densities({key: self.coefficient(Symbol(n, level)) for key, n in names.items()})

    def forms(self, scheme: Scheme, name: str) -> Forms:
        """With equal steps."""
        return scheme.forms(_SymbolicStep(self, scheme, name))


class _SymbolicStep(Step):
    """See `forms/step.py`."""

    ratio = 1

    def __init__(self, problem: SymbolicProblem, scheme: Scheme, name: str) -> None:
        self._problem, self._system, self._adaptive = problem, problem.system, scheme.adaptive
        self.name, self.species = name, scheme.sequence or tuple(problem.system.species)
        self.v, self.dx, self.dt = problem.v, ufl.dx(problem.mesh), problem.dt
        levels = ["t"] if scheme.adaptive else ["n", *(f"n-{k}" for k in range(1, scheme.levels))]
        self.past = [problem.densities(level) for level in levels]
        new = problem.densities("n+1")
        self.new = (
            new if scheme.coupled else {each: new[each] for each in solved_before(scheme, name)}
        )
        self.u = new[name] if scheme.coupled else ufl.TrialFunction(problem.V)
        problem.symbols[self.u] = Symbol("slope") if scheme.adaptive else Symbol(name, "n+1")

    def _lift(self, at: float) -> Any:
        time = "" if at == 1 else "n" if at == 0 else f"n{at:+g}"
        return lambda formula: self._problem.lift(formula, time)

    def _movement(self, densities: Mapping[str, Scalar], at: float) -> Movement:
        species, problem = self._system.species[self.name], self._problem

        def value(formula: Expr | None) -> Any:
            return formula and in_densities(formula, self._lift(at), densities)

        sides = [
            Side(
                ufl.ds(problem.sides.index(side), domain=problem.mesh),
                value(condition.loss),
                value(condition.flux),
                condition.outflow,
            )
            for side, condition in species.boundary.items()
        ]
        return Movement(
            self.dx,
            [value(each) for each in species.by_axis or [species.diffusion]],
            [value(each) for each in species.velocity],
            [(value(strength), value(field)) for strength, field in species.taxis],
            sides,
        )

    def reaction(self, densities: Mapping[str, Scalar], at: float = 1) -> Reaction:
        return kinetics(self._system, self.name, self._lift(at))(densities)

    def movement(self, u: Scalar, densities: Mapping[str, Scalar], at: float = 1) -> ufl.Form:
        if not self._problem.dimension:
            return NOTHING
        return self._movement(densities, at).form(u, self.v) - self._extra(u, densities, at)[0]

    def inflow(self, densities: Mapping[str, Scalar], at: float = 1) -> ufl.Form:
        return self._movement(densities, at).inflow(self.v) + self._extra(self.u, densities, at)[1]

    def diffusion(self, name: str, at: float = 1) -> Scalar:
        species = self._system.species[name]
        by_axis = species.by_axis or [species.diffusion]
        values = [in_densities(each, self._lift(at), self.past[0]) for each in by_axis]
        return reduce(ufl.max_value, values)

    def _extra(self, u: Scalar, densities: Mapping[str, Scalar], at: float) -> Forms:
        whole = self._adaptive or densities[self.name] is self.u
        return in_step(
            self._system, self.name, densities, None if whole else u, self.v, self._lift(at)
        )


def _dimension(setup: Setup) -> int:
    domain = setup.place.domain
    if domain.shape == "mesh":
        return survey(setup).geometry.dimension
    return 0 if domain.shape == "point" else len(domain.bounds) or 2


def fingerprint(setup: Setup) -> str:
    """It changes if an edit of the user's model, scheme or terms changes the forms."""
    problem, scheme = SymbolicProblem(setup), setup.method.scheme
    printer = Printer(problem.symbols, problem.sides)
    terms = [
        printer.terms(form)
        for each in (scheme, starter(scheme))
        for name in setup.system.species
        for form in problem.forms(each, name)
    ]
    without_indices = re.sub(r"\bi_\{?\d+\}?", "i", repr(terms))
    return hashlib.sha256(without_indices.encode()).hexdigest()[:12]
