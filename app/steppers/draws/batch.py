"""Well-mixed draws in one compiled loop, by the adaptive scheme's explicit pair.

It gives up on a draw that is stiff or holds an impossible value. `alone` then runs that draw as any
other run, and has the words for what is wrong. A draw that plainly blows up is marked as `burst`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ecotone.formulas.expression import DENSITY, ZERO, Expr, T, density, evaluate, leaf, substitute
from ecotone.formulas.integrals import closed
from ecotone.formulas.zero import without_cancellation
from ecotone.habitat.inspection import at_vertices
from ecotone.inputs.ranges import range_problem
from ecotone.inputs.sections.events import formulas_of, together
from ecotone.inputs.values import Setup
from ecotone.kernels.native import Loops
from ecotone.kernels.pointwise import Kernel
from ecotone.solvers.single import TOO_LARGE
from ecotone.space.operators.reactions import harvest_of, reaction_of
from ecotone.steppers.adaptive.tableaus import EXPLICIT
from ecotone.steppers.advice import Adviser
from ecotone.steppers.draws.courses import Courses
from ecotone.steppers.draws.sampling import Values
from ecotone.steppers.events import Occasion, changes_of
from ecotone.steppers.integration import Integration
from ecotone.steppers.interface import Moment, Stepper

_loops = Loops("draws")
_STEPS, _STEPS_A_STOP = 200_000, 50  # a draw's allowance: about what a run of its own would cost
# A rule that holds a stock at its switch makes steps as short as the tolerance. Such a draw gets
# a small allowance at first, and is then run again with each of these tolerances until it ends.
_STEPS_BY_A_SWITCH, _AT_A_SWITCH = 5000, (1e-5, 1e-4)
_FIRST_STEP = 1e-4  # of the run
_SMOOTH = {"+", "neg", "where", "sin", "cos"}  # these hide no switch or pulse
_STALLED, _SOARED = 1e-13, 1e4  # a blow-up: steps of this share of the run, and this many starts


def suits(setup: Setup) -> bool:
    """Whether all draws land on the same times. In `setup`, each uncertain name is a table."""

    def is_drawn_and_timed(node: Expr) -> bool:
        drawn = node.leaves("table") & {*setup.place.drawn}
        return bool(drawn and node.leaves("time")) and not node.needs & DENSITY

    def may_be_sudden(node: Expr) -> bool:
        """A switch or a pulse, which may be written (t - a)*(t - a) or exp(100*cos(t - a))."""
        if node.op in ("exp", "/"):
            return any(n.op in ("sin", "cos") and is_drawn_and_timed(n) for n in node.nodes())
        if node.op == "*":
            return all(map(is_drawn_and_timed, node.args))
        return node.op not in _SMOOTH

    if setup.place.domain.shape != "point":
        return False
    nodes = (node for tree in setup.formulas.values() for node in tree.nodes())
    return not any(is_drawn_and_timed(node) and may_be_sudden(node) for node in nodes)


def switches(setup: Setup) -> bool:
    """Whether a formula jumps as a density passes some level."""
    nodes = (node for tree in setup.formulas.values() for node in tree.nodes())
    return any(node.op in ("<", "<=") and node.needs & DENSITY for node in nodes)


def _on_point(tree: Expr) -> Expr:
    """A point's totals are its densities."""
    return without_cancellation(closed(tree, lambda inside: inside))


class CompiledBatch:
    """After a call, `burst` and `tolerances` have an entry for each draw."""

    def __init__(self, setup: Setup, rows: np.ndarray) -> None:
        adviser = Adviser(setup)
        self.setup, self.system, self.rows = setup, adviser.system, rows
        self.data, self.names = adviser.habitat.data, list(self.system.species)
        self.timeline, self.signed = adviser.timeline, adviser.signed
        self.changes = {event.name: changes_of(event, _on_point) for event in self.system.events}
        # The formulas that may not be negative.
        self.limited = {k: f for k, f in setup.formulas.items() if range_problem(setup, k, -1.0)}
        # The loop takes whatever differs between draws or changes in time as a further density.
        self.inputs = [T, *(leaf("table", name) for name in self.data.tables)]
        stand_ins = {node: density(f"input {k}") for k, node in enumerate(self.inputs)}
        trees = [reaction_of(self.system, name) for name in self.names]
        self.yields = [harvest_of(self.system, name) * density(name) for name in self.names]
        self.kernel = Kernel(
            [substitute(tree, stand_ins) for tree in (*trees, *self.yields)],
            at_vertices(adviser.habitat),
            lambda node: node.op == "density",
            [*map(density, self.names), *stand_ins.values()],
        )

    def start(
        self, values: Values, steps: int = _STEPS, tolerance: float | None = None
    ) -> "Integration[BatchStepper]":
        """Each draw may take so many `steps`."""
        mixed = _loops.struct(
            "Mixed",
            species=len(self.names),
            inputs=len(self.inputs),
            kernel=self.kernel.address,
            scalars=np.array([*map(evaluate, self.kernel.scalars)], float),
            tableau=EXPLICIT.explicit,
            times=EXPLICIT.times,
            errors=EXPLICIT.weights - EXPLICIT.embedded,
            tolerance=tolerance or self.setup.clock.tolerance,
            longest=self.setup.clock.longest_step or np.inf,
            largest=TOO_LARGE,
        )
        stepper = BatchStepper(self, mixed, values, steps)
        return Integration(stepper, self.system.events, stepper.act)

    def __call__(self, values: Values) -> Courses:
        own = self.setup.clock.tolerance
        retries = [max(own, each) for each in _AT_A_SWITCH] if switches(self.setup) else []
        courses, self.burst = self._run(values, _STEPS_BY_A_SWITCH if retries else _STEPS, own)
        self.tolerances = np.full(len(self.burst), own)
        for tolerance in retries:
            if (stuck := np.isnan(courses.means[:, -1, 0]) & ~self.burst).any():
                few = {name: each[stuck] for name, each in values.items()}
                again, self.burst[stuck] = self._run(few, _STEPS, tolerance)
                self.tolerances[stuck] = tolerance
                for whole, part in zip(courses, again, strict=True):
                    whole[stuck] = part
        return courses

    def _run(self, values: Values, steps: int, tolerance: float) -> tuple[Courses, np.ndarray]:
        """And which draws burst."""
        integration = self.start(values, steps, tolerance)
        stepper = integration.stepper
        courses = Courses.blank(len(stepper.left), len(self.rows), len(self.names))
        for row, t in enumerate(self.rows.tolist()):
            _, u, catch = integration.reach(t)
            courses.means[:, row] = np.where(stepper.left > 0, u, np.nan).T
            np.fmin(stepper.lowest, courses.means[:, row], out=courses.lows[:, row])
            courses.catch[:, row] = catch.T
            stepper.lowest[:], catch[:] = np.inf, 0  # both count from one row to the next
        soared = np.abs(u).max(axis=0) > _SOARED * np.abs(courses.means[:, 0]).max(axis=1)
        return courses, soared & (stepper.lengths < _STALLED * self.rows[-1])


