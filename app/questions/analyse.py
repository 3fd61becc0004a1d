"""`analyse`: who is left in the long run."""

import math
from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from ecotone.errors import InputError
from ecotone.inputs.scenario import ScenarioLike, load, setup_of
from ecotone.inputs.values import Setup
from ecotone.longrun.answers import Analysis, BySpecies, End, SteadyState, Verdict
from ecotone.longrun.community import Community, community
from ecotone.longrun.ends import Ends
from ecotone.longrun.flows.flow import Rate
from ecotone.longrun.meshing import rougher
from ecotone.longrun.state import State
from ecotone.longrun.verdict import verdict
from ecotone.parallel import Comm, on_root, world
from ecotone.questions.answering import Answer, answering
from ecotone.results.folder import PathLike

KINDS = "persistence", "invasion"
UPWINDED = (
    "drift dominates the cells, and the diffusion that upwinding adds may be all that keeps a"
    " species from washing out; use a finer mesh"
)


def analyse(
    scenario: ScenarioLike,
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
    comm: Comm | None = None,
) -> Answer:
    """Equilibria, growth rates when rare, and the outcome: the content of analysis.json."""
    comm = world(comm)
    scenario = on_root(comm, lambda: load(scenario))
    setup, names = setup_of(scenario), ["analysis.json", "analysis.png"]
    with answering(comm, out, "analyse", scenario, {}, names, overwrite) as record:
        with community(setup, comm) as found:
            analysis, judged = _analysed(setup, found, comm)
        return record.keep({**analysis, **judged})


def finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def on_rougher_mesh[T](setup: Setup, comm: Comm, question: Callable[[Community], T]) -> T | None:
    """The answer on a mesh twice as coarse, with a looser tolerance in time. None on a point."""
    candidates = [] if setup.place.domain.shape == "point" else rougher(setup, comm)
    for candidate in candidates:
        try:
            with community(candidate, comm, rough=True) as rough:
                return question(rough)
        except InputError:  # a region or a side may be too small for the coarser mesh
            if candidate is candidates[-1]:
                raise
    return None


def _rates(found: Community) -> dict[str, list[Rate]]:
    return {kind: list(map(getattr(found, kind), found.roles.everyone)) for kind in KINDS}


class _Checked(NamedTuple):
    """A rate when rare, once a plain run and a rougher mesh have had their say."""

    value: float
    error: float
    reason: str


def _checked(found: Community, i: int, state: State, rate: Rate, rough: Rate) -> _Checked:
    if i in found.roles.groups and (objection := found.contradiction(i, state)):
        rate = Rate(math.nan, reason=objection)
    if not math.isfinite(rate.value):
        return _Checked(rate.value, math.nan, rate.reason)
    moved = abs(rate.value - rough.value) if math.isfinite(rough.value) else abs(rate.value)
    return _Checked(rate.value, rate.error + moved, rate.reason)


def _doubts(found: Community, invasion: dict[str, _Checked]) -> Iterator[str]:
    roles, conserved = found.roles, set(found.flow.conserved.species)
    for i, group in roles.groups.items():
        # The rate of a group that has a part in a conserved total may rightly be 0.
        if i not in roles.starting or conserved.intersection(group):
            continue
        value, error, reason = invasion[name := found.names[i]]
        if math.isnan(value) and found.residents(i).kind != "unbounded":
            yield f"there is no invasion rate of {name}: {reason}"
        elif abs(value) <= error < math.inf:
            yield f"the invasion rate of {name}, {value:.3g}, is within its own error, {error:.2g}"


def _analysed(setup: Setup, found: Community, comm: Comm) -> tuple[Analysis, Verdict]:
    names, roles, rates = found.names, found.roles, _rates(found)
    rough = on_rougher_mesh(setup, comm, _rates) or rates
    checked: dict[str, dict[str, _Checked]] = {kind: {} for kind in KINDS}
    for kind, i in product(KINDS, roles.everyone):
        state = found.residents(i) if kind == "invasion" else found.long_run(())
        checked[kind][names[i]] = _checked(found, i, state, rates[kind][i], rough[kind][i])
    persistence, invasion = checked["persistence"], checked["invasion"]
    doubts, ends = list(_doubts(found, invasion)), Ends(setup, found)
    if found.upwinded and any(set(end.present) - set(roles.supplied) for end in ends.stable):
        doubts.append(UPWINDED)
    groups = [group for group in dict.fromkeys(roles.groups.values()) if len(group) > 1]
    analysis = Analysis(
        persistence={name: finite(rate.value) for name, rate in persistence.items()},
        invasion={name: finite(rate.value) for name, rate in invasion.items()},
        persistence_error={name: finite(rate.error) for name, rate in persistence.items()},
        invasion_error={name: finite(rate.error) for name, rate in invasion.items()},
        reasons={
            kind: {name: rate.reason for name, rate in checked[kind].items() if rate.reason}
            for kind in KINDS
        },
        groups=[[names[i] for i in group] for group in groups],
        period=found.flow.period,
        equilibria=[_steady(found, ends, s) for s in ends.states if s.kind == "steady"],
        ends=[_end(found, state) for state in ends.stable],
        from_start=_end(found, found.long_run()),
    )
    if ends.roots is not None and found.flow.space.dimension:
        analysis["well_mixed"] = ends.roots
    elif ends.roots is not None:
        analysis["equilibria"] = ends.roots
    return analysis, verdict(analysis, found, doubts)


def _by_name(found: Community, values: np.ndarray) -> BySpecies:
    return dict(zip(found.names, map(finite, values), strict=True))


def _end(found: Community, state: State) -> End:
    averages = found.averages(state) if state.known else None
    return {
        "kind": state.kind,
        "survivors": [found.names[i] for i in state.present] if state.known else None,
        "densities": _by_name(found, averages.mean) if averages else None,
        "yield": _by_name(found, averages.harvest) if averages else None,
        "reason": state.reason or None,
    }


def _steady(found: Community, ends: Ends, state: State) -> SteadyState:
    rates = [complex(rate.value) for rate in state.rates.values() if math.isfinite(rate.value)]
    values = sorted([*state.exponents, *rates], key=lambda value: -value.real)
    end = _end(found, state)
    return {
        "densities": end["densities"],
        "yield": end["yield"],
        "eigenvalues": [[value.real, value.imag] for value in values],
        "type": "stable" if state in ends.stable else "unstable",
        "stable": state in ends.stable,
        "feasible": True,
    }
