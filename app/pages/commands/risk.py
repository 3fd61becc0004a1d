"""The fan of each species' mean density, and how its chance of a fall builds up."""

from ecotone.inputs.calendar import Calendar
from ecotone.pages.blocks import Band, Block, Chart, Curve, Panel, Rule, Table
from ecotone.pages.stored import Stored
from ecotone.pages.style import time_axis, time_label
from ecotone.results.folder import Json

ANSWER = "risk.json"


def blocks(stored: Stored) -> list[Block]:
    answer, rows, calendar = stored.answer, stored.rows("risk.csv"), Calendar.of(stored.answer)
    columns = {key: [row[key] for row in rows] for key in rows[0]}
    t, when = time_axis(columns["t"], calendar), time_label(calendar)
    fans, chances = [], []
    for i, name in enumerate(answer["probability"]):
        q = {level: columns[f"{name}_mean_q{level:02}"] for level in (5, 25, 50, 75, 95)}
        marks: list[Band | Curve | Rule] = [
            Band("90% of draws, and 50% darker", t, q[5], q[95], i),
            Band("", t, q[25], q[75], i),
            Curve("median", t, q[50], i),
            Rule("floor, at the medians", y=answer["floor"]),
        ]
        fans.append(Panel(when, "mean density", marks, name))
        chances.append(Curve(name, t, [100 * p for p in columns[f"{name}_probability"]], i))
    return [
        chance_table(answer, answer["yield"]),
        Chart("risk.png", "Where the draws lie at each time. No one draw follows an edge.", fans),
        Chart(
            "chance.png",
            "The share of draws that have been below the floor by each time.",
            [Panel(when, "chance of a fall so far (%)", chances)],
        ),
    ]


def chance_table(answer: Json, yields: dict[str, float]) -> Table:
    return Table(
        [
            {"species": name, "chance of a fall": answer["probability"][name]}
            | {"95% interval from": low, "to": high, "mean yield": yields[name]}
            | {
                f"error from the {kind}": "unknown" if error is None else error
                for kind, error in answer.get("numerical_error", {}).get(name, {}).items()
            }
            for name, (low, high) in answer["probability_interval"].items()
        ]
    )
