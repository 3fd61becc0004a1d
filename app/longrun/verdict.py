"""From rates and ends to an outcome, in plain sentences."""

from collections.abc import Iterator, Sequence
from typing import cast

from ecotone.longrun.answers import Analysis, End, Turing, Verdict
from ecotone.longrun.community import Community

_MANNER = {
    "steady": "",
    "cycle": ", but without settling: expect cycles",
    "irregular": ", but without settling: expect cycles or moving patterns",
}


def listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]])) or "nobody"


def verdict(answer: Analysis, found: Community, doubts: list[str]) -> Verdict:
    """`doubts` are reasons, found so far, not to trust one."""
    own, starting = answer["from_start"], [found.names[i] for i in found.roles.starting]
    if own["kind"] == "unknown":
        doubts = [*doubts, f"from the scenario's start, {own['reason']}"]
    elif not any(_in_words(end) == _in_words(own) for end in answer["ends"]):
        doubts = [*doubts, "the rates when rare do not bear out the end of a plain run"]
    if doubts:
        judged = Verdict(outcome="undecided", survivors=None, sentence=f"Undecided: {doubts[0]}.")
    else:
        judged = _judged(answer, starting)
    judged["sentence"] = " ".join([judged["sentence"], *_notes(answer, found, starting, doubts)])
    return judged


def _in_words(end: End) -> str:
    return "growth without bound" if end["kind"] == "unbounded" else listed(end["survivors"] or [])


def _judged(answer: Analysis, starting: list[str]) -> Verdict:
    ends, own = answer["ends"], answer["from_start"]
    if len(possible := list(dict.fromkeys(map(_in_words, ends)))) > 1:
        sentence = f"Who is left depends on the start: {'; or '.join(possible)}."
        sentence += f" From this one: {_in_words(own)}."
        return Verdict(outcome="depends on the start", survivors=None, sentence=sentence)
    if own["kind"] == "unbounded":
        sentence = f"No long run: {own['reason']}."
        return Verdict(outcome="unbounded", survivors=None, sentence=sentence)
    survivors, manner = own["survivors"] or [], _MANNER[own["kind"]]
    lost = [name for name in starting if name not in survivors]
    if not survivors:
        sentence = f"Extinction: {listed(lost)} {'cannot persist' if lost else 'is there'}."
        return Verdict(outcome="extinction", survivors=[], sentence=sentence)
    if len(starting) == 1:
        outcome, sentence = "persistence", f"Persistence: {starting[0]} stays{manner}."
    elif not lost:
        outcome, sentence = "coexistence", f"Coexistence: {listed(starting)} stay together{manner}."
    else:
        outcome = "exclusion"
        sentence = f"Exclusion: {listed(lost)} lost, with {listed(survivors)} left{manner}."
        if alone := [name for name in lost if (answer["persistence"][name] or 0) < 0]:
            sentence += f" Alone, {listed(alone)} would not persist either."
    if len(ends) > 1:
        first = survivors[0]
        levels = [f"{means[first]:.4g}" for end in ends if (means := end["densities"])]
        sentence += f" The level depends on the start: {first} at {' or '.join(levels)}."
    return Verdict(outcome=outcome, survivors=survivors, sentence=sentence)


def _notes(
    answer: Analysis, found: Community, starting: list[str], doubts: list[str]
) -> Iterator[str]:
    roles, names = found.roles, found.names
    for name in (name for name in names if name not in starting):
        though = ", though it could invade" if (answer["invasion"][name] or 0) > 0 else ""
        yield f"{name} starts at 0, and so stays there{though}."
    for group in answer["groups"]:
        yield f"{listed(group)} are rare together, and share their rates."
    if drained := [names[i] for i in roles.drained]:
        survivors = answer["from_start"]["survivors"]
        if survivors is not None and (fallen := [n for n in drained if n not in survivors]):
            yield f"More is taken than {listed(fallen)} can bear from this start: a collapse."
        else:
            yield f"A fixed amount is taken from {listed(drained)}, so a low stock collapses."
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
        if waves := cast("Turing | None", root.get("turing")):
            yield from _waves_in_words(waves)


def _waves_in_words(waves: Turing) -> Iterator[str]:
    if not (wavelength := waves["wavelength"]):
        return
    if waves.get("fits") is False:
        yield f"Waves about {wavelength:.4g} long would grow, but none fits this habitat."
    else:
        yield f"Diffusion destabilises the uniform state, fastest at wavelength {wavelength:.4g}."
