"""Well-mixed draws in one compiled loop, by the adaptive scheme's explicit pair.

It gives up on a draw that is stiff or holds an impossible value. `alone` then runs that draw as any
other run, and has the words for what is wrong. A draw that plainly blows up is marked as `burst`.
"""

from typing import Any

import numpy as np

from ecotone.formulas.expression import DENSITY, Expr, T, density, evaluate, leaf, substitute
from ecotone.habitat.inspection import at_vertices
from ecotone.inputs.ranges import range_problem
from ecotone.inputs.sections.events import formulas_of
from ecotone.inputs.values import Event, Setup
from ecotone.kernels.native import Loops
from ecotone.kernels.pointwise import Kernel
from ecotone.solvers.single import TOO_LARGE
from ecotone.space.operators.reactions import harvest_of, reaction_of
from ecotone.steppers.adaptive.tableaus import EXPLICIT
from ecotone.steppers.advice import Adviser
from ecotone.steppers.draws.courses import Courses, stops
from ecotone.steppers.draws.sampling import Values

_loops = Loops("draws")
_STEPS, _STEPS_A_STOP = 200_000, 50  # a draw's allowance: about what a run of its own would cost
_FIRST_STEP = 1e-4  # of the run
_SMOOTH = {"+", "neg", "where", "sin", "cos"}  # these hide no switch or pulse
_STALLED, _SOARED = 1e-13, 1e4  # a blow-up: steps of this share of the run, and this many starts


def suits(setup: Setup) -> bool:
    """Whether all draws land on the same times. In `setup`, each uncertain name is a table."""

    def mixed(node: Expr) -> bool:
        drawn = node.leaves("table") & {*setup.uncertain}
        return bool(drawn and node.leaves("time")) and not node.needs & DENSITY

    def sudden(node: Expr) -> bool:
        """A switch or a pulse, which may be written (t - a)*(t - a) or exp(100*cos(t - a))."""
        if node.op in ("exp", "/"):
            return any(part.op in ("sin", "cos") and mixed(part) for part in node.nodes())
        return all(map(mixed, node.args)) if node.op == "*" else node.op not in _SMOOTH

    nodes = (node for tree in setup.formulas.values() for node in tree.nodes())
    return setup.place.domain.shape == "point" and not any(mixed(n) and sudden(n) for n in nodes)


class CompiledBatch:
    def __init__(self, setup: Setup, rows: np.ndarray) -> None:
        adviser = Adviser(setup)
        self.setup, self.system, self.rows = setup, adviser.system, rows
        self.data, self.names = adviser.habitat.data, list(self.system.species)
        self.stops = list(stops(rows, adviser.timeline, self.system.events))
        self.signed = adviser.signed
        self.limited = {k: f for k, f in setup.formulas.items() if range_problem(setup, k, -1.0)}
        # The loop takes whatever differs between draws or changes in time as a further density.
        self.inputs = [T, *(leaf("table", name) for name in self.data.tables)]
        stand_ins = {node: density(f"input {k}") for k, node in enumerate(self.inputs)}
        trees = [reaction_of(self.system, name) for name in self.names]
        trees += [harvest_of(self.system, name) * density(name) for name in self.names]
        self.kernel = Kernel(
            [substitute(tree, stand_ins) for tree in trees],
            at_vertices(adviser.habitat),
            lambda node: node.op == "density",
            [*map(density, self.names), *stand_ins.values()],
        )
        self.mixed = _loops.struct(
            "Mixed",
            species=len(self.names),
            inputs=len(self.inputs),
            kernel=self.kernel.address,
            scalars=np.array([*map(evaluate, self.kernel.scalars)], float),
            tableau=EXPLICIT.explicit,
            times=EXPLICIT.times,
            errors=EXPLICIT.weights - EXPLICIT.embedded,
            tolerance=setup.clock.tolerance,
            longest=setup.clock.longest_step or np.inf,
            largest=TOO_LARGE,
        )

    def __call__(self, values: Values) -> Courses:
        self.values, count = values, len(next(iter(values.values())))
        self.left = np.full(count, _STEPS + _STEPS_A_STOP * len(self.stops))
        courses = Courses.blank(count, len(self.rows), len(self.names))
        states = np.zeros((count, 2 * len(self.names)))
        u, catch = np.split(states, 2, axis=1)
        u[:] = self._at([each.initial for each in self.system.species.values()], 0.0, u)
        self._check([key for key in self.limited if key.endswith(".initial")], 0.0, u)
        lasting = [k for k, f in self.limited.items() if not (f.needs & DENSITY or ".initial" in k)]
        lowest = np.where(self.left[:, None] > 0, u, np.inf)
        t, steps = 0.0, np.full(count, _FIRST_STEP * self.setup.clock.end)
        for stop in self.stops:
            ends = np.clip([t, stop.t], *stop.smooth)
            for each in ends:
                self._check(lasting, each, u)
            first, last = (self._at(self.inputs, each, u) for each in ends)
            progress = states, lowest, steps, self.left
            _loops.carry_draws(self.mixed, stop.t - t, count, first, last, *progress)
            for event in stop.events:
                self._act(event, stop.t, u, catch)
            np.fmin(lowest, u, out=lowest, where=self.left[:, None] > 0)
            if stop.row is not None:
                courses.means[:, stop.row] = np.where(self.left[:, None] > 0, u, np.nan)
                courses.lows[:, stop.row], courses.catch[:, stop.row] = lowest, catch
                lowest[:], catch[:] = np.inf, 0
            t = stop.t
        soared = np.abs(u).max(axis=1) > _SOARED * np.abs(courses.means[:, 0]).max(axis=1)
        self.burst = soared & (steps < _STALLED * t)
        return courses

    def _at(self, trees: list[Expr], t: float, u: np.ndarray) -> np.ndarray:
        """(draws, trees). A point's totals are its densities."""

        def lookup(node: Expr) -> Any:
            if node.op == "table" and node.value in self.values:
                return self.values[node.value][:, self.data.tables[node.value].locate(t)[0]]
            if node.op == "density":
                return u[:, self.names.index(node.value[0])]
            if node.op == "total":
                return evaluate(node.args[0], lookup)
            return None if node.args else self.data.at(node, t)

        found = np.empty((len(u), len(trees)))
        for k, tree in enumerate(trees):
            found[:, k] = evaluate(tree, lookup)
        return found

    def _check(self, keys: list[str], t: float, u: np.ndarray) -> None:
        for key in keys:
            values = self._at([self.limited[key]], t, u)[:, 0]
            self.left *= values > 0 if range_problem(self.setup, key, 0.0) else values >= 0

    def _act(self, event: Event, t: float, u: np.ndarray, catch: np.ndarray) -> None:
        formulas, old = dict(formulas_of(event)), u.copy()
        for key, values in zip(formulas, self._at([*formulas.values()], t, u).T, strict=True):
            action, i = key.split(".")[-2], self.names.index(key.split(".")[-1])
            if action != "set" and not formulas[key].needs & DENSITY:
                self.left *= values >= 0
            if action == "take":
                values = -np.where(old[:, i] > 0, np.clip(values, 0, old[:, i]), 0)
                catch[:, i] -= values * (self.left > 0)
            u[:, i] = values if action == "set" else u[:, i] + values
            self.left *= np.isfinite(u[:, i]) & ((u[:, i] >= 0) | (old.min(1) < 0) | self.signed)
