"""The diagram: each species' steady densities against the key."""

from itertools import pairwise

from ecotone.pages.blocks import Block, Chart, Curve, Panel, Rule, Style, Table
from ecotone.pages.stored import Stored
from ecotone.results.folder import Row

ANSWER = "branch.json"
_POINTS: dict[str, Style] = {"fold": "points", "hopf": "star", "branching": "rings"}
_DECADES = 100  # high over low, from which the key's axis is logarithmic


def blocks(stored: Stored) -> list[Block]:
    answer, rows = stored.answer, stored.rows("branch.csv")
    key, (low, high) = answer["key"], answer["range"]
    shown = {(f"{n}_mean", f"mean density of {n}"): k for k, n in enumerate(stored.species)}
    for k, name in enumerate(stored.species):
        if any(row[f"{name}_yield"] for row in rows):
            shown[f"{name}_yield", f"yield of {name}"] = k
    # Patterns may have the very mean of the even state that they leave.
    for k, name in enumerate(stored.species[:1]):
        spreads = [row[f"{name}_max"] - row[f"{name}_min"] for row in rows]
        if max(spreads, default=0) > 1e-3 * max((abs(r[f"{name}_max"]) for r in rows), default=0):
            shown[f"{name}_max", f"highest density of {name}"] = k
    log = "x" * (0 < _DECADES * low < high)
    panels = [
        Panel(key, label, [*_marks(rows, column, k), Rule("", x=low), Rule("", x=high)], log=log)
        for (column, label), k in shown.items()
    ]
    table = [
        {"point": point["type"], key: point["value"]}
        | {f"mean density of {name}": mean for name, mean in point["densities"].items()}
        for point in answer["points"]
    ]
    caption = "The densities settle on a solid line, and leave a dashed one."
    return [Chart("branch.png", caption, panels), Table(table)]


def _marks(rows: list[Row], column: str, colour: int) -> list[Curve]:
    lines: dict[bool, list[tuple[float, float | None]]] = {False: [], True: []}
    for a, b in (pair for pair in pairwise(rows) if pair[0]["branch"] == pair[1]["branch"]):
        line = lines[bool(a["stable"] or b["stable"])]
        if line[-1:] != [start := (a["value"], a[column])]:
            line += [(a["value"], None), start]
        line.append((b["value"], b[column]))
    marks = [
        Curve("stable" if stable else "unstable", [x for x, _ in line], [y for _, y in line],
              colour if stable else None, "line" if stable else "dashed")
        for stable, line in lines.items() if line
    ]  # fmt: skip
    for kind, style in _POINTS.items():
        if spots := [row for row in rows if row["point"] == kind]:
            x, y = ([row[name] for row in spots] for name in ("value", column))
            marks.append(Curve("Hopf" if kind == "hopf" else kind, x, y, 6, style))
    return marks
