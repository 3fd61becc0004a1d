"""From the tables of a scenario to a `Setup`, or to all of its problems at once."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ecotone.errors import InputError
from ecotone.forms.step import Scheme
from ecotone.formulas.expression import Expr
from ecotone.inputs import limits
from ecotone.inputs.formats.text import find_file
from ecotone.inputs.ranges import constants_out_of_range
from ecotone.inputs.reader import Reader
from ecotone.inputs.schema import ScenarioFile
from ecotone.inputs.sections.events import formulas_of, resolve_events
from ecotone.inputs.sections.method import resolve_method
from ecotone.inputs.sections.observations import resolve_observations
from ecotone.inputs.sections.place import group_names, resolve_place
from ecotone.inputs.sections.sources import with_uses
from ecotone.inputs.sections.system import resolve_system
from ecotone.inputs.validation import validate
from ecotone.inputs.values import Clock, Output, Region, Setup


def resolve(data: dict[str, Any], folder: Path, given: Mapping[str, Expr] | None = None) -> Setup:
    """`given` is as for the `Reader`."""
    file, problems = validate(data)
    groups = _mesh_groups(file, folder)
    read = Reader(file, folder, problems, groups, given)
    well_mixed = file.domain.shape == "point"
    method = resolve_method(read, well_mixed)
    clock = _clock(read, method.scheme)
    place = resolve_place(read, clock)
    system = replace(resolve_system(read, well_mixed), events=resolve_events(read, clock))
    observed, files = resolve_observations(read)
    trees = [*read.formulas.values(), *(t for o in observed.values() for t in o.trees().values())]
    in_use = {name for tree in trees for name in tree.leaves("region")}
    implied = {name: Region(group=name) for name in groups if name in in_use}
    place = replace(place, regions=implied | dict(place.regions), observations=files)
    if not problems:
        acting = [tree for event in system.events for _, tree in formulas_of(event)]
        place, system = with_uses(place, system, [*trees, *acting])
    output = _output(read, clock)
    setup = Setup(place, system, clock, method, output, read.formulas, read.uncertain, observed)
    for key, problem in constants_out_of_range(setup):
        read.problem(key, problem)
    if problems:
        raise InputError(*dict.fromkeys(problems.values()))
    parameters = {name: read.meaning(name) for name in file.parameters}
    return replace(setup, parameters=parameters)


def _mesh_groups(file: ScenarioFile, folder: Path) -> list[str]:
    try:
        return group_names(find_file(file.domain.file, folder, "")) if file.domain.file else []
    except InputError:
        return []  # reported with the domain


def _clock(read: Reader, scheme: Scheme) -> Clock:
    table = read.file.time
    if table.end is None:
        read.missing("time.end", "the time at which to stop")
    if table.step is None and not scheme.adaptive:
        example = f'the length of a step for {scheme.name} (or use scheme = "adaptive")'
        read.missing("time.step", example)
    end = 1.0 if table.end is None else read.elapsed("time.end", table.end)
    if end <= 0:
        start = read.calendar.spelt(0).removeprefix("t = ")
        given = read.calendar.spelt(end).removeprefix("t = ")
        read.problem("time.end", f"is {given}; give a time after the start, which is {start}")
    clock = Clock(
        end if end > 0 else 1.0,
        read.optional("time.step", table.step),
        read.optional("time.tolerance", table.tolerance) or 1e-6,
        read.optional("time.longest_step", table.longest_step),
        read.optional("time.period", table.period),
    )
    if not 1e-13 <= clock.tolerance <= 0.1:
        read.problem("time.tolerance", f"is {clock.tolerance:g}; give 1e-13 to 0.1")
    name = "longest_step" if scheme.adaptive else "step"
    if clock.end > limits.STEPS * (getattr(clock, name) or clock.end):
        read.problem(f"time.{name}", f"makes more than {limits.STEPS:,} steps; take longer ones")
    return clock


def _output(read: Reader, clock: Clock) -> Output:
    table = read.file.output
    every = {}
    for name, most in (("series_every", limits.SERIES_ROWS), ("fields_every", limits.SNAPSHOTS)):
        every[name] = read.optional(f"output.{name}", getattr(table, name))
        if clock.end > most * (every[name] or clock.end):
            read.problem(f"output.{name}", f"asks for more than {most:,} outputs; raise it")
    times = sorted(read.elapsed("output.fields_at", time) for time in table.fields_at or ())
    if times and times[0] < 0:
        read.problem(
            "output.fields_at",
            f"the run starts at {read.calendar.spelt(0)}; remove the times before that",
        )
    seconds = 60.0
    if table.checkpoint_seconds is not None:
        seconds = read.number("output.checkpoint_seconds", table.checkpoint_seconds)
    if seconds < 0:
        read.problem("output.checkpoint_seconds", f"is {seconds:g}; give 0 or more")
    return Output(
        every["series_every"],
        every["fields_every"],
        tuple(times),
        seconds,
        table.report is not False,
    )
