"""The vector p of M du/dt = F(t, u; p): some of a scenario's keys, whose values can change.

The scenario is read once, with a placeholder at each key. A new p only puts its numbers in their
places in the trees. The mesh stays, and so does the compiled code, since that holds no number.
"""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from ecotone.errors import InputError
from ecotone.formulas.expression import Expr, leaf, number, parameter
from ecotone.formulas.parser import power
from ecotone.inputs.ranges import constants_out_of_range
from ecotone.inputs.resolve import resolve
from ecotone.inputs.scenario import Scenario, changed_tables, setup_of
from ecotone.inputs.sections.events import formulas_of
from ecotone.inputs.values import Boundary, Event, Observed, Setup, Species, System

Vector = Sequence[Any] | np.ndarray
_HOLDERS = System, Species, Boundary, Event, Observed  # the values that hold formulas


class Parameters:
    """p has one entry for each of the `keys`, in turn.

    A key with `edges` changes in steps at those times, and has one entry for each interval.

    A key that sets the mesh, a time or a method is in no formula of the equations. With such a
    key among them, the scenario is read again for each p, and there are no derivatives.
    """

    def __init__(
        self, scenario: Scenario, keys: Sequence[str], edges: Mapping[str, np.ndarray] | None = None
    ) -> None:
        self.scenario, self.keys, self.edges = scenario, list(keys), dict(edges or {})
        counts = [len(self.edges[key]) - 1 if key in self.edges else 1 for key in self.keys]
        self.size = sum(counts)
        self.first = dict(zip(self.keys, np.cumsum([0, *counts]).tolist(), strict=False))
        self._template: Setup | None = None
        self._tried_template = False

    def at(self, p: Vector) -> Setup:
        """Raises InputError where a value is not allowed."""
        return self._filled(p, lambda k: number(p[k])) or self._read(p)

    def differentiable_at(self, p: Vector) -> Setup:
        """The same, but each value is a `parameter` leaf, by which trees can be differentiated."""
        if setup := self._filled(p, lambda k: parameter(k, p[k])):
            return setup
        self._read(p)  # a value that is not allowed is reported as such
        raise InputError(
            f"{', '.join(self.keys[:10])}: a derivative needs keys of the equations; leave out"
            " any that sets the mesh, a time or a method"
        )

    def scenario_at(self, p: Vector) -> Scenario:
        """For keys without `edges`."""
        changes = dict(zip(self.keys, p, strict=True))
        if not (setup := self._filled(p, lambda k: number(p[k]))):
            return self.scenario.replace(changes)
        scenario = copy.copy(self.scenario)
        scenario._tables, scenario._setup = changed_tables(scenario._tables, changes), setup
        return scenario

    def _filled(self, p: Vector, value_of: Callable[[int], Expr]) -> Setup | None:
        """None if the scenario has to be read, be it only to say what is wrong with p."""
        if not _are_numbers(p):
            return None
        if not self._tried_template:
            self._read(p)  # the template must be made from values that are allowed
            self._template, self._tried_template = self._make_template(p), True
        if (template := self._template) is None:
            return None
        fill = _Filler(value_of)
        setup = replace(
            template,
            place=replace(template.place, drawn=self._steps(p)),
            system=fill(template.system),
            formulas=fill(template.formulas),
            observations=fill(template.observations),
            parameters=fill(template.parameters),
        )
        return None if any(constants_out_of_range(setup)) else setup

    def _steps(self, p: Vector) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        return {
            table_name(key): (edges, np.array(p[self.first[key] :][: len(edges) - 1], float))
            for key, edges in self.edges.items()
        }

    def _read(self, p: Vector, placeholders: Mapping[str, Expr] | None = None) -> Setup:
        trees = {key: leaf("table", table_name(key)) for key in self.edges}
        trees.update(placeholders or {})
        values = {key: p[self.first[key]] for key in self.keys}
        if not trees:
            return setup_of(self.scenario.replace(values))
        names = {key: f"_parameter_{k}_" for k, key in enumerate(trees)}
        tables = changed_tables(self.scenario._tables, values | names)
        setup = resolve(tables, self.scenario._folder, {names[key]: trees[key] for key in trees})
        return replace(setup, place=replace(setup.place, drawn=self._steps(p)))

    def _make_template(self, p: Vector) -> Setup | None:
        """None if a key is not one of the equations."""
        plain = {key: k for key, k in self.first.items() if key not in self.edges}
        try:
            setup = self._read(p, {key: parameter(k, p[k]) for key, k in plain.items()})
        except InputError:
            return None
        place = setup.place
        of_habitat = [*place.sides.values(), *(each.where for each in place.regions.values())]
        if any(tree and tree.leaves("parameter") for tree in of_habitat):
            return None
        trees = [*setup.formulas.values(), *setup.parameters.values()]
        trees += [tree for each in setup.observations.values() for tree in each.trees().values()]
        trees += [tree for event in setup.system.events for _, tree in formulas_of(event)]
        used = {k for tree in trees for k, _ in tree.leaves("parameter")}
        return setup if used == set(plain.values()) else None


def table_name(key: str) -> str:
    """Of the table that stands for a key with `edges`."""
    return key.removeprefix("parameters.")


def _are_numbers(p: Vector) -> bool:
    return all(isinstance(v, Real) and not isinstance(v, bool) and math.isfinite(v) for v in p)


class _Filler:
    """Replaces the `parameter` leaves in trees, and in whatever holds trees."""

    def __init__(self, value_of: Callable[[int], Expr]) -> None:
        self._value_of, self._done = value_of, dict[int, Expr]()

    def __call__(self, item: Any) -> Any:
        if isinstance(item, Expr):
            return self._tree(item)
        if isinstance(item, tuple):
            return tuple(map(self, item))
        if isinstance(item, dict):
            return {key: self(value) for key, value in item.items()}
        if isinstance(item, _HOLDERS):
            return type(item)(**self(vars(item)))
        return item

    def _tree(self, node: Expr) -> Expr:
        if id(node) not in self._done:
            if node.op == "parameter":
                filled = self._value_of(node.value[0])
            elif node.op == "integral":
                filled = leaf("integral", node.value._replace(of=self._tree(node.value.of)))
            elif node.op == "^":  # as the parser would have written it
                filled = power(*map(self._tree, node.args))
            else:
                filled = node.mapped(self._tree)
            self._done[id(node)] = filled
        return self._done[id(node)]
