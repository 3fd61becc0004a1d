"""Growth rates when rare, and the states in which the community can end."""

from ecotone.pages.blocks import Block, Chart, Curve, Heading, Panel, Rule, Table
from ecotone.pages.stored import Stored

ANSWER = "analysis.json"
_KINDS = {"persistence": "alone (persistence)", "invasion": "among the others (invasion)"}
_MOST_STATES = 12


def blocks(stored: Stored) -> list[Block]:
    answer = stored.answer
    names, panels = list(answer["invasion"]), []
    rates: list[dict[str, object]] = [{"species": name} for name in names]
    for kind, title in _KINDS.items():
        values, errors = answer[kind], answer.get(f"{kind}_error", {})
        bars = [
            Curve(name, [name], [values[name] or 0], k, "bars", [errors.get(name) or 0])
            for k, name in enumerate(names)
        ]
        panels.append(Panel("", "growth rate when rare", [*bars, Rule("", y=0)], title))
        for row, name in zip(rates, names, strict=True):
            why = answer.get("reasons", {}).get(kind, {}).get(name, "")
            row[kind] = f"none: {why}".strip(": ") if values[name] is None else values[name]
            row[f"error in {kind}"] = errors.get(name) and float(f"{errors[name]:.1g}")
    states = [state for state in answer["equilibria"] if state["feasible"]]
    states += [
        end | {"type": end["kind"]}
        for end in answer.get("ends", ())
        if end["kind"] in ("cycle", "irregular") and end["densities"]
    ]
    rows = {f"{k + 1}. {state['type']}": state["densities"] for k, state in enumerate(states)}
    heading = "Periodic states" if answer["period"] else "Long-run states"
    if shown := list(rows)[:_MOST_STATES]:
        bars = [
            Curve(name, shown, [rows[state][name] for state in shown], k, "bars")
            for k, name in enumerate(names)
        ]
        panels.append(Panel("", "mean density", bars, heading.lower()))
    caption = f"Outcome: {answer['outcome']}. A species with a rate above 0 grows when rare."
    return [
        Chart("analysis.png", caption, panels),
        Heading("Growth rates when rare"),
        Table(rates),
        *[Heading(f"{heading}, by mean density")] * bool(rows),
        Table([{"": state} | densities for state, densities in rows.items()]),
    ]
