"""From rates and ends to an outcome, in plain sentences."""

from collections.abc import Iterator, Sequence
from typing import Any

from ecotone.longrun.community import Community

_MANNER = {
    "steady": "",
    "cycle": ", but without settling: expect cycles",
    "irregular": ", but without settling: expect cycles or moving patterns",
}


def listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]])) or "nobody"


def verdict(answer: dict[str, Any], found: Community, doubts: list[str]) -> dict[str, Any]:
    """`doubts` are reasons, found so far, not to trust one."""
    own, starting = answer["from_start"], [found.names[i] for i in found.roles.starting]
    if own["kind"] == "unknown":
        doubts = [*doubts, f"from the scenario's start, {own['reason']}"]
    elif not any(_fate(end) == _fate(own) for end in answer["ends"]):
        doubts = [*doubts, "the rates when rare do not bear out the end of a plain run"]
    outcome, survivors, sentence = (
        ("undecided", None, f"Undecided: {doubts[0]}.") if doubts else _judged(answer, starting)
    )
    notes = " ".join(_notes(answer, found, starting, doubts))
    return {"outcome": outcome, "survivors": survivors, "sentence": f"{sentence} {notes}".strip()}


def _fate(end: dict[str, Any]) -> str:
    return "growth without bound" if end["kind"] == "unbounded" else listed(end["survivors"])


def _judged(answer: dict[str, Any], names: list[str]) -> tuple[str, list[str] | None, str]:
    ends, own = answer["ends"], answer["from_start"]
    if len(fates := list(dict.fromkeys(map(_fate, ends)))) > 1:
        sentence = f"Who is left depends on the start: {'; or '.join(fates)}."
        return "depends on the start", None, f"{sentence} From this one: {_fate(own)}."
    if own["kind"] == "unbounded":
        return "unbounded", None, f"No long run: {own['reason']}."
    survivors, manner = own["survivors"], _MANNER[own["kind"]]
    lost = [name for name in names if name not in survivors]
    if not survivors:
        return (
            "extinction",
            [],
            f"Extinction: {listed(lost)} {'cannot persist' if lost else 'is there'}.",
        )
    if len(names) == 1:
        outcome, sentence = "persistence", f"Persistence: {names[0]} stays{manner}."
    elif not lost:
        outcome, sentence = "coexistence", f"Coexistence: {listed(names)} stay together{manner}."
    else:
        outcome = "exclusion"
        sentence = f"Exclusion: {listed(lost)} lost, with {listed(survivors)} left{manner}."
        alone = [name for name in lost if (answer["persistence"][name] or 0) < 0]
        sentence += f" Alone, {listed(alone)} would not persist either." if alone else ""
    if len(ends) > 1:
        levels = [f"{end['densities'][survivors[0]]:.4g}" for end in ends]
        sentence += f" The level depends on the start: {survivors[0]} at {' or '.join(levels)}."
    return outcome, survivors, sentence


def _notes(
    answer: dict[str, Any], found: Community, starting: list[str], doubts: list[str]
) -> Iterator[str]:
    roles, names = found.roles, found.names
    for name in (name for name in names if name not in starting):
        could = (answer["invasion"][name] or 0) > 0
        yield f"{name} starts at 0, and so stays there{', though it could invade' * could}."
    for group in answer["groups"]:
        yield f"{listed(group)} are rare together, and share their rates."
    if drained := [names[i] for i in roles.drained]:
        own = answer["from_start"]["survivors"]
        fallen = [name for name in drained if own is not None and name not in own]
        yield (
            f"More is taken than {listed(fallen)} can bear from this start: a collapse."
            if fallen
            else f"A fixed amount is taken from {listed(drained)}, so a low stock collapses."
        )
    if found.flow.conserved:
        kept = listed([names[i] for i in found.flow.conserved.species])
        yield f"A total of {kept} never changes, and this holds for the one at the start."
    for name, reason in answer["reasons"]["invasion"].items():
        if name not in drained and not doubts:
            yield f"There is no invasion rate of {name}: {reason}."
    if len(set(roles.groups.values())) >= 3:
        yield (
            "With three or more species, a positive invasion rate shows only that a species can"
            " enter the state that the others reach from this start. It does not prove that all"
            " persist, nor rule out other states."
        )
    for root in answer.get("well_mixed", answer["equilibria"]):
        if wavelength := (root.get("turing") or {}).get("wavelength"):
            yield (
                f"Waves about {wavelength:.4g} long would grow, but none fits this habitat."
                if root["turing"].get("fits") is False
                else "Diffusion destabilises the uniform state, fastest at wavelength"
                f" {wavelength:.4g}."
            )
