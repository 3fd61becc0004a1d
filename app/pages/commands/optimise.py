"""All the values tried, with the best one and the cliffs near it."""

from ecotone.pages.blocks import Block, Chart, Curve, Panel, Rule, Style, Table
from ecotone.pages.charts import with_close_up
from ecotone.pages.commands.risk import harvest_blocks
from ecotone.pages.stored import Stored

ANSWER = "optimum.json"
_TRIALS: dict[bool, tuple[str, Style]] = {
    True: ("tried", "points"),
    False: ("below the floor", "crosses"),
}


def blocks(stored: Stored) -> list[Block]:
    if "risk" in stored.answer:
        return harvest_blocks(stored)
    answer, panels = stored.answer, []
    best, forward = answer["values"] or {}, answer["forward"] or {}
    label = "long-run yield" if answer["maximise"] == "yield" else "smallest invasion rate"
    for key in answer["tried"][0]["values"]:
        marks: list[Curve | Rule] = [
            Rule("cliff", x=each["value"], colour=3)
            for each in answer["cliffs"]
            if each["key"] == key
        ]
        for allowed, (name, style) in _TRIALS.items():
            if trials := [trial for trial in answer["tried"] if trial["allowed"] == allowed]:
                x, y = [t["values"][key] for t in trials], [t["objective"] for t in trials]
                marks.append(Curve(name, x, y, None, style))
        if best:
            marks.append(Curve("best", [best[key]], [answer["objective"]], 1, "star"))
        if best and forward:
            marks.append(Curve("forward run", [best[key]], [forward["objective"]], 0, "rings"))
        panels += with_close_up(Panel(key, label, marks), best.get(key))
    shown = {"mean": "mean density", "yield": "yield", "invasion": "invasion rate"}
    rows: dict[str, dict[str, object]] = {}
    for what in (what for what in shown if best and what in forward):
        for name, value in forward[what].items():
            rows.setdefault(name, {"species": name})[f"{shown[what]}, in the forward run"] = value
    return [
        Chart("optimum.png", f"The {label} at every value tried.", panels),
        Table([{"key": key, "best value": value} for key, value in best.items()]),
        Table(list(rows.values())),
    ]
