"""A scenario's weak forms: to be solved by the user's own script, or to be read."""

from collections.abc import Iterator
from dataclasses import replace

import ufl
from dolfinx import fem

from ecotone.errors import InputError, warn
from ecotone.forms.schemes import starter
from ecotone.formulas.printing import LatexPrinter, Printer, Symbol, latex_text
from ecotone.formulas.spelling import spelt
from ecotone.inputs.scenario import ScenarioLike, load, setup_of
from ecotone.inputs.values import Method, Setup
from ecotone.parallel import Comm, on_root, world
from ecotone.space.operators.reactions import require_sound_model
from ecotone.space.weak.printed import SymbolicProblem
from ecotone.steppers.events import occasion_after
from ecotone.steppers.fixed.consistency import require_sound
from ecotone.steppers.fixed.stepper import FixedStepper
from ecotone.steppers.simulation import discretise, integrating


def weak_forms(
    scenario: ScenarioLike, *, comm: Comm | None = None
) -> dict[str, tuple[ufl.Form, ufl.Form, list[fem.DirichletBC]]]:
    """Each species' (a, L, bcs) of the first step, for `dolfinx.fem.petsc.LinearProblem`."""
    comm = world(comm)
    setup = setup_of(on_root(comm, lambda: load(scenario)))
    _require_linear_start(setup.method)
    setup = replace(setup, method=replace(setup.method, solver="lu", petsc={}, start="dbe"))
    clock, events = setup.clock, setup.system.events
    with integrating(discretise(setup, comm), setup) as integration:
        # The driver takes the step, so events have acted and earlier species are solved.
        integration.reach(min(clock.step or 0, clock.end, occasion_after(events, 0).t))
        assert isinstance(integration.stepper, FixedStepper)
        forms = integration.stepper.starting_forms()
    return {name: (forms.a[name], forms.L[name], forms.bcs[name]) for name in setup.system.species}


def _require_linear_start(method: Method) -> None:
    scheme = method.scheme
    if scheme.adaptive or starter(scheme).coupled:
        raise InputError(
            f"method.scheme: a step of {scheme.name} is not one linear problem for each species;"
            ' name a decoupled scheme, such as "dbe", with a time.step'
        )
    if scheme.levels > 1 and method.start != "dbe":
        warn(
            f"method.start: is {method.start}, so a run does not begin with one solve. These are"
            f" the forms of a plain first step of {starter(scheme).name}"
        )


def written_forms(scenario: ScenarioLike, *, latex: bool = False) -> str:
    """Each species' a and L as its scheme has them, as text or as LaTeX for amsmath."""
    setup = setup_of(load(scenario))
    scheme = setup.method.scheme
    require_sound(scheme)
    require_sound_model(setup.system)
    problem = SymbolicProblem(setup)
    printer = (LatexPrinter if latex else Printer)(problem.symbols, problem.sides)
    words = latex_text if latex else str
    parts = [words("\n".join(_introduction(setup, printer.symbols[problem.v].name)))]
    for name in scheme.sequence or setup.system.species:
        a, L = problem.forms(scheme, name)
        rows = [("a", printer.terms(a)), ("L", printer.terms(L))]
        parts.append(f"{words(name)}:\n{_aligned(rows, latex)}")
        for side, condition in problem.system.species[name].boundary.items():
            if condition.value is not None:
                value = spelt(condition.value, whole=True)
                parts[-1] += words(f"\nIts value is fixed at {value} on the side {side}.")
    if problem.meanings:
        parts.append(f"where\n{_meanings(problem.meanings, printer, latex)}")
    return "\n\n".join(parts)


def _introduction(setup: Setup, v: str) -> Iterator[str]:
    method, scheme = setup.method, setup.method.scheme
    mass = "lumped" if method.lumped else "consistent"
    space = f"elements of degree {method.degree}, with {mass} mass"
    yield f"Scheme {scheme.name}; {'well mixed' if setup.place.domain.shape == 'point' else space}."
    if scheme.adaptive:
        yield f"For each species, the slope du/dt at time t solves a = L for all {v}."
    else:
        who = "All species at once: the" if scheme.coupled else "For each species in turn, the"
        yield f"{who} density at step n+1 solves a = L for all {v}."
        yield "Coefficients are taken at the new time, unless they show another."
    if scheme.levels > 1:
        first = scheme.start.name if scheme.start else "backward Euler"
        ways = {"dbe": first, "extrapolated": f"Richardson's extrapolation of {first}"}
        yield f"The first levels come from {ways.get(method.start, 'the exact solution')}."
    if setup.place.calendar.start:
        yield f"In the formulas here, t counts from {setup.place.calendar.start:g}."
    if method.upwind and setup.place.domain.shape != "point":
        yield "Upwinding adds the least diffusion that keeps densities from going negative."


def _aligned(rows: list[tuple[str, list[str]]], latex: bool) -> str:
    """Each term on a line of its own."""
    lines = []
    for left, terms in rows:
        first, *others = terms or ["0"]
        lines.append(f"  {left} {'&' * latex}= {first.removeprefix('+ ')}")
        lines += [f"    {'&\\quad ' * latex}{term}" for term in others]
    return _environment(lines) if latex else "\n".join(lines)


def _meanings(meanings: dict[str, tuple[str, str]], printer: Printer, latex: bool) -> str:
    lines = []
    for name, (formula, key) in meanings.items():
        symbol = printer.symbol(Symbol(name))
        if latex:
            formula, key = (rf"\texttt{{{latex_text(text)}}}" for text in (formula, key))
        lines.append(f"  {symbol} {'&' * latex}= {formula}  {'&& ' * latex}({key})")
    return _environment(lines) if latex else "\n".join(lines)


def _environment(lines: list[str]) -> str:
    return "\\begin{align*}\n" + " \\\\\n".join(lines) + "\n\\end{align*}"
