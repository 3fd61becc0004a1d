"""Checks the equations against the habitat, before anything is solved."""

from collections.abc import Iterator
from functools import partial, reduce
from typing import Any

import numpy as np

from ecotone.errors import InputError
from ecotone.formulas.expression import (
    DENSITY,
    REGION,
    SPACE,
    TIME,
    TOTAL,
    Expr,
    T,
    density,
    evaluate,
    leaf,
    number,
    substitute,
)
from ecotone.habitat.data.timing import SLACK
from ecotone.habitat.sampling import Sampler
from ecotone.habitat.survey import Habitat, require_axes
from ecotone.inputs.ranges import range_problem
from ecotone.inputs.reader import same_name
from ecotone.inputs.values import Setup

_TIMES, _SPOTS = 5000, 40
_VALUES = 20_000_000  # of a changing map, in all the records that are checked everywhere
_TRACE = number(1e-100)  # for a density of 0, at which a ratio has no value
_SEAM = 1e-3  # of a field's range: a smaller jump across a periodic side steers next to nobody


def inspect(setup: Setup, habitat: Habitat) -> None:
    require_axes(habitat.geometry, setup.formulas)
    problems = list(_structure(setup, habitat))
    problems += _values(setup, habitat)
    problems += _seams(setup, habitat)
    if problems:
        raise InputError(*problems)


def require_ranges(setup: Setup, habitat: Habitat) -> None:
    """For a rank's own cells, where `inspect` has seen only a coarser mesh or a sample."""
    if problems := list(_values(setup, habitat)):
        raise InputError(*problems)


def at_vertices(habitat: Habitat, chosen: np.ndarray | None = None) -> Sampler:
    """Formulas at the mesh's vertices. On a border, a vertex takes one of its cells' regions."""
    geometry = habitat.geometry
    vertices = np.arange(len(geometry.points)) if chosen is None else chosen

    def membership(node: Expr) -> np.ndarray:
        inside = np.zeros(len(geometry.points))
        inside[geometry.cells] = habitat.regions[node.value][:, None]
        return np.asarray(inside[vertices])

    return Sampler(habitat.data, lambda: geometry.points[vertices], len(vertices), membership)


def usual_densities(setup: Setup, habitat: Habitat) -> dict[Expr, Expr]:
    """For movement that depends on them: half way up a front, at the start."""
    everywhere, species = at_vertices(habitat), setup.system.species
    peaks = {name: everywhere.array(each.initial).max() for name, each in species.items()}
    return {density(name): number(peak / 2) for name, peak in peaks.items()}


def sample_times(setup: Setup, most: int = _TIMES) -> np.ndarray:
    """The times of the steps where those are few, and an even spread where they are not."""
    end, step = setup.clock.end, setup.clock.step
    if step and not setup.method.scheme.adaptive and end / step <= most:
        return np.append(np.arange(0, end - 1e-9 * step, step), end)
    return np.linspace(0, end, most + 1)


def _structure(setup: Setup, habitat: Habitat) -> Iterator[str]:
    geometry = habitat.geometry
    open_ = " that are not periodic" * bool(setup.place.domain.periodic)
    for name, species in setup.system.species.items():
        if len(species.velocity) not in (0, geometry.dimension):
            yield f"species.{name}.velocity: give {geometry.dimension} component(s), one per axis"
        if geometry.dimension and len(species.by_axis) not in (0, geometry.dimension):
            yield f"species.{name}.diffusion: give one value, or {geometry.dimension}, one per axis"
        for side in species.boundary:
            if not len(geometry.sides["all"]) and (species.exact is None or side != "all"):
                yield (
                    f"species.{name}.boundary.{side}: every side is periodic; remove this table,"
                    " or take an axis out of domain.periodic"
                )
            elif same_name(side, geometry.sides) is None:
                yield (
                    f"species.{name}.boundary.{side}: no such side; the sides{open_} are"
                    f" {', '.join(geometry.sides)}. More can be named under [sides]"
                )
    spelt = habitat.data.calendar.spelt
    for name, timing in habitat.data.timings.items():
        key = f"{'maps' if name in habitat.data.maps else 'tables'}.{name}"
        first, last, slack = timing.times[0], timing.times[-1], SLACK * setup.clock.end
        if timing.period or (first <= slack and last >= setup.clock.end - slack):
            continue
        times = np.append(sample_times(setup), [first - 2 * slack, last + 2 * slack])
        times = times.clip(0, setup.clock.end)
        times, table = times[(times < first - slack) | (times > last + slack)], leaf("table", name)
        users = [tree for tree in setup.formulas.values() if table in tree.nodes()]
        users += [tree for each in setup.observations.values() for tree in each.trees().values()]
        if not any(table in tree.nodes() for tree in users) or any(
            np.any(_reads(tree, table, times)) for tree in users
        ):
            ends = [spelt(t).removeprefix("t = ") for t in (last, 0, setup.clock.end)]
            message = (
                f"{key}: covers {spelt(first)} to {ends[0]}, and the run {ends[1]} to {ends[2]};"
                f" add data, change time.start or time.end, or set {key}.repeat"
            )
            if first <= slack and name in habitat.data.tables:
                message += f". To look ahead, write where(t < {ends[0]}, {name}, ...)"
            yield message


