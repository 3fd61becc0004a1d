"""Reads a run at the times and places of observations."""

import sys
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ecotone.errors import ComputationError
from ecotone.formulas.expression import Expr, evaluate
from ecotone.habitat.observations import Rows
from ecotone.inputs.values import Setup
from ecotone.space.operators.equations import Equations
from ecotone.space.operators.state import Stage, Times
from ecotone.space.operators.totals import Integrand
from ecotone.space.probe import probe
from ecotone.space.space import Space
from ecotone.steppers.integration import Integration, Reason
from ecotone.steppers.interface import Moment

_LOOK = 100  # steps between looks at a well-mixed stock
_GONE = 1e-9  # of a species' start, or of what was observed


class Readings(NamedTuple):
    densities: np.ndarray  # (species, rows)
    flows: dict[str, np.ndarray]  # "catch" and "yield": (species, times)
    totals: dict[Expr, np.ndarray]  # at each time


class ObservationOperator:
    """For all the rows of some `sets`, one after the other. It works on one rank."""

    def __init__(self, sets: Sequence[Rows], setup: Setup) -> None:
        self.sets, observed = sets, [setup.observations[rows.name] for rows in sets]
        self.edges = np.cumsum([0, *map(len, sets)])
        starts = np.concatenate([rows.times for rows in sets])
        ends = starts + np.repeat([each.span or 0 for each in observed], np.diff(self.edges))
        self.times, moments = np.unique(np.append(starts, ends), return_inverse=True)
        self._starts, self._ends = moments.reshape(2, -1)
        order = np.argsort(self._starts, kind="stable")
        self._due = np.split(order, self._starts[order].searchsorted(range(1, len(self.times))))
        self._least = np.concatenate(
            [
                np.where((each.error != "normal") & (rows.values > 0), _GONE * rows.values, -np.inf)
                for rows, each in zip(sets, observed, strict=True)
            ]
        )
        self._probes: tuple[Space | None, list[Any]] = None, []

    def read(
        self,
        integration: Integration[Any],
        equations: Equations,
        setups: Sequence[Setup],
        most: int | None,
    ) -> Readings:
        """All that the observations of `setups` need, within `most` steps."""
        space, count = equations.space, len(equations.names)
        trees = (
            t for s in setups for each in s.observations.values() for t in each.trees().values()
        )
        nodes = {node for tree in trees for node in tree.nodes()}
        totals = {n: Integrand(n.args[0], equations.assembly) for n in nodes if n.op == "total"}
        yields = any(node.op == "input" and node.value[0] == "yield" for node in nodes)
        found = Readings(
            np.zeros((count, len(self._starts))),
            {kind: np.zeros((count, len(self.times))) for kind in ("catch", "yield")},
            {node: np.zeros(len(self.times)) for node in totals},
        )
        probes, gone = self._probing(space), _GONE * equations.initial().max(axis=1, keepdims=True)
        for k, (t, u, catch) in self._moments(integration, space.dimension, most or sys.maxsize):
            found.densities[:, self._due[k]] = (probes[k] @ u.T).T if probes else u
            found.flows["catch"][:, k] = catch
            if yields:
                found.flows["yield"][:, k] = equations.harvest(t, u)
            for node, integrand in totals.items():
                stage = Stage(Times(space.data, [t], {}), 0, equations.index, u[None])
                found.totals[node][k] = integrand(stage)
            # Following a stock down to nothing costs ten good runs, and cannot fit.
            if not probes and (u < gone).any():
                rows = self._due[k][self._ends[self._due[k]] == k]
                if (self.predicted(setups[0], found)[0, rows] < self._least[rows]).any():
                    when = space.data.calendar.spelt(t)
                    raise ComputationError(f"the stock has collapsed by {when}")
        return found

    def _moments(
        self, integration: Integration[Any], dimension: int, most: int
    ) -> Iterator[tuple[int, Moment]]:
        """On a point, a time that is slow to reach comes before too, with the state so far."""
        k, integration.pause_after = 0, _LOOK
        for reason, moment in integration.singly(self.times):
            if integration.stepper.steps > most:
                raise ComputationError(f"it takes more than {most:,} steps")
            if reason is Reason.OUTPUT:
                yield k, moment
                k += 1
            elif reason is Reason.PAUSE and not dimension:
                yield k, Moment(float(self.times[k]), moment.fields, 0 * moment.catch)

    def _probing(self, space: Space) -> list[Any]:
        """For each time, the matrix that takes a field to its rows."""
        if space.dimension and self._probes[0] is not space:
            places = np.tile(space.points[0], (len(self._starts), 1))
            for rows, first in zip(self.sets, self.edges, strict=False):
                if rows.places.size:
                    places[first : first + len(rows)] = rows.places
            distinct, which = np.unique(places, axis=0, return_inverse=True)
            matrix = probe(space, distinct)
            self._probes = space, [matrix[which[rows]] for rows in self._due]
        return self._probes[1]

    def predicted(self, setup: Setup, found: Readings, copy: int = 0) -> np.ndarray:
        """(2, rows): each one's `model`, and its `sigma` or else 1. The run may be of copies."""
        species = setup.system.species
        index = {name: i + copy * len(species) for i, name in enumerate(species)}
        result = np.ones((2, self.edges[-1]))
        for rows, first, last in zip(self.sets, self.edges, self.edges[1:], strict=False):
            observed, own = setup.observations[rows.name], slice(first, last)

            def lookup(node: Expr, rows: Rows = rows, own: slice = own) -> Any:
                starts, ends = self._starts[own], self._ends[own]
                if node.op == "total":
                    return found.totals[node][starts]
                if node.op == "density":
                    return found.densities[index[node.value[0]], own]
                if node.op != "input" or node.value[0] == "column":
                    return rows.given(node)
                flow = found.flows[node.value[0]][index[node.value[1]]]
                lasting = node.value[0] == "catch" and ends[0] > starts[0]
                return flow[ends] - flow[starts] if lasting else flow[starts]

            result[0, own] = evaluate(observed.model, lookup)
            if observed.sigma is not None:
                result[1, own] = evaluate(observed.sigma, lookup)
        return result
