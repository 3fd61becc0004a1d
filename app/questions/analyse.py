"""`analyse`: who is left in the long run."""

import math
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np

from ecotone.errors import InputError
from ecotone.inputs.scenario import ScenarioLike, load, setup_of
from ecotone.inputs.values import Setup
from ecotone.longrun.community import Community, community
from ecotone.longrun.ends import Ends
from ecotone.longrun.flows.flow import Rate
from ecotone.longrun.meshing import rougher
from ecotone.longrun.state import State
from ecotone.longrun.verdict import verdict
from ecotone.parallel import Comm, on_root, world
from ecotone.questions.answering import answering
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
) -> dict[str, Any]:
    """Equilibria, growth rates when rare, and the outcome: the content of analysis.json."""
    comm = world(comm)
    scenario = on_root(comm, lambda: load(scenario))
    setup, names = setup_of(scenario), ["analysis.json", "analysis.png"]
    with answering(comm, out, "analyse", scenario, {}, names, overwrite) as record:
        with community(setup, comm) as found:
            answer = _answer(setup, found, comm)
        return record.keep(answer)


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


def _answer(setup: Setup, found: Community, comm: Comm) -> dict[str, Any]:
    names, roles, rates = found.names, found.roles, _rates(found)
    rough = on_rougher_mesh(setup, comm, _rates) or rates
    answer: dict[str, Any] = {f"{kind}{end}": {} for end in ("", "_error") for kind in KINDS}
    answer["reasons"] = {kind: {} for kind in KINDS}
    doubts = []
    for kind, i in product(KINDS, roles.everyone):
        rate, name = rates[kind][i], names[i]
        state = found.residents(i) if kind == "invasion" else found.long_run(())
        if i in roles.groups and (against := found.contradiction(i, state)):
            rate = Rate(math.nan, reason=against)
        moved = abs(rate.value - rough[kind][i].value)
        error = rate.error + (moved if math.isfinite(moved) else abs(rate.value))
        answer[kind][name], answer[f"{kind}_error"][name] = (
            finite(rate.value),
            finite(error + 0 * rate.value),
        )
        if rate.reason:
            answer["reasons"][kind][name] = rate.reason
        if kind == "invasion" and i in {*roles.groups} & {*roles.starting} - {
            *found.flow.conserved.species
        }:
            if math.isnan(rate.value) and state.kind != "unbounded":
                doubts.append(f"there is no invasion rate of {name}: {rate.reason}")
            elif abs(rate.value) <= error < math.inf:
                doubts.append(
                    f"the invasion rate of {name}, {rate.value:.3g}, is within its own error,"
                    f" {error:.2g}"
                )
    ends = Ends(setup, found)
    if found.upwinded and any(set(end.present) - set(roles.supplied) for end in ends.stable):
        doubts.append(UPWINDED)
    answer |= {
        "groups": [[names[i] for i in g] for g in dict.fromkeys(roles.groups.values()) if g[1:]],
        "period": found.flow.period,
        "equilibria": [_equilibrium(found, ends, s) for s in ends.states if s.kind == "steady"],
        "ends": [_end(found, state) for state in ends.stable],
        "from_start": _end(found, found.long_run()),
    }
    if ends.roots is not None:
        answer["well_mixed" if found.flow.space.dimension else "equilibria"] = ends.roots
    return answer | verdict(answer, found, doubts)


def _by_name(found: Community, values: np.ndarray) -> dict[str, float | None]:
    return dict(zip(found.names, map(finite, values), strict=True))


def _end(found: Community, state: State) -> dict[str, Any]:
    averages = found.averages(state) if state.known else None
    return {
        "kind": state.kind,
        "survivors": [found.names[i] for i in state.present] if state.known else None,
        "densities": averages and _by_name(found, averages.mean),
        "yield": averages and _by_name(found, averages.harvest),
        "reason": state.reason or None,
    }


def _equilibrium(found: Community, ends: Ends, state: State) -> dict[str, Any]:
    rates = [complex(rate.value) for rate in state.rates.values() if math.isfinite(rate.value)]
    values = sorted([*state.exponents, *rates], key=lambda value: -value.real)
    return {key: _end(found, state)[key] for key in ("densities", "yield")} | {
        "eigenvalues": [[value.real, value.imag] for value in values],
        "type": "stable" if state in ends.stable else "unstable",
        "stable": state in ends.stable,
        "feasible": True,
    }
