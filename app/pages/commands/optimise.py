"""All the values tried, with the best one and the cliffs near it."""

from collections.abc import Iterator

from ecotone.pages.blocks import Block, Chart, Curve, Panel, Rule, Style, Table
from ecotone.pages.charts import with_close_up
from ecotone.pages.commands.risk import chance_table
from ecotone.pages.stored import Stored
from ecotone.results.folder import Json

ANSWER = "optimum.json"
_TRIALS: dict[bool, tuple[str, Style]] = {
    True: ("tried", "points"),
    False: ("below the floor", "crosses"),
}


def blocks(stored: Stored) -> list[Block]:
    answer, panels = stored.answer, []
    best, forward = answer["values"] or {}, answer["forward"] or {}
    label = "long-run yield" if answer["maximise"] == "yield" else "smallest invasion rate"
    label, check = ("mean yield", "fresh draws") if "risk" in answer else (label, "forward run")
    for key in answer["tried"][0]["values"]:
        marks: list[Curve | Rule] = [
            Rule("cliff", x=each["value"], colour=3)
            for each in answer.get("cliffs", ())  # the first release had none
            if each["key"] == key
        ]
        marks += _tried(answer, key, "objective")
        if best:
            marks.append(Curve("best", [best[key]], [answer["objective"]], 1, "star"))
        if best and forward:
            marks.append(Curve(check, [best[key]], [forward["objective"]], 0, "rings"))
        panels += with_close_up(Panel(key, label, marks), best.get(key))
        if "risk" in answer:
            marks = [*_tried(answer, key, "margin"), Rule("floor", y=0)]
            panels += with_close_up(
                Panel(key, "margin in a bad draw, in floors", marks), best.get(key)
            )
    shown = {"mean": "mean density", "yield": "yield", "invasion": "invasion rate"}
    rows: dict[str, dict[str, object]] = {}
    for what in (what for what in shown if best and what in forward):
        for name, value in forward[what].items():
            rows.setdefault(name, {"species": name})[f"{shown[what]}, in the forward run"] = value
    return [
        Chart("optimum.png", f"The {label} at every value tried.", panels),
        Table([{"key": key, "best value": value} for key, value in best.items()]),
        chance_table(answer, forward["yield"]) if "risk" in answer else Table(list(rows.values())),
    ]


def _tried(answer: Json, key: str, what: str) -> Iterator[Curve]:
    for allowed, (name, style) in _TRIALS.items():
        if trials := [trial for trial in answer["tried"] if trial["allowed"] == allowed]:
            x, y = [t["values"][key] for t in trials], [t[what] for t in trials]
            yield Curve(name, x, y, None, style)
