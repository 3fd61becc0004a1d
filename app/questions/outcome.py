"""`analyse`: who is left in the long run."""

from dataclasses import replace
from typing import Any

import numpy as np

from ecotone.errors import InputError
from ecotone.longrun import wellmixed
from ecotone.longrun.community import Community, community
from ecotone.longrun.regime import State
from ecotone.longrun.seasonal import Seasonal
from ecotone.parallel import Comm, agreed, on_root, world
from ecotone.questions.verdict import Known, verdict
from ecotone.results.folder import PathLike
from ecotone.results.shared import claimed
from ecotone.scenario.scenario import ScenarioLike, load, setup_of
from ecotone.scenario.values import Setup


def analyse(
    scenario: ScenarioLike,
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
    comm: Comm | None = None,
) -> dict[str, Any]:
    """Equilibria, growth rates when rare, and the outcome: the content of analysis.json."""
    comm = world(comm)
    setup = setup_of(on_root(comm, lambda: load(scenario)))
    with claimed(comm, out, "analyse", ["analysis.json", "analysis.png"], overwrite) as folder:
        with community(setup, comm) as found:
            answer = _answer(setup, found, comm)
        with agreed(comm):
            if folder:
                from ecotone.questions.figures import draw_analysis

                folder.write_json("analysis.json", answer)
                draw_analysis(folder, answer)
    return answer


def _answer(setup: Setup, found: Community, comm: Comm) -> dict[str, Any]:
    regime, names = found.regime, found.names
    rates = _rates(found)
    errors = _errors(setup, found, rates, comm)
    final = found.long_run(found.everyone)
    states = _distinct(found, [final, *found.states.values(), *_abundant_starts(found)])
    known = [_known(found, state) for state in states if state.settled]
    answer: dict[str, Any] = {
        **{kind: dict(zip(names, values, strict=True)) for kind, values in rates.items()},
        **{f"{kind}_error": dict(zip(names, errors[kind], strict=True)) for kind in rates},
        "period": regime.period if isinstance(regime, Seasonal) else None,
        "equilibria": [
            _described(found, s, k)
            for s, k in zip([s for s in states if s.settled], known, strict=True)
        ],
    }
    uniform = wellmixed.is_uniform(setup) and len(names) <= wellmixed.MOST_SPECIES
    if uniform:
        roots = wellmixed.WellMixed(setup.system, regime.scales, found.supplied).equilibria()
        answer["well_mixed" if regime.space.dimension else "equilibria"] = roots
        if not regime.space.dimension:  # roots that no start above happened to lead to
            attractors = [
                root["densities"] for root in roots if root["stable"] and root["feasible"]
            ]
            known = [k for k in known if not k.stable] + [
                Known(tuple(n for n in names if each[n] > 0), stable=True) for each in attractors
            ]
    supplied = [names[i] for i in found.supplied]
    return answer | verdict(answer, known, final.settled, supplied)


def _rates(found: Community) -> dict[str, list[float | None]]:
    return {
        "persistence": [found.persistence(i) for i in found.everyone],
        "invasion": [found.invasion(i) for i in found.everyone],
    }


def _rougher(setup: Setup) -> list[Setup]:
    """The same question asked less exactly, the cheapest way first."""
    domain, method = setup.place.domain, setup.method
    if domain.shape == "point":
        return [setup]
    degree = method.degree - 1 or 2
    other = replace(
        setup,
        method=replace(method, scheme="dbdf2", degree=degree, lumped=False, initial="interpolate"),
    )
    if not domain.size and min(domain.cells, default=0) < 4:
        return [other]
    coarse = replace(domain, cells=tuple(n // 2 for n in domain.cells), size=2 * domain.size)
    return [replace(setup, place=replace(setup.place, domain=coarse, points={})), other]


def _errors(
    setup: Setup, found: Community, rates: dict[str, list[float | None]], comm: Comm
) -> dict[str, list[float | None]]:
    """How far each rate moves on a mesh twice as coarse, with a looser tolerance in time."""
    *first, last = _rougher(setup)
    for rougher in (*first, last):
        try:
            with community(rougher, comm, rough=True) as rough:
                others = _rates(rough)
            break
        except InputError:  # a region or a side may be too small for the coarser mesh
            if rougher is last:
                raise
    floor = found.regime.noise * found.regime.speed
    return {
        kind: [
            None if rate is None else floor + abs(rate if other is None else rate - other)
            for rate, other in zip(rates[kind], others[kind], strict=True)
        ]
        for kind in rates
    }


def _abundant_starts(found: Community) -> list[State]:
    """A species that fails when rare may still hold on when common."""
    regime = found.regime
    doubtful = [i for i in found.everyone if (found.persistence(i) or 0) < 0]
    if not doubtful or regime.equations.system.kind != "custom":
        return []
    start = 30 * regime.scales[:, None] + 0 * regime.initial
    return [regime.settle(start, found.everyone, found.supplied)]


def _distinct(found: Community, states: list[State]) -> list[State]:
    kept: list[State] = []
    sizes = found.regime.sizes
    for state in states:
        if not any(
            state.present == other.present
            and state.settled == other.settled
            and np.all(sizes(state.fields - other.fields) <= 1e-2 * sizes(other.fields))
            for other in kept
        ):
            kept.append(state)
    return sorted(kept, key=lambda state: (len(state.present), state.present))


def _known(found: Community, state: State) -> Known:
    absent = [i for i in found.everyone if i not in (*state.present, *found.supplied)]
    stable = all(found.regime.rate(i, state) < 0 for i in absent)
    return Known(tuple(found.names[i] for i in state.present), stable)


def _described(found: Community, state: State, known: Known) -> dict[str, Any]:
    averages = found.regime.averages(state.fields)
    values = sorted([*state.exponents, *map(complex, state.rates.values())], key=lambda v: -v.real)
    return {
        "densities": dict(zip(found.names, averages["mean"].tolist(), strict=True)),
        "yield": dict(zip(found.names, averages["yield"].tolist(), strict=True)),
        "eigenvalues": [[value.real, value.imag] for value in values],
        "type": "stable" if known.stable else "unstable",
        "stable": known.stable,
        "feasible": True,
    }