class BatchStepper(Stepper):
    """The draws stand where nodes would. Each has its own step, and `left` more to spend.

    One with none left has been given up, and stays as it is.
    """

    def __init__(self, batch: CompiledBatch, mixed: Any, values: Values, steps: int) -> None:
        self.batch, self.mixed, self.values, self.t = batch, mixed, values, 0.0
        count, limited = len(next(iter(values.values()))), batch.limited
        self.left = np.full(count, steps)
        self.lengths = np.full(count, _FIRST_STEP * batch.setup.clock.end)
        self._states = np.zeros((count, 2 * len(batch.names)))  # densities, then catches
        self._u, self._catch = np.split(self._states.T, 2)
        self._u[:] = self._at([each.initial for each in batch.system.species.values()], 0.0).T
        self._check([key for key in limited if key.endswith(".initial")], 0.0)
        self._lasting = [
            k for k, f in limited.items() if not (f.needs & DENSITY or ".initial" in k)
        ]
        self.lowest = np.ascontiguousarray(np.where(self.left > 0, self._u, np.inf).T)

    def current(self) -> Moment:
        return Moment(self.t, self._u, self._catch)

    def restart(self, moment: Moment) -> None:
        self.t, self._u[:], self._catch[:] = moment
        np.fmin(self.lowest, self._u.T, out=self.lowest, where=self.left[:, None] > 0)

    def advance(self, target: float, budget: int) -> Moment:
        """From one landing to the next, between which the inputs run straight."""
        while self.t < target:
            piece = self.batch.timeline.piece(self.t)
            end = target if together(piece[1], target) else min(piece[1], target)
            ends = np.clip([self.t, end], *piece)
            for t in ends:
                self._check(self._lasting, t)
            first, last = (self._at(self.batch.inputs, t) for t in ends)
            self.left += _STEPS_A_STOP * (self.left > 0)
            progress = self._states, self.lowest, self.lengths, self.left
            _loops.carry_draws(self.mixed, end - self.t, len(first), first, last, *progress)
            self.t = end
        return self.current()

    def act(self, occasion: Occasion, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A draw in which an event makes no sense is given up."""
        catch = np.zeros_like(u)
        for event in occasion.events:
            new, lookup = u.copy(), self._lookup(occasion.t, u)
            for key, amount in formulas_of(event):
                if key.split(".")[-2] != "set" and not amount.needs & DENSITY:
                    self.left *= evaluate(amount, lookup) >= 0
            for change in self.batch.changes[event.name]:
                i = self.batch.names.index(change.species)
                new[i] = evaluate(change.after, lookup)
                if change.taken is not ZERO:
                    catch[i] += evaluate(change.taken, lookup) * (self.left > 0)
                excused = self.batch.signed | (u.min(axis=0) < 0)
                self.left *= np.isfinite(new[i]) & ((new[i] >= 0) | excused)
            u = new
        return u, catch

    def yields(self) -> np.ndarray:
        """(species, draws): the catch per unit time, now."""
        return self._at(self.batch.yields, self.t).T

    def _lookup(self, t: float, u: np.ndarray) -> Callable[[Expr], Any]:
        data = self.batch.data

        def lookup(node: Expr) -> Any:
            if node.op == "table" and node.value in self.values:
                return self.values[node.value][:, data.tables[node.value].locate(t)[0]]
            if node.op == "density":
                return u[self.batch.names.index(node.value[0])]
            return None if node.args else data.at(node, t)

        return lookup

    def _at(self, trees: list[Expr], t: float) -> np.ndarray:
        """(draws, trees)."""
        found, lookup = np.empty((len(self.left), len(trees))), self._lookup(t, self._u)
        for k, tree in enumerate(trees):
            found[:, k] = evaluate(tree, lookup)
        return found

    def _check(self, keys: list[str], t: float) -> None:
        """Gives up the draws in which one of these formulas is out of its range."""
        for key in keys:
            values = self._at([self.batch.limited[key]], t)[:, 0]
            zero_allowed = not range_problem(self.batch.setup, key, 0.0)
            self.left *= values >= 0 if zero_allowed else values > 0
