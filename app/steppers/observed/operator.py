"""Reads a run at the times and places of observations."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ecotone.errors import ComputationError
from ecotone.formulas.expression import TIME, Expr, evaluate
from ecotone.habitat.observations import Rows
from ecotone.inputs.sections.events import just_after, together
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
_TAKING = ".effort", ".quota", ".quota.amount", ".harvesting"
FLOWS = "catch", "earlier catch", "yield"  # the second leaves out the events at that very time


class Readings(NamedTuple):
    """Of many runs at once, each array has an axis for those before its last."""

    densities: np.ndarray  # (species, rows)
    flows: dict[str, np.ndarray]  # by each of `FLOWS`: (species, times)
    totals: dict[Expr, np.ndarray]  # at each time


class ObservationOperator:
    """For all the rows of some `sets`, one after the other. It works on one rank."""

    def __init__(self, sets: Sequence[Rows], setup: Setup) -> None:
        self.sets, observed = sets, [setup.observations[rows.name] for rows in sets]
        self.edges = np.cumsum([0, *map(len, sets)])
        starts = np.concatenate([rows.times for rows in sets])
        ends = starts + np.repeat([each.span or 0 for each in observed], np.diff(self.edges))
        self.times, moments = np.unique(np.append(starts, ends), return_inverse=True)
        self.starts, self._ends = moments.reshape(2, -1)
        order = np.argsort(self.starts, kind="stable")
        self._due = np.split(order, self.starts[order].searchsorted(range(1, len(self.times))))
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
            np.zeros((count, len(self.starts))),
            {kind: np.zeros((count, len(self.times))) for kind in FLOWS},
            {node: np.zeros(len(self.times)) for node in totals},
        )
        probes, gone = self._probing(space), _GONE * equations.initial().max(axis=1, keepdims=True)
        looking = not space.dimension and _stays_gone(setups[0])
        moments = self.moments(integration, most, gone if looking else None)
        for k, (t, u, catch), earlier in moments:
            found.densities[:, self._due[k]] = (probes[k] @ u.T).T if probes else u
            found.flows["catch"][:, k], found.flows["earlier catch"][:, k] = catch, earlier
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

    def moments(
        self, integration: Integration[Any], most: int | None = None, gone: np.ndarray | None = None
    ) -> Iterator[tuple[int, Moment, np.ndarray]]:
        """Each time's number, its state, and the catch before any events there.

        Where all species are below `gone` and no event can bring them back, a time that is slow
        to reach comes before too, with the state so far.
        """
        k, integration.pause_after = 0, _LOOK
        occasion, earlier = -1.0, np.zeros(0)
        for reason, moment in integration.singly(self.times):
            if most and integration.stepper.steps > most:
                raise ComputationError(f"it takes more than {most:,} steps")
            if reason is Reason.BEFORE_EVENTS:
                occasion, earlier = moment.t, moment.catch.copy()
            elif reason is Reason.OUTPUT:
                yield k, moment, earlier if together(occasion, moment.t) else moment.catch
                k += 1
            elif reason is Reason.PAUSE and gone is not None and (moment.fields <= gone).all():
                t, nothing = float(self.times[k]), 0 * moment.catch
                if integration.due.t > just_after(t):
                    yield k, Moment(t, moment.fields, nothing), nothing

    def _probing(self, space: Space) -> list[Any]:
        """For each time, the matrix that takes a field to its rows."""
        if space.dimension and self._probes[0] is not space:
            places = np.tile(space.points[0], (len(self.starts), 1))
            for rows, first in zip(self.sets, self.edges, strict=False):
                if rows.places.size:
                    places[first : first + len(rows)] = rows.places
            distinct, which = np.unique(places, axis=0, return_inverse=True)
            matrix = probe(space, distinct)
            self._probes = space, [matrix[which[rows]] for rows in self._due]
        return self._probes[1]

    def predicted(
        self,
        setup: Setup,
        found: Readings,
        copy: int = 0,
        tables: Mapping[str, np.ndarray] | None = None,
    ) -> np.ndarray:
        """(2, rows): each one's `model`, and its `sigma` or else 1. The run may be of copies.

        Of many runs it is (2, runs, rows), and `tables` has a column for each key that differs.
        """
        species = setup.system.species
        index = {name: i + copy * len(species) for i, name in enumerate(species)}
        result = np.ones((2, *found.densities.shape[1:]))
        for rows, first, last in zip(self.sets, self.edges, self.edges[1:], strict=False):
            observed, own = setup.observations[rows.name], slice(first, last)

            def lookup(node: Expr, rows: Rows = rows, own: slice = own) -> Any:
                starts, ends = self.starts[own], self._ends[own]
                if node.op == "total":
                    return found.totals[node][starts]
                if node.op == "density":
                    return found.densities[index[node.value[0]], ..., own]
                if tables and node.op == "table" and node.value in tables:
                    return tables[node.value]
                if node.op != "input" or node.value[0] not in FLOWS:
                    return rows.given(node)
                kind, i = node.value[0], index[node.value[1]]
                if kind == "catch" and ends[0] > starts[0]:
                    # As a table's row does, a span holds its start and not its end.
                    catch = found.flows["earlier catch"][i]
                    return catch[..., ends] - catch[..., starts]
                return found.flows[kind][i][..., starts]

            result[0, ..., own] = evaluate(observed.model, lookup)
            if observed.sigma is not None:
                result[1, ..., own] = evaluate(observed.sigma, lookup)
        return result


def _stays_gone(setup: Setup) -> bool:
    """Whether no season or pulse could bring back a stock that is next to nothing."""
    return not any(
        tree.needs & TIME and not key.endswith(_TAKING) for key, tree in setup.formulas.items()
    )
