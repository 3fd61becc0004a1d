"""From rates and states to an outcome, in a plain sentence."""

from collections.abc import Sequence
from typing import Any, NamedTuple


class Known(NamedTuple):
    """A state that its own species return to. It is `stable` if no absent one can invade."""

    present: tuple[str, ...]
    stable: bool


def listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]])) or "nobody"


def verdict(
    answer: dict[str, Any], known: list[Known], settles: bool, supplied: list[str]
) -> dict[str, Any]:
    """`settles`: whether all species together do, from the scenario's start."""
    outcome, survivors, sentence = _judged(answer, known, settles, supplied)
    if supplied:
        sentence += (
            f" There is no rate when rare for {listed(supplied)}: a source, a boundary or another"
            " species supplies it."
        )
    if len(answer["invasion"]) - len(supplied) >= 3:
        sentence += (
            " With three or more species, a positive invasion rate shows only that a species can"
            " enter the state that the others reach from this start. It does not prove that all"
            " persist, nor rule out other states."
        )
    for root in answer.get("well_mixed", answer["equilibria"]):
        if (root.get("turing") or {}).get("wavelength"):
            sentence += (
                f" Diffusion destabilises the uniform state, fastest at wavelength"
                f" {root['turing']['wavelength']:.4g}."
            )
    return {"outcome": outcome, "survivors": survivors, "sentence": sentence}


def _judged(
    answer: dict[str, Any], known: list[Known], settles: bool, supplied: list[str]
) -> tuple[str, list[str] | None, str]:
    rates, errors = answer["invasion"], answer["invasion_error"]
    names = list(rates)
    for name in (name for name in names if name not in supplied):
        if rates[name] is None:
            return "undecided", None, f"Undecided: without {name}, the others never settle."
        if abs(rates[name]) <= errors[name]:
            return "undecided", None, (
                f"Undecided: the invasion rate of {name}, {rates[name]:.3g}, is within its own"
                f" error, {errors[name]:.2g}."
            )  # fmt: skip
    ends = [each.present for each in known if each.stable]
    if len(ends) > 1 or (ends and not settles):
        left = [listed(present) for present in ends] + ["a state that never settles"] * (
            not settles
        )
        return (
            "depends on the start",
            None,
            f"Who is left depends on the start: {'; or '.join(left)}.",
        )
    if not ends:
        invaders = [rates[name] > 0 for name in names if name not in supplied]
        if not all(invaders) or len(invaders) > 2 or not invaders:
            return "undecided", None, "Undecided: no stable state was found; run it and look."
        ends, manner = [tuple(names)], ", but without settling: expect cycles or moving patterns"
    else:
        manner = ""
    survivors = list(ends[0])
    lost = [name for name in names if name not in survivors]
    if not survivors:
        return "extinction", [], f"Extinction: {listed(lost)} cannot persist."
    if len(names) == 1:
        return "persistence", survivors, f"Persistence: {names[0]} stays{manner}."
    if not lost:
        return "coexistence", survivors, f"Coexistence: {listed(names)} stay together{manner}."
    alone = [name for name in lost if (answer["persistence"][name] or 0) < 0]
    aside = f" Alone, {listed(alone)} would not persist either." if alone else ""
    return (
        "exclusion",
        survivors,
        f"Exclusion: {listed(lost)} lost, with {listed(survivors)} left.{aside}",
    )