def _reads(tree: Expr, table: Expr, times: np.ndarray) -> Any:
    """At which of the `times` the table counts: a test of t alone may switch it off."""

    def holds(test: Expr, when: bool) -> Any:
        if test.needs & ~TIME or test.leaves("table"):
            return True
        return (evaluate(test, {T: times}.get) != 0) == when

    if tree == table or table not in tree.nodes():
        return tree == table
    a, *rest = (_reads(arg, table, times) for arg in tree.args)
    if tree.op == "where":
        return a | (rest[0] & holds(tree.args[0], True)) | (rest[1] & holds(tree.args[0], False))
    if tree.op == "*":
        return (a & holds(tree.args[1], True)) | (rest[0] & holds(tree.args[0], True))
    return reduce(np.logical_or, rest, a)


def _seams(setup: Setup, habitat: Habitat) -> Iterator[str]:
    """A field that is followed must meet itself: a jump would drive everybody off the seam."""
    domain, points = setup.place.domain, habitat.geometry.points
    for key, cue in setup.formulas.items():
        if not key.endswith("(the field followed)") or cue.needs & (DENSITY | REGION):
            continue
        for axis in domain.periodic:
            places = np.array([points[:: 1 + len(points) // _TIMES]] * 3)
            places[1:, :, axis] = np.array(domain.bounds[axis])[:, None]
            samplers = (Sampler(habitat.data, partial(np.asarray, p), len(p)) for p in places)
            inside, low, high = (s(cue, sample_times(setup, _SPOTS)[:, None]) for s in samplers)
            if np.abs(high - low).max() > _SEAM * np.ptp(inside):
                yield (
                    f"{key}: differs on the two periodic sides of {'xyz'[axis]}; make it the same"
                    " on both, or give a steady drift as velocity"
                )


def _values(setup: Setup, habitat: Habitat) -> Iterator[str]:
    everywhere, times = at_vertices(habitat), sample_times(setup)
    species = setup.system.species.items()
    start = {density(name): Expr("max", each.initial, _TRACE) for name, each in species}
    for key, formula in setup.formulas.items():
        sampler, parts, kind, at_start = everywhere, key.split("."), key, key.endswith(".initial")
        if parts[0] == "species" and parts[2] == "diffusion" and not formula.needs & TOTAL:
            kind, at_start = ".".join(parts[:3]), bool(formula.needs & DENSITY)
            formula = substitute(formula, start)
        elif formula.needs & DENSITY or not formula.needs:
            continue
        vertices = np.arange(everywhere.count)
        if parts[2:3] == ["boundary"]:
            sides = habitat.geometry.sides
            if (side := same_name(".".join(parts[3:-1]), sides)) is None or not len(sides[side]):
                continue
            vertices = np.unique(sides[side])
            sampler = at_vertices(habitat, vertices)
        moving = formula.needs & TIME and not at_start
        when = times[:: max(1, len(times) // 3)] if moving and formula.needs & SPACE else times[:1]
        for name in formula.leaves("changing") if moving else ():
            records = habitat.data.timings[name].times.clip(0, times[-1])
            when = np.union1d(when, records[:: 1 + len(records) * sampler.count // _VALUES])
        values = np.array([sampler.array(formula, t) for t in when])
        if moving and not range_problem(setup, kind, values):
            # At every time, watch the extremes and an even spread of other places.
            spread = np.linspace(0, sampler.count - 1, _SPOTS * bool(formula.needs & SPACE))
            spots = np.concatenate([values.argmin(1), values.argmax(1), spread.astype(int)])
            sampler, when = at_vertices(habitat, vertices[np.unique(spots)]), times
            values = np.broadcast_to(sampler(formula, when[:, None]), (len(when), sampler.count))
        if remedy := range_problem(setup, kind, values):
            worst = np.argmin(np.where(np.isfinite(values), values, -np.inf))
            moment, spot = np.unravel_index(worst, values.shape)
            at = [habitat.data.calendar.spelt(when[moment])] * bool(
                moving or formula is not setup.formulas[key]
            )
            if formula.needs & SPACE:
                at += [f"{a} = {c:g}" for a, c in zip("xyz", sampler.points[spot], strict=False)]
            yield f"{key}: is {values[moment, spot]:g} at {', '.join(at) or 'the start'}; {remedy}"
