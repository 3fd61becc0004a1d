"""Resolves the events."""

from collections.abc import Iterator
from typing import Any

from ecotone.errors import suggest
from ecotone.formulas.expression import DENSITY, REGION, SPACE, TIME, TOTAL, Expr, total
from ecotone.inputs import limits
from ecotone.inputs.reader import Reader, same_name
from ecotone.inputs.schema import EventTable
from ecotone.inputs.values import Clock, Event

ACTIONS = "take", "add", "set"
_TOGETHER = 1e-10  # relative: times that are counted from a year keep only 12 digits


def together(a: float, b: float) -> bool:
    """Whether two times are one, as far as events go."""
    return abs(a - b) <= _TOGETHER * min(a, b)


def just_after(t: Any) -> Any:
    return t + _TOGETHER * t


def formulas_of(event: Event) -> Iterator[tuple[str, Expr]]:
    for action in ACTIONS:
        for name, tree in getattr(event, action).items():
            yield f"events.{event.name}.{action}.{name}", tree


def resolve_events(read: Reader, clock: Clock) -> tuple[Event, ...]:
    if read.file.events and any(each.exact is not None for each in read.file.species.values()):
        read.problem("events", "an `exact` solution cannot jump; give `initial` in its place")
    return tuple(_event(read, name, table, clock) for name, table in read.file.events.items())


def _event(read: Reader, name: str, table: EventTable, clock: Clock) -> Event:
    key = f"events.{name}"
    take, add, set_ = (_action(read, f"{key}.{a}", getattr(table, a) or {}) for a in ACTIONS)
    if not (take or add or set_ or any(read.faulty(f"{key}.{a}") for a in ACTIONS)):
        read.problem(key, 'does nothing; give take, add or set, like take = { deer = "0.3*deer" }')
    for species in set_.keys() & {*take, *add}:
        read.problem(f"{key}.set.{species}", "would undo this event's take or add; use two events")
    return Event(name, *_times(read, key, table, clock), take, add, set_)


def _times(
    read: Reader, key: str, table: EventTable, clock: Clock
) -> tuple[tuple[float, ...], float | None]:
    every = read.optional(f"{key}.every", table.every)
    if every is None:
        read.only(key, table, ["at", *ACTIONS], "without `every`")
        if not table.at and not read.faulty(f"{key}.every"):
            read.missing(f"{key}.at", "[the times], or every = the time between repeats")
        key += ".at"
        times = sorted(read.elapsed(key, time) for time in table.at or ())
    else:
        read.only(
            key, table, ["every", "first", *ACTIONS], "beside `every`, which starts at `first`"
        )
        if clock.end > limits.EVENTS * every:
            read.problem(f"{key}.every", f"makes more than {limits.EVENTS:,} events; raise it")
        key += ".every" if table.first is None else ".first"
        times = [every if table.first is None else read.elapsed(key, table.first)]
    spelt = read.calendar.spelt
    for before, t in zip([-1.0, *times], times, strict=False):
        if not 0 <= t <= just_after(clock.end) and not read.faulty("time"):
            read.problem(
                key,
                f"{spelt(t)} is outside the run, {spelt(0)} to {spelt(clock.end)};"
                " move the event, or change time.start or time.end",
            )
        elif together(before, t):
            read.problem(key, f"gives {spelt(t)} twice; keep one")
    return tuple(times), every


def _action(read: Reader, prefix: str, given: dict[str, Any]) -> dict[str, Expr]:
    found = {}
    for word, value in given.items():
        key, name = f"{prefix}.{word}", same_name(word, read.file.species)
        if name is None:
            read.problem(key, f"unknown species '{word}'; {suggest(word, read.file.species)}")
        elif name in found:
            read.problem(key, f"names {name} a second time; keep one")
        tree = found[name or word] = read.tree(key, value, SPACE | REGION | TIME | DENSITY | TOTAL)
        # It need only have a value when it acts, so the habitat is asked for its inputs alone.
        inputs = [n for n in tree.nodes() if not n.args and n.needs & SPACE and not n.needs & TIME]
        read.formulas[key] = total(inputs) if tree.needs else tree
    return found
