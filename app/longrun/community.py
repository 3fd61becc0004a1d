"""A scenario's species: the states that they reach, and their growth rates when rare."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from ecotone.errors import ComputationError, InputError
from ecotone.formulas.expression import ZERO
from ecotone.inputs.plugins import is_built_in
from ecotone.inputs.values import Clock, Setup
from ecotone.longrun.attractor import attractor
from ecotone.longrun.flows.flow import Averages, Flow, Group, Rate, Trajectory
from ecotone.longrun.flows.periods import require_seasons, with_season
from ecotone.longrun.flows.point import PointFlow
from ecotone.longrun.flows.seasonal import Seasonal
from ecotone.longrun.flows.spatial import Spatial
from ecotone.longrun.flows.steady import Steady
from ecotone.longrun.meshing import coarser, for_drift
from ecotone.longrun.roles import Roles
from ecotone.longrun.state import State
from ecotone.parallel import Comm, global_max
from ecotone.solvers.operators import NoEigenvalue
from ecotone.solvers.petsc import BlowUp
from ecotone.space.operators.equations import Equations
from ecotone.space.operators.reactions import as_written
from ecotone.steppers.simulation import discretise

_RARER = 1e20  # between the three rarities at which a singular rate is compared
_UNDIMINISHED = 0.9  # the change to the last of those, over the one before: it has no limit
_IRREGULAR = 3  # times the change between two runs: the error of a rate where nothing repeats
_ROUGH, _LOOSER, _LOOSEST = 50, 10, 1e-3  # tolerances: two multiples of a run's, and the most
_AGREE = 0.02  # relative, between a rate and a plain run's
_MAKE_UPS = 30  # rounds, each of which roughly halves the change
_RUNS = 5  # of doubling length, in which a rate along a cycle must settle


class Community:
    """Collective. `upwinded`: drift forced upwinding on it, in a habitat that can be left."""

    def __init__(
        self, equations: Equations, clock: Clock, approximate: bool, upwinded: bool
    ) -> None:
        self.clock, self.approximate, self.upwinded = clock, approximate, upwinded
        self.flow = self._new_flow(equations)
        self._flows: dict[Group, Flow] = {(): self.flow}
        self.names, self.roles = equations.names, Roles(self.flow)
        self.states: dict[Group, State] = {}

    def _new_flow(self, equations: Equations) -> Flow:
        if not equations.space.dimension:
            return PointFlow(equations, self.clock)
        seasonal = equations.timeline or equations.system.events
        return (Seasonal if seasonal else Steady)(equations, self.clock)

    def flow_for(self, present: Iterable[int]) -> Flow:
        """Nothing is taken from a stock that has collapsed."""
        collapsed = tuple(sorted(set(self.roles.drained) - set(present)))
        if collapsed not in self._flows:
            old = self.flow.equations
            # No built-in model takes a fixed amount in its own reaction.
            system = old.system if is_built_in(old.system.model) else as_written(old.system)
            species = dict(system.species)
            for name in (self.names[i] for i in collapsed):
                kinetics = species[name].kinetics
                kinetics = {"reaction": ZERO} if "reaction" in kinetics else kinetics
                species[name] = replace(
                    species[name], kinetics=kinetics, source=None, boundary={}, terms=()
                )
            system = replace(system, species=species)
            self._flows[collapsed] = self._new_flow(
                Equations(old.space, system, old.method, old.timeline, old.signed)
            )
        return self._flows[collapsed]

    def long_run(self, species: Iterable[int] | None = None, budget: float = 1.0) -> State:
        """Of these species, by default all, from the scenario's initial densities."""
        chosen = self.roles.everyone if species is None else {*species, *self.roles.supplied}
        key = tuple(i for i in self.roles.starting if i in chosen)
        if key not in self.states:
            start = self.flow.initial * np.isin(self.roles.everyone, key)[:, None]
            start = self.flow.conserved.restored(start, key)
            self.states[key] = attractor(self, start, budget)
        return self.states[key]

    def averages(self, state: State) -> Averages | None:
        if state.kind == "unbounded" and any(event.take for event in self.flow.events):
            raise ComputationError(
                f"{state.reason}, so what the events take has no long-run mean;"
                " give the model a capacity, or narrow --vary"
            )
        if state.kind == "steady" and not state.averages:
            there = np.isin(self.roles.everyone, state.present)
            found = Averages(*np.zeros((3, len(there))))
            if state.present:
                found = self.flow_for(state.present).averages(state.fields)
            state.averages = Averages(*(values * there for values in found))
        return state.averages

    def residents(self, i: int) -> State:
        return self.long_run(set(self.roles.everyone) - set(self.roles.groups.get(i, ())))

    def persistence(self, i: int) -> Rate:
        return self._never_absent(i) or self.rate(i, self.long_run(()))

    def invasion(self, i: int) -> Rate:
        return self._never_absent(i) or self.rate(i, self.residents(i))

    def _never_absent(self, i: int) -> Rate | None:
        if i in self.roles.supplied:
            return Rate(math.nan, reason="something outside supplies it, so it is never absent")
        return None

    def invaders(self, state: State, among: Group) -> list[int]:
        """Those of `among` that are absent, and grow when rare with no help from beyond it."""
        absent = [
            i
            for i in among
            if i not in (*state.present, *state.lost_together, *self.roles.supplied)
        ]
        return [i for i in absent if (rate := self.rate(i, state, among)).value > rate.error]

    def rate(self, i: int, state: State, among: Group | None = None) -> Rate:
        """Of a species that is absent from the state, with its group."""
        group = tuple(j for j in self._absent(i, state) if among is None or j in among)
        if group not in state.rates:
            state.rates[group] = rate = self._rate(group, state)
            rate.error += self.flow.negligible_for(group)
        return state.rates[group]

    def _absent(self, i: int, state: State) -> Group:
        return tuple(j for j in self.roles.groups[i] if j not in state.present)

    def _rate(self, group: Group, state: State) -> Rate:
        if not state.known:
            return Rate(math.nan, reason=f"without it, {state.reason}")
        flow = self.flow_for({*state.present, *group})
        u = flow.seeded(state.fields, group)
        if set(group) & set(self.roles.drained):
            return Rate(-math.inf, reason="a fixed amount is taken, so it is lost whenever rare")
        if flow.events and self._wiped_out(flow, group, u):
            return Rate(-math.inf, reason="the events leave none of it whenever it is rare")
        if flow.singular and (unbounded := self._unbounded(flow, group, u)):
            return unbounded
        if state.kind != "steady":
            return self._along(flow, group, state)
        try:
            rate = flow.rare_rate(group, u)
            if flow.singular and len(group) > 1:
                return self._at_own_make_up(flow, group, u, rate)
            return rate
        except (NoEigenvalue, BlowUp):
            return Rate(math.nan, reason="no eigenvalue was found; try a finer mesh")

    def _at_own_make_up(self, flow: Flow, group: Group, u: np.ndarray, rate: Rate) -> Rate:
        """Where two sexes must meet, say, the rate depends on the group's make-up: iterate."""
        for _ in range(_MAKE_UPS):
            if rate.shape is None:
                break
            before, rate = rate, flow.rare_rate(group, flow.seeded(u, group, rate.shape))
            if (gap := abs(rate.value - before.value)) <= flow.negligible:
                break
            rate.error += gap
        return rate

    def _wiped_out(self, flow: Flow, group: Group, u: np.ndarray) -> bool:
        """Within as many seasons as it has stages to pass through."""
        trajectory = flow.follow(u, len(group) * (flow.period or 0), group, math.inf)
        return not flow.sizes(trajectory.end[list(group)]).any()

    def _unbounded(self, flow: Flow, group: Group, u: np.ndarray) -> Rate | None:
        """Where growth per capita changes as much from rarer to rarest as from rare to rarer."""
        members, comm = list(group), flow.space.comm
        rarities = np.ones((len(u), 3, 1))
        rarities[members] = [[_RARER], [1.0], [1 / _RARER]]
        with np.errstate(all="ignore"):
            densities = (rarities * flow.sizes(u)[:, None, None])[members]
            per_capita = flow.reactions(u[:, None] * rarities)[members] / densities
            first, second = np.diff(per_capita, axis=1).swapaxes(0, 1)  # each (members, places)
        undiminished = np.abs(second) >= np.maximum(_UNDIMINISHED * np.abs(first), flow.negligible)
        trend = np.where(undiminished, second, 0)
        if global_max(comm, trend.max(initial=0)) > 0:
            reason = "its growth per capita rises without bound as it gets rare"
            return Rate(math.inf, reason=reason)
        spared_somewhere = global_max(comm, (trend >= 0).any(axis=1))
        if not spared_somewhere.all():
            return Rate(-math.inf, reason="its loss per capita rises without bound as it gets rare")
        return None

    def _growth(self, flow: Flow, group: Group, trajectory: Trajectory) -> float:
        if trajectory.trouble or len(trajectory.times) < 2:
            return math.nan
        leader = max(group, key=lambda i: trajectory.logs[-1, i] - math.log(flow.scales[i]))
        return float(trajectory.rate_of(trajectory.logs)[leader])

    def _along(self, flow: Flow, group: Group, state: State) -> Rate:
        """A Lyapunov exponent: the mean growth in plain runs among residents that never settle."""
        u, span, budget = flow.seeded(state.fields, group), flow.seasons(state.span / 2), 1.0
        rate = change = math.nan
        for k in range(_RUNS):
            run = flow.follow(u, span * 2**k, group, max(budget, 0.5))
            u, budget = run.end, budget - run.cost
            before, rate = rate, self._growth(flow, group, run)
            change = abs(rate - before)
            settled = change <= flow.agreement * (abs(rate) + 10 / state.span)
            if k > 0 and (settled or budget <= 0):
                break
        if math.isnan(rate):
            return Rate(math.nan, reason=run.trouble or "a plain run costs too many steps")
        return Rate(rate, change if state.kind == "cycle" else _IRREGULAR * change)

    def measured(self, i: int, state: State) -> tuple[float, float]:
        """The second route to a rate: growth in a plain run from a tiny density, and its length."""
        group, rate = self._absent(i, state), self.rate(i, state)
        flow = self.flow_for({*state.present, *group})
        speed = max(flow.speed(state.fields), abs(rate.value) if math.isfinite(rate.value) else 0)
        span = flow.seasons(1 / speed if state.kind == "steady" else 3 * state.span)
        trajectory = flow.follow(flow.seeded(state.fields, group, rate.shape), span, group)
        return self._growth(flow, group, trajectory), trajectory.span

    def contradiction(self, i: int, state: State) -> str | None:
        """What a plain run has against a rate, if anything."""
        rate = self.rate(i, state)
        if not math.isfinite(rate.value):
            return None
        rate.seen = rate.seen or self.measured(i, state)
        seen, span = rate.seen
        slack = _AGREE * abs(rate.value) + 3 * rate.error + self.clock.tolerance / (span or 1)
        if abs(seen - rate.value) <= slack:
            return None
        return f"it comes out as {rate.value:.4g}, but as {seen:.4g} in a plain run"

    def close(self) -> None:
        for flow in self._flows.values():
            flow.close()


