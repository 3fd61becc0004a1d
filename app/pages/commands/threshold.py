"""The invasion rate against the key that was varied."""

from ecotone.pages.blocks import Block, Chart, Curve, Panel, Rule, Table
from ecotone.pages.charts import with_close_up
from ecotone.pages.stored import Stored

ANSWER = "threshold.json"


def blocks(stored: Stored) -> list[Block]:
    answer = stored.answer
    name, key = answer["species"], answer["key"]
    x, y = ([pair[k] for pair in answer["tried"]] for k in (0, 1))
    roots = [] if answer["value"] is None else [answer["value"], *answer.get("others", ())]
    marks: list[Curve | Rule] = [
        Rule("", y=0),
        *(Rule(f"threshold {value:.6g}", x=value) for value in roots),
        Curve("values tried", x, y, stored.species.index(name) if stored.species else 0, "joined"),
    ]
    panels = with_close_up(Panel(key, f"invasion rate of {name}", marks), answer["value"])
    runs = answer.get("forward", ())
    checks = [{key: at, "growth when rare, in a plain run": seen} for at, seen in runs]
    caption = f"Where the rate is above 0, {name} grows when rare."
    return [Chart("threshold.png", caption, panels), Table(checks)]