@contextmanager
def community(setup: Setup, comm: Comm, rough: bool = False) -> Iterator[Community]:
    """Collective. Time is continuous here: the scenario's scheme only decides how space is cut.

    A `rough` one, for estimates of error, keeps the mesh that it is given, and checks less.
    """
    setup, upwinded = for_drift(with_season(setup), comm, refine=not rough)
    equations = discretise(setup, comm, advise=False)
    require_seasons(setup, equations)
    equations.timeline = equations.timeline.until(setup.clock.period or setup.clock.end)
    tolerance = (_ROUGH if rough else _LOOSER) * setup.clock.tolerance
    clock = replace(setup.clock, tolerance=min(tolerance, _LOOSEST))
    found = Community(equations, clock, rough, upwinded)
    # Coarse levels would leak a conserved total, and their smoother knows no extra term.
    if isinstance(found.flow, Spatial) and not (found.flow.conserved or setup.system.has_terms):
        _nest(found.flow, setup)
    try:
        yield found
    finally:
        found.close()


def _nest(flow: Spatial, setup: Setup) -> None:
    """Lets the flow make itself again on coarser meshes, when it first has a use for them."""

    def make() -> Spatial | None:
        if not (coarse := coarser(setup, flow.space)):
            return None
        try:
            equations = discretise(coarse, flow.space.comm, advise=False)
        except InputError:  # a region or a side may be too small for it
            return None
        equations.timeline, equations.signed = flow.equations.timeline, flow.signed
        _nest(below := type(flow)(equations, flow.clock), coarse)
        return below

    flow.coarser = make
